"""The error that the receiver's model of the scene adds to that of the noise.

It is given for a *point*: x, y, z and the direct path's delay, all in metres.
"""

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.model.geometry_errors import geometry_errors, has_geometry_errors
from torchleo.model.layout import layout_of
from torchleo.model.rays import cast_rays
from torchleo.model.state import sensitivity
from torchleo.signal.setup import Setup


def has_model_error(setup: Setup) -> bool:
    """Whether the receiver allows for any."""
    return setup.expects_reflections or has_geometry_errors(setup)


def point_error(
    setup: Setup,
    position: Float64[Tensor, "frames 1 3"],
    information: Float64[Tensor, "frames state state"],
    state_error: Float64[Tensor, "frames state state"],
) -> Float64[Tensor, "frames 4 4"]:
    """The covariance that this error of the state causes in the point which least squares makes of the state."""
    slopes = point_slopes(setup, position)[:, 0]
    weighted = slopes.mT @ information
    precision = weighted @ slopes
    gain = torch.linalg.solve_ex(precision + (1e-12 * precision.diagonal(dim1=-2, dim2=-1)).diag_embed(), weighted)[0]
    return (gain @ state_error @ gain.mT).nan_to_num(0.0, 0.0, 0.0)


def with_geometry_errors(
    setup: Setup, position: Float64[Tensor, "frames 1 3"], state_error: Float64[Tensor, "frames state state"]
) -> Float64[Tensor, "frames state state"]:
    """This covariance, plus that which the setup's sigmas give the state of a user here."""
    if not has_geometry_errors(setup):
        return state_error
    slopes = geometry_errors(setup, cast_rays(setup, position)).of_state[:, 0]
    return state_error + slopes @ slopes.mT


def clock_errors(setup: Setup, position: Float64[Tensor, "frames 1 3"]) -> Float64[Tensor, "frames 2"]:
    """The variances that errors which move all paths alike add to c·clock bias and c·CFO."""
    if not has_geometry_errors(setup):
        return position.new_zeros(len(position), 2)
    return geometry_errors(setup, cast_rays(setup, position)).of_user[:, 0, 3:].square().sum(-1)


def point_slopes(
    setup: Setup, position: Float64[Tensor, "frames points 3"]
) -> Float64[Tensor, "frames points state 4"]:
    """The state's derivatives by the point, with the rates held at their fitted values."""
    # At rest the cosines' rates do not depend on the position.
    slopes = sensitivity(setup, cast_rays(setup, position), torch.zeros_like(position)).of_state[..., :4]
    return slopes.index_fill(-2, layout_of(setup).rates, 0)
