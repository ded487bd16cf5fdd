import csv
import json
import math
import signal

import numpy as np
import pytest
import torch
from helpers import DATA, SMALL, SMALL_FLAGS, command, distance, python, refusal, rms, sigmas, small
from nodes import TwoNodes

import torchleo

JOB = ["street", "--estimators", "ml,prior", "--snr-db", "45,60", "--trials", "300", *SMALL_FLAGS]


def table(folder):
    with (folder / "results.csv").open() as file:
        return list(csv.DictReader(file))


def assert_same_results(first, second):
    for one, other in zip(table(first), table(second), strict=True):
        for name, value in one.items():
            assert value == other[name] or float(value) == pytest.approx(
                float(other[name]), rel=2e-3, abs=1e-3 * float(one["rmse"])
            )


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("results")
    return torchleo.evaluate(small(), ["ml", "prior"], snr_db=[45, 60], trials=300, out=out)


@pytest.mark.slow
@pytest.mark.xdist_group("finished")
def test_the_statistics_are_those_of_the_frames(finished):
    frames, truth = torchleo.simulate(small(), 300, 45)
    fix, row = torchleo.locate(frames), table(finished.folder)[0]
    errors = distance(fix, truth)
    assert list(row.values())[:4] == ["street", "ml", "45.0", "position"]
    expected = {
        "rmse": rms(errors),
        "bias": (fix.position - truth.position).mean(0).norm(),
        "median": np.median(errors),
        "p90": errors.sort().values[269],
        "crlb": rms(torchleo.crlb(frames, truth).position),
        "flagged": 1 - fix.ok.double().mean(),
        "coverage": (sigmas(fix, truth)[fix.ok] < 2.7955).double().mean(),
        "trials": 300,
    }
    assert {name: float(row[name]) for name in expected} == pytest.approx(
        {name: float(value) for name, value in expected.items()}, rel=1e-3
    )
    assert 0.5 < expected["flagged"] < 1


@pytest.mark.slow
@pytest.mark.xdist_group("finished")
def test_the_band_has_the_width_that_theory_gives(finished):
    squares = finished.magnitudes[1, :, 1, 0] ** 2
    expected = 1.96 * squares.std() / math.sqrt(300 * squares.mean())
    width = finished.column("rmse_high", "prior")[1] - finished.column("rmse_low", "prior")[1]
    assert width == pytest.approx(expected, rel=0.15)
    pair = finished.pairs[1]
    assert (
        pair["low"]
        < pair["ratio"]
        == finished.column("rmse", "ml")[1] / finished.column("rmse", "prior")[1]
        < pair["high"]
    )


@pytest.mark.slow
@pytest.mark.xdist_group("finished")
def test_the_folder_holds_figures_and_what_reproduces_them(finished):
    folder = finished.folder
    assert all(
        (folder / f"{name}.{kind}").stat().st_size > 5000
        for name in ("rmse", "cdf", "parameters")
        for kind in ("png", "pdf")
    )
    assert torchleo.Scenario.load(folder / "scenario.toml") == finished.scenario
    run = json.loads((folder / "run.json").read_text())
    assert (run["format_version"], run["shortcut"]) == (1, False)
    assert run["seed"] == 0 and run["versions"]["torch"] == torch.__version__
    assert not (folder / "progress").exists()


@pytest.mark.slow
@pytest.mark.xdist_group("finished")
def test_results_of_version_1_keep_their_columns_and_keys(finished):
    assert list(table(finished.folder)[0])[: len(table(DATA / "v1")[0])] == list(table(DATA / "v1")[0])
    assert (
        json.loads((DATA / "v1" / "run.json").read_text()).keys()
        <= json.loads((finished.folder / "run.json").read_text()).keys()
    )


@pytest.mark.slow
@pytest.mark.xdist_group("finished")
def test_two_nodes_give_what_one_process_does_though_one_is_killed(finished, tmp_path):
    with TwoNodes(tmp_path, [tmp_path / "a", tmp_path / "b"], ["evaluate", *JOB], "c10d") as nodes:
        nodes.start(0)
        nodes.start(1, killed_after=1)
        assert (nodes.wait(1), nodes.wait(0)) == (-signal.SIGKILL, 1) and "lost contact" in nodes.output(0)
        nodes.finish()
    work = nodes.work(0) + nodes.work(1)
    assert len(work) == len(set(work)) == 4
    assert (nodes.output(0) + nodes.output(1)).count("CRLB") == 1
    [run] = tmp_path.glob("?/results/street/run.json")
    assert json.loads(run.read_text())["processes"] == 2
    assert_same_results(finished.folder, run.parent)


KILLED = f"""
import os, torchleo, torchleo.core.devices
torchleo.core.devices._BLOCK_FRAMES = 75
def die(done, total):
    if done > 300: os._exit(0)
scenario = torchleo.Scenario.load("street", {SMALL})
torchleo.evaluate(scenario, ["ml", "prior"], snr_db=[45, 60], trials=300, under="results", progress=die)
"""


