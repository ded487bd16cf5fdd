"""Opening a frame file of any format, and reading it a few frames at a time."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np
import torch

from torchleo.core.devices import block_size, resolve_device
from torchleo.core.errors import InputError
from torchleo.core.limits import check_bytes
from torchleo.core.text import require_file
from torchleo.io.arrays import open_arrays
from torchleo.io.conventions.check import check_conventions, holds_ici, warn_of_ambiguities
from torchleo.io.conventions.readings import readings_of_samples, readings_of_timing
from torchleo.io.schema.arrays import NAMES, samples_from_spectrum, setup_from, truth_from
from torchleo.io.schema.checks import check_geometry
from torchleo.io.schema.contents import Contents
from torchleo.io.schema.transmitter import in_local_axes, moved_on
from torchleo.io.sigmf.frames import Place, RecordedFrames
from torchleo.io.sigmf.recording import SIGMF_SUFFIXES, Recording
from torchleo.signal.frames import Frames, Truth
from torchleo.signal.grid import ResourceGrid
from torchleo.signal.surface import unnumbered

FRAME_SUFFIXES = (".npz", ".mat", *SIGMF_SUFFIXES)


class FrameFile:
    """A frame file that is read a few frames at a time. `len` gives the number of its frames.

    `source` and `layout` are as for `load_frames`. The arrays' shapes are checked on opening. For example::

        with torchleo.FrameFile("frames.npz") as file:
            for block in file.blocks():
                frames, truth = file.read(block)
    """

    def __init__(self, source: str | os.PathLike[str], layout: str | None = None) -> None:
        self.path = Path(source)
        self._stack = contextlib.ExitStack()
        self._recorded: RecordedFrames | None = None
        self._shared_grid: ResourceGrid | None = None
        self._conventions_checked = False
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
        return self._contents.rows if self._recorded is None else len(self._recorded.places)

    @property
    def frame_bytes(self) -> int:
        """Roughly the bytes of memory that one frame takes."""
        grids = [one for name, one in self._contents.fields.items() if unnumbered(name)[0] in ("pilots", "ris_profile")]
        return self.numerology.frame_bytes + sum(8 * math.prod(field.shape) for field in grids if field.frames > 1)

    def blocks(self) -> list[slice]:
        """Slices that cover the file, each small enough to `read` into memory."""
        size = block_size(2 * self.frame_bytes)
        return [slice(start, min(start + size, len(self))) for start in range(0, len(self), size)]

    def read(
        self, frames: slice = slice(None), device: torch.device | str | None = "cpu"
    ) -> tuple[Frames, Truth | None]:
        """Read a slice of consecutive frames. Return them with their truth, or with None if the file has none."""
        return self._read(frames, resolve_device(device), samples=True)

    def read_without_samples(self, frames: slice, device: torch.device) -> tuple[Frames, Truth | None]:
        """Like `read`, but the samples are zeros that take no memory. That is enough for a bound."""
        return self._read(frames, device, samples=False)

    def _open(self, layout: str | None) -> None:
        recording = Recording(self.path) if self.path.suffix.lower() in SIGMF_SUFFIXES else None
        path = self.path if recording is None else recording.geometry_path
        if path.suffix.lower() not in (".npz", ".mat"):
            raise InputError("is not a frame file: the name must end in .npz, .mat or .sigmf-meta")
        self._contents = contents = Contents(path, open_arrays(path, NAMES, self._stack), layout, recording is not None)
        self.numerology, self.ris_shape, self.search = (
            contents.constants[name] for name in ("numerology", "ris_shape", "search")
        )
        if recording is not None:
            pilots_differ = contents.fields["pilots"].frames > 1
            self._recorded = RecordedFrames(
                recording, contents.rows, pilots_differ, lambda row: self._rows([row], False)[0]
            )
        if contents.ici_is_open:
            self._choose_ici()

    def _choose_ici(self) -> None:
        """Read the first frame's spectrum both with inter-carrier interference and without, and keep what fits."""
        without = self._rows([0], True)[0]
        self.numerology = self._contents.numerology(self.numerology.symbols, self.numerology.subcarriers, ici=True)
        if not holds_ici(without, self._rows([0], True)[0]):
            self.numerology = without.setup.numerology

    def _read(self, frames: slice, device: torch.device, samples: bool) -> tuple[Frames, Truth | None]:
        chosen = range(len(self))[frames]
        if chosen.step != 1 or not chosen:
            raise InputError(f"{self.path}: ask for one or more consecutive frames of its {len(self)}")
        with self._named():
            size = self.frame_bytes - (0 if samples else self.numerology.frame_bytes)
            check_bytes(len(chosen) * size, f"{len(chosen)} frames", "read blocks of them with FrameFile")
            places = [] if self._recorded is None else self._recorded.places[chosen.start : chosen.stop]
            found, truth = self._rows([place.row for place in places] or chosen, samples, places)
            if samples and not self._conventions_checked:
                self._check_conventions(found[0], places)
            if samples and self._recorded is not None:
                found = found.replace(samples=self._recorded.samples(places, found))
        return found.to(device), None if truth is None else truth.to(device)

    def _rows(self, rows: Sequence[int], samples: bool, places: Sequence[Place] = ()) -> tuple[Frames, Truth | None]:
        """The frames that these rows of the arrays describe, on the CPU. A recording's get no samples here."""
        contents, span = self._contents, slice(rows[0], rows[-1] + 1)
        # Channel estimates have no pilots, so it is their own zeros that mark the unused cells.
        wanted = [
            name for name in contents.fields if samples or name != contents.signal or "pilots" not in contents.fields
        ]
        arrays = {name: contents.values(name, contents.fields[name], span) for name in wanted}
        if len(rows) > span.stop - span.start > 1:
            arrays = {name: one[np.subtract(rows, rows[0])] if len(one) > 1 else one for name, one in arrays.items()}
        arrays = in_local_axes(arrays)
        check_geometry(arrays)
        if any(place.elapsed for place in places):
            arrays = moved_on(arrays, np.array([place.elapsed for place in places]), self._held_for_a_capture(arrays))
        if "pilots" not in arrays:
            arrays["spectrum"], arrays["pilots"] = _measured_cells(arrays["spectrum"])

        tensors = {name: torch.from_numpy(one).expand(len(rows), *one.shape[1:]) for name, one in arrays.items()}
        setup, pilots = setup_from(tensors, {**contents.constants, "numerology": self.numerology}), tensors["pilots"]
        if "spectrum" in tensors:
            tensors["samples"] = samples_from_spectrum(tensors["spectrum"], self.numerology)
        found = Frames(tensors.get("samples", pilots.new_zeros(()).expand_as(pilots)), pilots, setup)
        grid = self._shared_grid or found.grid
        if "pilots" in contents.fields and contents.fields["pilots"].frames == 1:
            self._shared_grid = grid
        return found.with_grid(grid), truth_from(tensors)

    def _held_for_a_capture(self, arrays: dict[str, np.ndarray]) -> list[str]:
        """The arrays that give the first frame of a capture, and so must be moved on for its later frames."""
        assert self._recorded is not None
        fields, each = self._contents.fields, self._recorded.row_for_each_frame
        return [
            name
            for name in arrays
            if not each or all(one.frames == 1 for key, one in fields.items() if key in (name, f"{name}_ecef"))
        ]

    def _check_conventions(self, frame: Frames, places: list[Place]) -> None:
        name = self.path.name
        if self._recorded is not None:
            cut = functools.partial(self._recorded.rough, places[0])
            frame, foreign = cut(frame), not self._recorded.recording.written_by_torchleo
            check_conventions(frame, readings_of_timing(frame, cut, recorded=True), name, warn_if_unsure=foreign)
        elif self._contents.signal == "samples":
            check_conventions(frame, readings_of_samples(frame), name)
        elif self.numerology.ici:
            check_conventions(frame, readings_of_timing(frame, lambda other: other, recorded=False), name)
        warn_of_ambiguities(frame, name)
        self._conventions_checked = True

    @contextlib.contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {str(error).removeprefix(f'{self.path}: ')}") from None


