"""`torchleo scenario`."""

import sys
from typing import Annotated

import typer

from torchleo.cli import shared


def scenario(
    name: Annotated[str | None, typer.Argument(metavar="[SCENARIO]", help="A preset, or a TOML file.")] = None,
    assignments: shared.Assignments = None,
) -> None:
    """Print a scenario as commented TOML to start from, or with no argument list the presets."""
    from torchleo.scenario.scenario import preset_names

    sys.stdout.write(
        "\n".join(preset_names()) + "\n" if name is None else shared.load_scenario(name, assignments).to_toml()
    )
