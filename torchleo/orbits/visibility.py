"""Which satellites of a file a site sees over a span of time."""

import datetime
from collections.abc import Iterable

import numpy as np

from torchleo.geometry.earth import check_site
from torchleo.orbits.elements import Elements
from torchleo.orbits.lifetime import time_in_orbit
from torchleo.orbits.notices import warn_of_each
from torchleo.orbits.sky import Site, heights_over_horizon, states_at, warn_if_stale

# Seconds between the looks of the first, rough pass over a catalogue, and the m/s that no satellite exceeds.
_LOOK_SECONDS, _FASTEST = 30.0, 11e3


def states_over_horizon(
    satellites: Iterable[Elements], site: Site, start: datetime.datetime, seconds: np.ndarray
) -> list[tuple[Elements, np.ndarray]]:
    """`state_at` these rising seconds after `start`, [seconds, 3, 3], for each satellite that may be up at any."""
    check_site(site)
    satellites, end = list(satellites), start + datetime.timedelta(seconds=float(seconds[-1]))
    looks = np.arange(0.0, seconds[-1] + _LOOK_SECONDS, _LOOK_SECONDS)
    heights = heights_over_horizon(satellites, site, start, looks)
    # SGP4 runs once a second at most, and a parabola bridges the rest to a few millimetres.
    knots, nearest = np.unique(seconds.round(), return_inverse=True)
    rest, found, losses = (seconds - knots[nearest])[:, None], [], []
    for elements, height in zip(satellites, heights, strict=True):
        if not (height > -_FASTEST * _LOOK_SECONDS / 2).any():
            continue
        span = time_in_orbit(elements, start, end)
        if span.first > start or span.last < end:
            losses.append(f"{span.why_not_later or span.why_not_earlier}; it is left out")
            continue
        position, velocity, acceleration = states_at(elements, site, start, knots)[nearest].swapaxes(0, 1)
        later = [position + rest * (velocity + rest * acceleration / 2), velocity + rest * acceleration, acceleration]
        found.append((elements, np.stack(later, 1)))
    warn_of_each(losses, "satellites have decayed, or are beyond SGP4's reach, and are left out")
    warn_if_stale([elements for elements, _ in found], start)
    return found
