"""The arrays beside the samples, set aside on disk while the samples are written.

A file takes one array after another, but each block of frames brings a part of every array.
"""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from torchleo.io.schema.arrays import arrays_from, in_matlab_order, values_by_frame
from torchleo.io.stored import Named, Streamed, raw_bytes
from torchleo.signal.frames import Frames, Truth

_PIECE_BYTES = 2**22


class Spool:
    """Collects the arrays of `count` frames. Its files in `folder` have no names, so not even a kill leaves them."""

    def __init__(self, count: int, matlab: bool, folder: Path, stack: contextlib.ExitStack) -> None:
        self._count, self._matlab, self._folder, self._stack = count, matlab, folder, stack
        self._done = 0
        self._whole: dict[str, np.ndarray] = {}
        self._first: dict[str, np.ndarray] = {}
        self._files: dict[str, IO[bytes]] = {}

    @property
    def largest(self) -> int:
        """The bytes that the largest array will have, as far as the blocks so far tell."""
        sizes = [self._count * self._first[name].nbytes for name in self._files]
        return max(sizes + [values.nbytes for values in self._whole.values()])

    def add(self, frames: Frames, truth: Truth | None) -> None:
        """Take the next block. An array stays shared for as long as every block shares the same values."""
        if len(frames) == self._count:
            self._whole = arrays_from(frames.setup, frames.pilots, truth, self._matlab)
            return
        if not self._done:
            self._whole = arrays_from(frames.setup[0].clone(), frames.pilots[:1], None, self._matlab)
        for name, values, once in values_by_frame(frames.setup, frames.pilots, truth):
            values = in_matlab_order(name, values) if self._matlab else values
            first = self._first.setdefault(name, values[:1].copy())
            if name not in self._files:
                if once and np.array_equal(values, first, equal_nan=True):
                    continue
                self._files[name] = self._stack.enter_context(tempfile.TemporaryFile(dir=self._folder))  # noqa: SIM115
                self._files[name].writelines(raw_bytes(first) for _ in range(self._done))
            self._files[name].writelines([raw_bytes(values)] * (len(frames) if once else 1))
        self._done += len(frames)

    def arrays(self) -> Iterator[Named]:
        """All of them. Start on this only after the last block."""
        yield from ((name, values) for name, values in self._whole.items() if name not in self._files)
        for name in self._files:
            first = self._first[name]
            yield name, Streamed((self._count, *first.shape[1:]), first.dtype, self._blocks(name))

    def _blocks(self, name: str) -> Iterator[np.ndarray]:
        first = self._first[name]
        with self._files[name] as file:
            file.seek(0)
            while piece := file.read(max(1, _PIECE_BYTES // first.nbytes) * first.nbytes):
                yield np.frombuffer(piece, first.dtype).reshape(-1, *first.shape[1:])
