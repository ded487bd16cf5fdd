"""What a MATLAB variable, field or cell can hold. The readers of both file versions describe a file in these terms."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from torchleo.core.errors import InputError
from torchleo.io.stored import reading


class Numbers(NamedTuple):
    """A full numeric or logical array that is still in its file."""

    shape: tuple[int, ...]
    is_complex: bool
    load: Callable[[], np.ndarray]
    """Reads all of it. The caller checks the size first."""
    load_part: Callable[[int, slice], np.ndarray] | None = None
    """Reads a range along an axis. None in a v5 file."""
    load_last: Callable[[slice], np.ndarray] | None = None
    """Reads a range along the last axis, which an uncompressed v5 array allows."""


class Member(NamedTuple):
    """A variable of a file, a field of one element of a struct, or a cell."""

    name: str
    """The variable's or the field's name. A cell has an empty one."""
    open: Callable[[], "Value"]


class Container(NamedTuple):
    """A struct, a struct array or a cell array."""

    shape: tuple[int, ...]
    is_cell: bool
    elements: Callable[[], Iterator[Iterable[Member]]]
    """Gives each element in turn as its members: a struct's fields, or the one cell. Finish each before the next."""


class Other(NamedTuple):
    """Anything that we do not read, such as text, a sparse matrix or an object."""

    description: str
    """Completes the sentence "x is ..."."""
    may_hold_arrays: bool = False
    """True of an object, such as a table: worth naming to a user in whose file nothing is found."""


Value = Numbers | Container | Other
EMPTY = Other("empty")
# Every array inside a container costs time and memory to list, however small it is.
MAX_MEMBERS = 2**20
TOO_MANY_MEMBERS = (
    f"holds more than the limit of {MAX_MEMBERS} fields and cells; save arrays with the frames along their last axis"
)


def an_object(class_name: str) -> Other:
    """An instance of a MATLAB class, such as string, datetime or table."""
    return Other(f"an object of class {printable(class_name)}", may_hold_arrays=True)


def printable(name: str) -> str:
    """A name from a file, made fit for a one-line message."""
    return "".join(letter if letter.isprintable() else "?" for letter in name[:64])


@contextlib.contextmanager
def reading_array() -> Iterator[None]:
    """Turn any failure into an InputError that lacks a subject ("is damaged ..."), for the caller to name the array."""
    try:
        with reading(""):
            yield
    except InputError as error:
        raise InputError(" ".join(str(error).split())) from None
