"""The posterior Cramér-Rao bound along a track."""

import torch
from torch.nn import functional

from torchleo.bounds.bound import Bound, bound_from
from torchleo.bounds.information import information_of
from torchleo.fusion.tracking.bank import Bank, require_times
from torchleo.fusion.tracking.dynamics import CLOCK, DIFFUSE, POSITION, USER, Dynamics, Motion
from torchleo.fusion.tracking.kalman import Belief, updated, whitener
from torchleo.fusion.tracking.observation import expected
from torchleo.signal.frames import Frames, Truth
from torchleo.signal.snapshot import Snapshot


@torch.no_grad()
def posterior_bound(
    frames: Frames | Snapshot, truth: Truth, motion: Motion | None = None, *, smooth: bool = False
) -> Bound:
    """The posterior Cramér-Rao bound at each frame, by which to judge `track` with the same `motion` and `smooth`.

    From frame to frame, the information J becomes (Q + F·J⁻¹·Fᵀ)⁻¹ plus the new frame's Fisher information. F is the
    motion model's transition matrix, and Q its process noise.

    The unknowns are the position, velocity, clock bias and carrier frequency offset, each frame's path gains, and the
    errors whose standard deviations the setup and `motion` state. The motion model and the limit on the speed are
    known. The result is a bound only for users who move by that model.

    Each frame's information is taken at the true user, so compare an RMSE with the bound's root mean square over users.
    The bound is infinite until the frames determine a position, and its `channel` is NaN.
    """
    return posterior_bounds(frames, truth, motion or Motion(), smooth)[-1]


def posterior_bounds(frames: Frames | Snapshot, truth: Truth, motion: Motion, smooth: bool) -> list[Bound]:
    """The filter's bound, and if asked the smoother's after it."""
    require_times(frames.setup)
    setup = motion.applied_to(frames.setup)
    whiten = whitener(torch.cat([part.of_state[:, 0] for part in information_of(frames.replace(setup=setup), truth)]))
    velocity = torch.zeros_like(truth.position) if truth.velocity is None else truth.velocity
    # No slope depends on the clock.
    true_user = torch.cat([truth.position, torch.zeros_like(velocity[:, :2]), velocity], -1)
    dynamics, rows, filtered, informed = Dynamics.of(motion, setup), [], [], []
    bank = Bank(dynamics, setup.device, smooth)
    for at, users in bank.rounds(setup, sort=True):
        step = bank.predict(users, setup[at])
        tracks, begun = step.predicted, step.before.time.isfinite()
        first = dynamics.first_belief(step.setup, true_user[at], step.slot, tracks.slots)
        slopes = whiten[at] @ expected(dynamics, step.setup, first.mean, step.slot, tracks.slots).slopes
        nothing = torch.zeros_like(whiten[at])
        belief = updated(tracks.belief.where(begun, first), slopes, nothing[..., 0], nothing)[0]
        placed = belief.covariance.diagonal(dim1=-2, dim2=-1)[:, POSITION].sum(-1) < 0.01 * DIFFUSE**2
        after = tracks.replace(belief=belief, score=tracks.score.masked_fill(placed, 0.0))
        bank.commit(step, after, begun, torch.ones_like(begun), ~begun)
        rows.append(at)
        filtered.append(belief.resized(USER))
        informed.append((after.score.isfinite(), users))
    order = torch.cat(rows).argsort()
    known, users = (torch.cat(part)[order] for part in zip(*informed, strict=True))
    bounds = [_bound(Belief.cat(filtered)[order], known)]
    if smooth:
        bounds.append(_bound(bank.smoothed(bank.score.isfinite())[0][order], bank.score.isfinite()[users]))
    return bounds


def _bound(belief: Belief, known: torch.Tensor) -> Bound:
    user = belief.covariance[:, : CLOCK.stop, : CLOCK.stop].masked_fill(~known[:, None, None], torch.inf)
    return bound_from(user, functional.pad(user, (0, 1, 0, 1)) * torch.nan, torch.zeros_like(known))
