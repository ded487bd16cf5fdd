"""`torchleo locate`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchleo.cli import shared
from torchleo.core.errors import InputError

if TYPE_CHECKING:
    from torchleo.estimators.fix import Fix
    from torchleo.signal.frames import Frames

MaxCfo = Annotated[float | None, typer.Option(help="The CFO to search within. Default: the file's, or 3.")]
MaxExtraPath = Annotated[
    float | None, typer.Option(help="Metres by which the RIS path may be longer. Default: the file's, or 100.")
]


def locate(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Frame files, or folders of them.")],
    estimator: Annotated[
        str | None,
        typer.Option(help="ml (default), paper, bayes, learned, regression, prior, a weights file, or module:name."),
    ] = None,
    max_cfo_ppm: MaxCfo = None,
    max_extra_path: MaxExtraPath = None,
    max_speed: Annotated[float | None, typer.Option(help="The user's, in m/s. Default: the file's, or 0.")] = None,
    scenario: Annotated[str | None, typer.Option(help="A preset or TOML file whose prior the frames get.")] = None,
    checkpoint: shared.Checkpoint = None,
    calibration: Annotated[
        Path | None, typer.Option(help="A file from `torchleo calibrate`, for the frames' surface.")
    ] = None,
    layout: shared.Layout = None,
    as_json: shared.AsJson = False,
    out: shared.RowsOut = None,
    assignments: shared.Assignments = None,
    device: shared.Device = None,
    overwrite: shared.Overwrite = False,
    fuse: Annotated[
        bool, typer.Option("--fuse", help="One fix from all frames of each file, for a user who stands still.")
    ] = False,
    cfo_walk_ppb: shared.CfoWalk = None,
    range_sigma: shared.RangeSigma = None,
    plot: Annotated[
        Path | None,
        typer.Option(help="A .png, .pdf or .svg of one frame: its scene, delay profile, direction map and fix."),
    ] = None,
    plot_frame: Annotated[int | None, typer.Option(help="Which frame of the first file. Default: 0.")] = None,
) -> None:
    """Print a fix for each frame, reading a few at a time.

    A damaged file is reported, the rest are finished, and the exit code is 2. Under torchrun or srun the processes
    share the work.
    """
    if assignments and scenario is None:
        raise InputError("--set changes a scenario, so it needs --scenario")
    if plot_frame is not None and plot is None:
        raise InputError("--plot-frame goes with --plot")
    if fuse and max_speed:
        raise InputError("--fuse is for a user who stands still; leave out --max-speed")
    allowances = shared.clock_allowances(fuse, cfo_walk_ppb, range_sigma)
    settings = None if scenario is None else shared.load_scenario(scenario, assignments)
    from torchleo import locating
    from torchleo.cli.streaming import check_plot_frame, locate_files, plot_first_file
    from torchleo.core.devices import resolve_device
    from torchleo.core.processes import is_first_process
    from torchleo.fusion import clock, fusing, methods
    from torchleo.signal.setup import Search
    from torchleo.surfaces.calibration.result import Calibration

    limits = {"max_cfo_ppm": max_cfo_ppm, "max_extra_path": max_extra_path, "max_speed": max_speed}
    given: dict[str, Any] = {name: value for name, value in limits.items() if value is not None}
    Search(**given)
    if fuse:
        methods.method_of(estimator, checkpoint, "fuse", fusing.ESTIMATORS)
        clock.check_allowances(**allowances)
    chosen = locating.choose(estimator, checkpoint)
    surface = None if calibration is None else Calibration.load(calibration)
    if calibration is not None and out is not None and out.exists() and out.samefile(calibration):
        raise InputError(f"{out} is the calibration to read")
    if plot is not None:
        # Matplotlib takes a while to import.
        from torchleo.core.plotting import check_picture_path, save_figure

        check_picture_path(plot, overwrite)
        check_plot_frame(files, plot_frame or 0, layout)

    def prepare(frames: "Frames") -> "Frames":
        setup = frames.setup if surface is None else surface.apply(frames.setup)
        return frames.replace(setup=locating.prepared(setup, settings, **given))

    def estimate(frames: "Frames") -> "Fix":
        fix = chosen(frames := prepare(frames))
        locating.warn_of_clocks_past_limits(fix, frames.setup)
        return fix

    def fused(blocks: Iterator["Frames"]) -> fusing.Reported:
        options = {"max_cfo_ppm": max_cfo_ppm, "max_extra_path": max_extra_path, "checkpoint": checkpoint, **allowances}
        return fusing.fuse(blocks, estimator, return_report=True, scenario=settings, calibration=surface, **options)

    where, fusion = resolve_device(device), fused if fuse else None
    whole = locate_files(files, estimate, layout, where, as_json, out, overwrite, fusion)
    if plot is not None and is_first_process():
        save_figure(plot_first_file(files, plot_frame or 0, prepare, estimate, fusion, layout, where), plot, overwrite)
    if not whole:
        raise typer.Exit(2)
