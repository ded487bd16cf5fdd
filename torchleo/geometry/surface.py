"""The RIS as a uniform planar array. It lies in its local x-z plane and faces +y.

Element n = ix·Nz + iz sits at (ix - (Nx-1)/2, 0, iz - (Nz-1)/2) times the spacing. The array sees a direction only
through its direction cosines, the x and z parts of the unit vector, and a reflection adds those of its two
directions. That sum, times the spacing in half wavelengths, is the path's *spatial frequency*. It repeats every 2.
"""

import torch
from jaxtyping import Complex, Float64
from torch import Tensor

from torchleo.core.devices import constant_table
from torchleo.core.phases import centred_range, outer_phasor, wrap

# Ellingson, arXiv 1912.06759: it gives a half-wavelength cell the gain of its own area.
_ELEMENT_PATTERN_EXPONENT = 0.57


def in_half_wavelengths(spacing: tuple[float, float] | None, wavelength: float) -> tuple[float, float]:
    """A spacing in metres, or None for half a wavelength, over half a wavelength."""
    return (1.0, 1.0) if spacing is None else (2 * spacing[0] / wavelength, 2 * spacing[1] / wavelength)


def per_axis(pairs: Float64[Tensor, "*batch 2"], factors: tuple[float, float]) -> Float64[Tensor, "*batch 2"]:
    """Values for x and z, each times its own factor."""
    if factors == (1.0, 1.0):
        return pairs
    return torch.stack([pairs[..., 0] * factors[0], pairs[..., 1] * factors[1]], -1)


def nearest_to_boresight(
    cosines: Float64[Tensor, "*batch 2"], spacing_ratio: tuple[float, float]
) -> Float64[Tensor, "*batch 2"]:
    """Of all the direction cosines that the array cannot tell from these, the smallest."""
    return per_axis(wrap(per_axis(cosines, spacing_ratio), 2.0), (1 / spacing_ratio[0], 1 / spacing_ratio[1]))


def grating_lobes(
    cosines: Float64[Tensor, "*batch 2"], spacing_ratio: tuple[float, float]
) -> Float64[Tensor, "*batch 8 2"]:
    """The eight nearest cosines that the array cannot tell from these. Those within the unit circle are directions."""
    steps = [(2 * x / spacing_ratio[0], 2 * z / spacing_ratio[1]) for x in (-1, 0, 1) for z in (-1, 0, 1) if x or z]
    return cosines[..., None, :] + torch.tensor(steps, dtype=cosines.dtype, device=cosines.device)


def cosines_of(direction: Float64[Tensor, "*batch 3"]) -> Float64[Tensor, "*batch 2"]:
    """The x and z parts of a RIS-local unit vector."""
    return direction[..., ::2]


def direction_from(cosines: Float64[Tensor, "*batch 2"]) -> Float64[Tensor, "*batch 3"]:
    """The RIS-local unit vector in front of the surface with these cosines."""
    ahead = (1 - cosines.square().sum(-1)).clamp_min(1e-12).sqrt()
    return torch.stack([cosines[..., 0], ahead, cosines[..., 1]], -1)


@constant_table
def element_offsets(shape: tuple[int, int], device: torch.device) -> Float64[Tensor, "2 elements"]:
    """The x and z place of each element, in spacings from the centre."""
    x, z = (centred_range(side, device) for side in shape)
    return torch.stack(torch.meshgrid(x, z, indexing="ij")).flatten(1)


def line_steering(
    side: int, frequency: Float64[Tensor, "*batch"], dtype: torch.dtype
) -> Complex[Tensor, "*batch side"]:
    """The steering vector of one row of elements for a spatial frequency: exp(jπ·offset·frequency)."""
    return outer_phasor(frequency, _half_offsets(side, frequency.device), dtype)


@constant_table
def _half_offsets(side: int, device: torch.device) -> Tensor:
    return centred_range(side, device) / 2


def steering(
    shape: tuple[int, int], frequency: Float64[Tensor, "*batch 2"], dtype: torch.dtype = torch.complex64
) -> Complex[Tensor, "*batch elements"]:
    """The steering vector for a spatial frequency, the paper's a(θ): exp(j(2π/λ) p_n·u) for every element."""
    along_x = line_steering(shape[0], frequency[..., 0], dtype)
    along_z = line_steering(shape[1], frequency[..., 1], dtype)
    return (along_x[..., :, None] * along_z[..., None, :]).flatten(-2)


def element_amplitude(
    direction: Float64[Tensor, "*batch 3"], spacing_ratio: tuple[float, float] = (1.0, 1.0), isotropic: bool = False
) -> Float64[Tensor, "*batch"]:
    """Square root of an element's gain, which is zero behind the surface.

    In front it is π·cos(ψ)^0.57, or 1 if `isotropic`. A cell under half a wavelength square has less, by its area.
    """
    ahead = direction[..., 1]
    if isotropic:
        return (ahead > 0).double()
    boresight_gain = torch.pi * min(1.0, spacing_ratio[0] * spacing_ratio[1])
    return (ahead > 0) * ahead.clamp_min(1e-300) ** (_ELEMENT_PATTERN_EXPONENT / 2) * boresight_gain**0.5


def angle_gradients(direction: Float64[Tensor, "*batch 3"]) -> Float64[Tensor, "*batch 2 2"]:
    """Derivatives of the azimuth and the elevation of a RIS-local unit vector by its two direction cosines."""
    x, y, z = direction.unbind(-1)
    level = 1 - z.square()
    return torch.stack([-1 / y, -x * z / (y * level), torch.zeros_like(x), level.rsqrt()], -1).unflatten(-1, (2, 2))


def fraunhofer_distance(shape: tuple[int, int], spacing_ratio: tuple[float, float], wavelength: float) -> float:
    """2D²/λ in metres, for the surface's diagonal D. From there on, a plane wave errs by under π/8 at any element."""
    return wavelength / 2 * sum((side * ratio) ** 2 for side, ratio in zip(shape, spacing_ratio, strict=True))
