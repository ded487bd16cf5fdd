"""`evaluate` and `map`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torchleo.cli import shared
from torchleo.core.errors import InputError
from torchleo.core.text import csv_text, printable

if TYPE_CHECKING:
    from torchleo.evaluation.results import Results

_ESTIMATORS = "paper, ml, bayes, learned, regression, prior, or your own as module:name"


def evaluate(
    scenario: shared.ScenarioName = "street",
    estimators: Annotated[str | None, typer.Option(metavar="A,B", help=f"Of {_ESTIMATORS}.")] = None,
    snr_db: Annotated[str | None, typer.Option(metavar="40,50", help=shared.SNR_HELP)] = None,
    tx_power_dbm: Annotated[str | None, typer.Option(metavar="24,34", help="Sweep the transmit power instead.")] = None,
    trials: Annotated[int | None, typer.Option(help="Frames at each level.")] = None,
    seed: shared.Seed = 0,
    out: Annotated[Path | None, typer.Option(help="Folder for the results. Default: a new one in results/.")] = None,
    checkpoint: shared.Checkpoint = None,
    assignments: shared.Assignments = None,
    device: shared.Device = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Compare estimators with the bound: a table, figures and results.csv.

    Run again after an interruption, it goes on where it stopped. Under torchrun the processes share the work.
    """
    settings = shared.load_scenario(scenario, assignments)
    from torchleo.core.processes import is_first_process
    from torchleo.evaluation import comparison

    with shared.progress_bar("frames") as progress:
        results = comparison.evaluate(
            settings,
            None if estimators is None else estimators.split(","),
            snr_db=None if snr_db is None else shared.numbers(snr_db, "--snr-db"),
            tx_power_dbm=None if tx_power_dbm is None else shared.numbers(tx_power_dbm, "--tx-power-dbm"),
            trials=trials,
            seed=seed,
            device=device,
            checkpoint=checkpoint,
            out=out,
            under="results",
            overwrite=overwrite,
            progress=progress,
        )
    if is_first_process():
        print(_table(results))


def _table(results: "Results") -> str:
    first, radio = results.estimators[0], results.scenario.radio
    columns = {"SNR (dB)": [f"{value:.4g}" for value in results.snr_db]}
    for bound in ("crlb", "mcrb") if results.scenario.effects.active else ("crlb",):
        columns[bound.upper()] = [f"{value:.3g}" for value in results.column(bound, first)]
    for name in results.estimators:
        cells = zip(results.column("rmse", name), results.column("flagged", name), strict=True)
        columns[printable(name)] = [
            f"{rmse:.3g}" + (f" ({share:.0%})" if share >= 0.005 else "") for rmse, share in cells
        ]
    widths = [max(map(len, [name, *cells])) + 2 for name, cells in columns.items()]
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    lines = [
        f"{printable(results.scenario.name)}: position RMSE in metres over all {results.scenario.sweep.trials} trials "
        "(share of frames flagged)",
        *("".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows),
        f"The SNR is the whole frame's: {10 * math.log10(radio.subcarriers * radio.symbols):.1f} dB above a sample's.",
        f"Tables and figures: {printable(str(results.folder))}",
    ]
    return "\n".join(lines)


def ground_map(
    scenario: shared.ScenarioName,
    snr_db: Annotated[float, typer.Option(help=shared.SNR_HELP)] = 60.0,
    estimator: Annotated[str | None, typer.Option(help=f"Draw its error beside the bound: {_ESTIMATORS}.")] = None,
    points: Annotated[
        int | None, typer.Option(help="Cells along each side. Default: 40, or 12 with an estimator.")
    ] = None,
    trials: Annotated[
        int | None, typer.Option(help="Frames in each cell. Default: 4, or 12 with an estimator.")
    ] = None,
    out: Annotated[Path, typer.Option(help="A .png, .pdf or .svg file; the numbers go to a .csv beside it.")] = Path(
        "map.png"
    ),
    seed: shared.Seed = 0,
    checkpoint: shared.Checkpoint = None,
    assignments: shared.Assignments = None,
    device: shared.Device = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Draw the position bound over the ground that user.x and user.y span."""
    settings = shared.load_scenario(scenario, assignments)
    from torchleo.core.atomic import refuse_existing, write_text
    from torchleo.core.devices import resolve_device
    from torchleo.core.plotting import save_figure
    from torchleo.evaluation.ground_map import map_figure, map_ground
    from torchleo.locating import choose

    if out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{out}: the name must end in .png, .pdf or .svg")
    for path in (out, out.with_suffix(".csv")):
        refuse_existing(path, overwrite)
    chosen = choose(estimator, checkpoint) if estimator or checkpoint else None
    points = (12 if chosen else 40) if points is None else points
    trials = (12 if chosen else 4) if trials is None else trials
    with shared.progress_bar("frames") as progress:
        found = map_ground(settings, snr_db, points, trials, chosen, seed, resolve_device(device), progress)
    save_figure(map_figure(found, estimator or "learned"), out, overwrite)
    write_text(out.with_suffix(".csv"), csv_text(found.rows()), overwrite)
    print(printable(str(out)))
