"""The statistics of a comparison over the values of a scenario key."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchleo.core.errors import InputError
from torchleo.evaluation.job import Record
from torchleo.evaluation.results import Results
from torchleo.evaluation.sweep import Value


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SweptResults(Results):
    """`Results` whose level axis holds each value's levels in turn. Its `scenario` is that of the first value."""

    _key: str
    _values: tuple[Value, ...]
    _parts: tuple[Results, ...] = dataclasses.field(repr=False)

    @classmethod
    def of(cls, key: str, values: Sequence[Value], parts: Sequence[Results]) -> "SweptResults":
        """From the results at each value."""
        shared = {field.name: getattr(parts[0], field.name) for field in dataclasses.fields(Results)}
        shared["frames"] = _joined(parts)
        own = (dataclasses.replace(one, provenance=_of_part(one.provenance, at)) for at, one in enumerate(parts))
        return cls(**shared, _key=key, _values=tuple(values), _parts=tuple(own))

    @property
    def key(self) -> str:
        return self._key

    @property
    def values(self) -> tuple[Value, ...]:
        return self._values

    @property
    def parts(self) -> tuple[Results, ...]:
        return self._parts

    @property
    def snr_db(self) -> np.ndarray:
        return np.concatenate([part.snr_db for part in self.parts])

    @property
    def tx_power_dbm(self) -> np.ndarray:
        return np.concatenate([part.tx_power_dbm for part in self.parts])

    @functools.cached_property
    def magnitudes(self) -> np.ndarray:
        if "errors" not in self.frames:
            raise InputError(f"the values of {self.key} differ in their numbers of frames; use results.parts")
        return np.concatenate([part.magnitudes for part in self.parts])

    @functools.cached_property
    def rows(self) -> list[dict[str, Any]]:
        return self._with_values("rows")

    @functools.cached_property
    def pairs(self) -> list[dict[str, Any]]:
        return self._with_values("pairs")

    @functools.cached_property
    def over_time(self) -> list[dict[str, Any]]:
        """The rows of time.csv, if the scenario has a sequence."""
        return self._with_values("over_time")

    def ratio(self, estimator: str, reference: str, statistic: str = "rmse", quantity: str = "position") -> np.ndarray:
        return np.concatenate([part.ratio(estimator, reference, statistic, quantity) for part in self.parts])

    def column(self, name: str, estimator: str, quantity: str = "position") -> np.ndarray:
        if name == self.key:
            return np.repeat(self.values, len(self.parts[0].snr_db))
        return np.concatenate([part.column(name, estimator, quantity) for part in self.parts])

    def bound(self, name: str = "crlb", quantity: str = "position") -> np.ndarray:
        return np.concatenate([part.bound(name, quantity) for part in self.parts])

    def _with_values(self, table: str) -> list[dict[str, Any]]:
        parts = zip(self.values, self.parts, strict=True)
        return [row | {self.key: value} for value, part in parts for row in getattr(part, table)]


def _of_part(provenance: Mapping[str, Any], index: int) -> dict[str, Any]:
    """A sweep lists these fingerprints for all its values."""
    listed = {name: provenance.get(name) for name in ("profiles", "files")}
    return {**provenance} | {name: one[index] for name, one in listed.items() if isinstance(one, list) and one[index:]}


def _joined(parts: Sequence[Results]) -> Record:
    """The arrays that all parts have, one level after another. Sequences of different lengths do not join."""
    return {
        name: np.concatenate([part.frames[name] for part in parts])
        for name, first in parts[0].frames.items()
        if all(name in part.frames and part.frames[name].shape == first.shape for part in parts)
    }
