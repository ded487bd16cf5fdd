"""A network's answer: a Gaussian over x, y, z and the direct path's delay. And the layers that correct one."""

import dataclasses

import torch
from jaxtyping import Float64
from torch import Tensor, nn
from torch.nn import functional

from torchleo.core.batch import Batch
from torchleo.estimators.fix import Fix
from torchleo.estimators.reporting import clocks
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.model.rays import cast_rays
from torchleo.signal.snapshot import Snapshot

# A shift of the mean, and a 4×4 matrix that reshapes the covariance.
OUTPUTS = 4 + 16
# The squared Mahalanobis distance at which the loss turns logarithmic. A judgement: χ² with four degrees of freedom
# passes it in five frames of a million.
_ROBUST_BEYOND = 30.0


@dataclasses.dataclass(frozen=True, eq=False)
class Gaussian(Batch):
    """A Gaussian in metres, by its mean and any square root of its covariance."""

    mean: Float64[Tensor, "frames 4"]
    root: Float64[Tensor, "frames 4 4"]

    @property
    def covariance(self) -> Float64[Tensor, "frames 4 4"]:
        """root·rootᵀ, in m²."""
        return self.root @ self.root.mT

    def whiten(self, vectors: Float64[Tensor, "frames count 4"]) -> Float64[Tensor, "frames count 4"]:
        """root⁻¹·v for each vector v, which is then in standard deviations."""
        return torch.linalg.solve_ex(self.root, vectors.mT)[0].mT

    def corrected(self, outputs: Tensor) -> "Gaussian":
        """This Gaussian, shifted and reshaped by a network's outputs in whitened coordinates. Zeros change nothing."""
        shift, shape = outputs[:, :4].double(), outputs[:, 4:].double().unflatten(-1, (4, 4))
        # A soft limit of e^±5 on the change of scale, a judgement, keeps the covariance invertible.
        scale = (5 * (shape.diagonal(dim1=-2, dim2=-1) / 5).tanh()).exp()
        factor = (shape.tril(-1) + torch.eye(4, dtype=shape.dtype, device=shape.device)) * scale[:, None]
        return Gaussian(self.mean + (self.root @ shift[..., None])[..., 0], self.root @ factor)

    def as_fix(self, snapshot: Snapshot) -> Fix:
        """Of a user who stands still, with the clock that the direct path then gives."""
        rays, covariance = cast_rays(snapshot.setup, self.mean[:, None, :3]), self.covariance
        state = functional.pad(self.mean[:, None, 3:], (0, 5))
        clock_bias, cfo = clocks(snapshot, state, rays, torch.zeros_like(rays.outward))
        slope = functional.pad(rays.skyward, (0, 1), value=1.0)
        fix = Fix.from_position(self.mean[:, :3], covariance[:, :3, :3], clock_bias[:, 0], cfo[:, 0])
        return fix.replace(clock_bias_std=(slope @ covariance @ slope.mT)[:, 0, 0].sqrt() / SPEED_OF_LIGHT)

    def negative_log_likelihood(self, target: Float64[Tensor, "frames 4"]) -> Float64[Tensor, " frames"]:
        """Of `target`, up to a constant. Far out it grows only logarithmically, so no outlier dominates a batch."""
        distance = self.whiten((target - self.mean)[:, None]).square().sum((1, 2))
        robust = (
            distance.clamp_max(_ROBUST_BEYOND)
            + _ROBUST_BEYOND * (distance.clamp_min(_ROBUST_BEYOND) / _ROBUST_BEYOND).log()
        )
        return robust / 2 + torch.linalg.slogdet(self.root)[1]


def zeroed(layer: nn.Linear) -> nn.Linear:
    """The layer, with outputs that start at zero."""
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


class Perceptron(nn.Module):
    """A residual multilayer perceptron with layer normalisation and gated linear units. Its outputs start at zero."""

    def __init__(self, inputs: int, width: int, depth: int, outputs: int = OUTPUTS) -> None:
        super().__init__()
        self.first = nn.Linear(inputs, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.GLU(), nn.Linear(width, width))
            for _ in range(depth)
        )
        self.last = zeroed(nn.Linear(width, outputs))

    def forward(self, features: Tensor) -> Tensor:
        """[..., inputs] → [..., outputs]."""
        hidden = self.first(features.nan_to_num(0.0, 0.0, 0.0).clamp(-10, 10).float())
        for block in self.blocks:
            hidden = hidden + block(hidden)
        # Small steps at first: the starting point is already good. The factor is a judgement.
        return 0.25 * self.last(hidden)
