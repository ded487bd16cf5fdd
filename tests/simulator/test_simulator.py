import math

import numpy as np
import numpy_baseline
import pytest
import torch
from helpers import decibels, oracle_frame, python, small
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchleo
from torchleo.core.phases import outer_phasor
from torchleo.core.streams import Stream, gaussian_table, splitmix64
from torchleo.signal.frames import Paths
from torchleo.simulator.rendering import Renderer

CPU = torch.device("cpu")


@given(
    subcarriers=st.integers(1, 70),
    symbols=st.integers(1, 9),
    shape=st.tuples(st.integers(1, 5), st.integers(1, 5)),
    pose=st.tuples(st.floats(-15, 15), st.floats(-4, 4), st.floats(-180, 180)),
    profile=st.sampled_from(["random", "beam", "paper-beam", "fixed"]),
    pilots=st.sampled_from(["qpsk", "ones"]),
    seed=st.integers(0, 2**70),
)
def test_any_frame_matches_the_equations(subcarriers, symbols, shape, pose, profile, pilots, seed):
    radio = {"subcarriers": subcarriers, "symbols": symbols, "pilots": pilots}
    ris = {"shape": shape, "profile": profile, **dict(zip(("yaw_deg", "tilt_deg", "roll_deg"), pose, strict=True))}
    scenario = torchleo.Scenario.load("street", {"radio": radio, "ris": ris, "satellite.elevation_deg": [30, 60]})
    frames, truth = torchleo.simulate(scenario, count=2, snr_db=[20, 70], seed=seed, noise=False)
    for index in range(2):
        expected = numpy_baseline.noise_free_samples(oracle_frame(frames, truth, index))
        assert decibels(frames.samples[index].numpy() - expected, expected) < -80


def test_a_full_size_frame_matches_the_equations():
    frames, truth = torchleo.simulate("street-beam", snr_db=60, noise=False)
    expected = numpy_baseline.noise_free_samples(oracle_frame(frames, truth))
    assert decibels(frames.samples[0].numpy() - expected, expected) < -70


@pytest.mark.parametrize(("spread", "terms"), [(0.016, 2), (0.077, 3), (0.26, 4)])
def test_paths_that_share_a_series_each_stay_within_its_error(spread, terms):
    frames, truth = torchleo.simulate(small("street", {"radio.subcarriers": 64, "radio.symbols": 2}), snr_db=60)
    frame, per_subcarrier = oracle_frame(frames, truth), 60e3 / 2e9
    # Each frame has one path lit, and the first path lies at one end of the Dopplers or in their middle.
    places = torch.linspace(0, 1, 7, dtype=torch.float64)
    doppler = torch.stack([places, places.roll(4)]).repeat_interleave(7, 0) * (spread * per_subcarrier)
    gain = torch.eye(7, dtype=torch.complex128).repeat(2, 1)[..., None].expand(-1, -1, 2)
    paths = Paths(torch.full_like(doppler, 1e-7), doppler, gain, doppler_spread=spread * per_subcarrier)
    render = Renderer(paths, frames.setup.numerology, torch.complex128)
    assert len(render.terms) == terms
    for index, samples in enumerate(render(frames.pilots.to(torch.complex128)).numpy()):
        expected = numpy_baseline.path_samples(frame, np.ones(2), 1e-7, doppler[index, index % 7].item())
        assert decibels(samples - expected, expected) < (-80 if index % 7 else -130)


def test_gains_follow_the_satellite():
    frames, truth = torchleo.simulate("paper-random", snr_db=60)
    setup, last = frames.setup, 255 * 1.07 / 15e3
    ranges = [(setup.sat_position + time * setup.sat_velocity - truth.position).norm() for time in (0, last)]
    growth = (truth.paths.gain[0, 0, -1] / truth.paths.gain[0, 0, 0]).real
    assert growth.item() - 1 == pytest.approx((ranges[0] / ranges[1]).item() - 1, rel=1e-3)


@pytest.mark.parametrize("preset", ["street", "street-beam", "harsh"])
def test_a_frame_does_not_depend_on_its_batch(preset, monkeypatch):
    many, truths = torchleo.simulate(small(preset), count=7, snr_db=50, seed=3)
    monkeypatch.setenv("TORCHLEO_CHUNK_MB", "1")
    few, truth = torchleo.simulate(small(preset), count=2, snr_db=50, seed=3, start=4)
    assert torch.equal(truth.position, truths.position[4:6])
    assert torch.allclose(few.samples, many.samples[4:6], atol=1e-4)


