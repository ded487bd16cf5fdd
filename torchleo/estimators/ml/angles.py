"""What a fit tells of the direction from the RIS, whether or not it gives a position."""

import dataclasses

import torch
from jaxtyping import Bool, Complex64, Float64
from torch import Tensor
from torch.nn import functional

from torchleo.core.phases import centred_range
from torchleo.estimators.correlation import array_energy
from torchleo.estimators.ml.fitting import free_directions
from torchleo.geometry.directions import angles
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
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    unobservable = ~(variance < _UNOBSERVABLE_SHARE * _PRIOR_VARIANCE)
    on_cone = unobservable[:, 1] & ~unobservable[:, 0]
    cone_cosines, cone_variance = _mean_over_cone(setup, cosines[:, 0], energy_table)
    cosines = cone_cosines.where(on_cone[:, None], cosines)

    observed = covariance.masked_fill(unobservable[:, :, None] | unobservable[:, None, :], 0)
    gradients = angle_gradients(direction_from(cosines))
    angle_variance = ((gradients @ (observed + model_error[:, COSINES, COSINES])) * gradients).sum(-1)
    angle_variance[:, 0] += cone_variance * on_cone

    lobes = grating_lobes(cosines, setup.spacing_ratio)
    radius, outward = torch.linalg.vector_norm(lobes, dim=-1), functional.normalize(lobes, dim=-1)
    margin = PLAUSIBLE_SIGMAS * ((outward @ observed) * outward).sum(-1).sqrt()
    aliased = (radius < 1 + margin).any(-1)
    angle_std = angle_variance.sqrt().masked_fill(unobservable, torch.inf)
    return Direction(cosines, angle_std, unobservable, aliased, _sigma_steps(cosines, state_covariance))


def _state_covariance(setup: Setup, information: Tensor) -> Float64[Tensor, "frames state state"]:
    """The search limits act as a prior, so the inverse exists even where a path is missing."""
    numerology, search, free = setup.numerology, setup.search, free_directions(setup)
    variances = [search.max_extra_path**2] * 2 + [numerology.rate_cell**2] * 2 + [_PRIOR_VARIANCE] * 2
    variances += [search.max_speed**2] * 2 if setup.moving else []
    variances += [(NEAREST_SEARCHED * setup.fraunhofer_distance) ** -2] if setup.near_field else []
    prior = torch.tensor(variances, dtype=torch.float64, device=setup.device).reciprocal().diag()
    return free @ torch.linalg.inv_ex(free.mT @ (information + prior) @ free)[0] @ free.mT


def _sigma_steps(cosines: Tensor, covariance: Tensor) -> Float64[Tensor, "frames 2 state"]:
    """One standard deviation of the cosines away from boresight, then across that; the rest follows, if correlated."""
    outward = functional.normalize(cosines + 1e-12, dim=-1)
    steps = []
    for axis in (outward, torch.stack([-outward[:, 1], outward[:, 0]], -1)):
        step = (covariance[..., COSINES] * axis[:, None]).sum(-1)
        steps.append(step * (step[:, COSINES] * axis).sum(-1, keepdim=True).clamp_min(1e-300).rsqrt())
        covariance = covariance - steps[-1][:, :, None] * steps[-1][:, None, :]
    return torch.stack(steps, 1)


def _mean_over_cone(setup: Setup, x_cosine: Tensor, energy_table: Tensor) -> tuple[Tensor, Tensor]:
    """The mean cosines over the directions that share this one along x, and the azimuth's variance about theirs."""
    steps = centred_range(_CHORD_POINTS, setup.device) * (2 / _CHORD_POINTS)
    z_cosines = (1 - x_cosine.square()).sqrt()[:, None] * steps
    cone = torch.stack([x_cosine[:, None].expand_as(z_cosines), z_cosines], -1)
    weights = array_energy(energy_table, setup.spatial_frequency(cone), energy_table.dtype).clamp_min(1e-30)
    weights = weights / weights.sum(-1, keepdim=True)
    mean = (weights[..., None] * cone).sum(1)
    azimuths = angles(direction_from(torch.cat([mean[:, None], cone], 1)))[0]
    return mean, (weights * (azimuths[:, 1:] - azimuths[:, :1]).square()).sum(-1)
