"""A satellite as it moves on along its circular orbit."""

from collections.abc import Sequence

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.geometry.constants import EARTH_RADIUS
from torchleo.geometry.orbit import circular_orbit

# Points along each range of angles, and along the time, at which `stays_in_view` looks.
_LOOKS = 17


def along_circular_orbit(
    position: Float64[Tensor, "*#batch 3"],
    velocity: Float64[Tensor, "*#batch 3"],
    seconds: Float64[Tensor, "*#batch 1"],
) -> tuple[Float64[Tensor, "*batch 3"], Float64[Tensor, "*batch 3"], Float64[Tensor, "*batch 3"]]:
    """Position, velocity and acceleration, this much later than a state that `circular_orbit` gave."""
    origin = position.new_tensor([0, 0, EARTH_RADIUS])
    radial = position + origin
    rate = velocity.norm(dim=-1, keepdim=True) / radial.norm(dim=-1, keepdim=True)
    cosine, sine = (rate * seconds).cos(), (rate * seconds).sin()
    later = cosine * radial + sine / rate * velocity
    return later - origin, cosine * velocity - sine * rate * radial, -rate.square() * later


def stays_in_view(
    altitude: float, spans_deg: Sequence[tuple[float, float]], seconds: float, facing: Sequence[float]
) -> bool:
    """Whether satellites from these azimuths, elevations and headings stay up, and in front of a surface, so long."""
    *angles, time = (
        torch.linspace(*span, _LOOKS, dtype=torch.float64, device="cpu") for span in (*spans_deg, (0.0, seconds))
    )
    position, velocity, _ = circular_orbit(altitude, *torch.cartesian_prod(*angles).deg2rad().unbind(-1))
    later = along_circular_orbit(position[:, None], velocity[:, None], time[None, :, None])[0]
    return bool(((later[..., 2] > 0) & (later @ later.new_tensor(facing) > 0)).all())
