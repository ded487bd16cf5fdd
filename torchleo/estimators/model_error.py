"""The error that the receiver's model of the scene adds to that of the noise.

It is given for a *point*: x, y, z and the direct path's delay, all in metres.
"""

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.model.rays import cast_rays
from torchleo.model.state import COSINES, RATES, sensitivity
from torchleo.signal.setup import Setup


def point_slopes(
    setup: Setup, position: Float64[Tensor, "frames points 3"]
) -> Float64[Tensor, "frames points state 4"]:
    """The state's derivatives by the point, with the range rates held at their fitted values."""
    slopes = sensitivity(setup, cast_rays(setup, position), torch.zeros_like(position)).of_state[..., :4].clone()
    slopes[..., RATES, :] = slopes[..., COSINES.stop :, :] = 0
    return slopes


def point_error(
    slopes: Float64[Tensor, "frames state 4"],
    information: Float64[Tensor, "frames state state"],
    state_error: Float64[Tensor, "frames state state"],
) -> Float64[Tensor, "frames 4 4"]:
    """The covariance that an error of the state causes in the point which least squares makes of it."""
    weighted = slopes.mT @ information
    precision = weighted @ slopes
    ridge = (1e-12 * precision.diagonal(dim1=-2, dim2=-1)).diag_embed()
    gain = torch.linalg.solve_ex(precision + ridge, weighted)[0]
    return (gain @ state_error @ gain.mT).nan_to_num(0.0, 0.0, 0.0)
