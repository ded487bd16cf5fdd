"""Surfaces of any spacing, and the direction from them where there is no position."""

import pytest
import torch
from helpers import distance, rms, sigmas, small, snapshots

import torchleo
from torchleo.model.parameters import ChannelParameters

HALF_WAVELENGTH = 0.0749481145


def angle_errors(fix, observed, truth):
    errors = fix.channel.minus(ChannelParameters.of_truth(observed.setup, truth), 1.0)
    return errors.azimuth, errors.elevation


@pytest.mark.parametrize("preset", ["street", "street-beam"])
@pytest.mark.parametrize("overrides", [{"ris.spacing": [0.03, 0.06]}, {"transmitter.position": [-9, 12, 14]}])
def test_ml_is_exact_at_any_spacing_and_from_the_ground(preset, overrides):
    frames, truth = torchleo.simulate(small(preset, overrides), 6, 60, noise=False)
    fix = torchleo.locate(frames)
    assert fix.ok.all() and distance(fix, truth).max() < 5e-3


def test_tx_position_replaces_the_satellite_in_python():
    frames, _ = torchleo.simulate(small("street", {"transmitter.position": [-9, 12, 14]}), 2, 60)
    setup = torchleo.simulate(small(), 2, 60)[0].setup.replace(tx_position=[-9, 12, 14])
    assert torch.equal(setup.tx_position, frames.setup.tx_position)
    assert torch.equal(torchleo.locate(frames.replace(setup=setup)).position, torchleo.locate(frames).position)


def test_grating_lobes_are_flagged_where_they_exist_and_a_prior_resolves_them():
    ratio = 1.4
    observed, truth = snapshots(small("street", {"ris.spacing": ratio * HALF_WAVELENGTH}), 64, 70)
    fix, bayes = torchleo.locate(observed), torchleo.locate(observed, "bayes")
    x, _, z = torch.nn.functional.normalize(truth.position - observed.setup.ris_position, dim=-1).abs().unbind(-1)
    nearest = torch.minimum((x - 2 / ratio).hypot(z), (z - 2 / ratio).hypot(x))
    assert 10 < (nearest < 1).sum() < 54
    assert (fix.status[nearest < 0.99] == torchleo.Status.GRATING_LOBES).all() and fix.ok[nearest > 1.05].all()
    assert sigmas(fix, truth)[fix.ok].max() < 5 and distance(fix, truth).max() > 5
    assert bayes.ok.all() and sigmas(bayes, truth).max() < 5


@pytest.mark.parametrize("estimator", ["ml", "bayes"])
@pytest.mark.slow
def test_the_angles_standard_deviations_are_honest(estimator):
    observed, truth = snapshots(small(), 128, 62)
    fix = torchleo.locate(observed, estimator)
    azimuth, elevation = angle_errors(fix, observed, truth)
    assert [rms(azimuth / fix.azimuth_std), rms(elevation / fix.elevation_std)] == pytest.approx([1, 1], abs=0.2)


@pytest.mark.parametrize("estimator", ["ml", "bayes"])
@pytest.mark.parametrize(("preset", "snr_db"), [("street", 80), ("street-beam", 65)])
@pytest.mark.slow
def test_without_a_direct_path_the_direction_is_still_reported(estimator, preset, snr_db):
    scenario = small(preset, {"effects.direct_blockage_db": float("inf"), "radio.subcarrier_spacing_hz": 15e3})
    frames, truth = torchleo.simulate(scenario, 40, snr_db)
    fix = torchleo.locate(frames, estimator)
    found = fix.status == torchleo.Status.NO_DIRECT_PATH
    assert not fix.ok.any() and found.sum() >= 36
    for errors, std in zip(angle_errors(fix, frames, truth), (fix.azimuth_std, fix.elevation_std), strict=True):
        assert std[found].median() < 0.01 and rms((errors / std)[found]) < 1.5


@pytest.mark.parametrize(("axis", "status"), [(3, "elevation not observable"), (2, "azimuth not observable")])
def test_profiles_that_vary_along_one_axis_give_one_angle(axis, status):
    frames, truth = torchleo.simulate(small("street", {"ris.shape": [8, 3] if axis == 3 else [3, 8]}), 24, 85)
    profile = frames.setup.ris_profile.unflatten(-1, frames.setup.ris_shape)
    setup = frames.setup.replace(ris_profile=profile.narrow(axis, 0, 1).expand_as(profile).flatten(2))
    clean = torchleo.synthesize(setup, truth, frames.pilots)
    noise = torch.randn(clean.samples.shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    fix = torchleo.locate(clean.replace(samples=clean.samples + noise))
    found = torch.tensor([reason == status for reason in fix.reasons])
    assert not fix.ok.any() and found.sum() >= 22 and fix.covariance.isinf().all()
    azimuth, elevation = angle_errors(fix, clean, truth)
    if axis == 2:
        assert fix.azimuth_std.isinf().all() and rms((elevation / fix.elevation_std)[found]) < 1.5
        return
    assert fix.elevation_std.isinf().all() and (azimuth / fix.azimuth_std)[found].abs().max() < 3
    offset = torch.nn.functional.normalize(truth.position - setup.ris_position, dim=-1)
    assert (fix.channel.azimuth.cos() * fix.channel.elevation.cos() - offset[:, 0])[found].abs().median() < 2e-3


def test_no_angle_is_reported_without_a_ris_path():
    fix = torchleo.locate(snapshots(small("street", {"effects.ris_blockage_db": float("inf")}), 32, 70)[0])
    assert fix.azimuth_std.isinf().all() and fix.elevation_std.isinf().all()


@pytest.mark.parametrize("preset", ["street", "street-beam"])
@pytest.mark.parametrize("position", [(0, 0.3, 1.5), (20, 0.5, 10), (9, 0.6, 0.5)])
@pytest.mark.slow
def test_near_the_plane_of_the_surface_no_fix_is_confident_and_wrong(preset, position):
    observed, truth = snapshots(small(preset, {"user.position": position}), 48, 70)
    fix = torchleo.locate(observed)
    assert not (fix.ok & (sigmas(fix, truth) > 5)).any()
    assert {"several positions fit", "error not Gaussian"} & set(fix.reasons)


@pytest.mark.parametrize("position", [(-45.3, 10.0, 49.0), (-37.8, 1.2, 49.0), (5.0, 6.5, 107.0)])
@pytest.mark.slow
def test_far_away_under_narrow_beams_a_sidelobe_is_not_called_ok(position):
    keys = {"ris.position": [0, 0, 60], "user.position": position}
    observed, truth = snapshots(torchleo.Scenario.load("street-beam", keys), 100, 68)
    fix = torchleo.locate(observed)
    assert not (fix.ok & (sigmas(fix, truth) > 5)).any()
