"""The error against the level or a swept key, with its interval and the bounds."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from torchleo.core.plotting import set_panel_title
from torchleo.evaluation.figures.abscissa import Abscissa
from torchleo.evaluation.figures.choice import Choice, spread
from torchleo.evaluation.figures.style import (
    BOUND_LEGENDS,
    BOUND_LINES,
    PALETTE,
    WIDER,
    drawable,
    layers,
    scale_errors,
    styles,
    widened,
)
from torchleo.evaluation.labels import BOUND_NAMES, QUANTITY_LABELS, error_label

Panels = Callable[[int], list[Axes]]
"""Gives as many axes as a figure needs."""
_MOST_PANELS = 6
# A judgement: curves within 1% of each other are one to the eye.
_ALIKE = 0.01
_NOTES = {
    "band": "The 95% intervals come from resampling the trials.",
    "under crlb": "An estimator can pass under the CRLB with a prior or a limited search, or by chance in few trials.",
    "under mcrb": "The misspecified bound (MCRB) holds for a receiver that fits two clean paths to the frame. "
    "An estimator that allows for echoes and flaws can pass far under it.",
    "tied": "The CRLB leaves each path's parameters free. A joint fit ties them to one user by the geometry, "
    "and is held only by the tied bound.",
    "gap": "A point is missing where a frame had no estimate, or a bound is infinite.",
}


class Cut(NamedTuple):
    """The points along the horizontal axis, for one value of whatever else was swept."""

    name: str
    points: np.ndarray
    """Indices of the results' level axis."""


@dataclasses.dataclass
class _Drawing:
    choice: Choice
    abscissa: Abscissa
    notes: dict[str, str] = dataclasses.field(default_factory=dict)

    def panel(self, axes: Axes, cuts: Sequence[Cut], quantity: str, below: bool = True, above: bool = True) -> None:
        """One cut in the estimators' colours, or several in their own."""
        choice, results, overlaid = self.choice, self.choice.results, len(cuts) > 1
        label = error_label(quantity, choice.statistic if choice.estimators else "bound")
        looks: list[dict[str, Any]] = [{"color": colour, "marker": marker} for colour, marker in PALETTE]
        curves = []
        for cut, look in zip(cuts, looks, strict=False):
            for name in choice.estimators:
                columns = ("rmse", "rmse_low", "rmse_high") if choice.statistic == "rmse" else (choice.statistic,)
                values = label.factor * np.array([results.column(one, name, quantity)[cut.points] for one in columns])
                if not np.isnan(values[0]).all():
                    style = look if overlaid else styles(results.estimators)[name]
                    curves.append((cut.name if overlaid else choice.name(name), values, style))
        self._estimators(axes, curves)
        if overlaid and curves:
            axes.plot([], [], color="black", linewidth=1, label=choice.name(choice.estimators[0]))
        for cut, look in zip(cuts, looks, strict=False):
            if overlaid and not curves:
                axes.plot([], [], **look, linestyle="", markersize=3, label=cut.name)
            for name in choice.bounds_on(quantity):
                values = label.factor * results.bound(name, quantity)[cut.points]
                self._bound(axes, name, values, look if overlaid else {"color": "black", "marker": "o"}, not curves)
                self._explain(name, cut, quantity)
        axes.set(ylabel=str(label))
        scale_errors(axes)
        self.abscissa.apply(axes, below, above)

    def _estimators(self, axes: Axes, curves: Sequence[tuple[str, np.ndarray, dict[str, Any]]]) -> None:
        order, categories = np.argsort(self.abscissa.places), self.abscissa.categories
        places, sizes = self.abscissa.places[order], layers([values[0] for _, values, _ in curves])
        if not categories and widened(sizes):
            self.notes["wider"] = WIDER
        for index, (name, values, style) in enumerate(curves):
            middle, *band = drawable(values[:, order])
            if categories:
                aside = places + 0.7 * ((index + 0.5) / len(curves) - 0.5)
                axes.plot(aside, middle, linestyle="", markersize=4, label=name, **style)
            else:
                every = len(places) // 16 + 1
                axes.plot(places, middle, label=name, markevery=every, **style, **sizes[index])
            if band and categories:
                axes.vlines(aside, *band, color=style["color"], linewidth=1)
            elif band:
                axes.fill_between(places, *band, color=style["color"], alpha=0.16, linewidth=0)
            if np.isinf(values[0]).any():
                self.notes["gap"] = _NOTES["gap"]
        if curves and self.choice.statistic == "rmse":
            self.notes["band"] = _NOTES["band"]
            if categories:
                axes.plot([], [], "|", color="0.3", markersize=8, label="95% interval")
            else:
                axes.fill_between([], [], color="0.5", alpha=0.25, linewidth=0, label="95% interval")

    def _bound(self, axes: Axes, name: str, values: np.ndarray, look: dict[str, Any], marked: bool) -> None:
        order = np.argsort(self.abscissa.places)
        places, shown = self.abscissa.places[order], drawable(values[order])
        line = {"linestyle": BOUND_LINES[name], "linewidth": 0.9}
        if self.abscissa.categories:
            ends = (places[:, None] + [-0.4, 0.4, np.nan]).ravel()
            axes.plot(ends, shown.repeat(3), color=look["color"], **line)
        else:
            marks: dict[str, Any] = {
                "marker": look["marker"] if marked else "",
                "markersize": 3,
                "markevery": len(places) // 16 + 1,
            }
            axes.plot(places, shown, color=look["color"], **line, **marks)
        legend = self.choice.name(name, BOUND_LEGENDS.get(name, BOUND_NAMES[name]))
        if legend not in axes.get_legend_handles_labels()[1]:
            axes.plot([], [], color="black", label=legend, **line)
        if np.isinf(values).any():
            self.notes["gap"] = _NOTES["gap"]

    def _explain(self, bound: str, cut: Cut, quantity: str) -> None:
        """Say why an estimator lies under this bound, if one does by more than chance."""
        results = self.choice.results
        if bound == "crlb_tied":
            self.notes["tied"] = _NOTES["tied"]
        # On a sequence, each estimator has a bound of its own.
        elif bound in ("crlb", "mcrb") and results.scenario.sequence is None:
            limit = results.bound(bound, quantity)
            limit = np.fmin(limit, results.bound("crlb_tied", quantity)) if bound == "crlb" else limit
            highs = (results.column("rmse_high", name, quantity) for name in self.choice.estimators)
            if any((high < limit)[cut.points].any() for high in highs):
                self.notes[bound] = _NOTES[f"under {bound}"]

    def said(self, cuts: Sequence[Cut], quantity: str) -> list[str]:
        """The notes, with one for each group of estimators whose curves coincide."""
        choice, points = self.choice, np.concatenate([cut.points for cut in cuts])
        curves = {name: choice.results.column(choice.statistic, name, quantity)[points] for name in choice.estimators}
        groups: dict[str, list[str]] = {}
        for name, curve in curves.items():
            twins = (one for one in groups if np.isfinite(curve).any() and np.allclose(curves[one], curve, _ALIKE, 0))
            groups.setdefault(next(twins, name), []).append(choice.name(name))
        alike = [
            f"{', '.join(names[:-1])} and {names[-1]} agree within 1% here." for names in groups.values() if names[1:]
        ]
        return [*self.notes.values(), *alike]


