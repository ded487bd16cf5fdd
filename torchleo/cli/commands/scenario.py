"""`torchleo scenario`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from torchleo.cli import shared
from torchleo.core.errors import InputError
from torchleo.core.text import printable


def scenario(
    name: Annotated[str | None, typer.Argument(metavar="[SCENARIO]", help="A preset, or a TOML file.")] = None,
    assignments: shared.Assignments = None,
    plot: Annotated[Path | None, typer.Option(help="Draw its scene to a .png, .pdf or .svg instead.")] = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Print a scenario as commented TOML to start from, or with no argument list the presets."""
    from torchleo.scenario.scenario import preset_names

    if name is None and plot is not None:
        raise InputError("--plot needs a scenario to draw, such as street")
    if name is None:
        print("\n".join(preset_names()))
    elif plot is None:
        sys.stdout.write(shared.load_scenario(name, assignments).to_toml())
    else:
        from torchleo.core.plotting import check_picture_path, save_figure
        from torchleo.pictures.scene import plot_scene

        check_picture_path(plot, overwrite)
        save_figure(plot_scene(shared.load_scenario(name, assignments)), plot, overwrite)
        print(printable(str(plot)))
