"""The posterior mean and covariance under the prior, by importance sampling.

The points are a fixed low-discrepancy sequence, so the result is deterministic. They are spread over the prior,
over a Gaussian at each of the likelihood's peaks, and over a Gaussian fitted to what those found. The Gaussians
shrink with the noise, so there is no grid to put a floor under the error.
"""

import dataclasses
import math

import torch
from jaxtyping import Bool, Float64
from torch import Tensor

from torchleo.channel.propagation import cast_rays
from torchleo.channel.snapshot import Snapshot
from torchleo.estimators.fix import Fix, Status, flagged
from torchleo.estimators.likelihood import Likelihood
from torchleo.estimators.ml import Effort, Solution, solve
from torchleo.estimators.prior import Belief, prior_mean
from torchleo.estimators.reporting import blanked, channel_parameters, clocks, scaled_information
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.model.state import (
    COSINES,
    DIRECT_LAG,
    DIRECT_RATE,
    LAGS,
    RATES,
    position_of,
    sensitivity,
    state_of,
    velocity_of,
)

# The root of x⁵ = x + 1, whose powers step through four dimensions evenly (Roberts, 2018).
_GOLDEN_4D = 1.1673039782614187
_WIDENING = 1.25
_FEWEST_EFFECTIVE_POINTS = 5.0
_CONFLICT_LOG_ODDS = 20.0


@dataclasses.dataclass(frozen=True)
class Sampling:
    """How many points go where."""

    fit: Effort = dataclasses.field(default_factory=Effort)
    over_prior: int = 320
    at_each_peak: int = 24
    refitted: int = 96


@dataclasses.dataclass(frozen=True)
class Posterior:
    """The `bayes` fix, and the work behind it that the network reads."""

    fix: Fix
    solution: Solution
    likelihood: Likelihood
    mean: Float64[Tensor, "frames 4"]
    """Of x, y, z and the direct lag."""
    covariance: Float64[Tensor, "frames 4 4"]
    peak_mean: Float64[Tensor, "frames 4"]
    peak_precision: Float64[Tensor, "frames 4 4"]
    """With `peak_mean`, Laplace's approximation at the best fit, times a Gaussian like the prior."""
    effective_points: Float64[Tensor, " frames"]
    conflict: Bool[Tensor, " frames"]
    """The signal comes from outside the prior's box, or has a strength that the link budget rules out."""


