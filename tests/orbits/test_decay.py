"""Satellites that come down: invented sets with far more drag than the sample."""

import datetime
import json

import numpy as np
import pytest
from helpers import command, refusal
from orbit_samples import OMM, SITE, TLE, WHEN, passes, saved, tle_with

from torchleo import InputError, InputWarning
from torchleo.orbits.files import read_orbits
from torchleo.orbits.lifetime import time_in_orbit
from torchleo.orbits.sky import find_passes, state_at

FALLING = {**OMM, "OBJECT_NAME": "FALLING", "MEAN_MOTION": 15.9, "ECCENTRICITY": 0.002, "BSTAR": 0.03}
EPOCH = datetime.datetime(2026, 3, 1, 12, tzinfo=datetime.UTC)


def elements_of(tmp_path, fields):
    return read_orbits(saved(tmp_path, json.dumps(fields)))[0]


def sgp4_codes(elements, days):
    days = np.asarray(days, float)
    return elements.model.sgp4_array(np.full(len(days), elements.model.jdsatepoch), elements.model.jdsatepochF + days)[
        0
    ]


@pytest.mark.parametrize(
    "changes", [{}, {"BSTAR": 0.002}, {"MEAN_MOTION": 16.2, "ECCENTRICITY": 0.035}], ids=["days", "weeks", "perigee"]
)
def test_life_ends_at_the_first_error_of_sgp4_however_late_one_asks(changes, tmp_path):
    elements, days = elements_of(tmp_path, FALLING | changes), np.arange(0, 40, 1 / 2880)
    down = days[np.flatnonzero(sgp4_codes(elements, days))[0]]
    for later in (40, 400, 40_000):
        span = time_in_orbit(elements, EPOCH, EPOCH + datetime.timedelta(later))
        assert (span.last - EPOCH).total_seconds() == pytest.approx(down * 86_400, abs=60)


def test_passes_stop_at_the_decay(tmp_path):
    elements = elements_of(tmp_path, FALLING)
    with pytest.warns(InputWarning, match="FALLING has decayed by 2026-03-03T02"):
        found = find_passes([elements], SITE, EPOCH, 240)
    early = find_passes([elements], SITE, EPOCH, 20)
    assert early and [one.peak.timestamp() for one in found[: len(early)]] == pytest.approx(
        [one.peak.timestamp() for one in early], abs=1
    )
    assert found[-1].peak < EPOCH + datetime.timedelta(hours=39)


@pytest.mark.parametrize(("days", "code"), [(2, 6), (7, 0)])
def test_no_passes_and_no_scenario_afterwards(days, code, tmp_path, capsys):
    assert sgp4_codes(elements_of(tmp_path, FALLING), [days]) == [code]
    time = (EPOCH + datetime.timedelta(days)).isoformat()
    status, out, err = command(capsys, "passes", tmp_path / "orbit.txt", *WHEN, "--start", time)
    assert (status, out) == (0, "") and "decayed" in err
    (tmp_path / "mine.toml").write_text(f'[orbit]\nfile = "orbit.txt"\nsite = {list(SITE)}\ntime = {time}\n')
    assert "decayed" in refusal(capsys, "bound", tmp_path / "mine.toml")


def test_the_rest_of_a_catalogue_keeps_its_passes(tmp_path, capsys):
    expected = passes(capsys, saved(tmp_path, TLE))
    fallen = tle_with(column=18, text="26001.50000000  .00001000  00000+0  90000+0")
    assert passes(capsys, saved(tmp_path, fallen + TLE)) == expected


def test_an_orbit_that_runs_away_before_its_epoch_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot be traced back"):
        state_at(elements_of(tmp_path, FALLING), SITE, EPOCH - datetime.timedelta(30))


def test_the_catalogues_decay_date_is_believed(tmp_path):
    with pytest.warns(InputWarning, match="decayed on 2026-03-02"):
        found = find_passes([elements_of(tmp_path, {**OMM, "DECAY_DATE": "2026-03-02"})], SITE, EPOCH, 96)
    assert found[-1].peak.day == 2
