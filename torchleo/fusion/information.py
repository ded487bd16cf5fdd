"""Joining the frames' Fisher information on the unknowns that they share.

A *cost* is twice a negative log-likelihood, to second order: [x, 1]ᵀ·Q·[x, 1] for a change x of the unknowns. Its
matrix Q holds the information, with the gradient in its last row and column. Costs of independent frames add.

The unknowns are c·clock bias and c·CFO, then the position, then the errors of the surfaces' poses in sigmas.
"""

import dataclasses

import torch
from jaxtyping import Float64
from torch import Tensor
from torch.nn import functional

from torchleo.core.batch import Batch
from torchleo.core.errors import InputError
from torchleo.geometry.constants import EARTH_RADIUS
from torchleo.geometry.directions import across
from torchleo.model.geometry_errors import geometry_errors, has_geometry_errors
from torchleo.model.rays import cast_rays
from torchleo.model.state import sensitivity
from torchleo.signal.setup import SIGMAS, Setup

CLOCK, POSITION = slice(0, 2), slice(2, 5)
# From the order of `sensitivity`, which has the position first.
CLOCK_FIRST = [3, 4, 0, 1, 2]
# The precision of a prior of 1 km, in 1/m². It keeps bounded what the frames do not tell.
RIDGE = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Geometry(Batch):
    """How each frame's state depends on the unknowns, and on the errors of its transmitter, about one position."""

    slopes: Float64[Tensor, "frames state unknowns"]
    state_error: Float64[Tensor, "frames state state"]
    """The covariance that the transmitter's sigmas give the state,"""
    clock_error: Float64[Tensor, "frames 2"]
    """and the variances that they give c·clock bias and c·CFO."""
    angular_rate: Float64[Tensor, " frames"]
    """Of the transmitter across the user's sky, in radians a second."""
    orbit_normal: Float64[Tensor, "frames 3"]
    """A unit vector, or zero for a transmitter that stands still."""

    @classmethod
    def at(cls, setup: Setup, position: Float64[Tensor, "3"]) -> "Geometry":
        """For a user who stands here."""
        points = position.expand(len(setup), 1, 3)
        rays = cast_rays(setup, points)
        by_user = sensitivity(setup, rays, torch.zeros_like(points))
        slopes = (by_user.of_state @ torch.linalg.inv_ex(by_user.of_user)[0])[:, 0, :, CLOCK_FIRST]
        of_pose, of_transmitter, of_clock = slopes[..., :0], slopes[..., :0], slopes[:, CLOCK, :0]
        if has_geometry_errors(setup):
            errors = geometry_errors(setup, rays)
            exact_transmitter = setup.replace(sat_position_sigma=None, sat_velocity_sigma=None)
            of_pose = geometry_errors(exact_transmitter, rays).of_state[:, 0]
            of_transmitter, of_clock = errors.of_state[:, 0] - of_pose, errors.of_user[:, 0, 3:]
        sideways = torch.linalg.vector_norm(across(setup.sat_velocity, rays.skyward[:, 0]), dim=-1)
        from_centre = setup.sat_position + functional.pad(position.new_full((1,), EARTH_RADIUS), (2, 0))
        return cls(
            slopes=torch.cat([slopes, of_pose], -1),
            state_error=of_transmitter @ of_transmitter.mT,
            clock_error=of_clock.square().sum(-1),
            angular_rate=sideways / rays.direct_length[:, 0],
            orbit_normal=functional.normalize(torch.linalg.cross(from_centre, setup.sat_velocity), dim=-1),
        )

    def range_error(self, sigma: float) -> Float64[Tensor, "frames 2"]:
        """Variances of the range and of its rate, for an error that changes by its own size in a radian of sky."""
        return sigma**2 * torch.stack([torch.ones_like(self.angular_rate), self.angular_rate.square()], -1)


def cost_of(information: Float64[Tensor, "*batch size size"], descent: Float64[Tensor, "*batch size"]) -> Tensor:
    """The cost that is zero at x = 0, and least where information·x = descent."""
    last = functional.pad(-descent, (0, 1))
    return torch.cat([torch.cat([information, -descent[..., None]], -1), last[..., None, :]], -2)


def substituted(cost: Tensor, slopes: Tensor) -> Tensor:
    """The cost of y, where x = slopes·y."""
    change = functional.pad(slopes, (0, 1, 0, 1))
    change[..., -1, -1] = 1
    return change.mT @ cost @ change


def blurred(cost: Float64[Tensor, "frames size size"], error: Float64[Tensor, "frames some some"]) -> Tensor:
    """The cost that is left if its first unknowns also err with this covariance."""
    spare = cost.shape[-1] - error.shape[-1]
    identity = torch.eye(cost.shape[-1], dtype=cost.dtype, device=cost.device)
    left = torch.linalg.solve_ex(identity + cost @ functional.pad(error, (0, spare, 0, spare)), cost)[0]
    return (left + left.mT) / 2


def with_prior(cost: Tensor, precision: float, first: int = 0) -> Tensor:
    """The cost with a Gaussian prior about zero on each unknown from `first` on."""
    diagonal = cost.new_zeros(cost.shape[-1])
    diagonal[first:-1] = precision
    return cost + diagonal.diag()


def inverse_of(information: Tensor) -> Tensor:
    """The inverse, and huge but finite where there is no information."""
    ridge = 1e-13 * information.diagonal(dim1=-2, dim2=-1).abs() + 1e-30
    return torch.linalg.inv_ex(information + ridge.diag_embed())[0].nan_to_num(0.0, 0.0, 0.0)


def eliminated(cost: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The cost at the best values of its first unknowns (a Schur complement); and the matrix from [rest, 1] to them."""
    best = -inverse_of(cost[..., :count, :count]) @ cost[..., :count, count:]
    return cost[..., count:, count:] + cost[..., count:, :count] @ best, best


def minimum(cost: Tensor) -> tuple[Tensor, Tensor]:
    """The least value, and the unknowns at which the cost has it."""
    least, best = eliminated(cost, cost.shape[-1] - 1)
    return least[..., 0, 0], best[..., 0]


def with_own_clocks(costs: Float64[Tensor, "frames size size"]) -> Float64[Tensor, "size size"]:
    """The sum of the costs of frames that each have a clock of their own. The clock that is left is the first's."""
    return costs[0] + functional.pad(eliminated(costs[1:], CLOCK.stop)[0].sum(0), (CLOCK.stop, 0, CLOCK.stop, 0))


def check_alike(first: Setup, other: Setup) -> None:
    """Refuse blocks of frames whose costs are not of the same unknowns, or whose searches differ."""

    def traits(setup: Setup) -> dict[str, object]:
        found: dict[str, object] = {"max_extra_path": setup.search.max_extra_path}
        for name in ("device", "numerology", "ris_shape", "ris_spacing", "near_field"):
            found[name] = [getattr(one, name) for one in setup.surfaces]
        for name in ("frame_time", "ground_height", *SIGMAS):
            found[name] = [getattr(one, name) is None for one in setup.surfaces]
        return found

    wanted = traits(first)
    if differing := [name for name, value in traits(other).items() if value != wanted[name]]:
        raise InputError(f"the blocks of frames differ in {' and '.join(differing)}, so they cannot be fused")
