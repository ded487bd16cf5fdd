"""The scenario as a whole: loading, overriding, and the checks that span its tables."""

import hashlib
import math
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, model_validator

from torchleo.core.errors import InputError, InputWarning
from torchleo.core.limits import check_frame_size, checked_spacing
from torchleo.core.tables import ShownAsTable, Table
from torchleo.core.text import suggestion
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.scenario.channel_file import SHIPPED, path_of
from torchleo.scenario.effects import Effects
from torchleo.scenario.orbit import Orbit
from torchleo.scenario.radio import Radio
from torchleo.scenario.schedule import Schedule, schedule_of
from torchleo.scenario.section import Section, is_record
from torchleo.scenario.sequence import VERTICAL_SHARE, Sequence
from torchleo.scenario.settings import Link, Ris, Satellite, Sweep, Transmitter, User
from torchleo.scenario.tables import flattened, merged, overridden, read_table, to_toml

FORMAT_VERSION = 1
_PRESET_FOLDER = Path(__file__).parent / "presets"
# Metres: half the longest extra path that the estimators search.
_MAX_REACH = 5_000.0
# In m/s: the highest that the estimators search.
_MAX_SPEED = 100.0
_CHANNEL_KEYS = ("tdl", "environment", "channel_file", "test_channel_file")
# Those that are shown even where they have their default values.
_MAIN_KEYS = ("radio.subcarriers", "radio.symbols", "ris.shape", "ris.position", "ris.profile", "user.x", "user.y")
# The keys that name a file, relative to the scenario's own.
FILE_KEYS = (
    *((table, "profile_file") for table in ("ris", "ris2", "ris3", "ris4")),
    ("orbit", "file"),
    ("radio", "pilot_file"),
    ("effects", "channel_file"),
    ("effects", "test_channel_file"),
)


def preset_names() -> list[str]:
    """The names that `Scenario.load` knows."""
    return sorted(path.stem for path in _PRESET_FOLDER.glob("*.toml"))