def test_frames_go_into_memory_that_is_given():
    scenario, memory = small("harsh", {"radio.symbols": 4}), torch.full((3, 4, 500), torch.nan, dtype=torch.complex64)
    frames, _ = torchleo.simulate(scenario, count=2, snr_db=50, out=memory)
    assert frames.samples.data_ptr() == memory.data_ptr() and memory[2].isnan().all()
    assert torch.equal(frames.samples, torchleo.simulate(scenario, count=2, snr_db=50)[0].samples)


def test_pilots_that_a_caller_changes_do_not_reach_later_frames():
    scenario = small("harsh", {"radio.symbols": 4})
    first, _ = torchleo.simulate(scenario, snr_db=50)
    pilots = first.pilots.clone()
    first.pilots.zero_()
    second, _ = torchleo.simulate(scenario, snr_db=50)
    assert torch.equal(second.pilots, pilots) and torch.equal(second.samples, first.samples)


def test_any_kind_of_integer_picks_a_frame_and_keeps_its_axis():
    _, truth = torchleo.simulate(small(), count=3, snr_db=50)
    for index in (2, -1, np.int64(2), torch.tensor(2), [2], torch.tensor([False, False, True])):
        assert torch.equal(truth[index].position, truth.position[2:])


def test_seeds_that_share_their_low_bits_differ():
    first, second = (torchleo.simulate(small(), snr_db=0, seed=seed)[0].samples for seed in (1, 1 + 2**32))
    assert abs(torch.vdot(first.flatten(), second.flatten())) / first.numel() < 4 / math.sqrt(first.numel())


def test_snr_is_the_frames_energy_over_the_noise():
    frames, truth = torchleo.simulate(small(), count=3, snr_db=torch.tensor([10.0, 40.0, 70.0]), noise=False)
    assert (10 * frames.samples.abs().square().sum((1, 2)).log10()).tolist() == pytest.approx([10, 40, 70], abs=0.05)
    assert truth.snr_db.tolist() == pytest.approx([10, 40, 70])


def test_noise_is_white_circular_and_gaussian():
    noisy, clean = (torchleo.simulate(small(), count=8, snr_db=40, noise=noise)[0].samples for noise in (True, False))
    noise = (noisy - clean).to(torch.complex128)
    limit = 4.5 / math.sqrt(noise.numel())
    assert abs(noise.abs().square().mean() - 1) < limit
    assert abs(noise.square().mean()) < 1.5 * limit
    assert all(abs((noise * noise.roll(1, axis).conj()).mean()) < limit for axis in range(3))
    assert stats.kstest(noise.real.flatten() * math.sqrt(2), "norm").pvalue > 1e-3
    assert stats.kstest(torch.fft.fft(noise, norm="ortho").abs().square().flatten(), "expon").pvalue > 1e-3


def test_splitmix64_gives_its_published_outputs():
    outputs = splitmix64(torch.tensor(1234567), 5).numpy().view(np.uint64).tolist()
    assert outputs == [
        6457827717110365317,
        3203168211198807973,
        9817491932198370423,
        4593380528125082431,
        16408922859458223821,
    ]


def test_streams_have_their_distributions_and_are_independent():
    stream = Stream(5, "test", 0, 500, CPU)
    first, second = stream.uniform("a", 40), stream.uniform("b", 40)
    assert stats.kstest(first.flatten(), "uniform").pvalue > 1e-3
    assert stats.kstest(stream.normal("a", 40).flatten(), "norm").pvalue > 1e-3
    assert stats.kstest(stream.complex_normal("a", 40).abs().square().flatten(), "expon").pvalue > 1e-3
    assert stats.kstest(stream.phasors("a", 41).angle().flatten(), "uniform", (-math.pi, math.tau)).pvalue > 1e-3
    for other in (second, first.roll(1, 0), Stream(5, "train", 0, 500, CPU).uniform("a", 40)):
        assert abs(np.corrcoef(first.flatten(), other.flatten())[0, 1]) < 4 / math.sqrt(first.numel())


def test_the_noise_table_has_the_moments_of_two_independent_gaussians():
    parts = torch.view_as_real(gaussian_table(CPU)).flatten(1).double().numpy() * math.sqrt(2)
    identity = np.eye(4)
    isserlis = sum(np.einsum(f"{pairs}->ijkl", identity, identity) for pairs in ("ij,kl", "ik,jl", "il,jk"))
    for indices, expected in (("i", 0), ("ij", identity), ("ijk", 0), ("ijkl", isserlis)):
        moment = np.einsum(",".join(f"n{index}" for index in indices) + f"->{indices}", *[parts] * len(indices))
        assert np.abs(moment / len(parts) - expected).max() < (0.02 if len(indices) == 4 else 1e-6)


