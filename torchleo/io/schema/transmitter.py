"""The three ways in which a file may give the transmitter, and the checks of a satellite's state."""

import warnings
from collections.abc import Collection, Set

import numpy as np

from torchleo.core.errors import InputWarning
from torchleo.geometry.constants import EARTH_GM, EARTH_RADIUS, EARTH_ROTATION_RATE
from torchleo.geometry.earth import check_site, site_axes
from torchleo.io.required import transmitter_arrays
from torchleo.io.schema.checks import require

LOCAL = ("sat_position", "sat_velocity", "sat_acceleration")
EARTH_FIXED = ("sat_position_ecef", "sat_velocity_ecef", "sat_acceleration_ecef", "site")
ON_GROUND = ("tx_position",)
# Metres. Any low orbit that is given in kilometres falls under the first; the second is beyond the Moon.
_LOWEST_SATELLITE, _FARTHEST = 50e3, 1e9
# The Earth's rotation changes a low satellite's speed over the ground by up to 7%.
_SPEED_TOLERANCE = 0.08
_LOW_ORBIT_HEIGHTS = (100e3, 2100e3)
_USE_ECEF = "for Earth-centred axes give sat_position_ecef, sat_velocity_ecef and site"


def superseded(present: Set[str]) -> list[str]:
    """The transmitter's arrays that a file with these makes no use of."""
    used = transmitter_arrays(present)
    if "tx_position" in used:
        return [*LOCAL, *EARTH_FIXED]
    if "site" in used:
        return ["sat_velocity"]
    if "tx_position" in present:
        warnings.warn("tx_position is ignored, since sat_position is given too", InputWarning, stacklevel=2)
    return [*EARTH_FIXED, *ON_GROUND]


def in_local_axes(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """`arrays`, each with a frame axis, with the transmitter checked and as sat_position and sat_velocity."""
    if "tx_position" in arrays:
        _check_in_front(arrays, "tx_position", arrays["tx_position"])
        return {**arrays, "sat_position": arrays["tx_position"], "sat_velocity": np.zeros((1, 3))}
    name = "sat_position"
    if "site" in arrays:
        name, arrays = "sat_position_ecef", dict(arrays)
        for site in np.unique(arrays["site"], axis=0).tolist():
            check_site(site)
        radius = np.linalg.norm(arrays[name], axis=-1).min()
        require(radius > EARTH_RADIUS, f"{name} is {radius:.4g} m from the Earth's centre, so inside it; give metres")
        origin, axes = site_axes(arrays["site"])
        arrays[name] = arrays[name] - origin
        for local in (one for one in LOCAL if f"{one}_ecef" in arrays):
            arrays[local] = (axes @ arrays.pop(f"{local}_ecef")[..., None])[..., 0]
    _check_satellite(arrays, name)
    return arrays


def moved_on(arrays: dict[str, np.ndarray], seconds: np.ndarray, names: Collection[str]) -> dict[str, np.ndarray]:
    """`arrays` this much later for each frame, in those of the satellite's state and the clock bias that are named."""
    time, later = seconds[:, None], dict(arrays)
    if "sat_position" in names:
        acceleration = arrays.get("sat_acceleration", np.zeros(3))
        later["sat_position"] = arrays["sat_position"] + time * (arrays["sat_velocity"] + time * acceleration / 2)
        later["sat_velocity"] = arrays["sat_velocity"] + time * acceleration
    if "frame_time" in names:
        later["frame_time"] = arrays["frame_time"] + seconds
    if "true_clock_bias" in names and "true_cfo" in arrays:
        later["true_clock_bias"] = arrays["true_clock_bias"] - seconds * arrays["true_cfo"]
    return later


def _check_satellite(arrays: dict[str, np.ndarray], name: str) -> None:
    position, velocity_name = arrays["sat_position"], name.replace("position", "velocity")
    to_satellite = position - arrays["ris_position"]
    distance, speed = (np.linalg.norm(vector, axis=-1) for vector in (to_satellite, arrays["sat_velocity"]))
    require(
        (distance >= _LOWEST_SATELLITE).all(),
        f"{name} is {distance.min():.4g} m from the RIS, so it looks like kilometres; give metres, or give "
        "tx_position for a transmitter on the ground",
    )
    require((distance < _FARTHEST).all(), f"{name} is more than {_FARTHEST:g} m from ris_position")
    slow = (speed > 0) & (speed < 20) & (distance < 1e7)
    require(not slow.any(), f"{velocity_name} is {speed.min():.3g} m/s, so it looks like km/s; give m/s")
    require((speed < 1e5).all(), f"{velocity_name} is above 100 km/s")

    radius = np.linalg.norm(position + np.array([0, 0, EARTH_RADIUS]), axis=-1)
    as_centred = np.linalg.norm(position, axis=-1)
    off, off_if_centred = (np.abs(speed / np.sqrt(EARTH_GM / one) - 1) for one in (radius, as_centred))
    low = (as_centred > EARTH_RADIUS + _LOW_ORBIT_HEIGHTS[0]) & (as_centred < EARTH_RADIUS + _LOW_ORBIT_HEIGHTS[1])
    centred = low & (off_if_centred < _SPEED_TOLERANCE) & (off_if_centred < off)
    require(
        name != "sat_position" or not centred.any(),
        f"sat_position seems to count from the Earth's centre, since its speed fits an orbit there; {_USE_ECEF}",
    )
    advice = f"the frame is x east, y north, z up; {_USE_ECEF}" if name == "sat_position" else "check site"
    require((to_satellite[:, 2] > 0).all(), f"{name} is under the horizon; {advice}")
    _check_in_front(arrays, name, position)
    # A bound orbit is slower than escape speed, and one that clears the ground is faster than this at any point.
    slowest = np.sqrt(2 * EARTH_GM * EARTH_RADIUS / (radius * (radius + EARTH_RADIUS)))
    carried = EARTH_ROTATION_RATE * radius
    no_orbit = (speed > 0) & ((speed > np.sqrt(2 * EARTH_GM / radius) + carried) | (speed < slowest - carried))
    if no_orbit.any():
        message = f"{velocity_name} fits no orbit at the height of {name}; check their axes and units"
        warnings.warn(message, InputWarning, stacklevel=2)


def _check_in_front(arrays: dict[str, np.ndarray], name: str, position: np.ndarray) -> None:
    ahead = ((position - arrays["ris_position"]) * arrays["ris_rotation"][..., 1]).sum(-1)
    require((ahead > 0).all(), f"{name} is behind the RIS, by ris_rotation")