class Scenario(ShownAsTable, Section):
    """Everything that frames are drawn from. `torchleo scenario street` prints every key with its unit."""

    format_version: Literal[1] = 1
    """Of this file's layout."""
    name: str = Field("street", min_length=1, max_length=200)
    """Shown in tables and figures."""
    radio: Radio = Radio()
    """The OFDM frame and its pilots."""
    link: Link = Link()
    """The link budget."""
    satellite: Satellite = Satellite()
    """A circular orbit."""
    orbit: Orbit | None = None
    """A table of file, satellite, site and time puts a real satellite in place of [satellite]."""
    transmitter: Transmitter | None = None
    """A table with a position puts a transmitter on the ground in place of [satellite]."""
    ris: Ris = Ris()
    """The surface and its profiles."""
    ris2: Ris | None = None
    """A table like [ris] adds a second surface. The wavefronts of all follow ris.near_field."""
    ris3: Ris | None = None
    """A third."""
    ris4: Ris | None = None
    """A fourth."""
    user: User = User()
    """Where the user may be, and its clock."""
    sequence: Sequence | None = None
    """A table of steps and motion follows each user over time. Without it, each frame has a new user."""
    effects: Effects = Effects()
    """What is true though the receiver is not told."""
    sweep: Sweep = Sweep()
    """The levels and trials of `evaluate`."""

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
        changes = overridden({}, overrides or {})
        return cls.parse(_laid_over(table, changes), label)

    def to_toml(self) -> str:
        """Every setting as commented TOML, which `load` reads back."""
        return to_toml(self)

    def _table(self) -> Table:
        usual = {key: value for key, value, _ in flattened(Scenario())}
        rows = [
            row for row in flattened(self) if row[0] != "name" and (row[0] in _MAIN_KEYS or row[1] != usual.get(row[0]))
        ]
        note = "All other keys are as in the preset street; to_toml() lists them."
        return Table(f"Scenario {self.name}", ["Key", "Value", "Meaning"], rows, [note])

    def file_digests(self) -> list[str]:
        """SHA-256 of its pilot, channel and orbit files. Frames depend on what these hold, not on their names."""
        pilots = [] if self.radio.pilot_file is None else [Path(self.radio.pilot_file)]
        orbits = [] if self.orbit is None else [Path(self.orbit.file)]
        digests = []
        for path in (*pilots, *map(path_of, self.effects.channel_files), *orbits):
            with path.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        return digests

    @property
    def surfaces(self) -> list[Ris]:
        """[ris], and those of [ris2] to [ris4] that are there."""
        return [ris for ris in (self.ris, self.ris2, self.ris3, self.ris4) if ris is not None]

    def with_only(self, ris: Ris) -> "Scenario":
        """The scenario with this one of its surfaces alone."""
        alone = ris.model_copy(update={"near_field": self.ris.near_field})
        return self.model_copy(update={"ris": alone, "ris2": None, "ris3": None, "ris4": None})

    @property
    def ris_rotation(self) -> np.ndarray:
        """The 3×3 matrix from RIS-local to global."""
        yaw, tilt, roll = np.radians([self.ris.yaw_deg, self.ris.tilt_deg, self.ris.roll_deg])
        return _turn(yaw, 0, 1) @ _turn(-tilt, 1, 2) @ _turn(roll, 2, 0)

    @property
    def schedule(self) -> Schedule:
        """The frames of one user's sequence."""
        assert self.sequence is not None
        return schedule_of(self.sequence, self.orbit, tuple(self.ris_rotation[:, 1].tolist()))

    @property
    def frames_per_user(self) -> int:
        """How many frames in a row belong to one user: 1, unless there is a sequence."""
        return 1 if self.sequence is None else len(self.schedule.step)

    @property
    def max_speed(self) -> float:
        """The m/s that the receiver is told the user stays under."""
        return self.user.speed[1] + (0.0 if self.sequence is None else self.sequence.speed_gain())

    @property
    def max_climb(self) -> float:
        """Likewise of the vertical speed."""
        return 0.0 if self.sequence is None else VERTICAL_SHARE * self.sequence.speed_gain()

    @property
    def reach(self) -> float:
        """The farthest that the user may ever be from any RIS, by what the receiver is told."""
        travel = 0.0 if self.sequence is None else self.max_speed * self.sequence.duration
        return max(self.user.reach(ris.position) for ris in self.surfaces) + travel

    @property
    def elevation_span_deg(self) -> tuple[float, float]:
        """The lowest and the highest elevation of the transmitter, seen from the origin."""
        if self.transmitter is not None:
            x, y, z = self.transmitter.position
        elif self.sequence is not None and (states := self.schedule.states) is not None:
            elevations = np.degrees(np.arcsin(states[:, 0, 2] / np.linalg.norm(states[:, 0], axis=-1)))
            return float(elevations.min()), float(elevations.max())
        elif self.orbit is not None:
            x, y, z = self.orbit.state[0]
        else:
            return self.satellite.elevation_deg
        elevation = math.degrees(math.atan2(z, math.hypot(x, y)))
        return elevation, elevation

    @model_validator(mode="after")
    def _check(self, info: ValidationInfo) -> Self:
        if is_record(info):
            return self
        self._check_surface()
        for number, ris in enumerate(self.surfaces[1:], 2):
            if getattr(self, f"ris{number}") is None:
                raise ValueError(f"ris{number} is missing, and a later surface is set")
            if ris.near_field and not self.ris.near_field:
                raise ValueError(f"ris{number}.near_field is set, but all surfaces follow ris.near_field; set that")
            if any(ris.position == earlier.position for earlier in self.surfaces[: number - 1]):
                raise ValueError(f"ris{number}.position is that of an earlier surface")
            if len({one.beam_sigma for one in self.surfaces if one.profile == "beam"}) > 1:
                raise ValueError("the surfaces' beams scatter round one rough fix, so their beam_sigma must agree")
            try:
                self.with_only(ris)._check_surface()
            except (ValueError, InputError) as error:
                raise ValueError(f"ris{number}: {error}") from None
        return self

    def _check_surface(self) -> None:
        check_frame_size(self.radio.subcarriers, self.radio.symbols, self.ris.shape)
        facing = self.ris_rotation[:, 1]
        for point in [self.user.position] if self.user.position else self.user.corners:
            if np.subtract(point, self.ris.position) @ facing <= 1e-9:
                raise ValueError(f"the user at {point} is behind the RIS, which reflects only to its front")
        if not self.reach <= _MAX_REACH:
            raise ValueError(f"the user may be farther from the RIS than the limit of {_MAX_REACH:g} m")
        if math.hypot(*self.ris.position) > _MAX_REACH:
            raise ValueError(f"ris.position is farther from the origin than the limit of {_MAX_REACH:g} m")
        self._check_heights()
        if self.ris.spacing is not None:
            checked_spacing(self.ris.spacing, SPEED_OF_LIGHT / (self.radio.centre_hz or self.radio.carrier_hz))
        if self.transmitter is None:
            self._check_satellite(facing)
        else:
            self._check_transmitter(self.transmitter.position, facing)
        if self.sequence is not None:
            self._check_sequence(self.sequence, facing)

    def _check_sequence(self, sequence: Sequence, facing: np.ndarray) -> None:
        if self.max_speed > _MAX_SPEED:
            raise ValueError(f"the user's speed may walk past the limit of {_MAX_SPEED:g} m/s within the sequence")
        if sequence.interval < (length := self.radio.symbols / self.radio.subcarrier_spacing_hz):
            raise ValueError(f"sequence.interval is shorter than a frame, which lasts over {length:.3g} s")
        if self.transmitter is not None and (sequence.satellites or 1, sequence.handover) != (1, None):
            raise ValueError("sequence.satellites and sequence.handover need satellites, not a transmitter")
        if self.orbit is not None and sequence.handover is not None:
            raise ValueError(
                "sequence.handover is for circular orbits; with a file, sequence.satellites = 1 hands over"
            )
        longest = float(self.schedule.age.max())
        if self.orbit is None and self.transmitter is None:
            # This loads torch, which most scenarios do without.
            from torchleo.geometry.passage import stays_in_view

            satellite = self.satellite
            spans = (satellite.azimuth_deg, satellite.elevation_deg, satellite.heading_deg)
            if not stays_in_view(satellite.altitude, spans, longest, facing.tolist()):
                raise ValueError(
                    f"within {longest:g} s the satellite may set or pass behind the RIS; shorten the sequence, "
                    "narrow the satellite's angles, or set sequence.handover"
                )

    def _check_heights(self) -> None:
        """The ground is at z = 0, unless a transmitter on it has an origin of its own."""
        heights = {
            "the user": self.user.position[2] if self.user.position else self.user.z[0],
            "the RIS": self.ris.position[2],
        }
        for name, height in heights.items():
            message = f"{name} at z = {height:g} m is under the ground, which is at z = 0"
            if height < 0 and self.effects.ground_reflection:
                raise ValueError(f"{message}, so effects.ground_reflection has no meaning")
            if height < 0 and self.transmitter is None:
                warnings.warn(message, InputWarning, stacklevel=2)

    def _check_transmitter(self, position: tuple[float, float, float], facing: np.ndarray) -> None:
        if self.orbit is not None:
            raise ValueError('orbit and transmitter are both set; set one to "none"')
        if np.subtract(position, self.ris.position) @ facing <= 1e-9 or math.hypot(*position) > 1e9:
            raise ValueError(f"the transmitter at {position} must be in front of the RIS, and within 1e9 m")
        if position == self.user.position:
            raise ValueError("the user and the transmitter are at the same place")
        of_the_sky = ("zenith_gas_loss_db", "zenith_troposphere_delay", "vertical_tec", "sat_velocity_error")
        for name in (*of_the_sky, "environment"):
            if getattr(self.effects, name) not in (0, "none"):
                raise ValueError(f"effects.{name} needs a satellite, and the transmitter is on the ground")

    def _check_satellite(self, facing: np.ndarray) -> None:
        if self.orbit is not None:
            if self.orbit.takes_all and self.sequence is None:
                raise ValueError('orbit.satellite = "all" needs a sequence; set sequence.steps')
            east, north, up = self.orbit.state[0]
            if facing @ (east, north, up) <= 0 and self.sequence is None:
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


