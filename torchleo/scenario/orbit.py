"""A real satellite in place of the circular orbit."""

import datetime
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, PrivateAttr, ValidationInfo, model_validator

from torchleo.orbits.elements import Elements
from torchleo.orbits.files import read_orbits
from torchleo.orbits.times import parse_time
from torchleo.scenario.section import Section, Vector, is_record


def _as_time(value: Any) -> datetime.datetime:
    return parse_time(value.isoformat() if isinstance(value, datetime.date) else str(value))


class Orbit(Section):
    """A scenario's `orbit` table: a satellite from an orbit file, seen from a site on the Earth at a given time.

    With this table, the scenario's x, y and z are east, north and up from the site, and the paths' delays follow the
    satellite's true distance during the frame.
    """

    file: str
    """The path of a TLE or OMM file, relative to the scenario's file."""
    satellite: str | int | None = None
    """Name or catalogue number; "none" if the file holds only one. A sequence may have "all" that are in view."""
    site: Vector
    """Latitude and longitude in degrees, and height in metres (WGS 84)."""
    time: Annotated[datetime.datetime, BeforeValidator(_as_time)]
    """When the first sample arrives at the site; UTC unless it names a zone."""
    _state: tuple[tuple[float, ...], ...] | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _propagate(self, info: ValidationInfo) -> Self:
        if is_record(info):
            return self
        # Skyfield takes a while to import, and most scenarios have no use for it.
        from torchleo.orbits.sky import state_at, warn_if_stale

        if self.takes_all:
            states = self.over_horizon(np.zeros(1))[1][0]
            if not (states[:, 0, 2] > 0).any():
                raise ValueError(
                    "all satellites are under the horizon at that time; `torchleo passes` lists their rises"
                )
            highest = (states[:, 0, 2] / np.linalg.norm(states[:, 0], axis=-1)).argmax()
            self._state = tuple(map(tuple, states[highest].tolist()))
            return self
        found = self._elements()
        if len(found) > 1:
            raise ValueError(
                f"{len(found)} satellites of {self.file} fit; set orbit.satellite to one's catalogue number, or "
                'for a sequence to "all"'
            )
        self._state = tuple(map(tuple, state_at(found[0], self.site, self.time).tolist()))
        warn_if_stale(found, self.time)
        if self._state[0][2] <= 0:
            raise ValueError(
                f"{found[0].name} is under the horizon at that time; `torchleo passes` lists when it is up"
            )
        return self

    @property
    def state(self) -> tuple[tuple[float, ...], ...]:
        """The satellite's position, velocity and acceleration, each as east, north and up in SI units.

        Of several satellites, it is the highest one's.
        """
        return self._state or Orbit.parse(self.model_dump(), "orbit").state

    @property
    def takes_all(self) -> bool:
        """Whether every satellite of the file counts."""
        return str(self.satellite).strip().lower() == "all"

    def over_horizon(self, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The satellites that may be up at these seconds after `time`: numbers, and states [seconds, them, 3, 3].

        One without a catalogue number gets a negative number.
        """
        from torchleo.orbits.visibility import states_over_horizon

        found = states_over_horizon(self._elements(), self.site, self.time, seconds)
        numbers = [-1 - at if one.catalog_number is None else one.catalog_number for at, (one, _) in enumerate(found)]
        states = np.reshape([states for _, states in found], (len(found), len(seconds), 3, 3))
        return np.array(numbers, np.int64), states.swapaxes(0, 1)

    def _elements(self) -> list[Elements]:
        from torchleo.orbits.sky import nearest_in_time

        return nearest_in_time(read_orbits(self.file, None if self.takes_all else self.satellite), self.time)
