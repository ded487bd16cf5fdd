"""Designed profiles: what they do to the error of `ml`, their files, and the objective's parts."""

import numpy as np
import pytest
import torch
from helpers import command, distance, refusal, rms, small, snapshots

import torchleo
from torchleo.simulator.profiles import SteeredProfile
from torchleo.surfaces.predicted_error import predicted_error

TINY = {"radio.subcarriers": 64, "radio.subcarrier_spacing_hz": 480e3, "radio.cp_fraction": 0.1, "radio.symbols": 32}
TINY |= {"ris.shape": [6, 5]}
FLAGS = [part for key, value in TINY.items() for part in ("--set", f"{key}={value}")]


def tiny(preset="street", overrides=None):
    return small(preset, TINY | (overrides or {}))


@pytest.mark.slow
def test_a_two_bit_design_lowers_the_error_of_ml_at_the_same_power():
    keys = {"ris.phase_bits": 2, "sweep.snr_db": [50, 70]}
    designed = torchleo.design(tiny("street", keys), steps=30, device="cpu")
    errors = []
    for own in (None, designed):
        frames, truth = torchleo.simulate(tiny("street", keys | {"ris.own_profile": own}), 48, tx_power_dbm=52)
        errors.append(rms(distance(torchleo.locate(frames), truth)))
    assert torch.allclose(frames.setup.ris_profile**4, torch.tensor(1 + 0j), atol=1e-5)
    assert errors[1] < 0.7 * errors[0]


@pytest.mark.parametrize("follows", [False, True])
def test_a_flat_pattern_is_a_perfect_beam_for_any_satellite(follows):
    flat = SteeredProfile(torch.ones(1, 30, dtype=torch.complex64), follows)
    keys = {"ris.own_profile": flat, "ris.yaw_deg": 10, "ris.spacing": [0.06, 0.08]}
    frames, truth = torchleo.simulate(tiny("street-beam", keys), 3, 60)
    setup = frames.setup
    aim = setup.prior.rough_fix if follows else setup.ris_position + 9 * setup.ris_rotation[..., 1]
    user = truth.replace(position=aim, gains=[0, 1])
    samples = torchleo.synthesize(setup, user, frames.pilots, follow_satellite=False).samples
    assert torch.allclose(samples.abs().square().mean((1, 2)), torch.tensor(30.0**2), rtol=1e-4)


def predicted(snapshot, truth):
    setup, levels = snapshot.setup, torch.ones(1, dtype=torch.float64)
    return predicted_error(setup, snapshot.bands, truth.position[:, None], truth.gains[:, :1].abs() ** 2, levels)


@pytest.mark.parametrize("preset", ["street", "nr-ntn"])
def test_far_above_the_threshold_the_predicted_error_is_the_bound(preset):
    snapshot, truth = snapshots(tiny(preset, {"radio.symbols": 140, "radio.prs_comb": 2, "user.y": [6, 12]}), 3, 75)
    bound, outliers = predicted(snapshot, truth)
    assert torch.allclose(bound.flatten().sqrt(), torchleo.crlb(snapshot, truth).position, rtol=0.05)
    assert (outliers < 1e-3 * bound).all()


def test_profiles_with_a_good_bound_and_grating_lobes_are_predicted_to_miss():
    every_other = np.exp(2j * np.pi * np.random.default_rng(0).random((32, 6, 5))) * (np.arange(6) % 2)[:, None]
    bound, outliers = predicted(*snapshots(tiny("street", {"ris.own_profile": every_other}), 8, 80))
    assert outliers.mean() > 100 * bound.mean()


@pytest.mark.parametrize(
    ("preset", "overrides"),
    [
        ("street", {"user.speed": 10, "ris.phase_bits": 1}),
        ("nr-ntn", {"radio.prs_comb": 2, "user.y": [6, 12]}),
        ("street", {"transmitter.position": [-9, 12, 14], "sweep.tx_power_dbm": -50, "ris.spacing": 0.1}),
    ],
)
def test_a_design_sees_neither_a_pinned_position_nor_effects(preset, overrides):
    hidden = {"user.position": [1, 9, 1.5], "effects.failed_pixels": 0.5}
    first, second = (torchleo.design(tiny(preset, overrides | more), steps=2, device="cpu") for more in ({}, hidden))
    assert torch.equal(first.pattern, second.pattern) and torch.allclose(first.pattern.abs(), torch.tensor(1.0))


@pytest.mark.slow
def test_the_command_writes_a_file_that_scenarios_use(tmp_path, capsys):
    out = tmp_path / "beams.mat"
    arguments = ["design", "street-beam", *FLAGS, "--set", f"ris.profile_file={out}", "--steps", 2, "--out", out]
    assert command(capsys, *arguments)[:2] == (0, f"{out}\n") and out.with_suffix(".png").stat().st_size
    assert "exists already" in refusal(capsys, *arguments)
    own = [{"ris.profile_file": str(out)}, {"ris.own_profile": torchleo.design(tiny("street-beam"), steps=2)}]
    from_file, from_python = (torchleo.simulate(tiny("street-beam", one), 2)[0].setup.ris_profile for one in own)
    assert torch.equal(from_file, from_python)
    for overrides, message in [({}, "rough fix"), ({"ris.shape": [5, 6]}, "ris_shape is")]:
        with pytest.raises(torchleo.InputError, match=message):
            torchleo.simulate(tiny("street", own[0] | overrides))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "beams.txt"], ".npz or .mat"),
        (["--steps", 0], "steps is 0"),
        (["--set", "ris.shape=1,1"], "no profile can fix a position"),
        (["--set", "user.position=0,30,1"], "pinned position"),
    ],
)
def test_what_cannot_be_designed_is_refused_and_leaves_no_file(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert message in refusal(capsys, "design", "street", *FLAGS, "--out", "beams.npz", *arguments)
    assert not list(tmp_path.iterdir())
