"""A layer that learns where echoes fall, and so places the direct path among them.

A small network turns the satellite's elevation into a power-delay profile of a few Rayleigh taps. The steady part
of the snapshot is then Gaussian, and its likelihood for each lag of the direct path has a closed form. A plain
perceptron on the same input leaves three times the error, since it must learn that algebra as well.
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from jaxtyping import Complex128, Float64
from torch import Tensor, nn
from torch.nn import functional

from torchleo.core.batch import Batch
from torchleo.core.phases import phasor, power

BANDS = 32
_NEAREST_TAP, _FARTHEST_TAP = 1.5, 50.0
# Student's t in place of the Gaussian: echoes unlike the learned ones widen the answer instead of bending it.
_FREEDOM = 16.0
_LAG_POINTS, _LAG_REACH = 129, 8.0


@dataclasses.dataclass(frozen=True, eq=False)
class SteadyPart(Batch):
    """What stays the same over a frame, less the RIS path, padded to `BANDS` sub-bands."""

    data: Complex128[Tensor, "frames bands"]
    """In units of the noise, with the fitted direct path at lag 0."""
    shape: Float64[Tensor, "frames bands"]
    """A path's magnitude in each band, of unit norm; zero in the padding."""
    wavenumbers: Float64[Tensor, "frames bands"]
    elevation: Float64[Tensor, " frames"]
    ris_lag: Float64[Tensor, " frames"]
    ris_power: Float64[Tensor, " frames"]
    """What may be left of the RIS path, over the noise."""

    @staticmethod
    def padded(data: Tensor, shape: Tensor, wavenumbers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The first three fields, from any number of bands. Neighbours are merged if there are too many."""
        group = -(-data.shape[-1] // BANDS)

        def merged(values: Tensor) -> Tensor:
            return functional.pad(values, (0, group * BANDS - values.shape[-1])).unflatten(-1, (BANDS, group)).sum(-1)

        energy = merged(shape.square())
        weight = energy.clamp_min(1e-300)
        centres = merged(shape.square() * wavenumbers) / weight
        return merged(shape * data) * weight.rsqrt(), functional.normalize(energy.sqrt(), dim=-1), centres


class DirectLag(NamedTuple):
    """Where the echo model puts the direct path, in metres from the fitted one."""

    mean: Float64[Tensor, " frames"]
    variance: Float64[Tensor, " frames"]
    misfit: Float64[Tensor, " frames"]
    """The energy a band, over the noise, that the taps leave at the lag that fits best."""


class EchoModel(nn.Module):
    """The likelihood of the direct path's lag under a learned power-delay profile."""

    def __init__(self, taps: int) -> None:
        super().__init__()
        self.taps = taps
        last = nn.Linear(32, 2 * taps)
        self.profile = nn.Sequential(nn.Linear(1, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), last)
        with torch.no_grad():
            last.weight.mul_(0.1)
            last.bias.zero_()

    def power_delay_profile(self, elevation: Float64[Tensor, " frames"]) -> tuple[Tensor, Tensor]:
        """The taps' lags in metres, and their powers relative to the direct path's."""
        outputs = self.profile(((elevation[:, None] - 1.0) / 0.25).float()).double()
        start = torch.linspace(
            math.log(_NEAREST_TAP),
            math.log(_FARTHEST_TAP),
            self.taps,
            dtype=outputs.dtype,
            device=outputs.device,
        )
        return (start + 0.3 * outputs[:, : self.taps]).exp(), (2 * outputs[:, self.taps :] - 4).clamp(-25, 3).exp()

    def forward(self, steady: SteadyPart, lags: Float64[Tensor, "frames lags"]) -> tuple[Tensor, Tensor]:
        """Log-likelihood of each lag, and the energy a band that the taps leave unexplained there."""
        energy = power(steady.data).sum(-1, keepdim=True)
        tap_lags, tap_powers = self.power_delay_profile(steady.elevation)
        tap_lags = torch.cat([torch.zeros_like(energy), steady.ris_lag[:, None], tap_lags], -1)
        powers = torch.cat([energy, steady.ris_power[:, None], energy * tap_powers], -1).clamp(1e-6, 1e11)
        wavenumbers = steady.wavenumbers[:, None]
        responses = phasor(-tap_lags[..., None] * wavenumbers) * steady.shape[:, None]
        root = torch.linalg.cholesky_ex(responses.conj() @ responses.mT + (1 / powers).diag_embed())[0]
        aligned = steady.data[:, None] * phasor(lags[..., None] * wavenumbers)
        whitened = torch.linalg.solve_triangular(root, responses.conj() @ aligned.mT, upper=False)
        left = (energy - power(whitened).sum(1)).clamp_min(0)
        volume = 2 * root.diagonal(dim1=-2, dim2=-1).real.log().sum(-1) + powers.log().sum(-1)
        bands = (steady.shape > 0).sum(-1, keepdim=True)
        return -(bands + _FREEDOM) * (left / _FREEDOM).log1p() - volume[:, None], left / bands

    @torch.no_grad()
    def direct_lag(self, steady: SteadyPart) -> DirectLag:
        """The posterior of the direct path's lag."""
        reach = math.asinh(_LAG_REACH)
        steps = torch.linspace(-reach, reach, _LAG_POINTS, dtype=torch.float64, device=steady.device)
        lags, spacing = steps.sinh(), steps.cosh() * (2 * reach / (_LAG_POINTS - 1))
        log_likelihood, misfit = self(steady, lags.expand(len(steady), -1))
        weights = (log_likelihood + spacing.log()).nan_to_num(0.0).softmax(-1)
        mean = weights @ lags
        variance = (weights * ((lags - mean[:, None]).square() + spacing.square() / 12)).sum(-1)
        return DirectLag(mean, variance, misfit.amin(-1))
