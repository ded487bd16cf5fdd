"""Phases counted in cycles. A carrier runs through millions of them, more than float32 can hold."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchleo.core.devices import constant_table


def phasor(cycles: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
    """exp(j2π·cycles), with whole cycles taken out before the precision drops to that of `dtype`."""
    real = torch.float64 if dtype == torch.complex128 else torch.float32
    angle = torch.frac(cycles).to(real) * math.tau
    return torch.complex(angle.cos(), angle.sin())


class Tones(NamedTuple):
    """exp(j2π·scale·cycles) for fixed `cycles`, in two passes over memory.

    One float64 sine gives both parts, already interleaved, since a cosine is a sine a quarter turn on.
    """

    radians: Tensor
    quarter_turns: Tensor

    @classmethod
    def of(cls, cycles: Tensor) -> "Tones":
        """For float64 `cycles`, along the last axis."""
        twice = cycles[..., None].expand(*cycles.shape, 2)
        return cls((twice * math.tau).flatten(-2), _quarter_turns(cycles.shape[-1], cycles.device))

    def __call__(self, scale: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
        """The phasors of each scale, along a new last axis."""
        parts = torch.addcmul(self.quarter_turns, scale.unsqueeze(-1), self.radians).contiguous().sin_()
        parts = parts if dtype == torch.complex128 else parts.float()
        return torch.view_as_complex(parts.view(*parts.shape[:-1], len(self.quarter_turns) // 2, 2))


def outer_phasor(scale: Tensor, cycles: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
    """`phasor(scale[..., None] * cycles)` for a float64 vector `cycles`, by `Tones`."""
    return Tones.of(cycles)(scale, dtype)


@constant_table
def _quarter_turns(count: int, device: torch.device) -> Tensor:
    return torch.arange(1, 2 * count + 1, dtype=torch.float64, device=device) % 2 * (math.pi / 2)


def wrap(value: Tensor, period: Tensor | float) -> Tensor:
    """The alias of `value` within half a period of zero."""
    periods = torch.round(value / period)
    return value.addcmul(periods, period, value=-1) if isinstance(period, Tensor) else value.sub(periods, alpha=period)


def power_of_spent(value: Tensor) -> Tensor:
    """`power` of a large tensor that is not needed again. It is overwritten, which saves a pass over memory."""
    squares = torch.view_as_real(value).square_()
    return squares[..., 0] + squares[..., 1]


def power(value: Tensor) -> Tensor:
    """|value|² of a complex tensor, at a fraction of the cost of `abs`."""
    parts = torch.view_as_real(value.resolve_conj())
    return torch.add(*(parts * parts).unbind(-1))


@constant_table
def centred_range(count: int, device: torch.device) -> Tensor:
    """0, 1, ... count - 1, less their mean, in float64."""
    return torch.arange(count, dtype=torch.float64, device=device) - (count - 1) / 2


def norm(vectors: Tensor) -> Tensor:
    """√Σ|x|² along the last axis of a complex tensor, in one pass over it."""
    return torch.linalg.vector_norm(torch.view_as_real(vectors.resolve_conj()).flatten(-2), dim=-1)


def unit_norm(vectors: Tensor) -> Tensor:
    """complex128 vectors along the last axis, scaled to unit norm. A zero vector stays zero."""
    return _divided(vectors, norm(vectors))


def _divided(vectors: Tensor, lengths: Tensor) -> Tensor:
    # Dividing the parts is several times faster than a complex division.
    parts = torch.view_as_real(vectors.resolve_conj())
    return torch.view_as_complex(parts / lengths.clamp_min(1e-100)[..., None, None])


def without_part_along(vectors: Tensor, unit: Tensor) -> Tensor:
    """Complex vectors along the last axis, less their projections on vectors of unit norm."""
    return vectors.addcmul(unit, (unit.conj() * vectors).sum(-1, keepdim=True), value=-1)


def orthonormal_pair(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Gram-Schmidt on two complex vectors along the last axis. One that is zero, or adds nothing, comes out zero."""
    first = unit_norm(first)
    rest = without_part_along(second, first)
    return first, _divided(rest, norm(rest).add(norm(second), alpha=1e-12))


def squared_norm(vectors: Tensor) -> Tensor:
    """Σ|x|² along the last axis of a complex tensor, in one pass over it."""
    return norm(vectors).square()
