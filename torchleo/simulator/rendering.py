"""Paths → samples."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Complex
from torch import Tensor

from torchleo.core.devices import constant_table
from torchleo.core.fused.switch import fused_passes
from torchleo.core.phases import centred_range, phasor
from torchleo.core.streams import TabledNoise
from torchleo.signal.frames import Paths
from torchleo.signal.numerology import Numerology
from torchleo.signal.ramps import delay_change, fast_time_ramp, ramp_tables, table_width

# Paths share one inverse FFT while that distorts none by more than this, relative to its own amplitude.
_SHARED_RAMP_ERROR = 1e-3
# Or else they share a few. Paths so far apart in Doppler may be echoes as strong as the direct path, which is some
# 40 dB above a RIS path. Their error is to stay as far again below that, and under the noise up to 80 dB a sample.
_SERIES_ERROR = 1e-4


class _Term(NamedTuple):
    """Some paths that go through one inverse FFT."""

    paths: slice
    gain: Complex[Tensor, "frames symbols paths"]
    ramp: Complex[Tensor, "frames 1 samples"]
    """What multiplies the samples of each symbol."""


class Renderer:
    """Makes the samples of these paths, differentiably, a few symbols at a time.

    Y[l,κ] = Σ_paths gain[l]·exp(j2π fc ν κ/(KΔf))·IDFT_k{X[l,k]·exp(-j2πkΔfτ)·exp(j2π(fc + kΔf)ν l T_sym)}[κ]
    """

    def __init__(self, paths: Paths, numerology: Numerology, dtype: torch.dtype) -> None:
        change = delay_change(numerology, paths.doppler, paths.drift)
        gain = paths.gain * phasor(-numerology.carrier_hz * change) / math.sqrt(numerology.subcarriers)
        if numerology.phase_compensation:
            gain = gain * numerology.compensation(gain.device)
        gain, self.dtype = gain.mT.to(dtype).contiguous(), dtype
        self.slope = (-numerology.subcarrier_spacing_hz * (paths.delay[..., None] + change)).mT.contiguous()
        spread = paths.doppler_spread * numerology.fast_time_hz / numerology.subcarrier_spacing_hz
        count = paths.delay.shape[1]
        if terms := _series_length(spread, count):
            self.terms = _series(gain, paths.doppler, terms, numerology)
        else:
            ramps, each = fast_time_ramp(numerology, paths.doppler, dtype), (slice(p, p + 1) for p in range(count))
            self.terms = [_Term(path, gain[..., path], ramps[:, path]) for path in each]

    @staticmethod
    def table_bytes(paths: Paths, numerology: Numerology) -> int:
        """Of one symbol's tables, while they are built."""
        return 48 * paths.delay.shape[1] * math.isqrt(numerology.subcarriers)

    def __call__(
        self,
        pilots: Complex[Tensor, "#frames symbols subcarriers"],
        symbols: slice = slice(None),
        noise: TabledNoise | None = None,
        out: Complex[Tensor, "frames symbols subcarriers"] | None = None,
    ) -> Complex[Tensor, "frames symbols subcarriers"]:
        """The samples of some symbols; `pilots` and `out` hold only those.

        `noise` is white noise on the subcarriers, scaled by 1/√K. It is just as white in the samples.
        """
        spectra = self._spectra(pilots, symbols, noise)
        samples = torch.mul(torch.fft.ifft(next(spectra), norm="forward"), self.terms[0].ramp, out=out)
        for term in self.terms[1:]:
            samples.addcmul_(torch.fft.ifft(next(spectra), norm="forward"), term.ramp)
        return samples

    def _spectra(self, pilots: Tensor, symbols: slice, noise: TabledNoise | None) -> Iterator[Tensor]:
        """Each term's channel times the pilots. The noise goes with the first."""
        slope, count = self.slope[:, symbols], pilots.shape[-1]
        terms = [(term.paths, term.gain[:, symbols], None if index else noise) for index, term in enumerate(self.terms)]
        values, gain = len(terms) * slope[..., 0].numel() * count, self.terms[0].gain
        if self.dtype == torch.complex64 and (fused := fused_passes(values, slope, gain, pilots)):
            for paths, gain, added in terms:
                yield fused.received(slope[..., paths], gain, pilots, added, symbols.start or 0)
            return
        coarse, fine = ramp_tables(slope, count, table_width(count), self.dtype)
        for paths, gain, added in terms:
            channel = ((coarse[:, :, paths] * gain[..., None]).mT @ fine[:, :, paths]).flatten(-2)[..., :count]
            yield channel * pilots if added is None else added.rows(symbols).addcmul_(channel, pilots)


def _series_length(spread: float, paths: int) -> int | None:
    """The terms of `_series` for Dopplers up to `spread` subcarriers apart; None if no fewer than the paths."""
    error = 1.0
    for terms in range(1, paths):
        # The error of interpolation: (largest phase)ⁿ/n! times the RMS of the Legendre polynomial xⁿ + ...
        error *= math.pi * spread / 2 / math.sqrt(4 * terms**2 - 1)
        # The first path is made exact by moving its error to the others. In an odd order the two may add.
        if error * (1 + terms % 2) <= (_SHARED_RAMP_ERROR if terms == 1 else _SERIES_ERROR):
            return terms
    return None


def _series(gain: Tensor, doppler: Tensor, terms: int, numerology: Numerology) -> list[_Term]:
    """Terms that interpolate each path's turn within a symbol, against the first path's, between Gauss's nodes.

    The first term is the channel at the first node, under the first path's ramp, so that path and the noise are exact.
    The others add what the channel has changed by at their nodes, under the ramp of the middle Doppler.
    """
    nodes, weights = _interpolation(terms, numerology.subcarriers, gain.device)
    offset = doppler - doppler[:, :1]
    cycles = nodes * (numerology.fast_time_hz / numerology.subcarrier_spacing_hz)
    turned = phasor(offset[:, None, :, None] * cycles)
    series = [
        _Term(slice(None), gain * turned[..., 0].to(gain.dtype), fast_time_ramp(numerology, doppler[:, :1], gain.dtype))
    ]
    if terms > 1:
        middle = (offset.amax(1, keepdim=True) + offset.amin(1, keepdim=True)) / 2
        ramp = fast_time_ramp(numerology, doppler[:, :1] + middle, gain.dtype)
        changes = ((turned - turned[..., :1]) * phasor(-middle[..., None, None] * cycles)).to(gain.dtype)
        for node in range(1, terms):
            series.append(
                _Term(slice(1, None), (gain * changes[..., node])[..., 1:], ramp * weights[node].to(gain.dtype))
            )
    return series


@constant_table
def _interpolation(terms: int, samples: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The Gauss-Legendre nodes, in symbols from the first sample, and each one's Lagrange polynomial at the samples."""
    nodes = (np.polynomial.legendre.leggauss(terms)[0] / 2).tolist()
    time = centred_range(samples, device) / samples
    weights = [
        math.prod(((time - other) / (node - other) for other in nodes if other != node), start=torch.ones_like(time))
        for node in nodes
    ]
    return torch.stack([node - time[0] for node in nodes]), torch.stack(weights)
