"""Opening a frame file of any format, and reading it a few frames at a time."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np
import torch

from torchleo.core.devices import block_size, resolve_device
from torchleo.core.errors import InputError
from torchleo.core.limits import MAX_FRAMES, check_bytes, check_frame_size
from torchleo.core.text import require_file
from torchleo.io.matlab.files import open_mat
from torchleo.io.npz import open_npz
from torchleo.io.schema import arrays as schema
from torchleo.io.schema.checks import check_geometry, checked
from torchleo.io.schema.layout import Field, grid_fields, small_field
from torchleo.io.sigmf.recording import SIGMF_SUFFIXES, Recording
from torchleo.io.stored import Stored, reading
from torchleo.signal.frames import Frames, Truth
from torchleo.signal.numerology import Numerology
from torchleo.signal.setup import Search

FRAME_SUFFIXES = (".npz", ".mat", *SIGMF_SUFFIXES)
# How often a file may repeat a constant, once for each frame.
_MAX_REPEATS = 2**22


class FrameFile:
    """A file whose shapes have been checked and whose frames are read on demand. Use it in a `with` block."""

    def __init__(self, source: str | os.PathLike[str], layout: str | None = None) -> None:
        self.path = Path(source)
        self._stack = contextlib.ExitStack()
        self._recording: Recording | None = None
        self._shared: dict[str, np.ndarray] = {}
        if self.path.suffix.lower() not in SIGMF_SUFFIXES:
            require_file(self.path)
        try:
            with self._named():
                self._open(layout)
        except BaseException:
            self._stack.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._stack.close()

    def __len__(self) -> int:
        return self._count

    @property
    def frame_bytes(self) -> int:
        """About what one frame takes in memory."""
        grids = [field for name, field in self._fields.items() if name in schema.GRIDS[1:] and field.frames > 1]
        return self.numerology.frame_bytes + sum(8 * field.shape[0] * field.shape[1] for field in grids)

    def blocks(self) -> list[slice]:
        """Ranges of frames that are small enough to hold."""
        size = block_size(2 * self.frame_bytes)
        return [slice(start, min(start + size, len(self))) for start in range(0, len(self), size)]

    def read(
        self, frames: slice = slice(None), device: torch.device | str | None = "cpu"
    ) -> tuple[Frames, Truth | None]:
        """Consecutive frames, and their truth if the file has it."""
        return self._read(frames, resolve_device(device), samples=True)

    def read_without_samples(self, frames: slice, device: torch.device) -> tuple[Frames, Truth | None]:
        """The same with zeros that take no memory for samples, as a bound needs."""
        return self._read(frames, device, samples=False)

    def _read(self, frames: slice, device: torch.device, samples: bool) -> tuple[Frames, Truth | None]:
        chosen = range(len(self))[frames]
        if chosen.step != 1 or not chosen:
            raise InputError(f"{self.path}: ask for one or more consecutive frames of its {len(self)}")
        with self._named():
            size = self.frame_bytes - (0 if samples else self.numerology.frame_bytes)
            check_bytes(len(chosen) * size, f"{len(chosen)} frames", "read blocks of them with FrameFile")
            part = slice(chosen.start, chosen.stop)
            arrays = {
                name: self._values(name, field, part)
                for name, field in self._fields.items()
                if samples or name != "samples"
            }
            check_geometry(arrays)
            tensors = {name: torch.from_numpy(values).to(device) for name, values in arrays.items()}
            tensors = {name: values.expand(len(chosen), *values.shape[1:]) for name, values in tensors.items()}
            setup, pilots = (
                schema.setup_from(tensors, self.numerology, self.ris_shape, self.search),
                tensors["pilots"],
            )
            if samples and self._recording is not None:
                tensors["samples"] = self._recording.frames(chosen, setup, pilots)
            found = tensors.get("samples", pilots.new_zeros(()).expand_as(pilots))
            return Frames(found, pilots, setup), schema.truth_from(tensors)

    def _open(self, layout: str | None) -> None:
        path = self.path
        if path.suffix.lower() in SIGMF_SUFFIXES:
            self._recording = Recording(path)
            path = self._recording.geometry_path
        if path.suffix.lower() not in (".npz", ".mat"):
            raise InputError("is not a frame file: the name must end in .npz, .mat or .sigmf-meta")
        is_npz = path.suffix.lower() == ".npz"
        arrays = (open_npz if is_npz else open_mat)(path, schema.NAMES, self._stack)
        if "format_version" in arrays:
            version = self._values(
                "format_version", small_field("format_version", arrays["format_version"], (), 1, False)
            )[0]
            if version != schema.FORMAT_VERSION:
                advice = "upgrade torchleo" if version > schema.FORMAT_VERSION else "no such version exists"
                raise InputError(
                    f"format_version is {version:g}, and this release reads {schema.FORMAT_VERSION}; {advice}"
                )
        if self._recording is not None:
            arrays.pop("samples", None)
        missing = [name for name in ("samples",) * (self._recording is None) + schema.REQUIRED if name not in arrays]
        if missing:
            raise InputError(f"the array{'s' * (len(missing) > 1)} {', '.join(missing)} cannot be found in {path.name}")
        self._lay_out(arrays, layout or ("numpy" if is_npz else "matlab" if "matlab_layout" in arrays else None))

    def _lay_out(self, arrays: dict[str, Stored], layout: str | None) -> None:
        sides = self._constant("ris_shape", arrays["ris_shape"], (2,))
        if (sides != sides.round()).any() or sides.min() < 1:
            raise InputError(f"ris_shape is {sides.tolist()}; it must be two whole numbers of 1 or more")
        self.ris_shape = (int(sides[0]), int(sides[1]))
        check_frame_size(1, 1, self.ris_shape)
        self._fields, frames_last = grid_fields(arrays, self.ris_shape[0] * self.ris_shape[1], layout)
        symbols, subcarriers = self._fields["pilots"].shape
        check_frame_size(subcarriers, symbols, self.ris_shape)
        self._count = self._fields["samples"].frames if self._recording is None else len(self._recording)
        if self._count > MAX_FRAMES:
            raise InputError(f"samples holds {self._count} frames, past the limit of {MAX_FRAMES}")
        for name, field in self._fields.items():
            if field.frames not in (1, self._count):
                raise InputError(f"{name} holds {field.frames} frames, and the recording {self._count} captures")
        for name in (name for name in schema.PER_FRAME if name in arrays):
            self._fields[name] = small_field(name, arrays[name], schema.PER_FRAME[name], self._count, frames_last)
        carrier, spacing, prefix = (float(self._constant(name, arrays[name], ())) for name in schema.RADIO)
        self.numerology = Numerology(carrier, spacing, prefix, subcarriers, symbols)
        self.search = Search(
            **{name: float(self._constant(name, arrays[name], ())) for name in schema.SEARCH if name in arrays}
        )

    def _constant(self, name: str, stored: Stored, shape: tuple[int, ...]) -> np.ndarray:
        """An array that may have a frame axis, but must be the same for all frames."""
        frames = min(_MAX_REPEATS, max(1, math.prod(stored.shape) // math.prod(shape)))
        values = self._values(name, small_field(name, stored, shape, frames, self.path.suffix.lower() == ".mat"))
        if (values != values[0]).any():
            raise InputError(f"{name} differs between frames; put the frames of each value in a file of their own")
        return values[0]

    def _values(self, name: str, field: Field, frames: slice = slice(None)) -> np.ndarray:
        if name in self._shared:
            return self._shared[name].copy()
        with reading(name):
            values = field.read(frames)
        with np.errstate(all="ignore"):
            values = checked(name, values)
        if field.frames == 1 and name != "samples":
            self._shared[name] = values.copy()
        return values

    @contextlib.contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {str(error).removeprefix(f'{self.path}: ')}") from None


def load_frames(
    source: str | os.PathLike[str], device: torch.device | str | None = "cpu", *, layout: str | None = None
) -> Frames:
    """All the frames of a .npz, .mat or SigMF file, without their truth.

    `layout` is "numpy" or "matlab", for a file whose shapes do not tell its orientation.
    """
    with FrameFile(source, layout) as file:
        return file.read(device=device)[0]


def load_truth(
    source: str | os.PathLike[str], device: torch.device | str | None = "cpu", *, layout: str | None = None
) -> Truth:
    """The truth that a frame file holds."""
    with FrameFile(source, layout) as file:
        truth = file.read_without_samples(slice(None), resolve_device(device))[1]
    if truth is None:
        raise InputError(f"{source}: holds no truth: the array true_position is missing")
    return truth
