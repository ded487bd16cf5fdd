"""Writing a .mat file: v5 through SciPy, and v7.3 through h5py. Both hold one block of a streamed array at a time."""

import math
import struct
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import numpy as np

from torchleo.core.errors import InputError
from torchleo.io.matlab.formats import V73_HEADER_BYTES
from torchleo.io.matlab.tags import COMPLEX_FLAG, INT8, INT32, MATRIX, UINT32
from torchleo.io.stored import MAX_READ_BYTES, Named, Streamed, optional_module, raw_bytes

# The class of a v5 matrix and the type of its numbers, for single and for double precision.
_V5_CODES = {"f": (7, 7), "d": (6, 9)}


def check_v5_size(size: int) -> None:
    """Refuse an array of so many bytes that MATLAB would not load it from a v5 file."""
    if size >= MAX_READ_BYTES:
        raise InputError("a v5 .mat file holds under 2 GiB an array; write v7.3, or fewer frames")


def write_v5(path: Path, arrays: Iterable[Named]) -> None:
    """Write an uncompressed v5 file."""
    savemat = optional_module("scipy.io", "matlab").savemat
    with path.open("wb") as file:
        # SciPy writes the header at the start of a file, and anywhere else only the variables.
        savemat(file, {})
        for name, values in arrays:
            if isinstance(values, Streamed):
                _stream_v5(file, name, values)
            else:
                savemat(file, {name: values}, oned_as="column")


def _stream_v5(file: IO[bytes], name: str, array: Streamed) -> None:
    """SciPy needs an array whole. All real parts precede all imaginary ones, so each block goes to two places."""

    def element(kind: int, content: bytes) -> bytes:
        return struct.pack("=II", kind, len(content)) + content + bytes(-len(content) % 8)

    real, parts = np.empty(0, array.dtype).real.dtype, 2 if array.dtype.kind == "c" else 1
    matrix_class, number_type = _V5_CODES[real.char]
    shape, size = _with_two_axes(array.shape)[::-1], math.prod(array.shape) * real.itemsize
    head = element(UINT32, struct.pack("=II", matrix_class | COMPLEX_FLAG * (parts - 1), 0))
    head += element(INT32, struct.pack(f"={len(shape)}i", *shape)) + element(INT8, name.encode())
    padded = 8 + size + -size % 8
    file.write(struct.pack("=II", MATRIX, len(head) + parts * padded) + head)
    starts, done = [file.tell() + part * padded for part in range(parts)], 0
    for block in array.blocks:
        for start, numbers in zip(starts, (np.real, np.imag), strict=False):
            file.seek(start + 8 + done)
            file.write(raw_bytes(numbers(block).astype(real, copy=False)))
        done += block.size * real.itemsize
    for start in starts:
        file.seek(start)
        file.write(struct.pack("=II", number_type, size))
        file.seek(start + 8 + size)
        file.write(bytes(-size % 8))


def write_v73(path: Path, arrays: Iterable[Named]) -> None:
    """Write HDF5 with MATLAB's header and class attributes."""

    def as_stored(values: np.ndarray) -> np.ndarray:
        part = values.real.dtype
        values = np.ascontiguousarray(values)
        return values.view([("real", part), ("imag", part)]) if values.dtype.kind == "c" else values

    with optional_module("h5py", "matlab").File(path, "w", userblock_size=V73_HEADER_BYTES) as file:
        for name, values in arrays:
            array = values if isinstance(values, Streamed) else Streamed(values.shape[::-1], values.dtype, [values.T])
            empty, start = np.empty(0, array.dtype), 0
            dataset = file.create_dataset(name, _with_two_axes(array.shape), as_stored(empty).dtype)
            dataset.attrs["MATLAB_class"] = np.bytes_("single" if empty.real.dtype == np.float32 else "double")
            for block in array.blocks:
                stored = as_stored(block.astype(array.dtype, copy=False))
                rows = slice(start, start + len(stored))
                dataset[rows if len(array.shape) > 1 else (0, rows)] = stored
                start = rows.stop
    with path.open("rb+") as raw:
        raw.write(b"MATLAB 7.3 MAT-file, written by torchleo. HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM")


def _with_two_axes(reversed_shape: tuple[int, ...]) -> tuple[int, ...]:
    """MATLAB has no array with fewer, and a vector becomes a column."""
    return (1,) * (2 - len(reversed_shape)) + reversed_shape
