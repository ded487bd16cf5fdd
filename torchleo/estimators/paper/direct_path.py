"""Lines 2 to 4 of Algorithm 1: the direct path's delay and Doppler.

Up to the choice of a peak these lines are linear in the samples. So for a sweep, only the two levels at its ends are
demodulated and transformed, and each level finds its own peak in its own mixture of those.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.core.devices import constant_table, in_chunks, joined
from torchleo.core.phases import outer_phasor, power, wrap
from torchleo.estimators.paper.fft_peaks import coherent_peak, mixed
from torchleo.estimators.paper.grid_search import DELAY_SPAN, halving_search, refinement_bands, working_bytes
from torchleo.estimators.paper.straightening import Straightener
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.model.rays import satellite_to_ris
from torchleo.receiver.demodulation import band_ramp
from torchleo.signal.bands import Bands
from torchleo.signal.frames import Frames
from torchleo.signal.levels import Levels
from torchleo.signal.ramps import ramp_tables
from torchleo.signal.snapshot import slow_time_response

# Table I: the half-width of the first round's Dopplers.
_DOPPLER_SPAN = 7.0 / SPEED_OF_LIGHT


class DirectPath(NamedTuple):
    """The delay in seconds at the first sample, and the relative Doppler."""

    delay: Float64[Tensor, " frames"]
    doppler: Float64[Tensor, " frames"]


def direct_paths(levels: Levels) -> list[DirectPath]:
    """Those of each level."""
    first = levels.ends[0]
    size = len(levels.shares) * working_bytes(first.setup.numerology)
    parts = in_chunks(lambda at: _find([end[at] for end in levels.ends], levels.shares), len(first), size, first.device)
    delay, doppler = joined(parts)
    return [DirectPath(*level) for level in zip(delay.unbind(1), doppler.unbind(1), strict=True)]


def _find(ends: list[Frames], shares: tuple[float, ...]) -> list[Tensor]:
    """The delays and the Dopplers, [frames, levels]."""
    setup, numerology, device = ends[0].setup, ends[0].setup.numerology, ends[0].device
    bands, spacing = refinement_bands(numerology), numerology.subcarrier_spacing_hz
    doppler_period = 1 / (numerology.carrier_hz * numerology.symbol_period)
    known_delay, known_doppler = (known[:, None] for known in satellite_to_ris(setup))
    known_phase = (-numerology.carrier_hz * known_doppler * numerology.symbol_times(device)).frac()[:, None]
    straighteners = [Straightener(end, known_doppler[:, 0], keep_carrier=True) for end in ends]
    weights = _weights(shares, device)[:, : len(ends)] / torch.stack([one.scale for one in straighteners], -1)[:, None]
    weights = (weights / weights.sum(-1, keepdim=True)).float()

    def on_fft_grid(at: slice) -> tuple[Tensor, ...]:
        spectra = [straighten(at) for straighten in straighteners]
        turns, cycles = coherent_peak(spectra, weights[at])
        delay = known_delay[at] + wrap(turns / spacing - known_delay[at], 1 / spacing)
        cfo = wrap(cycles * doppler_period - known_doppler[at], doppler_period)
        ramps = band_ramp(delay.flatten(), cfo.flatten(), None, numerology, 0.0)
        slope, offset = (part.unflatten(0, delay.shape) for part in ramps)
        coarse, fine = ramp_tables(slope, numerology.subcarriers, bands.width, offset=offset + known_phase[at])
        return delay, cfo, mixed([_sums_at_each_level(spectrum, fine) for spectrum in spectra], weights[at]) * coarse

    size = 3 * len(ends) * numerology.frame_bytes
    delay, cfo, sums = joined(in_chunks(on_fft_grid, len(setup), size, device, cached=True))
    found = _refine(sums.flatten(0, 1), bands, delay.flatten(), (known_doppler + cfo).flatten(), cfo.flatten())
    return [one.view_as(delay) for one in found]


@constant_table
def _weights(shares: tuple[float, ...], device: torch.device) -> Float64[Tensor, "levels 2"]:
    return torch.tensor([(1 - share, share) for share in shares], dtype=torch.float64, device=device)


def _sums_at_each_level(spectrum: Tensor, fine: Tensor) -> Tensor:
    """The spectrum summed over each band with the weights `fine` [frames, levels, symbols, width], in one pass."""
    fine, (blocks, rest) = fine.transpose(1, 2), divmod(spectrum.shape[-1], width := fine.shape[-1])
    sums = fine @ spectrum[..., : blocks * width].unflatten(-1, (blocks, width)).mT
    if rest:
        sums = torch.cat([sums, (fine[..., :rest] * spectrum[:, :, None, -rest:]).sum(-1, keepdim=True)], -1)
    return sums.transpose(1, 2)


def _refine(sums: Tensor, bands: Bands, delay: Tensor, doppler: Tensor, cfo: Tensor) -> list[Tensor]:
    """Equation (18), on sub-band sums about this delay and Doppler."""
    numerology = bands.numerology
    # The FFT saw the delay at mid-frame, but for the known Doppler's share of the range migration.
    centre = delay + cfo * numerology.mid_time
    sums = sums.to(torch.complex128, memory_format=torch.contiguous_format)
    offsets = SPEED_OF_LIGHT * bands.wavenumbers(sums.device)

    def score(delays: Tensor, dopplers: Tensor) -> Tensor:
        less = doppler[:, None] - dopplers
        along_band = slow_time_response(numerology, SPEED_OF_LIGHT * less) @ sums
        along_band = along_band * outer_phasor(less * numerology.mid_time, offsets)
        return power(outer_phasor(delays - centre[:, None], offsets) @ along_band.mT)

    return halving_search(score, [delay, doppler], [DELAY_SPAN, _DOPPLER_SPAN])
