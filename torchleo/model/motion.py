"""How a user's motion within a frame changes the RIS path: its direction turns, and its length is not quite linear.

Each element's phase is smooth in time. So it is worked out at a few Chebyshev nodes, and interpolated to the symbols.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Complex, Complex128, Float64
from torch import Tensor

from torchleo.core.devices import constant_table
from torchleo.core.phases import phasor
from torchleo.geometry.directions import dot
from torchleo.geometry.surface import per_axis, steering
from torchleo.model.rays import cast_rays
from torchleo.model.state import COSINE_RATES, COSINES, CURVATURE, position_of, velocity_of
from torchleo.model.wavefront import surface_response
from torchleo.signal.numerology import Numerology
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import centred_times

# Of a corner element's phasor, for a user at the speed limit who is as far from the surface as its diagonal is long.
# It falls steeply with the distance.
_INTERPOLATION_ERROR = 2e-5


class Motion(NamedTuple):
    """What multiplies element n's path in symbol l: common[l]·Σ_r basis[r,l]·at_nodes[r,n]."""

    at_nodes: Complex[Tensor, "frames points nodes elements"]
    basis: Complex[Tensor, "nodes symbols"]
    common: Complex128[Tensor, "frames points symbols"]

    @classmethod
    def of(cls, setup: Setup, state: Float64[Tensor, "frames points state"]) -> "Motion":
        """Of the user at each state."""
        numerology, limit, dtype = setup.numerology, setup.search.max_speed, setup.ris_profile.dtype
        times, (nodes, basis) = centred_times(numerology, setup.device), _nodes(numerology, limit, dtype, setup.device)
        rays = cast_rays(setup, position_of(setup, state))
        velocity = velocity_of(setup, state, rays)
        # Noise can make the velocity far larger than it may be, and its square would then do harm.
        velocity = velocity * (limit / torch.linalg.vector_norm(velocity, dim=-1, keepdim=True).clamp_min(limit))
        receding, distance = dot(velocity, rays.outward)[..., None], rays.distance.clamp_min(1.0)[..., None]
        bend = (dot(velocity, velocity)[..., None] - receding.square()) / (2 * distance) * times.square()
        common = phasor(-bend / numerology.wavelength) * (-receding / distance * times).exp()
        turn = state[..., None, COSINE_RATES] * nodes[:, None]
        if not setup.near_field:
            return cls(steering(setup.ris_shape, per_axis(turn, setup.spacing_ratio), dtype), basis, common)
        curvature = state[..., CURVATURE, None]
        cosines, later = state[..., None, COSINES] + turn, curvature / (1 + curvature * receding * nodes)
        turned = surface_response(setup, cosines.flatten(1, 2), later.flatten(1), dtype).unflatten(1, later.shape[1:])
        at_middle = surface_response(setup, state[..., COSINES], curvature[..., 0], dtype)
        return cls(turned * at_middle.conj()[:, :, None], basis, common)


def profile_with_motion(
    setup: Setup, state: Float64[Tensor, "frames points state"]
) -> Complex[Tensor, "frames points symbols elements"]:
    """The profiles as a moving user sees them."""
    at_nodes, basis, common = Motion.of(setup, state)
    return ((common.to(basis.dtype)[..., None] * basis.mT) @ at_nodes).mul_(setup.ris_profile[:, None])


@constant_table
def _nodes(numerology: Numerology, max_speed: float, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Their times from the middle of the frame, and each one's Lagrange polynomial at the symbols."""
    times = centred_times(numerology, device)
    half = max(numerology.mid_time, float(numerology.symbol_starts[-1]) - numerology.mid_time)
    # A phasor that turns by ±θ is interpolated on n nodes to within 2(θ/2)ⁿ/n!.
    swing, count, error = math.pi * max_speed * half / numerology.wavelength, 0, 2.0
    while count < numerology.symbols and (count < 2 or error > _INTERPOLATION_ERROR):
        count += 1
        error *= swing / (2 * count)
    if count == numerology.symbols:
        return times, torch.eye(count, dtype=dtype, device=device)
    orders = torch.arange(count, dtype=torch.float64, device=device)
    angles = (orders + 0.5) * (math.pi / count)
    polynomials = (orders[:, None] * (times / half).clamp(-1, 1).acos()).cos()
    return half * angles.cos(), ((2 * (angles[:, None] * orders).cos() @ polynomials - 1) / count).to(dtype)
