"""Finding a maximum between the points of a grid."""

import math

import torch
from jaxtyping import Complex, Float, Float64, Int64
from torch import Tensor

from torchleo.core.devices import constant_table
from torchleo.core.phases import centred_range, power

# Two cells cover the coarse search's errors. On a grid this fine, a parabola finds the peak to 1e-5 of a cell.
_CELLS = 2
_STEPS_PER_CELL = 64
# Of the Taylor series of a phasor that turns up to once each way, to the precision of float64.
_TERMS = 40


def peak_of_tone(
    signal: Complex[Tensor, "frames points"], cycles: Float64[Tensor, " points"], cell: float
) -> Float64[Tensor, " frames"]:
    """The x within two cells of zero that maximises |Σ signal·exp(-j2π·x·cycles)|.

    `cycles` is a constant table, and spans about ±1/(2·cell). The sum is then a short polynomial in x, whose
    coefficients are the signal's moments, so a fine grid costs little however many points there are.
    """
    to_coefficients, powers, grid = _tone_tables(cycles, cell)
    heights = power(signal.to(torch.complex128) @ to_coefficients @ powers)
    best = heights.argmax(-1)
    return grid[best].add_(parabola_peak(heights, best), alpha=cell / _STEPS_PER_CELL)


@constant_table
def _tone_tables(cycles: Tensor, cell: float) -> tuple[Tensor, Tensor, Tensor]:
    """The terms of the series at the grid's end, [points, terms]; the powers of x over that end; and the grid."""
    steps = _CELLS * _STEPS_PER_CELL
    place = centred_range(2 * steps + 1, cycles.device) / steps
    order = torch.arange(_TERMS, dtype=torch.float64, device=cycles.device)
    terms = (math.tau * _CELLS * cell * cycles[:, None]) ** order / (order + 1).lgamma().exp()
    powers = place ** order[:, None]
    return terms * (-0.5j * math.pi * order).exp(), powers.to(torch.complex128), place * (_CELLS * cell)


def parabola_peak(scores: Float[Tensor, "*batch points"], index: Int64[Tensor, "*batch"]) -> Float64[Tensor, "*batch"]:
    """Where the parabola through the scores round `index` peaks, in steps from it. The axis is circular."""
    steps, differences = _stencil(index.device)
    around = scores.gather(-1, (index[..., None] + steps) % scores.shape[-1])
    slope, curvature = (around.double() @ differences).unbind(-1)
    return (slope / curvature.clamp_min(1e-300)).clamp(-0.5, 0.5)


@constant_table
def _stencil(device: torch.device) -> tuple[Tensor, Tensor]:
    """Three neighbours, and the weights that give their first difference and minus their second."""
    steps = torch.arange(-1, 2, device=device)
    return steps, torch.stack([steps / 2, 2 - 3 * steps.abs()], -1).double()
