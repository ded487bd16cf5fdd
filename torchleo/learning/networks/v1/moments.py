"""A Gaussian estimate of the position and the direct path's delay, conditioned on a new delay or cut to a box."""

import dataclasses
import math

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.core.batch import Batch


@dataclasses.dataclass(frozen=True, eq=False)
class Moments(Batch):
    """Mean and covariance of x, y, z and the direct path's delay, all in metres."""

    mean: Float64[Tensor, "frames 4"]
    covariance: Float64[Tensor, "frames 4 4"]
    delay_slope: Float64[Tensor, "frames 4"]
    """The regression on the direct delay: how far the conditional mean moves for each metre of it."""
    delay_precision: Float64[Tensor, " frames"]
    """The inverse variance of the direct delay from the prior and the RIS path alone, in 1/m²."""

    def given_delay(self, delay_m: Float64[Tensor, " frames"], variance: Float64[Tensor, " frames"]) -> "Moments":
        """A Kalman update in which this measurement of the delay replaces the direct path's own."""
        gain, cross_covariance = 1 / (1 + variance * self.delay_precision), self.covariance[:, 3]
        return self.replace(
            mean=self.mean + (gain * (delay_m - self.mean[:, 3]))[:, None] * self.delay_slope,
            covariance=self.covariance
            - outer(cross_covariance) / cross_covariance[:, 3, None, None]
            + (gain * variance)[:, None, None] * outer(self.delay_slope),
        )

    def sigmas_to(self, delay_m: Float64[Tensor, " frames"], variance: Float64[Tensor, " frames"]) -> Tensor:
        """How far a measurement of the delay is from the mean, in standard deviations of their difference."""
        return (delay_m - self.mean[:, 3]).abs() * (self.covariance[:, 3, 3] + variance).rsqrt()

    def inside(self, box: Float64[Tensor, "frames 2 3"]) -> "Moments":
        """This Gaussian truncated to the box, by moment matching on one axis at a time."""
        mean, covariance = self.mean, self.covariance
        for axis in range(3):
            sigma = covariance[:, axis, axis, None].sqrt()
            shift, variance = _truncated_normal((box[..., axis] - mean[:, axis, None]) / sigma)
            along = covariance[:, axis] / sigma
            mean, covariance = mean + shift[:, None] * along, covariance - (1 - variance)[:, None, None] * outer(along)
        return self.replace(mean=mean, covariance=covariance)


def outer(vectors: Float64[Tensor, "frames size"]) -> Float64[Tensor, "frames size size"]:
    """v·vᵀ for each frame."""
    return vectors[:, :, None] * vectors[:, None, :]


def _truncated_normal(ends: Float64[Tensor, "frames 2"]) -> tuple[Tensor, Tensor]:
    """Mean and variance of a standard normal truncated to the interval between two ends."""
    # Mirrored into the lower tail, where the probabilities keep their precision.
    side = torch.where(ends.sum(-1) > 0, -1.0, 1.0)
    ends = (ends * side[:, None]).sort(-1).values
    below_low, below_high = torch.special.log_ndtr(ends).unbind(-1)
    log_mass = below_high + (-(below_low - below_high).expm1()).log()
    density = (-ends.square() / 2 - log_mass[:, None]).exp() / math.sqrt(math.tau)
    mean = -density.diff()[:, 0]
    return mean * side, (1 - (ends * density).diff()[:, 0] - mean.square()).clamp(1e-6, 1)
