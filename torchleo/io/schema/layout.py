"""Working out from the shapes which axis of each array is which."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from torchleo.core.errors import InputError
from torchleo.io.schema.arrays import GRIDS, SIGNALS
from torchleo.io.stored import Stored

Shape = tuple[int, ...]


class Axes(NamedTuple):
    """How an array is stored."""

    transposed: bool
    """K×L and N×L, as in the paper, and not L×K and L×N."""
    frames_last: bool


LAYOUTS = {"numpy": Axes(False, False), "matlab": Axes(True, True)}
_ANY = [Axes(*choice) for choice in itertools.product((False, True), repeat=2)]


@dataclasses.dataclass(frozen=True)
class Field:
    """A stored array, seen as [frames, *shape]."""

    stored: Stored
    shape: Shape
    frames: int
    frame_axis: int | None
    transposed: bool = False

    def read(self, frames: slice) -> np.ndarray:
        """These frames, or the one that all share."""
        values = self.stored.read(self.frame_axis, frames)
        if self.frame_axis is not None:
            values = np.moveaxis(values, self.frame_axis, 0)
        if self.transposed:
            return values.reshape(-1, *self.shape[::-1]).swapaxes(1, 2)
        return values.reshape(-1, *self.shape)


def grid_fields(
    arrays: Mapping[str, Stored], elements: int, layout: str | None, profile: Field | None = None
) -> tuple[dict[str, Field], bool]:
    """The fields of those of `GRIDS` that are there; and whether the frame axis comes last.

    `profile` is that of ris_profile, if it is known already.
    """
    known = {} if profile is None else {"ris_profile": profile}
    if layout is not None and layout not in LAYOUTS:
        raise InputError(f"layout is {layout!r}; choose numpy or matlab")
    names = [name for name in GRIDS if name in arrays and name not in known]
    for name in names:
        if len(arrays[name].shape) not in (2, 3) or 0 in arrays[name].shape:
            raise InputError(
                f"{name} has the shape {list(arrays[name].shape)}; it needs two axes, or three with frames"
            )
    options = _ANY if layout is None else [LAYOUTS[layout]]
    # One habit for all arrays is likelier than a mixture, so mixtures count only if no single habit fits.
    for choices in ([[axes] * len(names) for axes in options], itertools.product(options, repeat=len(names))):
        readings = [
            {name: _grid(arrays[name], axes) for name, axes in zip(names, choice, strict=True)} | known
            for choice in choices
        ]
        fitting = {_meaning(fields): fields for fields in readings if _mismatch(fields, elements) is None}
        if len(fitting) > 1:
            shapes = ", ".join(f"{name} {list(arrays[name].shape)}" for name in names)
            raise InputError(
                f"the orientation is ambiguous with {shapes}; pass --layout matlab for K×L×frames and N×L, "
                "or --layout numpy for frames×L×K and L×N"
            )
        for fields in fitting.values():
            axes = [field.frame_axis for field in fields.values() if field.frame_axis is not None]
            return fields, axes[0] > 0 if axes else fields[names[0]].transposed
    # The reading that comes closest names the array that is most likely wrong.
    readings = [{name: _grid(arrays[name], axes) for name in names} | known for axes in options]
    nearest = max(readings, key=lambda fields: (fields["ris_profile"].shape[1] == elements, -fields[names[0]].frames))
    raise InputError(_mismatch(nearest, elements) or "the arrays' shapes do not agree")


def profile_as_grid(stored: Stored, ris_shape: tuple[int, int], matlab: bool) -> Field | None:
    """The field of a profile stored as [Nx, Nz, L, frames] or [frames, L, Nx, Nz], with or without the frames.

    None if it is neither. If it could be both, as with L = Nx = Nz, it is the first in a MATLAB file.
    """
    shape, last = stored.shape, len(stored.shape) - 2
    if len(shape) not in (3, 4):
        return None
    places = [at for at in ((0, last) if matlab else (last, 0)) if shape[at : at + 2] == ris_shape]
    if not places and ris_shape[::-1] in (shape[:2], shape[last:]):
        raise InputError(
            f"ris_profile has the shape {list(shape)}, with z before x; ris_shape is {list(ris_shape)}, so permute it "
            "to [Nx, Nz, L] with z counting upwards"
        )
    if not places:
        return None
    at = places[0]

    def read(axis: int | None, part: slice) -> np.ndarray:
        values = stored.read(axis if axis is None or axis < at else axis + 1, part)
        return values.reshape(*values.shape[:at], -1, *values.shape[at + 2 :])

    flat = Stored((*shape[:at], math.prod(ris_shape), *shape[at + 2 :]), read)
    return _grid(flat, LAYOUTS["matlab" if at == 0 else "numpy"])


def small_field(name: str, stored: Stored, shape: Shape, frames: int, frames_last: bool) -> Field:
    """The field of a scalar, vector or matrix. Axes of length one mean nothing, as in MATLAB."""
    axes = [axis for axis, length in enumerate(stored.shape) if length != 1]
    found = tuple(stored.shape[axis] for axis in axes)
    if found == shape:
        return Field(stored, shape, 1, None)
    for last in (frames_last, not frames_last):
        if axes and found == ((*shape, frames) if last else (frames, *shape)):
            return Field(stored, shape, frames, axes[-1] if last else axes[0])
    raise InputError(f"{name} has the shape {list(stored.shape)}; it must be {list(shape)} or {[frames, *shape]}")


def _grid(stored: Stored, axes: Axes) -> Field:
    shape, frames, axis = stored.shape, 1, None
    if len(shape) == 3:
        shape, frames, axis = (shape[:2], shape[2], 2) if axes.frames_last else (shape[1:], shape[0], 0)
    return Field(
        stored,
        shape[::-1] if axes.transposed else shape,
        frames,
        axis if frames > 1 else None,
        axes.transposed,
    )


def _meaning(fields: Mapping[str, Field]) -> tuple[object, ...]:
    return tuple((one.shape, one.frame_axis, one.transposed and 1 not in one.shape) for one in fields.values())


def _mismatch(fields: Mapping[str, Field], elements: int) -> str | None:
    (first_name, first), *_ = fields.items()
    for name, field in fields.items():
        wanted = (first.shape[0], elements) if name == "ris_profile" else first.shape
        if field.shape != wanted or (field.frames not in (1, first.frames) and first_name in SIGNALS):
            return (
                f"{name} has the shape {list(field.stored.shape)}, but {first_name} {list(first.stored.shape)} and "
                f"ris_shape call for {list(wanted)}, shared or for each of {first.frames} frames "
                "(--layout matlab reads K×L and N×L)"
            )
    return None
