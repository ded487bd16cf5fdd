"""What lies within one level: the error's distribution over the trials, and its course along a sequence."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from torchleo.core.log_axes import label_plainly
from torchleo.core.plotting import set_panel_title
from torchleo.evaluation.figures.choice import Choice, spread
from torchleo.evaluation.figures.errors import Panels
from torchleo.evaluation.figures.style import BOUND_LINES, WIDER, drawable, layers, scale_errors, styles, widened
from torchleo.evaluation.job import QUANTITIES
from torchleo.evaluation.labels import BOUND_NAMES, error_label
from torchleo.evaluation.statistics import STATISTICS, root_mean_square

if TYPE_CHECKING:
    from torchleo.evaluation.sequence_results import SequenceResults

_MOST_PANELS = 3
# More steps than this add nothing that print can show, and make a PDF large.
_MOST_STEPS = 2000


def draw_cdf(choice: Choice, panels: Panels) -> list[str]:
    """The empirical distribution function of the error's size. Returns the notes."""
    results, points, label = choice.results, choice.points(_MOST_PANELS), error_label(choice.quantity, "error")
    columns, lacking = [results.estimators.index(name) for name in choice.estimators], False
    drawn, wider = panels(len(points)), False
    for axes, (part, level, title) in zip(drawn, points, strict=True):
        sizes = results.parts[part].magnitudes[level, ..., QUANTITIES.index(choice.quantity)][:, columns]
        ranks = np.array(spread(range(len(sizes)), _MOST_STEPS))
        curves, shares = (label.factor * np.sort(sizes, 0)[ranks].T).clip(1e-9), (ranks + 1) / len(sizes)
        wider |= widened(widths := layers(list(curves)))
        for index, (name, curve, size) in enumerate(zip(choice.estimators, curves, widths, strict=True)):
            style: dict[str, Any] = styles(results.estimators)[name] | size | {"markevery": (0.04 + 0.03 * index, 0.25)}
            axes.step([curve[0], *curve], [0, *shares], where="post", label=choice.name(name), **style)
        axes.set(xlabel=str(label), ylabel="Share of frames", ylim=(0, 1.02))
        if np.isfinite(sizes).any():
            axes.set_xscale("log")
            label_plainly(axes.xaxis)
        set_panel_title(axes, title)
        lacking |= bool(np.isinf(sizes).any())
    return ["A curve stops short of 1 by the share of frames with no estimate."] * lacking + [WIDER] * wider


def draw_time(choice: Choice, panels: Panels) -> list[str]:
    """The error over the users at each step of a sequence, with the bounds. Returns the notes."""
    points, quantity = choice.points(_MOST_PANELS), QUANTITIES.index(choice.quantity)
    label = error_label(choice.quantity, choice.statistic if choice.estimators else "bound")
    wider = False
    for axes, (part, level, title) in zip(panels(len(points)), points, strict=True):
        results = cast("SequenceResults", choice.results.parts[part])
        times, sequence = results.times, results.scenario.sequence
        errors = STATISTICS[choice.statistic](results.at_steps(results.magnitudes[..., quantity])[level], 0)
        curves = [drawable(label.factor * errors[:, results.estimators.index(name)]) for name in choice.estimators]
        wider |= widened(widths := layers(curves))
        for index, (name, curve, size) in enumerate(zip(choice.estimators, curves, widths, strict=True)):
            every = len(times) // 8 + 1
            style: dict[str, Any] = styles(results.estimators)[name] | size | {"markevery": (index % every, every)}
            axes.plot(times, curve, label=choice.name(name), **style)
        for name in choice.bounds_on(choice.quantity):
            bound = label.factor * root_mean_square(results.at_steps(results.frames[name][..., quantity])[level], 0)
            line = {"linestyle": BOUND_LINES[name], "linewidth": 0.9, "marker": "_" if len(times) == 1 else ""}
            legend = choice.name(name, "CRLB of one frame" if name == "crlb" else BOUND_NAMES[name])
            axes.plot(times, drawable(bound), color="black", label=legend, **line)
        if sequence is not None and sequence.blockage is not None and sequence.blockage[0] <= sequence.duration:
            begin, end = sequence.blockage
            axes.axvspan(begin, min(end, sequence.duration), color="0.9", zorder=0, label="Blockage")
        axes.set(xlabel="Time (s)", ylabel=str(label))
        scale_errors(axes)
        set_panel_title(axes, title)
    return [WIDER] * wider
