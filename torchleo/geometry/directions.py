"""Unit vectors, angles and rotations. Azimuth runs from +x towards +y, as in the paper."""

import torch
from jaxtyping import Float64
from torch import Tensor


def dot(a: Float64[Tensor, "... _"], b: Float64[Tensor, "... _"]) -> Float64[Tensor, "..."]:
    """Inner product along the last axis, with broadcasting."""
    return (a * b).sum(-1)


def length_and_direction(
    vector: Float64[Tensor, "*batch 3"],
) -> tuple[Float64[Tensor, "*batch"], Float64[Tensor, "*batch 3"]]:
    """A vector as its length and its unit vector."""
    length = torch.linalg.vector_norm(vector, dim=-1)
    return length, vector / length[..., None]


def unit_vector(
    azimuth: Float64[Tensor, "*batch"], elevation: Float64[Tensor, "*batch"]
) -> Float64[Tensor, "*batch 3"]:
    """The paper's u(θ), for angles in radians."""
    level = elevation.cos()
    return torch.stack([azimuth.cos() * level, azimuth.sin() * level, elevation.sin()], -1)


def angles(
    direction: Float64[Tensor, "*batch 3"],
) -> tuple[Float64[Tensor, "*batch"], Float64[Tensor, "*batch"]]:
    """Azimuth and elevation of a unit vector, in radians."""
    return torch.atan2(direction[..., 1], direction[..., 0]), direction[..., 2].clamp(-1, 1).asin()


def to_global(rotation: Float64[Tensor, "... 3 3"], vector: Float64[Tensor, "... 3"]) -> Float64[Tensor, "... 3"]:
    """R·v: a RIS-local vector in the global frame."""
    return (rotation * vector[..., None, :]).sum(-1)


def to_local(rotation: Float64[Tensor, "... 3 3"], vector: Float64[Tensor, "... 3"]) -> Float64[Tensor, "... 3"]:
    """Rᵀ·v: a global vector in the RIS's frame."""
    return (rotation * vector[..., None]).sum(-2)


def rotation_about(axis_angle: Float64[Tensor, "*batch 3"]) -> Float64[Tensor, "*batch 3 3"]:
    """The right-handed rotation about a vector by its length in radians (Rodrigues' formula)."""
    x, y, z = axis_angle.unbind(-1)
    zero = torch.zeros_like(x)
    cross = torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], -1).unflatten(-1, (3, 3))
    turn = torch.linalg.vector_norm(axis_angle, dim=-1)[..., None, None] / torch.pi
    identity = torch.eye(3, dtype=cross.dtype, device=cross.device)
    return identity + turn.sinc() * cross + 0.5 * (turn / 2).sinc().square() * (cross @ cross)


def across(vector: Tensor, direction: Tensor) -> Tensor:
    """The part of a vector that is at right angles to a unit vector."""
    return vector.addcmul(dot(vector, direction)[..., None], direction, value=-1)
