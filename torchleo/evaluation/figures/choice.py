"""Which of the results a figure shows, and under which names."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from torchleo.core.errors import InputError
from torchleo.core.plotting import literal
from torchleo.evaluation.labels import (
    BOUND_NAMES,
    POWER,
    QUANTITY_LABELS,
    SNR,
    STATISTIC_NAMES,
    Label,
    estimator_name,
    key_label,
    require_among,
)
from torchleo.evaluation.summary import telling_bounds, value_text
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
        return self.labels.get(name) or usual or literal(estimator_name(name))

    def level_name(self, level: int) -> str:
        """Such as "SNR 60 dB". Empty if the swept key sets the level."""
        if self.results.key in LEVEL_KEYS:
            return ""
        return f"{'SNR' if self.level_label == SNR else 'Power'} {self.level_label.of(_levels_of(self.results)[level])}"

    def value_name(self, part: int) -> str:
        """Such as "RIS elements: 8×8". Empty if no key was swept."""
        if (key := self.results.key) is None:
            return ""
        label, value = key_label(key), self.results.values[part]
        return literal(f"{label.name}: {value_text(key, value) if isinstance(value, str) else label.of(value)}")

    def points(self, most: int) -> list[tuple[int, int, str]]:
        """The part, the level and the title of each panel, in a figure that gives every one its own."""
        swept = self.results.key is not None
        # Panels that differ in both the value and the level could not be compared.
        levels = self.levels[-1:] if swept and not self.every_level else self.levels
        pairs = [(part, level) for part in range(len(self.results.parts)) for level in levels]
        # The weakest third of a long sweep shows only the prior.
        weak = len(pairs) // 3 if len(pairs) > most and not swept else 0
        shown = pairs if self.every_level and not swept else spread(pairs[weak:], most)
        return [(*one, ", ".join(filter(None, [self.value_name(one[0]), self.level_name(one[1])]))) for one in shown]


def spread(items: Sequence[T], most: int) -> list[T]:
    """At most so many, evenly from the first to the last."""
    return [items[index] for index in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def _names(names: Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _levels_of(results: "Results") -> np.ndarray:
    sweep = results.scenario.sweep
    return np.array(sweep.tx_power_dbm or sweep.snr_db)
