"""Multiple importance sampling with the balance heuristic: each point is weighted by the sum of all proposals.

The proposals are the prior, a Gaussian at each of the likelihood's peaks, and a Gaussian fitted to what those found.
The Gaussians shrink with the noise, so no grid puts a floor under the error. The points are a fixed low-discrepancy
sequence, so the result is deterministic.
"""

import dataclasses
import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.core.constants import identity_matrix
from torchleo.core.devices import constant_table
from torchleo.estimators.bayes.likelihood import Likelihood
from torchleo.estimators.prior import PositionPrior
from torchleo.model.geometry_errors import has_geometry_errors
from torchleo.model.state import DIRECT_DELAY

# The root of x⁵ = x + 1, whose powers step through four dimensions evenly (Roberts, 2018).
_GOLDEN_4D = 1.1673039782614187
# A proposal must have wider tails than the posterior. This much costs about a quarter of the effective points.
_WIDENING = 1.25


@dataclasses.dataclass(frozen=True)
class Sampling:
    """How many points each proposal gets. The tests hold the result to a brute-force integral."""

    over_prior: int = 320
    at_each_peak: int = 24
    refitted: int = 96
    draws_of_geometry: int = 6
    """Draws of the model's error for each point of a Gaussian, where the geometry is uncertain. That error can far
    exceed the noise, and a draw needs no new likelihood."""
    with_model_error: bool = True
    """Whether the points also carry the error of the model."""


