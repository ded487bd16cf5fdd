"""Named arrays in a .npz or a .mat file: of frames, of a calibration, or of the pilots or profiles of a scenario."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchleo.core.atomic import atomic_path, refuse_existing
from torchleo.core.errors import InputError
from torchleo.core.limits import check_frame_size
from torchleo.core.text import require_file
from torchleo.io.matlab.files import open_mat, write_mat
from torchleo.io.npz import open_npz, write_npz
from torchleo.io.stored import Stored, optional_module, reading


def open_arrays(path: Path, names: Iterable[str], stack: contextlib.ExitStack) -> dict[str, Stored]:
    """Those of `names` that the file has, in any letter case."""
    return (open_npz if path.suffix.lower() == ".npz" else open_mat)(path, names, stack)


def file_stamp(path: Path) -> tuple[int, int]:
    """What changes when the file does."""
    require_file(path)
    status = path.stat()
    return status.st_mtime_ns, status.st_size


def check_destination(path: Path, overwrite: bool) -> None:
    """Stop before any work is done if `write_arrays` could not write this file."""
    _check_suffix(path)
    refuse_existing(path, overwrite)
    if path.suffix.lower() == ".mat":
        optional_module("scipy.io", "matlab")


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray], overwrite: bool) -> None:
    """Write small arrays atomically, as .npz or as MATLAB v5. In the latter a vector becomes a column."""
    check_destination(path, overwrite)
    with atomic_path(path, overwrite) as partial:
        if path.suffix.lower() == ".npz":
            write_npz(partial, arrays)
        else:
            write_mat(partial, arrays.items(), v73=False)


@contextlib.contextmanager
def named_arrays(path: Path, names: Iterable[str]) -> Iterator[dict[str, Stored]]:
    """`open_arrays` for the length of a `with` block. Any error within it names the file."""
    require_file(path)
    _check_suffix(path)
    with contextlib.ExitStack() as stack, reading(f"{path}:"):
        yield open_arrays(path, names, stack)


def read_pilots(source: str, expected: tuple[Any, Any]) -> np.ndarray:
    """The array `pilots` of a file as [L, K]. `expected` is L and K, or None for one that the file may choose.

    It is L×K in a .npz file and K×L in a .mat file, unless only the other way round fits what is expected.
    """
    path = Path(source)
    with named_arrays(path, ["pilots"]) as arrays:
        stored = arrays.get("pilots")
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


def read_codebook(source: str, ris_shape: tuple[int, int], symbols: int) -> tuple[np.ndarray, bool, bool]:
    """A file's profiles as [rows, N]; whether they are a departure pattern; and whether that follows a rough fix."""
    path, kinds = Path(source), ("ris_profile", "departure_pattern")
    with named_arrays(path, [*kinds, "ris_shape", "towards_rough_fix"]) as arrays:
        found = [name for name in kinds if name in arrays]
        if len(found) != 1:
            raise InputError("must hold one array of profiles: `ris_profile`, or else `departure_pattern`")
        if "ris_shape" in arrays and (stated := _few_numbers(arrays["ris_shape"])) != list(ris_shape):
            raise InputError(f"ris_shape is {stated}, but the scenario's ris.shape is {list(ris_shape)}")
        follows = _few_numbers(arrays["towards_rough_fix"]) if "towards_rough_fix" in arrays else [0]
        if follows != [0] and (follows != [1] or found[0] != "departure_pattern"):
            raise InputError("towards_rough_fix must be 0, or 1 beside a departure_pattern")
        with reading(found[0]):
            stored, matlab = arrays[found[0]], path.suffix.lower() == ".mat"
            _rows_come_last(stored.shape, ris_shape, symbols, matlab)
            values = as_codebook(stored.read(None, slice(None)), ris_shape, symbols, matlab)
    return values, found[0] == "departure_pattern", follows == [1]


def write_pattern(
    path: Path, pattern: np.ndarray, ris_shape: tuple[int, int], towards_rough_fix: bool, overwrite: bool
) -> None:
    """Write a departure pattern [L, N] for `read_codebook`. Its name keeps it from being taken for a plain profile."""
    shape, follows = np.array(ris_shape), np.array(int(towards_rough_fix))
    if path.suffix.lower() == ".mat":
        pattern, shape = pattern.T, shape[None]
    write_arrays(path, {"departure_pattern": pattern, "ris_shape": shape, "towards_rough_fix": follows}, overwrite)


def as_codebook(values: np.ndarray, ris_shape: tuple[int, int], symbols: int, matlab: bool) -> np.ndarray:
    """Profiles as [rows, N], from that, [rows, Nx, Nz], [N, rows] or [Nx, Nz, rows].

    Where two of these fit, the rows come last if `matlab`, and first otherwise.
    """
    elements = math.prod(ris_shape)
    last = _rows_come_last(values.shape, ris_shape, symbols, matlab)
    with np.errstate(over="ignore"):
        return np.array(
            values.reshape(elements, -1).T if last else values.reshape(-1, elements), np.complex64, order="C"
        )


def _check_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path}: the name must end in .npz or .mat")


def _rows_come_last(shape: tuple[int, ...], ris_shape: tuple[int, int], symbols: int, matlab: bool) -> bool:
    elements = math.prod(ris_shape)
    for last in (matlab, not matlab):
        # A frame file of one frame has an axis for it, beyond that of the rows.
        for axes in (shape, shape[:-1] if last else shape[1:]):
            surface = axes[:-1] if last else axes[1:]
            if surface in ((elements,), ris_shape) and math.prod(axes) == math.prod(shape) > 0:
                if (rows := axes[-1 if last else 0]) > symbols:
                    raise InputError(f"has {rows} profiles, but radio.symbols is {symbols}")
                return last
    raise InputError(
        f"has the shape {list(shape)}; for ris.shape {list(ris_shape)} it must be [L, {elements}] or "
        f"[L, {ris_shape[0]}, {ris_shape[1]}], with L first or last, and the same for all frames"
    )


def _few_numbers(stored: Stored) -> list[float]:
    return stored.read(None, slice(None)).ravel().tolist() if math.prod(stored.shape) <= 2 else []
