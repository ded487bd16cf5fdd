"""What a receiver knows about a frame besides its samples. Nothing here is truth."""

import dataclasses
import math

import torch
from jaxtyping import Complex, Float64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.core.errors import InputError
from torchleo.geometry.directions import length_and_direction, to_local
from torchleo.signal.numerology import Numerology


@dataclasses.dataclass(frozen=True)
class Search:
    """How far the estimators look. Their cost grows with each limit."""

    max_cfo_ppm: float = 3.0
    max_extra_path: float = 100.0
    """Metres by which the RIS path may exceed the direct one: at most twice the user's distance from the RIS."""
    max_speed: float = 0.0
    """Of the user, in m/s. Above 0 the velocity is unknown, to the estimators and to the bound."""

    def __post_init__(self) -> None:
        for name, low, high in (
            ("max_cfo_ppm", 0, 200),
            ("max_extra_path", 1, 10_000),
            ("max_speed", 0, 100),
        ):
            value = getattr(self, name)
            if not (math.isfinite(value) and low <= value <= high):
                raise InputError(f"{name} is {value:g}; it must be from {low} to {high}")


@dataclasses.dataclass(frozen=True, eq=False)
class Prior(Batch):
    """The receiver's belief before it listens: a box, a rough fix, or their product."""

    max_clock_bias: Float64[Tensor, " frames"]
    max_cfo: Float64[Tensor, " frames"]
    gain_uncertainty: Float64[Tensor, " frames"]
    """Relative standard deviation of the RIS path's amplitude about what the link budget predicts."""
    region: Float64[Tensor, "frames 2 3"] | None = None
    """Lower and upper corner."""
    rough_fix: Float64[Tensor, "frames 3"] | None = None
    rough_fix_sigma: Float64[Tensor, "frames 3"] | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Setup(Batch):
    """The radio, the satellite and the RIS of each frame. The satellite's state is that at the first sample."""

    numerology: Numerology
    ris_shape: tuple[int, int]
    ris_position: Float64[Tensor, "frames 3"]
    ris_rotation: Float64[Tensor, "frames 3 3"]
    ris_profile: Complex[Tensor, "frames symbols elements"]
    sat_position: Float64[Tensor, "frames 3"]
    sat_velocity: Float64[Tensor, "frames 3"]
    sat_acceleration: Float64[Tensor, "frames 3"] | None = None
    """Present: the paths follow the true range. Absent: the paper's constant Doppler."""
    prior: Prior | None = None
    search: Search = dataclasses.field(default_factory=Search)

    @property
    def to_satellite(self) -> Float64[Tensor, "frames 3"]:
        """The global vector from the RIS to the satellite."""
        return self.sat_position - self.ris_position

    @property
    def incidence(self) -> Float64[Tensor, "frames 3"]:
        """The RIS-local unit vector towards the satellite, u(θ_rs)."""
        return to_local(self.ris_rotation, length_and_direction(self.to_satellite)[1])

    @property
    def moving(self) -> bool:
        """Whether the user's velocity is among the unknowns."""
        return self.search.max_speed > 0

    @property
    def profile_bytes(self) -> int:
        """Size of one frame's profiles in complex64."""
        return 8 * self.numerology.symbols * self.ris_shape[0] * self.ris_shape[1]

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
