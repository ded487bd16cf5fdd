import csv
import json
import multiprocessing
import os
import pickle
import shutil
import signal

import pytest
import safetensors.torch
import torch
from helpers import (
    DATA,
    ROOT,
    bayes_without_echoes,
    command,
    distance,
    python,
    refusal,
    rms,
    sigmas,
    small,
    snapshots,
)
from hypothesis import given
from hypothesis import strategies as st
from nodes import TwoNodes

import torchleo
from torchleo import InputError, Status
from torchleo.learning.networks.tensor_files import TensorFile, read_tensors, write_tensors
from torchleo.learning.networks.weights import TrainedNetwork, shipped_weights
from torchleo.learning.training.module import Training
from torchleo.learning.training.recipe import Recipe, describe_run, same_run

RECIPE = DATA / "v1" / "recipe.toml"
# What `learned` was in the release that had format 1.
FORMAT_1 = DATA / "v1" / "shipped_weights.safetensors"


def weights_of(path):
    return torch.cat([tensor.flatten() for _, tensor in sorted(safetensors.torch.load_file(path).items())])


@pytest.mark.parametrize(
    ("preset", "snr_db", "ratio"),
    [("street", 45, 1.05), ("street", 70, 1.05), ("street-beam", 55, 1.05), ("urban", 70, 0.5)],
)
@pytest.mark.slow
def test_weights_of_format_1_keep_their_accuracy(preset, snr_db, ratio):
    observed, truth = snapshots(preset, 192, snr_db, seed=11)
    learned = torchleo.locate(observed, FORMAT_1)
    assert not (learned.status == Status.OUTSIDE_TRAINING).any()
    assert rms(distance(learned, truth)) < ratio * rms(distance(bayes_without_echoes(observed), truth))
    assert 0.9 < (sigmas(learned, truth) < 2.7955).double().mean() < 0.995


@pytest.mark.slow
def test_the_networks_take_other_frame_sizes():
    observed, truth = snapshots(
        torchleo.Scenario.load("urban", {"radio.subcarriers": 1667, "radio.symbols": 200}), 64, 70
    )
    errors = [
        rms(distance(torchleo.locate(observed, name), truth)) for name in (FORMAT_1, "bayes", "regression", "prior")
    ]
    assert errors[0] < 0.75 * errors[1] and errors[2] < 0.5 * errors[3]


@pytest.mark.parametrize("overrides", [{"satellite.elevation_deg": 15}, {"ris.shape": [6, 6]}, {"user.y": [40, 50]}])
def test_outside_its_training_range_it_says_so_and_gives_the_classical_fix(overrides):
    observed, _ = snapshots(small("urban", overrides), 4, 80)
    learned = torchleo.locate(observed, FORMAT_1)
    assert learned.reasons == ["outside the training range"] * 4
    assert torch.equal(learned.position, torchleo.locate(observed, "bayes").position)


@pytest.mark.parametrize(
    ("effect", "ratio"), [({"failed_pixels": 0.05}, 1.03), ({"scatterers": 3}, 0.95), ({"tdl": "a"}, 0.95)]
)
@pytest.mark.slow
def test_it_loses_nothing_where_there_are_no_echoes_and_gains_among_short_ones_of_any_kind(effect, ratio):
    observed, truth = snapshots(torchleo.Scenario.load("street", {"effects": effect}), 64, 65)
    learned, bayes = torchleo.locate(observed, FORMAT_1), bayes_without_echoes(observed)
    assert rms(distance(learned, truth)) < ratio * rms(distance(bayes, truth))
    assert (learned.ok & (sigmas(learned, truth) > 5)).double().mean() < 0.05


@pytest.mark.parametrize("spread", [30e-9, 100e-9])
@pytest.mark.slow
def test_long_echoes_unlike_the_learned_ones_are_outside_the_training_range(spread):
    """At 100 ns the last one wraps around the snapshot's span, and seems to come before the direct path."""
    scenario = torchleo.Scenario.load("street", {"effects": {"tdl": "d", "delay_spread": spread}})
    observed, truth = snapshots(scenario, 64, 65)
    learned, bayes = (torchleo.locate(observed, name) for name in (FORMAT_1, "bayes"))
    outside = learned.status == Status.OUTSIDE_TRAINING
    assert outside.double().mean() > 0.5 and torch.equal(learned.position[outside], bayes.position[outside])
    assert (learned.ok & (sigmas(learned, truth) > 5)).double().mean() < 0.05