def draw_errors(choice: Choice, panels: Panels) -> list[str]:
    """One quantity. Returns the notes."""
    abscissa, cuts = _cuts(choice)
    drawing, overlaid = _Drawing(choice, abscissa), len(choice.estimators) <= 1
    shown = spread(cuts, len(PALETTE) if overlaid else _MOST_PANELS)
    groups = [shown] if overlaid else [[cut] for cut in shown]
    drawn = panels(len(groups))
    for axes, group in zip(drawn, groups, strict=True):
        drawing.panel(axes, group, choice.quantity)
        if len(groups) > 1:
            set_panel_title(axes, group[0].name)
    if len(drawn) > 1:
        ends = [end for axes in drawn if axes.get_yscale() == "log" for end in axes.get_ylim()] or [0, 1]
        for axes in drawn:
            axes.set_ylim(min(ends), max(ends))
    return [*_held(shown, cuts), *drawing.said(shown, choice.quantity)]


def draw_parameters(choice: Choice, panels: Panels) -> list[str]:
    """A panel for each quantity. If two things were swept, the last value of the second. Returns the notes."""
    abscissa, cuts = _cuts(choice)
    drawing, shown = (
        _Drawing(choice, abscissa),
        spread(cuts, len(PALETTE)) if len(choice.estimators) <= 1 else cuts[-1:],
    )
    for index, (axes, quantity) in enumerate(zip(panels(len(QUANTITY_LABELS)), QUANTITY_LABELS, strict=True)):
        drawing.panel(axes, shown, quantity, below=index >= 6, above=index < 3)
    return [*_held(shown, cuts), *drawing.notes.values()]


def _held(shown: Sequence[Cut], cuts: Sequence[Cut]) -> list[str]:
    """What no axis, title or legend says: a value that holds throughout, or that some are left out."""
    if len(shown) == 1:
        return [f"{shown[0].name}."] if shown[0].name else []
    return [f"{len(shown)} of the {len(cuts)} cases are drawn."] if len(shown) < len(cuts) else []


def _cuts(choice: Choice) -> tuple[Abscissa, list[Cut]]:
    results = choice.results
    grid = np.arange(len(results.snr_db)).reshape(len(results.parts), -1)
    if results.key is not None and choice.against != "level":
        abscissa = Abscissa.of_key(results)
        if choice.against == "key" or len(choice.levels) == 1 or not abscissa.categories:
            return abscissa, [Cut(choice.level_name(level), grid[:, level]) for level in choice.levels]
    cuts = [Cut(choice.value_name(part), points[list(choice.levels)]) for part, points in enumerate(grid)]
    return Abscissa.of_numbers(choice.level_label, choice.decibels), cuts
