"""Orbit files, all made here from one invented satellite."""

import datetime
import json
import math

import numpy as np
import pytest
from helpers import C, command, distance, python, refusal, small
from hypothesis import given
from hypothesis import strategies as st
from orbit_samples import CSV, FIRST, KVN, OMM, SECOND, SITE, TLE, WHEN, XML, passes, saved
from sgp4.io import fix_checksum
from skyfield.api import EarthSatellite, load, wgs84
from skyfield.positionlib import ICRF

import torchleo
from torchleo import InputError, InputWarning
from torchleo.orbits.files import read_orbits
from torchleo.orbits.sky import state_at


@pytest.mark.parametrize(
    "content",
    [
        "0 " + TLE,
        TLE.replace("\n", "  \r\n").encode("utf-16"),
        f"Here is the orbit, as promised:\n\n{TLE}\nBest wishes\n",
        f"TESTSAT 1\n{FIRST[:68]}\n{SECOND[:68]}",
        TLE.replace("00042", "   42"),
        TLE + TLE,
        json.dumps([OMM]),
        json.dumps({key.lower(): str(value) for key, value in OMM.items()}, indent=1),
        CSV,
        "\ufeffMy satellites\n" + CSV.replace(",", ";").replace(".", ",") + ";;;\n",
        KVN.replace("86.4", "86.4 [deg]").replace("2026-03-01T", "2026-060T"),
        XML,
        XML.encode("utf-16"),
        XML.replace("UTF-8", "windows-1252").replace("<segment>", "<!-- Göteborg --><segment>").encode("cp1252"),
    ],
    ids=lambda content: repr(content[:20]),
)
def test_every_form_gives_the_same_passes(content, tmp_path, capsys):
    expected = passes(capsys, saved(tmp_path, TLE))
    assert len(expected) >= 2
    assert passes(capsys, saved(tmp_path, content)) == expected


def test_passes_agree_with_elevations_on_a_grid(tmp_path, capsys):
    scale, found = load.timescale(builtin=True), passes(capsys, saved(tmp_path, f"{FIRST}\n{SECOND}"))
    seconds = np.arange(0, 12 * 3600, 5.0)
    elevation = (
        (EarthSatellite(FIRST, SECOND, ts=scale) - wgs84.latlon(*SITE))
        .at(scale.utc(2026, 3, 1, 12, 0, seconds))
        .altaz()[0]
        .degrees
    )
    crossings = np.flatnonzero(np.diff(elevation > 10)).reshape(-1, 2)
    start = datetime.datetime.fromisoformat("2026-03-01T12:00:00Z")
    for one, (rise, end) in zip(found, crossings, strict=True):
        times = [(datetime.datetime.fromisoformat(one[key]) - start).total_seconds() for key in ("rise", "set")]
        assert times == pytest.approx(seconds[[rise, end]] + 2.5, abs=3.5)
        assert one["peak_elevation_deg"] == pytest.approx(elevation[rise:end].max(), abs=0.1)
        assert (one["name"], one["catalog_number"]) == ("42", 42)


def test_alpha_5_and_nine_digit_numbers(tmp_path):
    lines = [fix_checksum(line.replace("00042", "T0042")) for line in (FIRST, SECOND)]
    assert read_orbits(saved(tmp_path, "\n".join(lines)), "T0042")[0].catalog_number == 270042
    assert read_orbits(saved(tmp_path, json.dumps({**OMM, "NORAD_CAT_ID": 799500001})))[0].catalog_number == 799500001


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TLE.replace("86.4000", "86.5000"), "line 3 has the checksum"),
        (f"{FIRST}\n", "second is missing"),
        (f"{SECOND}\n", "first is missing"),
        (" ".join(FIRST.split()) + "\n" + SECOND, "columns"),
        (CSV.replace("86.4", "north"), "line 2: INCLINATION"),
        (CSV.replace(",14.85", ""), "9 cells"),
        (KVN.replace("EPOCH", "ERA"), "EPOCH is missing"),
        (KVN + "MEAN_ELEMENT_THEORY = DSST\n", "only SGP4"),
        (XML[:-9], "not valid XML"),
        ("[{", "not valid JSON"),
        ("No GP data found", "holds no TLE"),
    ],
)
def test_a_bad_file_names_its_cause(content, cause, tmp_path, capsys):
    assert cause in refusal(capsys, "passes", saved(tmp_path, content), *WHEN)


