"""`torchleo train`."""

from pathlib import Path
from typing import Annotated

import typer

from torchleo.cli import shared
from torchleo.core.text import printable


def train(
    recipe: Annotated[Path, typer.Argument(help="A TOML recipe, such as training/refinement.toml.")],
    out: Annotated[
        Path | None, typer.Option(help="Folder for weights and logs. Default: runs/ and the recipe's name.")
    ] = None,
    assignments: shared.Assignments = None,
    device: shared.Device = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Train a network on data made on the fly, and print the path of its weights.

    SIGTERM and Ctrl-C save a checkpoint, and the same command goes on from it. Under torchrun or srun it is
    data-parallel.
    """
    from torchleo.core.processes import is_first_process
    from torchleo.learning.training import run
    from torchleo.scenario.tables import parse_assignments

    overrides, folder = parse_assignments(assignments or []), out or Path("runs") / recipe.stem
    weights = run.train(recipe, folder, overrides=overrides, device=device, overwrite=overwrite, progress=True)
    if is_first_process():
        print(printable(str(weights)))
