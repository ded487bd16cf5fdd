"""Channels from another tool: reading their file, and dividing it between training, validation and test."""

import contextlib
import dataclasses
import functools
import math
from pathlib import Path

import numpy as np

from torchleo.core.errors import InputError
from torchleo.io.arrays import file_stamp, open_arrays
from torchleo.io.stored import Stored, reading

SHIPPED = ("munich", "florence")
MAX_ENTRIES, MAX_PATHS = 2**23, 1024
_FOLDER = Path(__file__).parent / "channels"
# Metres about 0 that count as the direct path. Delays in float32 err by a millimetre over 10 km.
_ROUNDING = 2e-3
# Metres. No echo that matters is this late, and the range of every satellite is longer.
_ABSOLUTE_RANGE = 1e5
# The channels take these parts in turn, in order of elevation, so that each part covers all elevations.
_TURNS = ("train", "train", "test", "train", "train", "validation", "train", "test", "train", "train")


@dataclasses.dataclass(frozen=True, eq=False)
class Channels:
    """Whole channels, in order of elevation. Path 0 is the direct one, with a gain of 0 where it is blocked."""

    extra_path: np.ndarray
    """[channels, paths], in metres."""
    gain: np.ndarray
    """[channels, paths], against an unobstructed direct path. Padding is 0."""
    elevation_deg: np.ndarray | None
    """[channels]."""
    doubt: str = ""
    """Why the file may not mean what it was taken to."""


def path_of(source: str) -> Path:
    """The file that a key's value names."""
    name = source.strip().lower()
    return _FOLDER / f"{name}.npz" if name in SHIPPED else Path(source)


def read_channels(source: str) -> Channels:
    """All channels of a file, or of one of `SHIPPED`. It is read again only if it changes."""
    path = path_of(source)
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path}: the name must end in .npz or .mat, or be {' or '.join(SHIPPED)}")
    return _read(path.absolute(), file_stamp(path))


def channels_for(channel_file: str | None, test_channel_file: str | None, split: str) -> Channels:
    """The channels of one split. No two splits share any."""
    test = None if test_channel_file is None else read_channels(test_channel_file)
    if split == "test" and test is not None:
        return test
    if channel_file is None:
        raise InputError(
            f"effects.test_channel_file is for testing alone; the {split} split needs effects.channel_file"
        )
    with reading(f"{channel_file}:"):
        return _part(read_channels(channel_file), test, split)


@functools.lru_cache(maxsize=16)
def _part(channels: Channels, test: Channels | None, split: str) -> Channels:
    count = len(channels.gain)
    if count < len(_TURNS):
        if split == "test":
            return channels
        raise InputError(f"has {count} channels; training needs {len(_TURNS)} or more, to keep its splits apart")
    if test is not None and np.array_equal(channels.gain, test.gain):
        raise InputError("has the channels of effects.test_channel_file, so training would see the test; unset that")
    turns = ["train" if turn == "test" and test is not None else turn for turn in _TURNS]
    chosen = np.resize([turn == split for turn in turns], count)
    elevation = None if channels.elevation_deg is None else channels.elevation_deg[chosen]
    return Channels(channels.extra_path[chosen], channels.gain[chosen], elevation)


@functools.lru_cache(maxsize=8)
def _read(path: Path, stamp: tuple[int, int]) -> Channels:
    with contextlib.ExitStack() as stack, reading(f"{path}:"):
        stored = open_arrays(path, ["extra_path", "gain", "elevation_deg", "includes_direct"], stack)
        if missing := [name for name in ("extra_path", "gain") if name not in stored]:
            raise InputError(f"lacks the array {' and '.join(missing)}; each is [channels, paths]")
        arrays = {name: _values(name, one) for name, one in stored.items()}
        extra_path, gain, elevation = _by_channel(arrays, path.suffix.lower() == ".mat")
        _check_values(extra_path[gain != 0], gain[gain != 0])
        return _whole_channels(extra_path, gain, elevation, arrays.get("includes_direct"))


def _values(name: str, stored: Stored) -> np.ndarray:
    size = math.prod(stored.shape)
    if not 1 <= size <= MAX_ENTRIES:
        raise InputError(f"{name} has {size} entries; it must have from 1 to the limit of {MAX_ENTRIES}")
    values = stored.read(None, slice(None))
    if name == "gain":
        return np.where(np.isnan(values), 0, values).astype(complex)
    if np.iscomplexobj(values) and np.nan_to_num(values.imag).any():
        raise InputError(f"{name} is complex, and must be real")
    return values.real.astype(float)


