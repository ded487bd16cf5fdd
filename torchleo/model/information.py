"""The Fisher information on the state with the gains unknown, and its inverse where it is singular."""

import dataclasses
import math

import torch
from jaxtyping import Complex128, Float64
from torch import Tensor

from torchleo.core.batch import less_product
from torchleo.core.constants import constant, identity_matrix
from torchleo.core.devices import constant_table
from torchleo.model.jacobian import per_state

# Information below this share of what it was before the gains were eliminated is rounding error.
_SINGULAR = 3e-12
# A quantity is unknown once this share of it lies where there is no information.
_UNKNOWN = 1e-5


def gain_inverse(
    gram: Complex128[Tensor, "*batch columns columns"], paths: int = 2
) -> Complex128[Tensor, "*batch paths paths"]:
    """Inverse of the paths' Gram matrix; finite even if some coincide or are absent."""
    floor, loading = _diagonal_loading(paths, gram.device)
    return torch.linalg.inv_ex(floor.addcmul(gram[..., :paths, :paths], loading))[0]


@constant_table
def _diagonal_loading(paths: int, device: torch.device) -> tuple[Tensor, Tensor]:
    diagonal = identity_matrix(paths, device, torch.complex128)
    return 1e-100 * diagonal, 1 + (1e-14 if paths == 2 else 1e-13) * diagonal


def state_information(
    gram: Complex128[Tensor, "*batch columns columns"],
    inverse: Complex128[Tensor, "*batch paths paths"],
    gains: Complex128[Tensor, "*batch paths"],
) -> tuple[Float64[Tensor, "*batch state state"], Float64[Tensor, "*batch state"]]:
    """σ²/2 times the Fisher information on the state; and the diagonal that it would have were the gains known.

    With A the basis functions and D their derivatives times the gains, it is the Schur complement
    Re(DᴴD - DᴴA(AᴴA)⁻¹AᴴD).
    """
    return with_gains_eliminated(gram, inverse @ gram[..., : gains.shape[-1], gains.shape[-1] :], gains)[:2]


def with_gains_eliminated(products: Tensor, solved: Tensor, gains: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`state_information`, then Re(Dᴴ·residual) for any data whose columns stand after the Gram matrix's.

    `solved` is (AᴴA)⁻¹ times the paths' rows of `products`, from the state's columns on.
    """
    paths, size = gains.shape[-1], products.shape[-2] - gains.shape[-1]
    with_paths, of_state = products[..., paths:, :paths], products[..., paths:, paths:]
    weights = per_state(gains, size)
    conjugate = weights.conj_physical()
    left = less_product(of_state, with_paths, solved) * conjugate.unsqueeze(-1)
    known = (conjugate * weights).real * of_state.diagonal(dim1=-2, dim2=-1).real
    return (left[..., :size] * weights.unsqueeze(-2)).real, known, left[..., size:].real


@dataclasses.dataclass(frozen=True)
class InverseInformation:
    """A pseudo-inverse of a Fisher matrix, which also knows the quantities that the matrix leaves unobservable."""

    root: Float64[Tensor, "*batch unknowns unknowns"]
    """The lower Cholesky factor of the scaled matrix, with unit information added wherever it has none."""
    null_space: Float64[Tensor, "*batch unknowns unknowns"]
    """The projector on the directions that have none."""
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
            known_gain_information = (known_gain_information[..., None, :] @ jacobian.square())[..., 0, :]
        # No covariance depends on the scale, so no gradient need pass through it.
        scale = known_gain_information.detach().rsqrt().nan_to_num(1.0, 1.0, 1.0)
        balanced = (information * scale[..., :, None] * scale[..., None, :]).nan_to_num(0.0, 0.0, 0.0)
        null_space = _null_projector(balanced.detach())
        # The square is sharper, and so leaves alone what the projector's own edge counts as observable.
        root, failed = torch.linalg.cholesky_ex(balanced + null_space @ null_space.mT)
        # A matrix that rounding has left indefinite vouches for nothing.
        return cls(
            root, null_space.addcmul(failed[..., None, None], identity_matrix(root.shape[-1], root.device)), scale
        )

    def covariance(
        self, gradients: Float64[Tensor, "... quantities unknowns"]
    ) -> Float64[Tensor, "... quantities quantities"]:
        """Covariance of quantities with these gradients; infinite in the rows and columns of the unobservable."""
        gradients = gradients * self.scale[..., None, :]
        whitened = torch.linalg.solve_triangular(self.root, gradients.mT, upper=False)
        unknown, whole = (torch.linalg.vector_norm(one, dim=-1) for one in (gradients @ self.null_space, gradients))
        finite = unknown <= _UNKNOWN * whole
        return torch.where(
            finite[..., :, None] & finite[..., None, :], whitened.mT @ whitened, constant(math.inf, whole.device)
        )


def _null_projector(matrix: Tensor) -> Tensor:
    """On the eigenvectors of a symmetric matrix whose eigenvalues λ are rounding error.

    An eigendecomposition would make the host wait for a GPU. With ε = `_SINGULAR`, the imaginary part of ε/(λ - jε) is
    ε²/(λ² + ε²), and its fourth power is a step from 1 to 0 at |λ| = ε.
    """
    shifted = (matrix / _SINGULAR).sub(identity_matrix(matrix.shape[-1], matrix.device, torch.complex128), alpha=1j)
    step = torch.linalg.inv_ex(shifted)[0].imag
    step = step @ step
    return step @ step
