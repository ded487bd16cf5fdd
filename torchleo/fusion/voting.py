"""Which frames to believe, and whether they can all be of one user who stands still.

A frame may be another user's, or have the wrong satellite or profiles. However strong it is, it therefore has one vote:
a score of `vote`, at which a single frame's RIS path counts as detected.
"""

import math
from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float64
from torch import Tensor
from torch.nn import functional

from torchleo.estimators.ml.thresholds import chi_square_threshold
from torchleo.fusion.information import (
    CLOCK,
    POSITION,
    RIDGE,
    Geometry,
    blurred,
    eliminated,
    minimum,
    substituted,
    with_prior,
)
from torchleo.fusion.observations import Observation, gathered
from torchleo.fusion.refinement import JointFit
from torchleo.model.state import DIRECT_RATE, state_of

# The most that a frame counts in each round of the test for outliers, in votes.
_ROUNDS = (1, 1, 1, 4, 16, 64, 256, 4096, math.inf, math.inf, math.inf, math.inf)
# In m/s. Echoes that are too weak to be seen pull the direct path's range rate by less, and a walk is far more.
_STILL = 0.05


def tempered(peak: Float64[Tensor, " frames"], most: float) -> Float64[Tensor, " frames"]:
    """Weights with which no frame scores over `most` anywhere."""
    return (most / peak.clamp_min(1e-30)).clamp_max(1)


def votes(score: Float64[Tensor, "frames points"], peak: Float64[Tensor, " frames"], vote: float) -> Tensor:
    """Each frame's support for each point. For a weak frame it is the score, and for a strong one at most `vote`.

    Half of a strong frame's vote goes to all of its peak, and half only to the top, which tells a lobe from the next.
    """
    on_top = (score - (peak[:, None] - vote).clamp_min(0)).clamp_min(0)
    return (tempered(peak, vote)[:, None] * score + on_top).clamp_max(2 * vote) / 2


def elsewhere(score: Float64[Tensor, "frames points"], peak: Float64[Tensor, " frames"], vote: float) -> Tensor:
    """Whether a frame clearly has its RIS path on another peak than each point's."""
    return (peak[:, None] - score > vote) & (score < peak[:, None] / 2)


def without_outliers(
    parts: Sequence[Observation], fit: JointFit, kept: Bool[Tensor, " frames"], vote: float
) -> Bool[Tensor, " frames"]:
    """`kept`, less the frames that lie on the fit's peak and yet too far from where the others put the user.

    Each frame is tested against the sum of the others. Those count one vote each at first, and more in each round, so
    that a strong outlier is gone before it can pull the rest.
    """
    geometry = Geometry.cat([Geometry.at(part.snapshot.setup, fit.points[0]) for part in parts])
    of_pose, peak = geometry.slopes[..., POSITION.stop :], gathered(parts, "peak")
    error = gathered(parts, "state_error") + geometry.state_error + of_pose @ of_pose.mT
    # The direct path's rate tells next to nothing of the position, and its errors are not modelled here.
    error[:, DIRECT_RATE, DIRECT_RATE] += fit.frames.cells[:, 0, DIRECT_RATE].square()
    costs = blurred(fit.frames.debiased(kept * tempered(peak, vote))[:, 0], error)
    costs = eliminated(substituted(costs, fit.frames.slopes[:, 0]), CLOCK.stop)[0]
    alone = minimum(with_prior(costs, RIDGE))[0]
    limit = 2 * (chi_square_threshold(1.5) + math.log(len(costs)))
    for most in _ROUNDS:
        weighted = costs * (kept * tempered(peak, most * vote))[:, None, None]
        others = with_prior(weighted.sum(0) - weighted, RIDGE)
        distance = (minimum(others + costs)[0] - minimum(others)[0] - alone).where(kept, 0)
        left = kept & (distance <= (distance.max() / 2).clamp_min(limit))
        # Where all frames fail alike, none can be blamed. The test for motion then fails as well, or `disagree` does.
        kept = left.where(left.any(), kept & (torch.arange(len(kept), device=kept.device) == (peak * kept).argmax()))
    return kept


def divided(score: Tensor, peak: Tensor, kept: Tensor, outvoted: Tensor, vote: float) -> Bool[Tensor, ""]:
    """Whether the frames that were kept have less than twice the votes of those that were outvoted."""
    support = ((score - 1).clamp_max(vote) * kept).sum()
    return outvoted.any() & (2 * (peak.clamp_max(vote) * outvoted).sum() > support + 1)


def moves(
    parts: Sequence[Observation],
    point: Float64[Tensor, "3"],
    costs: Float64[Tensor, "frames size size"],
    geometry: Geometry,
    time: Float64[Tensor, " frames"],
) -> Bool[Tensor, ""]:
    """Whether the frames' costs of the state show motion: a trend of the position in time, or a Doppler of its own."""
    by_velocity = []
    for part in parts:
        points = point.expand(len(part), 4, 3)
        velocities = functional.pad(torch.eye(3, dtype=point.dtype, device=point.device), (0, 0, 1, 0))
        states = state_of(part.snapshot.setup, points, velocities.expand_as(points))
        by_velocity.append((states[:, 1:] - states[:, :1]).mT)
    time = (time - time.mean()) / (time.max() - time.min()).clamp_min(1e-9)
    by_trend = geometry.slopes[..., POSITION] * time[:, None, None]
    by_rate = torch.zeros_like(by_trend[..., :1])
    by_rate[:, DIRECT_RATE] = _STILL
    # The unknowns: the clock; the motion; the position; what has a prior of unit variance.
    slopes = [geometry.slopes[..., CLOCK], by_trend, torch.cat(by_velocity), geometry.slopes[..., CLOCK.stop :], by_rate]
    total = eliminated(substituted(costs, torch.cat(slopes, -1)), CLOCK.stop)[0].sum(0)
    total = with_prior(with_prior(total, RIDGE), 1.0, 9)
    return minimum(total[6:, 6:])[0] - minimum(total)[0] > 2 * chi_square_threshold(3)
