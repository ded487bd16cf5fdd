"""The prior on echoes, and the likelihood of the direct path's delay under it.

Echoes are Rayleigh, and their power falls exponentially with their delay behind the direct path. Neither that power nor
its delay spread is known, so the prior is a mixture of many such power-delay profiles, with "no echoes" among them.
Under each, the static channel less the direct path is a complex Gaussian, and the likelihood has a closed form.
"""

import dataclasses
import math

import torch
from jaxtyping import Complex, Complex128, Float, Float64, Int64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.core.devices import constant_table
from torchleo.core.phases import centred_range, power, squared_norm
from torchleo.estimators.bayes.static_channel import StaticChannel
from torchleo.receiver.first_path import FIRST_PATH_SHARE

# Mean delays in resolution cells, so that the family is as broad at any bandwidth: 0.5 to 150 m at 30 MHz.
_SPREADS = tuple(0.05 * 300 ** (step / 7) for step in range(8))
# The echoes' power over the direct path's: K-factors from 38 dB to 2 dB.
_POWERS = (1.5e-4, 1.2e-3, 0.01, 0.08, 0.65)
# An echo from beyond the snapshot's span wraps round, even to before the direct path. So some profiles, given as
# (spread, power, share), have a share of their power at all delays alike.
_WRAPPED = tuple((spread, 0.2, share) for spread in (0.25, 2.0) for share in (3e-4, 0.01, 0.3))
_PROBABILITY_OF_NO_ECHOES = 0.2
# The direct path has the share of the static energy that the profile leaves it, up to this relative variance.
_DIRECT_VARIANCE = 0.1
# Far beyond this energy over the noise, a float64 covariance would lose the noise to rounding.
_MAX_ENERGY = 1e11
# Synchronisation finds the strongest path within two cells, so the direct path may be that far ahead and a little more.
_EARLIEST, _LATEST = -2.6, 0.8
_SEARCH_POINTS, _SEARCH_FINEST = 28, 0.1
_INTEGRAL_POINTS, _INTEGRAL_STEP = 17, 0.4


