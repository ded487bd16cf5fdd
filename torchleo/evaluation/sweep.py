"""The scenarios that a comparison runs: one, or one for each value of a swept key."""

import contextlib
import dataclasses
import itertools
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from torchleo.core.errors import InputError
from torchleo.scenario.scenario import Scenario
from torchleo.scenario.section import Section
from torchleo.scenario.settings import Sweep

# As many as the levels of a scenario's own sweep.
MAX_VALUES = 1000
LEVEL_KEYS = ("link.tx_power_dbm", "sweep.snr_db", "sweep.tx_power_dbm")
_FIXED_KEYS = ("name", "format_version", "sweep", "sweep.trials")
Value = int | float | str
Levels = float | Sequence[float] | None


@dataclasses.dataclass(frozen=True)
class KeySweep:
    """A key, its values as results.csv shows them, and the scenario at each."""

    key: str
    values: tuple[Value, ...]
    scenarios: tuple[Scenario, ...]


def with_levels(
    scenario: Scenario | str | os.PathLike[str], snr_db: Levels, tx_power_dbm: Levels, trials: int | None = None
) -> Scenario:
    """The scenario with those of the three that are given."""
    if snr_db is not None and tx_power_dbm is not None:
        raise InputError("give snr_db or tx_power_dbm, not both")
    changes = {"snr_db": snr_db, "tx_power_dbm": tx_power_dbm, "trials": trials}
    overrides = {f"sweep.{key}": np.asarray(value).tolist() for key, value in changes.items() if value is not None}
    return Scenario.load(scenario, overrides | ({} if snr_db is None else {"sweep.tx_power_dbm": None}))


def sweep_key(scenario: Scenario, sweep: Mapping[str, Any], levels_given: bool) -> KeySweep:
    """The scenario at each value. If nobody has chosen levels, each runs at its own `link.tx_power_dbm`."""
    if not isinstance(sweep, Mapping) or len(sweep) != 1:
        raise InputError('sweep takes one key and its values, as in {"radio.symbols": [64, 128]}')
    [(name, values)] = sweep.items()
    key = ".".join(part.strip() for part in str(name).lower().split("."))
    if key in _FIXED_KEYS:
        raise InputError(f"{key} cannot be swept, since all values share it")
    if key in LEVEL_KEYS and levels_given:
        raise InputError(f"{key} sets the level, so give no SNR or transmit power beside it")
    usual = (scenario.sweep.snr_db, scenario.sweep.tx_power_dbm) == (Sweep().snr_db, None)
    at_link_power = key == "link.tx_power_dbm" or (usual and not levels_given and key not in LEVEL_KEYS)
    shown, scenarios = [], []
    for label, value in _labelled(key, values):
        try:
            if key in LEVEL_KEYS and not isinstance(value, int | float):
                raise InputError("each value must be one number")
            one = Scenario.load(
                scenario, {key: value} | ({"sweep.tx_power_dbm": None} if key == "sweep.snr_db" else {})
            )
            scenarios.append(with_levels(one, None, one.link.tx_power_dbm) if at_link_power else one)
        except InputError as error:
            raise InputError(f"{key} = {label!s:.60}: {error}") from None
        if not isinstance(values, Mapping):
            label = _as_read(one, key, label)
        if label in shown:
            raise InputError(f"{key} has the value {label!s:.60} twice")
        shown.append(label)
    if len({one.sequence is None for one in scenarios}) > 1:
        raise InputError(f"some values of {key} have a sequence and some have none; evaluate them apart")
    return KeySweep(key, tuple(shown), tuple(scenarios))


def _labelled(key: str, values: Any) -> list[tuple[Value, Any]]:
    """Each value as it is shown, and as the scenario takes it."""
    if isinstance(values, str | Section) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0:
        raise InputError(f"{key} needs a list of values, or a mapping from names to values, not {values!r:.60}")
    given = list(itertools.islice(values, MAX_VALUES + 1))
    if not 0 < len(given) <= MAX_VALUES:
        raise InputError(f"{key} needs 1 to {MAX_VALUES} values")
    if isinstance(values, Mapping):
        return [(str(name), _plain(key, value)) for name, value in values.items()]
    plain = [_plain(key, value) for value in given]
    return [(_shown(key, value, number), value) for number, value in enumerate(plain, 1)]


def _as_read(scenario: Scenario, key: str, label: Value) -> Value:
    """Text that the scenario took for a number, such as ".5", as that number."""
    setting: object = scenario
    for name in key.split("."):
        setting = getattr(setting, name, None)
    if isinstance(label, str) and type(setting) in (int, float, tuple):
        with contextlib.suppress(ValueError):
            return _shown(key, int(label) if label.isdecimal() else float(label), 0)
    return label


def _plain(key: str, value: Any) -> Any:
    """NumPy's and PyTorch's numbers as Python's, and a surface's size as its two sides."""
    if key.endswith(".own_profile"):
        return value
    value = value.tolist() if hasattr(value, "tolist") else value
    if key.endswith(".shape") and isinstance(value, str) and (sides := re.fullmatch(r"(\d{1,9})[xX×](\d{1,9})", value)):
        return [int(sides[1]), int(sides[2])]
    return [value, value] if key.endswith(".shape") and isinstance(value, int | float) else value


def _shown(key: str, value: Any, number: int) -> Value:
    if value is None or isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return value if abs(value) < math.inf else str(value)
    if key.endswith(".own_profile") and not isinstance(value, str):
        return getattr(value, "__name__", f"profiles {number}").replace("<lambda>", f"profiles {number}")
    if isinstance(value, list | tuple):
        parts = [f"{part:g}" if isinstance(part, float) and part.is_integer() else str(part) for part in value]
        return "x".join(parts) if key.endswith(".shape") else f"[{', '.join(parts)}]"
    return f"table {number}" if isinstance(value, Mapping | Section) else str(value)
