"""MATLAB's .mat: v5 (which `save` writes by default, up to -v7) through SciPy, and v7.3 through h5py."""

import contextlib
import functools
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchleo.core.errors import InputError
from torchleo.io.matlab.tags import check_tags
from torchleo.io.stored import MAX_READ_BYTES, Stored, Streamed, optional_module, reading

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_HEADER_BYTES = 512
_NUMERIC = {
    "double",
    "single",
    "logical",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}


def open_mat(path: Path, names: Iterable[str], stack: contextlib.ExitStack) -> dict[str, Stored]:
    """Those of `names` that the file has, in any letter case, with the shapes that MATLAB shows."""
    with reading("the file"), path.open("rb") as file:
        head = file.read(_HEADER_BYTES + len(_HDF5_MARK))
    if head.startswith((_HDF5_MARK, b"MATLAB 7.3")) or head[_HEADER_BYTES:] == _HDF5_MARK:
        return _open_v73(path, set(names), stack)
    return _open_v5(path, set(names))


def _open_v5(path: Path, names: set[str]) -> dict[str, Stored]:
    scipy_io = optional_module("scipy.io", "matlab")
    with reading("the file"):
        variables = scipy_io.whosmat(str(path), appendmat=False)

    def load(name: str, entries: int) -> np.ndarray:
        check_tags(path, name, entries)
        return scipy_io.loadmat(str(path), appendmat=False, variable_names=[name])[name]

    arrays = {}
    for name, shape, kind in variables:
        if name.lower() in names:
            if kind not in _NUMERIC:
                raise InputError(f"{name} is a {kind}, and must be a full numeric array")
            arrays[name.lower()] = Stored.loaded_by(shape, 8, functools.partial(load, name, math.prod(shape)))
    if not arrays and any(kind == "struct" for _, _, kind in variables):
        raise InputError("the arrays are inside a struct; save its fields with save(file, '-struct', 'name')")
    return arrays


def _open_v73(path: Path, names: set[str], stack: contextlib.ExitStack) -> dict[str, Stored]:
    h5py = optional_module("h5py", "matlab")
    with reading("the file"):
        file = stack.enter_context(h5py.File(path, "r"))
        found = [name for name in file if isinstance(name, str) and name.lower() in names]
    arrays = {}
    for name in found:
        with reading(name):
            dataset = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
            if not isinstance(dataset, h5py.Dataset) or dataset.is_virtual or dataset.external:
                raise InputError("must be a full numeric array inside the file, not a struct or a link")
            numeric = dataset.dtype.kind in "biufc" or dataset.dtype.names == ("real", "imag")
            if not numeric or dataset.attrs.get("MATLAB_empty") or dataset.attrs.get("MATLAB_class") == b"char":
                raise InputError("is empty or holds something other than numbers")
            if math.prod(dataset.chunks or ()) * dataset.dtype.itemsize > MAX_READ_BYTES:
                raise InputError(f"is stored in chunks past the limit of {MAX_READ_BYTES // 2**30} GiB")
            arrays[name.lower()] = Stored(dataset.shape[::-1], functools.partial(_read_dataset, dataset))
    return arrays


def _read_dataset(dataset: Any, axis: int | None, part: slice) -> np.ndarray:
    values = np.asarray(dataset[() if axis is None else (slice(None),) * (dataset.ndim - 1 - axis) + (part,)])
    return (values["real"] + 1j * values["imag"] if values.dtype.names else values).T


def write_mat(
    path: Path,
    arrays: Mapping[str, np.ndarray],
    signal: Streamed,
    v73: bool,
) -> None:
    """Write `arrays`, which have MATLAB's shapes, and `signal` as K×L×frames."""
    if v73:
        _write_v73(path, arrays, signal)
        return
    if 8 * math.prod(signal.shape) >= MAX_READ_BYTES:
        raise InputError("a v5 .mat file holds under 2 GiB an array; write v7.3, or fewer frames")
    samples = np.concatenate(list(signal.blocks)).astype(np.complex64, copy=False).T
    with path.open("wb") as file:
        optional_module("scipy.io", "matlab").savemat(file, {**arrays, signal.name: samples}, oned_as="column")


def _write_v73(path: Path, arrays: Mapping[str, np.ndarray], signal: Streamed) -> None:
    def as_stored(values: np.ndarray) -> np.ndarray:
        part = values.real.dtype
        values = np.ascontiguousarray(values)
        return values.view([("real", part), ("imag", part)]) if values.dtype.kind == "c" else values

    with optional_module("h5py", "matlab").File(path, "w", userblock_size=_HEADER_BYTES) as file:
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
