"""What a receiver knows about a frame besides its samples. Nothing here is truth."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from jaxtyping import Complex, Float64
from torch import Tensor

from torchleo.core.batch import Batch, Several, compact, is_complex
from torchleo.core.errors import InputError, InputWarning
from torchleo.core.limits import checked_spacing
from torchleo.geometry.directions import length_and_direction
from torchleo.geometry.surface import cosines_of, fraunhofer_distance, in_half_wavelengths, per_axis
from torchleo.signal.inbound import Inbound
from torchleo.signal.numerology import Numerology
from torchleo.signal.surface import SURFACE_FIELDS, Surface, numbered, unnumbered

SIGMAS = ("ris_position_sigma", "ris_orientation_sigma_deg", "sat_position_sigma", "sat_velocity_sigma")


@dataclasses.dataclass(frozen=True)
class Search:
    """How far the estimators look. Their cost grows with each limit."""

    max_cfo_ppm: float = 3.0
    """The carrier frequency offset lies within ± this."""
    max_extra_path: float = 100.0
    """Metres by which the RIS path may exceed the direct one: at most twice the user's distance from the RIS."""
    max_speed: float = 0.0
    """Of the user, in m/s. Above 0 the velocity is unknown, to the estimators and to the bound."""

    def __post_init__(self) -> None:
        for name, low, high, unit in (
            ("max_cfo_ppm", 0, 200, "ppm"),
            ("max_extra_path", 1, 10_000, "m"),
            ("max_speed", 0, 100, "m/s"),
        ):
            value = getattr(self, name)
            if not (math.isfinite(value) and low <= value <= high):
                raise InputError(f"{name} is {value:g}; it must be from {low} to {high} {unit}")


@dataclasses.dataclass(frozen=True, eq=False)
class Prior(Batch):
    """What the receiver knows of the user before it listens. For the position: a box, a Gaussian, or their product."""

    max_clock_bias: Float64[Tensor, " frames"]
    """The clock bias is uniform within ± this many seconds."""
    max_cfo: Float64[Tensor, " frames"]
    """The carrier frequency offset is uniform within ± this; 1e-6 is 1 ppm."""
    gain_uncertainty: Float64[Tensor, " frames"]
    """The RIS path's gain is Rician about the link budget's. This is its diffuse part's RMS over its specular part."""
    region: Float64[Tensor, "frames 2 3"] | None = None
    """The lower and the upper corner of a box that holds the user, in metres."""
    rough_fix: Float64[Tensor, "frames 3"] | None = None
    """The mean of a Gaussian prior on the position, in metres."""
    rough_fix_sigma: Float64[Tensor, "frames 3"] | None = None
    """Its standard deviation along each axis, in metres."""
    echoes: bool = True
    """Whether the direct path may have echoes. It holds for all frames."""

    _TENSORS: ClassVar = {
        "max_clock_bias": ((), torch.float64),
        "max_cfo": ((), torch.float64),
        "gain_uncertainty": ((), torch.float64),
        "region": ((2, 3), torch.float64),
        "rough_fix": ((3,), torch.float64),
        "rough_fix_sigma": ((3,), torch.float64),
    }

    @classmethod
    def cat(cls, batches: Sequence["Prior"]) -> "Prior":
        """The frames of all `batches`, in order. They expect echoes if any of them did."""
        return super().cat(batches)._with(echoes=any(prior.echoes for prior in batches))


