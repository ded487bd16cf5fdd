"""From the best fit to a `Fix`: the position, its covariance, and the tests of the geometry."""

import torch
from jaxtyping import Bool, Float64
from torch import Tensor

from torchleo.estimators.fix import NO_POSITION, Fix, Status, flagged, is_one_of
from torchleo.estimators.ml.angles import PLAUSIBLE_SIGMAS, Direction, direction_of
from torchleo.estimators.ml.diagnosis import Diagnosis, scaled_information
from torchleo.estimators.ml.directions import inside_unit_circle
from torchleo.estimators.ml.reconciling import is_overdetermined, reconciled
from torchleo.estimators.ml.solution import Fits, Solution, SurfaceFit
from torchleo.estimators.model_error import model_error, with_geometry_errors
from torchleo.estimators.reporting import channel_parameters, clocks
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.surface import angle_gradients, grating_lobes
from torchleo.model.information import InverseInformation
from torchleo.model.rays import cast_rays
from torchleo.model.state import (
    COSINES,
    DELAYS,
    DIRECT_DELAY,
    RATES,
    RIS_DELAY,
    position_of,
    sensitivity,
    state_at,
    velocity_of,
)
from torchleo.signal.snapshot import path_constant

# A position gives back its fitted extra path far more closely than this, unless it had to be clamped.
_EXTRA_PATH_TOLERANCE = 0.05
# What `evaluate` counts as a confident miss.
_IMPLAUSIBLE_SIGMAS = 5.0
# With a standard deviation of this share of the distance, a plausible error of the curvature is about an implausible
# one of the distance.
_LINEAR_SHARE = 0.1


def report(fits: Fits) -> Solution:
    """The fix of each frame's best fit. Its covariance is the inverse Fisher information plus the model's error."""
    snapshot, fit, diagnosis = fits.snapshot, fits.best, fits.diagnosis
    setup, state = snapshot.setup, fit.state.clone()
    information, known_gain_information = scaled_information(fit, diagnosis)
    # Echoes of the direct path make a disturbed RIS path likely too.
    state_error = fits.state_error(diagnosis.echoes)
    weight, disagreement, position = information, torch.zeros_like(state[..., 0]), position_of(setup, state)
    if is_overdetermined(setup):
        weight = _with_error(
            information,
            with_geometry_errors(setup, position if fits.positions is None else fits.positions[:, :1], state_error),
        )
        unknowns, disagreement = reconciled(
            setup, state, weight, None if fits.positions is None else fits.positions[:, :1]
        )
        state, position = state_at(setup, unknowns), unknowns[..., :3]
    error = model_error(setup, position, weight[:, 0], state_error)
    if not setup.further_surfaces:
        direction = direction_of(
            setup, state[:, 0, COSINES], information[:, 0], fits.surfaces[0].energy_table, error.of_state
        )
        state[:, 0, COSINES] = direction.cosines
        steps = PLAUSIBLE_SIGMAS * direction.sigma_steps
        with_errors = torch.cat([state, state + steps, state - steps], 1)
        with_errors[..., COSINES] = inside_unit_circle(with_errors[..., COSINES])
        position, sigma_points = position_of(setup, with_errors).split([1, 4], 1)

    rays = cast_rays(setup, position)
    velocity = unknowns[..., 5:] if setup.further_surfaces else velocity_of(setup, state, rays)
    slopes = sensitivity(setup, rays, velocity)
    inverse = InverseInformation.of(information, known_gain_information, slopes.of_state)
    by_point = slopes.of_user[:, 0, :, :4]
    covariance = inverse.covariance(slopes.of_user)[:, 0] + by_point @ error.of_point @ by_point.mT
    covariance[:, 3:, 3:] += error.of_clocks.diag_embed()

    of_position = covariance[:, :3, :3]
    relative_std = of_position.diagonal(dim1=-2, dim2=-1).sum(-1).sqrt() / rays.distance[:, 0]
    # Without the direct path the distance is one over a curvature or a parallax, so a large error is not Gaussian.
    unranged = diagnosis.direct_missing & ~(relative_std < _LINEAR_SHARE)
    # Past half the distance, the linearisation behind the covariance no longer holds.
    degenerate = ~(relative_std < 0.5)
    if setup.further_surfaces:
        status, curved = diagnosis.status, torch.zeros_like(degenerate)
        aliased = torch.stack([_is_aliased(one) for one in fits.surfaces]).all(0)
        if not setup.near_field:
            detected = torch.stack([one.diagnosis.detected for one in fits.surfaces]).sum(0)
            unranged = unranged | (diagnosis.direct_missing & (detected < 2))
        gradients = angle_gradients(rays.departure[:, 0]) @ slopes.of_state[:, 0, COSINES, :3]
        angle_std = ((gradients @ of_position) * gradients).sum(-1).nan_to_num(torch.inf, torch.inf).sqrt()
    else:
        status, aliased, angle_std = (
            _naming_a_missing_angle(diagnosis, direction),
            direction.aliased,
            direction.angle_std,
        )
        extra_path = (state[..., RIS_DELAY] - state[..., DIRECT_DELAY])[:, 0]
        no_such_position = (rays.extra_path[:, 0] - extra_path).abs() > _EXTRA_PATH_TOLERANCE * extra_path
        degenerate = degenerate | no_such_position | direction.unobservable.any(-1)
        curved = _leaves_the_ellipsoid(sigma_points - position, of_position)
    status = flagged(
        status,
        [
            (unranged, Status.NO_DIRECT_PATH),
            (disagreement[:, 0] > _IMPLAUSIBLE_SIGMAS**2, Status.MODEL_MISFIT),
            (degenerate, Status.DEGENERATE),
            (aliased, Status.GRATING_LOBES if max(setup.spacing_ratio) > 1.001 else Status.AMBIGUOUS),
            (fits.squared_sigmas_to_go > 1, Status.NOT_CONVERGED),
            (curved, Status.NOT_GAUSSIAN),
            (fits.rivalled, Status.AMBIGUOUS),
        ],
    )

    says_nothing = ~diagnosis.detected | is_one_of(status, Status.NO_DIRECT_PATH, *NO_POSITION)
    covariance = covariance.masked_fill(says_nothing[:, None, None], torch.inf)
    angle_std = angle_std.masked_fill(~diagnosis.has_direction[:, None], torch.inf)
    clock_bias, cfo = clocks(snapshot, state, rays, velocity)
    constant = path_constant(setup.numerology, state[:, 0, DELAYS], state[:, 0, RATES])
    fix = Fix(
        position=position[:, 0],
        clock_bias=clock_bias[:, 0],
        cfo=cfo[:, 0],
        covariance=covariance[:, :3, :3],
        clock_bias_std=covariance[:, 3, 3].sqrt() / SPEED_OF_LIGHT,
        cfo_std=(covariance[:, 4, 4] + diagnosis.drift_rate_variance).sqrt() / SPEED_OF_LIGHT,
        status=status,
        channel=channel_parameters(snapshot, state[:, 0]),
        gains=fit.gains[:, 0, :2] / (constant * snapshot.scale[:, None]),
        azimuth_std=angle_std[:, 0],
        elevation_std=angle_std[:, 1],
    )
    return Solution(**vars(fits), fix=fix, state=state[:, 0])


