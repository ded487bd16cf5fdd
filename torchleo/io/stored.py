"""An array that is still in its file, and what all readers share."""

import contextlib
import dataclasses
import importlib
import math
from collections.abc import Callable, Iterable, Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np

from torchleo.core.errors import InputError

MAX_READ_BYTES = 2**31


@dataclasses.dataclass(frozen=True)
class Stored:
    """Its shape is known, and can be checked, before any of it is read."""

    shape: tuple[int, ...]
    read: Callable[[int | None, slice], np.ndarray]
    """Takes an axis and a range along it, or None for all."""

    @classmethod
    def loaded_by(cls, shape: tuple[int, ...], item_bytes: int, load: Callable[[], np.ndarray]) -> "Stored":
        """An array that can only be read whole; it is then kept."""
        kept: list[np.ndarray] = []

        def read(axis: int | None, part: slice) -> np.ndarray:
            if math.prod(shape) * item_bytes > MAX_READ_BYTES:
                raise InputError(
                    f"must be read whole as it is stored, and is past the limit of {MAX_READ_BYTES // 2**30} GiB "
                    "for that; save it as MATLAB v7.3, or as .npz in C order"
                )
            if not kept:
                kept.append(load())
            return kept[0] if axis is None else kept[0][(slice(None),) * axis + (part,)]

        return cls(shape, read)


@contextlib.contextmanager
def reading(what: str) -> Iterator[None]:
    """Name `what` in any failure. Other libraries' parsers meet a damaged file with errors of every kind."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{what} {error}") from None
    except Exception as error:
        raise InputError(f"{what} is damaged or cut short ({type(error).__name__}: {error!s:.120})") from None


def optional_module(name: str, extra: str) -> ModuleType:
    """A module that one of torchleo's extras installs."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"this format needs {name.partition('.')[0]}: install torchleo with its [{extra}] extra"
        ) from None


class Streamed(NamedTuple):
    """An array that is written a block of frames at a time. In a .mat file its axes are reversed."""

    shape: tuple[int, ...]
    dtype: np.dtype
    blocks: Iterable[np.ndarray]


Named = tuple[str, np.ndarray | Streamed]


def raw_bytes(values: np.ndarray) -> memoryview:
    """The bytes in C order, without a copy if they lie so."""
    return np.ascontiguousarray(values).reshape(-1).view(np.uint8).data
