"""Finding a maximum between the points of a grid."""

import math

import torch
from jaxtyping import Complex, Float, Float64, Int64
from torch import Tensor

from torchleo.core.phases import centred_range, phasor, power

# A quarter of a cell is close enough for Newton's method, and two cells cover the coarse search's errors.
_STEPS_PER_CELL = 4
_CELLS = 2


def peak_of_tone(
    signal: Complex[Tensor, "frames points"], cycles: Float64[Tensor, " points"], cell: float
) -> Float64[Tensor, " frames"]:
    """The x near zero that maximises |Σ signal·exp(-j2π·x·cycles)|: a grid, then two Newton steps."""
    signal, step = signal.to(torch.complex128), cell / _STEPS_PER_CELL
    grid = centred_range(2 * _CELLS * _STEPS_PER_CELL + 1, signal.device) * step
    best = grid[power(signal @ phasor(-cycles[:, None] * grid)).argmax(-1)]
    slope = math.tau * cycles
    moments = torch.stack([torch.ones_like(slope), slope, slope.square()], -1).to(signal.dtype)
    for _ in range(2):
        value, first, second = ((signal * phasor(-best[:, None] * cycles)) @ moments).unbind(-1)
        curvature = (second * value.conj()).real - power(first)
        best = best + ((first * value.conj()).imag / curvature.clamp_min(1e-300)).clamp(-step, step)
    return best


def parabola_peak(scores: Float[Tensor, "*batch points"], index: Int64[Tensor, "*batch"]) -> Float64[Tensor, "*batch"]:
    """Where the parabola through the scores round `index` peaks, in steps from it. The axis is circular."""
    around = (index[..., None] + torch.arange(-1, 2, device=index.device)) % scores.shape[-1]
    before, at, after = scores.gather(-1, around).double().unbind(-1)
    return (0.5 * (after - before) / (2 * at - before - after).clamp_min(1e-300)).clamp(-0.5, 0.5)
