"""The Kalman filter and the Rauch-Tung-Striebel smoother, for a batch of users."""

import dataclasses

import torch
from jaxtyping import Float64
from torch import Tensor
from torch.nn import functional

from torchleo.core.batch import Batch


@dataclasses.dataclass(frozen=True, eq=False)
class Belief(Batch):
    """A Gaussian estimate of a state."""

    mean: Float64[Tensor, "users size"]
    covariance: Float64[Tensor, "users size size"]
    considered: Float64[Tensor, "users size errors"]
    """The mean's sensitivity to errors of unit variance that all measurements share, and that are not estimated."""

    @property
    def total_covariance(self) -> Float64[Tensor, "users size size"]:
        """With those errors: the consider covariance."""
        return self.covariance + self.considered @ self.considered.mT

    def resized(self, size: int) -> "Belief":
        """Of the first entries alone, or with further ones that are exactly 0."""
        more = size - self.mean.shape[-1]
        if not more:
            return self
        mean, covariance = functional.pad(self.mean, (0, more)), functional.pad(self.covariance, (0, more, 0, more))
        return Belief(mean, covariance, functional.pad(self.considered, (0, 0, 0, more)))


@dataclasses.dataclass(frozen=True, eq=False)
class Transition(Batch):
    """One state from another: `matrix` times it, plus an independent Gaussian. It may run forwards or backwards."""

    matrix: Float64[Tensor, "users size size"]
    added: Belief

    @classmethod
    def with_noise(cls, matrix: Tensor, noise: Tensor, like: Belief) -> "Transition":
        """One that adds noise of zero mean and this covariance."""
        return cls(matrix, Belief(torch.zeros_like(like.mean), noise, torch.zeros_like(like.considered)))

    def __call__(self, belief: Belief) -> Belief:
        """The prediction."""
        covariance = self.matrix @ belief.covariance @ self.matrix.mT + self.added.covariance
        return Belief(
            (self.matrix @ belief.mean[..., None])[..., 0] + self.added.mean,
            (covariance + covariance.mT) / 2,
            self.matrix @ belief.considered + self.added.considered,
        )

    def reversed_for(self, earlier: Belief) -> "Transition":
        """The smoother's step back to the state of which the filter believed `earlier`."""
        later = self(earlier)
        variance = later.covariance.diagonal(dim1=-2, dim2=-1)
        # An entry that is known exactly has a row of zeros, and gets no gain.
        regular = later.covariance + torch.where(variance > 0, 1e-15 * variance, 1.0).diag_embed()
        gain = torch.linalg.solve_ex(regular, self.matrix @ earlier.covariance)[0].mT
        kept = _identity(gain) - gain @ self.matrix
        noise = gain @ self.added.covariance @ gain.mT
        return Transition(gain, Transition.with_noise(kept, noise, earlier)(earlier))


def whitener(information: Float64[Tensor, "users rows rows"]) -> Float64[Tensor, "users rows rows"]:
    """W with WᵀW = `information`, which may be singular. It gives a measurement's errors unit variance."""
    information = information.nan_to_num(0.0, 0.0, 0.0)
    diagonal = information.diagonal(dim1=-2, dim2=-1)
    scale = torch.where(diagonal > 0, diagonal, 1.0).sqrt()[..., None, :]
    values, vectors = torch.linalg.eigh(information / (scale * scale.mT))
    return values.clamp_min(0).sqrt()[..., None] * vectors.mT * scale * (diagonal > 0)[..., None, :]


def updated(
    prior: Belief,
    slopes: Float64[Tensor, "users rows size"],
    innovation: Float64[Tensor, "users rows"],
    shared: Float64[Tensor, "users rows errors"],
    frozen: slice = slice(0),
) -> tuple[Belief, Float64[Tensor, " users"]]:
    """The belief after a whitened measurement, and the normalised innovation squared.

    `shared` is the measurement's sensitivity to the considered errors. Joseph's form keeps the covariance positive,
    though a range of millimetres meets a clock that is unknown by kilometres. It also holds for any gain, so the
    `frozen` entries can keep their means, as in Schmidt's filter.
    """
    cross = slopes @ prior.covariance
    spread = cross @ slopes.mT
    solved = torch.linalg.solve_ex(spread + _identity(spread), torch.cat([cross, innovation[..., None]], -1))[0]
    gain = solved[..., :-1].mT
    gain[:, frozen] = 0
    kept = _identity(prior.covariance) - gain @ slopes
    change = Transition(kept, Belief(prior.mean, gain @ gain.mT, gain @ shared))(prior)
    mean = prior.mean + (gain @ innovation[..., None])[..., 0]
    return change.replace(mean=mean), (solved[..., -1] * innovation).sum(-1)


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
