"""From time-domain samples to the subcarriers, and from those to sub-band sums."""

import math
from types import ModuleType

import torch
from jaxtyping import Complex64, Float64
from torch import Tensor

from torchleo.core.batch import compact
from torchleo.core.devices import constant_table
from torchleo.core.fused.switch import fused_passes
from torchleo.core.phases import phasor
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.signal.bands import Bands
from torchleo.signal.frames import Frames
from torchleo.signal.grid import ResourceGrid
from torchleo.signal.numerology import Numerology
from torchleo.signal.ramps import block_sums, delay_change, fast_time_ramp, ramp_from, ramp_tables, table_width


class Demodulator:
    """Equation (13) of the paper: remove one fast-time Doppler, take the unitary DFT, and multiply by X*.

    The result is also multiplied by `scale`. Frames and symbols are asked for in slices, so that they stay in cache.
    """

    def __init__(self, frames: Frames, scale: Float64[Tensor, " frames"], doppler: Float64[Tensor, " frames"]) -> None:
        self.frames, numerology = frames, frames.setup.numerology
        ramp = fast_time_ramp(numerology, doppler, frames.samples.dtype).conj_physical_()
        self._factor = ramp.mul_((scale / math.sqrt(numerology.subcarriers))[:, None])[:, None]

    def __call__(self, at: slice, symbols: slice = slice(None)) -> Complex64[Tensor, "frames symbols subcarriers"]:
        """The matched-filter output in each cell of the grid."""
        return torch.fft.fft(self.samples(at, symbols)).mul_(self.pilots(at, symbols).conj())

    def aligned(
        self, at: slice, symbols: slice, slope: Tensor, offset: Tensor
    ) -> Complex64[Tensor, "frames symbols subcarriers"]:
        """That output times exp(j2π·(offset + slope·k)), with a slope and an offset for each of these symbols."""
        if fused := self._fused(slope, offset):
            spectrum = torch.fft.fft(self.samples(at, symbols)).contiguous()
            fused.align(spectrum, self.pilots(at, symbols), slope, offset)
            return spectrum
        count = self.frames.setup.numerology.subcarriers
        return self(at, symbols).mul_(ramp_from(*ramp_tables(slope, count, table_width(count), offset=offset), count))

    def summed(
        self, at: slice, symbols: slice, slope: Tensor, offset: Tensor, width: int
    ) -> Complex64[Tensor, "frames symbols blocks"]:
        """What `aligned` gives, summed over each block of `width` subcarriers."""
        if fused := self._fused(slope, offset):
            spectrum = torch.fft.fft(self.samples(at, symbols))
            return fused.matched_sums(spectrum, self.pilots(at, symbols), slope, offset, width)
        tables = ramp_tables(slope, self.frames.setup.numerology.subcarriers, width, offset=offset)
        return block_sums(self(at, symbols), *tables)

    def samples(self, at: slice, symbols: slice) -> Complex64[Tensor, "frames symbols samples"]:
        """The samples as they go into the DFT."""
        return (self.frames.samples[at, symbols] * self._factor[at]).to(torch.complex64)

    def pilots(self, at: slice, symbols: slice) -> Complex64[Tensor, "#frames symbols subcarriers"]:
        """X, with the transmitter's phase compensation. Pilots that the frames share come once."""
        numerology, pilots = self.frames.setup.numerology, compact(self.frames.pilots[at, symbols])
        if numerology.phase_compensation:
            pilots = pilots * _compensation(numerology, pilots.dtype, pilots.device)[symbols]
        return pilots.to(torch.complex64)

    def _fused(self, slope: Tensor, offset: Tensor) -> ModuleType | None:
        samples = self.frames.samples
        return fused_passes(slope.numel() * samples.shape[-1], samples, self.frames.pilots, self._factor, slope, offset)


@constant_table
def _compensation(numerology: Numerology, dtype: torch.dtype, device: torch.device) -> Tensor:
    return numerology.compensation(device).to(dtype)[:, None]


def input_scale(frames: Frames) -> Float64[Tensor, " frames"]:
    """A factor that brings the samples near 1, so that no square of them leaves the range of float32."""
    used = frames.grid.used_symbols
    probe = torch.stack([frames.samples[:, symbol] for symbol in used[:: max(1, len(used) // 4)]], 1)
    return torch.view_as_real(probe.resolve_conj()).abs_().amax((1, 2, 3)).double().reciprocal().nan_to_num(1.0, 1.0)


def band_ramp(
    delay: Float64[Tensor, " frames"],
    doppler: Float64[Tensor, " frames"],
    drift: Float64[Tensor, "frames symbols"] | None,
    numerology: Numerology,
    focus: float,
) -> tuple[Float64[Tensor, "frames symbols"], Float64[Tensor, "frames symbols"]]:
    """The slope and the offset, in cycles, of the phase ramps that remove a path of this mid-frame delay and Doppler.

    With them each band is summed in phase for a path that is `focus` metres longer.
    """
    change = delay_change(numerology, doppler[:, None], drift)[:, 0]
    start = delay.add(doppler, alpha=numerology.mid_time) + focus / SPEED_OF_LIGHT
    return (start[:, None] + change).mul_(numerology.subcarrier_spacing_hz), numerology.carrier_hz * change


def band_weights(bands: Bands, focus: float, device: torch.device) -> Complex64[Tensor, "#frames #symbols bands"]:
    """Factors for the sums under `band_ramp`. They whiten the noise, and undo the focus's phase from band to band."""
    if bands.grid.uniform:
        return _uniform_weights(bands.numerology, bands.width, focus, device)
    return _weights(bands, focus, device)


def _weights(bands: Bands, focus: float, device: torch.device) -> Tensor:
    half_band = (bands.numerology.mean_hz - bands.numerology.carrier_hz) / SPEED_OF_LIGHT
    whitening = bands.pilot_norms(device).reciprocal().nan_to_num(posinf=0.0)
    return (phasor(-focus * (bands.wavenumbers(device) + half_band)) * whitening).to(torch.complex64)


@constant_table
def _uniform_weights(numerology: Numerology, width: int, focus: float, device: torch.device) -> Tensor:
    return _weights(uniform_bands(numerology, width), focus, device)


def uniform_bands(numerology: Numerology, width: int) -> Bands:
    """Bands of the paper's grid, from the plain settings by which their tables are kept."""
    return Bands(numerology, width, ResourceGrid.full(numerology.symbols, numerology.subcarriers))
