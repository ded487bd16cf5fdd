"""Paths → samples."""

import math

import torch
from jaxtyping import Complex
from torch import Tensor

from torchleo.core.phases import phasor
from torchleo.signal.frames import Paths
from torchleo.signal.numerology import Numerology
from torchleo.signal.ramps import delay_change, fast_time_ramp, mid_symbol_phasor, ramp_tables, table_width

# Paths share one inverse FFT while that distorts none by more than this, relative to its own amplitude.
_SHARED_RAMP_ERROR = 1e-3


class Renderer:
    """Makes the samples of these paths, differentiably, from small tables that are built once.

    Y[l,κ] = Σ_paths gain[l]·exp(j2π fc ν κ/(KΔf))·IDFT_k{X[l,k]·exp(-j2πkΔfτ)·exp(j2π(fc + kΔf)ν l T_sym)}[κ]
    """

    def __init__(self, paths: Paths, numerology: Numerology, dtype: torch.dtype) -> None:
        spread = paths.doppler_spread * numerology.fast_time_hz / numerology.subcarrier_spacing_hz
        together = math.tau * spread / math.sqrt(12) <= _SHARED_RAMP_ERROR
        groups = [slice(None)] if together else [slice(index, index + 1) for index in range(paths.delay.shape[1])]
        self.tables = [_tables(paths, group, numerology, dtype) for group in groups]

    @staticmethod
    def bytes_per_frame(paths: Paths, numerology: Numerology) -> int:
        """Of the tables, while they are built."""
        return 48 * paths.delay.shape[1] * numerology.symbols * math.isqrt(numerology.subcarriers)

    def __call__(
        self,
        pilots: Complex[Tensor, "#frames symbols subcarriers"],
        noise: Complex[Tensor, "frames symbols subcarriers"] | None = None,
        out: Complex[Tensor, "frames symbols subcarriers"] | None = None,
        frames: slice = slice(None),
        symbols: slice = slice(None),
    ) -> Complex[Tensor, "frames symbols subcarriers"]:
        """The samples of some frames and symbols; the tensors given hold only those.

        `noise` is white noise on the subcarriers, scaled by 1/√K, and is used up. It is just as white in the samples.
        """

        def factors(coarse: Tensor, fine: Tensor, ramp: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
            channel = (coarse[frames, symbols].mT @ fine[frames, symbols]).flatten(-2)[..., : pilots.shape[-1]]
            spectrum = channel * pilots if noise is None else noise.addcmul_(channel, pilots)
            return torch.fft.ifft(spectrum, norm="forward"), ramp[frames]

        samples = torch.mul(*factors(*self.tables[0], noise), out=out)
        for tables in self.tables[1:]:
            samples.addcmul_(*factors(*tables, None))
        return samples


def _tables(paths: Paths, chosen: slice, numerology: Numerology, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """The two factors of the chosen paths' channel, and the first one's fast-time Doppler, which they are to share."""
    count, doppler = numerology.subcarriers, paths.doppler[:, chosen]
    change = delay_change(numerology, doppler, paths.drift)
    gain = paths.gain[:, chosen] * phasor(-numerology.carrier_hz * change)
    gain = gain * (mid_symbol_phasor(numerology, doppler - doppler[:, :1]) / math.sqrt(count))[..., None]
    if numerology.phase_compensation:
        gain = gain * numerology.compensation(gain.device)
    slope = -numerology.subcarrier_spacing_hz * (paths.delay[:, chosen, None] + change)
    coarse, fine = ramp_tables(slope.mT.contiguous(), count, table_width(count), dtype)
    return coarse * gain.mT.to(dtype)[..., None], fine, fast_time_ramp(numerology, doppler[:, :1], dtype)
