"""Writing a .mat file: v5 through SciPy, and v7.3 through h5py."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from torchleo.core.errors import InputError
from torchleo.io.matlab.formats import V73_HEADER_BYTES
from torchleo.io.stored import MAX_READ_BYTES, Streamed, optional_module


def write_v5(path: Path, arrays: Mapping[str, np.ndarray], signal: Streamed) -> None:
    """Write an uncompressed v5 file. SciPy needs all the frames in memory at once for that."""
    if 8 * math.prod(signal.shape) >= MAX_READ_BYTES:
        raise InputError("a v5 .mat file holds under 2 GiB an array; write v7.3, or fewer frames")
    samples = np.concatenate(list(signal.blocks)).astype(np.complex64, copy=False).T
    with path.open("wb") as file:
        optional_module("scipy.io", "matlab").savemat(file, {**arrays, signal.name: samples}, oned_as="column")


def write_v73(path: Path, arrays: Mapping[str, np.ndarray], signal: Streamed) -> None:
    """Write HDF5 with MATLAB's header and class attributes, holding one block of frames in memory at a time."""

    def as_stored(values: np.ndarray) -> np.ndarray:
        part = values.real.dtype
        values = np.ascontiguousarray(values)
        return values.view([("real", part), ("imag", part)]) if values.dtype.kind == "c" else values

    with optional_module("h5py", "matlab").File(path, "w", userblock_size=V73_HEADER_BYTES) as file:
        for name, values in arrays.items():
            dataset = file.create_dataset(name, data=as_stored(np.atleast_2d(values.T)))
            dataset.attrs["MATLAB_class"] = np.bytes_("single" if values.real.dtype == np.float32 else "double")
        samples, start = file.create_dataset(signal.name, signal.shape, [("real", "<f4"), ("imag", "<f4")]), 0
        samples.attrs["MATLAB_class"] = np.bytes_("single")
        for block in signal.blocks:
            samples[start : start + len(block)] = as_stored(block.astype(np.complex64, copy=False))
            start += len(block)
    with path.open("rb+") as raw:
        raw.write(b"MATLAB 7.3 MAT-file, written by torchleo. HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM")
