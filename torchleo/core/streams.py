"""Counter-based random numbers: each is a function of (seed, split, frame, name) and of nothing else.

A sequential generator would tie frame i to the batch size, or need a loop over frames. Hashing a counter
does neither, gives the same bits on every device, and lets an effect draw without disturbing the others.
The hash is SplitMix64 (Steele, Lea and Flood, 2014), keyed through `numpy.random.SeedSequence`.
"""

import dataclasses
import functools
import math
import zlib
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchleo.core.errors import InputError

# The algorithm's constants, as signed integers: torch has no unsigned 64-bit arithmetic.
_INCREMENT = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, None))
_TABLE_PAIRS = 2**13
# Odd, and near the golden share of the pairs.
_LATTICE_STEP = 5063


def splitmix64(state: Tensor, count: int) -> Tensor:
    """The first `count` outputs of SplitMix64 from each `state`, along a new last axis."""
    # Two short tables, added, cost less than one long one.
    width = math.isqrt(count - 1) + 1
    fine = torch.arange(1, width + 1, device=state.device) * _INCREMENT
    coarse = state[..., None] + torch.arange(0, count, width, device=state.device) * _INCREMENT
    return _mix(coarse[..., None] + fine).flatten(-2)[..., :count]


def _mix(bits: Tensor) -> Tensor:
    shifted = torch.empty_like(bits)
    for shift, multiplier in _ROUNDS:
        torch.bitwise_right_shift(bits, shift, out=shifted)
        bits.bitwise_xor_(shifted.bitwise_and_(2 ** (64 - shift) - 1))
        if multiplier is not None:
            bits.mul_(multiplier)
    return bits


@functools.lru_cache(maxsize=1024)
def _root(seed: int, split: str, name: str) -> int:
    labels = (zlib.crc32(split.encode()), zlib.crc32(name.encode()))
    return int(np.random.SeedSequence(seed, spawn_key=labels).generate_state(1, np.uint64).view(np.int64)[0])


@dataclasses.dataclass(frozen=True)
class Stream:
    """The random numbers of frames `start` to `start + count` of a seed. Results lead with the frame axis."""

    seed: int
    split: str
    start: int
    count: int
    device: torch.device
    surface: int = 0
    """Each surface after the first has draws of its own under the same names."""
    owners: Callable[[str], Tensor | None] | None = None
    """See `shared`."""

    def __post_init__(self) -> None:
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise InputError(f"seed must be a whole number of 0 or more, not {self.seed!r}")

    def __getitem__(self, frames: slice) -> "Stream":
        chosen = range(self.start, self.start + self.count)[frames]
        owners = None if self.owners is None else functools.partial(_some_owners, self.owners, frames)
        return dataclasses.replace(self, start=chosen.start, count=len(chosen), owners=owners)

    def shared(self, owners: Callable[[str], Tensor | None]) -> "Stream":
        """A stream whose frames share draws. For a name, `owners` gives each frame a number, or None for its own.

        A frame then gets the draws of the frame with that number.
        """
        return dataclasses.replace(self, owners=owners)

    def _bits(self, name: str, words: int, skipped: int = 0) -> Tensor:
        owners = None if self.owners is None else self.owners(name)
        first = self.start + 1
        frames = torch.arange(first, first + self.count, device=self.device) if owners is None else owners + 1
        name = f"{name} of surface {self.surface}" if self.surface else name
        keys = _mix(frames * _INCREMENT + _root(int(self.seed), self.split, name))
        return splitmix64(keys + torch.full_like(keys, skipped) * _INCREMENT, words)

    def uniform(self, name: str, *shape: int, low: float = 0.0, high: float = 1.0) -> Tensor:
        """Uniform strictly between `low` and `high`, in float64."""
        bits = self._bits(name, math.prod(shape)) >> 12
        unit = (bits.double() + 0.5) * 2.0**-52 + 0.5
        return (low + (high - low) * unit).reshape(self.count, *shape)

    def normal(self, name: str, *shape: int) -> Tensor:
        """Standard normal, in float64."""
        return torch.special.ndtri(self.uniform(name, *shape))

    def phasors(self, name: str, *shape: int, bits: int = 16) -> Tensor:
        """Unit complex64 numbers, uniform over 2**bits phases (at most 2**16) that start at zero."""
        levels = torch.arange(2**16, dtype=torch.int32, device=self.device) >> (16 - bits)
        angle = levels.float().mul_(math.tau / 2**bits)
        table = torch.complex(angle.cos(), angle.sin())
        # Gathering them as integers is twice as fast.
        return self._choice(name, table.view(torch.int64), shape).view(torch.complex64)

    def complex_normal(self, name: str, *shape: int) -> Tensor:
        """Circular Gaussian complex64 numbers of unit variance.

        In float32 the inverse error function ends at 5.4 standard deviations, one draw in 10⁷.
        """
        halves = self._bits(name, math.prod(shape)).view(torch.int32)
        parts = halves.float().mul_((1 - 2.0**-24) * 2.0**-31).erfinv_()
        return torch.view_as_complex(parts.reshape(self.count, *shape, 2))

    def tabled_noise(self, name: str, table: Tensor, rows: slice, length: int) -> Tensor:
        """Some rows of complex64 noise, drawn in pairs from a `gaussian_table`. They start at a multiple of 4."""
        pairs = -(-length // 2)
        shape = (rows.stop - rows.start, pairs)
        drawn = self._choice(name, table.view(torch.complex128)[:, 0], shape, rows.start * pairs)
        return drawn.view(torch.complex64)[..., :length]

    def _choice(self, name: str, table: Tensor, shape: tuple[int, ...], skipped: int = 0) -> Tensor:
        """Uniform draws from a table of 2**16 entries, after `skipped` others: a multiple of 4."""
        size = math.prod(shape)
        index = self._bits(name, -(-size // 4), skipped // 4).view(torch.uint16)[:, :size].long().reshape(-1, shape[-1])
        # Row by row, a gather is faster than any other lookup.
        return table.expand(len(index), -1).gather(1, index).reshape(self.count, *shape)


def _some_owners(owners: Callable[[str], Tensor | None], frames: slice, name: str) -> Tensor | None:
    found = owners(name)
    return None if found is None else found[frames]


def gaussian_table(device: torch.device) -> Tensor:
    """2**16 pairs of complex64 points that stand for two independent unit circular Gaussians.

    Energies are exponential quantiles, paired as a lattice. Each pair comes in eight copies, turned by k and 3k
    eighths of a turn, which makes every moment up to the third exact; the fourth are right to 1%. Drawing from
    it is several times faster than `complex_normal`, and as good wherever many draws are summed, as a DFT sums them.
    """
    index = torch.arange(_TABLE_PAIRS, device=device)[:, None]
    order = torch.cat([index, index * _LATTICE_STEP % _TABLE_PAIRS], 1)
    energy = -((order.double() + 0.5) / _TABLE_PAIRS).log()
    side = torch.arange(2, dtype=torch.float64, device=device)
    points = torch.polar((energy / energy.mean()).sqrt(), math.tau * index * (2 + side).sqrt())
    eighths = torch.arange(8, device=device)[:, None, None] * (1 + 2 * side)
    return (points * (eighths * (0.25j * math.pi)).exp()).flatten(0, 1).to(torch.complex64)
