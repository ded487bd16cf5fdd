"""Whether the values of a frame file make physical sense. Each error names the array."""

import numpy as np

from torchleo.core.errors import InputError
from torchleo.signal.setup import SIGMAS, check_real_profile

_COMPLEX = ("pilots", "ris_profile", "true_gains")
_RADIO_RANGES = {
    "carrier_hz": (1e6, 1e13),
    "centre_hz": (1e6, 1e13),
    "subcarrier_spacing_hz": (1e3, 1e9),
    "cp_fraction": (0.0, 1.0),
}
# Wide enough for a matrix that was typed with four decimals.
_ROTATION_TOLERANCE = 1e-3


def checked(name: str, values: np.ndarray) -> np.ndarray:
    """One array in the type that the library computes with. Samples that are not finite get a status instead."""
    if name in ("samples", "spectrum"):
        if values.dtype.kind != "c":
            raise InputError(f"{name} holds real numbers, and must hold complex baseband values")
        return np.ascontiguousarray(values, np.complex64 if values.dtype.itemsize == 8 else np.complex128)
    require(
        np.isfinite(values).all() and np.abs(values).max() < 1e30,
        f"{name} holds NaN, infinity or an absurd value",
    )
    if name in _COMPLEX:
        values = np.array(values, np.complex128 if name == "true_gains" else np.complex64, order="C")
    else:
        require(not values.imag.any(), f"{name} holds complex numbers, and must hold real ones")
        values = np.array(values.real, np.float64, order="C")
    if name == "pilots":
        require((np.abs(values).max((1, 2)) > 1e-30).all(), "pilots are all 0 in a frame")
    elif name in ("phase_compensation", "ici", "ris_isotropic", "near_field", "prior_echoes"):
        require(np.isin(values, (0, 1)).all(), f"{name} must be 0 or 1")
    elif name == "ris_profile":
        largest = np.abs(values).max()
        require(largest < 1e6, "ris_profile holds reflection coefficients above 1e6")
        if not values.imag.any():
            check_real_profile(values.real)
    elif name == "ris_rotation":
        values = _nearest_rotation(values)
    elif name in _RADIO_RANGES:
        low, high = _RADIO_RANGES[name]
        unit = "in Hz" if name.endswith("_hz") else "as a share of the useful symbol"
        require(
            ((values >= low) & (values <= high)).all(),
            f"{name} must be from {low:g} to {high:g}, {unit}",
        )
    elif name in ("noise_variance", "prior_rough_fix_sigma"):
        require((values > 0).all(), f"{name} must be above 0")
    elif name in ("prior_max_clock_bias", "prior_max_cfo", "prior_gain_uncertainty", *SIGMAS):
        require((values >= 0).all(), f"{name} must not be negative")
    return values


def check_geometry(arrays: dict[str, np.ndarray]) -> None:
    """The checks that span arrays, each of which has a frame axis."""
    facing = arrays["ris_rotation"][..., 1]
    # A user may stand behind some of several surfaces, and may pass behind one over time.
    if "true_position" in arrays and not arrays.keys() & {"ris2_position", "frame_time"}:
        to_user = arrays["true_position"] - arrays["ris_position"]
        require(((to_user * facing).sum(-1) > 0).all(), "true_position is behind the RIS, by ris_rotation")
    for first, second in (("prior_low", "prior_high"), ("prior_rough_fix", "prior_rough_fix_sigma")):
        require((first in arrays) == (second in arrays), f"{first} and {second} go together, and one is missing")
    if "prior_low" in arrays:
        require((arrays["prior_low"] <= arrays["prior_high"]).all(), "prior_low is above prior_high")


def _nearest_rotation(matrices: np.ndarray) -> np.ndarray:
    flaw = np.abs(matrices @ matrices.swapaxes(-1, -2) - np.eye(3)).max()
    require(flaw < _ROTATION_TOLERANCE, f"ris_rotation is no rotation: R·Rᵀ is off the identity by {flaw:.2g}")
    require(
        (np.linalg.det(matrices) > 0).all(),
        "ris_rotation is a reflection, not a rotation: its determinant is -1",
    )
    if flaw < 1e-12:
        return matrices
    left, _, right = np.linalg.svd(matrices)
    return left @ right


def require(holds: object, message: str) -> None:
    """Refuse the file unless this holds."""
    if not holds:
        raise InputError(message)
