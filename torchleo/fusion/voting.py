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

from torchleo.estimators.ml.residual.thresholds import chi_square_threshold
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
from torchleo.fusion.search import sum_threshold
from torchleo.model.state import DIRECT_RATE, state_of
from torchleo.signal.setup import Setup

# The most that a frame counts in each round of the test for outliers, in votes.
_ROUNDS = (1, 1, 1, 4, 16, 64, 256, 4096, math.inf, math.inf, math.inf, math.inf)
# In m/s. Echoes that are too weak to be seen pull the direct path's range rate by less, and a walk is far more.
_STILL = 0.05
# Noise alone stays under this score in 95% of frames.
_SILENT = 3.0


def tempered(peak: Float64[Tensor, " frames"], most: Tensor) -> Float64[Tensor, " frames"]:
    """Weights with which no frame scores over `most` anywhere."""
    return (most / peak.clamp_min(1e-30)).clamp_max(1)


def votes(score: Float64[Tensor, "frames points"], peak: Float64[Tensor, " frames"], vote: Tensor) -> Tensor:
    """Each frame's support for each point. For a weak frame it is the score, and for a strong one at most `vote`.

    Half of a strong frame's vote goes to all of its peak, and half only to the top, which tells a lobe from the next.
    """
    on_top = (score - (peak[:, None] - vote).clamp_min(0)).clamp_min(0)
    return (tempered(peak, vote)[:, None] * score + on_top).clamp_max(2 * vote) / 2


def elsewhere(score: Float64[Tensor, "frames points"], peak: Float64[Tensor, " frames"], vote: Tensor) -> Tensor:
    """Whether a frame clearly has its RIS path on another peak than each point's."""
    return (peak[:, None] - score > vote) & (score < peak[:, None] / 2)


def without_outliers(
    parts: Sequence[Observation], fit: JointFit, kept: Bool[Tensor, " frames"], vote: Tensor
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
        # Where all frames fail alike, the strongest gives a best guess, and the vote is divided.
        kept = left.where(left.any(), kept & (torch.arange(len(kept), device=kept.device) == (peak * kept).argmax()))
    return kept


def divided(for_it: Tensor, against: Tensor, vote: Tensor) -> Bool[Tensor, "*points"]:
    """Whether the scores for a position, less the noise's, make under twice the votes of those against it."""
    support, dissent = (scores.clamp_max(vote).sum(0) for scores in (for_it, against))
    return (dissent > 0) & (2 * dissent > support + 1)


def at_two_places(
    setup: Setup, fits: JointFit, best: JointFit, kept: Bool[Tensor, " frames"], vote: Tensor, searches: int
) -> Bool[Tensor, ""]:
    """Whether frames that show nothing at the best position, each too weak to be outvoted, together show another."""
    silent = kept[:, None] & (best.frames.score < _SILENT)
    detected = (fits.frames.score * silent).sum(0) > sum_threshold(setup, silent.sum(), searches)
    for_best, for_others = (best.frames.score - 1) * kept[:, None], (fits.frames.score - 1) * silent
    far = best.cells_moved(fits.points - best.points, kept) > 1
    return (far & detected & divided(for_best, for_others, vote)).any()


def scattered(costs: Float64[Tensor, "frames size size"], kept: Bool[Tensor, " frames"]) -> Bool[Tensor, ""]:
    """Whether a position for each frame fits far better than one for all, as when the surface's pose does not hold."""
    costs = eliminated(costs, CLOCK.stop)[0]
    at_stated_pose = torch.cat([costs[:, :3], costs[:, -1:]], 1)
    alone = minimum(with_prior(torch.cat([at_stated_pose[..., :3], at_stated_pose[..., -1:]], -1), RIDGE))[0].sum()
    together = minimum(with_prior(with_prior(costs.sum(0), RIDGE), 1.0, 3))[0]
    return together - alone > 2 * chi_square_threshold(1.5 * kept.sum())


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
    slopes = [
        geometry.slopes[..., CLOCK],
        by_trend,
        torch.cat(by_velocity),
        geometry.slopes[..., CLOCK.stop :],
        by_rate,
    ]
    total = eliminated(substituted(costs, torch.cat(slopes, -1)), CLOCK.stop)[0].sum(0)
    total = with_prior(with_prior(total, RIDGE), 1.0, 9)
    return minimum(total[6:, 6:])[0] - minimum(total)[0] > 2 * chi_square_threshold(3)
