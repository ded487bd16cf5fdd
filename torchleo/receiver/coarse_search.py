"""Coarse synchronisation: the direct path's delay and Doppler, from the peak of a delay-Doppler map."""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Complex64, Float, Float64, Int64
from torch import Tensor

from torchleo.core.devices import constant_table, in_chunks, joined
from torchleo.core.fused.switch import fused_passes
from torchleo.core.peaks import parabola_peak, peak_of_tone
from torchleo.core.phases import centred_range, phasor, power, power_of_spent, wrap
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.receiver.demodulation import Demodulator
from torchleo.receiver.fine_synchronisation import cfo_limit
from torchleo.receiver.first_path import bins_to_first_path, sidelobe_envelope
from torchleo.signal.frames import Frames
from torchleo.signal.grid import ResourceGrid
from torchleo.signal.numerology import Numerology
from torchleo.signal.ramps import ramp
from torchleo.signal.snapshot import centred_times

# A quarter of a Table I frame, which finds the direct path 20 dB below the SNR that a position needs.
_MIN_SEARCHED_SAMPLES = 128_000
# Delays that get a closer look: a sixteenth of Table I's, which costs little beside the FFT.
_SHORTLIST = 128
# In cycles a symbol: the largest residual CFO for one hypothesis. Inter-carrier interference costs 2.7 dB there.
_REACH = 0.45
# Cycles of phase error that unequal prefixes may cause, at the end of that reach: under 0.7 dB.
_UNEVEN_CYCLES = 0.15
# Noise passes this about once in 10⁴ frames. A strong RIS path reaches half the number of symbols.
_HALVES_THRESHOLD = 9.0
# In subcarriers. An offset this small loses under 1% of the energy.
_HARMLESS_OFFSET = 0.05
_NEIGHBOURS = range(-1, 2)


class _Peak(NamedTuple):
    height: Float64[Tensor, " frames"]
    delay: Float64[Tensor, " frames"]
    """Seconds at the middle of the frame, modulo 1/Δf."""
    cfo: Float64[Tensor, " frames"]
    """The Doppler less the known Doppler at the RIS."""


def coarse_search(
    frames: Frames,
    scale: Float64[Tensor, " frames"],
    known_doppler: Float64[Tensor, " frames"],
    drift: Float64[Tensor, "frames symbols"] | None,
) -> tuple[Float64[Tensor, " frames"], Float64[Tensor, " frames"]]:
    """The mid-frame delay, modulo 1/Δf, and the Doppler of the direct path.

    That is the strongest static path or, where echoes are expected, the first strong one. It is sought about
    `known_doppler`, the satellite's at the RIS.
    """
    setup, grid = frames.setup, frames.grid
    delay_doppler = _DelayDopplerMap(frames, scale, known_doppler, drift)
    limit, zero = cfo_limit(setup) / delay_doppler.period, torch.zeros_like(scale)
    if not setup.numerology.ici:
        # Nothing tells a Doppler from its aliases here, so only those near the expected one count.
        peak = delay_doppler.peak(zero, min(limit, grid.doppler_period / 2))
    else:
        peak = functools.reduce(_higher, (delay_doppler.peak(zero + cfo) for cfo in delay_doppler.guesses(limit)))
        if grid.doppler_period < 1:
            # Empty symbols and staggered combs have aliases from symbol to symbol, but none within a symbol.
            peak = delay_doppler.peak(delay_doppler.fast_time_cfo(peak), grid.doppler_period / 2)
        if setup.near_field or setup.further_surfaces:
            peak = peak._replace(cfo=delay_doppler.cfo_without_direct_path(peak))
    return peak.delay, known_doppler + peak.cfo


def _higher(first: _Peak, second: _Peak) -> _Peak:
    keep = first.height >= second.height
    return _Peak(*(one.where(keep, other) for one, other in zip(first, second, strict=True)))


