"""Phase ramps across the subcarriers, built from two small tables instead of a sine for every sample.

With k = m·S + s, exp(j2πck) is exp(j2πcSm)·exp(j2πcs).
"""

import math

import torch
from jaxtyping import Complex, Complex64, Float64
from torch import Tensor

from torchleo.core.devices import constant_table
from torchleo.core.phases import Tones, phasor
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.signal.numerology import Numerology


def table_width(count: int) -> int:
    """An S near √count, and a divisor of `count` where one is near."""
    root = math.isqrt(count)
    return next((width for width in range(root, root // 2, -1) if count % width == 0), root)


def ramp_tables(
    slope: Float64[Tensor, "*batch"],
    count: int,
    width: int,
    dtype: torch.dtype = torch.complex64,
    offset: Float64[Tensor, "*batch"] | None = None,
) -> tuple[Complex[Tensor, "*batch blocks"], Complex[Tensor, "*batch width"]]:
    """The coarse and the fine factor of exp(j2π·(offset + slope·k)), for k below `count`."""
    both = _table_tones(count, width, slope.device)(slope.frac(), dtype)
    coarse, fine = both[..., :-width], both[..., -width:]
    return coarse if offset is None else coarse * phasor(offset, dtype)[..., None], fine


@constant_table
def _table_tones(count: int, width: int, device: torch.device) -> Tones:
    index = torch.arange(max(count, width), dtype=torch.float64, device=device)
    return Tones.of(torch.cat([index[:count:width], index[:width]]))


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
    return _fast_time_tones(numerology, doppler.device)(doppler, dtype)


@constant_table
def _fast_time_tones(numerology: Numerology, device: torch.device) -> Tones:
    count = numerology.subcarriers
    radians, quarter_turns = Tones.of(torch.arange(count, dtype=torch.float64, device=device) / count)
    per_doppler = numerology.fast_time_hz / numerology.subcarrier_spacing_hz
    return Tones(radians * per_doppler, quarter_turns - numerology.rf_subcarrier * radians)


def delay_change(
    numerology: Numerology,
    doppler: Float64[Tensor, "frames paths"],
    drift: Float64[Tensor, "frames symbols"] | None,
) -> Float64[Tensor, "frames paths symbols"]:
    """Seconds that each path has grown by at each symbol."""
    change = doppler[..., None] * _times_back(numerology, doppler.device)
    return change if drift is None else change.add(drift[:, None], alpha=1 / SPEED_OF_LIGHT)


@constant_table
def _times_back(numerology: Numerology, device: torch.device) -> Tensor:
    return -numerology.symbol_times(device)
