"""`simulate`, `locate`, `bound` and `map`, as a user runs them."""

import csv
import io
import json

import numpy as np
import pytest
import torch
from helpers import DATA, SMALL_FLAGS, command, python, refusal, small

import torchleo


@pytest.fixture
def folder(tmp_path, capsys):
    arguments = ["--count", 5, "--snr-db", 65, "--seed", 4, "--shard-size", 2, "--out", tmp_path / "=set.npz"]
    assert command(capsys, "simulate", "street", *arguments, *SMALL_FLAGS)[0] == 0
    return tmp_path


def lines(text):
    return [json.loads(line, parse_constant=pytest.fail) for line in text.splitlines()]


def test_shards_hold_the_frames_of_the_seed_and_locate_streams_them(folder, capsys, monkeypatch):
    monkeypatch.setattr("torchleo.core.devices._BLOCK_FRAMES", 1)
    frames, _ = torchleo.simulate(small(), 5, 65, seed=4)
    code, out, _ = command(capsys, "locate", folder, "--json")
    rows, fix = lines(out), torchleo.locate(frames)
    assert code == 0 and [(row["frame"], row["status"]) for row in rows] == [(frame, "ok") for frame in (0, 1, 0, 1, 0)]
    for name in ("position", "clock_bias", "cfo", "covariance"):
        assert np.allclose([row[name] for row in rows], getattr(fix, name), rtol=1e-3, atol=0)


def test_a_damaged_file_is_reported_and_the_rest_are_finished(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    second = folder / "=set-00001.npz"
    second.write_bytes(second.read_bytes()[:9000])
    code, out, err = command(capsys, "locate", ".", "--out", "fixes.csv")
    rows = list(csv.DictReader((folder / "fixes.csv").open()))
    assert (code, out, err.count("\n")) == (2, "", 1) and "set-00001.npz" in err
    assert [row["file"] for row in rows] == ["'=set-00000.npz"] * 2 + ["'=set-00002.npz"]
    assert float(rows[0]["covariance_xz"]) == float(rows[0]["covariance_zx"])
    assert "exists already" in refusal(capsys, "locate", ".", "--out", "fixes.csv")
    assert "one of the files" in refusal(capsys, "locate", ".", "--out", "=set-00000.npz", "--overwrite")


@pytest.mark.slow
def test_two_processes_locate_what_one_does(folder, capsys):
    alone = lines(command(capsys, "locate", folder, "--json")[1])
    shared = lines(python("-m", "torchleo", "locate", folder, "--json", processes=2))
    assert [(row["file"], row["frame"]) for row in shared] == [(row["file"], row["frame"]) for row in alone]
    assert np.allclose([row["position"] for row in shared], [row["position"] for row in alone], atol=1e-4)


def test_what_is_unknown_is_null(tmp_path, capsys):
    frames, truth = torchleo.simulate(small("street", {"ris.profile": "fixed"}), 2, [70, -50])
    torchleo.save_frames(tmp_path / "a.npz", frames, truth)
    rows = lines(command(capsys, "locate", tmp_path / "a.npz", "--json")[1])
    assert [(row["status"], row["position"], row["covariance"]) for row in rows] == [
        ("degenerate geometry", None, None),
        ("no signal", None, None),
    ]
    bound = lines(command(capsys, "bound", tmp_path / "a.npz", "--json")[1])[0]
    assert bound["position"] is None and "directions" in bound["reason"] and bound["ris_delay"] > 0


def test_a_file_with_no_prior_works_given_a_scenario(capsys):
    assert "needs a prior" in refusal(capsys, "locate", DATA / "random.npz", "--estimator", "bayes")
    for estimator in ("bayes", "learned"):
        out = command(
            capsys, "locate", DATA / "random.npz", "--estimator", estimator, "--scenario", "street", "--json"
        )[1]
        assert lines(out)[0]["position"] == pytest.approx([0, 10, 1.5], abs=5e-3)


def test_bounds_of_a_file_and_of_a_scenario(capsys):
    assert lines(command(capsys, "bound", DATA / "random.npz", "--json")[1])[0]["position"] == pytest.approx(
        0.19054, rel=0.01
    )
    rows = list(
        csv.DictReader(io.StringIO(command(capsys, "bound", "street", "--count", 3, "--snr-db", 50, *SMALL_FLAGS)[1]))
    )
    expected = torchleo.crlb(*torchleo.simulate(small(), 3, 50)).position
    assert [float(row["position"]) for row in rows] == pytest.approx(expected.tolist())
    assert "go with a scenario" in refusal(capsys, "bound", DATA / "random.npz", "--snr-db", 3)


@pytest.mark.slow
def test_the_map_shows_the_bound_where_the_user_stands(tmp_path, capsys):
    arguments = ["--points", 3, "--trials", 40, "--estimator", "ml", "--snr-db", 70, "--out", tmp_path / "map.png"]
    assert command(capsys, "map", "paper-random", *arguments, *SMALL_FLAGS)[0] == 0
    rows = np.genfromtxt(tmp_path / "map.csv", delimiter=",", names=True)
    pinned = small("paper-random", {"user.position": [rows["x"][2], rows["y"][2], 1.5]})
    assert rows["crlb"][2] == pytest.approx(
        torch.mean(torchleo.crlb(*torchleo.simulate(pinned, 40, 70)).position).item(), rel=0.05
    )
    assert np.mean(rows["rmse"] / rows["crlb"]) == pytest.approx(1, abs=0.12)
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
