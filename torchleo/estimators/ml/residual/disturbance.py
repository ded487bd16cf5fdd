"""How far a flawed surface, and echoes of the RIS path, may have moved the fit.

Both add to the RIS path a random field over the surface's elements and the frequency. Its phase slopes pass for a
change of direction and of delay, and leave no residual. Its amplitude slopes and its curvature do leave one, and are
about as large. So they measure the field's power near the path, as the quadrature output of a monopulse radar does.
"""

import dataclasses
import math

import torch
from jaxtyping import Bool, Complex64, Float64
from torch import Tensor
from torch.nn import functional

from torchleo.core.batch import Batch
from torchleo.core.devices import constant_table
from torchleo.core.phases import power, squared_norm
from torchleo.estimators.ml.fitting import Fit
from torchleo.geometry.surface import element_positions
from torchleo.model.motion import profile_with_motion
from torchleo.model.state import COSINES, CURVATURE, RATES, RIS_DELAY
from torchleo.model.wavefront import surface_response
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot, slow_time_response

# The field's power in one resolution cell, over the path's, is log-uniform between these.
_LEVELS, _LEVEL_POINTS = (2e-5, 0.1), 16
# The prior probability that there is a field at all.
_IF_EXPECTED, _IF_UNEXPECTED = 0.9, 1e-4
# The field is strongest in the path's own direction, and so few terms leave its power uncertain. These factors on the
# variances make the 95% region hold on validation frames of `dense-urban` and `traced-city`.
_ON_DIRECTION, _ON_QUADRATURE = 6.0, 3.0
# Beams that are all alike excite few modes of the surface. A mode this much weaker than with random profiles is absent.
_RIDGE = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Disturbance(Batch):
    """The evidence in the residual of each frame's single fit. Vectors of three are the RIS delay and the cosines."""

    log_likelihoods: Float64[Tensor, "frames 3 levels"]
    """Of each level of the field, zero first: across the delay, then twice across the direction."""
    unit_covariance: Float64[Tensor, "frames 3 3"]
    """Of the fit's error in a field of level 1."""
    quadrature: Float64[Tensor, "frames 3"]
    """The imaginary part of the fit's error. A single echo puts it along the real part."""
    strength: Float64[Tensor, "frames 3"]
    """What a field of level 1 would put into the quadrature, over the noise."""
    curvature_share: Float64[Tensor, "frames 2 state"]
    """From the cosines' variances to the curvature's, which the field raises by as much as theirs. Elsewhere 0."""

    @classmethod
    def measure(
        cls,
        snapshot: Snapshot,
        fit: Fit,
        residuals: Complex64[Tensor, "frames 2 symbols"],
        noises: Float64[Tensor, "frames 2"],
        bandwidth: Float64[Tensor, " frames"],
    ) -> "Disturbance":
        """From the dynamic residual along the RIS path's response and along its slope, and the noise in each.

        `bandwidth` is the RMS bandwidth, in radians a metre.
        """
        basis, factor, coupling = _modes(snapshot, fit.state)
        gain = (fit.gains[:, 0, 1] * squared_norm(fit.band[:, 0, 1]).sqrt())[:, None] * noises.rsqrt()
        outputs = (residuals.to(basis.dtype) @ basis.mH) * (gain.sgn().conj() * noises.rsqrt())[..., None]
        strength = power(gain)[..., None] * coupling.diagonal(dim1=-2, dim2=-1).real[:, None]
        of_delay = _log_likelihoods(outputs[:, 1, :3], strength[:, 1, :3], fitted=1)
        of_direction = _log_likelihoods(outputs[:, 0, 1:], strength[:, 0, 1:], fitted=2)

        # From the first mode along the slope to a delay, and from the next two along the response to the cosines.
        to_state = torch.zeros_like(factor[:, :3, :3])
        to_state[:, 0, 0] = 1 / (factor[:, 0, 0] * bandwidth.clamp_min(1e-100))
        to_state[:, 1:, 1:] = torch.linalg.inv_ex(factor[:, 1:3, 1:3])[0]
        covariance = (to_state.mT @ coupling[:, :3, :3] @ to_state.conj()).real / 2
        covariance[:, 0, 1:] = covariance[:, 1:, 0] = 0
        relative = outputs / gain.abs().clamp_min(1e-100)[..., None]
        quadrature = (_of_fitted_modes(relative)[:, None] @ to_state)[:, 0].imag
        likelihoods = torch.stack([of_delay, of_direction, of_direction], 1)
        return cls(
            likelihoods, covariance, quadrature, _of_fitted_modes(strength), _curvature_share(snapshot.setup, fit)
        )

    def covariance(self, expected: Bool[Tensor, " frames"]) -> Float64[Tensor, "frames state state"]:
        """Of the error that the field causes in the state. Unless one is `expected`, the residual must prove it."""
        levels = _levels(expected.device)
        chance = torch.where(expected, _IF_EXPECTED, _IF_UNEXPECTED)[:, None, None]
        prior = torch.where(levels > 0, chance / _LEVEL_POINTS, 1 - chance)
        weights = (prior.log() + self.log_likelihoods).nan_to_num(0.0).softmax(-1)
        amplitude, over_noise = weights @ levels.sqrt(), self.strength[..., None] * levels
        # A Wiener filter leaves of the quadrature what is not noise.
        quadrature = self.quadrature * (weights * over_noise / (1 + over_noise)).sum(-1)
        covariance = self.unit_covariance * amplitude[:, :, None] * amplitude[:, None]
        covariance[:, 1:, 1:] *= _ON_DIRECTION
        covariance = covariance + _ON_QUADRATURE * quadrature[:, :, None] * quadrature[:, None]
        identity = torch.eye(self.curvature_share.shape[-1], dtype=torch.float64, device=levels.device)
        place = torch.cat([identity[RIS_DELAY, None], identity[COSINES]])
        return _with_curvature(self.curvature_share, place.mT @ covariance @ place).nan_to_num(0.0, 0.0, 0.0)


