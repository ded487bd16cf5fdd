"""The refinement network: `bayes` in, a corrected Gaussian out."""

from collections.abc import Iterable

import torch
from jaxtyping import Float64
from torch import Tensor, nn

from torchleo.channel.snapshot import Snapshot
from torchleo.core.phases import power
from torchleo.estimators.bayes import Sampling, fix_at, posterior
from torchleo.estimators.fix import Fix
from torchleo.estimators.reporting import blanked
from torchleo.learning.coverage import Ranges
from torchleo.learning.echoes import DirectLag, EchoModel
from torchleo.learning.evidence import PEAKS, SUMMARY, Evidence, gather_evidence
from torchleo.learning.gaussian import Gaussian, Perceptron
from torchleo.learning.moments import Moments, outer

_TAPS = 5
_FEATURES = SUMMARY + 3 * (PEAKS + 1) + 6 + 10 + 3
_ECHO_LOSS_WEIGHT = 0.1
# Noise alone leaves a misfit of 1. The taps fit even familiar echoes only to about this share of the energy.
_TAP_PRECISION = 5e-8
_LEAST_MISFIT_LIMIT = 4.0
_SIGMAS_A_MISFIT = 5.0
# Farther from their mean, the samples of `bayes` say little about where a lag puts the user.
_SAMPLED_SIGMAS = 2.0


class Refinement(nn.Module):
    """The echo model moves the direct lag, the position follows, and a perceptron corrects what is left.

    The perceptron's correction is in units of the standard deviation, so it serves every SNR and frame size.
    """

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.echoes = EchoModel(_TAPS)
        self.perceptron = Perceptron(_FEATURES, width, depth)

    @staticmethod
    def inputs(snapshot: Snapshot) -> Evidence:
        """All the work that has no weights, which training leaves to its workers."""
        return gather_evidence(snapshot, posterior(snapshot, Sampling()))

    def forward(self, evidence: Evidence) -> Gaussian:
        """The refined estimate."""
        return self._refined(evidence, self.echoes(evidence.steady).direct_lag())

    def _refined(self, evidence: Evidence, lag: DirectLag) -> Gaussian:
        start = _as_gaussian(_with_direct_lag(evidence, lag), evidence.axes)
        change = evidence.anchor_lag + lag.mean - evidence.sampled.mean[:, 3]
        echoes = torch.stack([change.asinh(), lag.variance.log() / 4 + 1, lag.misfit.log1p() / 2], -1)
        others = torch.cat([evidence.sampled.mean[:, None], evidence.peaks], 1) - start.mean[:, None]
        deviation = start.covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        margins = (evidence.box - start.mean[:, None, :3]) / deviation[:, None, :3]
        local = evidence.axes @ start.root
        spread = local.diagonal(dim1=-2, dim2=-1)
        shape = local / spread[:, None]
        features = [
            evidence.summary,
            start.whiten(others)[..., :3].flatten(1).asinh() / 2,
            (margins / 2).tanh().flatten(1),
            spread.log() / 2 + 1,
            torch.cat([shape[:, row, :row] for row in range(1, 4)], -1).asinh(),
            echoes * evidence.imperfect[:, None],
        ]
        return start.corrected(self.perceptron(torch.cat(features, -1)))

    def loss(self, evidence: Evidence, target: Float64[Tensor, "frames 4"]) -> Tensor:
        """The estimate's surprise at the truth, and the echo model's at the true direct lag."""
        channels = self.echoes(evidence.steady)
        echoes = -channels.log_likelihood(target[:, 3] - evidence.anchor_lag)
        answer = self._refined(evidence, channels.direct_lag())
        each = answer.surprise(target) + _ECHO_LOSS_WEIGHT * echoes * evidence.imperfect
        return torch.where(evidence.usable, each, 0).mean()

    def estimates(self, snapshot: Snapshot) -> tuple[Fix, Fix, dict[str, Tensor]]:
        """The network's fix, the classical one that it started from, and the conditions that only it can measure."""
        found = posterior(snapshot, Sampling())
        evidence = gather_evidence(snapshot, found)
        lag = self.echoes(evidence.steady).direct_lag()
        answer = self._refined(evidence, lag)
        refined = fix_at(snapshot, found.solution, found.likelihood, answer.mean, answer.covariance, found.fix.status)
        classical = blanked(found.fix)
        refined = refined.where(evidence.usable & answer.mean.isfinite().all(-1), classical)
        return refined, classical, {"echo_misfit": _echo_misfit(evidence, lag)}

    def measured_range(self, examples: Iterable[Evidence]) -> Ranges:
        """The echo misfit to accept: three times what 99% of these examples of the training data stay under."""
        misfits = torch.cat([_echo_misfit(one, self.echoes(one.steady).direct_lag()) for one in examples])
        return {"echo_misfit": (0.0, max(_LEAST_MISFIT_LIMIT, 3 * float(misfits.nanquantile(0.99))))}


def _with_direct_lag(evidence: Evidence, lag: DirectLag) -> Moments:
    """The classical moments with the echo model's direct lag in place of their own."""
    sampled, place = evidence.sampled, evidence.anchor_lag + lag.mean
    unbounded = evidence.at_peak.given_lag(place, lag.variance)
    at_peak = unbounded.inside(evidence.box)
    # In a conflict the box itself is in doubt, so the covariance keeps the peak within reach.
    moved = (at_peak.mean - unbounded.mean) * evidence.conflict[:, None]
    at_peak = at_peak.replace(covariance=at_peak.covariance + outer(moved))
    unsampled = sampled.sigmas_to(place, lag.variance) > _SAMPLED_SIGMAS
    use_peak = evidence.peak_holds & (unsampled | evidence.conflict) & at_peak.mean.isfinite().all(-1)
    return at_peak.where(use_peak, sampled.given_lag(place, lag.variance)).where(evidence.imperfect, sampled)


def _as_gaussian(moments: Moments, axes: Float64[Tensor, "frames 4 4"]) -> Gaussian:
    """With a root that is triangular in these axes, so that the perceptron's outputs mean the same in every frame."""
    local = axes @ moments.covariance @ axes.mT
    root, failed = torch.linalg.cholesky_ex(local + 1e-6 * local.diagonal(dim1=-2, dim2=-1).diag_embed())
    sound = ((failed == 0) & root.isfinite().all(-1).all(-1))[:, None, None]
    return Gaussian(moments.mean, axes.mT @ root.where(sound, torch.eye(4, dtype=root.dtype, device=root.device)))


def _echo_misfit(evidence: Evidence, lag: DirectLag) -> Float64[Tensor, " frames"]:
    """How unlike every kind of channel that the echo model knows a frame's is; zero where it is not used."""
    misfit = lag.misfit / (1 + _TAP_PRECISION * power(evidence.steady.data).sum(-1))
    # An echo from beyond the snapshot's span wraps around, and can pass for a direct path that the prior rules out.
    sigmas = evidence.at_peak.sigmas_to(evidence.anchor_lag + lag.mean, lag.variance)
    misfit = misfit + (sigmas / _SIGMAS_A_MISFIT).square().where(evidence.peak_holds, 0)
    return misfit.where(evidence.imperfect & evidence.usable, 0)
