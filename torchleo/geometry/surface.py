"""The RIS as a uniform planar array. It lies in its local x-z plane and faces +y.

Element n = ix·Nz + iz sits at (ix - (Nx-1)/2, 0, iz - (Nz-1)/2) times the spacing. The array sees a direction only
through its direction cosines, the x and z parts of the unit vector, and a reflection adds those of its two
directions. That sum, times the spacing in half wavelengths, is the path's *spatial frequency*. It repeats every 2.
"""

import torch
from jaxtyping import Complex, Float64
from torch import Tensor

from torchleo.core.constants import constant
from torchleo.core.devices import constant_table
from torchleo.core.phases import Tones, centred_range, wrap

# Ellingson, arXiv 1912.06759: it gives a half-wavelength cell the gain of its own area.
_ELEMENT_PATTERN_EXPONENT = 0.57


def in_half_wavelengths(spacing: tuple[float, float] | None, wavelength: float) -> tuple[float, float]:
    """A spacing in metres, or None for half a wavelength, over half a wavelength."""
    return (1.0, 1.0) if spacing is None else (2 * spacing[0] / wavelength, 2 * spacing[1] / wavelength)


def per_axis(pairs: Float64[Tensor, "*batch 2"], factors: tuple[float, float]) -> Float64[Tensor, "*batch 2"]:
    """Values for x and z, each times its own factor."""
    if factors == (1.0, 1.0):
        return pairs
    return pairs * constant(factors, pairs.device)


def nearest_to_boresight(
    cosines: Float64[Tensor, "*batch 2"], spacing_ratio: tuple[float, float]
) -> Float64[Tensor, "*batch 2"]:
    """Of all the direction cosines that the array cannot tell from these, the smallest."""
    return per_axis(wrap(per_axis(cosines, spacing_ratio), 2.0), (1 / spacing_ratio[0], 1 / spacing_ratio[1]))


def grating_lobes(
    cosines: Float64[Tensor, "*batch 2"], spacing_ratio: tuple[float, float]
) -> Float64[Tensor, "*batch 8 2"]:
    """The eight nearest cosines that the array cannot tell from these. Those within the unit circle are directions."""
    steps = ((2 * x / spacing_ratio[0], 2 * z / spacing_ratio[1]) for x in (-1, 0, 1) for z in (-1, 0, 1) if x or z)
    return cosines[..., None, :] + constant(tuple(steps), cosines.device)


def cosines_of(direction: Float64[Tensor, "*batch 3"]) -> Float64[Tensor, "*batch 2"]:
    """The x and z parts of a RIS-local unit vector."""
    return direction[..., ::2]


def direction_from(cosines: Float64[Tensor, "*batch 2"]) -> Float64[Tensor, "*batch 3"]:
    """The RIS-local unit vector in front of the surface with these cosines."""
    x, z = cosines.unbind(-1)
    ahead = constant(1.0, x.device).addcmul(x, x, value=-1).addcmul(z, z, value=-1)
    return torch.stack([x, ahead.clamp_min(1e-12).sqrt(), z], -1)


@constant_table
def element_offsets(shape: tuple[int, int], device: torch.device) -> Float64[Tensor, "2 elements"]:
    """The x and z place of each element, in spacings from the centre."""
    x, z = (centred_range(side, device) for side in shape)
    return torch.stack(torch.meshgrid(x, z, indexing="ij")).flatten(1)


def element_positions(
    shape: tuple[int, int], spacing_ratio: tuple[float, float], device: torch.device
) -> Float64[Tensor, "2 elements"]:
    """The x and z place of each element, in half wavelengths from the centre."""
    return per_axis(element_offsets(shape, device).mT, spacing_ratio).mT


def line_steering(
    side: int, frequency: Float64[Tensor, "*batch"], dtype: torch.dtype
) -> Complex[Tensor, "*batch side"]:
    """The steering vector of one row of elements for a spatial frequency: exp(jπ·offset·frequency)."""
    return _row_tones((side,), frequency.device)(frequency, dtype)


@constant_table
def _row_tones(sides: tuple[int, ...], device: torch.device) -> Tones:
    """Of a row of each of these lengths, carried on to the longest."""
    index = torch.arange(max(sides), dtype=torch.float64, device=device)
    return Tones.of(torch.stack([index - (side - 1) / 2 for side in sides]).squeeze(0) / 2)


def row_steering(
    shape: tuple[int, int], frequency: Float64[Tensor, "*batch 2"], dtype: torch.dtype
) -> tuple[Complex[Tensor, "*batch x"], Complex[Tensor, "*batch z"]]:
    """`line_steering` along x and along z."""
    along_x, along_z = _row_tones(tuple(shape), frequency.device)(frequency, dtype).unbind(-2)
    return along_x[..., : shape[0]], along_z[..., : shape[1]]


def steering(
    shape: tuple[int, int], frequency: Float64[Tensor, "*batch 2"], dtype: torch.dtype = torch.complex64
) -> Complex[Tensor, "*batch elements"]:
    """The steering vector for a spatial frequency, the paper's a(θ): exp(j(2π/λ) p_n·u) for every element."""
    along_x, along_z = row_steering(shape, frequency, dtype)
    return (along_x.unsqueeze(-1) * along_z.unsqueeze(-2)).flatten(-2)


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
    level, by_x = constant(1.0, z.device).addcmul(z, z, value=-1), constant(-1.0, z.device) / y
    zero = constant(0.0, z.device).expand_as(z)
    return torch.stack([by_x, by_x * x * z / level, zero, level.rsqrt()], -1).unflatten(-1, (2, 2))


def fraunhofer_distance(shape: tuple[int, int], spacing_ratio: tuple[float, float], wavelength: float) -> float:
    """2D²/λ in metres, for the surface's diagonal D. From there on, a plane wave errs by under π/8 at any element."""
    return wavelength / 2 * sum((side * ratio) ** 2 for side, ratio in zip(shape, spacing_ratio, strict=True))
