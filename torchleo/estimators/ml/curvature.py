"""In the near field the distance is measured twice: by the extra path, and by the wavefront's curvature.

The fit leaves the two free. Here they are made one, by least squares over the user's unknowns with the fit's Fisher
information as the weight. By the extended invariance principle that is as good as fitting the user directly.
"""

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.geometry.directions import to_global
from torchleo.geometry.surface import direction_from
from torchleo.model.rays import cast_rays
from torchleo.model.state import (
    COSINES,
    CURVATURE,
    DELAYS,
    RATES,
    RIS_DELAY,
    RIS_RATE,
    farthest_distance,
    position_of,
    sensitivity,
    state_of,
    velocity_of,
)
from torchleo.signal.setup import Setup

_STEPS = 3


def reconciled(
    setup: Setup,
    state: Float64[Tensor, "frames points state"],
    information: Float64[Tensor, "frames points state state"],
) -> tuple[Float64[Tensor, "frames points state"], Float64[Tensor, "frames points"]]:
    """The nearest state that some user has, and its squared Mahalanobis distance from the one given."""
    outward = to_global(setup.ris_rotation[:, None], direction_from(state[..., COSINES]))
    distance = 1 / state[..., CURVATURE, None].clamp(1 / farthest_distance(setup), 1e3)
    # Either measure may be far off, so both are starts.
    position = torch.cat([position_of(setup, state), setup.ris_position[:, None] + distance * outward], 1)
    state, information = torch.cat([state] * 2, 1), torch.cat([information] * 2, 1)
    rays = cast_rays(setup, position)
    velocity = velocity_of(setup, state, rays).clamp(-setup.search.max_speed, setup.search.max_speed)
    at_rest = state_of(setup, position, velocity)
    clocks = torch.stack([(state - at_rest)[..., index] for index in (RIS_DELAY, RIS_RATE)], -1)
    unknowns = torch.cat([position, clocks, velocity], -1)

    def state_at(unknowns: Tensor) -> tuple[Tensor, Tensor]:
        found = state_of(setup, unknowns[..., :3], unknowns[..., 5:])
        found[..., DELAYS] += unknowns[..., 3:4]
        found[..., RATES] += unknowns[..., 4:5]
        apart = state - found
        return found, ((information @ apart[..., None])[..., 0] * apart).sum(-1).nan_to_num(torch.inf)

    found, cost = state_at(unknowns)
    for _ in range(_STEPS):
        slopes = sensitivity(setup, cast_rays(setup, unknowns[..., :3]), unknowns[..., 5:]).of_state
        weighted = slopes.mT @ information
        normal = weighted @ slopes
        normal = normal + (1e-12 * normal.diagonal(dim1=-2, dim2=-1) + 1e-200).diag_embed()
        step = torch.linalg.solve_ex(normal, weighted @ (state - found)[..., None])[0][..., 0].nan_to_num(0.0, 0.0, 0.0)
        moved = unknowns + torch.nn.functional.pad(step, (0, unknowns.shape[-1] - step.shape[-1]))
        trial, trial_cost = state_at(moved)
        better = trial_cost < cost
        unknowns, found = moved.where(better[..., None], unknowns), trial.where(better[..., None], found)
        cost = cost.minimum(trial_cost)
    by_extra_path, by_curvature = cost.chunk(2, 1)
    first, second = found.chunk(2, 1)
    return first.where((by_extra_path <= by_curvature)[..., None], second), by_extra_path.minimum(by_curvature)
