"""`torchleo map`."""

from pathlib import Path
from typing import Annotated

import typer

from torchleo.cli import shared
from torchleo.core.text import csv_text, printable


def ground_map(
    scenario: shared.ScenarioName,
    snr_db: Annotated[float, typer.Option(help=shared.SNR_HELP)] = 60.0,
    estimator: Annotated[
        str | None, typer.Option(help=f"Draw its error beside the bound: {shared.ESTIMATORS_HELP}.")
    ] = None,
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
    titles: shared.Titles = True,
) -> None:
    """Draw the position bound over the ground that user.x and user.y span."""
    settings = shared.load_scenario(scenario, assignments)
    from torchleo.core.atomic import refuse_existing, write_text
    from torchleo.core.devices import resolve_device
    from torchleo.core.plotting import check_picture_path, save_figure
    from torchleo.evaluation.ground_map import map_figure, map_ground
    from torchleo.locating import choose

    check_picture_path(out, overwrite)
    refuse_existing(out.with_suffix(".csv"), overwrite)
    chosen = choose(estimator, checkpoint) if estimator or checkpoint else None
    points = (12 if chosen else 40) if points is None else points
    trials = (12 if chosen else 4) if trials is None else trials
    with shared.progress_bar("frames") as progress:
        found = map_ground(settings, snr_db, points, trials, chosen, seed, resolve_device(device), progress)
    save_figure(map_figure(found, estimator or "learned", titles), out, overwrite)
    write_text(out.with_suffix(".csv"), csv_text(found.rows()), overwrite)
    print(printable(str(out)))
