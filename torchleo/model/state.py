"""The state of the two paths, and how it relates to the user.

A state is a float64 vector of:

    0, 1   the delays of the direct and the RIS path, in metres
    2, 3   their range rates, in m/s, positive for a path that shortens
    4, 5   the direction cosines of the user from the RIS, along its x and z
    6, 7   for a user who may move, the rates of those cosines, in 1/s
    last   in the near field, the wavefront's curvature: one over the distance from the RIS, in 1/m

Further surfaces add entries, as model/layout.py says.

Delays and range rates count from a snapshot's reference. The user's *unknowns* are the position, the direct path's
delay and range rate (which stand for the clock bias and the CFO), and the velocity if the user may move.
"""

import dataclasses

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.geometry.directions import across, dot, to_global, to_local
from torchleo.geometry.ranging import range_from_ris
from torchleo.geometry.surface import cosines_of, direction_from
from torchleo.model.layout import joined, with_clock
from torchleo.model.rays import Rays, cast_rays, rays_of_each
from torchleo.signal.setup import Setup

DIRECT_DELAY, RIS_DELAY, DIRECT_RATE, RIS_RATE = range(4)
DELAYS, RATES, COSINES, COSINE_RATES = slice(0, 2), slice(2, 4), slice(4, 6), slice(6, 8)
CURVATURE = -1
# Towards the singular direction the range runs away; no position is put farther than this many search limits.
_FARTHEST = 4.0


def farthest_distance(setup: Setup) -> float:
    """From the RIS, of any position that an estimator gives."""
    return _FARTHEST * setup.search.max_extra_path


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
    if setup.further_surfaces:
        return joined([state_of(one, position, velocity) for one in setup.surfaces])
    rays = cast_rays(setup, position)
    zero = torch.zeros_like(rays.distance)
    difference = range_rate_difference(rays) - dot(velocity, rays.outward + rays.skyward)
    turning = (velocity - dot(velocity, rays.outward)[..., None] * rays.outward) / rays.distance[..., None]
    parts = [
        torch.stack([zero, extra_path_at_mid_frame(setup, rays), zero, difference], -1),
        cosines_of(rays.departure),
    ]
    parts += [cosines_of(to_local(setup.ris_rotation[:, None], turning))] if setup.moving else []
    parts += [rays.distance.reciprocal()[..., None]] if setup.near_field else []
    return torch.cat(parts, -1)


def position_of(setup: Setup, state: Float64[Tensor, "frames points state"]) -> Float64[Tensor, "frames points 3"]:
    """Where a state puts the user: along its direction, at the distance that gives its extra path.

    It goes by the first surface.
    The result is always finite and in front of the RIS, even where no position has that extra path.
    """
    outward = to_global(setup.ris_rotation[:, None], direction_from(state[..., COSINES]))
    difference = state[..., RIS_DELAY] - state[..., DIRECT_DELAY]

    def along(extra_path: Tensor) -> Tensor:
        distance = range_from_ris(extra_path, outward, setup.to_satellite[:, None])
        farthest = farthest_distance(setup)
        distance = torch.where(extra_path > 0, torch.where(distance > 0, distance, farthest), 0)
        return setup.ris_position[:, None] + distance.clamp(1e-3, farthest)[..., None] * outward

    return along(difference + range_rate_difference(cast_rays(setup, along(difference))) * setup.numerology.mid_time)


def velocity_of(
    setup: Setup, state: Float64[Tensor, "frames points state"], rays: Rays
) -> Float64[Tensor, "frames points 3"]:
    """The velocity that explains the state's range rates and cosine rates; zero unless the user may move."""
    if not setup.moving:
        return torch.zeros_like(rays.outward)
    from_motion = state[..., RIS_RATE] - state[..., DIRECT_RATE] - range_rate_difference(rays)
    seen = torch.cat([from_motion[..., None], state[..., COSINE_RATES]], -1)
    return torch.linalg.solve_ex(_by_velocity(setup, rays), seen[..., None])[0][..., 0].nan_to_num(0.0, 0.0, 0.0)


def state_at(setup: Setup, unknowns: Float64[Tensor, "frames points 8"]) -> Float64[Tensor, "frames points state"]:
    """The state of these unknowns: the position, the direct path's delay and range rate, and the velocity."""
    return with_clock(setup, state_of(setup, unknowns[..., :3], unknowns[..., 5:]), unknowns[..., 3], unknowns[..., 4])


def unknowns_at(
    setup: Setup, position: Float64[Tensor, "frames points 3"], state: Float64[Tensor, "frames points state"]
) -> Float64[Tensor, "frames points 8"]:
    """The unknowns of a user at this position whose first RIS path has the delay and the rates of this state."""
    velocity = velocity_of(setup, state, cast_rays(setup, position))
    velocity = velocity.clamp(-setup.search.max_speed, setup.search.max_speed)
    apart = state[..., : COSINES.start] - state_of(setup, position, velocity)[..., : COSINES.start]
    return torch.cat([position, apart[..., RIS_DELAY, None], apart[..., RIS_RATE, None], velocity], -1)


@dataclasses.dataclass(frozen=True)
class Sensitivity:
    """Jacobians by the user's unknowns."""

    of_state: Float64[Tensor, "frames points state unknowns"]
    """Of the state."""
    of_user: Float64[Tensor, "frames points 5 unknowns"]
    """Of the position, c times the clock bias, and c times the CFO."""


def sensitivity(setup: Setup, rays: Rays, velocity: Float64[Tensor, "frames points 3"]) -> Sensitivity:
    """The Jacobians that carry information about the state over to the user. `rays` are the first surface's."""
    if setup.further_surfaces:
        parts = [
            sensitivity(one, own, velocity) for one, own in zip(setup.surfaces, rays_of_each(setup, rays), strict=True)
        ]
        return Sensitivity(joined([part.of_state for part in parts], -2), parts[0].of_user)
    mid_time, distance = setup.numerology.mid_time, rays.distance[..., None]
    outward, skyward = rays.outward, rays.skyward
    closing = across(setup.sat_velocity[:, None] - velocity, skyward) / rays.direct_length[..., None]
    closing_at_rest = across(setup.sat_velocity[:, None], skyward) / rays.direct_length[..., None]
    sideways = across(velocity, outward)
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
    rows, unknowns = (8, 8) if setup.moving else (6, 5)
    of_state = of_state[..., :rows, :unknowns]
    if setup.near_field:
        of_curvature = torch.nn.functional.pad(-outward / distance.square(), (0, unknowns - 3))
        of_state = torch.cat([of_state, of_curvature[..., None, :]], -2)
    return Sensitivity(of_state, of_user[..., :unknowns])


def _by_velocity(setup: Setup, rays: Rays) -> Float64[Tensor, "frames points 3 3"]:
    """Derivatives by the user's velocity: of the difference of the range rates, and of the two cosine rates."""
    axes = setup.ris_rotation.mT[:, None, ::2]
    cosines = across(axes, rays.outward[..., None, :]) / rays.distance[..., None, None]
    return torch.cat([-(rays.outward + rays.skyward)[..., None, :], cosines], -2)
