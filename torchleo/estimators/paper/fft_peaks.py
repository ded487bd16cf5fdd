"""The peaks of Algorithm 1's two zero-padded FFTs, without working those out in full.

A much shorter FFT is interpolated to find where the peak is, and only the points there are evaluated exactly.
Delays are in turns: periods of 1/Δf.
"""

import torch
from jaxtyping import Complex64, Float, Float64
from torch import Tensor

from torchleo.core.devices import constant_table
from torchleo.core.phases import centred_range, power, power_of_spent
from torchleo.estimators.paper.grid_search import at_highest
from torchleo.receiver.coarse_search import shortlisted_delays
from torchleo.signal.ramps import ramp

# Table I.
_FFT_SIZE = 2**13
# Bins on each side that interpolate a critically sampled FFT. They hold 94% of a peak's energy along an axis, or more.
_TAPS = 3
# Interpolated points in a bin.
_STEPS = 4
# Delays whose highest Doppler bin is interpolated. A peak may lie 8 dB over its nearest bin, so the list is long.
_INTERPOLATED_DELAYS = 64
# Points of the non-coherent sum that are evaluated exactly. In noise alone they hold its peak 99 times in 100.
_EXACT_DELAYS = 8
# Points on each side that interpolate that sum.
_SUM_TAPS = 8


def coherent_peak(
    spectra: list[Complex64[Tensor, "frames symbols subcarriers"]], weights: Float[Tensor, "frames levels spectra"]
) -> tuple[Float64[Tensor, "frames levels"], Float64[Tensor, "frames levels"]]:
    """Equation (17) on each mixture: the delay, and the Doppler in cycles a symbol, at the 8192×8192 FFT's peak."""
    counts, zooms = spectra[0].shape[1:], []
    maps = [torch.fft.ifft2(spectrum, norm="forward") for spectrum in spectra]
    for rough, count in zip(_interpolated_peak(maps, weights), counts, strict=True):
        size = _fft_size(count)
        reach = -(-size // (2 * count))
        zooms.append(((rough * size).round()[..., None] + centred_range(2 * reach + 1, rough.device)) / size)
    delays = ramp(zooms[1].flatten(1), counts[1])
    profiles = mixed([(delays @ spectrum.mT).unflatten(1, zooms[1].shape[1:]) for spectrum in spectra], weights)
    cycles, turns = at_highest(power(ramp(zooms[0], counts[0]) @ profiles.mT), zooms)
    return turns, -cycles


def mixed(parts: list[Tensor], weights: Float[Tensor, "frames levels parts"]) -> Tensor:
    """The weighted sum of the parts [frames, levels or 1, ...] for each level."""
    each = weights.view(*weights.shape[:2], *[1] * (parts[0].ndim - 2), -1).to(parts[0].dtype).unbind(-1)
    total = parts[0] * each[0]
    for part, weight in zip(parts[1:], each[1:], strict=True):
        total.addcmul_(part, weight)
    return total


def padded_size(subcarriers: int) -> int:
    """The length of the FFT of `noncoherent_peak`: twice oversampled, since a magnitude has twice the bandwidth."""
    return min(_fft_size(subcarriers), 1 << (2 * subcarriers - 1).bit_length())


def noncoherent_peak(padded: Complex64[Tensor, "frames symbols size"], subcarriers: int) -> Float64[Tensor, " frames"]:
    """Equation (21): the delay on the 8192-point grid, from a residual that has zeros up to `padded_size`."""
    size = _fft_size(subcarriers)
    heights = power_of_spent(torch.fft.ifft(padded, norm="forward")).sqrt_().sum(1)
    around = torch.cat([heights[:, -_SUM_TAPS:], heights, heights[:, :_SUM_TAPS]], -1).unfold(-1, 2 * _SUM_TAPS + 1, 1)
    finer = (around @ _windowed_sinc(min(2, size // heights.shape[-1]), heights.device)).flatten(1)
    # With few subcarriers the full grid is finer still, and each point stands for those up to its neighbours.
    ratio = size // finer.shape[-1]
    bins = ratio * finer.topk(_EXACT_DELAYS).indices[..., None] + centred_range(2 * ratio - 1, finer.device)
    turns = bins.flatten(1) / size
    return at_highest(power(ramp(turns, subcarriers) @ padded[..., :subcarriers].mT).sqrt_().sum(-1), [turns])[0]


def _fft_size(count: int) -> int:
    return max(_FFT_SIZE, 1 << (count - 1).bit_length())


def _interpolated_peak(maps: list[Tensor], weights: Tensor) -> list[Tensor]:
    """Where each mixture of critically sampled inverse FFTs peaks between its bins, as a share of each axis."""
    (_, dopplers, delays), device = maps[0].shape, maps[0].device
    # A mixture is nowhere higher than all of its parts.
    listed = torch.cat([_highest_cells(bins) for bins in maps], 1)
    (row_taps, along_rows), (column_taps, along_columns) = (_dirichlet(count, device) for count in (dopplers, delays))
    middle = listed[..., None, None]
    cells = (middle // delays + row_taps[:, None]) % dopplers * delays + (middle + column_taps) % delays
    patches = (bins.flatten(1).gather(1, cells.flatten(1)).view(cells.shape) for bins in maps)
    heights = power(mixed([((patch @ along_columns).mT @ along_rows)[:, None] for patch in patches], weights))
    offsets = centred_range(_STEPS + 1, device) / _STEPS
    cell, column_offset, row_offset = at_highest(heights, [listed[:, None], offsets, offsets])
    return [(cell // delays + row_offset) / dopplers, (cell % delays + column_offset) / delays]


def _highest_cells(bins: Complex64[Tensor, "frames dopplers delays"]) -> Tensor:
    """The flat index of the highest bin at each of the most promising delays."""
    columns, listed = shortlisted_delays(bins, _INTERPOLATED_DELAYS)
    return power(listed).argmax(1) * bins.shape[-1] + columns


@constant_table
def _windowed_sinc(steps: int, device: torch.device) -> Tensor:
    """The Lanczos kernel [neighbours, steps] from a point's neighbours to the steps between it and the next."""
    apart = torch.arange(steps, device=device) / steps - centred_range(2 * _SUM_TAPS + 1, device)[:, None]
    kernel = apart.sinc() * (apart / (_SUM_TAPS + 1)).sinc()
    return (kernel / kernel.sum(0)).float()


@constant_table
def _dirichlet(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The neighbours of a bin, and the Dirichlet kernel [neighbours, steps] from them to the points within it."""
    length = min(2 * _TAPS + 1, count)
    taps = torch.arange(length, device=device) - length // 2
    kernel = ramp((centred_range(_STEPS + 1, device) / _STEPS - taps[:, None]) / count, count).mean(-1)
    # With unit norm, noise has the same variance at every point.
    return taps, kernel * power(kernel).sum(0).rsqrt()