@dataclasses.dataclass(frozen=True, eq=False)
class Profiles(Batch):
    """Some power-delay profiles for each frame, ready to score a static channel."""

    transform: Complex128[Tensor, "frames bands profiles outputs"]
    """Multiplies a row vector. The first output is the direct path's least-squares gain; the rest are whitened."""
    precision: Float64[Tensor, "frames 1 profiles"]
    """One over the variance of that gain."""
    direct_energy: Float64[Tensor, "frames 1 profiles"]
    """What the direct path is expected to have, over the noise variance."""
    log_weight: Float64[Tensor, "frames 1 profiles"]
    """The prior probability times the Gaussian's normalising factor."""

    @classmethod
    def of(
        cls,
        static: StaticChannel,
        cell: float,
        chosen: Int64[Tensor, "#frames profiles"],
        log_prior: Float64[Tensor, "#frames profiles"],
        clutter: Complex128[Tensor, "frames _ bands"],
    ) -> "Profiles":
        """These members of the family. Each row of `clutter` is a further Rayleigh path that all of them have."""
        spread, ratio, wrapped, _ = family(chosen.device)[chosen].unbind(-1)
        direct_energy = static.energy.clamp_max(_MAX_ENERGY)[:, None] / (1 + ratio)
        shape, wavenumbers = static.direct, static.wavenumbers
        # The Fourier transform of an exponential profile is 1 / (1 + j·turn).
        turn = (math.tau * cell * spread)[..., None, None] * (wavenumbers[:, :, None] - wavenumbers[:, None])[:, None]
        level = (direct_energy * ratio)[..., None, None] * (shape[:, :, None] * shape[:, None])[:, None]
        level.diagonal(dim1=-2, dim2=-1).div_(1 - wrapped[..., None])
        level = level.mul_(1 - wrapped[..., None, None]).div_(1 + turn.square())
        identity = torch.eye(shape.shape[-1], dtype=torch.complex128, device=shape.device)
        covariance = torch.complex(level, turn.mul_(level).neg_()).add_(
            (identity + clutter.mT @ clutter.conj())[:, None]
        )
        root = torch.linalg.cholesky_ex(covariance)[0]
        whitener = torch.linalg.solve_triangular(root, identity, upper=False).mT
        log_weight = log_prior - 2 * root.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
        direct = shape[:, None, None].to(whitener.dtype) @ whitener
        precision = squared_norm(direct)
        to_gain = whitener @ direct.mH / precision[..., None]
        transform = torch.cat([to_gain, torch.addcmul(whitener, to_gain, direct, value=-1)], -1)
        return cls(transform.transpose(1, 2), precision.mT, direct_energy[:, None], log_weight[:, None])

    def apply(
        self, vectors: Complex[Tensor, "frames points bands"]
    ) -> Complex[Tensor, "frames points profiles outputs"]:
        """The `transform` of every profile."""
        return (vectors @ self.transform.flatten(2).to(vectors.dtype)).unflatten(-1, self.transform.shape[2:])

    def apply_each(self, vectors: Complex128[Tensor, "frames profiles points bands"]) -> Tensor:
        """`apply`, where each profile has points of its own."""
        return (vectors @ self.transform.transpose(1, 2)).transpose(1, 2)

    def log_likelihood(self, gain: Tensor, rest: Tensor) -> Float64[Tensor, "frames points profiles"]:
        """From the direct path's least-squares gain, over which it is integrated, and the whitened rest's energy."""
        rho, variance = self.direct_energy.sqrt(), _DIRECT_VARIANCE * self.direct_energy + 1 / self.precision
        energy = power(gain).double()
        # A Rician density about that amplitude. The root stands in for its Bessel function, to within 30%.
        bessel = 1 + 4 * math.pi * rho * energy.sqrt() / variance
        log_density = -(energy.sqrt() - rho).square() / variance - bessel.log() / 2 - (variance * self.precision).log()
        # Synchronisation has ruled out a much weaker direct path. An echo that wraps round could pass for one.
        too_weak = 0.5 * self.direct_energy / (energy + 1 / self.precision)
        return self.log_weight + log_density - too_weak - rest

    def score(self, outputs: Tensor) -> Float64[Tensor, "frames points profiles"]:
        """`log_likelihood`, from the outputs of the `transform`."""
        return self.log_likelihood(outputs[..., 0], rest_energy(outputs))


def rest_energy(outputs: Complex[Tensor, "*batch outputs"]) -> Float[Tensor, "*batch"]:
    """The energy of all but the first output of a `Profiles.transform`."""
    return torch.linalg.vector_norm(torch.view_as_real(outputs).flatten(-2)[..., 2:], dim=-1).square()


@constant_table
def family(device: torch.device) -> Float64[Tensor, "profiles 4"]:
    """Each profile's spread in cells, its power, its wrapped share and its log probability. The first has no echoes."""
    members = [*((spread, ratio, 0.0) for spread in _SPREADS for ratio in _POWERS), *_WRAPPED]
    each = math.log((1 - _PROBABILITY_OF_NO_ECHOES) / len(members))
    rows = [(0.0, 0.0, 0.0, math.log(_PROBABILITY_OF_NO_ECHOES)), *((*member, each) for member in members)]
    return torch.tensor(rows, dtype=torch.float64, device=device)


