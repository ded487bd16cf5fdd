"""`simulate`, `locate` and `bound`."""

import dataclasses
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchleo.cli import shared
from torchleo.core.errors import InputError
from torchleo.core.text import printable, rows_of

if TYPE_CHECKING:
    from torchleo.bounds.bound import Bound


def simulate(
    scenario: shared.ScenarioName,
    out: Annotated[Path, typer.Option(help="A .npz, .mat or .sigmf-meta file.")],
    count: Annotated[int, typer.Option(help="Frames to write.")] = 1,
    snr_db: shared.Snr = None,
    tx_power_dbm: shared.TxPower = None,
    seed: shared.Seed = 0,
    noise: Annotated[bool, typer.Option(help="Whether to add the noise.")] = True,
    shard_size: Annotated[
        int | None, typer.Option(help="Frames in each of several numbered files, in constant memory.")
    ] = None,
    mat_version: Annotated[str, typer.Option(help="5 or 7.3.")] = "5",
    datatype: Annotated[str, typer.Option(help="cf32 or ci16, for SigMF.")] = "cf32",
    sample_rate: Annotated[float | None, typer.Option(help="In Hz, for SigMF. Default: the lowest that fits.")] = None,
    assignments: shared.Assignments = None,
    device: shared.Device = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Write a frame file, truth included."""
    settings = shared.load_scenario(scenario, assignments)
    from torchleo.channel.simulation import frame_stream
    from torchleo.io.export import export, shards
    from torchleo.io.writing import Destination

    stream = frame_stream(count, seed, 0, device)
    parts = [
        (Destination(path, overwrite, mat_version, datatype, sample_rate), part)
        for path, part in shards(out, stream, shard_size)
    ]
    with shared.progress_bar("frames") as progress:
        for destination, part in parts:
            export(settings, part, destination, snr_db, tx_power_dbm, noise, lambda done: progress(done, count))
            print(printable(str(destination.files[0])))


def locate(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Frame files, or folders of them.")],
    estimator: Annotated[
        str | None,
        typer.Option(help="ml (default), paper, bayes, learned, regression, prior, or module:name."),
    ] = None,
    max_cfo_ppm: Annotated[
        float | None, typer.Option(help="The CFO to search within. Default: the file's, or 3.")
    ] = None,
    max_extra_path: Annotated[
        float | None,
        typer.Option(help="Metres by which the RIS path may be longer. Default: the file's, or 100."),
    ] = None,
    max_speed: Annotated[float | None, typer.Option(help="The user's, in m/s. Default: the file's, or 0.")] = None,
    scenario: Annotated[str | None, typer.Option(help="A preset or TOML file whose prior the frames get.")] = None,
    checkpoint: shared.Checkpoint = None,
    layout: shared.Layout = None,
    as_json: shared.AsJson = False,
    out: Annotated[
        Path | None, typer.Option(help="A file in place of standard output; JSON lines if it ends in .jsonl.")
    ] = None,
    assignments: shared.Assignments = None,
    device: shared.Device = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Print a fix for each frame, reading a few at a time.

    A damaged file is reported, the rest are finished, and the exit code is 2. Under torchrun the processes
    share the work.
    """
    if assignments and scenario is None:
        raise InputError("--set changes a scenario, so it needs --scenario")
    settings = None if scenario is None else shared.load_scenario(scenario, assignments)
    from torchleo import locating
    from torchleo.channel.setup import Search
    from torchleo.cli.streaming import locate_files
    from torchleo.core.devices import resolve_device

    limits = {"max_cfo_ppm": max_cfo_ppm, "max_extra_path": max_extra_path, "max_speed": max_speed}
    given: dict[str, Any] = {name: value for name, value in limits.items() if value is not None}
    Search(**given)
    chosen = locating.choose(estimator, checkpoint)
    as_json = as_json or (out is not None and out.suffix.lower() in (".json", ".jsonl"))
    if not locate_files(
        files,
        lambda frames: locating.locate(frames, chosen, scenario=settings, **given),
        layout,
        resolve_device(device),
        as_json,
        out,
        overwrite,
    ):
        raise typer.Exit(2)


def bound(
    source: Annotated[
        str,
        typer.Argument(metavar="FILE_OR_SCENARIO", help="A frame file with its truth, a preset or a TOML file."),
    ],
    count: Annotated[int | None, typer.Option(help="Frames to draw from a scenario. Default: 1.")] = None,
    snr_db: shared.Snr = None,
    tx_power_dbm: shared.TxPower = None,
    seed: shared.Seed = 0,
    layout: shared.Layout = None,
    as_json: shared.AsJson = False,
    assignments: shared.Assignments = None,
    device: shared.Device = None,
) -> None:
    """Print each frame's Cramér-Rao bounds in SI units. An infinite one is null in JSON, with its reason."""
    from torchleo.io.reading import FRAME_SUFFIXES

    if Path(source).suffix.lower() not in FRAME_SUFFIXES:
        found = _scenario_bounds(source, assignments, 1 if count is None else count, snr_db, tx_power_dbm, seed, device)
    elif assignments or any(value is not None for value in (count, snr_db, tx_power_dbm)):
        raise InputError("--set, --count, --snr-db and --tx-power-dbm go with a scenario; a file has its own")
    else:
        found = _file_bounds(source, layout, device)
    done = 0
    for block, extras in found:
        columns = {name: getattr(block, name) for name in ("position", "clock_bias", "cfo")}
        columns |= {field.name: getattr(block.channel, field.name) for field in dataclasses.fields(block.channel)}
        table = {
            "frame": range(done, done + len(block)),
            **{name: values.tolist() for name, values in (columns | extras).items()},
            "reason": block.reasons,
        }
        rows = rows_of(table)
        sys.stdout.write(shared.format_rows(rows, as_json, header=done == 0))
        done += len(block)


def _file_bounds(source: str, layout: str | None, device: str | None) -> Iterator[tuple["Bound", dict[str, Any]]]:
    from torchleo.bounds.crlb import crlb
    from torchleo.core.devices import resolve_device
    from torchleo.io.reading import FrameFile

    chosen = resolve_device(device)
    with FrameFile(source, layout) as file, shared.progress_bar("frames") as progress:
        for block in file.blocks():
            frames, truth = file.read_without_samples(block, chosen)
            if truth is None or truth.gains is None or truth.noise_variance is None:
                raise InputError(f"{source}: a bound needs true_position, true_gains and noise_variance")
            yield crlb(frames, truth), {}
            progress(block.stop, len(file))


def _scenario_bounds(
    source: str,
    assignments: list[str] | None,
    count: int,
    snr_db: float | None,
    tx_power_dbm: float | None,
    seed: int,
    device: str | None,
) -> Iterator[tuple["Bound", dict[str, Any]]]:
    from torchleo.bounds.crlb import setup_bound
    from torchleo.channel.scene import frame_bytes_of, pilots_of
    from torchleo.channel.simulation import draw_channel, frame_stream
    from torchleo.core.devices import block_size

    scenario, stream = shared.load_scenario(source, assignments), frame_stream(count, seed, 0, device)
    pilots, size = pilots_of(scenario, stream.device), block_size(frame_bytes_of(scenario))
    with shared.progress_bar("frames") as progress:
        for start in range(0, count, size):
            scene = draw_channel(scenario, stream[start : start + size], snr_db, tx_power_dbm)
            yield (
                setup_bound(scene.setup, scene.truth, pilots.expand(len(scene), -1, -1)),
                {"snr_db": scene.truth.snr_db},
            )
            progress(start + len(scene), count)
