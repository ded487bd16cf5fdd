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
    return extra_path * (2 * distance - extra_path) / (2 * (distance - extra_path + dot(to_satellite, direction)))
