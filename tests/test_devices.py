"""GPU readiness. Fake CUDA tensors raise where devices mix, and wherever the host would wait for a value."""

import numpy as np
import pytest
import torch
from fake_cuda import fake_cuda
from helpers import small
from operations import Operations, as_on_a_gpu, operations_of

import torchleo
from torchleo.core.devices import in_chunks
from torchleo.estimators.ml.estimator import solve
from torchleo.estimators.ml.fitting import Fitter
from torchleo.locating import _shipped
from torchleo.simulator.shortcut import snapshots_of
from torchleo.simulator.simulation import draw_channel, frame_stream

ESTIMATORS = ["paper", "ml", "bayes", "learned", "regression", "prior"]
LINEAR = {"effects.phase_noise_linewidth_hz": 0, "effects.amplifier_backoff_db": "none"}
NR = {"radio.subcarriers": 72, "radio.symbols": 14, "radio.prs_comb": 2, "ris.spacing": 0.09}
CPU = torch.device("cpu")


@pytest.fixture
def short_fits(monkeypatch):
    """Every step of a fit makes its tensors on the same device, and fake tensors are slow."""
    refine = Fitter.refine
    monkeypatch.setattr(Fitter, "refine", lambda fitter, state, weight, steps: refine(fitter, state, weight, 1))
    monkeypatch.setattr("torchleo.bounds.mcrb._STEPS", 1)
    monkeypatch.setattr("torchleo.estimators.ml.estimator._BOUNCE_ROUNDS", 1)


def pipeline(scenario, count, device, estimators=ESTIMATORS):
    frames, truth = torchleo.simulate(scenario, count, 60, device=device)
    fixes = [torchleo.locate(frames, name) for name in estimators]
    stream = frame_stream(count, 0, 0, device)
    scene = draw_channel(scenario, stream, stream.uniform("snr", low=40, high=60))
    snapshot = snapshots_of(torchleo.Scenario.load(scenario, LINEAR), scene, stream)
    return [frames, torchleo.crlb(frames, truth), torchleo.mcrb(scenario, count, 60, device=device), snapshot, *fixes]


def test_fake_cuda_catches_mixed_devices_and_waiting(monkeypatch):
    with fake_cuda(monkeypatch):
        on_gpu = torch.ones(3, device="cuda")[1:]
        assert on_gpu.device.type == "cuda"
        with pytest.raises(RuntimeError, match="device"):
            on_gpu + torch.ones(2)
        with pytest.raises(Exception, match="local_scalar_dense"):
            on_gpu.sum().item()


@pytest.mark.slow
@pytest.mark.parametrize("grid", ["paper", "NR"])
def test_the_whole_pipeline_stays_on_the_callers_device(grid, monkeypatch, short_fits):
    keys = {"radio.subcarriers": 67, "radio.symbols": 8, "ris.profile": "beam", "user.speed": 1}
    scenario = small("harsh", keys) if grid == "paper" else small("nr-ntn", NR)
    solutions = {}

    def solve_once(snapshot, iterations):
        """Four estimators start with this. Fake tensors hold no values, so it would do the same each time."""
        setup = snapshot.setup
        key = (snapshot.data.shape, snapshot.device, setup.numerology, setup.search, setup.ris_spacing, iterations)
        if key not in solutions:
            solutions[key] = solve(snapshot, iterations)
        return solutions[key]

    for module in ("ml.estimator", "bayes.estimator", "stages"):
        monkeypatch.setattr(f"torchleo.estimators.{module}.solve", solve_once)
    _shipped("refinement"), _shipped("regression")
    try:
        with fake_cuda(monkeypatch):
            for result in pipeline(scenario, 2, "cuda", ESTIMATORS if grid == "paper" else ["bayes"]):
                result._map(
                    lambda tensor: tensor if tensor.device.type == "cuda" else pytest.fail(f"on {tensor.device}")
                )
    finally:
        _shipped.cache_clear()


@pytest.mark.slow
@pytest.mark.parametrize("grid", ["paper", "NR"])
def test_operations_do_not_grow_with_the_batch_and_none_reads_a_value(grid):
    scenario = (
        small("urban", {"radio.subcarriers": 64, "radio.symbols": 16}) if grid == "paper" else small("nr-ntn", NR)
    )
    estimators = ESTIMATORS if grid == "paper" else ["bayes"]
    pipeline(scenario, 1, "cpu", estimators)
    counts = []
    for count in (2, 9):
        with as_on_a_gpu(), Operations() as found:
            pipeline(scenario, count, "cpu", estimators)
        counts.append(len(found.launched))
        assert not found.waiting
    assert counts[1] <= counts[0] * 1.01


@pytest.mark.parametrize(
    "call",
    [
        torch.linalg.eigh,
        torch.linalg.inv,
        torch.linalg.cholesky,
        torch.linalg.svd,
        torch.unique,
        lambda matrix: matrix[matrix > 0],
        lambda matrix: bool(matrix.sum()),
    ],
)
def test_calls_that_would_wait_for_a_gpu_are_noticed(call):
    assert operations_of(lambda: call(torch.eye(2))).waiting


