"""Levenberg-Marquardt on one position for all frames, with each frame's gains, clock bias and CFO eliminated."""

import dataclasses
from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float64
from torch import Tensor
from torch.nn import functional

from torchleo.core.batch import Batch
from torchleo.estimators.ml.fitting import Fitter
from torchleo.estimators.ml.peaks.directions import GRID_STEP
from torchleo.fusion.information import (
    CLOCK,
    CLOCK_FIRST,
    POSITION,
    RIDGE,
    cost_of,
    eliminated,
    minimum,
    substituted,
    with_prior,
)
from torchleo.fusion.observations import Observation, alongside
from torchleo.model.rays import cast_rays, rays_of_each
from torchleo.model.state import DIRECT_DELAY, DIRECT_RATE, RIS_DELAY, RIS_RATE, sensitivity, state_of

# Where nothing is detected, the steps must still be of a sensible length.
_LEAST_SIGNAL_SHARE = 0.2


@dataclasses.dataclass(frozen=True, eq=False)
class FrameFits(Batch):
    """How well a user at each of some points explains each frame."""

    offsets: Float64[Tensor, "frames points 2"]
    """The direct path's delay and range rate, which stand for the frame's clock."""
    state: Float64[Tensor, "frames points state"]
    apparent: Float64[Tensor, "frames points state"]
    """The state that the frame would show: with the bias of its fit."""
    score: Float64[Tensor, "frames points"]
    cost: Float64[Tensor, "frames points size size"]
    """Of a change of the state."""
    slopes: Float64[Tensor, "frames points state 5"]
    """Of the state, by the offsets and the position."""
    cells: Float64[Tensor, "frames points state"]
    """The resolution of the state."""

    def at(self, index: Tensor) -> "FrameFits":
        """Some of the points."""
        return self._map(lambda part: part.index_select(1, index))

    def debiased(self, weights: Float64[Tensor, " frames"]) -> Float64[Tensor, "frames points size size"]:
        """`cost`, less the information that noise in the fitted gains only pretends to give.

        Noise adds 1 to each score. It spreads the gradient as signal does, but adds no curvature. With a share ρ of
        signal in the scores, the sandwich covariance is therefore that of ρ² times the information.
        """
        share = 1 - weights.sum() / (weights @ self.score).clamp_min(1e-30)
        scale = share.clamp_min(_LEAST_SIGNAL_SHARE)[:, None].repeat(1, self.cost.shape[-1])
        scale[:, DIRECT_DELAY] = scale[:, DIRECT_RATE] = scale[:, -1] = 1
        return self.cost * scale[:, :, None] * scale[:, None]


@dataclasses.dataclass(frozen=True)
class JointFit:
    """Some positions, and each frame's fit at them."""

    points: Float64[Tensor, "points 3"]
    frames: FrameFits

    @classmethod
    def at(cls, parts: Sequence[Observation], points: Tensor, offsets: Tensor | None = None) -> "JointFit":
        """With these offsets, or with those of each frame's own fit."""
        if offsets is None:
            offsets = torch.cat([_own_offsets(part, points) for part in parts])
        return cls(points, FrameFits.cat([_fit(part, points, own) for part, own in alongside(parts, offsets)]))

    def pick(self, index: Tensor) -> "JointFit":
        """The one position with this index."""
        return JointFit(self.points.index_select(0, index[None]), self.frames.at(index[None]))

    def summed(
        self, weights: Float64[Tensor, " frames"]
    ) -> tuple[Float64[Tensor, "points 4 4"], Float64[Tensor, "frames points 2 4"]]:
        """The weighted cost of a step of each position, in noise alone; and the offsets' steps that go with it."""
        reduced, to_offsets = eliminated(substituted(self.frames.debiased(weights), self.frames.slopes), CLOCK.stop)
        return with_prior((reduced * weights[:, None, None, None]).sum(0), RIDGE), to_offsets

    def cells_moved(self, steps: Float64[Tensor, "points 3"], used: Bool[Tensor, " frames"]) -> Tensor:
        """By how many resolution cells each step moves the state of a frame, at most."""
        moved = (self.frames.slopes[..., POSITION] @ steps[..., None])[..., 0] / self.frames.cells
        return (moved.abs().amax(-1) * used[:, None]).amax(0)


