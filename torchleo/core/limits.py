"""Size limits, checked before anything is allocated. docs/files.md lists them."""

from typing import Any

import numpy as np

from torchleo.core.errors import InputError

MAX_SUBCARRIERS = 65_536
MAX_SYMBOLS = 16_384
MAX_FRAME_SAMPLES = 2**25
MAX_RIS_SIDE = 256
MAX_RIS_ELEMENTS = 16_384
MAX_PROFILE_ENTRIES = 2**24
MAX_SURFACES = 4
MAX_FRAMES = 10**8
MAX_BYTES_AT_ONCE = 2**34
MAX_SCENARIO_BYTES = 2**20
MAX_ORBIT_FILE_BYTES = 2**27
MAX_WEIGHTS_BYTES = 2**30
MAX_SNR_DB = 200.0
# Spacings outside these, in wavelengths, are taken for a mistake of unit.
_SPACING_LIMITS = (0.01, 10.0)


def check_frame_size(subcarriers: int, symbols: int, ris_shape: tuple[int, int]) -> None:
    """Refuse a frame or a surface that is empty or past a limit."""
    elements = ris_shape[0] * ris_shape[1]
    for what, size, limit in (
        ("subcarriers K", subcarriers, MAX_SUBCARRIERS),
        ("symbols L", symbols, MAX_SYMBOLS),
        ("samples in a frame, K x L,", subcarriers * symbols, MAX_FRAME_SAMPLES),
        ("RIS elements along x", ris_shape[0], MAX_RIS_SIDE),
        ("RIS elements along z", ris_shape[1], MAX_RIS_SIDE),
        ("RIS elements", elements, MAX_RIS_ELEMENTS),
        ("entries in ris_profile, L x N,", symbols * elements, MAX_PROFILE_ENTRIES),
    ):
        if not 1 <= size <= limit:
            raise InputError(f"the number of {what} is {size}; it must be from 1 to the limit of {limit}")


def check_bytes(size: int, what: str, remedy: str) -> None:
    """Refuse to hold `what` in memory at once if it is past the limit."""
    if size > MAX_BYTES_AT_ONCE:
        raise InputError(
            f"{what} would take {size / 2**30:.0f} GiB, past the limit of "
            f"{MAX_BYTES_AT_ONCE // 2**30} GiB held at once; {remedy}"
        )


def checked_spacing(spacing: Any, wavelength: float) -> tuple[float, float]:
    """One or two distances between elements as a pair, for x and z, in metres."""
    values = np.ravel(spacing).astype(float).tolist()
    low, high = (limit * wavelength for limit in _SPACING_LIMITS)
    if len(values) not in (1, 2) or not all(low <= value <= high for value in values):
        raise InputError(
            f"ris_spacing is {values}; give one or two distances in metres, from {low:.3g} to {high:.3g} "
            f"at this wavelength of {wavelength:.3g} m"
        )
    return values[0], values[-1]
