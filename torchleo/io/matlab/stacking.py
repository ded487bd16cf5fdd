"""Turning what the search found into a `Stored` array: one matrix as it is, or one for each frame along a new axis."""

from collections.abc import Sequence

import numpy as np

from torchleo.io.matlab.values import Numbers, reading_array
from torchleo.io.stored import Stored

# The size limit counts a double, or a complex single, for each entry.
_ENTRY_BYTES = 8


def stacked(frames: Sequence[Numbers]) -> Numbers:
    """Join matrices of one shape along a third axis. Vectors may be a mixture of rows and columns."""
    shape = (*frames[0].shape, 1, 1)[:2]
    is_complex = any(frame.is_complex for frame in frames)

    def load_part(axis: int, part: slice) -> np.ndarray:
        chosen = frames[part] if axis == 2 else frames
        values = np.stack([frame.load().reshape(shape) for frame in chosen]) if chosen else np.empty((0, *shape))
        # MATLAB stores a matrix as real when its imaginary part is zero, which can be so in some frames alone.
        if is_complex:
            values = values.astype(np.result_type(values, np.complex64), copy=False)
        values = np.moveaxis(values, 0, 2)
        return values if axis == 2 else values[(slice(None),) * axis + (part,)]

    in_parts = frames[0].load_part is not None
    return Numbers(
        (*shape, len(frames)), is_complex, lambda: load_part(2, slice(None)), load_part if in_parts else None
    )


def as_stored(numbers: Numbers) -> Stored:
    """The array as the rest of torchleo.io takes it. One that must be read whole has its size checked first."""
    whole = Stored.loaded_by(numbers.shape, _ENTRY_BYTES, numbers.load)

    def read(axis: int | None, part: slice) -> np.ndarray:
        # Numbers that are not finite are reported later, by the array's name.
        with reading_array(), np.errstate(all="ignore"):
            if numbers.load_last is not None and axis == len(numbers.shape) - 1:
                return numbers.load_last(part)
            if numbers.load_part is None:
                return whole.read(axis, part)
            return numbers.load() if axis is None else numbers.load_part(axis, part)

    return Stored(numbers.shape, read)
