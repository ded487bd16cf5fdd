"""What errors in the surface's pose and in the transmitter's state do, to first order, where their sigmas are known."""

import math

import torch
from jaxtyping import Float64
from torch import Tensor
from torch.nn import functional

from torchleo.geometry.directions import across, length_and_direction
from torchleo.model.layout import joined, state_size
from torchleo.model.rays import Rays, rays_of_each
from torchleo.model.state import COSINES, CURVATURE, RIS_DELAY, Sensitivity
from torchleo.signal.setup import SIGMAS, Setup

_SHIFT, _TURN, _SAT_SHIFT, _SAT_VELOCITY = (slice(first, first + 3) for first in range(0, 12, 3))


def has_geometry_errors(setup: Setup) -> bool:
    """Whether the setup states any sigma."""
    return any(getattr(one, name) is not None for one in setup.surfaces for name in SIGMAS)


def geometry_errors(setup: Setup, rays: Rays) -> Sensitivity:
    """Jacobians by twelve independent errors of unit variance, three for each of `SIGMAS`; then six for
    each further surface.

    They hold at a fixed delay and range rate of the direct path. What moves both paths alike then shows in the clock
    alone, and a hundred metres of it cannot drown the millimetres between the paths in rounding.
    """
    if setup.further_surfaces:
        parts = [geometry_errors(*pair) for pair in zip(setup.surfaces, rays_of_each(setup, rays), strict=True)]
        more, rows = 6 * (len(parts) - 1), [functional.pad(parts[0].of_state, (0, 6 * (len(parts) - 1)))]
        for index, part in enumerate(parts[1:]):
            own, shared = part.of_state.split(6, -1)
            rows.append(
                torch.cat([torch.zeros_like(own), shared, functional.pad(own, (6 * index, more - 6 * index - 6))], -1)
            )
        return Sensitivity(joined(rows, -2), functional.pad(parts[0].of_user, (0, more)))
    inbound_length, inbound = length_and_direction(setup.to_satellite[:, None])
    outward, skyward, distance = rays.outward, rays.skyward, rays.distance[..., None]
    both, axes = inbound + outward, setup.ris_rotation.mT[:, None, ::2].expand(-1, outward.shape[1], -1, -1)
    by_incidence = across(axes, inbound[..., None, :]) / inbound_length[..., None, None]

    of_state = outward.new_zeros(*outward.shape[:-1], state_size(setup), 12)
    of_state[..., RIS_DELAY, _SHIFT] = -both
    of_state[..., RIS_DELAY, _SAT_SHIFT] = inbound - skyward
    of_state[..., COSINES, _SHIFT] = -across(axes, outward[..., None, :]) / distance[..., None] - by_incidence
    of_state[..., COSINES, _TURN] = torch.linalg.cross(axes, both[..., None, :]) * math.radians(1)
    of_state[..., COSINES, _SAT_SHIFT] = by_incidence
    if setup.near_field:
        of_state[..., CURVATURE, _SHIFT] = outward / distance.square()

    of_user = outward.new_zeros(*outward.shape[:-1], 5, 12)
    of_user[..., 3, _SAT_SHIFT] = -skyward
    of_user[..., 4, _SAT_SHIFT] = across(setup.sat_velocity[:, None], skyward) / rays.direct_length[..., None]
    of_user[..., 4, _SAT_VELOCITY] = skyward
    sigmas = _sigmas(setup)[:, None, None]
    return Sensitivity(of_state * sigmas, of_user * sigmas)


def _sigmas(setup: Setup) -> Float64[Tensor, "frames 12"]:
    given = (getattr(setup, name) for name in SIGMAS)
    return torch.cat([torch.zeros_like(setup.ris_position) if one is None else one for one in given], -1)
