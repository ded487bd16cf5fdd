"""The error that the receiver's model of the scene adds to that of the noise.

It is given for a *point*: x, y, z and the direct path's delay, all in metres.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.model.geometry_errors import geometry_errors, has_geometry_errors
from torchleo.model.rays import cast_rays
from torchleo.model.state import COSINE_RATES, RATES, sensitivity
from torchleo.signal.setup import Setup


class ModelError(NamedTuple):
    """Covariances."""

    of_state: Float64[Tensor, "frames state state"]
    of_point: Float64[Tensor, "frames 4 4"]
    of_clocks: Float64[Tensor, "frames 2"]
    """The further variances of c·clock bias and c·CFO, from errors that move both paths alike."""


def model_error(
    setup: Setup,
    position: Float64[Tensor, "frames 1 3"],
    information: Float64[Tensor, "frames state state"],
    state_error: Float64[Tensor, "frames state state"],
) -> ModelError:
    """This error of the state and those of the setup's sigmas, for the point that least squares makes of the state."""
    clocks = position.new_zeros(len(position), 2)
    if has_geometry_errors(setup):
        errors = geometry_errors(setup, cast_rays(setup, position))
        state_error = state_error + errors.of_state[:, 0] @ errors.of_state[:, 0].mT
        clocks = errors.of_user[:, 0, 3:].square().sum(-1)
    slopes = point_slopes(setup, position)[:, 0]
    weighted = slopes.mT @ information
    precision = weighted @ slopes
    gain = torch.linalg.solve_ex(precision + (1e-12 * precision.diagonal(dim1=-2, dim2=-1)).diag_embed(), weighted)[0]
    return ModelError(state_error, (gain @ state_error @ gain.mT).nan_to_num(0.0, 0.0, 0.0), clocks)


def point_slopes(
    setup: Setup, position: Float64[Tensor, "frames points 3"]
) -> Float64[Tensor, "frames points state 4"]:
    """The state's derivatives by the point, with the rates held at their fitted values."""
    slopes = sensitivity(setup, cast_rays(setup, position), torch.zeros_like(position)).of_state[..., :4].clone()
    slopes[..., RATES, :] = 0
    if setup.moving:
        slopes[..., COSINE_RATES, :] = 0
    return slopes
