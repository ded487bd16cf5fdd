"""From the best fit to a `Fix`: the position, its covariance, and the tests of the geometry."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float64, Int64
from torch import Tensor
from torch.nn import functional

from torchleo.core.constants import constant, identity_matrix
from torchleo.estimators.fix import NO_POSITION, Fix, Status, first_that_holds, flagged, is_one_of
from torchleo.estimators.ml.angles import PLAUSIBLE_SIGMAS, Direction, direction_of
from torchleo.estimators.ml.joint.reconciling import reconciled
from torchleo.estimators.ml.peaks.directions import inside_unit_circle
from torchleo.estimators.ml.residual.diagnosis import Diagnosis
from torchleo.estimators.ml.solution import Fits, Solution, SurfaceFit
from torchleo.estimators.model_error import clock_errors, has_model_error, point_error, with_geometry_errors
from torchleo.estimators.reporting import channel_parameters, clocks
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.surface import angle_gradients, grating_lobes
from torchleo.model.geometry_errors import has_geometry_errors
from torchleo.model.information import InverseInformation
from torchleo.model.rays import Rays, cast_rays
from torchleo.model.state import (
    COSINES,
    DELAYS,
    DIRECT_DELAY,
    RATES,
    RIS_DELAY,
    Sensitivity,
    position_of,
    range_rate_difference,
    sensitivity,
    state_at,
    velocity_of,
    with_rate_difference,
)
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import path_constant

# A position gives back its fitted extra path far more closely than this, unless it had to be clamped.
_EXTRA_PATH_TOLERANCE = 0.05
# What `evaluate` counts as a confident miss.
IMPLAUSIBLE_SIGMAS = 5.0
# Without the direct path the distance is one over a curvature or a parallax. With a standard deviation of this share of
# it, a plausible error of those is about an implausible one of the distance.
LINEAR_SHARE = 0.1
# Past this share, the linearisation behind the covariance no longer holds in any case.
_DEGENERATE_SHARE = 0.5


class _Estimate(NamedTuple):
    """The user that a fit implies."""

    state: Float64[Tensor, "frames 1 state"]
    rays: Rays
    position: Float64[Tensor, "frames 3"]
    velocity: Float64[Tensor, "frames 1 3"]
    covariance: Float64[Tensor, "frames 5 5"]
    """Of the position, c·clock bias and c·CFO."""
    angle_std: Float64[Tensor, "frames 2"]
    status: Int64[Tensor, " frames"]


def _relative_std(covariance: Tensor, rays: Rays) -> Float64[Tensor, " frames"]:
    """The position's standard deviation over its distance from the RIS; infinite if it is unknown."""
    std = covariance.diagonal(dim1=-2, dim2=-1)[:, :3].sum(-1).sqrt()
    return (std / rays.distance[:, 0]).nan_to_num_(math.inf, math.inf)


def report(fits: Fits) -> Solution:
    """The fix of each frame's best fit. Its covariance is the inverse Fisher information plus the model's error."""
    snapshot, diagnosis = fits.snapshot, fits.diagnosis
    # Echoes of the direct path make a disturbed RIS path likely too.
    state_error = fits.state_error(diagnosis.echoes)
    found = (_from_several_surfaces if snapshot.setup.further_surfaces else _from_one_surface)(fits, state_error)
    status, state = found.status, found.state[:, 0]

    says_something = diagnosis.detected & ~is_one_of(status, Status.NO_DIRECT_PATH, *NO_POSITION)
    unknown = constant(math.inf, snapshot.device)
    covariance = found.covariance.where(says_something[:, None, None], unknown)
    angle_std = found.angle_std.where(diagnosis.has_direction[:, None], unknown)
    clock_bias, cfo = clocks(snapshot, found.state, found.rays, found.velocity)
    turned = path_constant(snapshot.setup.numerology, state[:, DELAYS], state[:, RATES])
    fix = Fix(
        position=found.position,
        clock_bias=clock_bias[:, 0],
        cfo=cfo[:, 0],
        covariance=covariance[:, :3, :3],
        clock_bias_std=covariance[:, 3, 3].sqrt() / SPEED_OF_LIGHT,
        cfo_std=(covariance[:, 4, 4] + diagnosis.drift_rate_variance).sqrt() / SPEED_OF_LIGHT,
        status=status,
        channel=channel_parameters(snapshot, _tied(snapshot.setup, found)[:, 0]),
        gains=fits.best.gains[:, 0, :2] / (turned * snapshot.scale[:, None]),
        azimuth_std=angle_std[:, 0],
        elevation_std=angle_std[:, 1],
        velocity=found.velocity[:, 0],
    )
    return Solution(**vars(fits), fix=fix, state=state)


