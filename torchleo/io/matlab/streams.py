"""The bytes of one variable of a v5 file, read by position whether or not the variable is compressed."""

import zlib
from collections.abc import Iterator
from typing import IO

_PIECE_BYTES = 2**16


class Stream:
    """The `size` bytes of `file` from `start` on. Positions count from `start`."""

    def __init__(self, file: IO[bytes], start: int, size: int) -> None:
        self._file, self._start, self._size = file, start, size

    def read(self, at: int, count: int) -> bytes:
        """Exactly `count` bytes from the position `at`."""
        return b"".join(self.pieces(at, count))

    def pieces(self, at: int, count: int) -> Iterator[bytes]:
        """The same bytes in small pieces, so that a false `count` takes no more memory than the file can fill."""
        end = at + count
        while at < end:
            piece = self._piece(at, min(end - at, _PIECE_BYTES))
            if not piece:
                raise ValueError("it ends too soon")
            at += len(piece)
            yield piece

    def verify(self, end: int) -> None:
        """Check the checksum of a variable that should end at `end`. An uncompressed one has none."""

    def _piece(self, at: int, most: int) -> bytes:
        self._file.seek(self._start + at)
        return self._file.read(max(0, min(most, self._size - at)))


class InflatedStream(Stream):
    """A compressed variable. Positions count its bytes after inflation; going back means inflating from the start."""

    def __init__(self, file: IO[bytes], start: int, size: int) -> None:
        super().__init__(file, start, size)
        self._verified = False
        self._rewind()

    def verify(self, end: int) -> None:
        """Inflate to the end, once, which makes zlib check its checksum."""
        if not self._verified and self._piece(end + -end % 8, 1):
            raise ValueError("it holds more than its tag says")
        self._verified = True

    def _rewind(self) -> None:
        self._inflater, self._consumed = zlib.decompressobj(), 0
        self._held, self._held_at = b"", 0

    def _piece(self, at: int, most: int) -> bytes:
        if at < self._held_at:
            self._rewind()
        while at >= self._held_at + len(self._held) and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail
            if not packed:
                packed = super()._piece(self._consumed, _PIECE_BYTES)
                self._consumed += len(packed)
            inflated = self._inflater.decompress(packed, _PIECE_BYTES)
            if not packed and not inflated:
                break
            # A tag's length of bytes is kept, since readers step back into a tag that holds its own content.
            kept = self._held[-8:]
            self._held, self._held_at = kept + inflated, self._held_at + len(self._held) - len(kept)
        return self._held[at - self._held_at : at - self._held_at + most]
