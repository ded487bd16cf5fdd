"""Sequences: motion, clock and orbits against their own laws, and what is drawn how often."""

import datetime

import numpy as np
import pytest
import torch
from helpers import ROOT, C, command, refusal, rms

import torchleo
from torchleo.core.phases import wrap
from torchleo.orbits.files import read_orbits
from torchleo.orbits.sky import state_at

TINY = {"radio.subcarriers": 8, "radio.symbols": 4}
SITE, TIME = (78.22, 15.65, 20.0), datetime.datetime.fromisoformat("2025-08-07T14:42:00Z")
ORBIT = {"file": str(ROOT / "examples" / "iridium.tle"), "satellite": "all", "site": SITE, "time": TIME}


def drawn(name, keys, users=1):
    scenario = torchleo.Scenario.load(name, TINY | keys)
    frames, truth = torchleo.simulate(scenario, users * scenario.frames_per_user, 60, render=False)
    return frames.setup, truth


def test_a_frame_does_not_depend_on_count_or_start():
    keys = {"sequence.motion": "white-acceleration", "sequence.satellites": 2, "effects.ris_position_error": 0.1}
    scenario = torchleo.Scenario.load("drive", TINY | keys | {"sequence.steps": 5})
    (whole, truth), (part, of_part) = (
        torchleo.simulate(scenario, count, 60, start=start) for count, start in ((30, 0), (9, 17))
    )
    assert torch.allclose(whole.samples[17:26], part.samples) and torch.equal(truth.position[17:26], of_part.position)
    assert part.setup.user_id.tolist() == [1] * 3 + [2] * 6 and part.setup.sat_id.tolist() == [1, 0] * 4 + [1]


def test_a_constant_turn_is_a_circle():
    _, truth = drawn("drive", {"sequence.course_deg": 0, "sequence.turn_rate_deg": 12})
    angle, radius = np.radians(12) * 0.1 * np.arange(40), 15 / np.radians(12)
    circle = radius * np.stack([np.sin(angle), 1 - np.cos(angle), 0 * angle], -1)
    assert (truth.position - truth.position[0]).numpy() == pytest.approx(circle, abs=1e-6)


def test_the_delay_of_each_path_is_the_integral_of_its_doppler():
    """This ties the orbit, the motion, the ephemeris error and the sign of the clock's drift together."""
    keys = {"sequence.cfo_walk_ppb": 0, "sequence.bias_walk_ns": 0, "user.cfo_ppm": 20, "sequence.blockage": "none"}
    _, truth = drawn("drive", keys | {"effects.sat_velocity_error": 3})
    delay, doppler = truth.paths.delay, truth.paths.doppler
    assert truth.clock_bias.diff().max() > 0.9 / 15e3, "the bias wraps"
    assert C * wrap(delay.diff(dim=0) + 0.1 * (doppler[1:] + doppler[:-1]) / 2, 1 / 15e3).abs().max() < 0.02


def test_random_motion_and_the_clock_have_the_stated_variances():
    keys = {"sequence.motion": "white-acceleration", "sequence.steps": 3, "sequence.interval": 1, "ris.shape": [2, 2]}
    _, truth = drawn("drive", keys | {"sequence.bias_walk_ns": 1}, 1000)
    first, last = truth[::3], truth[2::3]
    found = [
        rms((last.velocity - first.velocity)[:, :2]),
        rms((last.position - first.position - 2 * first.velocity)[:, :2]),
        1e9 * rms(last.cfo - first.cfo),
        1e9 * rms(last.clock_bias - first.clock_bias + 2 * first.cfo),
    ]
    # Three standard errors.
    assert found == pytest.approx(np.sqrt([2, 8 / 3, 0.36 * 2, 0.36 * 8 / 3 + 2]), rel=0.07)


@pytest.mark.parametrize(("key", "values"), [("ris_position_error", 1), ("sat_position_error", 2)])
def test_an_error_is_drawn_once_for_each_surface_or_satellite(key, values):
    keys = {"sequence.steps": 3, "sequence.interval": 1e-3, "sequence.satellites": 2, "sequence.blockage": "none"}
    keys |= {"satellite.azimuth_deg": 90, "satellite.elevation_deg": 45, "user.speed": 1e-3}
    clean, flawed = (drawn("drive", keys | {f"effects.{key}": size}, 2)[1].paths.delay[:, 1] for size in (0, 1))
    shift = C * (flawed - clean).reshape(2, 3, 2)
    assert (shift - shift[:, :1]).abs().max() < 1e-4 and (shift[0] - shift[1]).abs().min() > 1e-2
    assert 1 + int((shift[..., 0] - shift[..., 1]).abs().max() > 1e-2) == values


@pytest.mark.parametrize(
    ("blocked", "gone"), [("all", [True, True]), ("direct", [True, False]), ("ris", [False, True])]
)
def test_a_blockage_removes_its_paths_for_its_time(blocked, gone):
    absent = drawn("drive", {"sequence.blocked": blocked})[1].paths.gain.abs().sum(-1) == 0
    assert absent.tolist() == [[False, False]] * 10 + [gone] * 10 + [[False, False]] * 20


def test_an_orbit_file_gives_the_satellites_in_view_and_hands_over():
    keys = {"orbit": ORBIT, "sequence.steps": 3, "sequence.interval": 60.3}
    setup, _ = drawn("street", keys)
    seen = {}
    for seconds in np.arange(3) * 60.3:
        for one in read_orbits(ORBIT["file"]):
            position = state_at(one, SITE, TIME + datetime.timedelta(seconds=seconds))[0]
            if position[1] > 0 and position[2] > np.sin(np.radians(10)) * np.linalg.norm(position):
                seen[seconds, one.catalog_number] = position
    assert list(zip(setup.frame_time.tolist(), setup.sat_id.tolist(), strict=True)) == list(seen)
    assert setup.sat_position.numpy() == pytest.approx(np.array(list(seen.values())), abs=0.02)
    highest, _ = drawn("street", keys | {"sequence.satellites": 1})
    assert len(highest) == 3 and len(highest.sat_id.unique()) == 2


def test_sequences_are_saved_loaded_and_streamed(tmp_path, capsys):
    flags = [part for key, value in (TINY | {"sequence.steps": 3}).items() for part in ("--set", f"{key}={value}")]
    assert command(capsys, "simulate", "walk", *flags, "--users", 2, "--out", tmp_path / "walk.npz")[0] == 0
    setup = torchleo.load_frames(tmp_path / "walk.npz").setup
    assert setup.user_id.tolist() == [0, 0, 0, 1, 1, 1] and setup.frame_time.tolist() == [0, 0.2, 0.4] * 2
    scenario = torchleo.Scenario.load("walk", TINY | {"sequence.steps": 3})
    snapshot, truth = torchleo.SimulatedDataset(scenario, (40, 70), 6).batch(5)
    assert snapshot.setup.user_id.tolist() == [10] * 3 + [11] * 3 and len(truth.snr_db.round(decimals=6).unique()) == 2


@pytest.mark.parametrize(
    ("settings", "words"),
    [(["sequence.interval=0.001"], "shorter than a frame"), (["sequence.interval=20"], "may set or pass behind")],
)
def test_a_sequence_that_cannot_be_is_refused(settings, words, capsys):
    assert words in refusal(capsys, "scenario", "walk", *(part for one in settings for part in ("--set", one)))
