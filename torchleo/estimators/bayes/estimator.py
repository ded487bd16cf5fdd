"""The `bayes` estimator: the posterior mean and covariance under the prior, by importance sampling.

The posterior is over four numbers: x, y, z and the direct path's delay in metres, which stands for the clock bias.
"""

import dataclasses

import torch
from jaxtyping import Bool, Float64
from torch import Tensor

from torchleo.estimators.bayes.echo_likelihood import EchoLikelihood
from torchleo.estimators.bayes.likelihood import Likelihood, Peaks
from torchleo.estimators.bayes.sampling import GaussianProposal, Sampling, posterior_moments
from torchleo.estimators.fix import NO_POSITION, Fix, Status, flagged, is_one_of, nan_where_not_finite
from torchleo.estimators.ml.estimator import Iterations, solve
from torchleo.estimators.ml.joint.reconciling import is_overdetermined, reconciled
from torchleo.estimators.ml.peaks.directions import inside_unit_circle
from torchleo.estimators.ml.solution import Solution
from torchleo.estimators.model_error import clock_errors, point_error, point_slopes, with_geometry_errors
from torchleo.estimators.prior import PositionPrior, prior_mean
from torchleo.estimators.reporting import channel_parameters, clocks
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.surface import angle_gradients, cosines_of, grating_lobes, nearest_to_boresight
from torchleo.model.layout import with_clock
from torchleo.model.rays import cast_rays
from torchleo.model.state import (
    COSINES,
    DIRECT_DELAY,
    DIRECT_RATE,
    RIS_RATE,
    position_of,
    sensitivity,
    state_of,
    velocity_of,
)
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot

# A covariance of four numbers needs more points than that.
_FEWEST_EFFECTIVE_POINTS = 5.0
# Data and prior conflict if the best point that the prior allows is e²⁰ times less likely than the likelihood's peak.
# A chi-square of five degrees of freedom passes that about once in 10⁷.
CONFLICT_LOG_ODDS = 20.0
# Noise alone gives a RIS path odds of 100 to 1 in under one frame of a thousand, the false-alarm rate of `ml`.
_DETECTION_LOG_ODDS = 4.6
# A peak with this share of the best fit's energy is no sidelobe of it, which would have a twentieth.
_OUTSHONE_SHARE = 0.12
# The prior's chance that the RIS path is blocked, if it distrusts the link budget and if not: judgements. Without it,
# silence would mean a user in a null.
_BLOCKED, _BLOCKED_IF_TRUSTED = 0.02, 0.003


@dataclasses.dataclass(frozen=True)
class Posterior:
    """The `bayes` fix, and the work behind it that the network reads."""

    fix: Fix
    solution: Solution
    likelihood: Likelihood
    mean: Float64[Tensor, "frames 4"]
    """Of x, y, z and the direct delay."""
    covariance: Float64[Tensor, "frames 4 4"]
    peak_mean: Float64[Tensor, "frames 4"]
    peak_precision: Float64[Tensor, "frames 4 4"]
    """With `peak_mean`, Laplace's approximation at the best fit, times a Gaussian like the prior."""
    effective_points: Float64[Tensor, " frames"]
    """The effective sample size of the importance weights, 1/Σw²."""
    conflict: Bool[Tensor, " frames"]
    """The signal comes from outside the prior's box, or has a strength that the link budget rules out."""


def posterior_mean(snapshot: Snapshot) -> Fix:
    """The `bayes` estimator: the least mean-square error that the model and the prior allow."""
    # A missing prior is refused before any work is done.
    PositionPrior.of(snapshot.setup)
    return bayes_fix(solve(snapshot, Iterations()))


def bayes_fix(solution: Solution) -> Fix:
    """The fix of `bayes`, from the fits of `ml`."""
    setup = solution.snapshot.setup
    fix = posterior((EchoLikelihood if setup.expects_echoes else Likelihood)(solution), Sampling()).fix
    if setup.expects_echoes and is_overdetermined(setup):
        # The profiles hang on a direct path, and here a user is located without one too.
        fix = posterior(Likelihood(solution), Sampling()).fix.where(solution.diagnosis.direct_missing, fix)
    return nan_where_not_finite(fix)


