"""."""

import math

import torch
from jaxtyping import Complex64, Float
from torch import Tensor

from torchleo.core.devices import in_chunks
from torchleo.core.phases import phasor, power, wrap
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.receiver.demodulation import demodulator
from torchleo.receiver.fine_synchronisation import parabola_peak
from torchleo.signal.frames import Frames
from torchleo.signal.numerology import Numerology
from torchleo.signal.ramps import ramp_from, ramp_tables, table_width
from torchleo.signal.snapshot import centred_times

_MIN_SEARCHED_SAMPLES = 128_000
_SHORTLIST = 128
# In periods of the slow-time Doppler ambiguity: how far one guess reaches, and how far apart several lie.
_REACH, _SPACING = 0.45, 0.6


def searched_symbols(numerology: Numerology) -> int:
    """How many symbols the coarse search reads."""
    wanted = max(numerology.symbols // 4, _MIN_SEARCHED_SAMPLES // numerology.subcarriers, 16)
    return min(numerology.symbols, wanted)


def coarse_search(frames: Frames, scale: Tensor, doppler: Tensor, drift: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mid-frame delay, modulo 1/Δf, and the Doppler of the highest peak of the delay-Doppler map."""
    setup, numerology, device = frames.setup, frames.setup.numerology, frames.device
    count, subcarriers = searched_symbols(numerology), numerology.subcarriers
    rows = slice((numerology.symbols - count) // 2, (numerology.symbols + count) // 2)
    times = centred_times(numerology, device)[rows]
    known_change = -doppler[:, None] * times + (0 if drift is None else drift[:, rows] / SPEED_OF_LIGHT)
    period = 1 / (numerology.centre_hz * numerology.symbol_period)

    def peak_for(cfo: float) -> Tensor:
        slope = numerology.subcarrier_spacing_hz * (known_change - cfo * times)
        # About the middle subcarrier, so that every guess of the CFO sees the same slow-time frequency.
        turn = phasor(numerology.centre_hz * known_change - slope * ((subcarriers - 1) / 2), torch.complex64)
        coarse, fine = ramp_tables(slope, subcarriers, table_width(subcarriers))
        coarse, spectrum_of = coarse * turn[..., None], demodulator(frames, scale, doppler + cfo)

        def work(at: slice) -> tuple[Tensor, Tensor]:
            return _round_highest_peak(spectrum_of(at, rows).mul_(ramp_from(coarse[at], fine[at], subcarriers)))

        parts = zip(*in_chunks(work, len(frames), 48 * count * subcarriers, device, cached=True), strict=True)
        height, place, cycles = _interpolated(*(torch.cat(part) for part in parts))
        return torch.stack([height, place / subcarriers, cfo + wrap(cycles * period - cfo, period)], -1)

    limit = (setup.search.max_cfo_ppm * 1e-6 + setup.search.max_speed / SPEED_OF_LIGHT) / period
    guesses = 1 if limit <= _REACH else math.ceil(2 * limit / _SPACING)
    peaks = [peak_for((index - (guesses - 1) / 2) * _SPACING * period) for index in range(guesses)]
    found = torch.stack(peaks, 1).nan_to_num(0.0, 0.0, 0.0)
    best = found.take_along_dim(found[..., :1].argmax(1, keepdim=True), 1)[:, 0]
    return best[:, 1] / numerology.subcarrier_spacing_hz, doppler + best[:, 2]


def doppler_peak_heights(bins: Complex64[Tensor, "frames delays dopplers"]) -> Float[Tensor, "frames delays"]:
    """For each delay, the height of its highest Doppler bin, to within 2 dB of the peak between the bins."""
    # The difference of two neighbours stands in for the bin between them, at no cost of a longer FFT.
    return torch.maximum(power(bins).amax(-1), power(bins.roll(1, -1).sub_(bins)).amax(-1) / 2)


def _round_highest_peak(spectrum: Tensor) -> tuple[Tensor, Tensor]:
    """The delay bin of the highest peak, and the inverse DFT of the symbols at it and at its two neighbours."""
    symbols, subcarriers = spectrum.shape[1:]
    bins = torch.fft.ifft2(spectrum, norm="forward")
    # The largest real or imaginary part is cheap to find, and close enough to draw up a shortlist of delays.
    parts = torch.view_as_real(bins).flatten(-2)
    rough = torch.maximum(parts.amax(1), -parts.amin(1))
    shortlist = torch.maximum(rough[:, ::2], rough[:, 1::2]).topk(min(_SHORTLIST, subcarriers), sorted=False).indices
    heights = doppler_peak_heights(bins.gather(2, shortlist[:, None].expand(-1, symbols, -1)).mT)
    column = shortlist.gather(1, heights.argmax(-1, keepdim=True))
    around = (column + torch.arange(-1, 2, device=column.device)) % subcarriers
    return column[:, 0], bins.mT.take_along_dim(around[..., None], 1)


def _interpolated(column: Tensor, bins: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The peak's height, its delay in bins, and its Doppler in cycles a symbol."""
    near = torch.fft.fft(torch.fft.fft(bins, norm="forward"), n=4 * bins.shape[-1]).abs()
    row = near[:, 1].argmax(-1)
    before, at, after = near.take_along_dim(row[:, None, None], 2)[..., 0].double().unbind(-1)
    # Between two samples of a sinc, their heights are inversely as their distances from the peak.
    beside = torch.maximum(before, after)
    place = column + torch.sign(after - before) * beside / (at + beside)
    return at, place, (row + parabola_peak(near[:, 1], row)) / near.shape[-1]
