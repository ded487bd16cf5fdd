"""The variables of a v5 .mat file, found by following its tags.

Such a file is a header and then elements, each led by a tag that gives its type and its size. A variable is a
"matrix" element, perhaps compressed. It holds further elements: flags, dimensions, a name, and then either numbers
or one more matrix for each field or cell.

SciPy turns the numbers into arrays, but never sees the file itself: a damaged type tag crashes its process, and it
cannot list a file that has objects. It is handed one array at a time, as a small file whose tags we have checked.
"""

import functools
import io
import itertools
import math
import struct
from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple

import numpy as np

from torchleo.io.matlab.formats import V5_HEADER_BYTES
from torchleo.io.matlab.streams import InflatedStream, Stream
from torchleo.io.matlab.values import EMPTY, Container, Member, Numbers, Other, Value, an_object
from torchleo.io.stored import optional_module

# The types of elements. Those that hold numbers are listed with the bytes of one number.
INT8, INT32, UINT32, MATRIX, _COMPRESSED = 1, 5, 6, 14, 15
_NUMBER_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}
# The classes of matrices, which the lowest byte of the flags gives.
_CELL, _STRUCT, _OLD_OBJECT, _OBJECT = 1, 2, 3, 17
_NUMERIC_CLASSES = range(6, 16)
_OTHER_CLASSES = {4: Other("text"), 5: Other("sparse"), 16: Other("a function handle")}
COMPLEX_FLAG = 0x800
_MAX_AXES = 32
_MAX_NAME_BYTES = 2**22
_SMALL_BYTES = 256


class _Cursor:
    """Reads elements one after another, from the position `at` of a variable up to `end`."""

    def __init__(self, stream: Stream, order: str, at: int, end: int) -> None:
        self.stream, self.order, self.at, self.end = stream, order, at, end

    def copy(self) -> "_Cursor":
        """A cursor at the same place, which moves on its own."""
        return _Cursor(self.stream, self.order, self.at, self.end)

    def step(self, most_bytes: int = 2**32) -> tuple[int, int, int]:
        """Pass over the next element, and return its type and the position and size of its content."""
        kind, size = struct.unpack(self.order + "II", self.stream.read(self.at, 8))
        start, following = self.at + 8, self.at + 8 + size + -size % 8
        if kind >> 16:
            # Content of up to four bytes sits in the second half of the tag, and its size beside the type.
            kind, size, start, following = kind & 0xFFFF, kind >> 16, self.at + 4, self.at + 8
        if size > most_bytes:
            raise ValueError("a part is larger than its shape allows")
        if start + size > min(following, self.end):
            raise ValueError("a part is larger than what holds it")
        self.at = following
        return kind, start, size

    def integers(self, most: int) -> tuple[int, ...]:
        """The next element, as up to `most` 32-bit integers."""
        kind, start, size = self.step(4 * most)
        if kind not in (INT32, UINT32) or not size or size % 4:
            raise ValueError("a header is not tagged as integers")
        return struct.unpack(f"{self.order}{size // 4}i", self.stream.read(start, size))

    def text(self) -> str:
        """The next element, as text."""
        _, start, size = self.step(_MAX_NAME_BYTES)
        return self.stream.read(start, size).decode("latin-1")

    def matrix(self) -> "_Cursor":
        """Pass over the next element, a matrix, and return a cursor for the elements inside it."""
        kind, start, size = self.step()
        if kind != MATRIX:
            raise ValueError("an array is not tagged as one")
        return _Cursor(self.stream, self.order, start, start + size)


class _Header(NamedTuple):
    """How every matrix starts."""

    flags: int
    shape: tuple[int, ...]
    name: str


def variables(file: IO[bytes]) -> Iterator[Member]:
    """List the variables of an open v5 file, reading only the header of each."""
    length = file.seek(0, io.SEEK_END)
    whole, at = Stream(file, 0, length), V5_HEADER_BYTES
    order = "<" if whole.read(at - 2, 2) == b"IM" else ">"
    while at < length:
        kind, size = struct.unpack(order + "II", whole.read(at, 8))
        stream = InflatedStream(file, at + 8, size) if kind == _COMPRESSED else Stream(file, at, 8 + size)
        cursor = _Cursor(stream, order, 0, 2**33).matrix()
        header = _header(cursor)
        # MATLAB keeps the contents of all objects in a last variable that has no name.
        if header.name:
            yield Member(header.name, functools.partial(_value, header, cursor, cursor.end))
        at += 8 + size


