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
from torchleo.signal.setup import Setup

# A cosine that is uniform from -1 to 1 has this variance.
_PRIOR_VARIANCE = 1 / 3
# A cosine whose variance the frame does not bring under this share of that is not observable.
_UNOBSERVABLE_SHARE = 0.5
# Two for each beam of a surface of 16 elements.
_CHORD_POINTS = 33
# A grating lobe this many standard deviations outside the unit circle may still be the true direction.
_ALIAS_SIGMAS = 5.0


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


def direction_of(
    setup: Setup,
    cosines: Float64[Tensor, "frames 2"],
    information: Float64[Tensor, "frames state state"],
    energy_table: Complex64[Tensor, "frames x_lags z_lags"],
) -> Direction:
    """The direction and its uncertainty, from the Fisher information on the state with all else unknown.

    Profiles that never vary along z leave the user anywhere on a cone about the x axis. The elevation is then the mean
    over that cone, weighted by the energy that the surface sends each way, and the azimuth's standard deviation
    includes the spread over it. The cone's own angle, arccos(cos(azimuth)·cos(elevation)), stays as it was measured.
    """
    covariance = _cosine_covariance(setup, information)
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    unobservable = ~(variance < _UNOBSERVABLE_SHARE * _PRIOR_VARIANCE)
    on_cone = unobservable[:, 1] & ~unobservable[:, 0]
    cone_cosines, cone_variance = _mean_over_cone(setup, cosines[:, 0], energy_table)
    cosines = cone_cosines.where(on_cone[:, None], cosines)

    observed = covariance.masked_fill(unobservable[:, :, None] | unobservable[:, None, :], 0)
    gradients = angle_gradients(direction_from(cosines))
    angle_variance = ((gradients @ observed) * gradients).sum(-1)
    angle_variance[:, 0] += cone_variance * on_cone

    lobes = grating_lobes(cosines, setup.spacing_ratio)
    radius, outward = torch.linalg.vector_norm(lobes, dim=-1), functional.normalize(lobes, dim=-1)
    margin = _ALIAS_SIGMAS * ((outward @ observed) * outward).sum(-1).sqrt()
    aliased = (radius < 1 + margin).any(-1)
    return Direction(cosines, angle_variance.sqrt().masked_fill(unobservable, torch.inf), unobservable, aliased)


def _cosine_covariance(setup: Setup, information: Tensor) -> Float64[Tensor, "frames 2 2"]:
    """The search limits act as a prior, so the inverse exists even where a path is missing."""
    numerology, search, free = setup.numerology, setup.search, free_directions(setup)
    variances = [search.max_extra_path**2] * 2 + [numerology.rate_cell**2] * 2 + [_PRIOR_VARIANCE] * 2
    variances += [search.max_speed**2] * 2 if setup.moving else []
    prior = torch.tensor(variances, dtype=torch.float64, device=setup.device).reciprocal().diag()
    covariance = free @ torch.linalg.inv_ex(free.mT @ (information + prior) @ free)[0] @ free.mT
    return covariance[:, COSINES, COSINES]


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
