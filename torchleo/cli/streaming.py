"""`locate` and `track` over many files in constant memory. Processes share the work of `locate`."""

import contextlib
import dataclasses
import functools
import itertools
import json
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TextIO

import numpy as np
import torch

from torchleo.cli.shared import complain, format_rows, progress_bar
from torchleo.core.atomic import atomic_path, refuse_existing
from torchleo.core.errors import InputError
from torchleo.core.processes import join_team
from torchleo.core.text import rows_of
from torchleo.estimators.fix import Fix
from torchleo.fusion.fusing import FrameReport
from torchleo.fusion.tracking.tracker import Tracker
from torchleo.io.reading import FrameFile
from torchleo.io.sigmf.recording import GEOMETRY_SUFFIXES
from torchleo.signal.frames import Frames

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Message = dict[str, Any]
Fuse = Callable[[Iterator[Frames]], tuple[Fix, FrameReport]]


def locate_files(
    sources: list[Path],
    estimate: Callable[[Frames], Fix],
    layout: str | None,
    device: torch.device,
    as_json: bool,
    out: Path | None,
    overwrite: bool,
    fuse: Fuse | None = None,
) -> bool:
    """Write the fixes in the order of the files and their frames, and say whether every file was read whole.

    With `fuse`, that makes one fix of each file, in place of `estimate`.
    """
    paths = _paths_to_read(sources, out, overwrite)
    failed: set[str] = set()
    with join_team() as team, contextlib.ExitStack() as stack, progress_bar("frames") as progress:
        output, as_json = _output(stack, out if team.rank == 0 else None, overwrite), _is_json(as_json, out)
        tasks, done = _tasks(paths, layout, team.device(device), estimate, fuse), 0
        while True:
            # A file closes when the next is opened, so each process does its own task before it looks further.
            turn = [task() if at == team.rank else None for at, task in enumerate(itertools.islice(tasks, team.size))]
            own = turn[team.rank] if team.rank < len(turn) else None
            messages = [message for message in map(json.loads, team.gather(json.dumps(own).encode())) if message]
            if not messages:
                break
            for message in messages:
                if "error" in message and message["file"] not in failed:
                    failed.add(message["file"])
                    if team.rank == 0:
                        complain(f"error: {message['error']}")
                elif "rows" in message and team.rank == 0:
                    output.write(format_rows(message["rows"], as_json, header=done == 0))
                    output.flush()
                    done += len(message["rows"])
                    progress(done, done + message["left"])
        if failed and not done and out is not None and team.rank == 0:
            raise InputError(f"no frame was located, so {out} was not written")
    return not failed


def check_plot_frame(sources: list[Path], frame: int, layout: str | None) -> None:
    """Refuse a frame that the first file lacks, before any is located."""
    with FrameFile(path := _expanded(sources[0])[0], layout) as file:
        if not 0 <= frame < len(file):
            raise InputError(f"{path}: --plot-frame must be from 0 to {len(file) - 1}, not {frame}")


def plot_first_file(
    sources: list[Path],
    frame: int,
    prepare: Callable[[Frames], Frames],
    estimate: Callable[[Frames], Fix],
    fuse: Fuse | None,
    layout: str | None,
    device: torch.device,
) -> "Figure":
    """The picture of one frame of the first file, with the fix that `locate_files` gives it."""
    # Matplotlib takes a while to import.
    from torchleo.core.plotting import literal
    from torchleo.pictures.frame import plot_frame

    with FrameFile(path := _expanded(sources[0])[0], layout) as file:
        frames, truth = file.read(slice(frame, frame + 1), device)
        fix = estimate(frames) if fuse is None else fuse(file.read(block, device)[0] for block in file.blocks())[0]
    title = f"{literal(path.name)}, frame {frame}{'' if fuse is None else ', with the fused fix'}"
    return plot_frame(prepare(frames), fix, truth, title=title)


def track_files(
    sources: list[Path],
    prepare: Callable[[Frames], Frames],
    tracker: Tracker,
    smooth: bool,
    layout: str | None,
    as_json: bool,
    out: Path | None,
    plot: Path | None,
    overwrite: bool,
) -> None:
    """Write the fixes of files that go on one from another. The rest depend on a damaged file, so it ends the run."""
    paths, sketch = _paths_to_read(sources, out, overwrite), None
    if plot is not None:
        # Matplotlib takes a while to import.
        from torchleo.core.plotting import check_picture_path, save_figure
        from torchleo.pictures.track import Sketch

        check_picture_path(plot, overwrite)
        sketch = Sketch()
    with contextlib.ExitStack() as stack, progress_bar("frames") as progress:
        output, as_json, done = _output(stack, out, overwrite), _is_json(as_json, out), 0
        parts: Iterable[tuple[_Block, Fix]] = _filtered(paths, layout, prepare, tracker, progress)
        if smooth:
            blocks, fix = [block for block, _ in parts], tracker.smoothed()
            ends = itertools.accumulate(len(block.time) for block in blocks)
            parts = ((block, fix[end - len(block.time) : end]) for block, end in zip(blocks, ends, strict=True))
        for block, fix in parts:
            rows = _rows(block.path, block.start, fix)
            for row, time, user in zip(rows, block.time.tolist(), block.user.tolist(), strict=True):
                row |= {"frame_time": time, "user_id": int(user) if user.is_integer() else user}
            output.write(format_rows(rows, as_json, header=done == 0))
            output.flush()
            done += len(rows)
            if sketch is not None:
                sketch.add(fix, block.time, block.user, block.truth, block.surface)
    if sketch is not None and plot is not None:
        save_figure(sketch.figure(f"{paths[0].name}, {'smoothed' if smooth else 'filtered'}"), plot, overwrite)


