"""`torchleo evaluate`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torchleo.cli import shared
from torchleo.core.text import printable

if TYPE_CHECKING:
    from torchleo.evaluation.results import Results


def evaluate(
    scenario: shared.ScenarioName = "street",
    estimators: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help=f"Of {shared.ESTIMATORS_HELP}; on sequences also filter, smoother, learned-filter, learned-smoother.",
        ),
    ] = None,
    snr_db: Annotated[str | None, typer.Option(metavar="40,50", help=shared.SNR_HELP)] = None,
    tx_power_dbm: Annotated[str | None, typer.Option(metavar="24,34", help="Sweep the transmit power instead.")] = None,
    trials: Annotated[
        int | None, typer.Option(help="Frames at each level, or users if the scenario has a sequence.")
    ] = None,
    seed: shared.Seed = 0,
    out: Annotated[Path | None, typer.Option(help="Folder for the results. Default: a new one in results/.")] = None,
    checkpoint: shared.Checkpoint = None,
    assignments: shared.Assignments = None,
    device: shared.Device = None,
    overwrite: shared.Overwrite = False,
    shortcut: Annotated[
        bool,
        typer.Option(
            "--shortcut", help="Make snapshots without frames, as if acquisition never failed. Faster; not for paper."
        ),
    ] = False,
) -> None:
    """Compare estimators with the bound: a table, figures and results.csv.

    Run again after an interruption, it goes on where it stopped. Under torchrun or srun the processes share the work.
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
            shortcut=shortcut,
        )
    if is_first_process():
        print(_table(results))


def _table(results: "Results") -> str:
    first, radio = results.estimators[0], results.scenario.radio
    columns = {"SNR (dB)": [f"{value:.4g}" for value in results.snr_db]}
    bounds = {bound.upper(): (bound, first) for bound in ("crlb", "mcrb") if bound in results.frames}
    if results.scenario.sequence is not None:
        bounds = {f"{printable(name)} bound": ("crlb", name) for name in results.estimators}
    for title, which in bounds.items():
        columns[title] = [f"{value:.3g}" for value in results.column(*which)]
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
        *(["Made by the shortcut: no frames, and acquisition never fails."] if results.shortcut else []),
        f"Tables and figures: {printable(str(results.folder))}",
    ]
    return "\n".join(lines)