def _measured_cells(channel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Channel estimates, and pilots of 1 where they were measured: not at zeros, nor on subcarriers of NaN alone."""
    measured = (channel != 0) & ~np.isnan(channel).all(1, keepdims=True)
    measured |= ~measured.any((1, 2), keepdims=True)
    pilots = measured[:1] if (measured == measured[:1]).all() else measured
    return np.where(measured, channel, 0), pilots.astype(np.complex64)


def load_frames(
    source: str | os.PathLike[str], device: torch.device | str | None = "cpu", *, layout: str | None = None
) -> Frames:
    """Read all frames of a file, without their truth. `FrameFile` reads a long one in parts.

    Args:
        source: a .npz, .mat or .sigmf-meta file.
        device: where to put the frames. None is CUDA if there is one.
        layout: the order of the arrays' axes, "numpy" or "matlab". It is needed only if their shapes do not tell.
    """
    with FrameFile(source, layout) as file:
        return file.read(device=device)[0]


def load_truth(
    source: str | os.PathLike[str], device: torch.device | str | None = "cpu", *, layout: str | None = None
) -> Truth:
    """Read the truth of all frames of a file. The arguments are those of `load_frames`.

    Raises:
        InputError: if the file has no `true_position`.
    """
    with FrameFile(source, layout) as file:
        truth = file.read_without_samples(slice(None), resolve_device(device))[1]
    if truth is None:
        raise InputError(f"{source}: holds no truth: the array true_position is missing")
    return truth
