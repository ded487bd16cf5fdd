"""NumPy's .npz, read and written a few frames at a time. No pickle is ever loaded."""

import contextlib
import math
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from torchleo.core.errors import InputError
from torchleo.io.stored import Named, Stored, Streamed, raw_bytes, reading

_PIECE_BYTES = 2**22


def open_npz(path: Path, names: Iterable[str], stack: contextlib.ExitStack) -> dict[str, Stored]:
    """Those of `names` that the file has, in any letter case."""
    with reading("the file"):
        archive = stack.enter_context(zipfile.ZipFile(path))
    members = {member.filename.lower().removesuffix(".npy"): member for member in archive.infolist()}
    arrays = {}
    for name in (name for name in names if name in members):
        with reading(name):
            arrays[name] = _stored(stack.enter_context(archive.open(members[name])), members[name].file_size)
    return arrays


def _stored(file: IO[bytes], size: int) -> Stored:
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = read_header(file)
    if dtype.kind not in "biufc":
        raise InputError(f"holds {'pickled objects' if dtype.hasobject else dtype}, and must hold numbers")
    start = file.tell()
    if size - start < math.prod(shape) * dtype.itemsize or min(shape, default=0) < 0:
        raise InputError(f"is cut short: the file has too few bytes for its shape {list(shape)}")
    order, slowest = (shape[::-1], len(shape) - 1) if fortran else (shape, 0)

    def rows(part: slice | None) -> np.ndarray:
        chosen = range(order[0])[part] if part else None
        values = np.empty(order if chosen is None else (len(chosen), *order[1:]), dtype)
        file.seek(start + (chosen.start * math.prod(order[1:]) * dtype.itemsize if chosen else 0))
        raw = values.reshape(-1).view(np.uint8)
        for at in range(0, len(raw), _PIECE_BYTES):
            piece = raw[at : at + _PIECE_BYTES]
            piece[:] = np.frombuffer(file.read(len(piece)), np.uint8)
        return values.T if fortran else values

    whole = Stored.loaded_by(shape, dtype.itemsize, lambda: rows(None))
    return Stored(shape, lambda axis, part: rows(part) if axis == slowest else whole.read(axis, part))


def write_npz(path: Path, arrays: Mapping[str, np.ndarray] | Iterable[Named]) -> None:
    """Write the arrays, each to its end before the next is asked for."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, values in arrays.items() if isinstance(arrays, Mapping) else arrays:
            # With no date, the same frames give the same bytes.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as file:
                if not isinstance(values, Streamed):
                    npy.write_array(file, np.asarray(values, order="C"), allow_pickle=False)
                    continue
                header = {"descr": values.dtype.str, "fortran_order": False, "shape": values.shape}
                npy.write_array_header_1_0(file, header)
                for block in values.blocks:
                    file.write(raw_bytes(block.astype(values.dtype, copy=False)))
