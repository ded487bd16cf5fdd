"""Phase ramps across the subcarriers, built from two small tables instead of a sine for every sample.

With k = m·S + s, exp(j2πck) is exp(j2πcSm)·exp(j2πcs).
"""

import math

import torch
from jaxtyping import Complex, Complex64, Float64
from torch import Tensor

from torchleo.core.phases import outer_phasor, phasor
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.signal.numerology import Numerology


def table_width(count: int) -> int:
    """An S near √count, and a divisor of `count` where one is near."""
    root = math.isqrt(count)
    return next((width for width in range(root, root // 2, -1) if count % width == 0), root)


def ramp_tables(
    slope: Float64[Tensor, "*batch"], count: int, width: int, dtype: torch.dtype = torch.complex64
) -> tuple[Complex[Tensor, "*batch blocks"], Complex[Tensor, "*batch width"]]:
    """The coarse and the fine factor of exp(j2π·slope·k), for k below `count`."""
    starts = torch.arange(0, count, width, dtype=torch.float64, device=slope.device)
    steps = torch.arange(width, dtype=torch.float64, device=slope.device)
    both = outer_phasor(slope.frac(), torch.cat([starts, steps]), dtype)
    return both[..., : len(starts)], both[..., len(starts) :]


def ramp(
    slope: Float64[Tensor, "*batch"], count: int, dtype: torch.dtype = torch.complex64
) -> Complex[Tensor, "*batch count"]:
    """exp(j2π·slope·k) for k below `count`."""
    return ramp_from(*ramp_tables(slope, count, table_width(count), dtype), count)


def ramp_from(
    coarse: Complex[Tensor, "*batch blocks"], fine: Complex[Tensor, "*batch width"], count: int
) -> Complex[Tensor, "*batch count"]:
    """The ramp of these `ramp_tables`."""
    return (coarse[..., :, None] * fine[..., None, :]).flatten(-2)[..., :count]


def block_sums(
    spectrum: Complex64[Tensor, "frames symbols subcarriers"],
    coarse: Complex64[Tensor, "frames symbols blocks"],
    fine: Complex64[Tensor, "frames symbols width"],
) -> Complex64[Tensor, "frames symbols blocks"]:
    """The spectrum times the ramp of these `ramp_tables`, summed over each block; the last block may be short."""
    count, width = spectrum.shape[-1], fine.shape[-1]
    whole = count - count % width
    sums = (fine[..., None, :] @ spectrum[..., :whole].unflatten(-1, (-1, width)).mT)[..., 0, :]
    if whole < count:
        sums = torch.cat([sums, (spectrum[..., whole:] * fine[..., : count - whole]).sum(-1, keepdim=True)], -1)
    return sums * coarse


def fast_time_ramp(
    numerology: Numerology, doppler: Float64[Tensor, "*batch"], dtype: torch.dtype = torch.complex64
) -> Complex[Tensor, "*batch samples"]:
    """What multiplies the inverse DFT of each symbol: exp(j2π(f_RF·ν/Δf - k_RF)·κ/K) at sample κ.

    The first term is the fast-time Doppler, a row of the paper's A. The second moves the RF carrier to 0 Hz.
    """
    count = numerology.subcarriers
    shift = doppler * (numerology.fast_time_hz / numerology.subcarrier_spacing_hz) - numerology.rf_subcarrier
    return outer_phasor(shift, torch.arange(count, dtype=torch.float64, device=doppler.device) / count, dtype)


def delay_change(
    numerology: Numerology,
    doppler: Float64[Tensor, "frames paths"],
    drift: Float64[Tensor, "frames symbols"] | None,
) -> Float64[Tensor, "frames paths symbols"]:
    """Seconds that each path has grown by at each symbol."""
    change = -doppler[..., None] * numerology.symbol_times(doppler.device)
    return change if drift is None else change + drift[:, None] / SPEED_OF_LIGHT


def mid_symbol_phasor(numerology: Numerology, doppler: Float64[Tensor, "*batch"]) -> Complex[Tensor, "*batch"]:
    """The phase that a Doppler has turned through by the middle of a symbol."""
    middle = (numerology.subcarriers - 1) / (2 * numerology.subcarriers * numerology.subcarrier_spacing_hz)
    return phasor(numerology.fast_time_hz * middle * doppler)
