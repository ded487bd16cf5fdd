"""`torchleo calibrate`."""

import contextlib
import dataclasses
import functools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchleo.cli import shared
from torchleo.cli.commands.locate import MaxCfo, MaxExtraPath
from torchleo.core.errors import InputError
from torchleo.core.text import printable

if TYPE_CHECKING:
    from torch import Tensor

    from torchleo.signal.frames import Frames
    from torchleo.surfaces.calibration.result import Calibration

_LISTED_FRAMES = 10


def calibrate(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Frame files of one surface, with true_position.")
    ],
    out: Annotated[Path, typer.Option(help="A .npz or .mat file, for `locate --calibration`.")],
    max_cfo_ppm: MaxCfo = None,
    max_extra_path: MaxExtraPath = None,
    layout: shared.Layout = None,
    device: shared.Device = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Estimate a surface's pose and its elements' gains from frames at known positions."""
    from torchleo.core.devices import resolve_device
    from torchleo.io.arrays import check_destination
    from torchleo.io.reading import FrameFile
    from torchleo.signal.setup import Search
    from torchleo.surfaces.calibration.calibrating import calibrate_from, check_size

    limits = {"max_cfo_ppm": max_cfo_ppm, "max_extra_path": max_extra_path}
    given: dict[str, Any] = {name: value for name, value in limits.items() if value is not None}
    Search(**given)
    chosen = resolve_device(device)
    check_destination(out, overwrite)
    if out.exists() and any(path.exists() and out.samefile(path) for path in files):
        raise InputError(f"{out} is one of the files to read")
    blocks = []
    for path in files:
        with FrameFile(path, layout) as file:
            check_size(file.ris_shape)
            if file.read_without_samples(slice(1), chosen)[1] is None:
                raise InputError(f"{path}: calibration needs each frame's position, and true_position is missing")
            blocks += [(path, block) for block in file.blocks()]

    with contextlib.ExitStack() as stack, shared.progress_bar("blocks read") as progress:
        # Only one file is open at a time, however many shards there are.
        @functools.lru_cache(maxsize=1)
        def opened(path: Path) -> FrameFile:
            stack.close()
            return stack.enter_context(FrameFile(path, layout))

        def read(number: int) -> tuple["Frames", "Tensor"]:
            path, block = blocks[number]
            frames, truth = opened(path).read(block, chosen)
            assert truth is not None
            progress(number + 1, len(blocks))
            search = dataclasses.replace(frames.setup.search, **given)
            return frames.replace(setup=frames.setup.replace(search=search)), truth.position

        calibration = calibrate_from([functools.partial(read, number) for number in range(len(blocks))])
    calibration.save(out, overwrite=overwrite)
    print(*_summary(calibration), printable(str(out)), sep="\n")


def _summary(calibration: "Calibration") -> list[str]:
    def along_axes(values: "Tensor", sigmas: "Tensor") -> str:
        triples = zip("xyz", values.tolist(), sigmas.tolist(), strict=True)
        return ", ".join(f"{axis} {value:+.4f} ± {sigma:.4f}" for axis, value, sigma in triples)

    total, left_out, deviation = len(calibration.frame_use), calibration.left_out, (calibration.gains - 1).abs()
    lines = [f"frames used: {total - len(left_out)} of {total}"]
    for reason in dict.fromkeys(left_out.values()):
        frames = [str(frame) for frame, own in left_out.items() if own == reason]
        more = ", ..." if len(frames) > _LISTED_FRAMES else ""
        lines.append(f"left out, {reason}: {', '.join(frames[:_LISTED_FRAMES])}{more}")
    shift = calibration.ris_position - calibration.nominal_position
    return [
        *lines,
        f"shift (m): {along_axes(shift, calibration.ris_position_sigma)}",
        f"turn (degrees): {along_axes(calibration.turn_deg, calibration.ris_orientation_sigma_deg)}",
        f"gains: {deviation.square().mean().sqrt():.3f} RMS from 1, at most {deviation.max():.3f}, "
        f"each ± {calibration.gain_std.square().mean().sqrt():.3f}",
    ]
