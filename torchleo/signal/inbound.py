"""The leg from the transmitter to a surface, which is the same wherever the user is."""

import dataclasses
import functools

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.geometry.directions import to_local


@dataclasses.dataclass(frozen=True, eq=False)
class Inbound:
    """Each quantity is worked out when it is first read."""

    vector: Float64[Tensor, "frames 3"]
    """From the RIS to the transmitter, in metres."""
    velocity: Float64[Tensor, "frames 3"]
    """Of the transmitter."""
    rotation: Float64[Tensor, "frames 3 3"]
    """From the surface's axes to the global ones."""

    @functools.cached_property
    def length(self) -> Float64[Tensor, "frames 1"]:
        """d_sr, in metres."""
        return torch.linalg.vector_norm(self.vector, dim=-1, keepdim=True)

    @functools.cached_property
    def direction(self) -> Float64[Tensor, "frames 3"]:
        """The global unit vector towards the transmitter."""
        return self.vector / self.length

    @functools.cached_property
    def incidence(self) -> Float64[Tensor, "frames 3"]:
        """The same, RIS-local."""
        return to_local(self.rotation, self.direction)

    @functools.cached_property
    def range_rate(self) -> Float64[Tensor, "frames 1"]:
        """c·ν_sr: how fast the transmitter closes on the RIS."""
        return -self.products[1] / self.length

    @functools.cached_property
    def local_motion(self) -> Float64[Tensor, "frames 3 2"]:
        """`vector` and `velocity` as columns, RIS-local."""
        return self.rotation.mT @ self._motion

    @functools.cached_property
    def products(self) -> tuple[Tensor, ...]:
        """The inner products of `vector` with itself and with `velocity`, each [frames, 1]."""
        return (self.vector[:, None] @ self._motion).unbind(-1)

    @functools.cached_property
    def _motion(self) -> Float64[Tensor, "frames 3 2"]:
        return torch.stack([self.vector, self.velocity], -1)
