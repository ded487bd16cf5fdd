"""What a frame file holds: which arrays, their axes, and the settings that all its frames share."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchleo.core.errors import InputError
from torchleo.core.limits import MAX_FRAMES, MAX_SURFACES, check_frame_size, checked_spacing
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.io.required import missing_arrays, signal_array
from torchleo.io.schema.arrays import FORMAT_VERSION, PER_FRAME, SEARCH, SIGNALS, TOO_MANY
from torchleo.io.schema.checks import checked, require
from torchleo.io.schema.layout import Field, grid_fields, profile_as_grid, small_field
from torchleo.io.schema.transmitter import superseded
from torchleo.io.stored import Stored, reading
from torchleo.signal.numerology import Numerology
from torchleo.signal.setup import SIGMAS, Search
from torchleo.signal.surface import SURFACE_FIELDS, numbered, unnumbered

# How often a file may repeat a constant, once for each frame.
_MAX_REPEATS = 2**22


class Contents:
    """The arrays of a file, with their shapes checked and nothing large read yet.

    The arrays beside a SigMF recording have no samples, which is what `recorded` says.
    """

    def __init__(self, path: Path, arrays: dict[str, Stored], layout: str | None, recorded: bool) -> None:
        self._is_mat, self._arrays = path.suffix.lower() == ".mat", arrays
        self._shared: dict[str, np.ndarray] = {}
        self._check_version()
        self.signal = signal_array(arrays.keys(), recorded)
        """The name of the array that holds what was received."""
        if missing := missing_arrays(arrays.keys(), recorded):
            raise InputError(f"the array{'s' * (len(missing) > 1)} {', '.join(missing)} cannot be found in {path.name}")
        for name in (*superseded(arrays.keys()), *(name for name in SIGNALS if name != self.signal)):
            arrays.pop(name, None)
        self.ris_shapes = [self._ris_shape(numbered("ris_shape", index)) for index in range(self._count_surfaces())]
        layout = layout or ("numpy" if not self._is_mat else "matlab" if "matlab_layout" in arrays else None)
        self.fields, frames_last = self._grid_fields(layout, 0)
        symbols, subcarriers = self.fields[self.signal or "pilots"].shape
        for index, ris_shape in enumerate(self.ris_shapes):
            check_frame_size(subcarriers, symbols, ris_shape)
            if index:
                self.fields[numbered("ris_profile", index)] = self._further_profile(layout, index)
        self.rows = self._count_rows()
        """The length of the frame axis."""
        for name in (name for name in PER_FRAME if name in arrays):
            # One standard deviation may stand for all three axes.
            size = math.prod(arrays[name].shape)
            shape = (
                () if unnumbered(name)[0] in SIGMAS and size != 3 and size in (1, self.rows) else self._shape_of(name)
            )
            self.fields[name] = small_field(name, arrays[name], shape, self.rows, frames_last)
        self.ici_is_open = self.signal == "spectrum" and "pilots" in arrays and "ici" not in arrays
        """Whether only the signal can tell if the spectrum holds inter-carrier interference."""
        self.constants = self._constants(symbols, subcarriers)
        """The fields of `Setup`, and of its prior, that hold for all frames."""

    def values(self, name: str, field: Field, rows: slice = slice(None)) -> np.ndarray:
        """These rows of an array, checked; or the one row that all frames share."""
        if name in self._shared:
            return self._shared[name].copy()
        with reading(name):
            values = field.read(rows)
        plain, index = unnumbered(name)
        with np.errstate(all="ignore"), _of_surface(index):
            values = checked(plain, values)
        if plain in SIGMAS and values.ndim == 1:
            values = values[:, None].repeat(3, 1)
        if field.frames == 1 and name not in SIGNALS:
            self._shared[name] = values.copy()
        return values

    def numerology(self, symbols: int, subcarriers: int, ici: bool) -> Numerology:
        """The file's numerology, for a signal with inter-carrier interference or without."""
        spacing, has_pilots = self._number("subcarrier_spacing_hz"), "pilots" in self._arrays
        half_band = subcarriers // 2 * spacing
        centred = "centre_hz" in self._arrays
        carrier = self._number("centre_hz") - half_band if centred else self._number("carrier_hz")
        require(carrier > 0, "centre_hz is less than half the bandwidth")
        if centred and "carrier_hz" in self._arrays:
            agree = abs(self._number("carrier_hz") - carrier) < 1e-3 * spacing
            require(
                agree, "carrier_hz is the lowest subcarrier and centre_hz the middle one, and they disagree; give one"
            )
        compensated = bool(self._number("phase_compensation")) and has_pilots
        prefixes = self._one_or_each("cp_fraction", symbols) or (0.0,)
        # Channel estimates have no baseband of their own, and the surface is best described at the band's centre.
        centred = centred or not (ici or compensated)
        return Numerology(carrier, spacing, prefixes, subcarriers, symbols, centred, compensated, ici)

    def _check_version(self) -> None:
        version = self._number("format_version", 1)
        if version not in range(1, FORMAT_VERSION + 1):
            advice = "upgrade torchleo" if version > FORMAT_VERSION else "no such version exists"
            raise InputError(f"format_version is {version:g}, and this release reads up to {FORMAT_VERSION}; {advice}")

    def _shape_of(self, name: str) -> tuple[int, ...]:
        return (1 + len(self.ris_shapes),) if name == "true_gains" else PER_FRAME[name]

    def _count_surfaces(self) -> int:
        require(TOO_MANY not in self._arrays, f"has {TOO_MANY}, past the limit of {MAX_SURFACES} surfaces")
        count = 1 + max(unnumbered(name)[1] for name in self._arrays)
        needed = (numbered(name, index) for index in range(1, count) for name in SURFACE_FIELDS[:4])
        missing = [name for name in needed if name not in self._arrays]
        require(not missing, f"has arrays of {count} surfaces, but lacks {', '.join(missing)}")
        return count

    def _ris_shape(self, name: str) -> tuple[int, int]:
        sides = self._constant(name, (2,))
        if (sides != sides.round()).any() or sides.min() < 1:
            raise InputError(f"{name} is {sides.tolist()}; it must be two whole numbers of 1 or more")
        check_frame_size(1, 1, (int(sides[0]), int(sides[1])))
        return int(sides[0]), int(sides[1])

    def _grid_fields(self, layout: str | None, index: int) -> tuple[dict[str, Field], bool]:
        """`grid_fields` for one surface, with its profile taken as a grid of x by z if it does not fit as it is."""
        shape, arrays = (
            self.ris_shapes[index],
            {**self._arrays, "ris_profile": self._arrays[numbered("ris_profile", index)]},
        )
        try:
            return grid_fields(arrays, math.prod(shape), layout)
        except InputError:
            profile = profile_as_grid(arrays["ris_profile"], shape, self._is_mat)
            if profile is None:
                raise
        return grid_fields(arrays, math.prod(shape), layout, profile)

    def _further_profile(self, layout: str | None, index: int) -> Field:
        with _of_surface(index):
            profile = self._grid_fields(layout, index)[0]["ris_profile"]
            symbols = self.fields["ris_profile"].shape[0]
            require(
                profile.shape[0] == symbols, f"ris_profile has {profile.shape[0]} symbols, and the frames {symbols}"
            )
        return profile

    def _count_rows(self) -> int:
        if self.signal is not None:
            rows = self.fields[self.signal].frames
        else:
            sizes = (
                math.prod(self._arrays[name].shape) // math.prod(self._shape_of(name))
                for name in PER_FRAME
                if name in self._arrays
            )
            rows = max(*sizes, *(field.frames for field in self.fields.values()))
        if rows > MAX_FRAMES:
            raise InputError(f"{self.signal or 'an array'} holds {rows} frames, past the limit of {MAX_FRAMES}")
        for name, field in self.fields.items():
            require(field.frames in (1, rows), f"{name} holds {field.frames} frames, and other arrays {rows}")
        return rows

    def _constants(self, symbols: int, subcarriers: int) -> dict[str, Any]:
        ici = self.signal != "spectrum" or (bool(self._number("ici")) and "pilots" in self._arrays)
        numerology = self.numerology(symbols, subcarriers, ici)
        # A sweep in wide steps cannot tell paths apart over the usual search.
        reach = max(1.0, min(Search.max_extra_path, SPEED_OF_LIGHT / (2 * numerology.subcarrier_spacing_hz)))
        limits = {"max_extra_path": reach} | {name: self._number(name) for name in SEARCH if name in self._arrays}
        of_surfaces: dict[str, Any] = {}
        for index, shape in enumerate(self.ris_shapes):
            spacing = self._one_or_each(numbered("ris_spacing", index), 2)
            with _of_surface(index):
                own: dict[str, Any] = {
                    "ris_shape": shape,
                    "ris_spacing": spacing and checked_spacing(spacing, numerology.wavelength),
                }
            own["ris_isotropic"] = bool(self._number(numbered("ris_isotropic", index)))
            of_surfaces |= {numbered(name, index): value for name, value in own.items()}
        return {
            **of_surfaces,
            "numerology": numerology,
            "search": Search(**limits),
            "near_field": bool(self._number("near_field")),
            "tx_on_ground": "tx_position" in self._arrays,
            "prior_echoes": bool(self._number("prior_echoes", 1)),
        }

    def _number(self, name: str, default: float = 0.0) -> float:
        return float(self._constant(name, ())) if name in self._arrays else default

    def _one_or_each(self, name: str, count: int) -> tuple[float, ...] | None:
        """A constant that is one number, or `count` of them."""
        if name not in self._arrays:
            return None
        shape = self._arrays[name].shape
        if count > 1 and count in shape:
            return tuple(self._constant(name, (count,)).tolist())
        try:
            return (self._number(name),)
        except InputError as error:
            raise InputError(f"{error}; or give {count} values" if math.prod(shape) > 1 else str(error)) from None

    def _constant(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """An array that may have a frame axis, but must be the same for all frames."""
        stored = self._arrays[name]
        frames = min(_MAX_REPEATS, max(1, math.prod(stored.shape) // math.prod(shape)))
        values = self.values(name, small_field(name, stored, shape, frames, self._is_mat))
        if (values != values[0]).any():
            raise InputError(f"{name} differs between frames; put the frames of each value in a file of their own")
        return values[0]


@contextlib.contextmanager
def _of_surface(index: int) -> Iterator[None]:
    """Errors within name the arrays of the surface of this index, in place of the first one's."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error).replace("ris_", numbered("ris_", index))) from None