@pytest.mark.parametrize(
    ("preset", "keys"),
    [
        ("harsh", {"radio.subcarriers": 64, "radio.symbols": 16}),
        ("nr-ntn", NR),
        ("two-ris", {"radio.subcarriers": 64, "radio.symbols": 16, "ris.near_field": True}),
    ],
)
@pytest.mark.slow
def test_locating_neither_waits_nor_sends_a_table_twice(preset, keys):
    frames, truth = torchleo.simulate(small(preset, keys), 1, 60)
    names = ("bayes", "learned", "regression")
    with as_on_a_gpu():
        found = operations_of(lambda: ([torchleo.locate(frames, name) for name in names], torchleo.crlb(frames, truth)))
    assert not found.waiting and not found.uploads
    assert operations_of(lambda: torch.tensor([1.0, 2.0])).uploads == [(2,)]


def test_ml_launches_few_operations():
    snapshot = torchleo.SimulatedDataset("street", 60, 2).batch(0)[0]
    assert len(operations_of(lambda: torchleo.locate(snapshot)).launched) < 1200


def test_the_steps_that_a_cpu_leaves_out_change_nothing():
    clean = torchleo.acquire(torchleo.simulate(small(), 3, 60)[0])
    with as_on_a_gpu():
        whole = torchleo.locate(clean)
    short = torchleo.locate(clean)
    assert torch.equal(short.status, whole.status)
    for name in ("position", "covariance", "azimuth_std", "elevation_std"):
        assert torch.allclose(getattr(short, name), getattr(whole, name), rtol=1e-9, atol=0)


def test_a_fix_is_made_of_ordinary_tensors():
    fix = torchleo.locate(torchleo.simulate(small(), 1, 60)[0])
    fix._map(lambda tensor: tensor.add_(1))
    weight = torch.ones((), requires_grad=True)
    (fix.position * weight).sum().backward()
    assert weight.grad == fix.position.sum().float()


@pytest.mark.parametrize(
    "allocate", [lambda size: torch.empty(size, dtype=torch.uint8), lambda size: np.empty(size, "u1")]
)
def test_chunks_halve_when_a_cpu_runs_out_and_other_errors_pass(allocate):
    def work(frames):
        return len(allocate(2**60 if frames.stop - frames.start > 2 else 1))

    assert list(in_chunks(work, 8, 1, CPU)) == [1] * 4
    calls = []
    with pytest.raises(RuntimeError, match="size"):
        list(in_chunks(lambda at: calls.append(at) or torch.ones(2) + torch.ones(3), 8, 1, CPU))
    assert len(calls) == 1


def test_chunks_follow_the_budget_and_halve_when_memory_runs_out(monkeypatch):
    monkeypatch.setenv("TORCHLEO_CHUNK_MB", "8")

    def work(frames, room=3):
        if frames.stop - frames.start > room:
            raise torch.OutOfMemoryError
        return list(range(20)[frames])

    assert [len(part) for part in in_chunks(lambda at: work(at, 99), 20, 2**20, CPU)] == [8, 8, 4]
    assert list(in_chunks(work, 7, 2**20, CPU)) == [[0, 1, 2], [3, 4, 5], [6]]
    with pytest.raises(torch.OutOfMemoryError):
        list(in_chunks(lambda at: work(at, 0), 7, 2**20, CPU))
    monkeypatch.setenv("TORCHLEO_CHUNK_MB", "lots")
    with pytest.raises(torchleo.InputError, match="TORCHLEO_CHUNK_MB"):
        torchleo.simulate(small())


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.slow
def test_a_fix_does_not_depend_on_its_chunk(estimator, monkeypatch):
    frames, _ = torchleo.simulate(small("urban"), 5, 60)
    together = torchleo.locate(frames, estimator)
    monkeypatch.setenv("TORCHLEO_CHUNK_MB", "1")
    assert torch.allclose(torchleo.locate(frames, estimator).position, together.position, atol=1e-3)


@pytest.mark.parametrize("preset", ["urban", "harsh"])
def test_a_large_frame_worked_in_parts_is_the_same_frame(preset, monkeypatch):
    scenario = small(preset, {"radio.subcarriers": 501, "radio.symbols": 30})
    whole, _ = torchleo.simulate(scenario, 2, 60)
    snapshot = torchleo.acquire(whole)
    monkeypatch.setattr("torchleo.core.devices._ROW_BLOCK_BYTES", 2**15)
    assert torch.allclose(torchleo.simulate(scenario, 2, 60)[0].samples, whole.samples, atol=1e-4)
    assert torch.allclose(torchleo.acquire(whole).data, snapshot.data, atol=1e-4)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("preset", ["street-beam", "harsh"])
def test_cuda_gives_what_the_cpu_gives(preset):
    on_cpu, on_gpu = (pipeline(small(preset), 4, device) for device in ("cpu", "cuda"))
    assert all(result.device.type == "cuda" for result in on_gpu)
    assert torch.allclose(on_gpu[0].samples.cpu(), on_cpu[0].samples, atol=1e-2)
    for first, second in zip(on_cpu[1:3] + on_cpu[5:], on_gpu[1:3] + on_gpu[5:], strict=True):
        assert torch.allclose(second.position.cpu(), first.position, atol=0.02, rtol=0.01)