def _header(cursor: _Cursor) -> _Header:
    flags = cursor.integers(2)[0]
    # An object's header has no dimensions.
    shape = (1, 1) if flags & 0xFF == _OBJECT else cursor.integers(_MAX_AXES)
    if min(shape) < 0:
        raise ValueError("a dimension is negative")
    return _Header(flags, shape, cursor.text())


def _value(header: _Header, body: _Cursor, variable_end: int) -> Value:
    """Describe the matrix that has this header, and whose other elements start at `body`."""
    kind, cursor = header.flags & 0xFF, body.copy()
    if kind in _NUMERIC_CLASSES:
        load = functools.partial(_load, header, _kept_if_small(cursor), body.stream, variable_end)
        in_parts = None if isinstance(body.stream, InflatedStream) else load
        return Numbers(header.shape, bool(header.flags & COMPLEX_FLAG), load, load_last=in_parts)
    if kind in (_CELL, _STRUCT):
        return Container(header.shape, kind == _CELL, functools.partial(_elements, header, body, variable_end))
    if kind == _OBJECT:
        cursor.text()  # The type system, such as MCOS or java, comes before the name of the class.
    if kind in (_OBJECT, _OLD_OBJECT):
        return an_object(cursor.text())
    return _OTHER_CLASSES.get(kind, Other(f"of the unknown class {kind}"))


def _elements(header: _Header, body: _Cursor, variable_end: int) -> Iterator[Iterator[Member]]:
    cursor = body.copy()
    names = [""] if header.flags & 0xFF == _CELL else _field_names(cursor)
    for _ in range(math.prod(header.shape)):
        yield (Member(name, functools.partial(_inner_value, cursor.matrix(), variable_end)) for name in names)


def _field_names(cursor: _Cursor) -> list[str]:
    """A struct gives one width, and then the names of its fields, each padded with zeros to that width."""
    (width,), names = cursor.integers(1), cursor.text()
    if names and (width < 1 or len(names) % width):
        raise ValueError("the names of a struct's fields do not fit their width")
    return [names[at : at + width].partition("\0")[0] for at in range(0, len(names), max(width, 1))]


def _inner_value(matrix: _Cursor, variable_end: int) -> Value:
    # MATLAB writes a field or a cell that was never set as a bare tag.
    if matrix.at == matrix.end:
        return EMPTY
    cursor = matrix.copy()
    return _value(_header(cursor), cursor, variable_end)


def _kept_if_small(cursor: _Cursor) -> _Cursor:
    """Copy a small array's bytes now, since coming back for them would inflate all that lies before them again."""
    size = cursor.end - cursor.at
    if size > _SMALL_BYTES:
        return cursor
    return _Cursor(Stream(io.BytesIO(cursor.stream.read(cursor.at, size)), 0, size), cursor.order, 0, size)


def _load(header: _Header, body: _Cursor, variable: Stream, variable_end: int, part: slice = slice(None)) -> np.ndarray:
    """Check the tags of a numeric array, copy it to a file of its own in memory, and have SciPy read that.

    `part` is a range along the last axis.
    """
    cursor, order, entries = body.copy(), body.order, math.prod(header.shape)
    chosen, step = range(header.shape[-1])[part], math.prod(header.shape[:-1])
    shape, alone = (*header.shape[:-1], len(chosen)), io.BytesIO()

    def add(kind: int, size: int, pieces: Iterable[bytes]) -> None:
        alone.writelines(itertools.chain([struct.pack(order + "II", kind, size)], pieces, [bytes(-size % 8)]))

    alone.write(b"MATLAB 5.0".ljust(V5_HEADER_BYTES - 4) + struct.pack(order + "HH", 0x100, 0x4D49))
    # SciPy uses a matrix's size only to find the next one, and there is none.
    alone.write(struct.pack(order + "II", MATRIX, 8))
    add(UINT32, 8, [struct.pack(order + "II", header.flags & (0xFF | COMPLEX_FLAG), 0)])
    add(INT32, 4 * len(shape), [struct.pack(f"{order}{len(shape)}i", *shape)])
    add(INT8, 1, [b"x"])
    for _ in range(2 if header.flags & COMPLEX_FLAG else 1):
        kind, start, size = cursor.step(8 * entries)
        if kind not in _NUMBER_BYTES:
            raise ValueError("a part is not tagged as numbers")
        if size != entries * _NUMBER_BYTES[kind]:
            raise ValueError("a part does not fit its shape")
        each = step * _NUMBER_BYTES[kind]
        add(kind, each * len(chosen), cursor.stream.pieces(start + each * chosen.start, each * len(chosen)))
    variable.verify(variable_end)
    return optional_module("scipy.io", "matlab").loadmat(alone, variable_names=["x"])["x"]
