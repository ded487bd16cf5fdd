"""`torchleo bound`."""

import dataclasses
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchleo.cli import shared
from torchleo.core.errors import InputError
from torchleo.core.text import rows_of

if TYPE_CHECKING:
    from torchleo.bounds.bound import Bound
    from torchleo.signal.frames import Frames, Truth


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
    fuse: Annotated[
        bool,
        typer.Option("--fuse", help="One joint bound, for a user who stands still. In a scenario that is frame 0's."),
    ] = False,
    cfo_walk_ppb: shared.CfoWalk = None,
    range_sigma: shared.RangeSigma = None,
) -> None:
    """Print each frame's Cramér-Rao bounds in SI units. An infinite one is null in JSON, with its reason."""
    allowances = shared.clock_allowances(fuse, cfo_walk_ppb, range_sigma)
    from torchleo.bounds.crlb import crlb
    from torchleo.bounds.joint import joint_bound
    from torchleo.io.reading import FRAME_SUFFIXES

    from_scenario = Path(source).suffix.lower() not in FRAME_SUFFIXES
    if from_scenario:
        count = 1 if count is None else count
        blocks = _scenario_blocks(source, assignments, count, snr_db, tx_power_dbm, seed, device, one_user=fuse)
    elif assignments or any(value is not None for value in (count, snr_db, tx_power_dbm)):
        raise InputError("--set, --count, --snr-db and --tx-power-dbm go with a scenario; a file has its own")
    else:
        blocks = _file_blocks(source, layout, device)
    found: Iterable[tuple[Bound, dict[str, Any]]]
    if fuse:
        found = [(joint_bound(blocks, **allowances), {})]
    else:
        found = ((crlb(frames, truth), _further_columns(frames, truth, from_scenario)) for frames, truth in blocks)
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


def _further_columns(frames: "Frames", truth: "Truth", with_snr: bool) -> dict[str, Any]:
    """The SNR, and the hybrid bounds where the frames state sigmas."""
    from torchleo.bounds.hybrid import hybrid_bound
    from torchleo.model.geometry_errors import has_geometry_errors

    columns = {"snr_db": truth.snr_db} if with_snr else {}
    if has_geometry_errors(frames.setup):
        hybrid = hybrid_bound(frames, truth)
        columns |= {f"hybrid_{name}": getattr(hybrid, name) for name in ("position", "clock_bias", "cfo")}
    return columns


def _file_blocks(source: str, layout: str | None, device: str | None) -> Iterator[tuple["Frames", "Truth"]]:
    from torchleo.core.devices import resolve_device
    from torchleo.io.reading import FrameFile

    chosen = resolve_device(device)
    with FrameFile(source, layout) as file, shared.progress_bar("frames") as progress:
        for block in file.blocks():
            frames, truth = file.read_without_samples(block, chosen)
            if truth is None or truth.gains is None or truth.noise_variance is None:
                raise InputError(f"{source}: a bound needs true_position, true_gains and noise_variance")
            yield frames, truth
            progress(block.stop, len(file))


def _scenario_blocks(
    source: str,
    assignments: list[str] | None,
    count: int,
    snr_db: float | None,
    tx_power_dbm: float | None,
    seed: int,
    device: str | None,
    one_user: bool,
) -> Iterator[tuple["Frames", "Truth"]]:
    from torchleo.core.devices import block_size
    from torchleo.simulator.scene import frame_bytes_of
    from torchleo.simulator.simulation import draw_channel, frame_stream, without_samples

    scenario, stream = shared.load_scenario(source, assignments), frame_stream(count, seed, 0, device)
    size = block_size(frame_bytes_of(scenario))
    place = draw_channel(scenario, stream[:1]).truth.position if one_user else None
    with shared.progress_bar("frames") as progress:
        for start in range(0, count, size):
            scene = draw_channel(scenario, stream[start : start + size], snr_db, tx_power_dbm, place)
            yield without_samples(scenario, scene), scene.truth
            progress(start + len(scene), count)