def with_files_in(
    folder: Path, table: Mapping[str, Any], keys: Iterable[tuple[str, str]] = FILE_KEYS
) -> dict[str, Any]:
    """`table`, with the files that these keys name taken as relative to `folder`."""
    table = dict(table)
    for section, key in keys:
        name = table[section].get(key) if isinstance(table.get(section), dict) else None
        if isinstance(name, str) and name.strip().lower() not in ("none", *(SHIPPED if section == "effects" else ())):
            table[section] = table[section] | {key: str(folder.absolute() / name)}
    return table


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
    table = with_files_in(path.parent, table)
    base = str(table.pop("base", "")).strip().lower()
    if base and base not in presets:
        raise InputError(f"{path}: base = {base!r} is no preset; {suggestion(base, presets)}")
    return _laid_over(_read_with_base(base), table) if base else table


def _laid_over(base: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes`, less those of its keys that belong to a file or a channel which `changes` replace."""
    effects = changes.get("effects")
    if isinstance(effects, Mapping):
        named = {key for key in _CHANNEL_KEYS if str(effects.get(key)).strip().lower() != "none"}
        # A new source of the direct path's channel replaces the base's, test file and all.
        unset = {"tdl", "environment"} if named else set()
        unset |= {"channel_file"} if named & {"tdl", "environment"} else set()
        unset |= {"test_channel_file"} if named or "channel_file" in effects else set()
        base = merged(base, {"effects": dict.fromkeys(unset, "none")})
    return merged(_sized_by_pilot_file(base, changes), changes)


def _sized_by_pilot_file(base: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` without its K and L if `changes` bring a pilot file, whose own then hold."""
    radio = changes.get("radio")
    path = radio.get("pilot_file") if isinstance(radio, Mapping) else None
    if not isinstance(path, str) or path.strip().lower() == "none" or not isinstance(base.get("radio"), Mapping):
        return base
    return {
        **base,
        "radio": {key: value for key, value in base["radio"].items() if key not in ("symbols", "subcarriers")},
    }