@dataclasses.dataclass(frozen=True)
class _Gaussians:
    mean: Tensor
    root: Tensor
    """The lower Cholesky factor of the precision."""
    count: int

    @classmethod
    def of(cls, mean: Tensor, precision: Tensor, count: int) -> "_Gaussians":
        root, failed = torch.linalg.cholesky_ex(precision / _WIDENING**2)
        usable = (failed == 0) & root.isfinite().all(-1).all(-1)
        identity = torch.eye(4, dtype=root.dtype, device=root.device)
        return cls(mean.nan_to_num(0.0, 0.0, 0.0), torch.where(usable[..., None, None], root, identity), count)

    @property
    def first_precision(self) -> Tensor:
        return self.root[:, 0] @ self.root[:, 0].mT

    def draw(self) -> Tensor:
        # Mirrored pairs put the points' own mean exactly on the Gaussian's.
        half = torch.special.ndtri(_sequence(self.count // 2, self.mean.device))
        identity = torch.eye(4, dtype=half.dtype, device=half.device)
        spread = torch.linalg.solve_triangular(self.root, identity.expand_as(self.root), upper=False)
        return (self.mean[:, :, None] + torch.cat([half, -half]) @ spread).flatten(1, 2)

    def log_count_density(self, points: Tensor) -> Tensor:
        whitened = (points[:, None] - self.mean[:, :, None]) @ self.root
        height = self.root.diagonal(dim1=-2, dim2=-1).log().sum(-1) + math.log(self.count / math.tau**2)
        return (height[..., None] - 0.5 * whitened.square().sum(-1)).logsumexp(1)


def posterior_mean(snapshot: Snapshot) -> Fix:
    """The `bayes` estimator: the least mean-square error that the clean model and the prior allow."""
    return blanked(posterior(snapshot, Sampling()).fix)


def posterior(snapshot: Snapshot, sampling: Sampling) -> Posterior:
    """Moments of the position and the direct lag. The prior's clock bias and CFO count only with no signal."""
    belief, prior = Belief.of(snapshot.setup), prior_mean(snapshot.setup)
    solution = solve(snapshot, sampling.fit)
    likelihood = Likelihood(solution)
    centres, precisions = _laplace(snapshot, solution, prior)
    peaks = _Gaussians.of(_slid_inside(belief, centres, precisions), precisions, sampling.at_each_peak)
    mean, covariance, effective, explained = _integrate(likelihood, belief, peaks, sampling)

    best, diagnosis = solution.best, solution.diagnosis
    noise = diagnosis.effective_noise
    allowance = _CONFLICT_LOG_ODDS + 1e-5 * best.energies[:, 0, 1] / noise
    conflict = diagnosis.detected & ~(explained > best.explained[:, 0] / noise - allowance)
    absent = ~diagnosis.detected & ~(explained > likelihood.without_ris[:, 0] - _CONFLICT_LOG_ODDS / 2)
    unobservable = absent | (diagnosis.status == Status.NO_DIRECT_PATH)
    thin = ~(effective >= _FEWEST_EFFECTIVE_POINTS)

    # In a conflict the posterior is a sliver at the box's edge; the nearest point to the likelihood's peak is safer.
    inside = belief.nearest(solution.fix.position[:, None])[:, 0]
    moved = inside - solution.fix.position
    safe = solution.fix.covariance + moved[:, :, None] * moved[:, None, :]
    use_peak = conflict & ~unobservable & safe.isfinite().all(-1).all(-1)
    use_prior = (unobservable | conflict) & ~use_peak
    anchor_lag = likelihood.anchor[:, DIRECT_LAG, None]
    lag_only = torch.cat([torch.zeros_like(inside), likelihood.lag_variance], -1).diag_embed()
    for chosen, place, spread in (
        (thin, mean[:, :3], prior.covariance),
        (use_prior, prior.position, prior.covariance),
        (use_peak, inside, safe),
    ):
        mean = torch.where(chosen[:, None], torch.cat([place, anchor_lag], -1), mean)
        padded = torch.nn.functional.pad(spread, (0, 1, 0, 1)) + lag_only
        covariance = torch.where(chosen[:, None, None], padded, covariance)

    tests = [
        (conflict, Status.MODEL_MISFIT),
        (solution.fix.status == Status.DEGENERATE, Status.DEGENERATE),
        (thin, Status.NOT_CONVERGED),
    ]
    fix = fix_at(snapshot, solution, likelihood, mean, covariance, flagged(diagnosis.status, tests))
    silent = (fix.status == Status.NO_SIGNAL) | (fix.status == Status.NON_FINITE)
    fix = prior.replace(status=fix.status).where(silent, fix)
    return Posterior(fix, solution, likelihood, mean, covariance, centres[:, 0], precisions[:, 0], effective, conflict)


def fix_at(
    snapshot: Snapshot,
    solution: Solution,
    likelihood: Likelihood,
    mean: Tensor,
    covariance: Tensor,
    status: Tensor,
) -> Fix:
    """The fix that these moments of the position and the direct lag imply."""
    setup, anchor = snapshot.setup, likelihood.anchor[:, None]
    position = mean[:, None, :3]
    rays = cast_rays(setup, position)
    detected = solution.diagnosis.detected
    velocity = velocity_of(setup, anchor, rays) * detected[:, None, None]
    state = state_of(setup, position, velocity)
    state[..., LAGS] += mean[:, None, 3:]
    state[..., RATES] += anchor[..., DIRECT_RATE, None]
    clock_bias, cfo = clocks(snapshot, state, rays, velocity)
    slopes = sensitivity(setup, rays, velocity).of_user[:, 0, 3:, :4]
    clock_variance, cfo_variance = ((slopes @ covariance) * slopes).sum(-1).unbind(-1)
    rate_variance = likelihood.noise[:, 0] / (2 * solution.best.ceiling[:, 0, DIRECT_RATE])
    cfo_std = (cfo_variance + rate_variance + solution.diagnosis.wander_rate_variance).sqrt() / SPEED_OF_LIGHT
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
    )


def _sequence(count: int, device: torch.device) -> Float64[Tensor, "count 4"]:
    steps = _GOLDEN_4D ** -torch.arange(1, 5, dtype=torch.float64, device=device)
    return (0.5 + torch.arange(1, count + 1, dtype=torch.float64, device=device)[:, None] * steps).frac()


def _laplace(snapshot: Snapshot, solution: Solution, prior: Fix) -> tuple[Tensor, Tensor]:
    """Mean and precision at the best fit and the other candidates, with a Gaussian in place of the prior."""
    setup, fits = snapshot.setup, (solution.best, solution.candidates)
    state = torch.cat([fit.state for fit in fits], 1)
    information = torch.cat([scaled_information(fit, solution.diagnosis)[0] for fit in fits], 1)
    position = position_of(setup, state)
    slopes = sensitivity(setup, cast_rays(setup, position), torch.zeros_like(position)).of_state[..., :4].clone()
    # The rates stay at the anchor's.
    slopes[..., RATES, :] = slopes[..., COSINES.stop :, :] = 0
    likelihood_precision = slopes.mT @ information @ slopes
    variance = prior.covariance.diagonal(dim1=-2, dim2=-1)
    cell = torch.full_like(variance[:, :1], setup.numerology.range_cell**2)
    prior_precision = 1 / torch.cat([variance, cell], -1)[:, None]
    peak = torch.cat([position, state[..., DIRECT_LAG, None]], -1)
    towards_prior = torch.nn.functional.pad(prior.position[:, None] - position, (0, 1))
    precision = likelihood_precision + prior_precision.diag_embed()
    return peak + (torch.linalg.inv_ex(precision)[0] @ (prior_precision * towards_prior)[..., None])[..., 0], precision


def _slid_inside(belief: Belief, mean: Tensor, precision: Tensor) -> Tensor:
    """A peak outside the box would waste its points, so it slides in along its own correlations, an axis at a time."""
    covariance = torch.linalg.inv_ex(precision)[0]
    for axis in (2, 0, 1, 2):
        outside = (belief.nearest(mean[..., :3]) - mean[..., :3])[..., axis, None]
        mean = mean + outside * covariance[..., axis, :] / covariance[..., axis, axis, None]
    return mean


def _integrate(likelihood: Likelihood, belief: Belief, peaks: _Gaussians, sampling: Sampling) -> tuple[Tensor, ...]:
    """Mean, covariance, effective number of points, and the most energy that any point in the box explains."""
    shares = _sequence(sampling.over_prior, peaks.mean.device)
    # Under beams the RIS path pulls at the direct lag, by more than the noise does.
    lag_sigma = likelihood.lag_variance.sqrt() * (1.05 + 1.5 * likelihood.steady_share * ~likelihood.echoes)
    anchor_lag = likelihood.anchor[:, DIRECT_LAG, None]
    lags = anchor_lag + lag_sigma * torch.special.ndtri(shares[:, 3])
    spread_out = torch.cat([belief.quantiles(shares[:, :3]), lags[..., None]], -1)

    def evaluated(points: Tensor, dtype: torch.dtype) -> list[Tensor]:
        """The points, their log posterior, their explained energy, and the log of the first rounds' density."""
        log_prior = belief.log_density(points[..., :3])
        log_likelihood, explained = likelihood(points, dtype)
        on_lag = -0.5 * ((points[..., 3] - anchor_lag) / lag_sigma).square() - lag_sigma.log()
        spread_density = log_prior + on_lag + math.log(sampling.over_prior / math.sqrt(math.tau))
        return [
            points,
            (log_prior + log_likelihood).nan_to_num(-torch.inf, -torch.inf, -torch.inf),
            explained.nan_to_num(-torch.inf).masked_fill(log_prior.isinf(), -torch.inf),
            torch.logaddexp(spread_density, peaks.log_count_density(points)),
        ]

    def joined(first: list[Tensor], second: list[Tensor]) -> list[Tensor]:
        return [torch.cat(pair, 1) for pair in zip(first, second, strict=True)]

    found = joined(evaluated(spread_out, torch.complex64), evaluated(peaks.draw(), torch.complex128))
    mean, covariance, effective = _moments(found[0], found[1] - found[3])
    if sampling.refitted:
        # With few effective points the fitted covariance is flat in some direction; the best peak's fills it out.
        peak_covariance = torch.linalg.inv_ex(peaks.first_precision)[0]
        padded = covariance + peak_covariance / effective[:, None, None]
        refitted = _Gaussians.of(mean[:, None], torch.linalg.inv_ex(padded)[0][:, None], sampling.refitted)
        found = joined(found, evaluated(refitted.draw(), torch.complex128))
        density = torch.logaddexp(found[3], refitted.log_count_density(found[0]))
        mean, covariance, effective = _moments(found[0], found[1] - density)
    return mean, covariance, effective, found[2].amax(1)


def _moments(points: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    weights = log_weights.nan_to_num(-torch.inf, -torch.inf, -torch.inf).clamp_min(-1e300).softmax(1)[..., None]
    mean = (weights * points).sum(1)
    apart = points - mean[:, None]
    return mean, (weights * apart).mT @ apart, 1 / weights.square().sum((1, 2))
