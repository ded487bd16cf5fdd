"""What a pose of the surface predicts for a user at a known position.

A *pose error* is six numbers in global axes: the shift of the centre in metres, then the turn as a rotation vector.
"""

from collections.abc import Callable

import torch
from jaxtyping import Complex128, Float64
from torch import Tensor

from torchleo.core.batch import compact
from torchleo.geometry.directions import rotation_about
from torchleo.geometry.surface import cosines_of
from torchleo.model.rays import cast_rays
from torchleo.model.state import extra_path_at_mid_frame
from torchleo.model.wavefront import surface_response
from torchleo.signal.setup import Setup

# In metres and radians. Rounding of a satellite's range and the curvature of a steering vector both stay under 1e-4.
_STEP = 2e-5


def steering_towards(setup: Setup, position: Float64[Tensor, "frames 3"]) -> Complex128[Tensor, "frames elements"]:
    """Each element's phase on the way from the transmitter to a position. Calibration has no other model of it."""
    rays = cast_rays(setup, position[:, None])
    return surface_response(setup, cosines_of(rays.departure), rays.distance.reciprocal(), torch.complex128)[:, 0]


def path_towards(setup: Setup, position: Float64[Tensor, "frames 3"]) -> Float64[Tensor, "frames 3"]:
    """The RIS path's extra path in metres, then its two spatial frequencies."""
    extra_path = extra_path_at_mid_frame(setup, cast_rays(setup, position[:, None]))
    return torch.cat([extra_path, _spatial_frequency(setup, position)], -1)


def moved(setup: Setup, pose_error: Float64[Tensor, "*frames 6"]) -> Setup:
    """The setup with its surface shifted and turned."""
    return setup.replace(
        ris_position=compact(setup.ris_position) + pose_error[..., :3],
        ris_rotation=rotation_about(pose_error[..., 3:]) @ compact(setup.ris_rotation),
    )


def with_slopes(
    predict: Callable[[Setup, Tensor], Tensor], setup: Setup, position: Tensor, pose_error: Float64[Tensor, " 6"]
) -> tuple[Tensor, Tensor]:
    """A prediction [frames, n], and its derivatives by the pose error [frames, 6, n], by central differences.

    The setup is copied for each difference, so it should hold no profiles.
    """
    steps, count = _STEP * torch.eye(6, dtype=torch.float64, device=setup.device), len(position)
    poses = pose_error + torch.cat([torch.zeros_like(steps[:1]), steps, -steps])
    frames = torch.arange(count, device=setup.device).repeat_interleave(len(poses))
    values = predict(moved(setup[frames], poses.repeat(count, 1)), position[frames]).unflatten(0, (count, -1))
    return values[:, 0], (values[:, 1:7] - values[:, 7:]) / (2 * _STEP)


def _spatial_frequency(setup: Setup, position: Tensor) -> Float64[Tensor, "frames 2"]:
    return setup.spatial_frequency(cosines_of(cast_rays(setup, position[:, None]).departure))[:, 0]