@dataclasses.dataclass(frozen=True, eq=False)
class NoDisturbance(Batch):
    """Stands in where the receiver expects no reflections, and so does not look."""

    zeros: Float64[Tensor, "frames state state"]

    def covariance(self, expected: Bool[Tensor, " frames"]) -> Float64[Tensor, "frames state state"]:
        """Zero."""
        return self.zeros


def with_curvature(setup: Setup, fit: Fit, covariance: Tensor) -> Float64[Tensor, "frames state state"]:
    """The covariance that a field gives the state, with the curvature's variance filled in from the cosines'."""
    return _with_curvature(_curvature_share(setup, fit), covariance) if setup.near_field else covariance


def _curvature_share(setup: Setup, fit: Fit) -> Float64[Tensor, "frames 2 state"]:
    information = fit.information[:, 0].diagonal(dim1=-2, dim2=-1)
    share = information.new_zeros(len(information), 2, information.shape[-1])
    if setup.near_field:
        share[..., CURVATURE] = information[:, COSINES] / (2 * information[:, CURVATURE, None])
    return share


def _with_curvature(share: Tensor, covariance: Tensor) -> Tensor:
    return covariance + (covariance.diagonal(dim1=-2, dim2=-1)[:, None, COSINES] @ share)[:, 0].diag_embed()


def _modes(snapshot: Snapshot, state: Float64[Tensor, "frames 1 state"]) -> tuple[Tensor, Tensor, Tensor]:
    """The dynamic component of the RIS path with its elements weighted by each polynomial, made orthonormal.

    Then come the triangular factor that undoes this, and the covariance that a field of level 1 gives the modes.
    """
    setup, device = snapshot.setup, snapshot.device
    profile = profile_with_motion(setup, state)[:, 0] if setup.moving else setup.ris_profile
    weights = snapshot.bands.symbol_weights(device)[:, None]
    polynomials = _polynomials(setup.ris_shape, setup.spacing_ratio, device)
    turning = slow_time_response(setup.numerology, state[:, 0, RATES].diff())
    tapers = surface_response(setup, state[..., COSINES], state[..., CURVATURE]) * polynomials
    modes = (tapers @ profile.mT) * turning
    modes = (modes - (weights * modes).mean(-1, keepdim=True)) * weights.sqrt()
    ridge = _RIDGE * squared_norm(profile[:, 0]).double()[:, None] * profile.shape[1] * power(polynomials).mean(-1)
    factor = torch.linalg.cholesky_ex(modes @ modes.mH + (ridge + 1e-100).diag_embed())[0]
    basis = torch.linalg.solve_triangular(factor, modes, upper=False)
    on_elements = (basis.conj() * turning * weights.sqrt()).to(profile.dtype) @ profile
    return basis, factor, (on_elements @ on_elements.mH).to(basis.dtype) * profile.shape[-1]


def _of_fitted_modes(values: Tensor) -> Tensor:
    return torch.cat([values[:, 1, :1], values[:, 0, 1:3]], -1)


def _log_likelihoods(outputs: Tensor, strength: Tensor, fitted: int) -> Float64[Tensor, "frames levels"]:
    """Of each level. The fit has taken up the real parts of the first few outputs."""
    variance = 1 + strength[..., None] * _levels(outputs.device)
    parts = variance.log()[..., None] / 2 + torch.view_as_real(outputs).square()[:, :, None] / variance[..., None]
    return -parts[..., 1].sum(1) - parts[:, fitted:, :, 0].sum(1)


@constant_table
def _levels(device: torch.device) -> Float64[Tensor, " levels"]:
    low, high = (math.log10(end) for end in _LEVELS)
    return functional.pad(torch.logspace(low, high, _LEVEL_POINTS, dtype=torch.float64, device=device), (1, 0))


@constant_table
def _polynomials(shape: tuple[int, int], spacing_ratio: tuple[float, float], device: torch.device) -> Tensor:
    """What turns a steering vector into itself, and into its first and second derivatives by the cosines."""
    x, z = 1j * math.pi * element_positions(shape, spacing_ratio, device)
    return torch.stack([torch.ones_like(x), x, z, x * x, x * z, z * z]).to(torch.complex64)
