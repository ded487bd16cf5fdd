"""The state of the two paths, and how it relates to the user.

A state is a float64 vector: the delays of the direct and the RIS path (m), their rates (m/s), the two cosines of
the direction of departure, and for a moving user the cosines' rates (1/s). Delays and rates are measured from a
snapshot's reference. Its `unknowns` are the position, the direct delay, the direct rate and maybe the velocity.
"""

import dataclasses

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.geometry.directions import dot, to_global, to_local
from torchleo.geometry.ranging import range_from_ris
from torchleo.geometry.surface import cosines_of, direction_from
from torchleo.model.rays import Rays, cast_rays
from torchleo.signal.setup import Setup

DIRECT_DELAY, RIS_DELAY, DIRECT_RATE, RIS_RATE = range(4)
DELAYS, RATES, COSINES, COSINE_RATES = slice(0, 2), slice(2, 4), slice(4, 6), slice(6, 8)
# Towards the singular direction the range runs away; no position is put farther than this many search limits.
_FARTHEST = 4.0


def state_size(setup: Setup) -> int:
    """8 for a user who may move, else 6."""
    return 8 if setup.moving else 6


def range_rate_difference(rays: Rays) -> Float64[Tensor, "frames points"]:
    """How much faster the satellite closes on the RIS than on the user."""
    return rays.ris_rate - rays.direct_rate


def extra_path_at_mid_frame(setup: Setup, rays: Rays) -> Float64[Tensor, "frames points"]:
    """The extra path at the middle of the frame."""
    return rays.extra_path - range_rate_difference(rays) * setup.numerology.mid_time


def state_of(
    setup: Setup, position: Float64[Tensor, "frames points 3"], velocity: Float64[Tensor, "frames points 3"]
) -> Float64[Tensor, "frames points state"]:
    """The state of a user, with the direct path as the reference."""
    rays = cast_rays(setup, position)
    zero = torch.zeros_like(rays.distance)
    gap = range_rate_difference(rays) - dot(velocity, rays.outward + rays.skyward)
    turning = (velocity - dot(velocity, rays.outward)[..., None] * rays.outward) / rays.distance[..., None]
    parts = [
        torch.stack([zero, extra_path_at_mid_frame(setup, rays), zero, gap], -1),
        cosines_of(rays.departure),
        cosines_of(to_local(setup.ris_rotation[:, None], turning)),
    ]
    return torch.cat(parts, -1)[..., : state_size(setup)]


def position_of(setup: Setup, state: Float64[Tensor, "frames points state"]) -> Float64[Tensor, "frames points 3"]:
    """Where a state puts the user: always finite, and in front of the RIS."""
    outward = to_global(setup.ris_rotation[:, None], direction_from(state[..., COSINES]))
    gap = state[..., RIS_DELAY] - state[..., DIRECT_DELAY]

    def along(extra_path: Tensor) -> Tensor:
        distance = range_from_ris(extra_path, outward, setup.to_satellite[:, None])
        farthest = _FARTHEST * setup.search.max_extra_path
        distance = torch.where(extra_path > 0, torch.where(distance > 0, distance, farthest), 0)
        return setup.ris_position[:, None] + distance.clamp(1e-3, farthest)[..., None] * outward

    return along(gap + range_rate_difference(cast_rays(setup, along(gap))) * setup.numerology.mid_time)


def velocity_of(
    setup: Setup, state: Float64[Tensor, "frames points state"], rays: Rays
) -> Float64[Tensor, "frames points 3"]:
    """The user's velocity that explains the rates; zero unless the user may move."""
    if not setup.moving:
        return torch.zeros_like(rays.outward)
    own_gap = state[..., RIS_RATE] - state[..., DIRECT_RATE] - range_rate_difference(rays)
    seen = torch.cat([own_gap[..., None], state[..., COSINE_RATES]], -1)
    return torch.linalg.solve_ex(_by_velocity(setup, rays), seen[..., None])[0][..., 0].nan_to_num(0.0, 0.0, 0.0)


@dataclasses.dataclass(frozen=True)
class Sensitivity:
    """Derivatives with respect to the unknowns."""

    of_state: Float64[Tensor, "frames points state unknowns"]
    of_user: Float64[Tensor, "frames points 5 unknowns"]
    """Of the position, c times the clock bias, and c times the CFO."""


def sensitivity(setup: Setup, rays: Rays, velocity: Float64[Tensor, "frames points 3"]) -> Sensitivity:
    """The Jacobians that carry information about the state over to the user."""
    mid_time, distance = setup.numerology.mid_time, rays.distance[..., None]
    outward, skyward = rays.outward, rays.skyward
    closing = _across(setup.sat_velocity[:, None] - velocity, skyward) / rays.direct_length[..., None]
    closing_at_rest = _across(setup.sat_velocity[:, None], skyward) / rays.direct_length[..., None]
    sideways = _across(velocity, outward)
    by_velocity = _by_velocity(setup, rays)
    cosines = by_velocity[..., 1:, :]

    of_state = outward.new_zeros(*outward.shape[:-1], 8, 8)
    of_state[..., DELAYS, 3] = 1
    of_state[..., RATES, 4] = 1
    of_state[..., RIS_DELAY, :3] = outward + skyward + mid_time * closing_at_rest
    of_state[..., RIS_RATE, :3] = -closing - sideways / distance
    of_state[..., RIS_RATE, 5:] = by_velocity[..., 0, :]
    of_state[..., COSINES, :3] = cosines
    of_state[..., COSINE_RATES, 5:] = cosines
    turned = cosines_of(to_local(setup.ris_rotation[:, None], sideways))[..., None] * outward[..., None, :]
    turned = turned + cosines_of(rays.departure)[..., None] * sideways[..., None, :]
    receding = (dot(velocity, outward)[..., None] / distance)[..., None]
    of_state[..., COSINE_RATES, :3] = -receding * cosines - turned / distance[..., None].square()

    of_user = outward.new_zeros(*outward.shape[:-1], 5, 8)
    of_user[..., :3, :3] = torch.eye(3, dtype=outward.dtype, device=outward.device)
    of_user[..., 3, :3] = skyward
    of_user[..., 3, 3] = 1
    of_user[..., 3, 4] = mid_time
    of_user[..., 3, 5:] = -mid_time * skyward
    of_user[..., 4, :3] = -closing
    of_user[..., 4, 4] = 1
    of_user[..., 4, 5:] = -skyward
    unknowns = 8 if setup.moving else 5
    return Sensitivity(of_state[..., : state_size(setup), :unknowns], of_user[..., :unknowns])


def _across(vector: Tensor, direction: Tensor) -> Tensor:
    return vector - dot(vector, direction)[..., None] * direction


def _by_velocity(setup: Setup, rays: Rays) -> Float64[Tensor, "frames points 3 3"]:
    """The rate gap and the two cosines' rates, for each m/s of the user's velocity."""
    axes = setup.ris_rotation.mT[:, None, ::2]
    cosines = _across(axes, rays.outward[..., None, :]) / rays.distance[..., None, None]
    return torch.cat([-(rays.outward + rays.skyward)[..., None, :], cosines], -2)