class _Block(NamedTuple):
    """What the rows and the picture need of some frames."""

    path: Path
    start: int
    time: np.ndarray
    user: np.ndarray
    truth: np.ndarray
    surface: np.ndarray


def _filtered(
    paths: list[Path],
    layout: str | None,
    prepare: Callable[[Frames], Frames],
    tracker: Tracker,
    progress: Callable[[int, int], None],
) -> Iterator[tuple[_Block, Fix]]:
    done = 0
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path}: holds no .npz, .mat or .sigmf-meta file")
        with FrameFile(path, layout) as file:
            for block in file.blocks():
                frames, truth = file.read(block)
                try:
                    fix = tracker.update(prepare(frames))
                except InputError as error:
                    raise InputError(f"{path}: {error}") from None
                setup = frames.setup
                assert setup.frame_time is not None
                time = setup.frame_time.numpy()
                user = np.zeros_like(time) if setup.user_id is None else setup.user_id.numpy()
                position = np.full((len(time), 3), np.nan) if truth is None else truth.position.numpy()
                yield _Block(path, block.start, time, user, position, setup.ris_position[0].numpy()), fix
                progress(done + block.stop, done + len(file))
            done += len(file)


def _output(stack: contextlib.ExitStack, out: Path | None, overwrite: bool) -> TextIO:
    if out is None:
        return sys.stdout
    return stack.enter_context(stack.enter_context(atomic_path(out, overwrite)).open("w", encoding="utf-8", newline=""))


def _is_json(asked: bool, out: Path | None) -> bool:
    return asked or (out is not None and out.suffix.lower() in (".json", ".jsonl"))


def _paths_to_read(sources: list[Path], out: Path | None, overwrite: bool) -> list[Path]:
    paths = [path for source in sources for path in _expanded(source)]
    if out is not None:
        refuse_existing(out, overwrite)
        if out.exists() and any(path.exists() and out.samefile(path) for path in paths):
            raise InputError(f"{out} is one of the files to read")
    return paths


def _expanded(source: Path) -> list[Path]:
    if not source.is_dir():
        return [source]
    names = [path for path in sorted(source.iterdir()) if not path.name.startswith(".")]
    found = [path for path in names if path.suffix.lower() in (".npz", ".mat", ".sigmf-meta")]
    # A folder with nothing to read is reported like a damaged file.
    return [path for path in found if not path.name.lower().endswith(GEOMETRY_SUFFIXES)] or [source]


def _tasks(
    paths: list[Path], layout: str | None, device: torch.device, estimate: Callable[[Frames], Fix], fuse: Fuse | None
) -> Iterator[Callable[[], Message]]:
    """The same tasks in every process: one for each block of frames, or for a file that does not open."""

    def failure(path: Path, error: InputError) -> Message:
        return {"file": str(path), "error": str(error) if str(path) in str(error) else f"{path}: {error}"}

    def work(file: FrameFile, block: slice) -> Message:
        try:
            if fuse is not None:
                return {"rows": [_fused_row(file, device, fuse)], "left": 0}
            return {
                "rows": _rows(file.path, block.start, estimate(file.read(block, device)[0])),
                "left": len(file) - block.stop,
            }
        except InputError as error:
            return failure(file.path, error)

    for path in paths:
        try:
            if path.is_dir():
                raise InputError("holds no .npz, .mat or .sigmf-meta file")
            file = FrameFile(path, layout)
        except InputError as error:
            yield functools.partial(failure, path, error)
            continue
        with file:
            yield from (functools.partial(work, file, block) for block in file.blocks()[: None if fuse is None else 1])


def _fused_row(file: FrameFile, device: torch.device, fuse: Fuse) -> Message:
    """The usual row, numbered as the frame whose clock it gives, and which frames it is made of."""
    fix, report = fuse(file.read(block, device)[0] for block in file.blocks())
    for notice in report.notices():
        complain(f"warning: {file.path}: {notice}")
    left_out = " ".join(map(str, (~report.used).nonzero()[:, 0].tolist()))
    [row] = _rows(file.path, int(report.reference.nonzero()), fix)
    return row | {"frames_used": int(report.used.sum()), "left_out": left_out}


def _rows(path: Path, start: int, fix: Fix) -> list[Message]:
    """A guess that says nothing is not written: all of a fix whose covariance is infinite, but for known angles."""
    no_position = fix.covariance.isinf().any(-1).any(-1)
    no_direction = no_position & ~(fix.azimuth_std.isfinite() | fix.elevation_std.isfinite())
    columns = {
        name: getattr(fix, name)
        for name in ("position", "clock_bias", "cfo", "covariance", "clock_bias_std", "cfo_std")
    }
    columns |= {field.name: getattr(fix.channel, field.name) for field in dataclasses.fields(fix.channel)}
    columns |= {"azimuth_std": fix.azimuth_std, "elevation_std": fix.elevation_std, "velocity": fix.velocity}
    unknown = {name: no_direction if name.startswith(("azimuth", "elevation")) else no_position for name in columns}
    table = {
        "file": [str(path)] * len(fix),
        "frame": range(start, start + len(fix)),
        "status": fix.reasons,
        **{
            name: values.masked_fill(unknown[name].reshape(-1, *[1] * (values.ndim - 1)), torch.nan).tolist()
            for name, values in columns.items()
        },
    }
    return rows_of(table)
