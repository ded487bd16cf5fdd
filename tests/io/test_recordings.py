"""Recordings of an NR transmitter that shares no code with the package."""

import json

import numpy as np
import pytest
import torch
from helpers import distance, rms
from nr_link import Link

import torchleo
from torchleo import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::torchleo.core.errors.InputWarning")
SHORT = {"mu": 2, "subcarriers": 288, "symbols": 42, "rate": 23.04e6}


def located(path):
    with torchleo.FrameFile(path) as file:
        frames, truth = file.read()
    return torchleo.locate(frames), truth, torchleo.crlb(frames, truth)


def assert_within_the_bound(path, count=1):
    fix, truth, bound = located(path)
    assert fix.reasons == ["ok"] * count
    assert (distance(fix, truth) < 3 * bound.position).all()
    assert ((fix.clock_bias - truth.clock_bias).abs() < 4 * bound.clock_bias).all()
    assert ((fix.cfo - truth.cfo).abs() < 4 * bound.cfo).all()


@pytest.mark.slow
@pytest.mark.parametrize("rate", [23.04e6, 20e6])
def test_an_nr_recording_is_located_at_its_bound(rate, tmp_path):
    fix, truth, bound = located(Link(**SHORT | {"rate": rate}).record(tmp_path, 66, captures=120))
    assert fix.ok.all()
    # The sampling error of each ratio is 5% to 6%.
    assert rms(distance(fix, truth)) == pytest.approx(rms(bound.position), rel=0.15)
    assert rms(fix.clock_bias - truth.clock_bias) == pytest.approx(rms(bound.clock_bias), rel=0.15)
    assert rms(fix.cfo - truth.cfo) == pytest.approx(rms(bound.cfo), rel=0.15)


@pytest.mark.parametrize(
    "options",
    [
        {"rate": 17.5e6},
        {"rate": 25e6, "tuning_offset": 1.7e6, "lead_in": 30_011},
        {"comb": 2, "cfo": 2.9e-6},
        {"comb": 6, "compensated": False},
        {"comb": 12, "rate": 19.1e6},
    ],
)
def test_any_rate_tuning_and_comb_is_read(options, tmp_path):
    assert_within_the_bound(Link(**SHORT | options).record(tmp_path, 80))


def test_each_frame_of_a_capture_is_found_and_the_satellite_moves_on(tmp_path):
    assert_within_the_bound(Link(**SHORT | {"symbols": 28, "frames": 3}).record(tmp_path, 75, captures=2), count=6)


@pytest.mark.parametrize("name", ["ris_profile", "pilots"])
@pytest.mark.slow
def test_the_frames_of_a_capture_may_have_arrays_of_their_own(name, tmp_path):
    link = Link(**SHORT | {"symbols": 28, "frames": 3})
    each = np.stack([link.arrays(75)[name]] * 3)
    assert_within_the_bound(link.record(tmp_path, 75, **{name: each}), count=3)
    with pytest.raises(InputError, match="describe 4 frames, and 3 were found"):
        torchleo.load_frames(link.record(tmp_path, 75, **{name: each[[0, 1, 2, 2]]}))


def test_frames_at_no_whole_period_keep_their_position_and_warn_of_the_clock(tmp_path):
    path = Link(**SHORT).record(tmp_path, 75, captures=2)
    metadata = json.loads(path.read_text())
    path.write_text(json.dumps(metadata | {"captures": metadata["captures"][:1]}))
    with pytest.warns(InputWarning, match="clock bias of all but the first"):
        fix, truth, bound = located(path)
    assert len(fix) == 2 and (distance(fix, truth) < 3 * bound.position).all()


@pytest.mark.parametrize("added", [0, 5_000_000])
def test_core_offset_is_subtracted_from_the_indices_that_count_it(added, tmp_path):
    path = Link(**SHORT).record(tmp_path, 75, captures=2)
    expected, metadata = torchleo.load_frames(path), json.loads(path.read_text())
    metadata["global"]["core:offset"] = 5_000_000
    for capture in metadata["captures"]:
        capture["core:sample_start"] += added
    path.write_text(json.dumps(metadata))
    assert torch.equal(torchleo.load_frames(path).samples, expected.samples)


@pytest.mark.parametrize(
    ("options", "changes", "advice"),
    [
        ({}, {"phase_compensation": None}, "add phase_compensation"),
        ({"compensated": False}, {"phase_compensation": 1}, "leave out phase_compensation"),
        (
            {"compensated": False},
            {"centre_hz": None, "carrier_hz": 2.185e9 - 144 * 60e3},
            "give centre_hz = 2185000000",
        ),
        ({}, {"cp_fraction": 144 / 2048}, "each symbol's own in cp_fraction"),
        ({}, {"cp_fraction": 1 / 14, "phase_compensation": None}, "cp_fraction; and .*add phase_compensation"),
        ({"rate": 15e6}, {}, "does not hold the band of 17280000 Hz"),
        ({}, {"centre_hz": None, "carrier_hz": 2.185e9}, "centre_hz the middle one"),
    ],
)
@pytest.mark.slow
def test_a_missing_convention_is_named(options, changes, advice, tmp_path):
    with pytest.raises(InputError, match=advice):
        torchleo.load_frames(Link(**SHORT | options).record(tmp_path, 60, **changes))


def test_a_centre_that_the_signal_cannot_tell_is_a_warning(tmp_path):
    # Half the band turns through 10.004 cycles in a prefix, which passes for a CFO of 0.1 ppm.
    link = Link(**SHORT | {"compensated": False})
    link.prefixes = np.full(link.symbols, 10.004 / 144)
    with pytest.warns(InputWarning, match="cannot tell .*centre_hz"):
        torchleo.load_frames(link.record(tmp_path, 60, centre_hz=None, carrier_hz=2.185e9 - 144 * 60e3))


@pytest.mark.parametrize("rate", [None, 19.3e6])
def test_an_nr_frame_survives_our_export(rate, tmp_path):
    link = Link(**SHORT | {"rate": rate or 23.04e6})
    frames = torchleo.load_frames(link.record(tmp_path, 150))
    torchleo.save_frames(tmp_path / "out.sigmf-meta", frames, sample_rate=rate)
    again = torchleo.load_frames(tmp_path / "out.sigmf-meta")
    assert (again.samples - frames.samples).norm() < 2e-3 * frames.samples.norm()
    assert again.setup.numerology == frames.setup.numerology
