"""Earth-centred, Earth-fixed (ECEF) axes, and the east-north-up axes of a site."""

from collections.abc import Sequence

import numpy as np

from torchleo.core.errors import InputError

# The WGS 84 ellipsoid.
_SEMI_MAJOR_AXIS = 6_378_137.0
_FLATTENING = 1 / 298.257223563


def check_site(site: Sequence[float]) -> None:
    """Refuse what is not latitude and longitude in degrees, and height in metres."""
    latitude, longitude, height = site
    if not (abs(latitude) <= 90 and -180 <= longitude <= 360 and -500 <= height <= 50_000):
        raise InputError(
            f"site {tuple(site)} must be latitude (±90°), longitude (-180° to 360°) and height (-500 to 50000 m)"
        )


def site_axes(site: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ECEF position in metres, and rows of east, north and up, of sites [..., (latitude, longitude, height)]."""
    latitude, longitude, height = np.radians(site[..., 0]), np.radians(site[..., 1]), site[..., 2]
    east = np.stack([-np.sin(longitude), np.cos(longitude), np.zeros_like(longitude)], -1)
    up = np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)
    eccentricity_squared = _FLATTENING * (2 - _FLATTENING)
    normal = _SEMI_MAJOR_AXIS / np.sqrt(1 - eccentricity_squared * np.sin(latitude) ** 2)
    origin = (normal + height)[..., None] * up
    origin[..., 2] -= eccentricity_squared * normal * np.sin(latitude)
    return origin, np.stack([east, np.cross(up, east), up], -2)
