"""Paths → samples, and back to the subcarriers."""

import math

import torch
from jaxtyping import Complex, Complex64, Float64
from torch import Tensor

from torchleo.channel.frames import Paths
from torchleo.channel.numerology import Numerology
from torchleo.channel.ramps import delay_change, fast_time_ramp, ramp_tables, table_width
from torchleo.core.phases import phasor

# Paths share one inverse FFT while that distorts none by more than this, relative to its own amplitude.
_SHARED_RAMP_ERROR = 1e-3


def render(
    paths: Paths,
    pilots: Complex[Tensor, "#frames symbols subcarriers"],
    numerology: Numerology,
    noise: Complex[Tensor, "frames symbols subcarriers"] | None = None,
    out: Complex[Tensor, "frames symbols subcarriers"] | None = None,
    symbols: slice = slice(None),
) -> Complex[Tensor, "frames symbols subcarriers"]:
    """Samples in the precision of `pilots`; differentiable in `paths` unless they are written to `out`.

    Y[l,κ] = Σ_paths gain[l]·exp(j2π fc ν κ/(KΔf))·IDFT_k{X[l,k]·exp(-j2πkΔfτ)·exp(j2π(fc + kΔf)ν l T_sym)}[κ]

    `noise` is white noise on the subcarriers, scaled by 1/√K, and is used up. It is just as white in the samples.
    With `symbols`, only those are rendered, and `pilots`, `noise` and `out` hold only those.
    """
    spread = paths.doppler_spread * numerology.carrier_hz / numerology.subcarrier_spacing_hz
    together = math.tau * spread / math.sqrt(12) <= _SHARED_RAMP_ERROR
    groups = [slice(None)] if together else [slice(index, index + 1) for index in range(paths.delay.shape[1])]
    samples = torch.mul(*_factors(paths, groups[0], symbols, pilots, numerology, noise), out=out)
    for group in groups[1:]:
        samples.addcmul_(*_factors(paths, group, symbols, pilots, numerology, None))
    return samples


def mid_symbol_phasor(numerology: Numerology, doppler: Float64[Tensor, "*batch"]) -> Complex[Tensor, "*batch"]:
    """The phase that a Doppler has turned through by the middle of a symbol."""
    middle = (numerology.subcarriers - 1) / (2 * numerology.subcarriers * numerology.subcarrier_spacing_hz)
    return phasor(numerology.carrier_hz * middle * doppler)


def _factors(
    paths: Paths, chosen: slice, symbols: slice, pilots: Tensor, numerology: Numerology, noise: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The chosen paths' samples without fast-time Doppler, and that of the first, which they are to share."""
    count, doppler = numerology.subcarriers, paths.doppler[:, chosen]
    change = delay_change(numerology, doppler, paths.drift)[..., symbols]
    gain = paths.gain[:, chosen, symbols] * phasor(-numerology.carrier_hz * change)
    gain = gain * (mid_symbol_phasor(numerology, doppler - doppler[:, :1]) / math.sqrt(count))[..., None]
    slope = -numerology.subcarrier_spacing_hz * (paths.delay[:, chosen, None] + change)
    coarse, fine = ramp_tables(slope.mT.contiguous(), count, table_width(count), pilots.dtype)
    channel = ((coarse * gain.mT.to(pilots.dtype)[..., None]).mT @ fine).flatten(-2)[..., :count]
    spectrum = channel * pilots if noise is None else noise.addcmul_(channel, pilots)
    return torch.fft.ifft(spectrum, norm="forward"), fast_time_ramp(numerology, doppler[:, :1], pilots.dtype)


def demodulate(
    samples: Complex[Tensor, "frames symbols subcarriers"],
    conjugate_pilots: Complex64[Tensor, "#frames symbols subcarriers"],
    numerology: Numerology,
    doppler: Float64[Tensor, " frames"],
    scale: Float64[Tensor, " frames"],
) -> Complex64[Tensor, "frames symbols subcarriers"]:
    """Equation (13) without the pilots: `scale` times the unitary DFT, free of one fast-time Doppler."""
    factor = fast_time_ramp(numerology, -doppler) * (scale / math.sqrt(numerology.subcarriers))[:, None]
    steadied = (samples * factor[:, None].to(samples.dtype)).to(torch.complex64)
    return torch.fft.fft(steadied).mul_(conjugate_pilots)
