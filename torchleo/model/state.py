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

from torchleo.core.devices import constant_table
from torchleo.geometry.directions import across, dot, to_local
from torchleo.geometry.ranging import range_fraction
from torchleo.geometry.surface import cosines_of, direction_from
from torchleo.model.layout import joined, state_size, with_clock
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
    return rays.extra_path.sub(range_rate_difference(rays), alpha=setup.numerology.mid_time)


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


class _Departure:
    """The line from the RIS along a state's direction, in closed form. It goes by the first surface."""

    def __init__(self, setup: Setup, state: Float64[Tensor, "frames points state"]) -> None:
        self.inbound, self.farthest = setup.inbound, farthest_distance(setup)
        self.direction = direction_from(state[..., COSINES])
        self.to_satellite, self.satellite_speed = (self.direction @ self.inbound.local_motion).unbind(-1)
        self.extra_path = state[..., RIS_DELAY] - state[..., DIRECT_DELAY]

    def distance(self, extra_path: Tensor) -> Tensor:
        """At which a user has this extra path; an end of the line, if none has."""
        above, below = range_fraction(extra_path, self.inbound.length, self.to_satellite)
        return (above / below.clamp_min(1e-100)).clamp(1e-3, self.farthest)

    def range_rate_difference(self) -> Tensor:
        """That of a user at the state's own extra path."""
        inbound, distance = self.inbound, self.distance(self.extra_path)
        squared_length, receding = inbound.products
        direct_length = squared_length.addcmul(distance, distance.sub(self.to_satellite, alpha=2)).sqrt()
        return inbound.range_rate.addcdiv(receding.addcmul(distance, self.satellite_speed, value=-1), direct_length)


def position_of(setup: Setup, state: Float64[Tensor, "frames points state"]) -> Float64[Tensor, "frames points 3"]:
    """Where a state puts the user: along its direction, at the distance that gives its extra path.

    It goes by the first surface.
    The result is always finite and in front of the RIS, even where no position has that extra path.
    """
    line = _Departure(setup, state)
    distance = line.distance(line.extra_path.add(line.range_rate_difference(), alpha=setup.numerology.mid_time))
    return setup.ris_position[:, None].addcmul(distance[..., None], line.direction @ setup.ris_rotation.mT)


def at_rest(setup: Setup, state: Float64[Tensor, "frames points state"]) -> Float64[Tensor, "frames points state"]:
    """The state with the RIS path's range rate that a user who stands still at its position would have."""
    return with_rate_difference(state, _Departure(setup, state).range_rate_difference())


def with_rate_difference(
    state: Float64[Tensor, "frames points state"], difference: Float64[Tensor, "frames points"]
) -> Float64[Tensor, "frames points state"]:
    """The state whose RIS path's range rate exceeds the direct path's by this much."""
    ris_rate = state[..., DIRECT_RATE] + difference
    return torch.cat([state[..., :RIS_RATE], ris_rate[..., None], state[..., RIS_RATE + 1 :]], -1)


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
    mid_time, distance, outward, skyward = (
        setup.numerology.mid_time,
        rays.distance[..., None],
        rays.outward,
        rays.skyward,
    )
    # How the direct path's range rate changes with the position.
    closing = across(setup.sat_velocity[:, None], skyward) / rays.direct_length[..., None]
    cosines, of_delay = _cosine_slopes(setup, rays), (outward + skyward).add(closing, alpha=mid_time)
    fixed_state, fixed_user = _fixed_slopes(state_size(setup), setup.moving, mid_time, setup.device)
    of_state, of_user = (one.expand(*distance.shape[:-1], -1, -1).clone() for one in (fixed_state, fixed_user))
    if setup.moving:
        closing = closing - across(velocity, skyward) / rays.direct_length[..., None]
    of_rate = -closing
    of_user[..., 3, :3], of_user[..., 4, :3] = skyward, of_rate
    if setup.moving:
        sideways = across(velocity, outward)
        of_rate = of_rate - sideways / distance
        turned = cosines_of(to_local(setup.ris_rotation[:, None], sideways))[..., None] * outward[..., None, :]
        turned = turned + cosines_of(rays.departure)[..., None] * sideways[..., None, :]
        receding = (dot(velocity, outward)[..., None] / distance)[..., None]
        of_state[..., COSINE_RATES, :3] = -receding * cosines - turned / distance[..., None].square()
        of_state[..., RIS_RATE, 5:], of_state[..., COSINE_RATES, 5:] = -(outward + skyward), cosines
        of_user[..., 3, 5:], of_user[..., 4, 5:] = -mid_time * skyward, -skyward
    of_state[..., RIS_DELAY, :3], of_state[..., RIS_RATE, :3], of_state[..., COSINES, :3] = of_delay, of_rate, cosines
    if setup.near_field:
        of_state[..., CURVATURE, :3] = -outward / distance.square()
    return Sensitivity(of_state, of_user)


@constant_table
def _fixed_slopes(size: int, moving: bool, mid_time: float, device: torch.device) -> tuple[Tensor, Tensor]:
    """The entries of a `Sensitivity` that do not depend on the geometry."""
    of_user = torch.eye(5, 8 if moving else 5, dtype=torch.float64, device=device)
    of_state = of_user.new_zeros(size, of_user.shape[-1])
    of_state[DELAYS, 3] = of_state[RATES, 4] = 1
    of_user[3, 4] = mid_time
    return of_state, of_user


def _cosine_slopes(setup: Setup, rays: Rays) -> Float64[Tensor, "frames points 2 3"]:
    """Derivatives of the direction cosines by the position, and so of their rates by the velocity."""
    axes, cosines = setup.ris_rotation.mT[:, None, ::2], cosines_of(rays.departure)[..., None]
    return axes.addcmul(cosines, rays.outward[..., None, :], value=-1) / rays.distance[..., None, None]


def _by_velocity(setup: Setup, rays: Rays) -> Float64[Tensor, "frames points 3 3"]:
    """Derivatives by the user's velocity: of the difference of the range rates, and of the two cosine rates."""
    return torch.cat([-(rays.outward + rays.skyward)[..., None, :], _cosine_slopes(setup, rays)], -2)
