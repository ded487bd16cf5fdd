"""The RIS as an array. It lies in its local x-z plane and faces +y.

Element n = ix·Nz + iz sits at (ix - (Nx-1)/2, 0, iz - (Nz-1)/2)·λ/2. The array sees a direction only through
its *cosines*, the x and z parts of the unit vector; a reflection adds those of its two directions.
"""

import torch
from jaxtyping import Complex, Float64
from torch import Tensor

from torchleo.core.phases import centred_range, outer_phasor

_ELEMENT_PATTERN_EXPONENT = 0.57


def cosines_of(direction: Float64[Tensor, "*batch 3"]) -> Float64[Tensor, "*batch 2"]:
    """The x and z parts of a RIS-local unit vector."""
    return direction[..., ::2]


def direction_from(cosines: Float64[Tensor, "*batch 2"]) -> Float64[Tensor, "*batch 3"]:
    """The RIS-local unit vector in front of the surface with these cosines."""
    ahead = (1 - cosines.square().sum(-1)).clamp_min(1e-12).sqrt()
    return torch.stack([cosines[..., 0], ahead, cosines[..., 1]], -1)


def element_offsets(shape: tuple[int, int], device: torch.device) -> Float64[Tensor, "2 elements"]:
    """The x and z place of each element, in half wavelengths from the centre."""
    x, z = (centred_range(side, device) for side in shape)
    return torch.stack(torch.meshgrid(x, z, indexing="ij")).flatten(1)


def line_steering(side: int, cosine: Float64[Tensor, "*batch"], dtype: torch.dtype) -> Complex[Tensor, "*batch side"]:
    """exp(jπ·offset·cosine) along one row of elements."""
    return outer_phasor(cosine, centred_range(side, cosine.device) / 2, dtype)


def steering(
    shape: tuple[int, int], cosines: Float64[Tensor, "*batch 2"], dtype: torch.dtype = torch.complex64
) -> Complex[Tensor, "*batch elements"]:
    """The paper's a(θ): exp(j(2π/λ) p_n·u) for every element."""
    along_x = line_steering(shape[0], cosines[..., 0], dtype)
    along_z = line_steering(shape[1], cosines[..., 1], dtype)
    return (along_x[..., :, None] * along_z[..., None, :]).flatten(-2)


def element_amplitude(direction: Float64[Tensor, "*batch 3"]) -> Float64[Tensor, "*batch"]:
    """Square root of the element gain π·cos(ψ)^0.57 (Ellingson, arXiv 1912.06759); zero behind."""
    ahead = direction[..., 1]
    return (ahead > 0) * ahead.clamp_min(1e-300) ** (_ELEMENT_PATTERN_EXPONENT / 2) * torch.pi**0.5
