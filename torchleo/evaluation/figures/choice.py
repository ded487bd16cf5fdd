"""Which of the results a figure shows, and under which names."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from torchleo.core.errors import InputError
from torchleo.core.plotting import kept_in_legend, literal
from torchleo.evaluation.labels import (
    BOUND_NAMES,
    POWER,
    QUANTITY_LABELS,
    SNR,
    STATISTIC_NAMES,
    Label,
    estimator_name,
    require_among,
)
from torchleo.evaluation.summary import shown_values, telling_bounds
from torchleo.evaluation.sweep import LEVEL_KEYS

if TYPE_CHECKING:
    from torchleo.evaluation.results import Results

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Choice:
    """The arguments of `Results.plot`, checked."""

    results: "Results"
    quantity: str
    statistic: str
    estimators: tuple[str, ...]
    bounds: tuple[str, ...] | None
    levels: tuple[int, ...]
    """Indices among each part's levels, from the weakest to the strongest."""
    every_level: bool
    """Whether the user named the levels, so that none may be left out."""
    against: str | None
    labels: Mapping[str, str]

    @classmethod
    def of(
        cls,
        results: "Results",
        quantity: str,
        statistic: str,
        estimators: Sequence[str] | None,
        bounds: Sequence[str] | None,
        levels: float | Sequence[float] | None,
        against: str | None,
        labels: Mapping[str, str] | None,
    ) -> "Choice":
        """Refuses any name or level that the results lack."""
        require_among(QUANTITY_LABELS, quantity)
        require_among(STATISTIC_NAMES, statistic)
        require_among(("key", "level") if results.key else ("level",), against or "level")
        names = results.estimators if estimators is None else _names(estimators)
        require_among(results.estimators, *names)
        require_among([*results.estimators, *BOUND_NAMES], *(labels or {}))
        chosen = None if bounds is None else _names(bounds)
        require_among([name for name in BOUND_NAMES if not np.isnan(results.bound(name)).all()], *(chosen or ()))
        run = _levels_of(results)
        if (levels is not None or against == "level") and any((_levels_of(one) != run).any() for one in results.parts):
            raise InputError(f"each value of {results.key} has a level of its own; choose from results.parts instead")
        asked = run if levels is None else np.ravel(levels)
        if not len(asked) or not np.isin(asked, run).all():
            raise InputError(f"levels must be among those that were run: {', '.join(f'{one:g}' for one in run)}")
        rising = tuple(int(index) for index in np.argsort(run) if run[index] in asked)
        return cls(results, quantity, statistic, names, chosen, rising, levels is not None, against, labels or {})

    @property
    def level_label(self) -> Label:
        """Of the levels that were set."""
        return SNR if self.results.scenario.sweep.tx_power_dbm is None else POWER

    @property
    def decibels(self) -> np.ndarray:
        """The chosen levels, in that label's unit."""
        return _levels_of(self.results)[list(self.levels)]

    def bounds_on(self, quantity: str) -> Sequence[str]:
        """The names of the bounds to draw."""
        if self.bounds is not None:
            return self.bounds
        return telling_bounds(self.results, quantity) if self.statistic == "rmse" or not self.estimators else []

    def name(self, name: str, usual: str | None = None) -> str:
        """For the legend: the user's label if there is one. That may hold mathematics, as anywhere in Matplotlib."""
        return kept_in_legend(self.labels.get(name) or usual or literal(estimator_name(name)))

    def level_name(self, level: int, part: int | None = None) -> str:
        """Such as "SNR 60 dB", in one part or in all. Empty if the swept key is the level."""
        if self.results.key in LEVEL_KEYS:
            return ""
        parts = self.results.parts if part is None else [self.results.parts[part]]
        shown = ", ".join(dict.fromkeys(f"{_levels_of(one)[level]:g}" for one in parts))
        return f"{'SNR' if self.level_label == SNR else 'Power'} {self.level_label.with_unit(shown)}"

    def value_name(self, part: int) -> str:
        """Such as "RIS elements: 8×8". Empty if no key was swept."""
        if self.results.key is None:
            return ""
        label, texts = self._shown_values
        return literal(f"{label.name}: {texts[part] if texts[part].isalpha() else label.with_unit(texts[part])}")

    @functools.cached_property
    def _shown_values(self) -> tuple[Label, list[str]]:
        return shown_values(self.results)

    def points(self, most: int) -> list[tuple[int, int, str]]:
        """The part, the level and the title of each panel, in a figure that gives every one its own."""
        if self.every_level:
            levels = list(self.levels)
        elif self.results.key is not None:
            # Panels that differ in both the value and the level could not be compared.
            levels = [self.levels[-1]]
        else:
            # The weakest third of a long sweep shows only the prior.
            levels = spread(self.levels[len(self.levels) // 3 if len(self.levels) > most else 0 :], most)
        return [
            (part, level, ", ".join(filter(None, [self.value_name(part), self.level_name(level, part)])))
            for part in spread(range(len(self.results.parts)), most)
            for level in levels
        ]


def spread(items: Sequence[T], most: int) -> list[T]:
    """At most so many, evenly from the first to the last."""
    return [items[index] for index in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def _names(names: Sequence[str]) -> tuple[str, ...]:
    return tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)


def _levels_of(results: "Results") -> np.ndarray:
    return np.array(results.scenario.sweep.levels)
