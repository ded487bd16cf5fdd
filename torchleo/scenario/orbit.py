"""A real satellite in place of the circular orbit."""

import datetime
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, PrivateAttr, model_validator

from torchleo.orbits.files import read_orbits
from torchleo.orbits.times import parse_time
from torchleo.scenario.section import Section, Vector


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
    """Name or catalogue number; "none" if the file holds only one."""
    site: Vector
    """Latitude and longitude in degrees, and height in metres (WGS 84)."""
    time: Annotated[datetime.datetime, BeforeValidator(_as_time)]
    """When the first sample arrives at the site; UTC unless it names a zone."""
    _state: tuple[tuple[float, ...], ...] = PrivateAttr()

    @model_validator(mode="after")
    def _propagate(self) -> Self:
        # Skyfield takes a while to import, and most scenarios have no use for it.
        from torchleo.orbits.sky import nearest_in_time, state_at, warn_if_stale

        found = nearest_in_time(read_orbits(self.file, self.satellite), self.time)
        if len(found) > 1:
            raise ValueError(
                f"{len(found)} satellites of {self.file} fit; set orbit.satellite to one's catalogue number"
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
        """The satellite's position, velocity and acceleration, each as east, north and up in SI units."""
        return self._state
