"""The distribution of an estimate's error: the noise's Gaussian, plus an error of the model that has heavy tails."""

import math

import torch
from jaxtyping import Bool, Float, Float64
from torch import Tensor

from torchleo.core.constants import constant

# The model's error is a Gaussian whose covariance is multiplied by one of these, with these chances. The mean of the
# first three is 1. The last keeps an outlier from ruling a batch.
_FACTORS = (0.3, 1.25, 6.8, 400.0)
_CHANCES = (0.62, 0.32, 0.057, 0.003)
# The squared Mahalanobis distance at which even that one's loss turns logarithmic.
_ROBUST_BEYOND = 20.0
_MOST_LOG_WIDENING = 1.5


def log_density(
    error: Float64[Tensor, "frames size"],
    of_noise: Float64[Tensor, "frames size size"],
    of_model: Float64[Tensor, "frames size size"],
) -> Float64[Tensor, " frames"]:
    """Of this error, given the covariances of its two parts."""
    factors, chances = constant(_FACTORS, error.device), constant(_CHANCES, error.device)
    covariance = of_noise[:, None] + factors[:, None, None] * of_model[:, None]
    root = torch.linalg.cholesky_ex(covariance)[0]
    distance = torch.linalg.solve_triangular(root, error[:, None, :, None], upper=False).square().sum((-2, -1))
    distance = distance.clamp_max(_ROBUST_BEYOND) + _ROBUST_BEYOND * (distance / _ROBUST_BEYOND).clamp_min(1).log()
    log_volume = root.diagonal(dim1=-2, dim2=-1).log().sum(-1) + error.shape[-1] * math.log(math.tau) / 2
    return (chances.log() - log_volume - distance / 2).logsumexp(-1)


def limited_widening(output: Float[Tensor, " frames"]) -> Float64[Tensor, " frames"]:
    """The log of the factor on the model's covariance that a fix reports. Where noise rules, any would do."""
    return _MOST_LOG_WIDENING * output.double().tanh()


def coverage_loss(log_widening: Float64[Tensor, " frames"], inside: Bool[Tensor, " frames"]) -> Tensor:
    """For each frame. As in quantile regression, its gradient vanishes where 95% of the errors are `inside`."""
    return (log_widening - log_widening.detach()) * (inside.double() - 0.95)
