"""Figures from an independent float64 implementation and from 3GPP TR 38.821; docs/model.md lists them."""

import math

import numpy as np
import numpy_baseline
import pytest
import torch
from helpers import DATA, C, decibels, oracle_frame, rms

import torchleo
from torchleo.geometry.orbit import circular_orbit, slant_range
from torchleo.model.rays import free_space_amplitude
from torchleo.scenario.settings import Link
from torchleo.signal.numerology import Numerology
from torchleo.simulator.link_budget import carrier_to_noise_db

REFERENCES = {
    "random": ((0.19054, 1.7759e-10, 1.6963e-10), (-0.002, 9.994, 1.506)),
    "beam_rotated": ((0.08469, 1.7012e-10, 1.7134e-10), (-3.033, 13.118, 1.116)),
}


def number(value):
    return torch.tensor(value, dtype=torch.float64)


@pytest.fixture(params=REFERENCES)
def reference(request):
    path = DATA / f"{request.param}.npz"
    return torchleo.load_frames(path), torchleo.load_truth(path), *REFERENCES[request.param]


@pytest.mark.parametrize("follow_satellite", [False, True])
def test_reference_frames_are_rebuilt_from_their_truth(reference, follow_satellite):
    frames, truth, *_ = reference
    rebuilt = torchleo.synthesize(frames.setup, truth, frames.pilots, follow_satellite=follow_satellite)
    assert decibels(rebuilt.samples - frames.samples, frames.samples) < -70
    assert (
        decibels(
            numpy_baseline.noise_free_samples(oracle_frame(frames, truth)) - frames.samples[0].numpy(), frames.samples
        )
        < -70
    )


def test_reference_gains_follow_from_the_geometry(reference):
    frames, truth, *_ = reference
    unit = torchleo.synthesize(frames.setup, truth.replace(gains=None), frames.pilots)
    assert decibels(unit.samples * truth.gains[0, 0].abs() - frames.samples, frames.samples) < -70


def test_reference_bounds(reference):
    frames, truth, expected, _ = reference
    bound = torchleo.crlb(frames, truth)
    assert [bound.position.item(), bound.clock_bias.item(), bound.cfo.item()] == pytest.approx(
        expected, rel=0.01, abs=0
    )


def test_algorithm_1_lands_on_the_reference_positions(reference):
    frames, _, _, expected = reference
    fix = torchleo.locate(frames, "paper")
    assert math.dist(fix.position[0].tolist(), expected) < 0.03
    assert fix.reasons == ["ok"]


def test_ml_finds_the_truth_of_the_reference_frames(reference):
    frames, truth, *_ = reference
    fix = torchleo.locate(frames)
    assert (fix.position - truth.position).norm() < 2e-3
    assert fix.reasons == ["ok"]


def test_table_1_geometry():
    frames, truth = torchleo.simulate("paper-beam", tx_power_dbm=14.0)
    setup, paths = frames.setup, truth.paths
    assert setup.sat_position[0].tolist() == pytest.approx([0, 576149.94, 576149.94], abs=0.01)
    assert setup.sat_velocity[0].tolist() == pytest.approx([0, -7535.862, 624.974], abs=1e-3)
    assert paths.doppler[0, 0].item() - 1e-6 == pytest.approx(1.6300254e-5, abs=1e-12)
    assert C * paths.delay[0].diff().item() == pytest.approx(14.18507, abs=1e-5)
    assert (truth.gains[0, 1] / truth.gains[0, 0]).abs().item() == pytest.approx(2.39388e-3, rel=1e-5)
    assert 10 * math.log10(truth.gains[0, 0].abs() ** 2 * 2000 * 256) == pytest.approx(31.33, abs=0.01)


@pytest.mark.parametrize(
    ("preset", "under_db", "bounds"), [("paper-beam", 15.0, (1.05, 1.10)), ("paper-random", 32.4, (5.3, 5.6))]
)
def test_table_1_strength_and_bound(preset, under_db, bounds):
    frames, truth = torchleo.simulate(preset, count=12, snr_db=30)
    energy = truth.paths.gain.abs().square().sum((0, 2))
    assert 10 * math.log10(energy[0] / energy[1]) == pytest.approx(under_db, abs=0.2)
    assert bounds[0] < rms(torchleo.crlb(frames, truth).position) < bounds[1]


def test_link_budget_of_tr_38_821_case_9():
    length = slant_range(600e3, number(math.radians(30)))
    assert length.item() == pytest.approx(1075e3, abs=500)
    assert slant_range(600e3, number(math.radians(10))).item() == pytest.approx(1932e3, abs=500)
    assert -20 * free_space_amplitude(C / 2e9, length).log10().item() == pytest.approx(159.1, abs=0.05)
    # An EIRP of 78.8 dBm is 48.8 dBm into 30 dBi; 7 dB of noise figure at 290 K is a G/T of -31.6 dB/K.
    ratio = carrier_to_noise_db(Link(), Numerology(2e9, 15e3, 0.07, 2000, 1), number(48.8), length)
    assert ratio.item() == pytest.approx(6.6, abs=0.05)


@pytest.mark.parametrize(
    ("elevation", "ppm", "acceleration"), [(0.0, 23.05, 0.0), (45.0, 16.30, 35.0), (90.0, 0, 87.0)]
)
def test_doppler_and_its_rate(elevation, ppm, acceleration):
    position, velocity, pull = circular_orbit(600e3, number(1.0), number(math.radians(elevation)), number(0.0))
    closing = -(velocity @ position) / position.norm()
    assert closing.item() / C * 1e6 == pytest.approx(ppm, abs=0.01)
    bending = (velocity @ velocity - closing**2 + pull @ position) / position.norm()
    assert bending.item() == pytest.approx(acceleration, abs=0.6)


def test_compact_model_against_the_exact_waveform():
    frames, truth = torchleo.simulate(
        torchleo.Scenario.load("paper-beam", {"radio.symbols": 2}), snr_db=60, noise=False
    )
    exact, compact = numpy_baseline.exact_samples(oracle_frame(frames, truth)), frames.samples[0].numpy()
    refitted = compact * np.vdot(compact, exact) / np.vdot(compact, compact)
    # The reference figures are for other random pilots, which moves them by a few tenths of a dB.
    assert decibels(exact - compact, exact) == pytest.approx(-22.8, abs=0.5)
    assert decibels(exact - refitted, exact) == pytest.approx(-26.5, abs=0.5)


@pytest.mark.parametrize(
    ("position", "low", "high"),
    [((0, 10, 1.5), 0, 0.03), ((0, 12, 1.5), 0.28, 0.40), ((0, 8, 1.5), 0.6, 0.85), ((3, 6, 1.5), 5, 15)],
)
def test_algorithm_1_keeps_its_bias_and_ml_has_none(position, low, high):
    frames, truth = torchleo.simulate(
        torchleo.Scenario.load("paper-beam", {"user.position": position}), snr_db=60, noise=False
    )
    assert low <= (torchleo.locate(frames, "paper").position - truth.position).norm() < high
    assert (torchleo.locate(frames, "ml").position - truth.position).norm() < 2e-3
    assert 0.028 < torchleo.crlb(frames, truth).position < 0.052
