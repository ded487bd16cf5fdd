"""Paths → samples."""

import math

import torch
from jaxtyping import Complex
from torch import Tensor

from torchleo.core.phases import centred_range, phasor
from torchleo.signal.frames import Paths
from torchleo.signal.numerology import Numerology
from torchleo.signal.ramps import delay_change, fast_time_ramp, mid_symbol_phasor, ramp_tables, table_width

# Paths share one inverse FFT while that distorts none by more than this, relative to its own amplitude.
_SHARED_RAMP_ERROR = 1e-3
# Many paths of different Dopplers share the inverse FFTs of a Taylor series, which is cut at this error.
_SERIES_ERROR = 1e-6
# A term of that series costs up to as much as this many paths rendered one by one.
_PATHS_PER_TERM = 3


class Renderer:
    """Makes the samples of these paths, differentiably, from small tables that are built once.

    Y[l,κ] = Σ_paths gain[l]·exp(j2π fc ν κ/(KΔf))·IDFT_k{X[l,k]·exp(-j2πkΔfτ)·exp(j2π(fc + kΔf)ν l T_sym)}[κ]
    """

    def __init__(self, paths: Paths, numerology: Numerology, dtype: torch.dtype) -> None:
        spread = paths.doppler_spread * numerology.fast_time_hz / numerology.subcarrier_spacing_hz
        count = paths.delay.shape[1]
        if math.tau * spread / math.sqrt(12) <= _SHARED_RAMP_ERROR:
            self.tables = [_tables(paths, slice(None), numerology, dtype)]
        elif terms := _series_length(spread, (count - 1) // _PATHS_PER_TERM):
            self.tables = _series_tables(paths, terms, numerology, dtype)
        else:
            self.tables = [_tables(paths, slice(index, index + 1), numerology, dtype) for index in range(count)]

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


def _series_length(spread: float, most: int) -> int | None:
    """The terms needed for Dopplers up to `spread` subcarriers apart, or None if that is more than `most`."""
    error = 1.0
    for terms in range(1, most + 1):
        error *= math.pi * spread / terms
        if error <= _SERIES_ERROR:
            return terms
    return None


def _series_tables(
    paths: Paths, terms: int, numerology: Numerology, dtype: torch.dtype
) -> list[tuple[Tensor, Tensor, Tensor]]:
    """`_tables` of all paths, for each term of exp(jθx): θ is a path's own turn over a symbol, and |x| ≤ 1/2."""
    tables = [_tables(paths, slice(None), numerology, dtype)]
    cycles = (paths.doppler - paths.doppler[:, :1]) * (numerology.fast_time_hz / numerology.subcarrier_spacing_hz)
    turn = (1j * math.tau * cycles).to(dtype)[:, None, :, None]
    time = (centred_range(numerology.subcarriers, paths.device) / numerology.subcarriers).to(dtype)
    for order in range(1, terms):
        coarse, fine, ramp = tables[-1]
        tables.append((coarse * (turn / order), fine, ramp * time))
    return tables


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
