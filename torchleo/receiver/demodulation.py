"""."""

import math
from collections.abc import Callable

import torch
from jaxtyping import Complex, Complex64, Float64
from torch import Tensor

from torchleo.core.batch import compact, is_shared
from torchleo.core.phases import phasor
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.signal.bands import Bands
from torchleo.signal.frames import Frames
from torchleo.signal.ramps import delay_change, fast_time_ramp, ramp_tables


def demodulator(
    frames: Frames, scale: Float64[Tensor, " frames"], doppler: Float64[Tensor, " frames"]
) -> Callable[..., Tensor]:
    """Equation (13) for a slice of the frames: `scale` times the unitary DFT, less the pilots and one Doppler."""

    def conjugate(pilots: Tensor) -> Tensor:
        return compact(pilots).to(torch.complex64).conj().resolve_conj()

    numerology = frames.setup.numerology
    shared = conjugate(frames.pilots) if is_shared(frames.pilots) else None
    factor = fast_time_ramp(numerology, -doppler) * (scale / math.sqrt(numerology.subcarriers))[:, None]
    factor = factor[:, None].to(frames.samples.dtype)

    def spectrum_of(at: slice, symbols: slice = slice(None)) -> Tensor:
        pilots = conjugate(frames.pilots[at, symbols]) if shared is None else shared[:, symbols]
        return torch.fft.fft((frames.samples[at, symbols] * factor[at]).to(torch.complex64)).mul_(pilots)

    return spectrum_of


def input_scale(samples: Complex[Tensor, "frames symbols samples"]) -> Float64[Tensor, " frames"]:
    """A factor that brings the samples near 1, so that no square of them leaves the range of float32."""
    probe = torch.view_as_real(samples[:, :: max(1, samples.shape[1] // 4)].resolve_conj())
    return probe.abs().amax((1, 2, 3)).double().reciprocal().nan_to_num(1.0, 1.0)


def band_tables(
    delay: Float64[Tensor, " frames"],
    doppler: Float64[Tensor, " frames"],
    drift: Float64[Tensor, "frames symbols"] | None,
    bands: Bands,
    focus: float,
) -> tuple[Complex64[Tensor, "frames symbols bands"], Complex64[Tensor, "frames symbols width"]]:
    """For `block_sums`: to remove a path of this mid-frame delay and Doppler, and sum in phase at delay `focus`."""
    numerology, device = bands.numerology, delay.device
    change = delay_change(numerology, doppler[:, None], drift)[:, 0]
    start = delay + doppler * numerology.mid_time + focus / SPEED_OF_LIGHT
    slope = numerology.subcarrier_spacing_hz * (start[:, None] + change)
    coarse, fine = ramp_tables(slope, numerology.subcarriers, bands.width)
    half_band = (numerology.centre_hz - numerology.carrier_hz) / SPEED_OF_LIGHT
    along_bands = phasor(-focus * (bands.wavenumbers(device) + half_band)) * bands.widths(device).rsqrt()
    return coarse * phasor(numerology.carrier_hz * change, fine.dtype)[..., None] * along_bands.to(fine.dtype), fine
