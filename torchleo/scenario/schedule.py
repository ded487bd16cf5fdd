"""The frames of one sequence: when each is received, and from which satellite. All users of a scenario share it."""

import dataclasses
import functools
import math

import numpy as np

from torchleo.scenario.orbit import Orbit
from torchleo.scenario.sequence import Sequence


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Each array has an entry for each frame, in order of time."""

    step: np.ndarray
    satellite: np.ndarray
    """Counts the satellites from 0."""
    sat_id: np.ndarray
    """The catalogue number, or else that count."""
    age: np.ndarray
    """Seconds since the satellite's first frame."""
    states: np.ndarray | None = None
    """[frames, 3, 3]: position, velocity and acceleration, if an orbit file gives them."""


@functools.lru_cache(maxsize=16)
def schedule_of(sequence: Sequence, orbit: Orbit | None, facing: tuple[float, ...]) -> Schedule:
    """Under circular orbits, or under an orbit file's satellites that are in view of a RIS which faces this way."""
    times, states = np.arange(sequence.steps) * sequence.interval, None
    if orbit is None:
        heard = sequence.satellites or 1
        step, place = np.divmod(np.arange(sequence.steps * heard), heard)
        # The margin keeps a step that falls on a handover from being rounded to before it.
        turn = np.floor(times[step] / (sequence.handover or math.inf) + 1e-9).astype(np.int64)
        sat_id = satellite = turn * heard + place
    else:
        numbers, all_states = orbit.over_horizon(times)
        position = all_states[:, :, 0]
        sine = position[..., 2] / np.linalg.norm(position, axis=-1)
        in_view = (sine >= math.sin(math.radians(sequence.min_elevation_deg))) & (position @ facing > 0)
        rank = np.where(in_view, -sine, np.inf).argsort(1).argsort(1)
        step, satellite = np.nonzero(in_view & (rank < (sequence.satellites or len(numbers))))
        if not len(step):
            raise ValueError(
                f"no satellite is above {sequence.min_elevation_deg:g}° and in front of the RIS during the sequence; "
                "`torchleo passes` lists when one is up"
            )
        sat_id, states = numbers[satellite], all_states[step, satellite]
    _, first, satellite = np.unique(satellite, return_index=True, return_inverse=True)
    return Schedule(step, satellite, sat_id, times[step] - times[step[first]][satellite], states)
