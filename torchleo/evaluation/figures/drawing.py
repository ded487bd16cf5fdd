"""`Results.plot`: the panels of each kind of figure, and the legend, notes and title round them."""

from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchleo.core.errors import InputError
from torchleo.core.plotting import (
    COLUMN,
    annotate,
    annotate_given,
    figure_of,
    given_axes,
    legend_keys,
    literal,
    new_figure,
    new_panels,
)
from torchleo.core.text import suggestion
from torchleo.evaluation.figures.choice import Choice
from torchleo.evaluation.figures.errors import draw_errors, draw_parameters
from torchleo.evaluation.figures.trials import draw_cdf, draw_time
from torchleo.evaluation.summary import caveats, counted_trials

if TYPE_CHECKING:
    from torchleo.evaluation.results import Results

KINDS = {"rmse": draw_errors, "parameters": draw_parameters, "cdf": draw_cdf, "time": draw_time}


def kinds_of(results: "Results") -> list[str]:
    """The figures that these results have."""
    lacking = {"cdf": not results.estimators, "time": results.scenario.sequence is None}
    return [kind for kind in KINDS if not lacking.get(kind)]


def draw(choice: Choice, kind: str, ax: Any, title: str | bool, notes: bool) -> Figure:
    """As `Results.plot` describes it."""
    results, drawn = choice.results, list[Axes]()
    if kind not in kinds_of(results):
        raise InputError(f"these results have no figure {kind!r}; {suggestion(str(kind), kinds_of(results))}")

    def panels(count: int) -> list[Axes]:
        advice = "; give as many, or choose fewer by levels= or from results.parts"
        drawn.extend(_new_panels(kind, count) if ax is None else given_axes(ax, count, advice))
        return drawn

    said = [*KINDS[kind](choice, panels), *_about_tracking(choice, kind), *caveats(results)]
    heading = f"{literal(results.scenario.name)}, {counted_trials(results)} a point" if title is True else title or None
    if ax is not None:
        return annotate_given(drawn, heading)
    for axes in drawn if kind in ("cdf", "time") else []:
        axes.label_outer()
    return annotate(figure_of(drawn[0]), legend_keys(drawn), said if notes else [], heading)


def _about_tracking(choice: Choice, kind: str) -> list[str]:
    """A track under its bound would read as an error."""
    sequence, bounds = choice.results.scenario.sequence, set(choice.bounds_on(choice.quantity))
    if kind == "cdf" or sequence is None or sequence.motion != "turns" or not choice.estimators:
        return []
    note = "The bounds along a track assume random accelerations. These users turn smoothly, so a track can do better."
    return [note] if bounds & {"filter_bound", "smoother_bound"} else []


def _new_panels(kind: str, count: int) -> list[Axes]:
    if kind in ("rmse", "parameters"):
        return new_panels(count, height=2.4 if kind == "rmse" else 1.9)[1]
    panels = new_figure(count, 1, size=(COLUMN, 0.9 + 1.4 * count))[1]
    for axes in panels[1:]:
        axes.sharex(panels[0])
    return panels
