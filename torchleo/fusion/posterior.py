"""The prior on the position, used once for all frames."""

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.core.phases import centred_range
from torchleo.estimators.bayes.estimator import CONFLICT_LOG_ODDS
from torchleo.estimators.prior import PositionPrior
from torchleo.fusion.information import POSITION, cost_of, inverse_of

_GRID_SIDE, _SWEEPS = 12, 3


def prior_grid(prior: PositionPrior) -> Float64[Tensor, "x y z 3"]:
    """Points at even quantiles of the prior."""
    shares = centred_range(_GRID_SIDE, prior.centre.device) / _GRID_SIDE + 0.5
    return prior.quantiles(torch.cartesian_prod(shares, shares, shares)).reshape(*[_GRID_SIDE] * 3, 3)


def log_odds(
    prior: PositionPrior, points: Float64[Tensor, "points 3"], covariance: Float64[Tensor, "points 3 3"]
) -> Float64[Tensor, " points"]:
    """Roughly what the prior takes off the score of a peak of this width, and at most `CONFLICT_LOG_ODDS`."""
    variance, outside = covariance.diagonal(dim1=-2, dim2=-1), points - prior.nearest(points[None])[0]
    distance = outside.square() / variance + (points - prior.centre[0]).square() / (variance + prior.sigma[0].square())
    return -(distance.sum(-1) / 2).nan_to_num(CONFLICT_LOG_ODDS).clamp(0, CONFLICT_LOG_ODDS)


def prior_cost(
    prior: PositionPrior, point: Float64[Tensor, "3"], cost: Float64[Tensor, "size size"]
) -> Float64[Tensor, "size size"]:
    """The cost that, added to the frames', gives the posterior its mean and covariance.

    The unknowns count from `point`. The box's walls are matched by expectation propagation, one axis at a time.
    """
    low, high, own_precision = prior.low - point, prior.high - point, prior.sigma[0, 0] ** -2
    gaussian = torch.stack([own_precision, own_precision * (prior.centre[0, 0] - point)])
    walls = torch.zeros_like(gaussian)

    def as_cost(natural: Tensor) -> Tensor:
        spread = natural.new_zeros(2, len(cost) - 1)
        spread[:, POSITION] = natural
        return cost_of(spread[0].diag(), spread[1])

    for axis in list(range(3)) * _SWEEPS:
        walls[:, axis] = 0
        cavity = cost + as_cost(gaussian + walls)
        covariance = inverse_of(cavity[:-1, :-1])
        centre, spread = -(covariance @ cavity[:-1, -1])[POSITION], covariance.diagonal()[POSITION]
        mean, variance = PositionPrior(centre[None, None], spread.sqrt()[None, None], low, high).moments()
        precision = (1 / variance[0] - 1 / spread).clamp_min(0)
        matched = torch.stack([precision, mean[0] * (precision + 1 / spread) - centre / spread])
        walls[:, axis] = matched[:, axis].nan_to_num(0.0, 0.0, 0.0)
    return as_cost(gaussian + walls)
