"""Logarithmic axes whose labels are plain numbers that never overprint, however short or long the axis is.

Matplotlib's own label the minor ticks of a short axis on top of each other, and take half of the time of drawing.
"""

import math
from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axis import Axis, XAxis
from matplotlib.ticker import Formatter, Locator, MaxNLocator, NullLocator

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# From the finest to the coarsest, the multiples of each power of ten that may have a tick.
_MULTIPLES = ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,))
_FEWEST_TICKS = 3
# Matplotlib allows each tick three times the font's height, and a digit is 0.64 of that wide.
_LETTERS_IN_A_SPACE = 4.7


class _RoundNumbers(Locator):
    """As many round numbers as the axis has room for."""

    def __call__(self) -> Sequence[float]:
        assert isinstance(self.axis, Axis)
        low, high = sorted(self.axis.get_view_interval())
        if not 0 < low < high < math.inf:
            return []
        space = self.axis.get_tick_space()
        ticks = self._candidates(low, high, room=max(2, min(9, space)))
        # Side by side, long labels need more room than short ones.
        while isinstance(self.axis, XAxis) and len(ticks) > 1:
            letters = max(map(len, _PlainNumbers().format_ticks(ticks))) + 1
            if np.diff(np.log(ticks)).min() / math.log(high / low) * space * _LETTERS_IN_A_SPACE >= letters:
                break
            ticks = ticks[::2]
        return ticks

    @staticmethod
    def _candidates(low: float, high: float, room: int) -> list[float]:
        decades = math.log10(high / low)
        powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)

        def within(ticks: np.ndarray) -> list[float]:
            return [float(tick) for tick in ticks.ravel() if low <= tick <= high]

        if decades < 1 and len(within(np.outer(10.0**powers, _MULTIPLES[0]))) < _FEWEST_TICKS:
            return within(np.asarray(MaxNLocator(min(4, room - 1), steps=[1, 2, 5, 10]).tick_values(low, high)))
        for multiples in _MULTIPLES:
            if np.diff(np.log10([*multiples, 10])).min() * room >= decades:
                return within(np.outer(10.0**powers, multiples))
        return within(10.0 ** powers[powers % math.ceil(decades / room) == 0])


class _PlainNumbers(Formatter):
    """0.02 and 500, or 2×10⁻⁶ for all ticks if some are that far from 1."""

    def format_ticks(self, values: list[float]) -> list[str]:
        plain = all(1e-3 <= value <= 1e4 for value in values) or not _has_raised_digits()
        return [self(value) if plain else _with_power(value) for value in values]

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:.6g}"


def _with_power(value: float) -> str:
    digits, power = f"{value:.5e}".split("e")
    return f"{float(digits):g}×10{str(int(power)).translate(_RAISED)}".removeprefix("1×")


def _has_raised_digits() -> bool:
    """Whether the font has them. Matplotlib's own does, but a user may have chosen another, or TeX."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    return not matplotlib.rcParams["text.usetex"] and all(font.get_char_index(code) for code in _RAISED.values())


def label_plainly(axis: Axis) -> None:
    """Give a logarithmic axis these ticks."""
    axis.set_major_locator(_RoundNumbers())
    axis.set_major_formatter(_PlainNumbers())
    axis.set_minor_locator(NullLocator())