def test_an_outer_phasor_is_the_exponential_of_the_outer_product():
    scale, cycles = torch.tensor([[-3.7, 0.0, 41.123]], dtype=torch.float64), torch.arange(2000.0).double()
    expected = np.exp(2j * np.pi * scale.numpy()[..., None] * cycles.numpy())
    assert np.abs(outer_phasor(scale, cycles).numpy() - expected).max() < 1e-9
    assert np.abs(outer_phasor(scale, cycles, torch.complex64).numpy() - expected).max() < 1e-7


def test_beams_scatter_round_the_rough_fix_and_not_the_truth():
    scenario = small("street-beam", {"radio.subcarriers": 4})
    frames, truth = torchleo.simulate(scenario, count=400, snr_db=0)
    setup = frames.setup
    assert (setup.prior.rough_fix - truth.position).std(0).tolist() == pytest.approx([1, 1, 1], abs=0.12)
    profile = setup.ris_profile.unflatten(-1, (10, 10))
    step = (profile[:, :, 1, 0] * profile[:, :, 0, 0].conj()) * torch.exp(1j * math.pi * setup.incidence[:, :1])
    aimed = -step.angle().mean(1) / math.pi

    def miss(point):
        offset = point - setup.ris_position
        return (aimed - offset[:, 0] / offset.norm(dim=-1)).std()

    assert miss(setup.prior.rough_fix) < 0.25 * miss(truth.position)


def test_autograd_agrees_with_finite_differences_of_the_oracle():
    frames, truth = torchleo.simulate(small("street-beam", {"radio.symbols": 4}), snr_db=50)
    position, cfo = truth.position.clone().requires_grad_(), truth.cfo.clone().requires_grad_()
    made = torchleo.synthesize(
        frames.setup,
        truth.replace(position=position, cfo=cfo),
        frames.pilots.to(torch.complex128),
        follow_satellite=False,
    )
    (made.samples * frames.samples.conj()).real.sum().backward()
    frame = oracle_frame(frames, truth)

    def slope(name, step):
        ahead, behind = (
            numpy_baseline.noise_free_samples({**frame, name: frame[name] + sign * step}) for sign in (1, -1)
        )
        return np.vdot(frame["samples"], ahead - behind).real / (2 * np.linalg.norm(step))

    expected = [slope("true_position", 1e-3 * axis) for axis in np.eye(3)]
    assert decibels(position.grad[0].numpy() - expected, expected) < -40
    assert cfo.grad.item() == pytest.approx(slope("true_cfo", 1e-10), rel=1e-2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"count": 0}, "count"),
        ({"count": 10**7}, "limit"),
        ({"seed": -1}, "seed"),
        ({"snr_db": math.nan}, "finite"),
        ({"snr_db": [1, 2]}, "2 values"),
        ({"snr_db": 1, "tx_power_dbm": 1}, "not both"),
        ({"device": "mps"}, "float64"),
        ({"device": "cuda:99"}, "absent"),
        ({"device": "abacus"}, "unknown"),
        ({"out": torch.empty(1, 256, 2000)}, "complex64"),
        ({"out": torch.empty(1, 256, 2000, dtype=torch.complex64, device="meta")}, "on cpu"),
        ({"out": torch.empty(1, 256, 2000, dtype=torch.complex64), "count": 2}, "shape"),
        ({"out": torch.empty(1, 2000, 256, dtype=torch.complex64).mT}, "contiguous"),
        ({"out": torch.empty(1), "render": False}, "makes none"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(torchleo.InputError, match=cause):
        torchleo.simulate("street", **arguments)


@pytest.mark.slow
def test_the_library_loads_little_and_changes_no_global_state():
    python(
        "-c",
        """
import sys, torchleo, torchleo.cli.main
assert not {"torch", "numpy", "pydantic"} & set(sys.modules)
import torch
state = lambda: (torch.get_rng_state().tolist(), torch.get_default_dtype(), torch.get_num_threads())
before = state()
frames, truth = torchleo.simulate("street", snr_db=60)
torchleo.locate(frames, "learned"), torchleo.crlb(frames, truth)
assert state() == before
assert not {"lightning", "matplotlib"} & set(sys.modules)
""",
    )
