"""The Cramér-Rao bound of all frames of one user who stands still."""

import dataclasses
from collections.abc import Iterable

import torch
from torch import Tensor

from torchleo.bounds.bound import Bound, bound_from
from torchleo.bounds.information import Information, information_of
from torchleo.core.errors import InputError
from torchleo.fusion.clock import CFO_WALK_PPB, RANGE_SIGMA, Links, check_allowances, with_one_clock
from torchleo.fusion.information import (
    POSITION,
    Geometry,
    blurred,
    check_alike,
    cost_of,
    substituted,
    with_own_clocks,
    with_prior,
)
from torchleo.model.information import InverseInformation
from torchleo.signal.frames import Frames, Truth
from torchleo.signal.snapshot import Snapshot

# Metres. A position that was stored in single precision is still the same one.
_SAME_PLACE = 1e-3


def joint_crlb(
    frames: Frames | Snapshot, truth: Truth, *, cfo_walk_ppb: float = CFO_WALK_PPB, range_sigma: float = RANGE_SIGMA
) -> Bound:
    """The Cramér-Rao bound on one position from all these frames together, by which to judge `fuse`.

    The unknowns are the position, and each frame's complex path gains, clock bias and carrier frequency offset. With
    `setup.frame_time`, one clock runs through the frames instead. All that `crlb` takes as known is known here, and so
    is that the user stands still.

    If the setup states standard deviations of the geometry, this is a hybrid bound, as in `hybrid_bound`. The error of
    the surface's pose is then shared by all frames. Those of the transmitter's state and range are each frame's own.

    Args:
        frames: frames or snapshots of one user.
        truth: their truth, with the gains and the noise variance.
        cfo_walk_ppb, range_sigma: as for `fuse`. With both at 0, the clock and the ranges are ideal.

    Returns:
        A `Bound` of length 1. Its clock and channel are those of the first frame, by `frame_time` if there is one.
    """
    return joint_bound([(frames, truth)], cfo_walk_ppb, range_sigma)


def joint_bound(
    blocks: Iterable[tuple[Frames | Snapshot, Truth]],
    cfo_walk_ppb: float = CFO_WALK_PPB,
    range_sigma: float = RANGE_SIGMA,
) -> Bound:
    """`joint_crlb` of frames that come in blocks. Only a few small matrices are kept of each frame."""
    check_allowances(cfo_walk_ppb, range_sigma)
    first, found, times = None, list[tuple[Tensor, ...]](), list[Tensor]()
    for frames, truth in blocks:
        if not len(frames):
            continue
        setup = frames.setup.replace(search=dataclasses.replace(frames.setup.search, max_speed=0.0))
        parts, start = information_of(frames.replace(setup=setup), truth), 0
        first = first or (setup[0], truth.position[0])
        check_alike(first[0], setup)
        _check_still(truth, first[1])
        for part in parts:
            stop = start + len(part.of_state)
            geometry = Geometry.at(setup[start:stop], first[1])
            found.append(_frame_terms(part, geometry, 0.0 if setup.frame_time is None else range_sigma))
            start = stop
        times += [] if setup.frame_time is None else [setup.frame_time]
    if first is None:
        raise InputError("there are no frames to bound")
    costs, scales, channel_slopes, path_missing = (torch.cat(part) for part in zip(*found, strict=True))
    if times:
        time, order = torch.cat(times).sort(stable=True)
        total, channel_slopes = with_one_clock(costs[order], Links.of(time, cfo_walk_ppb)), channel_slopes[order]
    else:
        total = with_own_clocks(costs)
    information = with_prior(total, 1.0, POSITION.stop)[:-1, :-1]
    scale = torch.cat(
        [information.diagonal()[: POSITION.start], scales.sum(0), information.diagonal()[POSITION.stop :]]
    )
    inverse, unknowns = InverseInformation.of(information[None], scale[None]), torch.eye(len(scale)).to(scale)
    user = inverse.covariance(torch.cat([unknowns[POSITION], unknowns[: POSITION.start]])[None])
    channel = inverse.covariance(channel_slopes[:1] @ unknowns[: POSITION.stop])
    return bound_from(user, channel, path_missing.all()[None] & user.isinf().any())


def _frame_terms(information: Information, geometry: Geometry, range_sigma: float) -> tuple[Tensor, ...]:
    """Each frame's cost; the size of its information on the position, to tell rounding by; and what `Bound` needs."""
    of_state = information.of_state[:, 0]
    of_state = blurred(cost_of(of_state, torch.zeros_like(of_state[:, 0])), geometry.state_error)
    of_clock = (geometry.clock_error + geometry.range_error(range_sigma)).diag_embed()
    by_position = information.slopes.of_state[:, 0, :, :3]
    return (
        blurred(substituted(of_state, geometry.slopes), of_clock),
        (by_position.square() * information.with_known_gains[:, 0, :, None]).sum(1),
        information.channel_slopes[:, 0] @ geometry.slopes[..., : POSITION.stop],
        information.path_missing[:, 0],
    )


def _check_still(truth: Truth, position: Tensor) -> None:
    # Values are looked at only on the CPU, where that makes nobody wait.
    if truth.device.type != "cpu":
        return
    if (truth.position - position).abs().max() > _SAME_PLACE or (truth.velocity is not None and truth.velocity.any()):
        raise InputError(
            "a joint bound is for one user who stands still, but the true position varies or has a velocity"
        )
