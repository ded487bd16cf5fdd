"""Figures made without pyplot, so that no window opens and no global setting changes."""

from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchleo.core.atomic import atomic_path
from torchleo.core.text import printable


def new_figure(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """A figure of this size in inches, and its panels in reading order."""
    figure = Figure(figsize=size, dpi=160, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in panels:
        axes.grid(alpha=0.25, linewidth=0.5)
        axes.set_axisbelow(True)
    return figure, panels


def literal(text: str) -> str:
    """A user's text as a label: not read as mathematics, and not hidden from a legend by an underscore."""
    text = printable(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def save_figure(figure: Figure, path: Path, overwrite: bool) -> None:
    """Write in the format of the suffix. PDFs embed TrueType fonts, as publishers ask."""
    kind = path.suffix[1:].lower()
    # With an engine, every save would lay the figure out anew and draw it twice.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)
    with atomic_path(path, overwrite) as partial, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(partial, format=kind, dpi="figure", metadata={"CreationDate": None} if kind == "pdf" else None)
