"""`torchleo track`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchleo.cli import shared

if TYPE_CHECKING:
    from torchleo.signal.frames import Frames


def track(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Frame files with frame_time, or folders, in order of time.")
    ],
    smooth: Annotated[bool, typer.Option("--smooth", help="Let later frames count too. Memory grows.")] = False,
    max_speed: Annotated[
        float | None, typer.Option(help="In m/s; 0 for a user who stands. Default: the file's, or 30 if that is 0.")
    ] = None,
    acceleration_noise: Annotated[
        float | None, typer.Option(help="m/s by which the velocity walks in a second. Default: √max_speed / 2.")
    ] = None,
    cfo_walk_ppb: Annotated[float | None, typer.Option(help="The CFO's walk in a second. Default: 0.6.")] = None,
    bias_walk_ns: Annotated[float | None, typer.Option(help="The clock bias's own. Default: 0.3.")] = None,
    atmosphere_sigma: Annotated[
        float | None, typer.Option(help="Metres of unknown delay on each satellite's signal. Default: 5.")
    ] = None,
    max_cfo_ppm: Annotated[float | None, typer.Option(help="As for locate.")] = None,
    max_extra_path: Annotated[float | None, typer.Option(help="As for locate.")] = None,
    plot: Annotated[Path | None, typer.Option(help="A .png, .pdf or .svg of the path with error ellipses.")] = None,
    estimator: Annotated[
        str | None, typer.Option(help="ml (default), or learned, which corrects each frame for echoes and flaws.")
    ] = None,
    checkpoint: shared.Checkpoint = None,
    layout: shared.Layout = None,
    as_json: shared.AsJson = False,
    out: shared.RowsOut = None,
    device: shared.Device = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Print a fix with a velocity for each frame of users who move, reading a few frames at a time."""
    from torchleo.cli.streaming import track_files
    from torchleo.core.devices import resolve_device
    from torchleo.core.processes import is_first_process
    from torchleo.fusion.tracking.dynamics import Motion
    from torchleo.fusion.tracking.tracker import Tracker
    from torchleo.locating import prepared

    assumed: dict[str, Any] = {
        "max_speed": max_speed,
        "acceleration_noise": acceleration_noise,
        "cfo_walk_ppb": cfo_walk_ppb,
        "bias_walk_ns": bias_walk_ns,
        "atmosphere_sigma": atmosphere_sigma,
    }
    motion = Motion(**{name: value for name, value in assumed.items() if value is not None})
    tracker, chosen = Tracker(motion, smooth=smooth, estimator=estimator, checkpoint=checkpoint), resolve_device(device)

    def prepare(frames: "Frames") -> "Frames":
        setup = prepared(frames.setup, None, max_cfo_ppm=max_cfo_ppm, max_extra_path=max_extra_path)
        return frames.replace(setup=setup).to(chosen)

    # Each frame needs the one before it, so processes cannot share a track.
    if is_first_process():
        track_files(files, prepare, tracker, smooth, layout, as_json, out, plot, overwrite)
