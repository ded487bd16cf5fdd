"""Moving a snapshot's reference from a coarse estimate onto the strongest static path."""

import math

import torch
from jaxtyping import Complex, Complex64, Float, Float64, Int64
from torch import Tensor

from torchleo.core.phases import centred_range, phasor, power
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.signal.bands import Bands
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot, centred_times, nominal_focus, path_constant, slow_time_cycles

_STEPS_PER_CELL = 4
_CELLS = 2


def synchronised_snapshot(
    data: Complex64[Tensor, "frames symbols bands"],
    delay: Float64[Tensor, " frames"],
    doppler: Float64[Tensor, " frames"],
    bands: Bands,
    setup: Setup,
    input_scale: Float64[Tensor, " frames"] | float = 1.0,
) -> Snapshot:
    """The snapshot of sub-band sums whose reference is within two resolution cells of that path."""
    numerology, device = setup.numerology, data.device
    energy = power(data).sum((1, 2))
    finite = energy.isfinite()
    data = torch.where(finite[:, None, None], data, 0)
    slow_cycles, wavenumbers = slow_time_cycles(numerology, device), bands.wavenumbers(device)
    weights = bands.widths(device).sqrt().float()
    range_rate = peak_of_tone((data * weights).sum(-1), slow_cycles, numerology.rate_cell)
    # The range walk within the frame goes too, which makes each path an outer product.
    frequencies = wavenumbers + numerology.centre_hz / SPEED_OF_LIGHT
    walk = -(range_rate[:, None] * centred_times(numerology, device)).float()
    angle = walk[..., None] * (math.tau * frequencies).float()
    data = data * torch.complex(angle.cos(), angle.sin())
    static = data.sum(1) * weights
    delay_m = peak_of_tone(static, -wavenumbers, numerology.range_cell)
    shift = phasor(delay_m[:, None] * wavenumbers)
    phase = (static * shift).sum(-1).angle() / math.tau
    scale = phasor(-phase) * (energy.double() / data[0].numel()).rsqrt().nan_to_num(0.0, 0.0)
    return Snapshot(
        data=data * (shift * scale[:, None]).to(data.dtype)[:, None],
        delay=delay + delay_m / SPEED_OF_LIGHT,
        doppler=doppler + range_rate / SPEED_OF_LIGHT,
        focus=nominal_focus(setup) - delay_m,
        scale=scale * path_constant(numerology, delay_m, range_rate) * input_scale,
        finite=finite,
        bands=bands,
        setup=setup,
    )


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
