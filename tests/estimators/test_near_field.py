"""Spherical wavefronts."""

import warnings

import numpy as np
import pytest
import torch
from helpers import bound_by_finite_differences, covered, decibels, distance, over_bound, small, snapshots

import torchleo

# The Fraunhofer distance is 38 m, and the user 4 to 6 m away.
CLOSE = {"ris.shape": [16, 16], "user.x": [-3, 3], "user.y": [3.8, 4.5], "user.z": [8, 11]}
TINY = {"radio.subcarriers": 64, "radio.subcarrier_spacing_hz": 480e3, "radio.symbols": 32}


@pytest.mark.parametrize("overrides", [{}, {"transmitter.position": [-3, 5, 12], "ris.spacing": [0.06, 0.07]}])
def test_each_element_has_the_phase_of_its_own_distances(overrides):
    scenario = small("near-field", CLOSE | TINY | {"ris.yaw_deg": 10, "ris.roll_deg": 25} | overrides)
    frames, truth = torchleo.simulate(scenario, 1, 60, render=False)
    setup, wavelength = frames.setup, frames.setup.numerology.wavelength
    spacing, centre, expected = setup.ris_spacing or (wavelength / 2,) * 2, setup.ris_position[0].numpy(), 0
    for element in range(256):
        local = [(element // 16 - 7.5) * spacing[0], 0, (element % 16 - 7.5) * spacing[1]]
        place = centre + setup.ris_rotation[0].numpy() @ local
        ends = (setup.sat_position[0].numpy(), truth.position[0].numpy())
        longer = sum(np.linalg.norm(end - place) - np.linalg.norm(end - centre) for end in ends)
        expected = expected + setup.ris_profile[0, :, element].numpy() * np.exp(-2j * np.pi * longer / wavelength)
    assert decibels(truth.paths.gain[0, 1].numpy() / truth.gains[0, 1].item() - expected, expected) < -70


@pytest.mark.parametrize("overrides", [{}, {"effects.direct_blockage_db": float("inf")}, {"user.speed": 10}])
def test_the_bound_equals_that_of_the_simulators_jacobian(overrides):
    keys = {"radio.subcarriers": 64, "radio.subcarrier_spacing_hz": 30e3} if "user.speed" in overrides else TINY
    frames, truth = torchleo.simulate(small("near-field", CLOSE | keys | overrides), 1, 60)
    bound = torchleo.crlb(frames, truth)
    found = [bound.position.item(), bound.clock_bias.item(), bound.cfo.item()]
    assert found == pytest.approx(bound_by_finite_differences(frames, truth), rel=0.03, abs=0)


@pytest.mark.parametrize("overrides", [{}, {"ris.profile": "beam", "ris.beam_sigma": [0.3] * 3}, {"user.speed": 3}])
def test_without_noise_the_fit_is_exact_where_plane_waves_are_not(overrides):
    frames, truth = torchleo.simulate(small("near-field", CLOSE | overrides), 3, 70, noise=False)
    assert distance(torchleo.locate(frames), truth).max() < 2e-3
    planar = torchleo.locate(frames.replace(setup=frames.setup.replace(near_field=False)))
    assert distance(planar, truth).max() > 0.02


@pytest.mark.slow
def test_ml_meets_the_bound_and_bayes_is_no_worse():
    observed, truth = snapshots(small("near-field", CLOSE), 64, 52)
    ml, bayes = (torchleo.locate(observed, name) for name in ("ml", "bayes"))
    assert ml.ok.all() and 0.75 < over_bound(ml, observed, truth) < 1.25
    assert over_bound(bayes, observed, truth) < 1.02 * over_bound(ml, observed, truth)
    assert min(covered(ml, truth), covered(bayes, truth)) > 0.85


@pytest.mark.slow
def test_curvature_locates_a_user_whose_direct_path_is_blocked_but_not_a_distant_one():
    blocked = CLOSE | {"effects.direct_blockage_db": float("inf"), "link.expect_echoes": True}
    frames, truth = torchleo.simulate(small("near-field", blocked), 24, 62)
    for name in ("ml", "bayes"):
        fix = torchleo.locate(frames, name)
        assert fix.ok.all() and over_bound(fix, frames, truth) < 1.4
    frames, _ = torchleo.simulate(small("near-field", blocked | {"user.y": [50, 55]}), 3, 75)
    assert set(torchleo.locate(frames).reasons) == {"direct path not detected"}


def test_a_file_keeps_the_near_field_under_a_version_that_older_releases_refuse(tmp_path):
    frames, truth = torchleo.simulate(small("near-field", CLOSE), 1, 70)
    torchleo.save_frames(tmp_path / "frames.npz", frames)
    assert np.load(tmp_path / "frames.npz")["format_version"] == 2
    fix = torchleo.locate(torchleo.load_frames(tmp_path / "frames.npz"), "learned")
    assert fix.ok and distance(fix, truth) < 0.05


def test_wavefronts_that_the_model_misses_get_a_warning():
    with pytest.warns(torchleo.InputWarning, match="ris.near_field = true"):
        torchleo.simulate(small("street", TINY | {"ris.shape": [32, 32]}), render=False)
    with pytest.warns(torchleo.InputWarning, match="search only from"):
        torchleo.simulate(small("near-field", TINY | {"ris.shape": [64, 64]}), render=False)
    with warnings.catch_warnings(action="error"):
        for preset in ("street", "paper-beam", "near-field", "two-ris"):
            assert torch.isfinite(torchleo.simulate(preset, render=False)[1].gains.abs()).all()


def test_a_distant_user_is_found_though_the_satellite_gives_the_ris_path_another_doppler():
    keys = {"radio.subcarriers": 200, "ris.shape": [4, 4], "user.x": [-9, 9], "user.y": [690, 700], "user.z": 10}
    keys |= {"satellite.elevation_deg": 80, "satellite.azimuth_deg": 90, "satellite.heading_deg": 0}
    observed, truth = snapshots(torchleo.Scenario.load("street", keys | {"radio.cp_fraction": 0.1}), 6, 100)
    fix = torchleo.locate(observed)
    assert fix.ok.all() and over_bound(fix, observed, truth) < 2
