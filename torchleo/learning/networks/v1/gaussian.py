"""A network's answer: a Gaussian over x, y, z and the direct path's delay."""

import dataclasses

import torch
from jaxtyping import Float64
from torch import Tensor, nn

from torchleo.core.batch import Batch

OUTPUTS = 4 + 16
_TAIL = 30.0


@dataclasses.dataclass(frozen=True, eq=False)
class Gaussian(Batch):
    """`root` is any square root of the covariance."""

    mean: Float64[Tensor, "frames 4"]
    root: Float64[Tensor, "frames 4 4"]

    @property
    def covariance(self) -> Float64[Tensor, "frames 4 4"]:
        """root·rootᵀ."""
        return self.root @ self.root.mT

    def whiten(self, vectors: Float64[Tensor, "frames count 4"]) -> Float64[Tensor, "frames count 4"]:
        """Vectors in units of the standard deviation."""
        return torch.linalg.solve_ex(self.root, vectors.mT)[0].mT

    def corrected(self, outputs: Tensor) -> "Gaussian":
        """Moved and reshaped by a network's outputs, which are in units of this Gaussian. Zeros change nothing."""
        shift, shape = outputs[:, :4].double(), outputs[:, 4:].double().unflatten(-1, (4, 4))
        scale = (5 * (shape.diagonal(dim1=-2, dim2=-1) / 5).tanh()).exp()
        factor = (shape.tril(-1) + torch.eye(4, dtype=shape.dtype, device=shape.device)) * scale[:, None]
        return Gaussian(self.mean + (self.root @ shift[..., None])[..., 0], self.root @ factor)

    def negative_log_likelihood(self, target: Float64[Tensor, "frames 4"]) -> Float64[Tensor, " frames"]:
        """Negative log-likelihood, which weighs every SNR alike. Its tail is bent, so no outlier rules a batch."""
        distance = self.whiten((target - self.mean)[:, None]).square().sum((1, 2))
        bent = distance.clamp_max(_TAIL) + _TAIL * (distance.clamp_min(_TAIL) / _TAIL).log()
        return bent / 2 + torch.linalg.slogdet(self.root)[1]


class Perceptron(nn.Module):
    """A residual multilayer perceptron whose outputs start at zero."""

    def __init__(self, inputs: int, width: int, depth: int) -> None:
        super().__init__()
        self.first = nn.Linear(inputs, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.GLU(), nn.Linear(width, width))
            for _ in range(depth)
        )
        self.last = nn.Linear(width, OUTPUTS)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, features: Tensor) -> Tensor:
        """[frames, inputs] → [frames, OUTPUTS]."""
        hidden = self.first(features.nan_to_num(0.0, 0.0, 0.0).clamp(-10, 10).float())
        for block in self.blocks:
            hidden = hidden + block(hidden)
        # Small steps at first: the starting point is already good.
        return 0.25 * self.last(hidden)
