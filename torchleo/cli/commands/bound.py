"""`torchleo bound`."""

import dataclasses
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchleo.cli import shared
from torchleo.core.errors import InputError
from torchleo.core.text import rows_of

if TYPE_CHECKING:
    from torchleo.bounds.bound import Bound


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
    from torchleo.core.devices import block_size
    from torchleo.simulator.pilots import grid_of, pilots_of
    from torchleo.simulator.scene import frame_bytes_of
    from torchleo.simulator.simulation import draw_channel, frame_stream

    scenario, stream = shared.load_scenario(source, assignments), frame_stream(count, seed, 0, device)
    pilots, size = pilots_of(scenario, stream.device), block_size(frame_bytes_of(scenario))
    with shared.progress_bar("frames") as progress:
        for start in range(0, count, size):
            scene = draw_channel(scenario, stream[start : start + size], snr_db, tx_power_dbm)
            yield (
                setup_bound(scene.setup, scene.truth, pilots, grid_of(scenario)),
                {"snr_db": scene.truth.snr_db},
            )
            progress(start + len(scene), count)
