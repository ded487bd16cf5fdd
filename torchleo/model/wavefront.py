"""The phase that a path takes from each element of the surface, for plane waves and for spherical ones.

A point is given by its direction cosines u and its *curvature* ρ, which is one over its distance. The element at p is
nearer to it than the surface's centre by (2u·p - ρ|p|²) / (1 + √(1 - 2ρu·p + ρ²|p|²)). That is exact, and at ρ = 0
it is the plane wave's u·p. Only the phase follows it: all elements keep the amplitude of the centre.
"""

import math

import torch
from jaxtyping import Complex, Float64
from torch import Tensor

from torchleo.core.devices import constant_table
from torchleo.core.phases import phasor
from torchleo.geometry.surface import cosines_of, element_positions, steering
from torchleo.signal.setup import Setup

# The search focuses at these multiples of one over the Fraunhofer distance. Midway between two it loses 0.9 dB.
CURVATURE_CELL = 11.0
_FOCI = (0.5, 1.5, 2.5)
NEAREST_SEARCHED = 1 / (CURVATURE_CELL * len(_FOCI))


def surface_response(
    setup: Setup,
    cosines: Float64[Tensor, "frames points 2"],
    curvature: Float64[Tensor, "frames points"],
    dtype: torch.dtype = torch.complex64,
) -> Complex[Tensor, "frames points elements"]:
    """a(θ_rs) ⊙ a(θ_ru), from the transmitter to each point. The curvature counts only in the near field."""
    if not setup.near_field:
        return steering(setup.ris_shape, setup.spatial_frequency(cosines), dtype)
    return _with_incidence(setup, _advance(setup, cosines, curvature)[0], dtype)


def response_and_slopes(
    setup: Setup, cosines: Float64[Tensor, "frames points 2"], curvature: Float64[Tensor, "frames points"]
) -> Complex[Tensor, "frames points rows elements"]:
    """`surface_response`, then its derivatives by the two cosines and, in the near field, by the curvature."""
    dtype = setup.ris_profile.dtype
    if not setup.near_field:
        factors = _plane_factors(setup.ris_shape, setup.spacing_ratio, dtype, setup.device)
        return surface_response(setup, cosines, curvature, dtype)[..., None, :] * factors
    places, (advance, stretch) = _places(setup), _advance(setup, cosines, curvature)
    by_curvature = (advance.square() - places.square().sum(0)) / 2
    slopes = torch.stack([*places[:, None, None].expand(-1, *advance.shape), by_curvature], -2) / stretch[..., None, :]
    response = _with_incidence(setup, advance, dtype)[..., None, :]
    return torch.cat([response, response * (slopes * (1j * math.tau / setup.numerology.wavelength)).to(dtype)], -2)


def focused_profile(
    setup: Setup, cosines: Float64[Tensor, "frames 2"], curvature: Float64[Tensor, " frames"]
) -> Complex[Tensor, "frames symbols elements"]:
    """The profiles times the lens that makes plane waves exact for this point, and nearly so about it."""
    if not setup.near_field:
        return setup.ris_profile
    plane = steering(setup.ris_shape, setup.spatial_frequency(cosines[:, None]), setup.ris_profile.dtype)
    return setup.ris_profile * (
        surface_response(setup, cosines[:, None], curvature[:, None], plane.dtype) * plane.conj()
    )


def search_curvatures(setup: Setup) -> tuple[float, ...]:
    """The curvatures at which a search over the directions is repeated, in 1/m."""
    return tuple(CURVATURE_CELL * focus / setup.fraunhofer_distance for focus in _FOCI) if setup.near_field else (0.0,)


def profile_for_search(setup: Setup, curvature: float) -> Complex[Tensor, "frames symbols elements"]:
    """`focused_profile` for the point on the surface's normal with this curvature."""
    if not setup.near_field:
        return setup.ris_profile
    boresight = setup.ris_position.new_zeros(len(setup), 2)
    return focused_profile(setup, boresight, boresight[:, 0] + curvature)


def _places(setup: Setup) -> Float64[Tensor, "2 elements"]:
    """The x and z place of each element, in metres from the centre."""
    return element_positions(setup.ris_shape, setup.spacing_ratio, setup.device) * (setup.numerology.wavelength / 2)


def _advance(setup: Setup, cosines: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """By how many metres each element is nearer to the point than the centre is; and the ratio of their distances."""
    places, curvature = _places(setup), curvature[..., None]
    numerator = 2 * cosines @ places - curvature * places.square().sum(0)
    stretch = (1 - curvature * numerator).clamp_min(1e-12).sqrt()
    return numerator / (1 + stretch), stretch


def _with_incidence(setup: Setup, advance: Tensor, dtype: torch.dtype) -> Tensor:
    curvature = setup.inbound.length.reciprocal()
    incoming = _advance(setup, cosines_of(setup.incidence)[:, None], curvature)[0]
    return phasor((advance + incoming) / setup.numerology.wavelength, dtype)


@constant_table
def _plane_factors(
    shape: tuple[int, int], spacing_ratio: tuple[float, float], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """What turns a steering vector into itself, and into its derivatives by the two cosines: [3, elements]."""
    slopes = 1j * math.pi * element_positions(shape, spacing_ratio, device)
    return torch.cat([torch.ones_like(slopes[:1]), slopes]).to(dtype)