def searched_symbols(numerology: Numerology, grid: ResourceGrid) -> tuple[int, ...] | range:
    """The symbols that the coarse search reads: the middle ones of those with pilots."""
    used = grid.used_symbols
    count = min(len(used), max(len(used) // 4, _MIN_SEARCHED_SAMPLES // numerology.subcarriers, 16))
    return used[(len(used) - count) // 2 : (len(used) + count) // 2]


class _DelayDopplerMap:
    """A 2-D FFT of the matched-filter outputs, once the known Doppler and range migration are removed."""

    def __init__(self, frames: Frames, scale: Tensor, known_doppler: Tensor, drift: Tensor | None) -> None:
        self.frames, self.scale = frames, scale / frames.grid.largest
        self.numerology = numerology = frames.setup.numerology
        searched = searched_symbols(numerology, frames.grid)
        self.rows = slice(searched[0], searched[-1] + 1)
        self.times = centred_times(numerology, frames.device)[self.rows]
        self.known_doppler = known_doppler
        self.known_change = known_doppler[:, None] * -self.times
        if drift is not None:
            self.known_change.add_(drift[:, self.rows], alpha=1 / SPEED_OF_LIGHT)
        self.period = 1 / (numerology.mean_hz * numerology.symbol_period)
        # A grid may have a sidelobe along the delay that is higher than the main lobe half a bin off its peak.
        self.delay_bins = numerology.subcarriers * (1 if frames.grid.uniform else 2)
        self.sidelobes = None
        if frames.setup.expects_echoes:
            self.sidelobes = sidelobe_envelope(frames, self.rows, self.delay_bins).expand(len(frames), -1)

    def guesses(self, limit: float) -> list[float]:
        """CFOs to demodulate with, which between them cover ±`limit` cycles a symbol."""
        starts = self.numerology.symbol_starts[self.rows] / self.numerology.symbol_period
        unevenness = float(np.ptp(starts - np.arange(len(starts))))
        reach = min(_REACH, _UNEVEN_CYCLES / max(unevenness, 1e-9))
        spacing = 4 / 3 * reach
        count = 1 if limit <= reach else math.ceil(2 * limit / spacing)
        return [(index - (count - 1) / 2) * spacing * self.period for index in range(count)]

    def peak(self, cfo: Float64[Tensor, " frames"], window: float | None = None) -> _Peak:
        """The highest peak after demodulating with this CFO; if asked, within `window` cycles a symbol of it."""
        numerology, count, subcarriers = self.numerology, len(self.times), self.numerology.subcarriers
        slope, offset = self._alignment(cfo)
        demodulate = Demodulator(self.frames, self.scale, self.known_doppler + cfo)

        def allowed(bins: int, sign: int) -> Tensor | None:
            if window is None:
                return None
            cycles = sign * torch.arange(bins, dtype=torch.float64, device=cfo.device) / bins
            return wrap(cycles - cfo[:, None] / self.period, 1.0).abs() <= max(window, 0.5 / bins)

        in_window = allowed(count, -1)

        def work(at: slice) -> tuple[Tensor, ...]:
            spectrum = demodulate.aligned(at, self.rows, slope[at], offset[at])
            bins = torch.fft.ifft2(spectrum, s=(count, self.delay_bins), norm="forward")
            del spectrum
            candidates = bins if in_window is None else bins * in_window[at, :, None]
            strongest = _highest_peak(candidates)
            if self.sidelobes is None:
                return strongest, _columns(bins, strongest, _NEIGHBOURS)
            earlier = _columns(candidates, strongest, range(0, -self.sidelobes.shape[-1] - 1, -1))
            first = strongest - bins_to_first_path(doppler_peak_heights(earlier), self.sidelobes[at])
            return first % self.delay_bins, *(_columns(bins, column, _NEIGHBOURS) for column in (first, strongest))

        column, *near = joined(in_chunks(work, len(cfo), 24 * count * self.delay_bins, cfo.device, cached=True))
        peaks = [_interpolated(one, allowed(4 * count, 1), self.delay_bins > subcarriers) for one in near]
        # The guesses of the CFO are compared by the strongest path, whichever each of them takes for the first.
        (_, from_column, cycles), height = peaks[0], peaks[-1][0]
        left = wrap(cycles * self.period - cfo, self.period)
        delay = (column + from_column) / (self.delay_bins * numerology.subcarrier_spacing_hz)
        delay.add_(left, alpha=float(numerology.symbol_starts[self.rows].mean()) - numerology.mid_time)
        return _Peak(*(part.nan_to_num(0.0, 0.0, 0.0) for part in (height, delay, cfo + left)))

    def fast_time_cfo(self, peak: _Peak) -> Float64[Tensor, " frames"]:
        """The CFO that the phase within the symbols shows, against a replica of the path at this peak."""
        count = self.numerology.subcarriers
        tone = self._against_replica(peak, lambda products: products.sum(1))
        return self._moved(peak, peak_of_tone(tone, centred_range(count, tone.device), 0.5 / count) * count)

    def cfo_without_direct_path(self, peak: _Peak) -> Float64[Tensor, " frames"]:
        """The peak's CFO, unless the path there changes from symbol to symbol, as one through a RIS does.

        Its peak then lies at any Doppler, and demodulating with that would lose up to 4 dB. The phase step between the
        two halves of each symbol does not depend on the path's gain, and gives the CFO roughly.
        """
        halves = self._against_replica(
            peak, lambda products: torch.stack([one.sum(-1) for one in products.chunk(2, -1)], -1)
        )
        steps = halves[..., 0].conj() * halves[..., 1]
        step, static_energy = steps.sum(-1), power(halves.sum((1, 2))) / halves.shape[1]
        in_subcarriers = step.angle().double() / math.pi
        measured = (power(step) > _HALVES_THRESHOLD * power(steps).sum(-1)) & (in_subcarriers.abs() > _HARMLESS_OFFSET)
        return self._moved(peak, in_subcarriers * (measured & (static_energy < step.abs())))

    def _moved(self, peak: _Peak, in_subcarriers: Tensor) -> Tensor:
        return peak.cfo + in_subcarriers * (self.numerology.subcarrier_spacing_hz / self.numerology.fast_time_hz)

    def _against_replica(self, peak: _Peak, reduced: Callable[[Tensor], Tensor]) -> Tensor:
        """A reduction of the searched samples, each times the conjugate of what the path at this peak would give."""
        numerology, count = self.numerology, self.numerology.subcarriers
        demodulate = Demodulator(self.frames, self.scale, self.known_doppler + peak.cfo)
        change = self.known_change - peak.cfo[:, None] * self.times

        def work(at: slice) -> Tensor:
            undo = ramp(numerology.subcarrier_spacing_hz * (peak.delay[at, None] + change[at]), count)
            undo = undo * phasor(numerology.carrier_hz * change[at], undo.dtype)[..., None]
            conjugate_replica = torch.fft.fft(undo * demodulate.pilots(at, self.rows).conj())
            return reduced(demodulate.samples(at, self.rows) * conjugate_replica)

        parts = in_chunks(work, len(change), 48 * len(self.times) * count, change.device, cached=True)
        return torch.cat(list(parts)).nan_to_num(0.0, 0.0, 0.0)

    def _alignment(self, cfo: Tensor) -> tuple[Tensor, Tensor]:
        """Slope and offset of the ramps that remove the range migration of this CFO, and the known Doppler's phase.

        The CFO's own phase stays in, as if the symbols were evenly spaced. Every guess then has its peak on the same
        Doppler bin, so that their heights differ by inter-carrier interference alone.
        """
        numerology, index = self.numerology, centred_range(self.numerology.symbols, cfo.device)[self.rows]
        change = self.known_change.addcmul(cfo[:, None], self.times, value=-1)
        offset = (numerology.carrier_hz * change).addcmul_(cfo[:, None], index, value=1 / self.period)
        return numerology.subcarrier_spacing_hz * change, offset


def doppler_peak_heights(bins: Complex64[Tensor, "frames delays dopplers"]) -> Float[Tensor, "frames delays"]:
    """For each delay, the height of its highest Doppler bin, to within 2 dB of the peak. `bins` is overwritten."""
    # The difference of two neighbours stands in for the bin between them, at no cost of a longer FFT.
    between = bins.roll(1, -1).sub_(bins)
    return torch.maximum(power_of_spent(bins).amax(-1), power_of_spent(between).amax(-1) / 2)


def shortlisted_delays(
    bins: Complex64[Tensor, "frames dopplers delays"], count: int, fused: ModuleType | None = None
) -> tuple[Int64[Tensor, "frames listed"], Complex64[Tensor, "frames dopplers listed"]]:
    """Up to `count` delay bins that are likely to hold the highest peak, and the map at those delays."""
    dopplers, delays = bins.shape[1:]
    # The largest real or imaginary part is cheap to find, and close enough to draw up a shortlist.
    parts = torch.view_as_real(bins).flatten(-2)
    rough = fused.largest_magnitudes(parts) if fused else torch.maximum(parts.amax(1), -parts.amin(1))
    shortlist = torch.maximum(rough[:, ::2], rough[:, 1::2]).topk(min(count, delays), sorted=False).indices
    return shortlist, bins.gather(2, shortlist[:, None].expand(-1, dopplers, -1))


def _highest_peak(bins: Complex64[Tensor, "frames dopplers delays"]) -> Int64[Tensor, " frames"]:
    """The delay bin of the highest peak."""
    shortlist, listed = shortlisted_delays(bins, _SHORTLIST, fused_passes(bins.numel(), bins))
    return shortlist.gather(1, doppler_peak_heights(listed.mT).argmax(-1, keepdim=True))[:, 0]


def _columns(bins: Tensor, column: Tensor, offsets: range) -> Complex64[Tensor, "frames offsets dopplers"]:
    """The Doppler bins at these offsets from each frame's delay bin."""
    columns = (column[:, None] + _steps(offsets, column.device)) % bins.shape[-1]
    return bins.mT.gather(1, columns[..., None].expand(-1, -1, bins.shape[1]))


@constant_table
def _steps(offsets: range, device: torch.device) -> Tensor:
    return torch.arange(offsets.start, offsets.stop, offsets.step, device=device)


def _interpolated(bins: Tensor, allowed: Tensor | None, oversampled: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The peak's height, its delay in bins from the middle one of three, and its Doppler in cycles a symbol."""
    near = torch.fft.fft(torch.fft.fft(bins, norm="forward"), n=4 * bins.shape[-1]).abs()
    row = (near[:, 1] if allowed is None else near[:, 1] * allowed).argmax(-1)
    heights = near.gather(2, row[:, None, None].expand(-1, 3, 1))[..., 0].double()
    before, at, after = heights.unbind(-1)
    if oversampled:
        offset = parabola_peak(heights, torch.ones_like(row))
    else:
        # Between two samples of a sinc, their heights are inversely as their distances from the peak.
        beside = torch.maximum(before, after)
        offset = torch.sign(after - before) * beside / (at + beside)
    return at, offset, (row + parabola_peak(near[:, 1], row)) / near.shape[-1]