@dataclasses.dataclass(frozen=True, eq=False)
class Setup(Batch):
    """The radio, the transmitter and the RIS of each frame. Vectors are global: x east, y north, z up."""

    numerology: Numerology
    """The subcarriers and the symbols."""
    ris_shape: tuple[int, int]
    """Elements along the surface's own x and z."""
    ris_position: Float64[Tensor, "frames 3"]
    """Of the surface's centre, in metres."""
    ris_rotation: Float64[Tensor, "frames 3 3"]
    """From the surface's axes to the global ones. It lies in its x-z plane and faces +y."""
    ris_profile: Complex[Tensor, "frames symbols elements"]
    """The commanded reflection coefficient of element ix·Nz + iz in each symbol."""
    sat_position: Float64[Tensor, "frames 3"]
    """In metres: where the transmitter was when it sent what arrives at the first sample."""
    sat_velocity: Float64[Tensor, "frames 3"]
    """In m/s, at that time."""
    sat_acceleration: Float64[Tensor, "frames 3"] | None = None
    """In m/s². Present: the paths follow the true range. Absent: the paper's constant Doppler."""
    prior: Prior | None = None
    """What `bayes`, `prior` and the networks need."""
    search: Search = dataclasses.field(default_factory=Search)
    """How far the estimators look."""
    ris_spacing: tuple[float, float] | None = None
    """Metres between elements along x and z. None is half a wavelength."""
    ris_isotropic: bool = False
    """Whether an element has a gain of 1 in all directions in front of the surface."""
    tx_on_ground: bool = False
    """Whether the transmitter is no satellite, but stands still at `tx_position`."""
    near_field: bool = False
    """Whether each element's phase follows its exact distances. If not, the waves are plane across the surface."""
    ris_position_sigma: Float64[Tensor, "frames 3"] | None = None
    """How well `ris_position` is known: the standard deviation along each axis, in metres. None is exactly."""
    ris_orientation_sigma_deg: Float64[Tensor, "frames 3"] | None = None
    """That of a turn of the surface about each global axis, in degrees."""
    sat_position_sigma: Float64[Tensor, "frames 3"] | None = None
    """That of the transmitter's position, in metres."""
    sat_velocity_sigma: Float64[Tensor, "frames 3"] | None = None
    """That of its velocity, in m/s."""
    ground_height: Float64[Tensor, " frames"] | None = None
    """z of level ground that may reflect the RIS path, in metres. None: the receiver knows of no ground."""
    frame_time: Float64[Tensor, " frames"] | None = None
    """Of each frame's first sample, in seconds, where one receiver's clock runs through the frames. None: each frame
    has a clock bias and a CFO of its own."""
    user_id: Float64[Tensor, " frames"] | None = None
    """A number for the receiver that each frame belongs to, where frames with a time are of several. None is one."""
    sat_id: Float64[Tensor, " frames"] | None = None
    """A number for the satellite that sent each frame. None: `track` tells satellites apart by their orbits."""
    further_surfaces: Several = dataclasses.field(default_factory=Several)
    """A `Surface` for each after the first. Their fields are read and replaced as `ris2_shape`, `ris3_shape`, ..."""

    _TENSORS: ClassVar = {
        "ris_position": ((3,), torch.float64),
        "ris_rotation": ((3, 3), torch.float64),
        "ris_profile": (("symbols", "elements"), torch.complex64),
        "sat_position": ((3,), torch.float64),
        "sat_velocity": ((3,), torch.float64),
        "sat_acceleration": ((3,), torch.float64),
        **dict.fromkeys(SIGMAS, ((3,), torch.float64)),
        "ground_height": ((), torch.float64),
        **dict.fromkeys(("frame_time", "user_id", "sat_id"), ((), torch.float64)),
    }

    def __post_init__(self) -> None:
        if self.ris_spacing is not None:
            object.__setattr__(self, "ris_spacing", checked_spacing(self.ris_spacing, self.numerology.wavelength))

    def replace(self, **changes: Any) -> "Setup":
        """A copy with some fields changed. See `Batch.replace`.

        `tx_position` replaces the satellite by a transmitter on the ground. One sigma may stand for all three axes.
        `ris2_shape`, `ris2_position`, `ris2_rotation` and `ris2_profile` together add a second surface, and so on.
        """
        if of_further := {name: changes.pop(name) for name in list(changes) if unnumbered(name)[1]}:
            return self.replace(**changes)._with_surfaces_changed(of_further)
        for name in changes.keys() & SIGMAS:
            if changes[name] is not None and np.ndim(changes[name]) == 0:
                changes[name] = [float(changes[name])] * 3
        if "tx_position" in changes:
            still = {"sat_velocity": [0, 0, 0], "sat_acceleration": None, "tx_on_ground": True}
            changes = {"sat_position": changes.pop("tx_position"), **still, **changes}
        changed = super().replace(**changes)
        # Values are looked at only on the CPU, where that makes nobody wait.
        if changed.device.type == "cpu":
            for name in self._TENSORS.keys() & changes.keys():
                if changes[name] is not None and not is_complex(changes[name]):
                    _check_real_values(name, compact(getattr(changed, name)).detach().real.numpy())
        return changed

    def check(self, frames: int | None) -> None:
        """Refuse a setup whose parts do not fit each other, or this number of frames."""
        self.check_shapes(frames, symbols=self.numerology.symbols, elements=math.prod(self.ris_shape))
        if self.prior is not None:
            self.prior.check_shapes(frames)
        for index, surface in enumerate(self.surfaces[1:], 1):
            try:
                surface.check(frames)
            except InputError as error:
                raise InputError(numbered(str(error), index)) from None

    # Hidden from type checkers, which would otherwise accept any misspelt field.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            field, index = unnumbered(name)
            if not index or index > len(self.further_surfaces):
                raise AttributeError(f"this Setup has no attribute {name!r}")
            return getattr(self.further_surfaces[index - 1], field)

    @property
    def surfaces(self) -> tuple["Setup", ...]:
        """For each surface, the setup that has that surface alone."""
        return self._alone if self.further_surfaces else (self,)

    @functools.cached_property
    def _alone(self) -> tuple["Setup", ...]:
        first = self._with(further_surfaces=Several())
        return first, *(first._with(**_fields_of(surface)) for surface in self.further_surfaces)

    def with_surfaces(self, surfaces: Sequence["Setup"]) -> "Setup":
        """This setup with the surfaces of these single-surface setups: the inverse of `surfaces`."""
        further = Several(Surface(**_fields_of(one)) for one in surfaces[1:])
        return self._with(**_fields_of(surfaces[0]), further_surfaces=further)

    def _with_surfaces_changed(self, changes: dict[str, Any]) -> "Setup":
        surfaces = list(self.surfaces)
        for index in sorted({unnumbered(name)[1] for name in changes}):
            own = {field: changes[name] for field in SURFACE_FIELDS if (name := numbered(field, index)) in changes}
            if index >= len(surfaces):
                needed = [numbered(name, len(surfaces)) for name in SURFACE_FIELDS[:4]]
                if index > len(surfaces) or not changes.keys() >= set(needed):
                    raise InputError(f"the setup has {len(surfaces)} surfaces; the next needs {', '.join(needed)}")
                surfaces.append(surfaces[0])
                own = {**dict.fromkeys(SURFACE_FIELDS), "ris_isotropic": False, **own}
            own["ris_shape"] = tuple(int(side) for side in own.get("ris_shape", surfaces[index].ris_shape))
            surfaces[index] = surfaces[index].replace(**own)
        return self.with_surfaces(surfaces)

    @property
    def tx_position(self) -> Float64[Tensor, "frames 3"] | None:
        """Of a transmitter on the ground, in metres; None for a satellite."""
        return self.sat_position if self.tx_on_ground else None

    @property
    def spacing_ratio(self) -> tuple[float, float]:
        """The elements' spacing along x and z, in half wavelengths. Above 1 there are grating lobes."""
        return in_half_wavelengths(self.ris_spacing, self.numerology.wavelength)

    @property
    def fraunhofer_distance(self) -> float:
        """Of the surface, in metres."""
        return fraunhofer_distance(self.ris_shape, self.spacing_ratio, self.numerology.wavelength)

    def spatial_frequency(self, departure: Float64[Tensor, "frames points 2"]) -> Float64[Tensor, "frames points 2"]:
        """The phase step from element to element, over π, of the path that leaves with these direction cosines."""
        return per_axis(departure + cosines_of(self.incidence)[:, None], self.spacing_ratio)

    @property
    def to_satellite(self) -> Float64[Tensor, "frames 3"]:
        """The global vector from the RIS to the transmitter, in metres."""
        return self.inbound.vector

    @property
    def incidence(self) -> Float64[Tensor, "frames 3"]:
        """The RIS-local unit vector towards the transmitter, u(θ_rs)."""
        return self.inbound.incidence

    @property
    def inbound(self) -> Inbound:
        """The leg from the transmitter to the RIS."""
        kept = self.__dict__.get("_inbound")
        if kept is not None and not torch.is_grad_enabled():
            return kept
        return Inbound(self.sat_position - self.ris_position, self.sat_velocity, self.ris_rotation)

    def for_estimation(self) -> "Setup":
        """A copy that works out each surface's `inbound` only once. Its tensors must not be changed in place."""
        copy = self._with()
        for one in (copy, *(copy.surfaces if self.further_surfaces else ())):
            one.__dict__["_inbound"] = one.inbound
        return copy

    @property
    def moving(self) -> bool:
        """Whether the user's velocity is among the unknowns."""
        return self.search.max_speed > 0

    @property
    def expects_echoes(self) -> bool:
        """Whether the receiver allows for echoes. It does unless its prior rules them out."""
        return self.prior is None or self.prior.echoes

    @property
    def expects_reflections(self) -> bool:
        """Whether the receiver allows for echoes, or for a ground bounce."""
        return self.expects_echoes or self.ground_height is not None

    @property
    def profile_bytes(self) -> int:
        """Size of one frame's profiles in complex64."""
        return 8 * self.numerology.symbols * sum(math.prod(one.ris_shape) for one in (self, *self.further_surfaces))

    def drift(self) -> Float64[Tensor, "frames symbols"] | None:
        """Metres that the bending orbit adds to every path at the middle of each symbol, beyond constant Doppler.

        It is worked out for the RIS; 100 m away it differs by micrometres.
        """
        if self.sat_acceleration is None:
            return None
        numerology = self.numerology
        time = (numerology.symbol_times(self.device) + 0.5 / numerology.subcarrier_spacing_hz)[:, None]
        distance, towards = length_and_direction(self.to_satellite[:, None])
        straight = self.sat_velocity[:, None] * time
        later = self.to_satellite[:, None] + straight + 0.5 * self.sat_acceleration[:, None] * time.square()
        return torch.linalg.vector_norm(later, dim=-1) - distance - (straight * towards).sum(-1)


