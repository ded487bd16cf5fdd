"""The calibration file: named arrays in a .npz or a .mat file. docs/calibration.md lists them."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from torchleo.core.errors import InputError
from torchleo.core.limits import MAX_FRAMES, MAX_RIS_ELEMENTS
from torchleo.io.arrays import named_arrays, write_arrays
from torchleo.io.stored import Stored, reading

VERSION = 1
_FIXED_SHAPES: dict[str, tuple[int, ...]] = {
    "ris_position": (3,),
    "ris_rotation": (3, 3),
    "pose_covariance": (6, 6),
    "nominal_position": (3,),
    "nominal_rotation": (3, 3),
    "carrier_hz": (),
    "ris_spacing": (2,),
    "near_field": (),
}
_NAMES = ("calibration_version", "gains", "gain_std", "frame_use", *_FIXED_SHAPES)
# A gain's median is 1. One past this is damage, and could overflow a profile in single precision.
_LARGEST_GAIN = 1e6


def write_calibration(path: Path, arrays: Mapping[str, np.ndarray], overwrite: bool) -> None:
    """Write the arrays atomically. They have the same shapes in both formats."""
    arrays = {**arrays, "calibration_version": np.array(VERSION)}
    arrays |= {name: arrays[name].astype(np.uint8) for name in ("frame_use", "near_field")}
    write_arrays(path, arrays, overwrite)


def read_calibration(path: Path) -> dict[str, np.ndarray]:
    """The checked arrays, without the version. No array is read before its size is known to be right."""
    with named_arrays(path, _NAMES) as stored:
        if "calibration_version" not in stored:
            raise InputError("is no calibration: it lacks calibration_version. `torchleo calibrate` makes one")
        if (version := _values(stored, "calibration_version", ())) != VERSION:
            raise InputError(f"has calibration_version {version:g}, and this torchleo reads only {VERSION}")
        if missing := [name for name in _NAMES if name not in stored]:
            raise InputError(f"lacks {', '.join(missing)}")
        surface, frames = stored["gains"].shape, math.prod(stored["frame_use"].shape)
        if len(surface) != 2 or not 1 <= math.prod(surface) <= MAX_RIS_ELEMENTS:
            raise InputError(f"gains has the shape {list(surface)}; it must be [Nx, Nz], {MAX_RIS_ELEMENTS} at most")
        if frames > MAX_FRAMES:
            raise InputError(f"frame_use has {frames} entries, past the limit of {MAX_FRAMES}")
        shapes = {**_FIXED_SHAPES, "gains": surface, "gain_std": surface, "frame_use": (frames,)}
        arrays = {name: _values(stored, name, shape) for name, shape in shapes.items()}
        _check_values(arrays)
    return arrays | {"frame_use": arrays["frame_use"].astype(np.int64)}


def _values(stored: Mapping[str, Stored], name: str, shape: tuple[int, ...]) -> np.ndarray:
    # MATLAB gives every array two axes.
    if [size for size in stored[name].shape if size != 1] != [size for size in shape if size != 1]:
        raise InputError(f"{name} has the shape {list(stored[name].shape)}; it must be {list(shape)}")
    with reading(name):
        values = stored[name].read(None, slice(None))
        if np.iscomplexobj(values) and name != "gains":
            raise InputError("holds complex numbers, and must hold real ones")
        if not np.isfinite(values).all():
            raise InputError("holds NaN or infinity")
    return np.array(values, complex if name == "gains" else float, order="C").reshape(shape)


def _check_values(arrays: Mapping[str, np.ndarray]) -> None:
    for name in ("ris_rotation", "nominal_rotation"):
        matrix = arrays[name].clip(-2, 2)
        if np.abs(matrix @ matrix.T - np.eye(3)).max() > 1e-3 or np.linalg.det(matrix) < 0:
            raise InputError(f"{name} is no rotation matrix")
    if not 1 / _LARGEST_GAIN < np.abs(arrays["gains"]).max() < _LARGEST_GAIN:
        raise InputError("gains must be of the order of 1")
    if min(arrays["pose_covariance"].diagonal().min(), arrays["gain_std"].min()) < 0:
        raise InputError("pose_covariance or gain_std holds a negative variance")
    if not np.isin(arrays["frame_use"], range(256)).all():
        raise InputError("frame_use must hold whole numbers from 0 to 255")
