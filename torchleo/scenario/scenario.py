"""The scenario as a whole: loading, overriding, and the checks that span its tables."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from torchleo.core.errors import InputError
from torchleo.core.limits import check_frame_size
from torchleo.core.text import suggestion
from torchleo.scenario.effects import Effects
from torchleo.scenario.orbit import Orbit
from torchleo.scenario.section import Section
from torchleo.scenario.settings import Link, Radio, Ris, Satellite, Sweep, User
from torchleo.scenario.tables import merged, overridden, read_table, to_toml

FORMAT_VERSION = 1
_PRESET_FOLDER = Path(__file__).parent / "presets"
_MAX_REACH = 5_000.0


def preset_names() -> list[str]:
    """The names that `Scenario.load` knows."""
    return sorted(path.stem for path in _PRESET_FOLDER.glob("*.toml"))


class Scenario(Section):
    """Everything that frames are drawn from. docs/scenarios.md explains the keys."""

    format_version: Literal[1] = 1
    """Of this file's layout."""
    name: str = Field("street", min_length=1, max_length=200)
    """Shown in tables and figures."""
    radio: Radio = Radio()
    link: Link = Link()
    satellite: Satellite = Satellite()
    orbit: Orbit | None = None
    """A table of file, satellite, site and time puts a real satellite in place of [satellite]."""
    ris: Ris = Ris()
    user: User = User()
    effects: Effects = Effects()
    sweep: Sweep = Sweep()

    @classmethod
    def load(
        cls, source: "str | os.PathLike[str] | Scenario", overrides: Mapping[str, Any] | None = None
    ) -> "Scenario":
        """A preset by name, a TOML file or another scenario, with `overrides` such as {"radio.symbols": 64}."""
        if isinstance(source, Scenario):
            if not overrides:
                return source
            table, label = source.model_dump(), source.name
        else:
            table, label = _read_with_base(source), os.fspath(source)
        return cls.parse(overridden(table, overrides or {}), label)

    def to_toml(self) -> str:
        """Every setting as commented TOML, which `load` reads back."""
        return to_toml(self)

    @property
    def ris_rotation(self) -> np.ndarray:
        """The 3×3 matrix from RIS-local to global."""
        yaw, tilt, roll = np.radians([self.ris.yaw_deg, self.ris.tilt_deg, self.ris.roll_deg])
        return _turn(yaw, 0, 1) @ _turn(-tilt, 1, 2) @ _turn(roll, 2, 0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_frame_size(self.radio.subcarriers, self.radio.symbols, self.ris.shape)
        facing = self.ris_rotation[:, 1]
        for point in [self.user.position] if self.user.position else self.user.corners:
            if np.subtract(point, self.ris.position) @ facing <= 1e-9:
                raise ValueError(f"the user at {point} is behind the RIS, which reflects only to its front")
        if not self.user.reach(self.ris.position) <= _MAX_REACH:
            raise ValueError(f"the user may be farther from the RIS than the limit of {_MAX_REACH:g} m")
        if math.hypot(*self.ris.position) > _MAX_REACH:
            raise ValueError(f"ris.position is farther from the origin than the limit of {_MAX_REACH:g} m")
        self._check_satellite(facing)
        return self

    def _check_satellite(self, facing: np.ndarray) -> None:
        if self.orbit is not None:
            east, north, up = self.orbit.state[0]
            if facing @ (east, north, up) <= 0:
                yaw = math.degrees(math.atan2(-east, north))
                raise ValueError(f"the satellite is behind the RIS at that time; ris.yaw_deg = {yaw:.0f} would face it")
            return
        azimuth, elevation = np.meshgrid(
            np.linspace(*self.satellite.azimuth_deg, 361), np.linspace(*self.satellite.elevation_deg, 46)
        )
        level, turn = np.cos(np.radians(elevation)), np.radians(azimuth)
        ahead = np.stack([level * np.cos(turn), level * np.sin(turn), np.sin(np.radians(elevation))], -1) @ facing
        if ahead.min() <= 1e-9:
            worst = ahead.argmin()
            raise ValueError(
                f"the satellite at azimuth {azimuth.flat[worst]:g}°, elevation {elevation.flat[worst]:g}° "
                "is behind the RIS or in its plane, so nothing is reflected"
            )


def _turn(angle: float, first: int, second: int) -> np.ndarray:
    """The rotation that turns axis `first` towards axis `second`."""
    matrix = np.eye(3)
    matrix[[first, second], [first, second]] = math.cos(angle)
    matrix[[second, first], [first, second]] = math.sin(angle), -math.sin(angle)
    return matrix


def _read_with_base(source: str | os.PathLike[str]) -> dict[str, Any]:
    presets = preset_names()
    path = Path(source)
    if isinstance(source, str) and source.strip().lower() in presets:
        path = _PRESET_FOLDER / f"{source.strip().lower()}.toml"
    elif not path.suffix and not os.path.exists(path):  # noqa: PTH110, since Path.exists raises on a long name
        raise InputError(f"{source}: no such preset or file; {suggestion(str(source), presets)}")
    table = {"name": path.stem[:200], **read_table(path)}
    version = table.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{path}: format_version {version} is newer than {FORMAT_VERSION}; upgrade torchleo")
    orbit = table.get("orbit")
    if isinstance(orbit, dict) and isinstance(orbit.get("file"), str):
        orbit["file"] = str(path.absolute().parent / orbit["file"])
    base = str(table.pop("base", "")).strip().lower()
    if base and base not in presets:
        raise InputError(f"{path}: base = {base!r} is no preset; {suggestion(base, presets)}")
    return merged(_read_with_base(base), table) if base else table
