"""Figures at the size of a journal's column, made without pyplot: no window opens and no global setting changes."""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchleo.core.atomic import atomic_path, refuse_existing
from torchleo.core.errors import InputError
from torchleo.core.fonts import choose_fonts, quiet_about_glyphs
from torchleo.core.text import printable

# In inches: one column and both columns of an IEEE journal.
COLUMN, PAGE = 3.5, 7.16
# The Okabe-Ito palette, which colour-blind readers can tell apart.
BLUE, GREEN, ORANGE, PINK, RED, SKY = "#0072B2", "#009E73", "#E69F00", "#CC79A7", "#D55E00", "#56B4E9"
_TEXT_POINTS, _NOTE_POINTS = 8.0, 7.0
# A letter's mean width over its height, with room to spare.
_LETTER_WIDTH = 0.53

Keys = Mapping[str, Artist]
"""The entries of a legend, by their labels."""


class Picture(Figure):
    """A figure that shows itself in a notebook, and embeds TrueType fonts in a PDF, as publishers ask."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """As Matplotlib's."""
        choose_fonts([self])
        with quiet_about_glyphs(), matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue(), {"width": round(125 * self.get_figwidth())}


def new_figure(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """A figure of this size in inches, and its panels in reading order."""
    with matplotlib.rc_context({"font.size": _TEXT_POINTS, "axes.linewidth": 0.6}):
        figure = Picture(figsize=size, dpi=300 if size[0] <= COLUMN else 200, layout="constrained")
        panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in panels:
        axes.grid(alpha=0.25, linewidth=0.5)
        axes.set_axisbelow(True)
        axes.tick_params(which="both", labelsize=_TEXT_POINTS, width=0.6)
    return figure, panels


def new_panels(count: int, height: float = 2.3) -> tuple[Figure, list[Axes]]:
    """One panel in a column, or several across the page in rows of this height."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure, panels = new_figure(rows, columns, size=(COLUMN if count == 1 else PAGE, rows * height))
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count]


def given_axes(ax: Any, count: int, advice: str = "") -> list[Axes]:
    """A user's `ax` as a list of so many."""
    panels = list(np.ravel(np.asarray(ax, object)))
    if not panels or not all(isinstance(one, Axes) for one in panels):
        raise InputError(f"ax must be Matplotlib axes, or a list of them, not {ax!r:.60}")
    if len(panels) != count:
        raise InputError(f"this figure has {count} panel{'' if count == 1 else 's'}, and ax has {len(panels)}{advice}")
    return panels


def figure_of(axes: Axes) -> Figure:
    """The whole figure, also of axes in a subfigure."""
    assert axes.figure is not None
    return axes.figure.figure


def set_panel_title(axes: Axes, title: str) -> None:
    """A title in the size of the axes' labels."""
    axes.set_title(title, fontsize=axes.xaxis.label.get_fontsize())


def add_colour_bar(mappable: Any, panels: Sequence[Axes], label: str, **options: Any) -> Axes:
    """A colour bar beside the last panel, as high as that is. Returns the bar's axes."""
    size, bar = panels[-1].xaxis.label.get_fontsize(), panels[-1].inset_axes((1.04, 0.0, 0.05, 1.0))
    figure_of(panels[-1]).colorbar(mappable, cax=bar, **options).set_label(label, fontsize=size)
    bar.tick_params(which="both", labelsize=size, width=0.6)
    return bar


def legend_keys(panels: Sequence[Axes]) -> Keys:
    """What has a label in any of the panels, each label once."""
    keys: dict[str, Artist] = {}
    for axes in panels:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            keys.setdefault(label, handle)
    return keys


def annotate(figure: Figure, keys: Keys, notes: Sequence[str] = (), title: str | None = None) -> Figure:
    """Add a title, and under the panels a legend and notes. The figure grows by their height, so they hide nothing."""
    width, height = figure.get_size_inches()
    renderer, margin, below = FigureCanvasAgg(figure).get_renderer(), 0.04, 0.0

    def wrapped(text: str, points: float) -> str:
        return textwrap.fill(text, int((width - 2 * margin) * 72 / (_LETTER_WIDTH * points)))

    def inches(artist: Artist) -> np.ndarray:
        with quiet_about_glyphs():
            return np.divide(artist.get_window_extent(renderer).size, figure.dpi)

    if notes:
        lines = wrapped(" ".join(notes), _NOTE_POINTS)
        text = figure.text(margin, margin, lines, size=_NOTE_POINTS, va="bottom", transform=figure.dpi_scale_trans)
        below = inches(text)[1] + margin
    # As many columns as fit, and no more than those rows need.
    for columns in sorted({math.ceil(len(keys) / rows) for rows in range(1, len(keys) + 1)}, reverse=True):
        legend = figure.legend(
            list(keys.values()),
            list(keys),
            loc="lower center",
            bbox_to_anchor=(width / 2, below),
            bbox_transform=figure.dpi_scale_trans,
            ncols=columns,
            frameon=False,
            fontsize=_NOTE_POINTS,
            columnspacing=1.2,
            handlelength=2.3,
            borderaxespad=0,
        )
        if (size := inches(legend))[0] <= width or columns == 1:
            below += size[1]
            break
        legend.remove()
    if title:
        height += inches(figure.suptitle(wrapped(title, _TEXT_POINTS), fontsize=_TEXT_POINTS))[1]
    figure.set_size_inches(width, height + below)
    figure.set_layout_engine("constrained", rect=(0, below / (height + below), 1, height / (height + below)))
    return figure


def annotate_given(panels: Sequence[Axes], title: str | None) -> Figure:
    """On a user's own axes: a legend in the first, and any title. The figure's size and layout stay theirs."""
    if keys := legend_keys(panels):
        panels[0].legend(list(keys.values()), list(keys), fontsize="small")
    if title and len(panels) == 1:
        panels[0].set_title(title)
    elif title:
        figure_of(panels[0]).suptitle(title)
    return figure_of(panels[0])


def literal(text: str) -> str:
    """A user's text as a label: not read as mathematics, and not hidden from a legend by an underscore."""
    return kept_in_legend(printable(text).replace("$", r"\$"))


def kept_in_legend(label: str) -> str:
    """Matplotlib leaves out a label that starts with an underscore."""
    return " " + label if label.startswith("_") else label


def check_picture_path(path: Path, overwrite: bool) -> None:
    """Stop early, before any work is done, if a figure could not be written there."""
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{path}: the name must end in .png, .pdf or .svg")
    refuse_existing(path, overwrite)


def save_figure(figure: Figure, path: Path, overwrite: bool) -> None:
    """Write atomically, in the format of the suffix. The same figure gives the same PDF."""
    kind = path.suffix[1:].lower()
    choose_fonts([figure])
    # With an engine, every save would lay the figure out anew and draw it twice.
    if engine := figure.get_layout_engine():
        with quiet_about_glyphs():
            engine.execute(figure)
        figure.set_layout_engine(None)
    with atomic_path(path, overwrite) as partial, quiet_about_glyphs():
        figure.savefig(partial, format=kind, dpi="figure", metadata={"CreationDate": None} if kind == "pdf" else None)
