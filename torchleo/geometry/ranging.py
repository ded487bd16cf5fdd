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
    """Distance d_ru in metres along `direction` at which the RIS path is `extra_path` longer than the direct.

    With r = `to_satellite` (from the RIS), D = |r|, e = `extra_path` and u = `direction`,
    d_ru = e(2D - e) / (2(D - e + r·u)). It is singular where u points away from the satellite.
    """
    distance = torch.linalg.vector_norm(to_satellite, dim=-1)
    return extra_path * (2 * distance - extra_path) / (2 * (distance - extra_path + dot(to_satellite, direction)))
