"""The Fisher information on the state with the gains unknown, and its inverse where it is singular."""

import dataclasses

import torch
from jaxtyping import Complex128, Float64
from torch import Tensor

from torchleo.model.jacobian import per_state

# Information below this share of what it was before the gains were eliminated is rounding error.
_SINGULAR = 1e-11
# A quantity is unknown once this share of it, squared, lies where there is no information.
_UNKNOWN = 1e-10


def gain_inverse(
    gram: Complex128[Tensor, "*batch columns columns"], paths: int = 2
) -> Complex128[Tensor, "*batch paths paths"]:
    """Inverse of the paths' Gram matrix; finite even if some coincide or are absent."""
    if paths > 2:
        own = gram[..., :paths, :paths]
        scale = (own.diagonal(dim1=-2, dim2=-1).real + 1e-100).rsqrt()
        balance, identity = (
            scale[..., :, None] * scale[..., None, :],
            torch.eye(paths, dtype=own.dtype, device=own.device),
        )
        return torch.linalg.inv_ex(own * balance + 1e-13 * identity)[0] * balance
    direct, ris = (gram[..., i, i].real * (1 + 1e-14) + 1e-100 for i in (0, 1))
    cross = gram[..., 0, 1]
    determinant = (direct * ris - cross.real.square() - cross.imag.square()).clamp_min(1e-14 * direct * ris)
    entries = torch.stack([ris.to(cross.dtype), -cross, -cross.conj(), direct.to(cross.dtype)], -1)
    return (entries / determinant[..., None]).unflatten(-1, (2, 2))


def state_information(
    gram: Complex128[Tensor, "*batch columns columns"],
    inverse: Complex128[Tensor, "*batch paths paths"],
    gains: Complex128[Tensor, "*batch paths"],
) -> tuple[Float64[Tensor, "*batch state state"], Float64[Tensor, "*batch state"]]:
    """σ²/2 times the Fisher information on the state; and the diagonal that it would have were the gains known.

    With A the basis functions and D their derivatives times the gains, it is the Schur complement
    Re(DᴴD - DᴴA(AᴴA)⁻¹AᴴD).
    """
    paths = gains.shape[-1]
    weights, of_state = per_state(gains, gram.shape[-1] - paths), gram[..., paths:, paths:]
    products = weights.conj()[..., :, None] * weights[..., None, :]
    left = of_state - gram[..., paths:, :paths] @ inverse @ gram[..., :paths, paths:]
    return (products * left).real, (products * of_state).real.diagonal(dim1=-2, dim2=-1)


@dataclasses.dataclass(frozen=True)
class InverseInformation:
    """A pseudo-inverse of a Fisher matrix, which also knows the quantities that the matrix leaves unobservable."""

    covariance_root: Float64[Tensor, "*batch unknowns unknowns"]
    """A square root of the covariance, over the directions that have information."""
    null_space: Float64[Tensor, "*batch unknowns unknowns"]
    """The directions that have none."""
    scale: Float64[Tensor, "*batch unknowns"]
    """What each unknown was divided by, to put the matrix's eigenvalues between 0 and its size."""

    @classmethod
    def of(
        cls, information: Tensor, known_gain_information: Tensor, jacobian: Tensor | None = None
    ) -> "InverseInformation":
        """Invert the results of `state_information`, for the unknowns of `jacobian` or else for the state.

        The covariance is differentiable in `information` and `jacobian`, also where eigenvalues repeat or vanish.
        """
        if jacobian is not None:
            information = jacobian.mT @ information @ jacobian
            known_gain_information = (jacobian.square() * known_gain_information[..., None]).sum(-2)
        # No covariance depends on the scale, so no gradient need pass through it.
        scale = torch.where(known_gain_information > 0, known_gain_information.rsqrt(), 1.0).detach()
        balanced = (information * scale[..., :, None] * scale[..., None, :]).nan_to_num(0.0, 0.0, 0.0)
        values, vectors = torch.linalg.eigh(balanced.detach())
        informed = (values > _SINGULAR)[..., None, :]
        spread = values.clamp_min(_SINGULAR).rsqrt()[..., None, :]
        root = vectors * spread * informed
        if balanced.requires_grad:
            # The derivative of eigenvectors divides by the gaps between eigenvalues. So they serve only as a fixed
            # basis, in which the matrix is the identity, and the gradient passes through its Cholesky factor there.
            whitened = root.mT @ balanced @ root
            whitened = whitened - whitened.detach() + torch.diag_embed(torch.ones_like(values))
            root = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(whitened)[0], root.mT, upper=False).mT
        return cls(root, vectors * ~informed, scale)

    def covariance(
        self, gradients: Float64[Tensor, "... quantities unknowns"]
    ) -> Float64[Tensor, "... quantities quantities"]:
        """Covariance of quantities with these gradients; infinite in the rows and columns of the unobservable."""
        gradients = gradients * self.scale[..., None, :]
        root = gradients @ self.covariance_root
        finite = (gradients @ self.null_space).square().sum(-1) <= _UNKNOWN * gradients.square().sum(-1)
        return torch.where(finite[..., :, None] & finite[..., None, :], root @ root.mT, torch.inf)