def posterior(likelihood: Likelihood, sampling: Sampling) -> Posterior:
    """The posterior's moments, and their fix. The prior's clock bias and CFO count only with no signal."""
    # 1. Find the likelihood's peaks, and put a Gaussian on each (Laplace's approximation).
    solution, setup = likelihood.solution, likelihood.snapshot.setup
    position_prior, prior = PositionPrior.of(setup), prior_mean(setup)
    found = likelihood.peaks()
    maxima, centres, precisions = _laplace(setup, found, prior)
    error = torch.zeros_like(precisions[:, 0])
    if sampling.with_model_error and likelihood.has_model_error:
        state_error = with_geometry_errors(setup, maxima[:, :1, :3], likelihood.state_error)
        error = point_error(setup, maxima[:, :1, :3], found.information[:, 0], state_error)
        error = error * solution.diagnosis.detected[:, None, None]
    peaks = GaussianProposal.of(
        _moved_into_the_box(position_prior, centres, precisions, error), precisions, sampling.at_each_peak
    )

    # 2. Integrate the posterior, with those Gaussians and the prior as proposals.
    mean, covariance, effective, explained, log_odds = posterior_moments(
        likelihood, position_prior, peaks, error, sampling
    )
    covariance = likelihood.widened(covariance)

    # 3. Test whether the data and the prior agree, and whether the integral can be trusted.
    best, diagnosis = solution.best, solution.diagnosis
    noise = diagnosis.effective_noise
    allowance = CONFLICT_LOG_ODDS + 1e-5 * best.energies[:, 0, 1:].sum(-1) / noise
    conflict = diagnosis.detected & ~(explained > likelihood.highest(maxima) - allowance)
    unobservable = solution.fix.status == Status.NO_DIRECT_PATH
    too_few_points = ~(effective >= _FEWEST_EFFECTIVE_POINTS)

    # 4. Where not, fall back. In a conflict the posterior is a sliver at the edge of the box, so the point of the box
    # nearest to the ml fix is safer.
    nearest = position_prior.nearest(solution.fix.position[:, None])[:, 0]
    moved = nearest - solution.fix.position
    nearest_covariance = solution.fix.covariance + moved[:, :, None] * moved[:, None, :]
    # Unless the box holds a path of its own: the fit of ml is then an echo that outshines the RIS path.
    outshone = log_odds > (_OUTSHONE_SHARE * diagnosis.dynamic_energy / noise).clamp_min(_DETECTION_LOG_ODDS)
    outshone &= likelihood.among_echoes
    use_nearest = conflict & ~outshone & ~unobservable & nearest_covariance.isfinite().all(-1).all(-1)
    use_prior = (unobservable | conflict & ~outshone) & ~use_nearest
    of_delay = torch.cat([torch.zeros_like(nearest), likelihood.delay_variance], -1).diag_embed()
    for chosen, position, position_covariance in (
        (too_few_points, mean[:, :3], prior.covariance),
        (use_prior, prior.position, prior.covariance),
        (use_nearest, nearest, nearest_covariance),
    ):
        mean = torch.cat([position, likelihood.anchor[:, DIRECT_DELAY, None]], -1).where(chosen[:, None], mean)
        padded = torch.nn.functional.pad(position_covariance, (0, 1, 0, 1)) + of_delay
        covariance = padded.where(chosen[:, None, None], covariance)

    # 5. A RIS path that was not detected may be blocked, and then the prior is all there is.
    assert setup.prior is not None
    chance = torch.where(setup.prior.gain_uncertainty > 0, _BLOCKED, _BLOCKED_IF_TRUSTED)
    blocked = (chance.logit() - log_odds).sigmoid().nan_to_num(1.0) * ~diagnosis.detected
    apart = torch.cat([prior.position, likelihood.anchor[:, DIRECT_DELAY, None]], -1) - mean
    of_prior = torch.nn.functional.pad(prior.covariance, (0, 1, 0, 1)) + of_delay
    of_prior = of_prior + (1 - blocked)[:, None, None] * apart[:, :, None] * apart[:, None]
    mean, covariance = mean + blocked[:, None] * apart, covariance.lerp(of_prior, blocked[:, None, None])

    # 6. Report.
    tests = [
        (unobservable, Status.NO_DIRECT_PATH),
        (conflict, Status.MODEL_MISFIT),
        *((likelihood.geometry_status == code, code) for code in NO_POSITION),
        (too_few_points, Status.NOT_CONVERGED),
    ]
    status = likelihood.status
    if likelihood.among_echoes:
        # The Bayes factor replaces the test of ml, which lacks the prior and can take an echo for a beam's path.
        detected = log_odds > _DETECTION_LOG_ODDS
        status = status.masked_fill((status == Status.NO_RIS_PATH) & detected & ~too_few_points, int(Status.OK))
        tests.append((~detected, Status.NO_RIS_PATH))
    status = flagged(status, tests)
    fix = fix_at(solution.snapshot, solution, likelihood, mean, covariance, status)
    fix = _with_angles_of(solution.fix, fix).where(fix.status == Status.NO_DIRECT_PATH, fix)
    fix = prior.replace(status=fix.status).where(is_one_of(fix.status, Status.NO_SIGNAL, Status.NON_FINITE), fix)
    return Posterior(fix, solution, likelihood, mean, covariance, centres[:, 0], precisions[:, 0], effective, conflict)


def _with_angles_of(measured: Fix, fix: Fix) -> Fix:
    """Without the direct path the position falls back on the prior, but the direction has still been measured."""
    channel = fix.channel.replace(azimuth=measured.channel.azimuth, elevation=measured.channel.elevation)
    return fix.replace(channel=channel, azimuth_std=measured.azimuth_std, elevation_std=measured.elevation_std)


