"""From the joint fit to a `Fix`: the errors, the clock and the prior join the costs, and the geometry is tested."""

import dataclasses
from collections.abc import Sequence

import torch
from jaxtyping import Bool, Complex128, Float64
from torch import Tensor

from torchleo.bounds.bound import channel_gradients
from torchleo.core.batch import Batch
from torchleo.estimators.bayes.estimator import CONFLICT_LOG_ODDS
from torchleo.estimators.fix import Fix, Status, flagged
from torchleo.estimators.ml.angles import PLAUSIBLE_SIGMAS
from torchleo.estimators.ml.fitting import Fitter
from torchleo.estimators.ml.peaks.directions import inside_unit_circle
from torchleo.estimators.ml.reporting import IMPLAUSIBLE_SIGMAS, LINEAR_SHARE
from torchleo.estimators.prior import PositionPrior
from torchleo.estimators.reporting import channel_parameters, clocks
from torchleo.fusion.clock import Links, delay_period, links_that_hold, with_one_clock
from torchleo.fusion.errors import Errors, sharing_a_satellite, sharing_all
from torchleo.fusion.information import (
    CLOCK,
    POSITION,
    RIDGE,
    Geometry,
    blurred,
    inverse_of,
    minimum,
    substituted,
    with_own_clocks,
    with_prior,
)
from torchleo.fusion.observations import Observation, alongside, gathered
from torchleo.fusion.posterior import prior_cost
from torchleo.fusion.refinement import JointFit
from torchleo.fusion.voting import moves, scattered
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.model.parameters import ChannelParameters
from torchleo.model.rays import cast_rays
from torchleo.model.state import COSINES, DELAYS, RATES, position_of, state_of
from torchleo.signal.snapshot import path_constant


@dataclasses.dataclass(frozen=True)
class Assumptions:
    """What the caller of `fuse` knows beyond the frames."""

    cfo_walk_ppb: float
    range_sigma: float
    prior: PositionPrior | None


@dataclasses.dataclass(frozen=True, eq=False)
class _Readings(Batch):
    """Each frame's own view of the joint fit."""

    clock: Float64[Tensor, "frames 2"]
    """c·clock bias and c·CFO."""
    period: Float64[Tensor, " frames"]
    """Of the former."""
    channel: ChannelParameters
    channel_slopes: Float64[Tensor, "frames 6 state"]
    gains: Complex128[Tensor, "frames 2"]
    distance: Float64[Tensor, " frames"]

    @classmethod
    def of(cls, part: Observation, state: Float64[Tensor, "frames 1 state"], point: Tensor) -> "_Readings":
        snapshot, numerology = part.snapshot, part.snapshot.setup.numerology
        rays = cast_rays(snapshot.setup, point.expand(len(part), 1, 3))
        constant = path_constant(numerology, state[:, 0, DELAYS], state[:, 0, RATES]) * snapshot.scale[:, None]
        return cls(
            clock=SPEED_OF_LIGHT * torch.cat(clocks(snapshot, state, rays, torch.zeros_like(rays.outward)), -1),
            period=delay_period(snapshot),
            channel=channel_parameters(snapshot, state[:, 0]),
            channel_slopes=channel_gradients(rays.departure[:, 0], numerology.mid_time, state.shape[-1]),
            gains=Fitter(snapshot).at(state, part.weight[:, None]).gains[:, 0, :2] / constant,
            distance=rays.distance[:, 0],
        )


