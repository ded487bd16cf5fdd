"""From the best fit to a `Fix`: the position, its covariance, and the tests of the geometry."""

import torch
from jaxtyping import Bool, Complex64, Float64
from torch import Tensor

from torchleo.estimators.fix import NO_POSITION, Fix, Status, flagged, is_one_of
from torchleo.estimators.ml.angles import PLAUSIBLE_SIGMAS, Direction, direction_of
from torchleo.estimators.ml.curvature import reconciled
from torchleo.estimators.ml.diagnosis import Diagnosis
from torchleo.estimators.ml.directions import inside_unit_circle
from torchleo.estimators.ml.fitting import Fit
from torchleo.estimators.model_error import model_error
from torchleo.estimators.reporting import channel_parameters, clocks
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.model.information import InverseInformation
from torchleo.model.rays import cast_rays
from torchleo.model.state import (
    COSINES,
    DELAYS,
    DIRECT_DELAY,
    DIRECT_RATE,
    RATES,
    RIS_DELAY,
    position_of,
    sensitivity,
    velocity_of,
)
from torchleo.signal.snapshot import Snapshot, path_constant

# A position gives back its fitted extra path far more closely than this, unless it had to be clamped.
_EXTRA_PATH_TOLERANCE = 0.05
# What `evaluate` counts as a confident miss.
_IMPLAUSIBLE_SIGMAS = 5.0
# With a standard deviation of this share of the distance, a plausible error of the curvature is about an implausible
# one of the distance.
_LINEAR_SHARE = 0.1


def scaled_information(fit: Fit, diagnosis: Diagnosis) -> tuple[Tensor, Tensor]:
    """The Fisher information on each state of `fit`, and its diagonal were the gains known.

    The echo model's fit says next to nothing of the direct path's delay, so that comes from the diagnosis.
    """
    scale = (2 / diagnosis.effective_noise)[:, None, None]
    added = torch.zeros_like(fit.known_gain_information)
    added[..., DIRECT_DELAY] = (fit.weight < 1) / diagnosis.direct_delay_variance[:, None]
    # Where there is no direct path, its fit follows the noise and tells nothing.
    kept = torch.ones_like(added[:, :1])
    kept[..., DIRECT_DELAY] = kept[..., DIRECT_RATE] = ~diagnosis.direct_missing[:, None]
    information = (fit.information * scale[..., None] + added.diag_embed()) * kept[..., None] * kept[..., None, :]
    return information, (fit.known_gain_information * scale + added) * kept


def report(
    snapshot: Snapshot,
    fit: Fit,
    diagnosis: Diagnosis,
    energy_table: Complex64[Tensor, "frames x_lags z_lags"],
    newton_step: Float64[Tensor, "frames 1 state"],
    bounce_error: Float64[Tensor, "frames state state"],
) -> tuple[Fix, Float64[Tensor, "frames state"]]:
    """The fix of each frame's single fit, and its state.

    The covariance is the inverse Fisher information there, plus the error of the model.
    """
    setup, state, detected = snapshot.setup, fit.state.clone(), diagnosis.detected
    information, known_gain_information = scaled_information(fit, diagnosis)
    # Echoes of the direct path make a disturbed RIS path likely too.
    state_error = bounce_error + diagnosis.disturbance.covariance(diagnosis.echoes)
    weight, disagreement = information, torch.zeros_like(state[..., 0])
    if setup.near_field:
        weight = with_error(information, state_error)
        state, disagreement = reconciled(setup, state, weight)
    error = model_error(setup, position_of(setup, state), weight[:, 0], state_error)
    direction = direction_of(setup, state[:, 0, COSINES], information[:, 0], energy_table, error.of_state)
    state[:, 0, COSINES] = direction.cosines
    steps = PLAUSIBLE_SIGMAS * direction.sigma_steps
    with_errors = torch.cat([state, state + steps, state - steps], 1)
    with_errors[..., COSINES] = inside_unit_circle(with_errors[..., COSINES])
    position, sigma_points = position_of(setup, with_errors).split([1, 4], 1)
    rays = cast_rays(setup, position)
    velocity = velocity_of(setup, state, rays)
    slopes = sensitivity(setup, rays, velocity)
    inverse = InverseInformation.of(information, known_gain_information, slopes.of_state)
    by_point = slopes.of_user[:, 0, :, :4]
    covariance = inverse.covariance(slopes.of_user)[:, 0] + by_point @ error.of_point @ by_point.mT
    covariance[:, 3:, 3:] += error.of_clocks.diag_embed()

    std = covariance.diagonal(dim1=-2, dim2=-1)[:, :3].sum(-1).sqrt()
    extra_path = (state[..., RIS_DELAY] - state[..., DIRECT_DELAY])[:, 0]
    no_such_position = (rays.extra_path[:, 0] - extra_path).abs() > _EXTRA_PATH_TOLERANCE * extra_path
    # Past half the distance, the linearisation behind the covariance no longer holds.
    degenerate = ~(std < 0.5 * rays.distance[:, 0]) | no_such_position | direction.unobservable.any(-1)
    squared_sigmas_to_go = (newton_step[..., None, :] @ information @ newton_step[..., None])[:, 0, 0, 0]
    # By the curvature alone, a large error of the distance is far from Gaussian.
    unranged = diagnosis.direct_missing & ~(std < _LINEAR_SHARE * rays.distance[:, 0])
    status = flagged(
        _naming_a_missing_angle(diagnosis, direction),
        [
            (unranged, Status.NO_DIRECT_PATH),
            (disagreement[:, 0] > _IMPLAUSIBLE_SIGMAS**2, Status.MODEL_MISFIT),
            (degenerate, Status.DEGENERATE),
            (direction.aliased, Status.GRATING_LOBES if max(setup.spacing_ratio) > 1.001 else Status.AMBIGUOUS),
            (squared_sigmas_to_go > 1, Status.NOT_CONVERGED),
            (_leaves_the_ellipsoid(sigma_points - position, covariance[:, :3, :3]), Status.NOT_GAUSSIAN),
        ],
    )
    says_nothing = ~detected | is_one_of(status, Status.NO_DIRECT_PATH, *NO_POSITION)
    covariance = covariance.masked_fill(says_nothing[:, None, None], torch.inf)
    angle_std = direction.angle_std.masked_fill(~diagnosis.has_direction[:, None], torch.inf)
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
        gains=fit.gains[:, 0] / (constant * snapshot.scale[:, None]),
        azimuth_std=angle_std[:, 0],
        elevation_std=angle_std[:, 1],
    )
    return fix, state[:, 0]


def with_error(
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
