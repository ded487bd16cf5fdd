"""From the difference of the two paths to a distance."""

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.geometry.directions import dot


def range_from_ris(
    extra_path: Float64[Tensor, "*batch"],
    direction: Float64[Tensor, "*batch 3"],
    to_satellite: Float64[Tensor, "*#batch 3"],
) -> Float64[Tensor, "*batch"]:
    """How far from the RIS, along `direction`, a user sees this difference between the paths: d_ru, in metres.

    With r = `to_satellite` (from the RIS), D = |r|, e = `extra_path` and u = `direction`,
    d_ru = e(2D - e) / (2(D - e + r·u)). It has no solution in the shadow, u = -r/D.
    """
    distance = torch.linalg.vector_norm(to_satellite, dim=-1)
    return torch.div(*range_fraction(extra_path, distance, dot(to_satellite, direction)))


def range_fraction(extra_path: Tensor, distance: Tensor, along: Tensor) -> tuple[Tensor, Tensor]:
    """The numerator and the denominator of `range_from_ris`, from e, D and r·u."""
    return extra_path * distance.sub(extra_path, alpha=0.5), distance - extra_path + along
