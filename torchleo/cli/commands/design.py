"""`torchleo design`."""

from pathlib import Path
from typing import Annotated

import typer

from torchleo.cli import shared
from torchleo.core.text import printable


def design(
    scenario: shared.ScenarioName,
    out: Annotated[Path, typer.Option(help="A .npz or .mat file; a picture of the beams goes to a .png beside it.")],
    steps: Annotated[int, typer.Option(help="Steps of the optimiser.")] = 600,
    seed: Annotated[int, typer.Option(help="Chooses the first phases, and the users and satellites drawn.")] = 0,
    assignments: shared.Assignments = None,
    device: shared.Device = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Design RIS profiles that lower the position error. Use them with --set ris.profile_file=FILE."""
    settings = shared.load_scenario(scenario, assignments)
    from torchleo.surfaces import design

    design.design(settings, out, steps=steps, seed=seed, device=device, overwrite=overwrite, progress=True)
    print(printable(str(out)))