def _fields_of(surface: Setup | Surface) -> dict[str, Any]:
    return {name: getattr(surface, name) for name in SURFACE_FIELDS}


def check_real_profile(profile: np.ndarray) -> None:
    """A profile with no imaginary part may be ±1, but is more often phases or the states of a controller."""
    if np.abs(profile).max() > 1.01:
        raise InputError("ris_profile is real and exceeds 1; give exp(jω), not phases or states")
    if 0 <= profile.min() < profile.max():
        message = (
            "ris_profile is real and never negative, so it is taken as amplitudes, with 0 an element switched off; "
            "for the states 0 and 1 of a one-bit surface give 1 - 2·state"
        )
        warnings.warn(message, InputWarning, stacklevel=3)


def _check_real_values(name: str, values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinity")
    if name in SIGMAS and (values < 0).any():
        raise InputError(f"{name} must not be negative")
    if name == "ris_profile":
        check_real_profile(values)
    # Loose enough for the steps of a finite difference.
    elif name == "ris_rotation":
        flaw = np.abs(values @ values.swapaxes(1, 2) - np.eye(3)).max()
        if flaw > 0.1 or (np.linalg.det(values) < 0).any():
            warnings.warn("ris_rotation is no rotation matrix", InputWarning, stacklevel=3)
