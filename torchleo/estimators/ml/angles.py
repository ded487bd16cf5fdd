"""What a fit tells of the direction from the RIS, whether or not it gives a position."""

import dataclasses

import torch
from jaxtyping import Bool, Complex64, Float64
from torch import Tensor

from torchleo.core.batch import may_apply
from torchleo.core.constants import constant, identity_matrix
from torchleo.core.phases import centred_range
from torchleo.estimators.correlation import array_energy
from torchleo.estimators.ml.fitting import free_directions
from torchleo.geometry.directions import dot
from torchleo.geometry.surface import angle_gradients, direction_from, grating_lobes
from torchleo.model.state import COSINES
from torchleo.model.wavefront import NEAREST_SEARCHED
from torchleo.signal.setup import Setup

# A cosine that is uniform from -1 to 1 has this variance.
_PRIOR_VARIANCE = 1 / 3
# A cosine whose variance the frame does not bring under this share of that is not observable.
_UNOBSERVABLE_SHARE = 0.5
# Two for each beam of a surface of 16 elements.
_CHORD_POINTS = 33
# Errors of up to this many standard deviations are allowed for. One in 4000 is larger, in a given direction.
PLAUSIBLE_SIGMAS = 3.5


@dataclasses.dataclass(frozen=True)
class Direction:
    """The direction of departure of each frame's fit."""

    cosines: Float64[Tensor, "frames 2"]
    angle_std: Float64[Tensor, "frames 2"]
    """Of the azimuth and the elevation, in radians."""
    unobservable: Bool[Tensor, "frames 2"]
    """Whether the profiles fail to tell the cosine along x, and that along z."""
    aliased: Bool[Tensor, " frames"]
    """Whether the array sees another direction in front of it as the same."""
    sigma_steps: Float64[Tensor, "frames 2 state"]
    """Sigma-point offsets: the two Cholesky columns of the state's covariance that belong to the direction."""


def direction_of(
    setup: Setup,
    cosines: Float64[Tensor, "frames 2"],
    information: Float64[Tensor, "frames state state"],
    energy_table: Complex64[Tensor, "frames x_lags z_lags"],
    model_error: Float64[Tensor, "frames state state"],
) -> Direction:
    """The direction and its uncertainty, from the Fisher information on the state with all else unknown.

    Profiles that never vary along z leave the user anywhere on a cone about the x axis. The elevation is then the mean
    over that cone, weighted by the energy that the surface sends each way, and the azimuth's standard deviation
    includes the spread over it. The cone's own angle, arccos(cos(azimuth)·cos(elevation)), stays as it was measured.
    """
    state_covariance = _state_covariance(setup, information)
    covariance = state_covariance[:, COSINES, COSINES]
    observable = covariance.diagonal(dim1=-2, dim2=-1) < _UNOBSERVABLE_SHARE * _PRIOR_VARIANCE
    unobservable = ~observable
    on_cone, cone_variance = observable[:, :1] & unobservable[:, 1:], None
    if may_apply(on_cone):
        cone_cosines, cone_variance = _mean_over_cone(setup, cosines[:, :1], energy_table)
        cosines = cone_cosines.where(on_cone, cosines)

    observed = covariance.where(observable[:, :, None] & observable[:, None, :], constant(0.0, setup.device))
    gradients = angle_gradients(direction_from(cosines))
    angle_variance = dot(gradients @ (observed + model_error[:, COSINES, COSINES]), gradients)
    if cone_variance is not None:
        angle_variance[:, :1].addcmul_(cone_variance, on_cone)

    lobes = grating_lobes(cosines, setup.spacing_ratio)
    radius = torch.linalg.vector_norm(lobes, dim=-1)
    aliased = (radius.addcdiv(dot(lobes @ observed, lobes).sqrt(), radius, value=-PLAUSIBLE_SIGMAS) < 1).any(-1)
    angle_std = angle_variance.sqrt_().masked_fill_(unobservable, torch.inf)
    return Direction(cosines, angle_std, unobservable, aliased, _sigma_steps(cosines, state_covariance))


def _state_covariance(setup: Setup, information: Tensor) -> Float64[Tensor, "frames state state"]:
    """The search limits act as a prior, so the inverse exists even where a path is missing."""
    numerology, search, free = setup.numerology, setup.search, free_directions(setup)
    variances = [search.max_extra_path**2] * 2 + [numerology.rate_cell**2] * 2 + [_PRIOR_VARIANCE] * 2
    variances += [search.max_speed**2] * 2 if setup.moving else []
    variances += [(NEAREST_SEARCHED * setup.fraunhofer_distance) ** -2] if setup.near_field else []
    with_prior = information.addcdiv(
        identity_matrix(len(variances), setup.device), constant(tuple(variances), setup.device)
    )
    return free @ torch.linalg.inv_ex(free.mT @ with_prior @ free)[0] @ free.mT


def _sigma_steps(cosines: Tensor, covariance: Tensor) -> Float64[Tensor, "frames 2 state"]:
    """One standard deviation of the cosines away from boresight, then across that; the rest follows, if correlated."""
    # The lengths of the two axes cancel.
    axes = ((cosines + 1e-12) @ constant(((1, 0, 0, 1), (0, 1, -1, 0)), cosines.device)).view(-1, 2, 2)
    rows = axes @ covariance[:, COSINES]
    root = torch.linalg.cholesky_ex(rows[..., COSINES] @ axes.mT)[0]
    return torch.linalg.solve_triangular(root, rows, upper=False)


def _mean_over_cone(setup: Setup, x_cosine: Tensor, energy_table: Tensor) -> tuple[Tensor, Tensor]:
    """The mean cosines over the directions that share this one along x, and the azimuth's variance about theirs."""
    steps = centred_range(_CHORD_POINTS, setup.device) * (2 / _CHORD_POINTS)
    radius = constant(1.0, setup.device).addcmul(x_cosine, x_cosine, value=-1).sqrt()
    cone = torch.stack([x_cosine.expand(-1, _CHORD_POINTS), radius * steps], -1)
    weights = array_energy(energy_table, setup.spatial_frequency(cone), energy_table.dtype).clamp_min(1e-30)
    weights = (weights / weights.sum(-1, keepdim=True))[:, None]
    mean = weights @ cone
    x, y, _ = direction_from(torch.cat([mean, cone], 1)).unbind(-1)
    azimuths = y.atan2(x)[..., None]
    return mean[:, 0], (weights @ (azimuths[:, 1:] - azimuths[:, :1]).square())[:, 0]
