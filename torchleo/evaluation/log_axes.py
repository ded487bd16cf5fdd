"""Logarithmic axes that are quick to draw. Matplotlib's own take half of the time of a comparison's figures."""

import re
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager, markers
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatterSciNotation, NullLocator

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class _PlainPowers(LogFormatterSciNotation):
    """The usual labels, such as 2×10⁻¹, as plain text. That needs no parser of mathematics and no second font."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        label = super().__call__(x, pos)
        parts = re.fullmatch(r"\$\\mathdefault\{(.*)\^\{(-?\d+)\}\}\$", label)
        return label if parts is None else parts[1].replace(r"\times", "×") + parts[2].translate(_RAISED)


def _has_raised_digits() -> bool:
    """Whether the font has them. Matplotlib's own does, but a user may have chosen another, or TeX."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    return not matplotlib.rcParams["text.usetex"] and all(font.get_char_index(code) for code in _RAISED.values())


def lighten(axes: Axes) -> None:
    """Give finished axes plain labels, and one line of markers in place of minor ticks, which are five artists each."""
    for name, axis in (("x", axes.xaxis), ("y", axes.yaxis)):
        if axis.get_scale() != "log":
            continue
        if _has_raised_digits():
            axis.set_major_formatter(_PlainPowers())
            axis.set_minor_formatter(_PlainPowers(labelOnlyBase=False))
        (low, high), places = axis.get_view_interval(), np.asarray(axis.get_minorticklocs())
        # A short axis labels its minor ticks too.
        if any(axis.get_minor_formatter().format_ticks(list(places))):
            continue
        places = places[(places >= low) & (places <= high)]
        along_x = name == "x"
        style: dict[Any, Any] = matplotlib.rcParams
        ticks = Line2D(
            *((places, 0 * places) if along_x else (0 * places, places)),
            transform=axes.get_xaxis_transform() if along_x else axes.get_yaxis_transform(),
            linestyle="none",
            marker=markers.MarkerStyle(markers.TICKDOWN if along_x else markers.TICKLEFT),
            color=style[f"{name}tick.color"],
            markersize=style[f"{name}tick.minor.size"],
            markeredgewidth=style[f"{name}tick.minor.width"],
            clip_on=False,
            in_layout=False,
        )
        axis.set_minor_locator(NullLocator())
        axes.add_artist(ticks)
