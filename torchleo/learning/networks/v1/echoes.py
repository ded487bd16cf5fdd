"""A layer that learns where echoes fall, and so places the direct path among them.

A small network turns the satellite's elevation into a power-delay profile of a few Rayleigh taps. The static component
of the snapshot is then Gaussian, and its likelihood for each delay of the direct path has a closed form. A plain
perceptron on the same input leaves three times the error, since it must learn that algebra as well.

A frame may have no echoes, or others than the learned ones, so the layer weighs several kinds of channel.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Complex128, Float64
from torch import Tensor, nn
from torch.nn import functional

from torchleo.core.phases import phasor, power
from torchleo.learning.networks.v1.static_channel import BANDS, StaticChannel

_NEAREST_TAP, _FARTHEST_TAP = 1.5, 50.0
# Student's t in place of the Gaussian: echoes stronger than expected widen the answer instead of bending it.
_FREEDOM = 16.0
# Beyond this a covariance would lose the noise to rounding.
_MOST_ENERGY = 1e11


class _Kind(NamedTuple):
    share: float
    learned_taps: bool
    diffuse: float = 0.0
    """The power of echoes with an exponential profile, against that of the whole static component."""
    spread: float = 0.0
    """Their mean extra path, in metres."""


_KINDS = (
    _Kind(0.5, learned_taps=True),
    _Kind(0.3, learned_taps=False),
    # Some scatterers, with the learned echoes and without.
    _Kind(0.08, learned_taps=True, diffuse=0.01, spread=10.0),
    _Kind(0.08, learned_taps=False, diffuse=0.01, spread=10.0),
    # Strong echoes close by, which would otherwise pass for weak ones behind a later direct path.
    _Kind(0.04, learned_taps=False, diffuse=0.5, spread=4.5),
)


class _Grid(NamedTuple):
    """Delays about a centre, whose spacing grows in proportion to their distance beyond `finest` metres."""

    finest: float
    reach: float
    points: int

    def offsets(self, device: torch.device) -> Float64[Tensor, " points"]:
        end = math.asinh(self.reach / self.finest)
        return self.finest * torch.linspace(-end, end, self.points, dtype=torch.float64, device=device).sinh()


_SEARCHES = (_Grid(1.0, 24.0, 33), _Grid(0.1, 1.0, 7))
_INTEGRAL = _Grid(2e-3, 24.0, 41)


class DirectDelay(NamedTuple):
    """Where the echo model puts the direct path, in metres from the fitted one."""

    mean: Float64[Tensor, " frames"]
    variance: Float64[Tensor, " frames"]
    misfit: Float64[Tensor, " frames"]
    """The energy a band, over the noise, that the best kind of channel leaves at its best delay."""


class Channels:
    """The static component's distribution under each kind of channel."""

    def __init__(self, static: StaticChannel, covariances: list[Complex128[Tensor, "frames bands bands"]]) -> None:
        # Factored apart, so that no gradient is worked out for the kinds that have no weights.
        self.static, self.root = static, torch.stack([torch.linalg.cholesky_ex(one)[0] for one in covariances], 1)
        self.bands = (static.shape > 0).sum(-1)
        shares = static.shape.new_tensor([kind.share for kind in _KINDS])
        self.log_height = shares.log() - 2 * self.root.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)

    def log_likelihood(self, delay_m: Float64[Tensor, " frames"]) -> Float64[Tensor, " frames"]:
        """Of a delay of the direct path, whichever the kind of channel."""
        return self._log_likelihoods(self._unexplained(delay_m[:, None, None]))[..., 0].logsumexp(1)

    @torch.no_grad()
    def direct_delay(self) -> DirectDelay:
        """The posterior of the direct path's delay.

        Its width runs from under a millimetre to metres, so each kind's points crowd around its own best delay.
        """
        centre, device = self.static.shape.new_zeros(1, 1, 1), self.static.device
        for grid in _SEARCHES:
            delays_m = centre + grid.offsets(device)
            centre = _lowest(delays_m, self._unexplained(delays_m))
        offsets = _INTEGRAL.offsets(device)
        delays_m, log_spacing = centre + offsets, (offsets.square() + _INTEGRAL.finest**2).log() / 2
        unexplained = self._unexplained(delays_m)
        log_weights = (self._log_likelihoods(unexplained) + log_spacing).nan_to_num(0.0)
        weights = log_weights.flatten(1).softmax(-1).view_as(delays_m)
        mean = (weights * delays_m).sum((1, 2))
        return DirectDelay(
            mean=mean,
            variance=(weights * (delays_m - mean[:, None, None]).square()).sum((1, 2)) + _INTEGRAL.finest**2 / 12,
            misfit=unexplained.amin((1, 2)) / self.bands,
        )

    def _unexplained(self, delays_m: Float64[Tensor, "#frames #kinds delays"]) -> Float64[Tensor, "frames _ delays"]:
        """The whitened energy, were the direct path at these delays."""
        static = self.static
        aligned = static.data[:, None, None] * phasor(delays_m[..., None] * static.wavenumbers[:, None, None])
        whitened = torch.linalg.solve_triangular(self.root, aligned.mT, upper=False).mT
        return torch.linalg.vector_norm(torch.view_as_real(whitened).flatten(-2), dim=-1).square()

    def _log_likelihoods(self, unexplained: Tensor) -> Tensor:
        """One for each kind, times its share."""
        return self.log_height[..., None] - (self.bands[:, None, None] + _FREEDOM) * (unexplained / _FREEDOM).log1p()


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
        """Each kind of channel, at these frames' elevations and strengths."""
        wavenumbers, shape = static.wavenumbers, static.shape
        energy = power(static.data).sum(-1, keepdim=True).clamp_max(_MOST_ENERGY)

        def of_paths(delays_m: Tensor, powers: Tensor) -> Tensor:
            responses = phasor(-delays_m[..., None] * wavenumbers[:, None]) * shape[:, None]
            return (responses * powers.clamp_max(_MOST_ENERGY)[..., None]).mT @ responses.conj()

        clean = of_paths(
            functional.pad(static.ris_delay[:, None], (1, 0)), torch.cat([energy, static.ris_power[:, None]], -1)
        )
        clean = clean + torch.eye(BANDS, dtype=clean.dtype, device=static.device)
        tap_delays, tap_powers = self.power_delay_profile(static.elevation)
        learned = clean + of_paths(tap_delays, energy * tap_powers)
        level = energy[..., None] * shape[:, :, None] * shape[:, None]
        apart = math.tau * (wavenumbers[:, :, None] - wavenumbers[:, None])
        kinds = []
        for kind in _KINDS:
            covariance = learned if kind.learned_taps else clean
            if kind.diffuse:
                # The Fourier transform of an exponential profile.
                covariance = covariance + kind.diffuse * level / (1 + 1j * kind.spread * apart)
            kinds.append(covariance)
        return Channels(static, kinds)


def _lowest(delays_m: Tensor, heights: Float64[Tensor, "frames kinds delays"]) -> Float64[Tensor, "frames kinds 1"]:
    """The vertex of the parabola through the lowest point and its neighbours."""
    middle = heights.nan_to_num(torch.inf).argmin(-1, keepdim=True).clamp(1, heights.shape[-1] - 2)
    around = middle + torch.arange(-1, 2, device=middle.device)
    delays_m, heights = delays_m.expand_as(heights).gather(-1, around), heights.gather(-1, around)
    slopes, between = heights.diff() / delays_m.diff(), (delays_m[..., 1:] + delays_m[..., :-1]) / 2
    vertex = between[..., :1] - slopes[..., :1] * between.diff() / slopes.diff().clamp_min(1e-300)
    return vertex.nan_to_num(0.0).clamp(delays_m[..., :1], delays_m[..., 2:])