def _is_aliased(surface: SurfaceFit) -> Bool[Tensor, " frames"]:
    """Whether this surface cannot settle the direction: it is not detected, or has a grating lobe in front of it."""
    lobes = grating_lobes(surface.fit.state[:, 0, COSINES], surface.snapshot.setup.spacing_ratio)
    return ~surface.diagnosis.detected | (torch.linalg.vector_norm(lobes, dim=-1) < 1).any(-1)


def _with_error(
    information: Float64[Tensor, "frames points state state"], error: Float64[Tensor, "frames state state"]
) -> Float64[Tensor, "frames points state state"]:
    """(I⁻¹ + Σ)⁻¹: what is left of the information on a state that also errs with the covariance Σ."""
    identity = torch.eye(error.shape[-1], dtype=error.dtype, device=error.device)
    return torch.linalg.solve_ex(identity + information @ error[:, None], information)[0]


def _leaves_the_ellipsoid(errors: Float64[Tensor, "frames points 3"], covariance: Tensor) -> Bool[Tensor, " frames"]:
    """Whether a plausible error of the direction would be an implausible one by the position's covariance.

    Near the plane of the surface, and where the two paths are nearly as long, the position is far from linear in the
    direction cosines. Its error then lies along a curve, which no covariance describes.
    """
    distances = (errors * torch.linalg.solve_ex(covariance, errors.mT)[0].mT).sum(-1)
    return (distances > _IMPLAUSIBLE_SIGMAS**2).any(-1)


def _naming_a_missing_angle(diagnosis: Diagnosis, direction: Direction) -> Tensor:
    """The diagnosis's status, unless the profiles tell only one angle. No better fit could mend that."""
    along_x, along_z = direction.unobservable.unbind(-1)
    applies = diagnosis.has_direction & is_one_of(diagnosis.status, Status.OK, Status.MODEL_MISFIT)
    status = diagnosis.status.masked_fill(applies & along_z & ~along_x, int(Status.NO_ELEVATION))
    return status.masked_fill(applies & along_x & ~along_z, int(Status.NO_AZIMUTH))
