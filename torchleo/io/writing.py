"""Writing frame files, atomically, in the format that the name asks for."""

import contextlib
import dataclasses
import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from torchleo.core.atomic import atomic_path, refuse_existing
from torchleo.core.errors import InputError
from torchleo.io.matlab.files import write_mat
from torchleo.io.matlab.writing import check_v5_size
from torchleo.io.npz import write_npz
from torchleo.io.schema.arrays import signal_name, stored_signal
from torchleo.io.sigmf.recording import DATATYPES, GEOMETRY_SUFFIXES, SIGMF_SUFFIXES, sibling, write_recording
from torchleo.io.spool import Spool
from torchleo.io.stored import Streamed
from torchleo.signal.frames import Frames, Truth
from torchleo.signal.numerology import Numerology


@dataclasses.dataclass(frozen=True)
class Destination:
    """Where and how frames are to be written. Making one checks it, before any work is done."""

    path: Path
    overwrite: bool = False
    mat_version: str = "5"
    datatype: str = "cf32"
    sample_rate: float | None = None

    def __post_init__(self) -> None:
        if self.path.suffix.lower() not in (".npz", ".mat", *SIGMF_SUFFIXES):
            raise InputError(f"{self.path}: the name must end in .npz, .mat or .sigmf-meta")
        if self.mat_version not in ("5", "7.3") or self.datatype not in DATATYPES:
            raise InputError("mat_version must be 5 or 7.3, and datatype cf32 or ci16")
        if self.sample_rate is not None and not 0 < self.sample_rate < 1e15:
            raise InputError(f"sample_rate is {self.sample_rate:g}; give it in Hz")
        for path in self.files:
            refuse_existing(path, self.overwrite)

    @property
    def files(self) -> list[Path]:
        """One file, or the three of a recording."""
        if self.path.suffix.lower() in SIGMF_SUFFIXES:
            return [sibling(self.path, suffix) for suffix in (*SIGMF_SUFFIXES[:2], GEOMETRY_SUFFIXES[0])]
        return [self.path]

    def write(self, numerology: Numerology, count: int, blocks: Iterable[tuple[Frames, Truth | None]]) -> None:
        """Write `count` frames that come a block at a time. An array is stored once if the blocks share it."""
        suffix = self.path.suffix.lower()
        recorded, v5 = suffix in SIGMF_SUFFIXES, suffix == ".mat" and self.mat_version == "5"
        if recorded and not numerology.ici:
            raise InputError(f"{self.path}: channel estimates are no waveform; write them as .npz or .mat")

        def with_the_rest_set_aside() -> Iterator[Frames]:
            for frames, truth in blocks:
                # The gains and the noise level would not hold for rescaled samples.
                if truth is not None and recorded and self.datatype == "ci16":
                    truth = truth.replace(gains=None, noise_variance=None)
                spool.add(frames, truth)
                if v5:
                    check_v5_size(max(spool.largest, count * numerology.frame_bytes))
                yield frames

        # The first file takes its name last, so a recording's metadata appears only once the rest is there.
        with contextlib.ExitStack() as stack:
            paths = [stack.enter_context(atomic_path(path, self.overwrite)) for path in self.files]
            spool = Spool(count, suffix == ".mat", self.path.parent, stack)
            if recorded:
                write_recording(paths[0], paths[1], with_the_rest_set_aside(), self.datatype, self.sample_rate)
                write_npz(paths[2], spool.arrays())
                return
            shape = (count, numerology.symbols, numerology.subcarriers)
            signal = Streamed(shape, np.dtype(np.complex64), map(stored_signal, with_the_rest_set_aside()))
            arrays = itertools.chain([(signal_name(numerology), signal)], spool.arrays())
            if suffix == ".npz":
                write_npz(paths[0], arrays)
            else:
                write_mat(paths[0], arrays, not v5)


def save_frames(
    path: str | os.PathLike[str],
    frames: Frames,
    truth: Truth | None = None,
    *,
    overwrite: bool = False,
    mat_version: str = "5",
    datatype: str = "cf32",
    sample_rate: float | None = None,
) -> None:
    """Write frames to a file, with their samples in single precision.

    Args:
        path: the file. Its ending chooses the format, and is .npz, .mat or .sigmf-meta.
        frames: the frames, whose setup is written too.
        truth: their truth, if the file is to hold it.
        overwrite: whether to replace an existing file.
        mat_version: "5" or "7.3", for MATLAB. Both have the axes in MATLAB's order, so that the samples are
            [subcarriers, symbols, frames] and the profiles [elements, symbols].
        datatype: "cf32" (floats) or "ci16" (integers), for SigMF.
        sample_rate: in Hz, for SigMF. By default the lowest that fits.
    """
    if truth is not None and len(truth) != len(frames):
        raise InputError(f"there are {len(frames)} frames but the truth of {len(truth)}")
    frames.check()
    destination = Destination(Path(path), overwrite, str(mat_version), datatype, sample_rate)
    destination.write(frames.setup.numerology, len(frames), [(frames, truth)])
