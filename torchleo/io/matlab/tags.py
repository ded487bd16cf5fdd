"""A look at the type tags of a v5 .mat file before SciPy reads it, since a damaged one crashes SciPy's process."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

_HEADER_BYTES = 128
_COMPRESSED = 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_FULL_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_PIECE_BYTES = 2**20


def check_tags(path: Path, name: str, entries: int) -> None:
    """Raise ValueError unless the variable `name` is a full array, its parts tagged as at most this many numbers."""
    with path.open("rb") as file:
        mark = file.read(_HEADER_BYTES)[-2:]
        if mark not in (b"IM", b"MI"):
            raise ValueError("no byte-order mark of a v5 file")
        order = "<" if mark == b"IM" else ">"
        while tag := file.read(8):
            kind, size = struct.unpack(order + "II", tag)
            end = file.tell() + size
            variable = _Elements(_inflated(file, size) if kind == _COMPRESSED else _pieces(file, size), order)
            variable.take(8 if kind == _COMPRESSED else 0)
            flags = struct.unpack(order + "I", variable.take(16)[8:12])[0]
            variable.next_element()
            if variable.next_element()[1] == name.encode("latin-1"):
                if flags & 0xFF not in _FULL_CLASSES:
                    raise ValueError("it is not a full numeric array")
                for _ in range(2 if flags & _COMPLEX_FLAG else 1):
                    if variable.next_element(8 * entries)[0] not in _NUMBER_TYPES:
                        raise ValueError("a part is not tagged as numbers")
                return
            file.seek(end)
    raise ValueError("its tags cannot be found")


class _Elements:
    """The data elements of one variable, read forwards."""

    def __init__(self, pieces: Iterator[bytes], order: str) -> None:
        self._pieces, self._order, self._held = pieces, order, b""

    def take(self, count: int) -> bytes:
        """Pass over `count` bytes, and return the first few of them."""
        first = b""
        while count:
            self._held = self._held or next(self._pieces, b"")
            if not self._held:
                raise ValueError("it ends too soon")
            piece, self._held = self._held[:count], self._held[count:]
            first, count = first + piece[: 256 - len(first)], count - len(piece)
        return first

    def next_element(self, most_bytes: int = _PIECE_BYTES) -> tuple[int, bytes]:
        """Its type, and its first bytes. One of up to four bytes shares a word with its tag."""
        tag = self.take(8)
        kind, size = struct.unpack(self._order + "II", tag)
        if kind >> 16:
            return kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
        if size > most_bytes:
            raise ValueError("a part is larger than its shape allows")
        return kind, self.take(size + -size % 8)[:size]


def _pieces(file: IO[bytes], size: int) -> Iterator[bytes]:
    for start in range(0, size, _PIECE_BYTES):
        yield file.read(min(_PIECE_BYTES, size - start))


def _inflated(file: IO[bytes], size: int) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    for piece in _pieces(file, size):
        while inflated := inflater.decompress(piece, _PIECE_BYTES):
            yield inflated
            piece = inflater.unconsumed_tail
