"""The peaks of Algorithm 1's two zero-padded FFTs, without working those out in full.

A much shorter FFT is interpolated to find where the peak is, and only the points there are evaluated exactly.
Delays are in turns: periods of 1/Δf.
"""

import torch
from jaxtyping import Complex64, Float64
from torch import Tensor

from torchleo.core.devices import constant_table
from torchleo.core.phases import centred_range, power, power_of_spent
from torchleo.signal.ramps import ramp

# Table I.
_FFT_SIZE = 2**13
# Bins on each side that interpolate a critically sampled FFT. They hold 94% of a peak's energy along an axis, or more.
_TAPS = 3
# Interpolated points in a bin.
_STEPS = 4
# Delays whose highest Doppler bin is interpolated. A peak may lie 8 dB over its nearest bin, so the list is long.
_INTERPOLATED_DELAYS = 64
# Points of the non-coherent sum that are evaluated exactly.
_EXACT_DELAYS = 6


def coherent_peak(
    spectrum: Complex64[Tensor, "frames symbols subcarriers"],
) -> tuple[Float64[Tensor, " frames"], Float64[Tensor, " frames"]]:
    """Equation (17): the delay, and the Doppler in cycles a symbol, at the peak of the 8192×8192 FFT."""
    counts, zooms = spectrum.shape[1:], []
    for rough, count in zip(_interpolated_peak(torch.fft.ifft2(spectrum, norm="forward")), counts, strict=True):
        size = _fft_size(count)
        reach = -(-size // (2 * count))
        zooms.append(((rough * size).round()[:, None] + centred_range(2 * reach + 1, rough.device)) / size)
    heights = power(ramp(zooms[0], counts[0]) @ (ramp(zooms[1], counts[1]) @ spectrum.mT).mT)
    cycles, turns = at_highest(heights, zooms)
    return turns, -cycles


def padded_size(subcarriers: int) -> int:
    """The length of the FFT of `noncoherent_peak`: twice oversampled, since a magnitude has twice the bandwidth."""
    return min(_fft_size(subcarriers), 1 << (2 * subcarriers - 1).bit_length())


def noncoherent_peak(padded: Complex64[Tensor, "frames symbols size"], subcarriers: int) -> Float64[Tensor, " frames"]:
    """Equation (21): the delay on the 8192-point grid, from a residual that has zeros up to `padded_size`."""
    size = _fft_size(subcarriers)
    heights = power_of_spent(torch.fft.ifft(padded, norm="forward")).sqrt_().sum(1)
    turns = torch.fft.irfft(torch.fft.rfft(heights), size).topk(_EXACT_DELAYS).indices.double() / size
    return at_highest(power(ramp(turns, subcarriers) @ padded[..., :subcarriers].mT).sqrt_().sum(-1), [turns])[0]


def at_highest(scores: Tensor, axes: list[Tensor]) -> list[Tensor]:
    """The value on each axis at which a frame's grid of scores is highest."""
    index = scores.flatten(1).argmax(-1, keepdim=True)
    found = []
    for axis in reversed(axes):
        found.append(axis.gather(1, index % axis.shape[1])[:, 0])
        index = index // axis.shape[1]
    return found[::-1]


def _fft_size(count: int) -> int:
    return max(_FFT_SIZE, 1 << (count - 1).bit_length())


def _interpolated_peak(bins: Complex64[Tensor, "frames dopplers delays"]) -> list[Tensor]:
    """Where a critically sampled inverse FFT peaks between its bins, as a share of each axis."""
    (frames, dopplers, delays), device = bins.shape, bins.device
    # The largest real or imaginary part is cheap to find, and close enough to draw up a shortlist.
    parts = torch.view_as_real(bins).flatten(-2)
    rough = torch.maximum(parts.amax(1), -parts.amin(1))
    columns = torch.maximum(rough[:, ::2], rough[:, 1::2]).topk(min(_INTERPOLATED_DELAYS, delays), sorted=False).indices
    rows = power(bins.gather(2, columns[:, None].expand(-1, dopplers, -1))).argmax(1)

    (row_taps, along_rows), (column_taps, along_columns) = (_interpolator(count, device) for count in bins.shape[1:])
    cells = (rows[..., None, None] + row_taps[:, None]) % dopplers * delays
    cells = cells + (columns[..., None, None] + column_taps) % delays
    patches = bins.flatten(1).gather(1, cells.flatten(1)).view(cells.shape)
    heights = power((patches @ along_columns).mT @ along_rows)
    offsets = (centred_range(_STEPS + 1, device) / _STEPS).expand(frames, -1)
    cell, column_offset, row_offset = at_highest(heights, [rows * delays + columns, offsets, offsets])
    return [(cell // delays + row_offset) / dopplers, (cell % delays + column_offset) / delays]


@constant_table
def _interpolator(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The neighbours of a bin, and the Dirichlet kernel [neighbours, steps] from them to the points within it."""
    length = min(2 * _TAPS + 1, count)
    taps = torch.arange(length, device=device) - length // 2
    kernel = ramp((centred_range(_STEPS + 1, device) / _STEPS - taps[:, None]) / count, count).mean(-1)
    # With unit norm, noise has the same variance at every point.
    return taps, kernel * power(kernel).sum(0).rsqrt()
