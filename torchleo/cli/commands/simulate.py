"""`torchleo simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from torchleo.cli import shared
from torchleo.core.errors import InputError
from torchleo.core.text import printable


def simulate(
    scenario: shared.ScenarioName,
    out: Annotated[Path, typer.Option(help="A .npz, .mat or .sigmf-meta file.")],
    count: Annotated[int, typer.Option(help="Frames to write.")] = 1,
    users: Annotated[int | None, typer.Option(help="In place of --count: whole sequences to write.")] = None,
    snr_db: shared.Snr = None,
    tx_power_dbm: shared.TxPower = None,
    seed: shared.Seed = 0,
    noise: Annotated[bool, typer.Option(help="Whether to add the noise.")] = True,
    shard_size: Annotated[int | None, typer.Option(help="Frames in each of several numbered files.")] = None,
    mat_version: Annotated[str, typer.Option(help="5 or 7.3.")] = "5",
    datatype: Annotated[str, typer.Option(help="cf32 or ci16, for SigMF.")] = "cf32",
    sample_rate: Annotated[float | None, typer.Option(help="In Hz, for SigMF. Default: the lowest that fits.")] = None,
    assignments: shared.Assignments = None,
    device: shared.Device = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Write a frame file, truth included."""
    settings = shared.load_scenario(scenario, assignments)
    from torchleo.io.export import export, shards
    from torchleo.io.writing import Destination
    from torchleo.simulator.simulation import frame_stream

    if users is not None:
        if count != 1 or users < 1:
            raise InputError("give --count or --users, not both, and 1 or more")
        count = users * settings.frames_per_user
    elif count % settings.frames_per_user:
        shared.complain(f"note: a user has {settings.frames_per_user} frames; --users writes whole sequences")
    stream = frame_stream(count, seed, 0, device)
    parts = [
        (Destination(path, overwrite, mat_version, datatype, sample_rate), part)
        for path, part in shards(out, stream, shard_size)
    ]
    with shared.progress_bar("frames") as progress:
        for destination, part in parts:
            export(settings, part, destination, snr_db, tx_power_dbm, noise, lambda done: progress(done, count))
            print(printable(str(destination.files[0])))
