"""The `Calibration` of one surface, and applying it to a setup."""

import dataclasses
import enum
import math
import os
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Complex128, Float64, Int64
from torch import Tensor

from torchleo.core.batch import compact
from torchleo.core.errors import InputError
from torchleo.signal.setup import Setup
from torchleo.surfaces.calibration.files import read_calibration, write_calibration

# Two statements of one surface agree this well, even from a file in single precision: in metres, radians or shares.
_SAME = 1e-4


class Use(enum.IntEnum):
    """What became of a frame. Files hold these numbers."""

    USED = 0
    NON_FINITE = 1
    FIXED_PROFILE = 2
    NO_RIS_PATH = 3
    WRONG_POSITION = 4


_REASONS = ("used", "NaN or infinity", "one fixed profile", "no RIS path", "position does not fit")


def reason_of(use: int) -> str:
    """A `Use` in words."""
    return _REASONS[use] if use < len(_REASONS) else "left out"


def spacing_of(setup: Setup) -> tuple[float, float]:
    """Metres between elements along x and z."""
    return setup.ris_spacing or (setup.numerology.wavelength / 2,) * 2


def has_pose(setup: Setup, position: Tensor, rotation: Tensor) -> bool:
    """Whether the surface of every frame stands there."""
    pairs = ((setup.ris_position, position), (setup.ris_rotation, rotation))
    return all(np.allclose(_on_host(compact(own)), _on_host(other), rtol=2e-7, atol=_SAME) for own, other in pairs)


def _on_host(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration:
    """A surface's estimated pose and each element's complex gain, with their uncertainty.

    `calibrate` makes it. Give it to `locate` or `fuse` as `calibration`.
    """

    ris_position: Float64[Tensor, " 3"]
    """The estimated centre in metres, [3]."""
    ris_rotation: Float64[Tensor, "3 3"]
    """The estimated rotation from the surface's axes to the global ones, [3, 3]."""
    pose_covariance: Float64[Tensor, "6 6"]
    """The covariance of the centre in metres, then of a turn about each global axis in radians, [6, 6]."""
    gains: Complex128[Tensor, "nx nz"]
    """What each element multiplies its commanded coefficient by, [Nx, Nz].

    Their median magnitude is 1, and their sum is real.
    """
    gain_std: Float64[Tensor, "nx nz"]
    """The RMS error of each complex gain, [Nx, Nz], apart from a factor that all share."""
    nominal_position: Float64[Tensor, " 3"]
    """`ris_position` as the frames state it."""
    nominal_rotation: Float64[Tensor, "3 3"]
    """`ris_rotation` as the frames state it."""
    carrier_hz: float
    """The frames' `carrier_hz`, or their `centre_hz` if they have that."""
    ris_spacing: tuple[float, float]
    """Metres between elements along x and z."""
    near_field: bool
    """Whether the frames' wavefronts were taken as spherical."""
    frame_use: Int64[Tensor, " frames"]
    """A code for each frame, which is 0 if it was used. `left_out` gives the others in words."""

    @property
    def ris_position_sigma(self) -> Float64[Tensor, " 3"]:
        """The standard deviation of the centre along each global axis in metres, [3]."""
        return self.pose_covariance.diagonal()[:3].sqrt()

    @property
    def ris_orientation_sigma_deg(self) -> Float64[Tensor, " 3"]:
        """The standard deviation of the orientation about each global axis in degrees, [3]."""
        return self.pose_covariance.diagonal()[3:].sqrt().rad2deg()

    @property
    def turn_deg(self) -> Float64[Tensor, " 3"]:
        """The rotation vector from the nominal orientation to the estimated one, in global axes and degrees, [3]."""
        turn = self.ris_rotation @ self.nominal_rotation.mT
        sine = (turn - turn.mT)[[2, 0, 1], [1, 2, 0]] / 2
        angle = torch.atan2(torch.linalg.vector_norm(sine), (turn.trace() - 1) / 2)
        return (sine / (angle / math.pi).sinc()).rad2deg()

    @property
    def left_out(self) -> dict[int, str]:
        """The number of each frame that was not used, and why."""
        return {frame: reason_of(use) for frame, use in enumerate(self.frame_use.tolist()) if use}

    def apply(self, setup: Setup) -> Setup:
        """A copy of `setup` with the estimated pose, its standard deviations, and the profiles times the gains.

        Raises:
            InputError: if the setup is of another surface, or has this calibration already.
        """
        setup.check(None)
        self._check(setup)
        profile = compact(setup.ris_profile)
        return setup.replace(
            ris_position=self.ris_position,
            ris_rotation=self.ris_rotation,
            ris_profile=profile * self.gains.flatten().to(profile),
            ris_position_sigma=self.ris_position_sigma,
            ris_orientation_sigma_deg=self.ris_orientation_sigma_deg,
        )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a .npz or a .mat file."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        arrays = {name: _on_host(one) if isinstance(one, Tensor) else np.array(one) for name, one in values.items()}
        write_calibration(Path(path), arrays, overwrite)

    @classmethod
    def load(cls, source: "Calibration | str | os.PathLike[str]") -> "Calibration":
        """Read a file that `save` or `torchleo calibrate` wrote. A calibration is returned as it is."""
        if isinstance(source, Calibration):
            return source
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"a calibration must be a Calibration or the name of its file, not {source!r:.40}")
        arrays = read_calibration(Path(source))
        return cls(
            carrier_hz=float(arrays.pop("carrier_hz")),
            ris_spacing=tuple(arrays.pop("ris_spacing").tolist()),
            near_field=bool(arrays.pop("near_field")),
            **{name: torch.from_numpy(values) for name, values in arrays.items()},
        )

    def _check(self, setup: Setup) -> None:
        for name, own, theirs in (
            ("ris_shape", list(self.gains.shape), list(setup.ris_shape)),
            ("the carrier", self.carrier_hz, setup.numerology.rf_hz),
            ("ris_spacing", list(self.ris_spacing), list(spacing_of(setup))),
            ("near_field", int(self.near_field), int(setup.near_field)),
        ):
            if not np.allclose(own, theirs, rtol=_SAME, atol=0):
                raise InputError(f"the calibration is of another surface: {name} is {own} there, and {theirs} here")
        # The pose may not have moved at all, but no other setup has just these sigmas.
        sigma = setup.ris_position_sigma
        marked = sigma is not None and np.allclose(_on_host(sigma), _on_host(self.ris_position_sigma), 1e-6, 0)
        if marked and has_pose(setup, self.ris_position, self.ris_rotation):
            raise InputError("these frames have this calibration already; it must be applied only once")
        if not has_pose(setup, self.nominal_position, self.nominal_rotation):
            raise InputError(
                "the frames' ris_position or ris_rotation is not that of the frames which the calibration was made "
                f"from, at {self.nominal_position.tolist()}; they are of another surface, or calibrated already"
            )
