"""The state of the paths that the filter's state implies for a frame, and its Jacobian."""

from typing import NamedTuple

import torch
from jaxtyping import Float64, Int64
from torch import Tensor
from torch.nn import functional

from torchleo.fusion.tracking.dynamics import CLOCK, POSITION, USER, VELOCITY, Dynamics
from torchleo.fusion.tracking.kalman import Belief, Transition
from torchleo.geometry.directions import dot
from torchleo.model.rays import Rays, cast_rays
from torchleo.model.state import (
    COSINE_RATES,
    COSINES,
    DIRECT_DELAY,
    DIRECT_RATE,
    RATES,
    RIS_DELAY,
    sensitivity,
    state_of,
)
from torchleo.signal.setup import Setup

DIRECT = [DIRECT_DELAY, DIRECT_RATE]


class Expected(NamedTuple):
    """The paths, linearised about one state of the filter."""

    relative: Float64[Tensor, "users state"]
    """Their state with the direct path as the reference."""
    direct: Float64[Tensor, "users 2"]
    """The direct path's own delay at the middle of the frame, in metres, and its range rate."""
    common: Float64[Tensor, "users state 2"]
    """How those two move the state."""
    slopes: Float64[Tensor, "users state size"]
    """Of the whole state, with a reference that is held."""

    @property
    def relative_slopes(self) -> Float64[Tensor, "users state size"]:
        """Of `relative`."""
        return self.slopes - self.common @ self.slopes[:, DIRECT]


def expected(
    dynamics: Dynamics, setup: Setup, mean: Float64[Tensor, "users size"], slot: Int64[Tensor, " users"], slots: int
) -> Expected:
    """For frames from the satellites in these slots."""
    position, velocity, errors = mean[:, None, POSITION], mean[:, None, VELOCITY], mean[:, USER:, None]
    rays = cast_rays(setup, position)
    of_state, of_clock = dynamics.error_slopes(setup, rays, slot, slots)
    slopes = sensitivity(setup, rays, velocity)
    # From the unknowns of a fit to the user's own. Both end in the velocity, if the user may move.
    unknowns = slopes.of_user.shape[-1]
    rest = torch.eye(unknowns, dtype=mean.dtype, device=mean.device)[CLOCK.stop :].expand(len(mean), -1, -1)
    by_user = slopes.of_state[:, 0] @ torch.linalg.inv_ex(torch.cat([slopes.of_user[:, 0], rest], 1))[0]
    if setup.ris_position_sigma is not None:
        # The rates depend on the user's place relative to the surface, which matters for one who moves.
        for rows in (RATES, COSINE_RATES)[: 1 + setup.moving]:
            of_state[:, rows, :3] = -slopes.of_state[:, 0, rows, :3] * setup.ris_position_sigma[:, None]
    by_errors = of_state - by_user[..., CLOCK] @ of_clock
    return Expected(
        relative=state_of(setup, position, velocity)[:, 0] + (of_state @ errors)[..., 0],
        direct=_direct_path(setup, rays, velocity, mean[:, CLOCK] - (of_clock @ errors)[..., 0]),
        common=slopes.of_state[:, 0, :, CLOCK],
        slopes=torch.cat([functional.pad(by_user, (0, USER - unknowns)), by_errors], -1),
    )


def relinearised(dynamics: Dynamics, belief: Belief, old: Expected, new: Expected) -> Belief:
    """`belief`, about another point, with the errors of the pose as well hidden there as they were at the old one.

    An error of the pose and a matching shift of the user and its clock look alike. That shift depends on the point, and
    a filter that ignored this would take its own corrections for views from new places, and grow sure of itself.
    """

    def matching_shift(paths: Expected) -> Tensor:
        seen = torch.cat([paths.slopes[:, [*DIRECT, RIS_DELAY]], paths.slopes[:, COSINES]], 1)
        return -torch.linalg.solve_ex(seen[..., : CLOCK.stop], seen[..., dynamics.pose])[0]

    matrix = torch.ones_like(belief.mean).diag_embed()
    matrix[:, : CLOCK.stop, dynamics.pose] = (matching_shift(new) - matching_shift(old)).nan_to_num(0.0, 0.0, 0.0)
    return Transition.with_noise(matrix, torch.zeros_like(matrix), belief)(belief)


def user_at_rest(
    setup: Setup, position: Float64[Tensor, "users 3"], direct: Float64[Tensor, "users 2"]
) -> Float64[Tensor, "users 8"]:
    """The state of a user who stands there, with the clock that gives the direct path this delay and range rate."""
    rays = cast_rays(setup, position[:, None])
    bias = direct[:, :1] - rays.direct_length + direct[:, 1:] * setup.numerology.mid_time
    return torch.cat([position, bias, direct[:, 1:] - rays.direct_rate, torch.zeros_like(position)], -1)


def _direct_path(setup: Setup, rays: Rays, velocity: Tensor, clock: Tensor) -> Tensor:
    rate_at_rest = rays.direct_rate + clock[:, 1:]
    delay = rays.direct_length + clock[:, :1] - rate_at_rest * setup.numerology.mid_time
    return torch.cat([delay, rate_at_rest + dot(velocity, rays.skyward)], -1)