@dataclasses.dataclass(frozen=True, eq=False)
class DelayPosterior(Batch):
    """The direct path's delay under each profile, from the static channel alone."""

    log_probability: Float64[Tensor, "frames profiles"]
    """Of the profile."""
    mean: Float64[Tensor, "frames profiles"]
    variance: Float64[Tensor, "frames profiles"]

    def overall(self) -> tuple[Float64[Tensor, " frames"], Float64[Tensor, " frames"]]:
        """The mean and the variance of the mixture."""
        weights = self.log_probability.exp()
        mean = (weights * self.mean).sum(-1)
        return mean, (weights * (self.variance + (self.mean - mean[:, None]).square())).sum(-1)

    def resampled(self, count: int) -> tuple[Int64[Tensor, "frames count"], Float64[Tensor, "frames count"]]:
        """A few profiles that stand for all, with the log of their prior weights.

        The first is "no echoes". The others come from systematic resampling, each weighted by its prior over its chance
        of being picked, which keeps the likelihood's mixture unbiased.
        """
        log_prior, chance = family(self.device)[:, -1], self.log_probability[:, 1:].log_softmax(-1)
        steps = 0.5 + centred_range(count - 1, self.device).expand(len(self), -1) / (count - 1)
        picked = torch.searchsorted(chance.exp().cumsum(-1), steps).clamp_max(chance.shape[-1] - 1)
        weights = log_prior[picked + 1] - chance.gather(1, picked) - math.log(count - 1)
        first = torch.zeros_like(picked[:, :1])
        return torch.cat([first, picked + 1], 1), torch.cat([log_prior[first], weights], 1)


def delay_posterior(static: StaticChannel, cell: float, clutter: Tensor) -> DelayPosterior:
    """By quadrature under every profile, with the fitted RIS path subtracted and its error left as clutter.

    The posterior's width runs from under a millimetre to metres, so each profile's nodes crowd round its own mode.
    """
    device, members = static.data.device, family(static.data.device)
    everyone = torch.arange(len(members), device=device)[None]
    profiles = Profiles.of(static, cell, everyone, members[None, :, -1], torch.cat([clutter, static.ris_error], 1))
    data = static.data - static.ris

    def aligned(delays_m: Tensor) -> Tensor:
        return data[:, None] * static.advance(delays_m)

    first, last = (math.asinh(end / _SEARCH_FINEST) for end in (_EARLIEST, _LATEST))
    grid = (
        cell * _SEARCH_FINEST * torch.linspace(first, last, _SEARCH_POINTS, dtype=torch.float64, device=device).sinh()
    )
    on_grid = aligned(grid[None])
    heights = profiles.score(profiles.apply(on_grid)).mT.nan_to_num(0.0)
    # A cell or more ahead of the strongest path, the direct path would show as a peak of its own.
    amplitude = (on_grid * static.direct[:, None]).sum(-1).abs()[:, None]
    unseen = (grid < -cell) & (amplitude < FIRST_PATH_SHARE * amplitude.amax(-1, keepdim=True))
    mode, width = _laplace(grid, heights, unseen, cell / 4)
    steps = _INTEGRAL_STEP * centred_range(_INTEGRAL_POINTS, device)
    nodes, spacing = mode + width * steps.sinh(), width * steps.cosh()
    outputs = profiles.apply_each(aligned(nodes.flatten(1)).unflatten(1, nodes.shape[1:]))
    log_weights = (profiles.score(outputs).mT + spacing.log()).nan_to_num(0.0)
    log_weights = log_weights.masked_fill(nodes < (mode.clamp_max(0) - cell / 2).clamp_max(-cell), -torch.inf)
    weights = log_weights.softmax(-1)
    mean = (weights * nodes).sum(-1)
    variance = (weights * ((nodes - mean[..., None]).square() + (_INTEGRAL_STEP * spacing).square() / 12)).sum(-1)
    return DelayPosterior(log_weights.logsumexp(-1).log_softmax(-1), mean, variance)


def _laplace(
    grid: Float64[Tensor, " points"], heights: Tensor, excluded: Tensor, widest: float
) -> tuple[Tensor, Tensor]:
    """The vertex of the parabola through the highest allowed point and its neighbours, and the width there."""
    middle = heights.masked_fill(excluded, -torch.inf).argmax(-1, keepdim=True).clamp(1, len(grid) - 2)
    around = middle + torch.arange(-1, 2, device=grid.device)
    places = grid[around]
    slopes, between = heights.gather(-1, around).diff() / places.diff(), (places[..., 1:] + places[..., :-1]) / 2
    curvature = (-slopes.diff() / between.diff()).clamp_min(widest**-2)
    return (between[..., :1] + slopes[..., :1] / curvature).clamp(places[..., :1], places[..., 2:]), curvature.rsqrt()
