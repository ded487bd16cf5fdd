"""The horizontal axis of a figure of errors: the levels, or the values of a swept key."""

import dataclasses
import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from torchleo.core.log_axes import label_plainly
from torchleo.core.plotting import literal
from torchleo.evaluation.labels import Label
from torchleo.evaluation.summary import shown_values
from torchleo.scenario.scenario import Scenario

if TYPE_CHECKING:
    from torchleo.evaluation.results import Results

# Letters of tick labels that fit along a column.
_LETTERS = 40
# So few values, such as powers of two, make better ticks than round numbers do.
_MOST_OWN_TICKS = 6
# Room for rounded coordinates.
_MOST_BEND = math.radians(2)


@dataclasses.dataclass(frozen=True)
class Abscissa:
    """Where each point lies."""

    label: Label
    places: np.ndarray
    ticks: Sequence[str] | None = None
    """The points' names, if they have better ones than their places."""
    categories: bool = False
    """Whether the points have no order, so that no line may join them."""
    bandwidth: float | None = None
    """MHz for each unit of the places, if they stand for a bandwidth."""

    @classmethod
    def of_numbers(cls, label: Label, numbers: Sequence[float] | np.ndarray) -> "Abscissa":
        """A single number is a category, since it makes no curve."""
        places = np.asarray(numbers, float) * label.factor
        return cls(label, places) if len(places) > 1 else cls.of_names(label, [f"{places[0]:g}"])

    @classmethod
    def of_names(cls, label: Label, names: Sequence[str]) -> "Abscissa":
        """Side by side, in this order."""
        return cls(label, np.arange(len(names)), names, categories=True)

    @classmethod
    def of_key(cls, results: "Results") -> "Abscissa":
        """Numbers in their unit, surfaces by their elements, users on a line by distance, all else as categories."""
        assert results.key is not None
        key, scenarios, (label, texts) = results.key, [part.scenario for part in results.parts], shown_values(results)
        names = [literal(text) for text in texts]
        numbers = [value for value in results.values if not isinstance(value, str)]
        if len(numbers) == len(names) > 1:
            axis = cls.of_numbers(label, numbers)
            if key in ("radio.subcarriers", "radio.subcarrier_spacing_hz"):
                megahertz = scenarios[0].radio.subcarriers * scenarios[0].radio.subcarrier_spacing_hz / 1e6
                return dataclasses.replace(axis, bandwidth=megahertz / axis.places[0])
            return axis
        if key.endswith(".shape"):
            elements = [math.prod(getattr(one, key.partition(".")[0]).shape) for one in scenarios]
            if len(set(elements)) == len(names) > 1:
                return cls(label, np.array(elements), names)
        if key == "user.position" and all(name.startswith("[") for name in names):
            distances = [round(one.user.farthest_from(one.ris.position), 6) for one in scenarios]
            if len(set(distances)) == len(names) > 1 and _along_one_line(scenarios, np.argsort(distances)):
                return cls.of_numbers(Label("Distance from the RIS", "m"), distances)
        return cls.of_names(label, names)

    @property
    def logarithmic(self) -> bool:
        """Whether the places lie more evenly on such an axis. Decibels are logarithms already."""
        places = np.unique(self.places)
        if self.categories or len(places) < 3 or places[0] <= 0 or self.label.unit.startswith(("dB", "°")):
            return False
        log_steps, steps = np.diff(np.log(places)), np.diff(places)
        return bool(places[-1] >= 4 * places[0] and log_steps.std() / log_steps.mean() < steps.std() / steps.mean())

    def apply(self, axes: Axes, below: bool = True, above: bool = True) -> None:
        """Set the scale and the ticks; the label if `below`, and any bandwidths if `above`."""
        axes.set(xscale="log" if self.logarithmic else "linear", xlabel=literal(str(self.label)) if below else "")
        if self.categories:
            axes.set_xlim(-0.5, len(self.places) - 0.5)
            axes.grid(False, axis="x")
        if self.ticks is not None:
            self._name_ticks(axes, self.ticks)
        elif self.logarithmic and len(self.places) <= _MOST_OWN_TICKS:
            self._name_ticks(axes, [f"{place:g}" for place in self.places])
        elif self.logarithmic:
            label_plainly(axes.xaxis)
        else:
            whole = bool((self.places % 1 == 0).all())
            axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=whole))
        if above and (factor := self.bandwidth) is not None:
            top = axes.secondary_xaxis("top", (lambda x: np.multiply(x, factor), lambda x: np.divide(x, factor)))
            top.set_xlabel("Bandwidth (MHz)", fontsize=axes.xaxis.label.get_fontsize())
            top.tick_params(labelsize=axes.xaxis.label.get_fontsize(), width=0.6)
            if self.logarithmic and len(self.places) <= _MOST_OWN_TICKS:
                top.set_xticks(factor * axes.get_xticks(), [f"{factor * tick:.4g}" for tick in axes.get_xticks()])
                top.xaxis.set_minor_locator(NullLocator())
            elif self.logarithmic:
                label_plainly(top.xaxis)

    def _name_ticks(self, axes: Axes, names: Sequence[str]) -> None:
        """Level if they fit and slanted if not; those that would still overprint are left out."""
        along = np.log(self.places) if self.logarithmic else self.places
        span = np.ptp(along) + self.categories
        letters = _LETTERS * axes.get_position().width * axes.figure.bbox.width / axes.figure.dpi / 2.7
        shown: list[int] = []
        for index in np.argsort(along):
            if not shown or (along[index] - along[shown[-1]]) / span * letters >= 2.5:
                shown.append(index)
        room = min(np.diff(along[shown]), default=span) / span * letters - 1
        texts = [textwrap.shorten(names[index], 40, placeholder="…") for index in shown]
        texts = [text if len(text) > 1 else names[index][:40] for text, index in zip(texts, shown, strict=True)]
        if max(len(word) for text in texts for word in ["", *text.split()]) <= room:
            axes.set_xticks(self.places[shown], [textwrap.fill(text, int(room)) for text in texts])
        else:
            axes.set_xticks(self.places[shown], texts, rotation=45, ha="right", rotation_mode="anchor")
        axes.xaxis.set_minor_locator(NullLocator())


def _along_one_line(scenarios: Sequence[Scenario], order: np.ndarray) -> bool:
    """Whether each step from one user to the next has the same direction. If not, distance is not all that changes."""
    steps = np.diff(np.array([one.user.position for one in scenarios])[order], axis=0)
    directions = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    return bool((directions @ directions[0] > math.cos(_MOST_BEND)).all())