@dataclasses.dataclass(frozen=True)
class GaussianProposal:
    """Some Gaussians for each frame, with `count` points from each."""

    mean: Tensor
    root: Tensor
    """The lower Cholesky factor of the precision."""
    count: int

    @classmethod
    def of(cls, mean: Tensor, precision: Tensor, count: int) -> "GaussianProposal":
        root, failed = torch.linalg.cholesky_ex(precision / _WIDENING**2)
        usable = (failed == 0) & root.isfinite().all(-1).all(-1)
        return cls(
            mean.nan_to_num(0.0, 0.0, 0.0), root.where(usable[..., None, None], identity_matrix(4, root.device)), count
        )

    @property
    def first_precision(self) -> Tensor:
        return self.root[:, 0] @ self.root[:, 0].mT

    def draw(self) -> Tensor:
        # Mirrored pairs put the points' own mean exactly on the Gaussian's.
        half = torch.special.ndtri(_sequence(self.count // 2, self.mean.device))
        spread = torch.linalg.solve_triangular(
            self.root, identity_matrix(4, half.device).expand_as(self.root), upper=False
        )
        return (self.mean[:, :, None] + torch.cat([half, -half]) @ spread).flatten(1, 2)

    def log_count_density(self, points: Tensor) -> Tensor:
        whitened = (points[:, None] - self.mean[:, :, None]) @ self.root
        height = self.root.diagonal(dim1=-2, dim2=-1).log().sum(-1) + math.log(self.count / math.tau**2)
        return (height[..., None] - 0.5 * torch.linalg.vector_norm(whitened, dim=-1).square()).logsumexp(1)


def posterior_moments(
    likelihood: Likelihood,
    position_prior: PositionPrior,
    peaks: GaussianProposal,
    error: Float64[Tensor, "frames 4 4"],
    sampling: Sampling,
) -> tuple[Tensor, ...]:
    """Mean, covariance, effective points, the most energy that a point in the box explains, and the log Bayes factor.

    The model errs with the covariance `error`. So each point has its own draw of that error, between where the user is,
    which the prior judges, and where the user appears to be, which the likelihood judges.
    """
    shares = _sequence(sampling.over_prior, peaks.mean.device)
    # Under beams the RIS path pulls at the direct delay, by more than the noise does.
    delay_sigma = likelihood.delay_variance.sqrt() * (1.05 + 1.5 * likelihood.static_share * ~likelihood.echoes)
    anchor_delay = likelihood.anchor[:, DIRECT_DELAY, None]
    delays_m = anchor_delay + delay_sigma * torch.special.ndtri(shares[:, 3])
    spread_out = torch.cat([position_prior.quantiles(shares[:, :3]), delays_m[..., None]], -1)
    ridge = (1e-9 * error.diagonal(dim1=-2, dim2=-1) + 1e-200).diag_embed()
    root, failed = torch.linalg.cholesky_ex(error + ridge)
    root = root.masked_fill(failed[:, None, None] != 0, 0.0)

    draws = sampling.draws_of_geometry if has_geometry_errors(likelihood.snapshot.setup) else 1

    def errors(points: Tensor) -> Tensor:
        return _whitened_normals(points.shape[1], points.device) @ root.mT

    def evaluated(apparent: Tensor, true: Tensor, scores: Iterable[Tensor]) -> _Points:
        log_prior = position_prior.log_density(true[..., :3])
        log_likelihood, explained, log_detection = scores
        on_delay = -0.5 * ((true[..., 3] - anchor_delay) / delay_sigma).square() - delay_sigma.log()
        spread_density = log_prior + on_delay + math.log(sampling.over_prior / math.sqrt(math.tau))
        return _Points(
            true,
            apparent,
            (log_prior + log_likelihood).nan_to_num(-torch.inf, -torch.inf, -torch.inf),
            explained.nan_to_num(-torch.inf).masked_fill(log_prior.isinf(), -torch.inf),
            (log_prior + log_detection).nan_to_num(-torch.inf, -torch.inf, -torch.inf),
            torch.logaddexp(spread_density, peaks.log_count_density(apparent) + math.log(draws)),
        )

    def joined(first: _Points, proposal: GaussianProposal) -> _Points:
        points = proposal.draw()
        apparent, *scores = (one.repeat_interleave(draws, 1) for one in (points, *likelihood(points, torch.complex128)))
        second = evaluated(apparent, apparent + errors(apparent), scores)
        return _Points(*(torch.cat(pair, 1) for pair in zip(first, second, strict=True)))

    apparent = spread_out - errors(spread_out)
    found = joined(evaluated(apparent, spread_out, likelihood(apparent, torch.complex64)), peaks)
    density = found.log_density
    if sampling.refitted:
        mean, covariance, effective = _moments(found.apparent, found.log_posterior - density)
        # With few effective points the fitted covariance is flat in some direction; the best peak's fills it out.
        peak_covariance = torch.linalg.inv_ex(peaks.first_precision)[0]
        padded = covariance + peak_covariance / effective[:, None, None]
        refitted = GaussianProposal.of(mean[:, None], torch.linalg.inv_ex(padded)[0][:, None], sampling.refitted)
        found = joined(found, refitted)
        density = torch.logaddexp(found.log_density, refitted.log_count_density(found.apparent) + math.log(draws))
    return (
        *_moments(found.true, found.log_posterior - density),
        found.explained.amax(1),
        (found.log_detection - density).logsumexp(1),
    )


class _Points(NamedTuple):
    true: Float64[Tensor, "frames points 4"]
    apparent: Float64[Tensor, "frames points 4"]
    log_posterior: Float64[Tensor, "frames points"]
    explained: Float64[Tensor, "frames points"]
    log_detection: Float64[Tensor, "frames points"]
    log_density: Float64[Tensor, "frames points"]
    """Of the prior's and the peaks' points together, times their number."""


def _moments(points: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    weights = log_weights.nan_to_num(-torch.inf, -torch.inf, -torch.inf).clamp_min(-1e300).softmax(1)[..., None]
    mean = (weights * points).sum(1)
    apart = points - mean[:, None]
    return mean, (weights * apart).mT @ apart, 1 / weights.square().sum((1, 2))


@constant_table
def _sequence(count: int, device: torch.device) -> Float64[Tensor, "count 4"]:
    steps = _GOLDEN_4D ** -torch.arange(1, 5, dtype=torch.float64, device=device)
    return (0.5 + torch.arange(1, count + 1, dtype=torch.float64, device=device)[:, None] * steps).frac()


@constant_table
def _whitened_normals(count: int, device: torch.device) -> Float64[Tensor, "count 4"]:
    """Normal points of exactly unit covariance, by the square roots of primes, which `_sequence` has nothing of."""
    steps = torch.tensor([2.0, 3.0, 5.0, 7.0], dtype=torch.float64, device=device).sqrt()
    points = torch.special.ndtri((0.5 + torch.arange(1, count + 1, device=device)[:, None] * steps).frac())
    points = points - points.mean(0)
    root = torch.linalg.cholesky_ex(points.mT @ points / count)[0]
    return torch.linalg.solve_triangular(root, points.mT, upper=False).mT