def test_a_stale_epoch_and_a_missing_drag_term_are_warnings(tmp_path, capsys):
    path = saved(tmp_path, KVN.replace("BSTAR", "COMMENT").replace("2026-03-01", "2026-01-01"))
    code, out, err = command(capsys, "passes", path, *WHEN)
    assert code == 0 and out and "no drag term" in err and "stale, 59 days" in err
    with pytest.warns(InputWarning, match="BSTAR"):
        read_orbits(path)


@pytest.mark.filterwarnings("ignore::torchleo.core.errors.InputWarning")
@pytest.mark.parametrize("text", [TLE, json.dumps([OMM]), CSV, KVN, XML], ids=["tle", "json", "csv", "kvn", "xml"])
@given(
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 9), st.text('0129 .,-e"\n<=[é\0', max_size=3)),
        min_size=10,
        max_size=10,
    )
)
def test_a_damaged_file_gives_an_orbit_or_a_message(text, edits, tmp_path_factory):
    folder = tmp_path_factory.mktemp("damaged")
    for place, dropped, added in edits:
        at = int(place * len(text))
        try:
            found = read_orbits(saved(folder, text[:at] + added + text[at + dropped :]))
        except InputError as error:
            assert "orbit.txt" in str(error)
        else:
            assert math.isfinite(found[0].model.no_kozai)


def test_a_scenario_from_a_real_orbit(tmp_path, capsys):
    path = saved(tmp_path, TLE)
    best = max(passes(capsys, path), key=lambda one: one["peak_elevation_deg"])
    time = datetime.datetime.fromisoformat(best["peak"]) - datetime.timedelta(seconds=60)
    scale, elements = load.timescale(builtin=True), read_orbits(path)[0]
    satellite, site, now = EarthSatellite(FIRST, SECOND, ts=scale), wgs84.latlon(*SITE), scale.from_datetime(time)
    *_, at_once, _, _, rate = (satellite - site).at(now).frame_latlon_and_rates(site)
    # The light-time equation in inertial axes, where the Earth's rotation needs no correction.
    length = at_once
    for _ in range(3):
        sent = scale.tt_jd(now.whole, now.tt_fraction - length.m / C / 86_400)
        seen = ICRF(satellite.at(sent).xyz.au - site.at(now).xyz.au, t=now)
        elevation, compass, length = seen.frame_latlon(site)
    assert abs(length.m - at_once.m) > 5
    (tmp_path / "mine.toml").write_text(
        f'[orbit]\nfile = "orbit.txt"\nsite = {list(SITE)}\ntime = {time.isoformat()}\n'
        f"[ris]\nyaw_deg = {-compass.degrees}\n"
        f"[user]\nposition = [{15 * math.sin(compass.radians)}, {15 * math.cos(compass.radians)}, 1]\n"
    )
    frames, truth = torchleo.simulate(small(tmp_path / "mine.toml"), snr_db=70, noise=False)
    position, velocity = frames.setup.sat_position[0].numpy(), frames.setup.sat_velocity[0].numpy()
    assert np.linalg.norm(position) == pytest.approx(length.m, abs=0.01)
    assert [math.asin(position[2] / length.m), math.atan2(*position[:2]) % math.tau] == pytest.approx(
        [elevation.radians, compass.radians], abs=1e-6
    )
    ranges = [
        np.linalg.norm(state_at(elements, SITE, time + datetime.timedelta(seconds=step))[0]) for step in (-0.1, 0, 0.1)
    ]
    assert velocity @ position / length.m == pytest.approx((ranges[2] - ranges[0]) / 0.2, abs=2e-3)
    assert C * (truth.paths.doppler[0, 0] - truth.cfo).item() == pytest.approx(-rate.m_per_s, abs=0.5)
    last = 63.5 * frames.setup.numerology.symbol_period
    assert frames.setup.drift()[0, -1].item() == pytest.approx(np.diff(ranges, 2)[0] / 0.01 * last**2 / 2, rel=0.01)
    assert distance(torchleo.locate(frames), truth) < 2e-3
    late = (time + datetime.timedelta(minutes=40)).isoformat()
    assert "under the horizon" in refusal(capsys, "bound", tmp_path / "mine.toml", "--set", f"orbit.time={late}")
    (tmp_path / "again.toml").write_text(command(capsys, "scenario", tmp_path / "mine.toml")[1])
    assert torchleo.Scenario.load(tmp_path / "again.toml") == torchleo.Scenario.load(tmp_path / "mine.toml")


def test_piped_results_are_utf_8_in_any_locale(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    assert "TÉSTSAT" in python("-m", "torchleo", "passes", saved(tmp_path, TLE.replace("TEST", "TÉST")), *WHEN[:-1])
