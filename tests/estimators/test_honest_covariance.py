"""Errors of the geometry that the receiver is told of, and the ground bounce."""

import numpy as np
import pytest
import torch
from helpers import C, covered, distance, rms, small, snapshots

import torchleo
from torchleo.geometry.directions import rotation_about
from torchleo.signal.setup import SIGMAS

POSE = {"effects.ris_orientation_error_deg": 0.5, "effects.ris_position_error": 0.05}
EPHEMERIS = {"effects.sat_position_error": 100, "effects.sat_velocity_error": 0.5}


def test_the_hybrid_bound_is_the_spread_of_noise_free_fixes_under_each_error_in_turn():
    frames, truth = torchleo.simulate(small("street", {"ris.yaw_deg": 20}), 1, 95)
    sigmas = dict(zip(SIGMAS, ([0.01, 0.02, 0.03], [0.1, 0.05, 0.02], [30, 10, 20], [0.5, 0.2, 1]), strict=True))
    believed, truth = frames[[0] * 12], truth[[0] * 12]
    shift, turn, sat_shift, sat_velocity = torch.tensor(list(sigmas.values())).flatten().diag().double().split(3, -1)
    setup = believed.setup
    true = setup.replace(
        ris_position=setup.ris_position + shift,
        ris_rotation=rotation_about(turn.deg2rad()) @ setup.ris_rotation,
        sat_position=setup.sat_position + sat_shift,
        sat_velocity=setup.sat_velocity + sat_velocity,
    )
    told = setup.replace(**sigmas)
    fix = torchleo.locate(torchleo.synthesize(true, truth, believed.pilots).replace(setup=told))
    error = fix.position - truth.position
    clocks = [(fix.clock_bias - truth.clock_bias).norm().item(), (fix.cfo - truth.cfo).norm().item()]

    bound = torchleo.hybrid_bound(believed.replace(setup=told), truth)[0]
    extra = bound.covariance[0] - torchleo.crlb(believed, truth).covariance[0]
    assert (extra - error.mT @ error).norm() < 0.02 * extra.norm()
    assert [bound.clock_bias.item(), bound.cfo.item()] == pytest.approx(clocks, rel=0.02, abs=0)
    assert (fix.covariance[0] - extra).norm() < 0.05 * extra.norm()
    assert [fix.clock_bias_std[0].item(), fix.cfo_std[0].item()] == pytest.approx(clocks, rel=0.02, abs=0)
    assert torchleo.hybrid_bound(frames, truth[0]).position == pytest.approx(torchleo.crlb(frames, truth[0]).position)


@pytest.mark.parametrize(
    ("preset", "overrides"),
    [("street", POSE | EPHEMERIS), ("two-ris", POSE), ("street", {"effects.ground_reflection": -0.3})],
)
@pytest.mark.slow
def test_the_95_percent_region_holds_only_if_the_receiver_is_told(preset, overrides):
    observed, truth = snapshots(small(preset, overrides), 96, 72)
    for name in ("ml", "bayes"):
        fix = torchleo.locate(observed, name)
        assert fix.ok.double().mean() > 0.9 and covered(fix, truth) > 0.87
        assert 0.4 < rms((fix.clock_bias - truth.clock_bias) / fix.clock_bias_std) < 1.4
    if preset == "street":
        untold = observed.replace(setup=observed.setup.replace(**dict.fromkeys([*SIGMAS, "ground_height"])))
        assert covered(torchleo.locate(untold), truth) < 0.85


def test_a_bounce_off_ground_at_any_height_is_fitted_and_not_only_allowed_for():
    frames, truth = torchleo.simulate(small(), 6, 90, noise=False)
    image = truth.position * torch.tensor([1, 1, -1]) + torch.tensor([0, 0, -1.0])
    bounce = torchleo.synthesize(
        frames.setup, truth.replace(position=image, gains=truth.gains * torch.tensor([0, 0.25j])), frames.pilots
    )
    frames = frames.replace(samples=frames.samples + bounce.samples)
    told = torchleo.locate(frames.replace(setup=frames.setup.replace(ground_height=-0.5)))
    assert rms(distance(told, truth)) < 0.1 * rms(distance(torchleo.locate(frames), truth))


def test_scenarios_tell_the_sigmas_and_files_keep_them_or_take_one_for_all_axes(tmp_path):
    frames, _ = torchleo.simulate(small("harsh", {"radio.symbols": 4}), 2, 20)
    setup = frames.setup
    assert [getattr(setup, name)[1, 2].item() for name in SIGMAS] == [0.02, 0.5, 100, 0.1]
    assert setup.ground_height.tolist() == [0, 0] and setup.ris_position[0].tolist() == [0, 0, 10]
    torchleo.save_frames(tmp_path / "frames.npz", frames)
    arrays = {**np.load(tmp_path / "frames.npz"), "ris_position_sigma": 0.3, "sat_position_sigma": [1.0, 2.0]}
    np.savez(tmp_path / "own.npz", **arrays)
    loaded = torchleo.load_frames(tmp_path / "own.npz").setup
    assert loaded.ris_position_sigma.tolist() == [[0.3] * 3] * 2 and loaded.sat_position_sigma[:, 1].tolist() == [1, 2]
    assert torch.equal(loaded.ris_orientation_sigma_deg, setup.ris_orientation_sigma_deg)
    np.savez(tmp_path / "own.npz", **arrays | {"sat_velocity_sigma": -C})
    with pytest.raises(torchleo.InputError, match="sat_velocity_sigma must not be negative"):
        torchleo.load_frames(tmp_path / "own.npz")