@pytest.mark.slow
@pytest.mark.xdist_group("finished")
def test_a_killed_run_resumes_where_it_stopped(finished, tmp_path, capsys, monkeypatch, no_figures):
    python("-c", KILLED, cwd=tmp_path)
    monkeypatch.chdir(tmp_path)
    out = tmp_path / "results" / "street"
    assert not (out / "results.csv").exists()
    assert "another, interrupted run" in refusal(capsys, "evaluate", *JOB, "--seed", 1, "--out", out)
    (out / "progress" / "block-1.npz").write_bytes(b"damaged")
    monkeypatch.setattr("torchleo.core.devices._BLOCK_FRAMES", 75)
    worked, run = [], torchleo.evaluation.job.Job.run
    monkeypatch.setattr(
        "torchleo.evaluation.job.Job.run",
        lambda job, block, device: worked.append(block[:2]) or run(job, block, device),
    )
    assert command(capsys, "evaluate", *JOB)[0] == 0
    assert worked == [((0, 1), 75), ((0, 1), 225)]
    assert_same_results(finished.folder, out)
    assert "exists already" in refusal(capsys, "evaluate", *JOB, "--out", out)


@pytest.mark.slow
def test_a_job_resumes_though_scenarios_have_gained_keys_since(tmp_path, no_figures):
    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    old = DATA / "v1" / "scenario.toml"
    scenario, note = torchleo.Scenario.load(old), tmp_path / "progress" / "job.json"
    with pytest.raises(KeyboardInterrupt):
        torchleo.evaluate(scenario, "prior", out=tmp_path, progress=interrupt)
    job = json.loads(note.read_text())
    assert "pilot_file" in job[3] and "pilot_file" not in old.read_text(encoding="utf-8")
    job[3] = old.read_text(encoding="utf-8")
    other_scenario = [*job[:3], job[3].replace("[ris]", '[ris]\nelement = "isotropic"'), job[4]]
    by_shortcut = [*job[:2], job[2] | {"shortcut": True}, *job[3:]]
    one_level_a_block = [*job[:4], [0, 0, scenario.sweep.trials]]
    for other in (["0.0.1", *job[1:]], other_scenario, by_shortcut, one_level_a_block, 7):
        note.write_text(json.dumps(other))
        with pytest.raises(torchleo.InputError, match="another, interrupted run"):
            torchleo.evaluate(scenario, "prior", out=tmp_path)
    note.write_text(json.dumps(job))
    counts = []
    torchleo.evaluate(scenario, "prior", out=tmp_path, progress=lambda done, _: counts.append(done))
    assert counts[0] == scenario.sweep.trials * len(scenario.sweep.snr_db) and not note.exists()


@pytest.mark.parametrize("progress", [False, True])
def test_progress_may_be_a_flag(progress, capsys, monkeypatch):
    monkeypatch.setattr("torchleo.core.progress._SECONDS_BETWEEN_LINES", -1.0)
    torchleo.evaluate(small(), "prior", snr_db=60, trials=2, progress=progress)
    assert ("2/2" in capsys.readouterr().err) == progress
    with pytest.raises(torchleo.InputError, match="progress must be"):
        torchleo.evaluate(small(), "prior", progress="yes")


@pytest.mark.parametrize("outer", [True, False])
def test_each_layer_of_a_users_network_gets_its_own_mode_back(outer):
    class Network(torch.nn.Module):
        def forward(self, frames):
            assert not self.training and not self.layer.training
            return frames.setup.ris_position

    network = Network().train(outer)
    network.layer = torch.nn.Dropout().train(not outer)
    torchleo.locate(torchleo.simulate(small("street"), 1, 60)[0], network)
    assert (network.training, network.layer.training) == (outer, not outer)


@pytest.mark.slow
def test_a_users_estimator_cannot_spoil_the_others_or_drop_a_frame(tmp_path):
    class Vandal(torch.nn.Module):
        def forward(self, frames):
            assert not self.training
            frames.samples.zero_(), frames.setup.sat_position.zero_()
            position = torch.ones(len(frames), 3)
            position[0] = math.nan
            return position

    scenario, vandal = small("urban", {"name": "=$x_1$"}), Vandal()
    results = torchleo.evaluate(
        scenario, {r"_$\bad{": vandal, "paper": "paper"}, tx_power_dbm=54, trials=3, out=tmp_path
    )
    mine = [row for row in results.rows if row["estimator"] != "paper"]
    assert [(row["quantity"], row["rmse"], row["trials"], row["flagged"]) for row in mine] == [
        ("position", math.inf, 3, pytest.approx(1 / 3))
    ]
    alone = torchleo.evaluate(scenario, "paper", tx_power_dbm=54, trials=3)
    assert results.column("rmse", "paper") == alone.column("rmse", "paper") and vandal.training
    assert results.column("mcrb", "paper") > results.column("crlb", "paper")
    assert table(tmp_path)[0]["scenario"] == "'=$x_1$"


def test_an_estimator_by_module_and_name(tmp_path, capsys, monkeypatch, no_figures):
    (tmp_path / "my_guess.py").write_text("def at_ris(frames):\n    return frames.setup.ris_position\n")
    monkeypatch.chdir(tmp_path)
    arguments = ["paper-beam", "--estimators", "my_guess:at_ris", "--snr-db", 50, "--trials", 2, *SMALL_FLAGS]
    assert "13.1" in command(capsys, "evaluate", *arguments)[1]
    assert "results/paper-beam-2" in command(capsys, "evaluate", *arguments)[1]
