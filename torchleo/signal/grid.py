"""The resource grid: which cells carry pilots, and what that leaves ambiguous.

The host chooses methods and sizes by this summary, so it holds plain numbers and no tensors.
"""

import dataclasses

import numpy as np

from torchleo.core.errors import InputError
from torchleo.geometry.constants import SPEED_OF_LIGHT

# Ten times the rounding of a complex64 pilot.
_ROUNDING = 1e-6
# The coarse search misjudges a peak's height by up to 6 dB, so it may prefer a sidelobe of half the amplitude.
_ALIAS_HEIGHT = 0.5


@dataclasses.dataclass(frozen=True)
class ResourceGrid:
    """What the pilots' energies |X[l,k]|² have in common over a batch of frames."""

    used_symbols: tuple[int, ...] | range
    used_subcarriers: tuple[int, ...] | range
    """Those that carry a pilot in any symbol."""
    ripple: float = 0.0
    """How far the modulus of any pilot is from 1."""
    largest: float = 1.0
    """The largest modulus."""
    separable: bool = True
    """Whether all used symbols spread their energy over the subcarriers alike."""
    combs: tuple[int, ...] = (1,)
    """In rising order. A frame's pilots lie multiples of one of these apart, so its delays repeat every 1/(comb·Δf)."""
    doppler_period: float = 1.0
    """Cycles a symbol from the main lobe of the ambiguity function to its nearest high sidelobe along Doppler."""

    @classmethod
    def full(cls, symbols: int, subcarriers: int) -> "ResourceGrid":
        """The paper's grid: a pilot of unit modulus in every cell."""
        return cls(range(symbols), range(subcarriers))

    @classmethod
    def of(cls, pilots: np.ndarray) -> "ResourceGrid":
        """Measure these pilots, [frames, L, K]."""
        modulus = np.abs(pilots)
        largest = float(modulus.max())
        ripple = max(abs(largest - 1), abs(float(modulus.min()) - 1))
        if ripple <= _ROUNDING:
            return cls.full(*modulus.shape[1:])
        if not np.isfinite(largest) or not modulus.any((1, 2)).all():
            raise InputError("pilots must be finite, and not all 0 in any frame")
        energy, used = np.square(modulus / largest, dtype=np.float64), modulus > 0
        outer = energy.sum(2, keepdims=True) * energy.sum(1, keepdims=True) / energy.sum((1, 2), keepdims=True)
        patterns = {np.packbits(cells).tobytes(): one for cells, one in zip(used, energy, strict=True)}.values()
        return cls(
            used_symbols=tuple(np.flatnonzero(used.any((0, 2))).tolist()),
            used_subcarriers=tuple(np.flatnonzero(used.any((0, 1))).tolist()),
            ripple=ripple,
            largest=largest,
            separable=bool(np.abs(energy - outer).max() <= 4 * _ROUNDING),
            combs=tuple(sorted({int(np.gcd.reduce(np.diff(np.flatnonzero(one.any(0))))) or 1 for one in patterns})),
            doppler_period=min(_doppler_period(one) for one in patterns),
        )

    @property
    def comb(self) -> int:
        """The sparsest comb of any frame."""
        return self.combs[-1]

    @property
    def uniform(self) -> bool:
        """Whether this is the paper's grid, for which everything has a faster form."""
        return self.ripple <= _ROUNDING

    def unambiguous_path(self, subcarrier_spacing_hz: float) -> float:
        """The pilots tell the lengths of two paths apart if they differ by less than this many metres."""
        return SPEED_OF_LIGHT / (2 * subcarrier_spacing_hz * self.comb)


def _doppler_period(energy: np.ndarray) -> float:
    """From the ambiguity function Σ energy[l,k]·exp(-j2π(a·k + b·l)), at its highest over the delays a."""
    heights = np.abs(np.fft.fft(np.fft.rfft(energy, axis=1), 2 * len(energy), axis=0)).max(1) / energy.sum()
    # A sidelobe may lie on either side of the main lobe.
    heights = np.maximum(heights, np.roll(heights[::-1], 1))[: len(energy) + 1]
    rising = np.flatnonzero((heights[1:] > heights[:-1]) & (heights[1:] > _ALIAS_HEIGHT)) + 1
    if not len(rising):
        return 1.0
    peak = int(rising[0])
    while peak + 1 < len(heights) and heights[peak + 1] > heights[peak]:
        peak += 1
    return peak / (2 * len(energy))
