"""The prior as a distribution, and the estimator that uses nothing else."""

import dataclasses
import math

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.core.errors import InputError
from torchleo.estimators.fix import Fix
from torchleo.signal.setup import Setup

# Metres. A box of no thickness would have no density, and this is under any bound that the library reaches.
_THINNEST = 1e-3
# With these, the moments of a normal distribution are right to 0.3%.
_QUADRATURE_POINTS = 512


def has_prior(setup: Setup) -> bool:
    """Whether the frames say anything about where the user is."""
    return setup.prior is not None and (setup.prior.region is not None or setup.prior.rough_fix is not None)


@dataclasses.dataclass(frozen=True)
class PositionPrior:
    """Along each axis, a truncated normal distribution, in metres. A plain box is a very wide normal."""

    centre: Float64[Tensor, "frames 1 3"]
    sigma: Float64[Tensor, "frames 1 3"]
    low: Float64[Tensor, "frames 1 3"]
    high: Float64[Tensor, "frames 1 3"]

    @classmethod
    def of(cls, setup: Setup) -> "PositionPrior":
        """The prior on the position."""
        prior = setup.prior
        if prior is None or not has_prior(setup):
            raise InputError(
                "this estimator needs a prior and the frames have none: give a scenario "
                "whose user.x, user.y and user.z cover the user"
            )
        centre, sigma, region = prior.rough_fix, prior.rough_fix_sigma, prior.region
        if region is not None:
            middle, half = region.mean(1), (region[:, 1] - region[:, 0]).clamp_min(_THINNEST) / 2
            if centre is None or sigma is None:
                centre, sigma = middle, 1e3 * half
        elif centre is not None and sigma is not None:
            middle, half = centre, 7 * sigma
        else:
            raise InputError("the prior has a rough fix but no rough_fix_sigma")
        return cls(centre[:, None], sigma[:, None], (middle - half)[:, None], (middle + half)[:, None])

    def _ends(self) -> tuple[Tensor, Tensor, Tensor]:
        """The cumulative probability at both ends, mirrored into the lower tail where it is precise."""
        side = torch.where(self.low + self.high > 2 * self.centre, -1.0, 1.0)
        first, last = ((end - self.centre) / self.sigma * side for end in (self.low, self.high))
        return (-first / math.sqrt(2)).erfc() / 2, (-last / math.sqrt(2)).erfc() / 2, side

    def quantiles(self, shares: Float64[Tensor, "points #axes"]) -> Float64[Tensor, "frames points 3"]:
        """The points at these cumulative probabilities."""
        first, last, side = self._ends()
        points = self.centre + side * self.sigma * torch.special.ndtri(first + (last - first) * shares)
        return self.nearest(points)

    def nearest(self, points: Float64[Tensor, "frames points 3"]) -> Float64[Tensor, "frames points 3"]:
        """The points, moved into the box."""
        return points.clamp(self.low, self.high)

    def log_density(self, points: Float64[Tensor, "frames points 3"]) -> Float64[Tensor, "frames points"]:
        """Minus infinity outside the box."""
        first, last, _ = self._ends()
        mass = ((last - first).abs().clamp_min(1e-300) * self.sigma * math.sqrt(math.tau)).log().sum(-1)
        inside = ((points >= self.low) & (points <= self.high)).all(-1)
        return (-0.5 * ((points - self.centre) / self.sigma).square().sum(-1) - mass).masked_fill(~inside, -torch.inf)

    def moments(self) -> tuple[Float64[Tensor, "frames 3"], Float64[Tensor, "frames 3"]]:
        """Mean and variance along each axis."""
        steps = torch.arange(_QUADRATURE_POINTS, dtype=torch.float64, device=self.centre.device)
        points = self.quantiles(((steps + 0.5) / _QUADRATURE_POINTS)[:, None])
        mean = points.mean(1)
        return mean, (points - mean[:, None]).square().mean(1).clamp_min(_THINNEST**2 / 12)


def prior_mean(setup: Setup) -> Fix:
    """The `prior` estimator. It ignores the signal: any other must beat it to be worth running."""
    mean, variance = PositionPrior.of(setup).moments()
    assert setup.prior is not None
    zero = torch.zeros_like(mean[:, 0])
    return Fix.from_position(mean, variance.diag_embed(), zero, zero).replace(
        clock_bias_std=setup.prior.max_clock_bias / math.sqrt(3), cfo_std=setup.prior.max_cfo / math.sqrt(3)
    )
