"""The echo layer: the posterior of the direct path's delay in multipath, under a learned power-delay profile.

A small network turns the satellite's elevation into the delays and powers of a few Rayleigh taps. The static component
x of the snapshot is then a zero-mean complex Gaussian with a covariance C, and the likelihood of a delay τ depends on
x only through the quadratic form q(τ) = x(τ)ᴴ C⁻¹ x(τ), where x(τ) is x with that delay removed. A plain perceptron on
the same input leaves three times the error, since it must learn that algebra as well.

A frame may have no echoes, or others than the learned ones, so the likelihood is a mixture over five channel models.
Delays are in metres.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Complex128, Float64
from torch import Tensor, nn
from torch.nn import functional

from torchleo.core.devices import constant_table
from torchleo.core.phases import phasor, power
from torchleo.learning.networks.v1.static_channel import BANDS, StaticChannel

# Metres of extra path over which the taps start out. A judgement; training moves them.
_NEAREST_TAP, _FARTHEST_TAP = 1.5, 50.0
# Student's t replaces the Gaussian, so that unexpectedly strong echoes widen the posterior instead of biasing it.
# This is its shape parameter, half its real degrees of freedom. The value is a judgement.
_STUDENT_SHAPE = 16.0
# Energy over the noise. Far beyond this a float64 covariance would lose the noise to rounding; the margin is judged.
_MAX_ENERGY = 1e11


class _ChannelModel(NamedTuple):
    """One component of the mixture."""

    probability: float
    """Its prior weight."""
    learned_taps: bool
    diffuse: float = 0.0
    """The power of diffuse echoes with an exponential profile, relative to that of the whole static component."""
    spread: float = 0.0
    """Their mean extra path, in metres."""


# The weights, powers and spreads are judgements.
_CHANNEL_MODELS = (
    _ChannelModel(0.5, learned_taps=True),
    _ChannelModel(0.3, learned_taps=False),
    # Some scatterers, with the learned echoes and without.
    _ChannelModel(0.08, learned_taps=True, diffuse=0.01, spread=10.0),
    _ChannelModel(0.08, learned_taps=False, diffuse=0.01, spread=10.0),
    # Strong echoes close by, which would otherwise pass for weak ones behind a later direct path.
    _ChannelModel(0.04, learned_taps=False, diffuse=0.5, spread=4.5),
)


@constant_table
def _log_probabilities(device: torch.device) -> Float64[Tensor, " kinds"]:
    return torch.tensor([math.log(kind.probability) for kind in _CHANNEL_MODELS], dtype=torch.float64, device=device)


class _Grid(NamedTuple):
    """A sinh-spaced grid out to ±`reach` metres: uniform within `finest` of its centre, and logarithmic beyond."""

    finest: float
    reach: float
    points: int

    def offsets(self, device: torch.device) -> Float64[Tensor, " points"]:
        end = math.asinh(self.reach / self.finest)
        return self.finest * torch.linspace(-end, end, self.points, dtype=torch.float64, device=device).sinh()


# A coarse and a fine search for the mode, then the quadrature nodes about it. The sizes are judgements.
_SEARCHES = (_Grid(1.0, 24.0, 33), _Grid(0.1, 1.0, 7))
_INTEGRAL = _Grid(2e-3, 24.0, 41)


class DirectDelay(NamedTuple):
    """Posterior mean (m) and variance (m²) of the direct path's delay, relative to the maximum-likelihood fit's."""

    mean: Float64[Tensor, " frames"]
    variance: Float64[Tensor, " frames"]
    misfit: Float64[Tensor, " frames"]
    """The least q(τ) over delays and channel models, divided by the number of bands. Noise alone gives about 1."""


class Channels:
    """The static component's distribution: a mixture of multivariate Student's t, one for each channel model."""

    def __init__(self, static: StaticChannel, covariances: list[Complex128[Tensor, "frames bands bands"]]) -> None:
        # Factored apart, so that no gradient is worked out for the models that have no learned taps.
        self.static, self.root = static, torch.stack([torch.linalg.cholesky_ex(one)[0] for one in covariances], 1)
        self.bands = (static.shape > 0).sum(-1)
        log_determinant = 2 * self.root.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
        self.log_normaliser = _log_probabilities(static.device) - log_determinant

    def log_likelihood(self, delay_m: Float64[Tensor, " frames"]) -> Float64[Tensor, " frames"]:
        """The log-likelihood of a delay of the direct path, marginalised over the channel models."""
        return self._log_likelihoods(self._quadratic_form(delay_m[:, None, None]))[..., 0].logsumexp(1)

    @torch.no_grad()
    def direct_delay(self) -> DirectDelay:
        """The posterior of the direct path's delay under a flat prior, by numerical quadrature.

        Its width runs from under a millimetre to metres, so each model's nodes crowd around its own mode.
        """
        centre, device = self.static.shape.new_zeros(1, 1, 1), self.static.device
        for grid in _SEARCHES:
            delays_m = centre + grid.offsets(device)
            centre = _parabolic_minimum(delays_m, self._quadratic_form(delays_m))
        offsets = _INTEGRAL.offsets(device)
        delays_m, log_spacing = centre + offsets, (offsets.square() + _INTEGRAL.finest**2).log() / 2
        quadratic_form = self._quadratic_form(delays_m)
        log_weights = (self._log_likelihoods(quadratic_form) + log_spacing).nan_to_num(0.0)
        weights = log_weights.flatten(1).softmax(-1).view_as(delays_m)
        mean = (weights * delays_m).sum((1, 2))
        return DirectDelay(
            mean=mean,
            variance=(weights * (delays_m - mean[:, None, None]).square()).sum((1, 2)) + _INTEGRAL.finest**2 / 12,
            misfit=quadratic_form.amin((1, 2)) / self.bands,
        )

    def _quadratic_form(self, delays_m: Float64[Tensor, "#frames #kinds delays"]) -> Float64[Tensor, "frames _ delays"]:
        """q(τ) at these delays: the squared Mahalanobis norm, by Cholesky whitening."""
        static = self.static
        aligned = static.data[:, None, None] * phasor(delays_m[..., None] * static.wavenumbers[:, None, None])
        whitened = torch.linalg.solve_triangular(self.root, aligned.mT, upper=False).mT
        return torch.linalg.vector_norm(torch.view_as_real(whitened).flatten(-2), dim=-1).square()

    def _log_likelihoods(self, quadratic_form: Tensor) -> Tensor:
        """The log of each model's Student's t density times its prior weight, up to a constant."""
        return (
            self.log_normaliser[..., None]
            - (self.bands[:, None, None] + _STUDENT_SHAPE) * (quadratic_form / _STUDENT_SHAPE).log1p()
        )


class EchoModel(nn.Module):
    """The likelihood of the direct path's delay under a learned power-delay profile."""

    def __init__(self, taps: int) -> None:
        super().__init__()
        self.taps = taps
        last = nn.Linear(32, 2 * taps)
        self.profile = nn.Sequential(nn.Linear(1, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), last)
        with torch.no_grad():
            last.weight.mul_(0.1)
            last.bias.zero_()

    def power_delay_profile(self, elevation: Float64[Tensor, " frames"]) -> tuple[Tensor, Tensor]:
        """The taps' delays in metres, and their powers relative to the direct path's."""
        # The offsets and scales here only bring the network's input and outputs to about unit size; they are judged.
        outputs = self.profile(((elevation[:, None] - 1.0) / 0.25).float()).double()
        start = torch.linspace(
            math.log(_NEAREST_TAP),
            math.log(_FARTHEST_TAP),
            self.taps,
            dtype=outputs.dtype,
            device=outputs.device,
        )
        return (start + 0.3 * outputs[:, : self.taps]).exp(), (2 * outputs[:, self.taps :] - 4).clamp(-25, 3).exp()

    def forward(self, static: StaticChannel) -> Channels:
        """The covariance of each channel model, at these frames' elevations and signal energies."""
        wavenumbers, shape = static.wavenumbers, static.shape
        energy = power(static.data).sum(-1, keepdim=True).clamp_max(_MAX_ENERGY)

        def covariance_of_paths(delays_m: Tensor, powers: Tensor) -> Tensor:
            responses = phasor(-delays_m[..., None] * wavenumbers[:, None]) * shape[:, None]
            return (responses * powers.clamp_max(_MAX_ENERGY)[..., None]).mT @ responses.conj()

        clean = covariance_of_paths(
            functional.pad(static.ris_delay[:, None], (1, 0)), torch.cat([energy, static.ris_power[:, None]], -1)
        )
        clean = clean + torch.eye(BANDS, dtype=clean.dtype, device=static.device)
        tap_delays, tap_powers = self.power_delay_profile(static.elevation)
        learned = clean + covariance_of_paths(tap_delays, energy * tap_powers)
        level = energy[..., None] * shape[:, :, None] * shape[:, None]
        apart = math.tau * (wavenumbers[:, :, None] - wavenumbers[:, None])
        kinds = []
        for kind in _CHANNEL_MODELS:
            covariance = learned if kind.learned_taps else clean
            if kind.diffuse:
                # The Fourier transform of an exponential profile.
                covariance = covariance + kind.diffuse * level / (1 + 1j * kind.spread * apart)
            kinds.append(covariance)
        return Channels(static, kinds)


def _parabolic_minimum(
    delays_m: Tensor, heights: Float64[Tensor, "frames kinds delays"]
) -> Float64[Tensor, "frames kinds 1"]:
    """Parabolic interpolation: the vertex of the parabola through the lowest point and its two neighbours."""
    middle = heights.nan_to_num(torch.inf).argmin(-1, keepdim=True).clamp(1, heights.shape[-1] - 2)
    around = middle + torch.arange(-1, 2, device=middle.device)
    delays_m, heights = delays_m.expand_as(heights).gather(-1, around), heights.gather(-1, around)
    slopes, between = heights.diff() / delays_m.diff(), (delays_m[..., 1:] + delays_m[..., :-1]) / 2
    vertex = between[..., :1] - slopes[..., :1] * between.diff() / slopes.diff().clamp_min(1e-300)
    return vertex.nan_to_num(0.0).clamp(delays_m[..., :1], delays_m[..., 2:])