def _tied(setup: Setup, found: _Estimate) -> Float64[Tensor, "frames 1 state"]:
    """For a user at rest, with the RIS path's rate at the final position. The fit keeps the rate of its start."""
    return found.state if setup.moving else with_rate_difference(found.state, range_rate_difference(found.rays))


def _from_one_surface(fits: Fits, state_error: Tensor) -> _Estimate:
    setup, diagnosis, state = fits.snapshot.setup, fits.diagnosis, fits.polished.clone()
    information, known_gain_information = fits.information
    disagrees = None
    if has_geometry_errors(setup):
        state_error = with_geometry_errors(setup, position_of(setup, state), state_error)
    if setup.near_field:
        # The two measures of the distance are weighted by all their errors, which leaves none to add.
        information, state_error = with_error(information, state_error, information), torch.zeros_like(state_error)
        unknowns, disagreement = reconciled(setup, state, information)
        state, disagrees = state_at(setup, unknowns), disagreement[:, 0] > IMPLAUSIBLE_SIGMAS**2
    direction = direction_of(setup, state[:, 0, COSINES], information[:, 0], fits.surfaces[0].energy_table, state_error)
    state[:, 0, COSINES] = direction.cosines
    signs = constant(((0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)), setup.device).expand(len(state), -1, -1)
    with_errors = state.baddbmm(signs, direction.sigma_steps, alpha=PLAUSIBLE_SIGMAS)
    with_errors[..., COSINES] = inside_unit_circle(with_errors[..., COSINES])
    position, sigma_points = position_of(setup, with_errors).split([1, 4], 1)
    rays = cast_rays(setup, position)
    velocity = velocity_of(setup, state, rays)
    slopes = sensitivity(setup, rays, velocity)
    covariance = _covariance(setup, position, slopes, information, known_gain_information)
    if has_model_error(setup):
        by_point, of_point = slopes.of_user[:, 0, :, :4], point_error(setup, position, information[:, 0], state_error)
        covariance = covariance.baddbmm(by_point @ of_point, by_point.mT)

    extra_path = (state[..., RIS_DELAY] - state[..., DIRECT_DELAY])[:, 0]
    no_such_position = (rays.extra_path[:, 0] - extra_path).abs() > _EXTRA_PATH_TOLERANCE * extra_path
    relative_std = _relative_std(covariance, rays)
    tests = [
        (diagnosis.direct_missing & (relative_std >= LINEAR_SHARE), Status.NO_DIRECT_PATH),
        *([] if disagrees is None else [(disagrees, Status.MODEL_MISFIT)]),
        (
            (relative_std >= _DEGENERATE_SHARE) | no_such_position | direction.unobservable.any(-1),
            Status.DEGENERATE,
        ),
        (direction.aliased, Status.GRATING_LOBES if max(setup.spacing_ratio) > 1.001 else Status.AMBIGUOUS),
        (fits.squared_sigmas_to_go > 1, Status.NOT_CONVERGED),
        (_leaves_the_ellipsoid(sigma_points - position, covariance[:, :3, :3]), Status.NOT_GAUSSIAN),
        (fits.rivalled, Status.AMBIGUOUS),
    ]
    status = flagged(_naming_a_missing_angle(diagnosis, direction), tests)
    return _Estimate(state, rays, position[:, 0], velocity, covariance, direction.angle_std, status)


