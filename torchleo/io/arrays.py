"""Named arrays from a .npz or a .mat file, for frame files and for the files that a scenario names."""

import contextlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from torchleo.core.errors import InputError
from torchleo.core.limits import check_frame_size
from torchleo.core.text import require_file
from torchleo.io.matlab.files import open_mat
from torchleo.io.npz import open_npz
from torchleo.io.stored import Stored, reading


def open_arrays(path: Path, names: Iterable[str], stack: contextlib.ExitStack) -> dict[str, Stored]:
    """Those of `names` that the file has, in any letter case."""
    return (open_npz if path.suffix.lower() == ".npz" else open_mat)(path, names, stack)


def file_stamp(path: Path) -> tuple[int, int]:
    """What changes when the file does."""
    require_file(path)
    status = path.stat()
    return status.st_mtime_ns, status.st_size


def read_pilots(source: str, expected: tuple[Any, Any]) -> np.ndarray:
    """The array `pilots` of a file as [L, K]. `expected` is L and K, or None for one that the file may choose.

    It is L×K in a .npz file and K×L in a .mat file, unless only the other way round fits what is expected.
    """
    path = Path(source)
    require_file(path)
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path}: the name must end in .npz or .mat")
    with contextlib.ExitStack() as stack, reading(f"{path}:"):
        stored = open_arrays(path, ["pilots"], stack).get("pilots")
        if stored is None or len(stored.shape) != 2:
            raise InputError("must hold an array `pilots` with two axes")
        usual = path.suffix.lower() == ".mat"
        shapes = {transposed: stored.shape[::-1] if transposed else stored.shape for transposed in (usual, not usual)}
        fitting = [
            key for key, shape in shapes.items() if all(n in (None, m) for n, m in zip(expected, shape, strict=True))
        ]
        if not fitting:
            raise InputError(
                f"pilots has the shape {list(stored.shape)}, but radio.symbols is {expected[0] or 'unset'} and "
                f"radio.subcarriers is {expected[1] or 'unset'}"
            )
        check_frame_size(shapes[fitting[0]][1], shapes[fitting[0]][0], (1, 1))
        values = stored.read(None, slice(None))
        if not 1e-30 < np.abs(values).max() < 1e30:
            raise InputError("pilots must be finite, and not all 0")
    return np.ascontiguousarray(values.T if fitting[0] else values, np.complex64)
