"""From time-domain samples to the subcarriers, and from those to sub-band sums."""

import math

import torch
from jaxtyping import Complex64, Float64
from torch import Tensor

from torchleo.core.batch import is_shared
from torchleo.core.phases import phasor
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.signal.bands import Bands
from torchleo.signal.frames import Frames
from torchleo.signal.ramps import delay_change, fast_time_ramp, ramp_tables


class Demodulator:
    """Equation (13) of the paper: remove one fast-time Doppler, take the unitary DFT, and multiply by X*.

    The result is also multiplied by `scale`. Frames and symbols are asked for in slices, so that they stay in cache.
    """

    def __init__(self, frames: Frames, scale: Float64[Tensor, " frames"], doppler: Float64[Tensor, " frames"]) -> None:
        self.frames, numerology = frames, frames.setup.numerology
        factor = fast_time_ramp(numerology, doppler).conj() * (scale / math.sqrt(numerology.subcarriers))[:, None]
        self._factor = factor[:, None].to(frames.samples.dtype)
        self._shared = self._conjugate(frames.pilots[:1], slice(None)) if is_shared(frames.pilots) else None

    def __call__(self, at: slice, symbols: slice = slice(None)) -> Complex64[Tensor, "frames symbols subcarriers"]:
        """The matched-filter output in each cell of the grid."""
        return torch.fft.fft(self.samples(at, symbols)).mul_(self.conjugate_pilots(at, symbols))

    def samples(self, at: slice, symbols: slice) -> Complex64[Tensor, "frames symbols samples"]:
        """The samples as they go into the DFT."""
        return (self.frames.samples[at, symbols] * self._factor[at]).to(torch.complex64)

    def conjugate_pilots(self, at: slice, symbols: slice) -> Complex64[Tensor, "#frames symbols subcarriers"]:
        """X*, with the transmitter's phase compensation."""
        if self._shared is None:
            return self._conjugate(self.frames.pilots[at, symbols], symbols)
        return self._shared[:, symbols]

    def _conjugate(self, pilots: Tensor, symbols: slice) -> Tensor:
        numerology = self.frames.setup.numerology
        if numerology.phase_compensation:
            pilots = pilots * numerology.compensation(pilots.device)[symbols, None].to(pilots.dtype)
        return pilots.to(torch.complex64).conj().resolve_conj()


def input_scale(frames: Frames) -> Float64[Tensor, " frames"]:
    """A factor that brings the samples near 1, so that no square of them leaves the range of float32."""
    used = frames.grid.used_symbols
    probe = torch.stack([frames.samples[:, symbol] for symbol in used[:: max(1, len(used) // 4)]], 1)
    return torch.view_as_real(probe.resolve_conj()).abs().amax((1, 2, 3)).double().reciprocal().nan_to_num(1.0, 1.0)


def band_tables(
    delay: Float64[Tensor, " frames"],
    doppler: Float64[Tensor, " frames"],
    drift: Float64[Tensor, "frames symbols"] | None,
    bands: Bands,
    focus: float,
) -> tuple[Complex64[Tensor, "frames symbols bands"], Complex64[Tensor, "frames symbols width"]]:
    """The weights for `block_sums` that remove a path of this mid-frame delay and Doppler from the phases.

    They sum each band in phase for a path that is `focus` metres longer, and keep the noise variance.
    """
    numerology, device = bands.numerology, delay.device
    change = delay_change(numerology, doppler[:, None], drift)[:, 0]
    start = delay + doppler * numerology.mid_time + focus / SPEED_OF_LIGHT
    slope = numerology.subcarrier_spacing_hz * (start[:, None] + change)
    coarse, fine = ramp_tables(slope, numerology.subcarriers, bands.width)
    half_band = (numerology.mean_hz - numerology.carrier_hz) / SPEED_OF_LIGHT
    whitening = bands.pilot_norms(device).reciprocal().nan_to_num(posinf=0.0)
    along_bands = phasor(-focus * (bands.wavenumbers(device) + half_band)) * whitening
    return coarse * phasor(numerology.carrier_hz * change, fine.dtype)[..., None] * along_bands.to(fine.dtype), fine
