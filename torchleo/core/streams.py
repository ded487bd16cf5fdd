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

from torchleo.core.devices import constant_table, empty_samples, in_chunks
from torchleo.core.errors import InputError
from torchleo.core.fused.switch import fused_passes

# The algorithm's constants, as signed integers: torch has no unsigned 64-bit arithmetic.
_INCREMENT = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, None))
_TABLE_PAIRS = 2**13
# Odd, and near the golden share of the pairs.
_LATTICE_STEP = 5063


def splitmix64(state: Tensor, count: int, skipped: int = 0) -> Tensor:
    """`count` outputs of SplitMix64 from each `state`, after `skipped` others, along a new last axis."""
    if fused := fused_passes(state.numel() * count, state):
        return fused.splitmix64(state, count, skipped)
    steps = torch.arange(skipped + 1, skipped + count + 1, device=state.device)
    return _mix(state[..., None] + steps.mul_(_INCREMENT))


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

    def keys(self, name: str) -> Tensor:
        """Each frame's state of SplitMix64 for this name."""
        owners = None if self.owners is None else self.owners(name)
        root = _root(int(self.seed), self.split, f"{name} of surface {self.surface}" if self.surface else name)
        if owners is None:
            return splitmix64(torch.full((), root, device=self.device), self.count, self.start)
        return _mix((owners + 1) * _INCREMENT + root)

    def uniform(self, name: str, *shape: int, low: float = 0.0, high: float = 1.0) -> Tensor:
        """Uniform strictly between `low` and `high`, in float64."""
        bits = splitmix64(self.keys(name), math.prod(shape)) >> 12
        unit = bits.double().add_(2**51 + 0.5).mul_(2.0**-52).reshape(self.count, *shape)
        return unit if (low, high) == (0, 1) else low + (high - low) * unit

    def normal(self, name: str, *shape: int) -> Tensor:
        """Standard normal, in float64."""
        return torch.special.ndtri(self.uniform(name, *shape))

    def phasors(self, name: str, *shape: int, bits: int = 16) -> Tensor:
        """Unit complex64 numbers, uniform over 2**bits phases (at most 2**16) that start at zero."""
        keys, size = self.keys(name), math.prod(shape)
        drawn = empty_samples((self.count, *shape), self.device)
        # Gathering them as integers is twice as fast.
        table, rows = _phasor_table(bits, self.device).view(torch.int64), drawn.view(torch.int64)
        if fused := fused_passes(drawn.numel(), keys, table):
            fused.choose(rows, keys, table)
        else:
            list(
                in_chunks(
                    lambda at: _choose(keys[at], table, rows[at]), self.count, 64 * size, self.device, cached=True
                )
            )
        return drawn

    def complex_normal(self, name: str, *shape: int) -> Tensor:
        """Circular Gaussian complex64 numbers of unit variance."""
        parts = gaussian_parts(self.keys(name), math.prod(shape))
        return torch.view_as_complex(parts.reshape(self.count, *shape, 2))


def gaussian_parts(keys: Tensor, pairs: int, skipped: int = 0) -> Tensor:
    """For each key, `pairs` pairs of float32 Gaussians of variance 1/2, after `skipped` other pairs.

    In float32 the inverse error function ends at 5.4 standard deviations, one draw in 10⁷.
    """
    return splitmix64(keys, pairs, skipped).view(torch.int32).float().mul_((1 - 2.0**-24) * 2.0**-31).erfinv_()


@dataclasses.dataclass(frozen=True)
class TabledNoise:
    """Complex64 noise in rows of `length` for each of `Stream.keys`, drawn in pairs from a `gaussian_table`."""

    keys: Tensor
    table: Tensor
    length: int

    def rows(self, rows: slice) -> Tensor:
        """Some rows of each frame. They start at a multiple of 4."""
        pairs, count = -(-self.length // 2), rows.stop - rows.start
        drawn = torch.empty(len(self.keys), count, pairs, dtype=torch.complex128, device=self.keys.device)
        _choose(self.keys, self.table.view(torch.complex128)[:, 0], drawn, rows.start * pairs)
        return drawn.view(torch.complex64)[..., : self.length]


def _choose(keys: Tensor, table: Tensor, out: Tensor, skipped: int = 0) -> None:
    """Fill each key's part of `out` with uniform draws from 2**16 entries, after `skipped` others: a multiple of 4."""
    size = out[0].numel()
    index = splitmix64(keys, -(-size // 4), skipped // 4).view(torch.uint16)[:, :size].long()
    # Row by row, a gather is faster than any other lookup.
    width = out.shape[-1]
    torch.gather(table.expand(index.numel() // width, -1), 1, index.view(-1, width), out=out.view(-1, width))


@constant_table
def _phasor_table(bits: int, device: torch.device) -> Tensor:
    levels = torch.arange(2**16, dtype=torch.int32, device=device) >> (16 - bits)
    angle = levels.float().mul_(math.tau / 2**bits)
    return torch.complex(angle.cos(), angle.sin())


def _some_owners(owners: Callable[[str], Tensor | None], frames: slice, name: str) -> Tensor | None:
    found = owners(name)
    return None if found is None else found[frames]


@constant_table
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
