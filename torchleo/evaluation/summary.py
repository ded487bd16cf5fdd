"""The table of a comparison that people read, and the remarks that go with its numbers wherever they are shown."""

import math
import re
from typing import TYPE_CHECKING

import numpy as np

from torchleo.core.tables import Cell, Measured, Table
from torchleo.evaluation.labels import (
    BOUND_NAMES,
    QUANTITY_LABELS,
    STATISTIC_NAMES,
    Label,
    error_label,
    estimator_name,
    key_label,
    require_among,
)
from torchleo.evaluation.statistics import flagged_in_words
from torchleo.evaluation.sweep import LEVEL_KEYS, Value

if TYPE_CHECKING:
    from torchleo.evaluation.results import Results

# A judgement: on a logarithmic axis, a bound within this of the CRLB would only thicken its line.
_TIED_DIFFERS = 0.8


def summary(results: "Results", quantity: str, statistic: str, long_names: bool) -> Table:
    """A row for each level, and a column for each bound and estimator."""
    require_among(QUANTITY_LABELS, quantity)
    require_among(STATISTIC_NAMES, statistic)
    label = error_label(quantity, statistic if results.estimators else "bound")
    columns = _level_columns(results)
    for name in telling_bounds(results, quantity) if statistic == "rmse" or not results.estimators else []:
        columns.append((BOUND_NAMES[name], [Measured(one) for one in label.factor * results.bound(name, quantity)]))
    flags = []
    for index, name in enumerate(results.estimators):
        shown = estimator_name(name) if long_names else name
        cells = zip(results.column(statistic, name, quantity), results.column("flagged", name), strict=True)
        columns.append((shown, [Measured(label.factor * value, _share(flagged)) for value, flagged in cells]))
        status = np.concatenate([part.frames["status"][..., index].ravel() for part in results.parts])
        flags += [f"Flagged by {shown}: {reasons}."] if (reasons := flagged_in_words(status)) else []
    brackets = "Brackets give the share of frames flagged, whose errors count too. The reasons are over all rows."
    notes = [brackets, *flags] if flags else []
    sizes = {part.scenario.radio.subcarriers * part.scenario.radio.symbols for part in results.parts}
    above = f"{10 * math.log10(min(sizes)):.1f} dB" if len(sizes) == 1 else "10 log10(subcarriers × symbols) dB"
    notes += [f"The SNR is the whole frame's: {above} above a sample's.", *caveats(results)]
    caption = f"{results.scenario.name}: {label} over all {counted_trials(results)}"
    return Table(
        caption, [name for name, _ in columns], list(zip(*(cells for _, cells in columns), strict=True)), notes
    )


def telling_bounds(results: "Results", quantity: str) -> list[str]:
    """The bounds that were computed, less the tied one where it says no more than the CRLB."""
    names = [name for name in BOUND_NAMES if not np.isnan(results.bound(name, quantity)).all()]
    differs = (results.bound("crlb_tied", quantity) < _TIED_DIFFERS * results.bound("crlb", quantity)).any()
    return [name for name in names if differs or name != "crlb_tied"]


def counted_trials(results: "Results") -> str:
    """Such as "120 trials"."""
    trials = results.scenario.sweep.trials
    return f"{trials} {'trial' if results.scenario.sequence is None else 'user'}{'' if trials == 1 else 's'}"


def caveats(results: "Results") -> list[str]:
    """What a reader must know of how the numbers were made."""
    notes = []
    if results.key not in (None, *LEVEL_KEYS) and results.scenario.sweep.tx_power_dbm is None:
        sizes = {part.scenario.radio.symbols for part in results.parts}
        loss = "more symbols add no energy" if len(sizes) > 1 else "a stronger link adds no energy"
        notes.append(f"The whole frame's SNR is fixed, so {loss}; fix the transmit power to count it.")
    return notes + (["Made by the shortcut: no frames, and acquisition never fails."] if results.shortcut else [])


def shown_values(results: "Results") -> tuple[Label, list[str]]:
    """The label of the swept key, and its values in that label's unit, with enough digits to tell them apart."""
    assert results.key is not None
    label, numbers = key_label(results.key), [_numbers(value) for value in results.values]
    if not any(numbers):
        # The user's own names are in no unit that we know.
        label = Label(label.name)

    def text(value: Value, found: list[float], digits: int) -> str:
        written = ", ".join(f"{number * label.factor:.{digits}g}" for number in found)
        if isinstance(value, str):
            return f"[{written}]" if found else re.sub(r"^(\d+)x(\d+)$", r"\1×\2", value)
        return str(value) if isinstance(value, int) and label.factor == 1 else written

    for digits in range(6, 17):
        texts = [text(value, found, digits) for value, found in zip(results.values, numbers, strict=True)]
        if len(set(texts)) == len(texts):
            break
    return label, texts


def _numbers(value: Value) -> list[float]:
    """Those in a value of a swept key: one, a list's, or none."""
    if not isinstance(value, str):
        return [value]
    try:
        return [float(part) for part in value[1:-1].split(",")] if value[:1] + value[-1:] == "[]" else []
    except ValueError:
        return []


def _level_columns(results: "Results") -> list[tuple[str, list[Cell]]]:
    columns: list[tuple[str, list[Cell]]] = []
    if results.key not in (None, *LEVEL_KEYS):
        label, texts = shown_values(results)
        columns.append((str(label), [text for text in texts for _ in results.parts[0].snr_db]))
    if results.scenario.sweep.tx_power_dbm is not None:
        columns.append(("Power (dBm)", [f"{value:g}" for value in results.tx_power_dbm]))
    return [*columns, ("SNR (dB)", [f"{value:.4g}" for value in results.snr_db])]


def _share(flagged: float) -> str:
    return f"({flagged:.0%})" if flagged >= 0.01 else "(<1%)" if flagged else ""
