"""A further surface in a frame. The first one's fields stand in the `Setup` itself."""

import dataclasses
import re

from jaxtyping import Complex, Float64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.core.limits import MAX_SURFACES


@dataclasses.dataclass(frozen=True, eq=False)
class Surface(Batch):
    """Each field means what the `Setup`'s field of its name does."""

    ris_shape: tuple[int, int]
    ris_position: Float64[Tensor, "frames 3"]
    ris_rotation: Float64[Tensor, "frames 3 3"]
    ris_profile: Complex[Tensor, "frames symbols elements"]
    ris_spacing: tuple[float, float] | None = None
    ris_isotropic: bool = False
    ris_position_sigma: Float64[Tensor, "frames 3"] | None = None
    ris_orientation_sigma_deg: Float64[Tensor, "frames 3"] | None = None


SURFACE_FIELDS = tuple(field.name for field in dataclasses.fields(Surface))


def numbered(name: str, index: int) -> str:
    """The name that a field of the first surface has for the surface of this index: ris_shape, ris2_shape, ..."""
    return name.replace("ris", f"ris{index + 1}", 1) if index else name


def unnumbered(name: str) -> tuple[str, int]:
    """The inverse of `numbered`. Any other name is given back, with the index 0."""
    found = re.fullmatch(rf"ris([2-{MAX_SURFACES}])(_\w+)", name)
    return (f"ris{found[2]}", int(found[1]) - 1) if found and f"ris{found[2]}" in SURFACE_FIELDS else (name, 0)
