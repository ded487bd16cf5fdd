"""Phases counted in cycles. A carrier runs through millions of them, more than float32 can hold."""

import math

import torch
from torch import Tensor

from torchleo.core.devices import constant_table


def phasor(cycles: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
    """exp(j2π·cycles), with whole cycles taken out before the precision drops to that of `dtype`."""
    real = torch.float64 if dtype == torch.complex128 else torch.float32
    angle = torch.frac(cycles).to(real) * math.tau
    return torch.complex(angle.cos(), angle.sin())


def outer_phasor(scale: Tensor, cycles: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
    """`phasor(scale[..., None] * cycles)` for a float64 vector `cycles`, in fewer passes over memory.

    One float64 sine gives both parts, already interleaved, since a cosine is a sine a quarter turn on.
    """
    quarter_turns = _quarter_turns(len(cycles), cycles.device)
    angles = torch.addcmul(quarter_turns, scale[..., None], cycles[:, None].expand(-1, 2).flatten(), value=math.tau)
    parts = angles.sin_().to(torch.float64 if dtype == torch.complex128 else torch.float32)
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))


@constant_table
def _quarter_turns(count: int, device: torch.device) -> Tensor:
    return torch.arange(1, 2 * count + 1, dtype=torch.float64, device=device) % 2 * (math.pi / 2)


def wrap(value: Tensor, period: Tensor | float) -> Tensor:
    """The alias of `value` within half a period of zero."""
    return value - period * torch.round(value / period)


def power_of_spent(value: Tensor) -> Tensor:
    """`power` of a large tensor that is not needed again. It is overwritten, which saves a pass over memory."""
    squares = torch.view_as_real(value).square_()
    return squares[..., 0] + squares[..., 1]


def power(value: Tensor) -> Tensor:
    """|value|² of a complex tensor, at a fraction of the cost of `abs`."""
    parts = torch.view_as_real(value.resolve_conj())
    squares = parts * parts
    return squares[..., 0] + squares[..., 1]


@constant_table
def centred_range(count: int, device: torch.device) -> Tensor:
    """0, 1, ... count - 1, less their mean, in float64."""
    return torch.arange(count, dtype=torch.float64, device=device) - (count - 1) / 2


def unit_norm(vectors: Tensor) -> Tensor:
    """complex128 vectors along the last axis, scaled to unit norm. A zero vector stays zero."""
    return vectors * power(vectors).sum(-1, keepdim=True).clamp_min(1e-200).rsqrt()


def orthonormal_pair(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Gram-Schmidt on two complex vectors along the last axis. One that is zero, or adds nothing, comes out zero."""
    first = unit_norm(first)
    rest = second - first * (first.conj() * second).sum(-1, keepdim=True)
    return first, rest * (
        power(rest).sum(-1, keepdim=True) + 1e-24 * power(second).sum(-1, keepdim=True) + 1e-200
    ).rsqrt()


def squared_norm(vectors: Tensor) -> Tensor:
    """Σ|x|² along the last axis of a complex tensor, in one pass over it."""
    parts = torch.view_as_real(vectors.resolve_conj().contiguous()).flatten(-2)
    return torch.linalg.vector_norm(parts, dim=-1).square()