def _by_channel(arrays: dict[str, np.ndarray], matlab: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """`extra_path` and `gain` as [channels, paths], and `elevation_deg` as [channels]."""
    extra_path, gain = (_matrix(name, arrays[name], matlab) for name in ("extra_path", "gain"))
    if extra_path.shape != gain.shape:
        # A sounder has one grid of delays for all its channels.
        if 1 not in extra_path.shape or extra_path.size not in gain.shape:
            raise InputError(f"extra_path is {list(extra_path.shape)} and gain is {list(gain.shape)}; they must agree")
        gain = gain if gain.shape[1] == extra_path.size else gain.T
        extra_path = np.broadcast_to(extra_path.ravel(), gain.shape)
    elevation = arrays["elevation_deg"].ravel() if "elevation_deg" in arrays else None
    if _is_transposed(_is_direct(extra_path, gain), 0 if elevation is None else len(elevation)):
        extra_path, gain = extra_path.T, gain.T
    if elevation is None:
        return extra_path, gain, None
    if len(elevation) not in (1, len(gain)):
        raise InputError(
            f"elevation_deg has {len(elevation)} values; give one, or one for each of {len(gain)} channels"
        )
    if not (np.abs(elevation) <= 90).all():
        raise InputError("elevation_deg must be finite, and from -90 to 90")
    return extra_path, gain, np.broadcast_to(elevation, len(gain))


def _matrix(name: str, values: np.ndarray, matlab: bool) -> np.ndarray:
    if matlab and values.ndim == 3 and 1 in values.shape[:2]:
        # A struct array or a cell array, with one vector for each channel.
        return values.reshape(-1, values.shape[2]).T
    if values.ndim > 2:
        raise InputError(f"{name} has the shape {list(values.shape)}; it must be [channels, paths]")
    return np.atleast_2d(values)


def _is_direct(extra_path: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return (gain != 0) & (np.abs(extra_path) <= _ROUNDING)


def _is_transposed(direct: np.ndarray, elevations: int) -> bool:
    """Whether the channels are the columns: by the count of elevations, or because one row holds the direct paths."""
    rows, columns = direct.shape
    if elevations > 1 and rows != columns:
        return elevations == columns
    if columns == 1:
        return bool(direct.sum() == 1)
    return bool(direct.all(1).any() and direct.any(1).mean() <= 0.5)


def _check_values(extra_path: np.ndarray, gain: np.ndarray) -> None:
    """Refuse paths, padding aside, that are impossible or plainly in another unit."""
    if not gain.size:
        return
    if not (np.isfinite(extra_path).all() and np.isfinite(gain).all()):
        raise InputError("holds a path whose extra_path or gain is not finite; pad with a gain of 0")
    if extra_path.min() < -_ROUNDING:
        raise InputError(
            f"extra_path goes down to {extra_path.min():.3g} m, but no path is shorter than the direct one"
        )
    if 1e-11 < extra_path.max() < 1e-4:
        raise InputError(f"extra_path is at most {extra_path.max():.3g}, like a delay in seconds; give metres")
    if np.median(extra_path) > _ABSOLUTE_RANGE or extra_path.max() > 1e3 * _ABSOLUTE_RANGE:
        raise InputError(f"extra_path reaches {extra_path.max():.3g} m; subtract the length of the direct path")
    if np.abs(gain).max() > 1e3 or (not gain.imag.any() and gain.real.min() < -3):
        raise InputError("gain is far above 1 in magnitude; give complex amplitudes against the direct path, not dB")


def _whole_channels(
    extra_path: np.ndarray, gain: np.ndarray, elevation: np.ndarray | None, stated: np.ndarray | None
) -> Channels:
    """With all that arrives with the direct path summed in path 0, the echoes by delay, and the padding last."""
    is_direct = _is_direct(extra_path, gain)
    direct = (gain * is_direct).sum(1)
    includes_direct, doubt = _includes_direct(np.abs(direct), stated)
    if includes_direct and np.abs(gain).max() < 1e-4:
        raise InputError(f"gain is at most {np.abs(gain).max():.3g}; divide it by that of an unobstructed direct path")
    is_echo = (gain != 0) & ~is_direct
    most = int(is_echo.sum(1).max())
    if most >= MAX_PATHS:
        raise InputError(f"has a channel of {most + 1} paths, past the limit of {MAX_PATHS}; keep the strongest")
    if not includes_direct and 0 < np.abs(gain).max() < 1e-4:
        doubt = "all echoes are over 80 dB under the direct path; gain should have the path loss divided out"
    order = np.argsort(np.where(is_echo, extra_path, np.inf), axis=1, kind="stable")[:, :most]
    extra_path, gain = (np.take_along_axis(np.where(is_echo, one, 0), order, 1) for one in (extra_path, gain))
    rows = np.arange(len(gain)) if elevation is None else np.argsort(elevation, kind="stable")
    return Channels(
        np.pad(extra_path, ((0, 0), (1, 0)))[rows],
        np.column_stack([direct + (not includes_direct), gain])[rows],
        None if elevation is None else elevation[rows],
        doubt,
    )


def _includes_direct(strength: np.ndarray, stated: np.ndarray | None) -> tuple[bool, str]:
    """Whether the file holds whole channels, given each one's amplitude at an extra path of 0; and any doubt of it."""
    if stated is not None:
        if stated.size != 1 or stated.item() not in (0, 1):
            raise InputError("includes_direct must be one number, 0 or 1")
        return bool(stated.item()), ""
    seen = strength[strength > 0]
    if not seen.size:
        return False, ""
    share, weak = len(seen) / len(strength), np.median(seen) < 0.5
    if share >= 0.1 and not weak:
        return True, ""
    found = (
        f"{len(seen)} of {len(strength)} channels have a gain, of about {np.median(seen):.2g}, at an extra_path of 0"
    )
    remedy = "add the number includes_direct: 1 if that is the direct path, 0 if the file holds only echoes"
    if weak and share < 0.5:
        raise InputError(f"only {found}; {remedy}")
    return True, f"{found}, which is taken as the direct path; {remedy}"