def refine(parts: Sequence[Observation], fit: JointFit, weights: Float64[Tensor, " frames"], steps: int) -> JointFit:
    """Raise the weighted sum of the scores from each position, by a fixed number of steps."""
    damping = torch.zeros_like(fit.points[:, 0])
    for _ in range(steps):
        frames, (total, to_offsets) = fit.frames, fit.summed(weights)
        step = minimum(total + (total.diagonal(dim1=-2, dim2=-1) * damping[:, None]).diag_embed())[1]
        # Beyond a step of the grid, the Gauss-Newton model does not hold.
        step = step * (GRID_STEP / fit.cells_moved(step, weights > 0)).clamp_max(1)[:, None]
        change = (to_offsets @ functional.pad(step, (0, 1), value=1.0)[..., None])[..., 0]
        limit = GRID_STEP * frames.cells[..., [DIRECT_DELAY, DIRECT_RATE]]
        trial = JointFit.at(parts, fit.points + step, frames.offsets + change.clamp(-limit, limit))
        gained = weights @ (trial.frames.score - frames.score)
        # The scores are rounded as the profiles are, and under the echo model they hardly feel the direct path.
        better = gained >= -1e-6 * (weights @ frames.score).abs()
        fit = JointFit(trial.points.where(better[:, None], fit.points), trial.frames.where(better[None], frames))
        damping = torch.where(better, damping / 10, (damping * 10).clamp_min(1.0))
    return fit


def _own_offsets(part: Observation, points: Tensor) -> Tensor:
    """Those of the direct path; where it is missing, those that put the RIS path where the frame has it."""
    points = points.expand(len(part), -1, -1)
    apart = (part.state - part.bias)[:, None] - state_of(part.snapshot.setup, points, torch.zeros_like(points))
    by_ris, by_direct = apart[..., [RIS_DELAY, RIS_RATE]], apart[..., [DIRECT_DELAY, DIRECT_RATE]]
    return by_ris.where(part.direct_missing[:, None, None], by_direct)


def _fit(part: Observation, points: Tensor, offsets: Tensor) -> FrameFits:
    setup, fitter, points = part.snapshot.setup, Fitter(part.snapshot), points.expand(len(part), -1, -1)
    rays, still = cast_rays(setup, points), torch.zeros_like(points)
    slopes = sensitivity(setup, rays, still).of_state[..., CLOCK_FIRST].nan_to_num(0.0, 0.0, 0.0)
    state = state_of(setup, points, still) + (slopes[..., CLOCK] @ offsets[..., None])[..., 0]
    apparent = state + part.bias[:, None]
    fit = fitter.at(apparent, part.weight[:, None].expand(state.shape[:2]))

    # The echo model's cost hardly holds the direct path's delay, so that is fitted to the static component alone.
    information, descent, restored = fit.information, fit.descent, 1 / fit.weight - 1
    information[..., DIRECT_DELAY, DIRECT_DELAY] += restored * fit.known_gain_information[..., DIRECT_DELAY]
    descent[..., DIRECT_DELAY] /= fit.weight
    cost = cost_of(information, descent) * (2 / part.noise)[:, None, None, None]
    score = (part.null_cost[:, None] - fit.cost) / part.noise[:, None]

    # A missing direct path tells nothing, and a surface sends nothing to a user behind it.
    ahead = torch.stack([own.departure[..., 1] > 0 for own in rays_of_each(setup, rays)]).any(0)
    kept = ahead[..., None].repeat(1, 1, cost.shape[-1])
    kept[..., DIRECT_DELAY] = kept[..., DIRECT_RATE] = ~part.direct_missing[:, None]
    kept[..., -1] = True
    return FrameFits(
        offsets=offsets,
        state=state,
        apparent=apparent,
        score=(score * ahead).nan_to_num(0.0, 0.0, 0.0),
        cost=(cost * kept[..., None] * kept[..., None, :]).nan_to_num(0.0, 0.0, 0.0),
        slopes=slopes,
        cells=fitter.cells.expand_as(state),
    )