@pytest.mark.slow
def test_training_among_other_echoes_brings_them_into_the_range(tmp_path):
    source = {"scenario": "street", "set": {"effects.tdl": "d", "effects.delay_spread": 30e-9}}
    settings = {"start_from": str(FORMAT_1), "sources": [source], "snr_db": 65, "steps": 1, "batch_size": 32}
    weights = torchleo.train(RECIPE, tmp_path, overrides=settings | {"learning_rate": 1e-5})
    observed, _ = snapshots(torchleo.Scenario.load("street", source["set"]), 32, 65)
    assert torchleo.locate(observed, checkpoint=weights).ok.double().mean() > 0.9


@pytest.mark.parametrize("estimator", ["learned", "regression"])
@pytest.mark.slow
def test_nothing_leaks_through_the_beams(estimator):
    """Neither from noise alone, nor from a direct path alone, which does make the network run."""
    for overrides, snr_db in (({}, -100), ({"effects.ris_blockage_db": float("inf"), "link.gain_uncertainty": 0}, 40)):
        frames, truth = torchleo.simulate(small("street-beam", overrides), 200, snr_db)
        assert rms(distance(torchleo.locate(frames, estimator), truth)) > 0.98 * rms(
            distance(torchleo.locate(frames, "prior"), truth)
        )


@pytest.mark.parametrize(
    ("preset", "changes", "snr_db"), [("street-beam", {"link.gain_uncertainty": 0}, 45), ("urban", {}, 65)]
)
@pytest.mark.slow
def test_a_missing_ris_path_is_flagged_and_costs_nothing_against_the_prior(preset, changes, snr_db):
    scenario = torchleo.Scenario.load(preset, changes | {"effects.ris_blockage_db": float("inf")})
    observed, truth = snapshots(scenario, 48, snr_db)
    of_prior = rms(distance(torchleo.locate(observed, "prior"), truth))
    for name in ("bayes", "learned", "regression"):
        fix = torchleo.locate(observed, name)
        assert (fix.status == Status.NO_RIS_PATH).double().mean() > 0.9, name
        # The flagged guess of `regression` trusts the link budget, and so leans towards a null of the beams.
        assert name == "regression" or rms(distance(fix, truth)) == pytest.approx(of_prior, rel=0.03), name


@pytest.mark.parametrize("kind", ["refinement", "regression"])
def test_the_shipped_weights_were_made_by_the_recipes_in_training(kind):
    recipe = Recipe.load(ROOT / "training" / f"{kind}.toml")
    inside = json.loads(TrainedNetwork.load(shipped_weights(kind)).recipe)
    assert recipe == Recipe.parse(
        {key: value for key, value in inside.items() if key not in ("scenarios", "files", "varying")}
        | {"workers": recipe.workers},
        kind,
    )
    assert shipped_weights(kind).stat().st_size < 4e6


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return torchleo.train(RECIPE, tmp_path_factory.mktemp("run"))


@pytest.mark.slow
@pytest.mark.xdist_group("trained")
def test_training_leaves_logs_a_curve_and_weights_that_work_anywhere(trained, capsys):
    rows = list(csv.DictReader((trained.parent / "logs/version_0/metrics.csv").open()))
    assert [int(row["step"]) for row in rows if row["mse_over_bound"]] == [2, 5]
    assert (trained.parent / "learning_curve.png").exists()
    assert TrainedNetwork.load(trained).network.perceptron.last.weight.any()
    code, out, _ = command(capsys, "locate", DATA / "v1" / "frames.npz", "--checkpoint", trained, "--json")
    assert code == 0 and [json.loads(line)["status"] for line in out.splitlines()] == ["ok", "ok"]
    assert "exists already" in refusal(capsys, "train", RECIPE, "--out", trained.parent)


@pytest.mark.slow
@pytest.mark.xdist_group("trained")
def test_a_killed_run_ends_with_the_weights_of_one_that_was_not(trained, tmp_path, capsys):
    dying = f"torchleo.train({str(RECIPE)!r}, '.', progress=lambda done, _: done == 5 and os._exit(0))"
    python("-c", f"import os, torchleo; {dying}", cwd=tmp_path)
    assert "another recipe" in refusal(capsys, "train", RECIPE, "--out", tmp_path, "--set", "seed=1")
    steps = []
    resumed = torchleo.train(RECIPE, tmp_path, progress=lambda done, _: steps.append(done))
    assert steps == [5, 6]
    assert torch.allclose(weights_of(resumed), weights_of(trained), atol=1e-5)


@pytest.fixture
def bare_training(monkeypatch):
    """The learning curve and the training range take seconds. The runs that go without this check them."""
    monkeypatch.setattr("torchleo.learning.training.run.draw_learning_curve", lambda logs, path: None)
    monkeypatch.setattr("torchleo.learning.training.run.training_range", lambda *_: {})


