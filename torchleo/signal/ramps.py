"""Phase ramps across the subcarriers, built from two small tables instead of a sine for every sample.

With k = m·S + s, exp(j2πck) is exp(j2πcSm)·exp(j2πcs).
"""

import math

import torch
from jaxtyping import Complex, Complex64, Float64
from torch import Tensor

from torchleo.core.devices import constant_table
from torchleo.core.phases import phasor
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
    quarter_turns, per_slope, per_offset = _table_angles(count, width, slope.device)
    angles = torch.addcmul(quarter_turns, slope.frac()[..., None], per_slope)
    if offset is not None:
        angles.addcmul_(offset[..., None], per_offset)
    both = _from_sines(angles, dtype)
    return both[..., :-width], both[..., -width:]


@constant_table
def _table_angles(count: int, width: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The angles of both tables for `_from_sines`: at rest, for a unit slope, and for a unit offset."""
    index = torch.arange(max(count, width), dtype=torch.float64, device=device)
    starts, steps = index[:count:width], index[:width]
    per_slope = math.tau * torch.cat([starts, steps]).repeat_interleave(2)
    place = torch.arange(len(per_slope), dtype=torch.float64, device=device)
    return (1 - place % 2) * (math.pi / 2), per_slope, (place < 2 * len(starts)).double() * math.tau


def _from_sines(angles: Tensor, dtype: torch.dtype) -> Tensor:
    """Phasors from float64 angles that each come twice, first a quarter turn on. `angles` is overwritten."""
    parts = angles.sin_().to(torch.float64 if dtype == torch.complex128 else torch.float32)
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))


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
    at_rest, per_doppler = _fast_time_angles(numerology, doppler.device)
    return _from_sines(torch.addcmul(at_rest, doppler[..., None], per_doppler), dtype)


@constant_table
def _fast_time_angles(numerology: Numerology, device: torch.device) -> tuple[Tensor, Tensor]:
    """The angles of that ramp for `_from_sines`: without a Doppler, and for a unit one."""
    place = torch.arange(2 * numerology.subcarriers, dtype=torch.float64, device=device)
    per_subcarrier = (place / 2).floor() * (math.tau / numerology.subcarriers)
    at_rest = (1 - place % 2) * (math.pi / 2) - numerology.rf_subcarrier * per_subcarrier
    return at_rest, per_subcarrier * (numerology.fast_time_hz / numerology.subcarrier_spacing_hz)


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


def mid_symbol_phasor(numerology: Numerology, doppler: Float64[Tensor, "*batch"]) -> Complex[Tensor, "*batch"]:
    """The phase that a Doppler has turned through by the middle of a symbol."""
    middle = (numerology.subcarriers - 1) / (2 * numerology.subcarriers * numerology.subcarrier_spacing_hz)
    return phasor(numerology.fast_time_hz * middle * doppler)