def report(
    parts: Sequence[Observation], fit: JointFit, errors: Errors, kept: Bool[Tensor, " frames"], given: Assumptions
) -> tuple[Fix, Bool[Tensor, " frames"], Bool[Tensor, " frames"]]:
    """The fix of the one joint fit, with the status of its geometry; and the last two fields of `FrameReport`."""
    setups, point = [part.snapshot.setup for part in parts], fit.points[0]
    geometry = Geometry.cat([Geometry.at(setup, point) for setup in setups])
    shares = kept * (fit.frames.score[:, 0].clamp_min(0) + 1)
    of_state = fit.frames.debiased(kept.double())[:, 0] * kept[:, None, None]
    of_state = blurred(of_state, errors.of_state(geometry, shares))
    costs = substituted(of_state, geometry.slopes)
    drift = torch.stack([torch.zeros_like(errors.of_drift), errors.of_drift], -1)

    # The first frame that was kept comes first. It lends the fix its clock and its channel.
    times = [setup.frame_time for setup in setups if setup.frame_time is not None]
    time = torch.cat(times) if times else torch.arange(len(kept), dtype=torch.float64, device=kept.device)
    order, restarts = time.masked_fill(~kept, torch.inf).argsort(stable=True), torch.zeros_like(kept)
    total = with_own_clocks(blurred(costs, (geometry.clock_error + drift).diag_embed())[order])
    if times and len(kept) > 1:
        # All satellites are seen through the same atmosphere.
        of_range = geometry.range_error(given.range_sigma) * sharing_all(shares)[:, None]
        of_range = of_range + geometry.clock_error * sharing_a_satellite(geometry, shares)[:, None]
        linked = blurred(costs, (of_range + drift).diag_embed())[order]
        readings = _readings(parts, fit.frames.state, point)[order]
        links = Links.of(time[order].cummax(0).values, given.cfo_walk_ppb).about(readings.clock, readings.period)
        held = links_that_hold(linked, links, kept[order][1:])
        total = with_one_clock(linked, links.only(held)).where(held.any(), total)
        restarts = restarts.scatter(0, order[1:], ~held) & kept
    total = with_prior(with_prior(total, 1.0, POSITION.stop), RIDGE, CLOCK.stop)

    conflict = torch.zeros_like(kept[0])
    if given.prior is not None:
        likelihood, total = total, total + prior_cost(given.prior, point, total)
        posterior_mean = torch.cat([minimum(total)[1], point.new_ones(1)])
        conflict = posterior_mean @ likelihood @ posterior_mean - minimum(likelihood)[0] > 2 * CONFLICT_LOG_ODDS
    change, covariance = minimum(total)[1], inverse_of(total[:-1, :-1])[: POSITION.stop, : POSITION.stop]
    position, of_position = point + change[POSITION], covariance[POSITION, POSITION]

    first, slopes = order[:1], geometry.slopes[..., : POSITION.stop]
    own = _readings(parts, fit.frames.state + (slopes @ change[: POSITION.stop])[:, None], position)[first]
    of_channel = (own.channel_slopes @ slopes[first])[0]
    std, angle_std = covariance.diagonal().sqrt(), ((of_channel @ covariance) * of_channel).sum(-1)[4:].sqrt()
    curved = torch.cat([_is_curved(part, position, of_position) for part in parts])
    relative_std = std[POSITION].norm() / own.distance
    # Without a direct path the distance is one over a curvature or a parallax, so a large error is not Gaussian.
    unranged = (gathered(parts, "direct_missing") | ~kept).all() & ~(relative_std < LINEAR_SHARE)
    status = flagged(
        torch.zeros_like(first),
        [
            (moves(parts, point, of_state, geometry, time) | scattered(costs, kept), Status.FRAMES_DISAGREE),
            (conflict, Status.MODEL_MISFIT),
            (unranged, Status.NO_DIRECT_PATH),
            # Past half the distance, the linearisation behind the covariance no longer holds.
            (~(relative_std < 0.5), Status.DEGENERATE),
            (-minimum(fit.summed(kept.double())[0])[0] > 1, Status.NOT_CONVERGED),
            (2 * (shares * curved).sum() > shares.sum(), Status.NOT_GAUSSIAN),
        ],
    )
    fix = Fix(
        position=position[None],
        clock_bias=own.clock[:, 0] / SPEED_OF_LIGHT,
        cfo=own.clock[:, 1] / SPEED_OF_LIGHT,
        covariance=((of_position + of_position.mT) / 2)[None],
        clock_bias_std=std[:1] / SPEED_OF_LIGHT,
        cfo_std=std[1:2] / SPEED_OF_LIGHT,
        status=status,
        channel=own.channel,
        gains=own.gains,
        azimuth_std=angle_std[:1].where(angle_std[:1] < 1, torch.inf),
        elevation_std=angle_std[1:].where(angle_std[1:] < 1, torch.inf),
    )
    return fix, torch.zeros_like(kept).index_fill(0, first, True), restarts


def squared_sigmas(errors: Float64[Tensor, "*batch 3"], covariance: Float64[Tensor, "3 3"]) -> Tensor:
    """The squared Mahalanobis length of each error."""
    return ((errors @ inverse_of(covariance)) * errors).sum(-1)


def _readings(parts: Sequence[Observation], state: Tensor, point: Tensor) -> _Readings:
    return _Readings.cat([_Readings.of(part, own, point) for part, own in alongside(parts, state)])


def _is_curved(part: Observation, position: Tensor, covariance: Tensor) -> Bool[Tensor, " frames"]:
    """Whether an error that is plausible in a frame's delay and direction would be implausible for the position."""
    setup = part.snapshot.setup
    if setup.further_surfaces:
        # No one surface's coordinates rule the position then.
        return torch.zeros_like(part.direct_missing)
    values, axes = torch.linalg.eigh(covariance.nan_to_num(0.0, 0.0, 0.0))
    steps = PLAUSIBLE_SIGMAS * (axes * values.clamp_min(0).sqrt()).mT
    points, slopes = position.expand(len(setup), 1, 3), Geometry.at(setup, position).slopes[..., POSITION]
    states = state_of(setup, points, torch.zeros_like(points)) + torch.cat([steps, -steps]) @ slopes.mT
    states[..., COSINES] = inside_unit_circle(states[..., COSINES])
    return (squared_sigmas(position_of(setup, states) - position, covariance) > IMPLAUSIBLE_SIGMAS**2).any(-1)
