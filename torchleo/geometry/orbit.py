"""A circular orbit over a still, spherical Earth, seen from the origin on its surface."""

import math

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.geometry.constants import EARTH_GM, EARTH_RADIUS
from torchleo.geometry.directions import length_and_direction, unit_vector


def orbital_speed(altitude: float) -> float:
    """Speed in m/s on a circular orbit."""
    return math.sqrt(EARTH_GM / (EARTH_RADIUS + altitude))


def slant_range(altitude: float, elevation: Float64[Tensor, "*batch"]) -> Float64[Tensor, "*batch"]:
    """The paper's d_sat: distance in metres to a satellite at `elevation` radians."""
    rise = EARTH_RADIUS * elevation.sin()
    return (rise.square() + 2 * EARTH_RADIUS * altitude + altitude**2).sqrt() - rise


def circular_orbit(
    altitude: float,
    azimuth: Float64[Tensor, "*batch"],
    elevation: Float64[Tensor, "*batch"],
    heading: Float64[Tensor, "*batch"],
) -> tuple[Float64[Tensor, "*batch 3"], Float64[Tensor, "*batch 3"], Float64[Tensor, "*batch 3"]]:
    """Position, velocity and acceleration of the satellite.

    Angles are in radians. At heading 0 it rises towards the zenith, at π/2 it moves towards greater
    azimuth, and at π it sets.
    """
    position = slant_range(altitude, elevation)[..., None] * unit_vector(azimuth, elevation)
    x, y, z = position.unbind(-1)
    radius, up = length_and_direction(torch.stack([x, y, z + EARTH_RADIUS], -1))
    sideways = torch.stack([-azimuth.sin(), azimuth.cos(), torch.zeros_like(azimuth)], -1)
    rising = torch.linalg.cross(up, sideways)
    course = heading.cos()[..., None] * rising + heading.sin()[..., None] * sideways
    return position, orbital_speed(altitude) * course, -EARTH_GM / radius[..., None].square() * up
