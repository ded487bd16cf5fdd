"""A state with more entries than the user has unknowns measures the position more than once.

In the near field the distance comes from the extra path and from the wavefront's curvature. With several surfaces each
gives a position. Here they are made one, by least squares with the fit's Fisher information as the weight. By the
extended invariance principle that is as good as fitting the user directly.
"""

import torch
from jaxtyping import Float64
from torch import Tensor
from torch.nn import functional

from torchleo.geometry.directions import to_global
from torchleo.geometry.surface import direction_from
from torchleo.model.rays import cast_rays
from torchleo.model.state import COSINES, CURVATURE, farthest_distance, position_of, sensitivity, state_at, unknowns_at
from torchleo.signal.setup import Setup

_STEPS = 3


def is_overdetermined(setup: Setup) -> bool:
    """Whether this setup's states need `reconciled`."""
    return setup.near_field or bool(setup.further_surfaces)


def position_by_curvature(
    setup: Setup, state: Float64[Tensor, "frames points state"]
) -> Float64[Tensor, "frames points 3"]:
    """Where a single surface's state puts the user without the direct path, in the near field."""
    outward = to_global(setup.ris_rotation[:, None], direction_from(state[..., COSINES]))
    return setup.ris_position[:, None] + outward / state[..., CURVATURE, None].clamp(1 / farthest_distance(setup), 1e3)


def reconciled(
    setup: Setup,
    state: Float64[Tensor, "frames points state"],
    information: Float64[Tensor, "frames points state state"],
    near: Float64[Tensor, "frames points 3"] | None = None,
    descent: Float64[Tensor, "frames points state"] | float = 0.0,
) -> tuple[Float64[Tensor, "frames points 8"], Float64[Tensor, "frames points"]]:
    """The unknowns of the user whose state is nearest to each of these, and the squared Mahalanobis distance to it.

    The search starts `near` these positions. Without them it starts at both that a single surface gives.
    A state that is not the likelihood's free maximum comes with its `descent`, the log-likelihood's gradient there.
    """
    if near is not None:
        return _least_squares(setup, state, information, near, descent)
    starts = torch.cat([position_of(setup, state), position_by_curvature(setup, state)], 1)
    unknowns, cost = _least_squares(setup, torch.cat([state] * 2, 1), torch.cat([information] * 2, 1), starts, 0.0)
    (first, second), (by_extra_path, by_curvature) = unknowns.chunk(2, 1), cost.chunk(2, 1)
    return first.where((by_extra_path <= by_curvature)[..., None], second), by_extra_path.minimum(by_curvature)


def solved(slopes: Tensor, information: Tensor, descent: Tensor, damping: Tensor | float = 0.0) -> Tensor:
    """The Gauss-Newton step of some unknowns, from the state's slopes by them, its information and its descent."""
    normal = slopes.mT @ information @ slopes
    normal = normal + ((1e-12 + damping) * normal.diagonal(dim1=-2, dim2=-1).abs() + 1e-200).diag_embed()
    return torch.linalg.solve_ex(normal, slopes.mT @ descent[..., None])[0][..., 0].nan_to_num(0.0, 0.0, 0.0)


def _least_squares(
    setup: Setup, state: Tensor, information: Tensor, position: Tensor, at_state: Tensor | float
) -> tuple[Tensor, Tensor]:
    def descent_and_cost(unknowns: Tensor) -> tuple[Tensor, Tensor]:
        apart = state - state_at(setup, unknowns)
        descent = (information @ apart[..., None])[..., 0] + at_state
        return descent, ((descent + at_state) * apart).sum(-1).nan_to_num(torch.inf)

    unknowns = unknowns_at(setup, position, state)
    descent, cost = descent_and_cost(unknowns)
    for _ in range(_STEPS):
        slopes = sensitivity(setup, cast_rays(setup, unknowns[..., :3]), unknowns[..., 5:]).of_state
        step = solved(slopes, information, descent)
        moved = unknowns + functional.pad(step, (0, unknowns.shape[-1] - step.shape[-1]))
        trial, trial_cost = descent_and_cost(moved)
        better = (trial_cost < cost)[..., None]
        unknowns, descent, cost = moved.where(better, unknowns), trial.where(better, descent), cost.minimum(trial_cost)
    return unknowns, cost
