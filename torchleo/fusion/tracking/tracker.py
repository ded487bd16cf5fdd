"""`track` and `Tracker`: the filter, frame by frame, and the smoother."""

import dataclasses
import os
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float64
from torch import Tensor

from torchleo.core.batch import compact
from torchleo.core.devices import chunk_size
from torchleo.core.errors import InputError
from torchleo.core.phases import wrap
from torchleo.estimators.correction import Corrector
from torchleo.estimators.fix import Fix, Status, flagged, nan_where_not_finite
from torchleo.estimators.ml.residual.thresholds import chi_square_threshold
from torchleo.fusion.clock import delay_period
from torchleo.fusion.methods import method_of
from torchleo.fusion.tracking.bank import Bank, Step, Tracks, require_times
from torchleo.fusion.tracking.dynamics import BIAS, DRIFT, POSITION, USER, VELOCITY, Dynamics, Motion
from torchleo.fusion.tracking.kalman import Belief, updated, whitener
from torchleo.fusion.tracking.observation import DIRECT, expected, relinearised, user_at_rest
from torchleo.fusion.tracking.search import Finding, of_direct_path, search_everywhere, search_near
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.model.parameters import ChannelParameters
from torchleo.receiver.acquisition import acquire, check_snapshot
from torchleo.signal.frames import Frames
from torchleo.signal.snapshot import Snapshot

# Times that an update is linearised anew.
_ITERATIONS = 3
# The log odds at which a track is trusted: a thousand to one, as for the detection in a single frame.
_CONFIRMED = 7.0
# The chance that a frame has the RIS path, after one with it and after one without; and that from which it is used.
_STAYS, _RETURNS, _PRESENT = 0.95, 0.02, 0.95
# A track is given up after this many conflicts.
_PATIENCE = 3
# A track might follow a sidelobe, so the search goes everywhere after this many frames: weak ones, and any.
_WEAK_UNCHECKED, _UNCHECKED = 3, 15


