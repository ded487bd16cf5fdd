"""Lengths, closing speeds and strengths of the two paths to a point."""

import dataclasses
import math

import torch
from jaxtyping import Complex, Float64
from torch import Tensor

from torchleo.core.errors import InputError
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.directions import dot, length_and_direction
from torchleo.geometry.surface import cosines_of, element_amplitude, row_steering, steering
from torchleo.model.wavefront import surface_response
from torchleo.signal.frames import Truth
from torchleo.signal.setup import Setup


@dataclasses.dataclass(frozen=True)
class Rays:
    """The two paths to each of some points that stand still."""

    direct_length: Float64[Tensor, "frames points"]
    """d_su, from the satellite to the point, in metres."""
    extra_path: Float64[Tensor, "frames points"]
    """d_sr + d_ru - d_su: how much longer the path through the RIS is."""
    direct_rate: Float64[Tensor, "frames points"]
    """c·ν_su without CFO: how fast the satellite closes on the point."""
    ris_rate: Float64[Tensor, "frames 1"]
    """c·ν_sr: how fast it closes on the RIS."""
    distance: Float64[Tensor, "frames points"]
    """d_ru, from the RIS to the point."""
    outward: Float64[Tensor, "frames points 3"]
    """Global unit vector from the RIS to the point."""
    departure: Float64[Tensor, "frames points 3"]
    """The same, RIS-local: u(θ_ru)."""
    skyward: Float64[Tensor, "frames points 3"]
    """Global unit vector from the point to the satellite."""


def cast_rays(setup: Setup, points: Float64[Tensor, "frames points 3"]) -> Rays:
    """The geometry of the paper's section II-B."""
    direct_length, skyward = length_and_direction(setup.sat_position[:, None] - points)
    distance, outward = length_and_direction(points - setup.ris_position[:, None])
    inbound = setup.inbound
    return Rays(
        direct_length=direct_length,
        extra_path=inbound.length - direct_length + distance,
        direct_rate=-(skyward @ inbound.velocity[..., None])[..., 0],
        ris_rate=inbound.range_rate,
        distance=distance,
        outward=outward,
        departure=outward @ setup.ris_rotation,
        skyward=skyward,
    )


def rays_of_each(setup: Setup, rays: Rays) -> list[Rays]:
    """The rays of each of `setup.surfaces` to the points that the first one's reach."""
    points = setup.ris_position[:, None] + rays.distance[..., None] * rays.outward
    return [rays, *(cast_rays(one, points) for one in setup.surfaces[1:])]


def free_space_amplitude(wavelength: float, length: Float64[Tensor, "*batch"]) -> Float64[Tensor, "*batch"]:
    """λ / (4π·length)."""
    return wavelength / (4 * math.pi * length)


def element_gain_root(setup: Setup, direction: Float64[Tensor, "*batch 3"]) -> Float64[Tensor, "*batch"]:
    """`element_amplitude` of this setup's elements, towards a RIS-local direction."""
    return element_amplitude(direction, setup.spacing_ratio, setup.ris_isotropic)


def relative_amplitude(setup: Setup, rays: Rays) -> Float64[Tensor, "frames points"]:
    """|α_sru / α_su|: the path through one element against the direct path."""
    inbound = setup.inbound
    pattern = element_gain_root(setup, inbound.incidence)[:, None] * element_gain_root(setup, rays.departure)
    last_leg = free_space_amplitude(setup.numerology.wavelength, rays.distance)
    return pattern * last_leg * rays.direct_length / inbound.length


def array_gain(
    setup: Setup, departure: Float64[Tensor, "frames times 3"], distance: Float64[Tensor, "frames times"] | None = None
) -> Complex[Tensor, "frames symbols"]:
    """g[l] = Σ_n ω[l,n]·exp(j(2π/λ) p_n·(u_sat + u_ue)), for one direction or for one in each symbol.

    In the near field, and given the user's distance, the phases are those of spherical waves.
    """
    profile = setup.ris_profile
    if setup.near_field and distance is not None:
        response = surface_response(setup, cosines_of(departure), distance.reciprocal(), profile.dtype)
        return (response @ profile.mT)[:, 0] if departure.shape[1] == 1 else (response * profile).sum(-1)
    frequency = setup.spatial_frequency(cosines_of(departure))
    if departure.shape[1] == 1:
        return (steering(setup.ris_shape, frequency, profile.dtype) @ profile.mT)[:, 0]
    along_x, along_z = row_steering(setup.ris_shape, frequency, profile.dtype)
    return ((profile.unflatten(-1, setup.ris_shape) * along_z[..., None, :]).sum(-1) * along_x).sum(-1)


def delays_and_dopplers(
    setup: Setup, truth: Truth
) -> tuple[Float64[Tensor, "frames paths"], Float64[Tensor, "frames paths"]]:
    """τ at the first sample and ν, of the direct path and the path through each RIS."""
    if truth.clock_bias is None or truth.cfo is None:
        raise InputError("the truth lacks true_clock_bias or true_cfo, which the paths depend on")
    each = [cast_rays(one, truth.position[:, None]) for one in setup.surfaces]
    length = torch.cat([each[0].direct_length, *(rays.direct_length + rays.extra_path for rays in each)], -1)
    range_rate = torch.cat([each[0].direct_rate, *(rays.ris_rate for rays in each)], -1)
    if truth.velocity is not None:
        own_rate = dot(truth.velocity[:, None], torch.cat([each[0].skyward, *(-rays.outward for rays in each)], 1))
        # The position is that at the middle of the frame, and the delay that at its start.
        length, range_rate = length + own_rate * setup.numerology.mid_time, range_rate + own_rate
    return length / SPEED_OF_LIGHT + truth.clock_bias[:, None], range_rate / SPEED_OF_LIGHT + truth.cfo[:, None]


def check_gains(setup: Setup, truth: Truth) -> None:
    """Refuse gains that are not one for each path."""
    paths = 1 + len(setup.surfaces)
    if truth.gains is not None and truth.gains.shape[1:] != (paths,):
        raise InputError(
            f"gains has the shape {list(truth.gains.shape)}; it must be [frames, {paths}], "
            "for the direct path and each surface"
        )


def satellite_to_ris(setup: Setup) -> tuple[Float64[Tensor, " frames"], Float64[Tensor, " frames"]]:
    """τ_sr and ν_sr, the known values about which the user's delays and Dopplers are unwrapped."""
    inbound = setup.inbound
    return inbound.length[:, 0] / SPEED_OF_LIGHT, inbound.range_rate[:, 0] / SPEED_OF_LIGHT
