"""`torchleo evaluate`."""

from pathlib import Path
from typing import Annotated

import typer

from torchleo.cli import shared
from torchleo.core.errors import InputError
from torchleo.core.text import printable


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
    sweep: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B",
            help="Sweep a scenario key, as in ris.shape=8x8,16x16. Unless levels are given, each value runs at "
            "link.tx_power_dbm. At a fixed --snr-db, more symbols or a stronger link add no energy.",
        ),
    ] = None,
    bounds_only: Annotated[bool, typer.Option("--bounds-only", help="No estimators, which takes seconds.")] = False,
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
    latex: Annotated[bool, typer.Option("--latex", help="Print the table as LaTeX.")] = False,
    titles: shared.Titles = True,
) -> None:
    """Compare estimators with the bound: a table, figures and results.csv.

    Run again after an interruption, it goes on where it stopped. Under torchrun or srun the processes share the work.
    """
    if sweep and len(sweep) > 1:
        raise InputError("give --sweep once; --snr-db or --tx-power-dbm may be swept beside it")
    values = shared.swept_values(sweep[0]) if sweep else None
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
            sweep=values,
            bounds_only=bounds_only,
            titles=titles,
        )
    if is_first_process():
        where = f"Tables and figures: {printable(str(results.folder))}"
        print(f"{results.to_latex()}% {where}" if latex else f"{results}\n{where}")