@torch.no_grad()
def track(
    frames: Frames | Snapshot,
    motion: Motion | None = None,
    *,
    smooth: bool = False,
    estimator: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Fix:
    """Follow moving users, and return a fix with a velocity for each frame.

    Each fix rests on its frame and on the same user's earlier ones. The manual's page on tracking gives the method.

    Args:
        frames: frames or snapshots with `setup.frame_time`, and with `setup.user_id` if they are of several users. They
            may be in any order, which the fixes keep.
        motion: what to assume of the user and its clock. By default `Motion()`.
        smooth: whether each fix also uses the later frames.
        estimator: "ml" (the default), or "learned", which corrects each frame for its echoes and flaws.
        checkpoint: your own weights for "learned", which is then the default.
    """
    tracker = Tracker(motion, smooth=smooth, estimator=estimator, checkpoint=checkpoint)
    fix = tracker.update(frames, sort=True)
    return tracker.smoothed() if smooth else fix


class _Outcome(NamedTuple):
    """Of an update by one finding."""

    belief: Belief
    passed: Bool[Tensor, " users"]
    """Whether the finding passed the gate."""
    with_ris: Bool[Tensor, " users"]
    """Whether it did so with the RIS path."""


class Tracker:
    """`track` for frames that come a few at a time. The arguments are those of `track`.

    Its memory does not grow with the number of frames, unless `smooth` makes it keep a record of each.
    """

    def __init__(
        self,
        motion: Motion | None = None,
        *,
        smooth: bool = False,
        estimator: str | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        self._motion = motion or Motion()
        self._corrector = method_of(estimator, checkpoint, "track", ("ml", "learned"))[1]
        self._bank: Bank | None = None
        self._kept: list[tuple[Fix, Tensor, Tensor]] | None = [] if smooth else None

    @torch.no_grad()
    def update(self, frames: Frames | Snapshot, *, sort: bool = False) -> Fix:
        """Take in the next frames, and return a fix for each. These fixes are never smoothed.

        Each user's frames must come in order of time. With `sort`, those of one call may be in any order.
        """
        snapshot = self._snapshot_of(frames)
        dynamics = Dynamics.of(self._motion, snapshot.setup)
        self._bank = bank = self._bank or Bank(dynamics, snapshot.device, self._kept is not None)
        if dynamics != bank.dynamics:
            raise InputError("these frames differ from the earlier ones in max_speed, near_field or the stated sigmas")
        size, rows, fixes = chunk_size(snapshot.working_bytes, snapshot.device), [], []
        for frames_of_round, users_of_round in bank.rounds(snapshot.setup, sort):
            for at, users in zip(frames_of_round.split(size), users_of_round.split(size), strict=True):
                part = snapshot[at]
                fixes.append(_advance(bank, bank.predict(users, part.setup), part, self._corrector))
                rows.append(at)
        order = torch.cat(rows).argsort()
        fix = Fix.cat(fixes)[order]
        if self._kept is not None:
            self._kept.append((fix, order, delay_period(snapshot)))
        return fix

    @torch.no_grad()
    def smoothed(self) -> Fix:
        """The fixes of all frames so far, each from all of its user's frames, in the order that they came in.

        It needs `smooth=True`.
        """
        if self._bank is None or not self._kept:
            raise InputError("to smooth, make the Tracker with smooth=True and give it frames")
        beliefs, reached = self._bank.smoothed(self._bank.score >= _CONFIRMED)
        fixes, first = [], 0
        for fix, order, period in self._kept:
            status = fix.status.masked_fill(fix.covariance.isinf()[:, 0, 0], int(Status.COASTING))
            smooth = _fix_of(beliefs[first + order], period, status, fix.channel)
            fixes.append(smooth.where(reached[first + order], fix))
            first += len(fix)
        return Fix.cat(fixes)

    def _snapshot_of(self, frames: Frames | Snapshot) -> Snapshot:
        if not len(frames):
            raise InputError("there are no frames to track")
        require_times(frames.setup)
        setup = self._motion.applied_to(frames.setup)
        setup = setup.replace(ris_profile=compact(setup.ris_profile).to(torch.complex64))
        if isinstance(frames, Frames):
            return acquire(frames.replace(setup=setup))
        check_snapshot(frames)
        return frames.replace(setup=setup)


def _advance(bank: Bank, step: Step, snapshot: Snapshot, corrector: Corrector) -> Fix:
    """One frame of each of some users."""
    tracks, setup, dynamics, period = step.predicted, step.setup, bank.dynamics, delay_period(snapshot)
    held, alive = tracks.score >= _CONFIRMED, tracks.score.isfinite()
    prior_odds = (_RETURNS + (_STAYS - _RETURNS) * tracks.presence).logit()

    def has_ris(found: Finding) -> Tensor:
        return found.detected | ((prior_odds + found.evidence).sigmoid() > _PRESENT)

    def update(prior: Belief, found: Finding, ris: Tensor) -> _Outcome:
        return _update(dynamics, step, period, prior, found, ris)

    # 1. Search near the prediction. Only the search everywhere fits a bounce off the ground.
    found, everywhere = None, torch.ones_like(held)
    if setup.ground_height is None and alive.any():
        paths = expected(dynamics, setup, tracks.belief.mean, step.slot, tracks.slots)
        found = search_near(snapshot, tracks.belief, paths, corrector)
        near = update(tracks.belief, found, has_ris(found))
        trusted = (near.with_ris | (held & found.conclusive)) & (tracks.unchecked < _WEAK_UNCHECKED)
        due = (tracks.unchecked >= _UNCHECKED) | (tracks.conflicts > 0)
        everywhere = due | ~(alive & near.passed & (found.detected | trusted))

    # 2. Where that settles nothing, search everywhere. A path near the prediction gives way only to an ok fix.
    if found is None:
        found = wide = search_everywhere(snapshot, corrector)
        outcome = update(tracks.belief, found, found.detected)
    elif everywhere.any():
        own = torch.arange(len(held), device=held.device)
        index = torch.where(everywhere, len(held) + everywhere.cumsum(0) - 1, own)
        wide = Finding.cat([found, search_everywhere(snapshot[everywhere.nonzero()[:, 0]], corrector)])[index]
        stands = alive & near.with_ris & ~(everywhere & (wide.status == Status.OK))
        found = wide.replace(evidence=found.evidence).where(~stands, found)
        outcome = update(tracks.belief, found, found.detected | stands)
    else:
        wide, outcome = found, near

    # 3. Keep the score. A track ends after several conflicts, or once it knows nothing of the position.
    conflict = ~outcome.passed & (found.direct | found.detected)
    conflicts = (tracks.conflicts + conflict) * ~outcome.with_ris
    sure = everywhere & (wide.status == Status.OK)
    gained = torch.where(sure, _CONFIRMED, found.evidence.clamp(0, _CONFIRMED))
    score = torch.where(outcome.with_ris, tracks.score + gained, tracks.score.where(held, -torch.inf))
    lost = (conflicts >= _PATIENCE) | ~(_position_std(outcome.belief) < setup.search.max_extra_path)
    score = score.clamp_max(_CONFIRMED).masked_fill(lost | ~alive, -torch.inf)

    # 4. Where there is no track, start one from this frame alone. Unless that is sure, later ones must confirm it.
    starts = ~score.isfinite() & (sure | (everywhere & wide.worth_a_try))
    restarted, belief = starts | ~step.before.time.isfinite(), outcome.belief
    if restarted.any():
        user = user_at_rest(setup, wide.position.nan_to_num(1.0), wide.reference + wide.state[:, DIRECT])
        first = dynamics.first_belief(setup, user, step.slot, tracks.slots)
        belief = update(first, wide, starts).belief.where(restarted, belief)
        found, score = wide.where(restarted, found), (_CONFIRMED * sure.double()).where(starts, score)

    holds, with_ris = score >= _CONFIRMED, outcome.with_ris & ~restarted | starts
    after = tracks.replace(
        belief=belief,
        score=score,
        presence=(prior_odds + found.evidence).sigmoid().masked_fill(with_ris & found.detected | starts, 1.0),
        conflicts=conflicts * ~restarted,
        unchecked=((tracks.unchecked + 1) * ~everywhere).masked_fill(starts & sure, _UNCHECKED),
    )
    bank.commit(step, after, held, holds, restarted)
    fix = _report(step, after, found, period, with_ris, conflict & ~restarted)
    return fix.replace(position=wide.position.where((restarted & ~holds)[:, None], fix.position))


def _update(dynamics: Dynamics, step: Step, period: Tensor, prior: Belief, found: Finding, ris: Tensor) -> _Outcome:
    """The iterated extended Kalman update by the paths that are there, unless the innovation fails the gate."""
    used = torch.where(of_direct_path(found.state), found.direct[:, None], ris[:, None])
    whiten = whitener(found.information * (used[:, :, None] & used[:, None]))
    point = prior.mean.clone()
    at_prior = expected(dynamics, step.setup, point, step.slot, step.predicted.slots) if dynamics.pose_size else None
    # After a long blockage the prediction is too far off to linearise about.
    point[:, POSITION] = found.position.where((ris & found.direct)[:, None], point[:, POSITION])
    for _ in range(_ITERATIONS):
        paths = expected(dynamics, step.setup, point, step.slot, step.predicted.slots)
        direct = paths.direct - found.reference
        direct[:, 0] = wrap(direct[:, 0], period)
        linear = paths.common @ direct[..., None] + paths.slopes @ (prior.mean - point)[..., None]
        innovation = (whiten @ ((found.state - paths.relative)[..., None] - linear))[..., 0]
        moved = prior if at_prior is None else relinearised(dynamics, prior, at_prior, paths)
        belief, distance = updated(moved, whiten @ paths.slopes, innovation, whiten @ found.shared, dynamics.pose)
        point = belief.mean
    passed = used.any(-1) & (distance / 2 < chi_square_threshold(used.sum(-1) / 2)) & point.isfinite().all(-1)
    return _Outcome(belief.where(passed, prior), passed, passed & ris)


def _report(step: Step, tracks: Tracks, found: Finding, period: Tensor, with_ris: Tensor, conflict: Tensor) -> Fix:
    """Without a track to trust, the fix is a guess that says nothing, with the status of the frame."""
    holds, belief = tracks.score >= _CONFIRMED, tracks.belief.resized(USER)
    distance = torch.linalg.vector_norm(belief.mean[:, POSITION] - step.setup.ris_position, dim=-1)
    status = flagged(
        found.status * ~holds,
        [
            (conflict, Status.OUTLIER),
            (~holds, Status.NO_RIS_PATH),
            (~with_ris, Status.COASTING),
            # As for a single frame: past half the distance, the linearisation no longer holds.
            (~(_position_std(belief) < distance / 2), Status.DEGENERATE),
            (found.outside_training, Status.OUTSIDE_TRAINING),
        ],
    )
    belief = belief.replace(covariance=belief.covariance.masked_fill(~holds[:, None, None], torch.inf))
    direct = found.direct & ~conflict
    measured = torch.stack([direct, with_ris, direct, with_ris, with_ris, with_ris], -1)
    channel = ChannelParameters(*found.channel.stacked().masked_fill(~measured, torch.nan).unbind(-1))
    return nan_where_not_finite(_fix_of(belief, period, status, channel))


def _fix_of(belief: Belief, period: Tensor, status: Tensor, channel: ChannelParameters) -> Fix:
    covariance = belief.total_covariance
    clock_bias, cfo = wrap(belief.mean[:, BIAS], period) / SPEED_OF_LIGHT, belief.mean[:, DRIFT] / SPEED_OF_LIGHT
    return dataclasses.replace(
        Fix.from_position(belief.mean[:, POSITION], covariance[:, POSITION, POSITION], clock_bias, cfo),
        clock_bias_std=covariance[:, BIAS, BIAS].sqrt() / SPEED_OF_LIGHT,
        cfo_std=covariance[:, DRIFT, DRIFT].sqrt() / SPEED_OF_LIGHT,
        status=status,
        channel=channel,
        velocity=belief.mean[:, VELOCITY],
    )


def _position_std(belief: Belief) -> Float64[Tensor, " users"]:
    return belief.covariance.diagonal(dim1=-2, dim2=-1)[:, POSITION].sum(-1).sqrt()
