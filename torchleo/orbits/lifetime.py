"""How far from its epoch a set of elements still describes a satellite in orbit.

Asking SGP4 about the time of interest is not enough. It flags an error while its satellite is under the ground, but its
drag polynomial later passes through zero and the orbit grows again, without bound and with no flag. So the whole way
from the epoch is scanned, and nothing past the first failure is believed.
"""

import datetime
import math
from typing import NamedTuple

import numpy as np
from sgp4.api import Satrec

from torchleo.core.errors import InputError
from torchleo.orbits.elements import Elements

# The scan steps by a minute for this many minutes, and from there by this fraction (1/2000) of the time since the
# epoch. A choice for speed: a year takes 13 000 steps, and the time under the ground grows with the time to get there.
_EVEN_STEPS = 2000
# A low perigee can dip under the ground between steps, so this many before a failure are scanned again, more finely.
_STEPS_RESCANNED, _RESCAN_POINTS = 200, 20_000
# Drag run backwards, or a negative drag term, inflates an orbit with no flag. The limit is a choice: 10% over the
# apogee's radius is some 700 km in low orbit, where the Earth's flattening moves a satellite by tens of km.
_MOST_GROWTH = 1.1


class Span(NamedTuple):
    """The part of a time in which a satellite can be placed: none of it if `first` is after `last`."""

    first: datetime.datetime
    last: datetime.datetime
    why_not_earlier: str
    """A sentence for the user if the start was cut, else empty."""
    why_not_later: str
    """The same for the end."""


def time_in_orbit(elements: Elements, start: datetime.datetime, end: datetime.datetime) -> Span:
    """The time from `start` to `end`, less what lies past the satellite's decay or beyond SGP4's reach."""
    name, why_not_earlier, why_not_later = elements.name, "", ""
    if elements.decay_date is not None and end.astimezone(datetime.UTC).date() > elements.decay_date:
        # The catalogue gives no hour, so the whole day is allowed.
        end = datetime.datetime.combine(elements.decay_date, datetime.time.max, datetime.UTC)
        why_not_later = f"{name} decayed on {elements.decay_date}, says the file's DECAY_DATE"
    if end > elements.epoch and (last := _last_good_time(elements, end)):
        end = last
        why_not_later = f"{name} has decayed by {last:%Y-%m-%dT%H:%MZ} in SGP4, or its elements are too old by then"
    if start < elements.epoch and (first := _last_good_time(elements, start)):
        start = first
        why_not_earlier = (
            f"{name} cannot be traced back past {first:%Y-%m-%dT%H:%MZ}, where its orbit decays or runs away in SGP4"
        )
    return Span(start, end, why_not_earlier, why_not_later)


def check_in_orbit(elements: Elements, time: datetime.datetime) -> None:
    """Raise an InputError if the satellite has come down by `time`, or SGP4 cannot reach that time."""
    span = time_in_orbit(elements, time, time)
    if reason := span.why_not_later or span.why_not_earlier:
        raise InputError(reason)


def _last_good_time(elements: Elements, target: datetime.datetime) -> datetime.datetime | None:
    """The last time before SGP4 first fails on the way from the epoch to `target`, or None if it gets there."""
    total = (target - elements.epoch).total_seconds() / 60
    growing = np.arange(math.ceil(_EVEN_STEPS * math.log(max(abs(total) / _EVEN_STEPS, 1))))
    steps = np.concatenate([np.arange(_EVEN_STEPS), _EVEN_STEPS * np.exp(growing / _EVEN_STEPS)])
    minutes = np.copysign(np.append(steps[steps < abs(total)], total), total)
    failure = _first_failure(elements.model, minutes)
    if failure is None:
        return None
    minutes = np.linspace(minutes[max(failure - _STEPS_RESCANNED, 0)], minutes[failure], _RESCAN_POINTS)
    failure = _first_failure(elements.model, minutes) or 1
    return elements.epoch + datetime.timedelta(minutes=float(minutes[failure - 1]))


def _first_failure(model: Satrec, minutes: np.ndarray) -> int | None:
    """The index of the first of these times since the epoch at which SGP4 gives an error or an absurd position."""
    codes, positions, _ = model.sgp4_array(np.full(len(minutes), model.jdsatepoch), model.jdsatepochF + minutes / 1440)
    # The Moon and Sun can stretch a high ("deep space") orbit, though never past twice its semi-major axis.
    apogee_km = model.radiusearthkm * model.a * (2 if model.method == "d" else 1 + model.ecco)
    failed = (codes != 0) | ~(np.linalg.norm(positions, axis=-1) < _MOST_GROWTH * apogee_km)
    return int(failed.argmax()) if failed.any() else None
