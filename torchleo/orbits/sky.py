"""What a site sees: a satellite's state in the site's east-north-up frame, and its passes."""

import dataclasses
import datetime
import functools
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from skyfield.api import EarthSatellite, load, wgs84
from skyfield.framelib import itrs

from torchleo.core.errors import InputError, InputWarning
from torchleo.geometry.constants import EARTH_ROTATION_RATE, SPEED_OF_LIGHT
from torchleo.geometry.earth import check_site, site_axes
from torchleo.orbits.elements import Elements
from torchleo.orbits.lifetime import check_in_orbit, time_in_orbit
from torchleo.orbits.notices import warn_of_each

# Latitude and longitude in degrees, and height in metres (WGS 84).
Site = tuple[float, float, float]
# A choice, not a measurement: nearer the horizon, buildings and terrain tend to block the signal.
MIN_ELEVATION_DEG = 10.0
# A leap year; the cap only keeps a mistyped number from starting an endless search.
MAX_HOURS = 24 * 366
# A rule of thumb, not a measurement: SGP4's error grows by kilometres a day in low orbit.
_STALE_DAYS = 14
# The step of the central differences. A choice: rounding spoils a much shorter one, the orbit's curve a much longer.
_STEP_SECONDS = 0.5
# The search reaches this far past each end, for the rise and set of a pass. One in low orbit is far shorter.
_MARGIN = datetime.timedelta(hours=1)


@dataclasses.dataclass(frozen=True)
class Pass:
    """One pass above 10°.

    Rise or set is None if it lies more than an hour outside the time searched, or the satellite comes down first.
    """

    name: str
    catalog_number: int | None
    rise: datetime.datetime | None
    peak: datetime.datetime
    set: datetime.datetime | None
    peak_elevation_deg: float
    peak_compass_deg: float
    """Clockwise from north."""


def nearest_in_time(satellites: Iterable[Elements], time: datetime.datetime) -> list[Elements]:
    """For each satellite, the set whose epoch is nearest to `time`. A file may hold a satellite's whole history."""
    nearest: dict[int | str, Elements] = {}
    for one in satellites:
        key = one.name if one.catalog_number is None else one.catalog_number
        if key not in nearest or abs(one.epoch - time) < abs(nearest[key].epoch - time):
            nearest[key] = one
    return list(nearest.values())


