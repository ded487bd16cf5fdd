"""What the levels of a sweep share, and the shortcut."""

import json

import numpy as np
import pytest
import torch
from helpers import SMALL_FLAGS, command, small
from scipy import stats

import torchleo

TINY = {"radio.subcarriers": 125, "radio.subcarrier_spacing_hz": 240e3, "radio.symbols": 32}


@pytest.mark.parametrize("key", ["snr_db", "tx_power_dbm"])
def test_each_level_gets_the_frames_that_simulate_gives(key, monkeypatch):
    monkeypatch.setattr("torchleo.core.devices._BLOCK_FRAMES", 2)
    monkeypatch.setattr("torchleo.evaluation.job._MOST_LEVELS", 4)

    def some_samples(frames):
        return frames.samples[:, -1, :3].real

    scenario, levels = small("street", TINY), [150, -20, 40, 55, 40]
    results = torchleo.evaluate(scenario, some_samples, trials=3, **{key: levels})
    for index, level in enumerate(levels):
        frames, truth = torchleo.simulate(scenario, 3, **{key: level})
        seen = results.frames["errors"][index, :, 0, :3] + truth.position.numpy()
        assert np.allclose(seen, some_samples(frames), rtol=0, atol=2e-6 * frames.samples.abs().max().item())
        assert np.allclose(results.frames["snr_db"][index], truth.snr_db)


@pytest.mark.slow
def test_bounds_and_fixes_are_those_of_each_level_alone():
    scenario = small("street", TINY | {"effects.ris_position_error": 0.05, "effects.phase_noise_linewidth_hz": 0.1})
    found = torchleo.evaluate(scenario, ["paper", "ml"], snr_db=[70, 20, 60], trials=2).frames
    frames, truth = torchleo.simulate(scenario, 2, 60)
    bounds = torchleo.crlb(frames, truth), torchleo.hybrid_bound(frames, truth), torchleo.mcrb(scenario, 2, 60)
    for name, bound in zip(("crlb", "hybrid", "mcrb"), bounds, strict=True):
        expected = torch.stack([bound.position, bound.clock_bias, bound.cfo, bound.channel.elevation], -1)
        assert np.allclose(found[name][2][:, [0, 1, 2, -1]], expected, rtol=1e-3, atol=0), name
    for index, name in enumerate(["paper", "ml"]):
        errors = torchleo.locate(frames, name).position - truth.position
        assert np.allclose(found["errors"][2, :, index, :3], errors, atol=1e-3), name


@pytest.mark.slow
def test_the_shortcut_agrees_with_whole_frames_in_distribution():
    long, short = (
        torchleo.evaluate(small("street", TINY), "ml", snr_db=[40, 65], trials=400, shortcut=shortcut)
        for shortcut in (False, True)
    )
    assert np.allclose(short.frames["crlb"], long.frames["crlb"], rtol=1e-9, atol=0)
    for level in range(2):
        # The position and the direct path's delay, in units of each frame's own bound.
        sizes = (one.magnitudes[level, :, 0, [0, 3]] / one.frames["crlb"][level, :, [0, 3]] for one in (long, short))
        assert (stats.ks_2samp(*sizes, axis=1).pvalue > 1e-3).all()
    assert short.column("rmse", "ml")[1] == pytest.approx(long.column("rmse", "ml")[1], rel=0.25)


def test_the_shortcut_leaves_out_paper_and_is_recorded(tmp_path, capsys, monkeypatch, no_figures):
    monkeypatch.setattr("torchleo.simulator.levels.render_frames", None)
    arguments = ["--shortcut", "--snr-db", 60, "--trials", 1, "--out", tmp_path, *SMALL_FLAGS]
    assert "acquisition never fails" in command(capsys, "evaluate", *arguments)[1]
    run = json.loads((tmp_path / "run.json").read_text())
    assert (run["format_version"], run["shortcut"], run["estimators"]) == (2, True, ["ml", "bayes", "learned", "prior"])


@pytest.mark.parametrize(
    ("overrides", "estimators", "cause"),
    [
        ({}, ["ml", "paper"], "estimator paper needs whole frames"),
        ({}, {"mine": print}, "estimator mine needs whole frames"),
        ({"effects.phase_noise_linewidth_hz": 1}, "ml", "effects.phase_noise_linewidth_hz acts on single samples"),
        ({"effects.amplifier_backoff_db": 6}, "ml", "effects.amplifier_backoff_db acts on single samples"),
    ],
)
def test_the_shortcut_names_what_it_cannot_serve(overrides, estimators, cause):
    with pytest.raises(torchleo.InputError, match=cause):
        torchleo.evaluate(small("street", overrides), estimators, shortcut=True)