def signal_in(monkeypatch, hook, step, number):
    """Signal this process and its data workers, as a scheduler or a terminal does, during a step's hook."""

    def send(module, *_):
        if module.global_step == step:
            for process in (*multiprocessing.active_children(), multiprocessing.current_process()):
                os.kill(process.pid, number)

    monkeypatch.setattr(Training, hook, send)


@pytest.mark.slow
@pytest.mark.xdist_group("trained")
@pytest.mark.usefixtures("bare_training")
def test_each_signal_saves_its_step_and_the_run_ends_as_if_none_had_come(trained, tmp_path, capsys, monkeypatch):
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    arguments = ["train", RECIPE, "--out", tmp_path]
    # These weights hold the text of recipe.json as version 1 wrote it, before scenarios gained keys.
    old_recipe = TrainedNetwork.load(DATA / "v1" / "weights.safetensors").recipe
    assert "pilot_file" not in old_recipe and "pilot_file" in TrainedNetwork.load(trained).recipe
    for hook, step, number, saved, workers in (
        ("on_after_backward", 0, signal.SIGTERM, 1, 1),
        ("on_validation_start", 3, signal.SIGINT, 3, 0),
        ("on_after_backward", 5, signal.SIGTERM, 6, 0),
    ):
        with monkeypatch.context() as patch:
            signal_in(patch, hook, step, number)
            code, out, err = command(capsys, *arguments, "--set", f"workers={workers}")
        assert (code, out, err.count("\n")) == (128 + number, "", 1)
        assert f"{number.name}; step {saved} is saved" in err and not (tmp_path / "weights.safetensors").exists()
        assert handlers == [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        (tmp_path / "recipe.json").write_text(old_recipe)
    steps = []
    torchleo.train(RECIPE, tmp_path, progress=lambda done, _: steps.append(done))
    assert steps == []
    assert torch.allclose(weights_of(tmp_path / "weights.safetensors"), weights_of(trained), atol=1e-5)


def test_recipes_are_compared_by_what_they_mean():
    def described(changes):
        recipe = Recipe.load(RECIPE, {"sources": [{"scenario": "urban", "set": changes}]})
        return describe_run(recipe, recipe.opened(DATA))

    blocked = {"effects.ris_blockage_db": float("inf")}
    stored = described(blocked).encode()
    assert same_run(stored, described(blocked | {"ris.element": "Cosine"}))
    assert not same_run(stored, described(blocked | {"ris.element": "isotropic"}))
    for damaged in (b"", b"\xff", b"[]", b"{}", b'{"scenarios": [1]}', stored.replace(b'"seed"', b'"unknown"')):
        assert not same_run(damaged, described(blocked))


def test_a_keyboard_interrupt_inside_lightning_stays_one(tmp_path, monkeypatch, bare_training):
    def interrupt(module):
        raise KeyboardInterrupt

    monkeypatch.setattr(Training, "on_train_start", interrupt)
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        torchleo.train(RECIPE, tmp_path, progress=False)
    assert signal.getsignal(signal.SIGINT) == handler


def test_a_clusters_variables_and_stray_checkpoints_leave_one_process_alone(tmp_path, monkeypatch, bare_training):
    slurm = {"SLURM_NTASKS": "4", "SLURM_PROCID": "0", "SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "job"}
    lsf = {"LSB_JOBID": "7", "LSB_DJOB_RANKFILE": "x", "JSM_NAMESPACE_LOCAL_RANK": "1", "JSM_NAMESPACE_SIZE": "4"}
    for name, value in (slurm | lsf).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("lightning.pytorch.utilities.rank_zero_only.rank", 1)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_bytes(b"of another run")
    assert torchleo.train(RECIPE, ".", overrides={"steps": 1}, progress=True).exists()
    assert (tmp_path / "logs/version_0/metrics.csv").exists()


@pytest.mark.slow
def test_training_leaves_a_core_to_each_worker_and_takes_it_back(tmp_path):
    before, during = torch.get_num_threads(), set()
    torch.set_num_threads(3)
    try:
        settings = {"workers": 1, "steps": 1}
        torchleo.train(RECIPE, tmp_path, overrides=settings, progress=lambda *_: during.add(torch.get_num_threads()))
        assert (during, torch.get_num_threads()) == ({2}, 3)
    finally:
        torch.set_num_threads(before)


@pytest.mark.slow
@pytest.mark.xdist_group("trained")
def test_two_nodes_train_as_one_process_does_and_the_same_if_each_is_killed(trained, tmp_path):
    arguments = ["train", RECIPE, "--out", "run", "--set", "batch_size=4"]
    with TwoNodes(tmp_path / "shared", [tmp_path / "shared"] * 2, arguments) as nodes:
        nodes.finish()
    weights, start = weights_of(tmp_path / "shared/run/weights.safetensors"), Recipe.load(RECIPE).learning_rate
    assert (weights - weights_of(trained)).abs().median() < 0.01 * start

    folders = [tmp_path / "a", tmp_path / "b"]
    with TwoNodes(tmp_path, folders, arguments, restarts=1) as nodes:
        nodes.start(0)
        nodes.start(1, killed_after=2)
        assert nodes.wait(1) == -signal.SIGKILL
        # torchrun restarts the first node's worker, so the two nodes now differ in their counts of restarts.
        nodes.start(1, killed_after=3)
        assert (nodes.wait(1), nodes.wait(0)) == (-signal.SIGKILL, 1)
        assert nodes.output(0).count("error: process 0 lost contact") == 2
        shutil.rmtree(folders[0])
        nodes.finish()
    assert nodes.work(1) == list("01" + "234" + "45")
    for folder in folders:
        assert torch.equal(weights_of(folder / "run/weights.safetensors"), weights)
        assert not (folder / "run/checkpoint.safetensors").exists()


@pytest.mark.slow
def test_training_lowers_the_loss_and_fine_tuning_starts_from_the_shipped_weights(tmp_path):
    scenario = {
        "sources": [{"scenario": "street", "set": {"radio.subcarriers": 500, "radio.symbols": 64}}],
        "snr_db": 70,
    }
    settings = {
        "network.kind": "regression",
        "network.width": 32,
        "steps": 90,
        "batch_size": 32,
        "validate_every": 30,
        "checkpoint_every": 99,
        "learning_rate": 3e-3,
    }
    torchleo.train(RECIPE, tmp_path / "new", overrides=scenario | settings)
    losses = [
        float(row["loss"])
        for row in csv.DictReader((tmp_path / "new/logs/version_0/metrics.csv").open())
        if row["loss"]
    ]
    assert sum(losses[-10:]) < sum(losses[:10]) - 10
    tuned = torchleo.train(
        RECIPE, tmp_path / "tuned", overrides={"start_from": "shipped", "steps": 2, "learning_rate": 1e-5}
    )
    assert 0 < (weights_of(tuned) - weights_of(shipped_weights("refinement"))).abs().max() < 1e-3


def test_weights_of_version_1_give_the_fixes_they_gave():
    fix = torchleo.locate(
        torchleo.load_frames(DATA / "v1" / "frames.npz"), checkpoint=DATA / "v1" / "weights.safetensors"
    )
    expected = [json.loads(line)["position"] for line in (DATA / "v1" / "fixes.jsonl").read_text().splitlines()]
    assert fix.ok.all() and torch.allclose(fix.position, torch.tensor(expected).double(), atol=2e-3)


def test_foreign_weights_get_a_clear_error(tmp_path):
    path, (tensors, details, version) = (
        tmp_path / "w.safetensors",
        read_tensors(shipped_weights("refinement"), "torchleo weights"),
    )
    first = next(iter(tensors))

    def write(changed):
        write_tensors(path, "torchleo weights", TensorFile(changed, details, version), True)

    writers = {
        "pickles are never loaded": lambda: path.write_bytes(pickle.dumps(tensors)),
        "another program": lambda: safetensors.torch.save_file(tensors, path),
        "format_version 3": lambda: safetensors.torch.save_file(
            tensors, path, {"format": "torchleo weights", "format_version": "3"}
        ),
        "do not fit": lambda: write({first: tensors[first]}),
        "NaN": lambda: write(tensors | {first: tensors[first] / 0}),
    }
    for cause, writer in writers.items():
        writer()
        with pytest.raises(InputError, match=cause):
            TrainedNetwork.load(path)


@given(place=st.floats(0, 1, exclude_max=True), cut=st.booleans())
def test_damaged_weights_get_a_clear_error(place, cut, tmp_path_factory):
    path, content = (
        tmp_path_factory.mktemp("damaged") / "w.safetensors",
        (DATA / "v1" / "weights.safetensors").read_bytes(),
    )
    at = int(place * len(content))
    path.write_bytes(content[:at] + (b"" if cut else bytes([content[at] ^ 0x41]) + content[at + 1 :]))
    with pytest.raises(InputError, match=r"w\.safetensors"):
        TrainedNetwork.load(path)