def fix_at(
    snapshot: Snapshot,
    solution: Solution,
    likelihood: Likelihood,
    mean: Tensor,
    covariance: Tensor,
    status: Tensor,
) -> Fix:
    """The fix that these moments of the position and the direct delay imply."""
    setup, anchor = snapshot.setup, likelihood.anchor[:, None]
    position = mean[:, None, :3]
    rays = cast_rays(setup, position)
    detected = solution.diagnosis.detected
    velocity = velocity_of(setup, anchor, rays) * detected[:, None, None]
    state = with_clock(setup, state_of(setup, position, velocity), mean[:, 3:], anchor[..., DIRECT_RATE])
    clock_bias, cfo = clocks(snapshot, state, rays, velocity)
    sensitivities = sensitivity(setup, rays, velocity)
    of_angles = angle_gradients(rays.departure[:, 0]) @ sensitivities.of_state[:, 0, COSINES]
    slopes = torch.cat([sensitivities.of_user[:, 0, 3:], of_angles], 1)[..., :4]
    clock_variance, cfo_variance, *angle_variances = ((slopes @ covariance) * slopes).sum(-1).unbind(-1)
    further = clock_errors(setup, position)
    clock_variance, cfo_variance = clock_variance + further[:, 0], cfo_variance + further[:, 1]
    path = torch.where(solution.diagnosis.direct_missing, RIS_RATE, DIRECT_RATE)[:, None]
    rate_variance = likelihood.noise[:, 0] / (2 * solution.best.known_gain_information[:, 0].gather(1, path)[:, 0])
    cfo_std = (cfo_variance + rate_variance + solution.diagnosis.drift_rate_variance).sqrt() / SPEED_OF_LIGHT
    if setup.moving:
        cfo_std = solution.fix.cfo_std.where(solution.fix.ok, setup.search.max_speed / SPEED_OF_LIGHT)
    return Fix(
        position=mean[:, :3],
        clock_bias=clock_bias[:, 0],
        cfo=cfo[:, 0],
        covariance=covariance[:, :3, :3],
        clock_bias_std=clock_variance.sqrt() / SPEED_OF_LIGHT,
        cfo_std=cfo_std,
        status=status,
        channel=channel_parameters(snapshot, state[:, 0]),
        gains=solution.fix.gains,
        azimuth_std=angle_variances[0].sqrt(),
        elevation_std=angle_variances[1].sqrt(),
        velocity=velocity[:, 0],
    )


def _laplace(setup: Setup, peaks: Peaks, prior: Fix) -> tuple[Tensor, Tensor, Tensor]:
    """Each peak as a point, and the mean and precision about it with a Gaussian in place of the prior."""
    state, information = peaks.state, peaks.information
    if max(setup.spacing_ratio) > 1 and not setup.further_surfaces:
        state, information = _on_grating_lobes(setup, state, information, prior)
    if is_overdetermined(setup):
        peak = reconciled(setup, state, information, peaks.position)[0][..., :4]
    else:
        peak = torch.cat([position_of(setup, state), state[..., DIRECT_DELAY, None]], -1)
    position = peak[..., :3]
    slopes = point_slopes(setup, position)
    likelihood_precision = slopes.mT @ information @ slopes
    variance = prior.covariance.diagonal(dim1=-2, dim2=-1)
    cell = torch.full_like(variance[:, :1], setup.numerology.range_cell**2)
    prior_precision = 1 / torch.cat([variance, cell], -1)[:, None]
    towards_prior = torch.nn.functional.pad(prior.position[:, None] - position, (0, 1))
    precision = likelihood_precision + prior_precision.diag_embed()
    pull = torch.linalg.inv_ex(precision)[0] @ (prior_precision * towards_prior)[..., None]
    return peak, peak + pull[..., 0], precision


def _on_grating_lobes(setup: Setup, state: Tensor, information: Tensor, prior: Fix) -> tuple[Tensor, Tensor]:
    """Each state at its grating lobe nearest the prior's mean, then the first state at the eight lobes round that."""
    expected = cosines_of(cast_rays(setup, prior.position[:, None]).departure)
    cosines = expected + nearest_to_boresight(state[..., COSINES] - expected, setup.spacing_ratio)
    cosines = torch.cat([cosines, grating_lobes(cosines[:, 0], setup.spacing_ratio)], 1)
    state, information = (torch.cat([part, *[part[:, :1]] * 8], 1) for part in (state, information))
    state[..., COSINES] = inside_unit_circle(cosines)
    return state, information


def _moved_into_the_box(position_prior: PositionPrior, mean: Tensor, precision: Tensor, error: Tensor) -> Tensor:
    """A peak outside the box would waste its points. So condition it on each wall that it crosses, in turn.

    The model's error takes its share of the way.
    """
    covariance = torch.linalg.inv_ex(precision)[0]
    for axis in (2, 0, 1, 2):
        outside = (position_prior.nearest(mean[..., :3]) - mean[..., :3])[..., axis, None]
        mean = mean + outside * covariance[..., axis, :] / (covariance + error[:, None])[..., axis, axis, None]
    return mean