def _from_several_surfaces(fits: Fits, state_error: Tensor) -> _Estimate:
    """The fit weighted the surfaces by the noise alone. One linear step weights them by all their errors."""
    assert fits.positions is not None
    setup, fit, diagnosis, near = fits.snapshot.setup, fits.best, fits.diagnosis, fits.positions[:, :1]
    raw, known_gain_information = fits.information
    descent = fit.descent * (2 / diagnosis.effective_noise)[:, None, None] * (known_gain_information > 0)
    both = with_error(raw, with_geometry_errors(setup, near, state_error), torch.cat([raw, descent[..., None]], -1))
    unknowns, disagreement = reconciled(setup, fit.state, both[..., :-1], near, both[..., -1])
    position, velocity = unknowns[..., :3], unknowns[..., 5:]
    rays = cast_rays(setup, position)
    slopes = sensitivity(setup, rays, velocity)
    covariance = _covariance(setup, position, slopes, both[..., :-1], known_gain_information)
    gradients = angle_gradients(rays.departure[:, 0]) @ slopes.of_state[:, 0, COSINES, :3]
    angle_std = ((gradients @ covariance[:, :3, :3]) * gradients).sum(-1).nan_to_num(torch.inf, torch.inf).sqrt()
    relative_std = _relative_std(covariance, rays)

    detected = torch.stack([one.diagnosis.detected for one in fits.surfaces]).sum(0)
    ranged = (relative_std < LINEAR_SHARE) & (detected >= (1 if setup.near_field else 2))
    tests = [
        (diagnosis.direct_missing & ~ranged, Status.NO_DIRECT_PATH),
        (disagreement[:, 0] > IMPLAUSIBLE_SIGMAS**2, Status.MODEL_MISFIT),
        (relative_std >= _DEGENERATE_SHARE, Status.DEGENERATE),
        (torch.stack([_is_aliased(one) for one in fits.surfaces]).all(0), Status.GRATING_LOBES),
        (fits.squared_sigmas_to_go > 1, Status.NOT_CONVERGED),
        (fits.rivalled, Status.AMBIGUOUS),
    ]
    status = flagged(diagnosis.status, tests)
    return _Estimate(state_at(setup, unknowns), rays, position[:, 0], velocity, covariance, angle_std, status)


def _covariance(
    setup: Setup, position: Tensor, slopes: Sensitivity, information: Tensor, known_gain_information: Tensor
) -> Float64[Tensor, "frames 5 5"]:
    inverse = InverseInformation.of(information, known_gain_information, slopes.of_state)
    covariance = inverse.covariance(slopes.of_user)[:, 0]
    if has_geometry_errors(setup):
        covariance = covariance + functional.pad(clock_errors(setup, position), (3, 0)).diag_embed()
    return covariance


def _is_aliased(surface: SurfaceFit) -> Bool[Tensor, " frames"]:
    """Whether this surface cannot settle the direction: it is not detected, or has a grating lobe in front of it."""
    lobes = grating_lobes(surface.fit.state[:, 0, COSINES], surface.snapshot.setup.spacing_ratio)
    return ~surface.diagnosis.detected | (torch.linalg.vector_norm(lobes, dim=-1) < 1).any(-1)


def with_error(information: Tensor, error: Float64[Tensor, "frames state state"], columns: Tensor) -> Tensor:
    """(1 + IΣ)⁻¹·columns. Of I itself that is (I⁻¹ + Σ)⁻¹: the information on a state that also errs by Σ."""
    return torch.linalg.solve_ex(
        identity_matrix(error.shape[-1], error.device) + information @ error[:, None], columns
    )[0]


def _leaves_the_ellipsoid(errors: Float64[Tensor, "frames points 3"], covariance: Tensor) -> Bool[Tensor, " frames"]:
    """Whether a plausible error of the direction would be an implausible one by the position's covariance.

    Near the plane of the surface, and where the two paths are nearly as long, the position is far from linear in the
    direction cosines. Its error then lies along a curve, which no covariance describes.
    """
    distances = (errors * torch.linalg.solve_ex(covariance, errors.mT)[0].mT).sum(-1)
    return (distances > IMPLAUSIBLE_SIGMAS**2).any(-1)


def _naming_a_missing_angle(diagnosis: Diagnosis, direction: Direction) -> Tensor:
    """The diagnosis's status, unless the profiles tell only one angle. No better fit could mend that."""
    along_x, along_z = direction.unobservable.unbind(-1)
    applies = diagnosis.has_direction & is_one_of(diagnosis.status, Status.OK, Status.MODEL_MISFIT)
    named = first_that_holds([(along_x, Status.NO_AZIMUTH), (along_z, Status.NO_ELEVATION)])
    return named.where(applies & (along_x != along_z), diagnosis.status)