def warn_if_stale(satellites: Iterable[Elements], time: datetime.datetime) -> None:
    """Warn once if any epoch is too far from `time` for SGP4 to be accurate."""
    stale = [one for one in satellites if abs(one.epoch - time).days >= _STALE_DAYS]
    if stale:
        more = f", as are {len(stale) - 1} more" if len(stale) > 1 else ""
        days = abs(stale[0].epoch - time).days
        message = (
            f"the epoch of {stale[0].name} is stale, {days} days from the time asked{more}; expect errors of many km"
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def state_at(elements: Elements, site: Site, time: datetime.datetime) -> np.ndarray:
    """The satellite's position, velocity and acceleration, for a signal that reaches the site at `time`.

    They are the rows of a 3×3 array, in SI units; its columns are east, north and up from the site.

    The position is where the satellite was when the signal left it, in the site's axes as they stand when it arrives.
    Its distance is then c times the light time. The derivatives are by the time of arrival.
    """
    check_site(site)
    check_in_orbit(elements, time)
    return states_at(elements, site, time, np.zeros(1))[0]


def states_at(elements: Elements, site: Site, time: datetime.datetime, seconds: np.ndarray) -> np.ndarray:
    """`state_at` these seconds after `time`, [seconds, 3, 3], for a satellite that is known to be in orbit."""
    now, (origin, axes) = _timescale().from_datetime(time), site_axes(np.array(site, float))
    arrivals = (np.array([[-1], [0], [1]]) * _STEP_SECONDS + seconds).ravel()
    light_time = np.zeros_like(arrivals)
    # Each round divides the error by c over the satellite's speed.
    for _ in range(4):
        sent = _timescale().tt_jd(now.whole, now.tt_fraction + (arrivals - light_time) / 86_400)
        x, y, z = _satellite(elements).at(sent).frame_xyz(itrs).m
        if not np.isfinite([x, y, z]).all():
            raise InputError(f"{elements.name} has decayed by {time:%Y-%m-%d}, or its elements are too old for SGP4")
        # The Earth turns under the signal on its way (the Sagnac effect).
        level = (x + 1j * y) * np.exp(-1j * EARTH_ROTATION_RATE * light_time)
        positions = np.stack([level.real, level.imag, z], -1) - origin
        light_time = np.linalg.norm(positions, axis=-1) / SPEED_OF_LIGHT
    before, at, after = positions.reshape(3, -1, 3)
    # SGP4's own velocity is not quite the derivative of its position, and Doppler must agree with range.
    state = [at, (after - before) / (2 * _STEP_SECONDS), (after - 2 * at + before) / _STEP_SECONDS**2]
    return np.stack(state, 1) @ axes.T


def heights_over_horizon(
    satellites: Iterable[Elements], site: Site, time: datetime.datetime, seconds: np.ndarray
) -> list[np.ndarray]:
    """Each satellite's metres over the site's horizon at these seconds after `time`: quick, and without light time."""
    now, (origin, axes) = _timescale().from_datetime(time), site_axes(np.array(site, float))
    # One object for all satellites, since it keeps the Earth's orientation, which is the costly part.
    times = _timescale().tt_jd(now.whole, now.tt_fraction + seconds / 86_400)
    return [(_satellite(one).at(times).frame_xyz(itrs).m.T - origin) @ axes[2] for one in satellites]


def find_passes(satellites: Iterable[Elements], site: Site, start: datetime.datetime, hours: float) -> list[Pass]:
    """The passes that peak in the `hours` after `start`, in order of their peaks.

    A satellite that comes down keeps the passes it makes before then, and gets a warning.
    """
    check_site(site)
    if not 0 < hours <= MAX_HOURS:
        raise InputError(f"hours is {hours:g}; it must be above 0 and at most {MAX_HOURS}")
    end = start + datetime.timedelta(hours=hours)
    passes, searched, losses = [], [], []
    for elements in nearest_in_time(satellites, start):
        span = time_in_orbit(elements, start - _MARGIN, end + _MARGIN)
        if span.first > start:
            losses.append(f"{span.why_not_earlier}; it has no passes before then")
        if span.last < end:
            losses.append(f"{span.why_not_later}; it has no passes after that")
        if max(span.first, start) < min(span.last, end):
            searched.append(elements)
            passes += _passes_of(elements, site, span.first, span.last)
    warn_of_each(losses, "satellites have decayed, or are beyond SGP4's reach, for some or all of that time")
    warn_if_stale(searched, start)
    return sorted((one for one in passes if start <= one.peak <= end), key=lambda one: one.peak)


def _passes_of(elements: Elements, site: Site, start: datetime.datetime, end: datetime.datetime) -> list[Pass]:
    satellite, place = _satellite(elements), wgs84.latlon(*site)
    ends = _timescale().from_datetimes([start, end])
    passes: list[Pass] = []
    rise, open_pass = None, None
    for time, event in zip(*satellite.find_events(place, ends[0], ends[1], MIN_ELEVATION_DEG), strict=True):
        if event == 0:
            rise = time.utc_datetime()
        elif event == 1:
            elevation, compass, _ = (satellite - place).at(time).altaz()
            if open_pass is None or elevation.degrees > open_pass.peak_elevation_deg:
                angles = float(elevation.degrees), float(compass.degrees)
                open_pass = Pass(elements.name, elements.catalog_number, rise, time.utc_datetime(), None, *angles)
        elif open_pass is not None:
            passes.append(dataclasses.replace(open_pass, set=time.utc_datetime()))
            rise, open_pass = None, None
    return passes + ([open_pass] if open_pass else [])


@functools.cache
def _timescale() -> Any:
    return load.timescale(builtin=True)


def _satellite(elements: Elements) -> Any:
    return EarthSatellite.from_satrec(elements.model, _timescale())
