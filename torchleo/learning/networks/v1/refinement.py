"""The refinement network: `bayes` in, a corrected Gaussian out."""

from collections.abc import Iterable

import torch
from jaxtyping import Float64
from torch import Tensor, nn

from torchleo.core.phases import power
from torchleo.estimators.bayes.estimator import fix_at, posterior
from torchleo.estimators.bayes.sampling import Sampling
from torchleo.estimators.fix import Fix, nan_where_not_finite
from torchleo.learning.networks.training_range import Ranges
from torchleo.learning.networks.v1.echoes import DirectDelay, EchoModel
from torchleo.learning.networks.v1.evidence import PEAKS, SUMMARY, Evidence, gather_evidence
from torchleo.learning.networks.v1.gaussian import Gaussian, Perceptron
from torchleo.learning.networks.v1.moments import Moments, outer
from torchleo.signal.snapshot import Snapshot

_TAPS = 5
_FEATURES = SUMMARY + 3 * (PEAKS + 1) + 6 + 10 + 3
_ECHO_LOSS_WEIGHT = 0.1
# Noise alone leaves a misfit of 1. The taps fit even familiar echoes only to about this share of the energy.
_TAP_PRECISION = 5e-8
_LEAST_MISFIT_LIMIT = 4.0
_SIGMAS_A_MISFIT = 5.0
# Farther from their mean, the samples of `bayes` say little about where a delay puts the user.
_SAMPLED_SIGMAS = 2.0


class Refinement(nn.Module):
    """The echo model moves the direct delay, the position follows, and a perceptron corrects what is left.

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
        return self._refined(evidence, self.echoes(evidence.static).direct_delay())

    def _refined(self, evidence: Evidence, delay_m: DirectDelay) -> Gaussian:
        start = _as_gaussian(_with_direct_delay(evidence, delay_m), evidence.axes)
        change = evidence.anchor_delay + delay_m.mean - evidence.sampled.mean[:, 3]
        echoes = torch.stack([change.asinh(), delay_m.variance.log() / 4 + 1, delay_m.misfit.log1p() / 2], -1)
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
        """The estimate's surprise at the truth, and the echo model's at the true direct delay."""
        channels = self.echoes(evidence.static)
        echoes = -channels.log_likelihood(target[:, 3] - evidence.anchor_delay)
        answer = self._refined(evidence, channels.direct_delay())
        each = answer.negative_log_likelihood(target) + _ECHO_LOSS_WEIGHT * echoes * evidence.imperfect
        return torch.where(evidence.usable, each, 0).mean()

    def estimates(self, snapshot: Snapshot) -> tuple[Fix, Fix, dict[str, Tensor]]:
        """The network's fix, the classical one that it started from, and the conditions that only it can measure."""
        found = posterior(snapshot, Sampling())
        evidence = gather_evidence(snapshot, found)
        delay_m = self.echoes(evidence.static).direct_delay()
        answer = self._refined(evidence, delay_m)
        refined = fix_at(snapshot, found.solution, found.likelihood, answer.mean, answer.covariance, found.fix.status)
        classical = nan_where_not_finite(found.fix)
        refined = refined.where(evidence.usable & answer.mean.isfinite().all(-1), classical)
        return refined, classical, {"echo_misfit": _echo_misfit(evidence, delay_m)}

    def measured_range(self, examples: Iterable[Evidence]) -> Ranges:
        """The echo misfit to accept: three times what 99% of these examples of the training data stay under."""
        misfits = torch.cat([_echo_misfit(one, self.echoes(one.static).direct_delay()) for one in examples])
        return {"echo_misfit": (0.0, max(_LEAST_MISFIT_LIMIT, 3 * float(misfits.nanquantile(0.99))))}


def _with_direct_delay(evidence: Evidence, delay_m: DirectDelay) -> Moments:
    """The classical moments with the echo model's direct delay in place of their own."""
    sampled, place = evidence.sampled, evidence.anchor_delay + delay_m.mean
    unbounded = evidence.at_peak.given_delay(place, delay_m.variance)
    at_peak = unbounded.inside(evidence.box)
    # In a conflict the box itself is in doubt, so the covariance keeps the peak within reach.
    moved = (at_peak.mean - unbounded.mean) * evidence.conflict[:, None]
    at_peak = at_peak.replace(covariance=at_peak.covariance + outer(moved))
    unsampled = sampled.sigmas_to(place, delay_m.variance) > _SAMPLED_SIGMAS
    use_peak = evidence.peak_holds & (unsampled | evidence.conflict) & at_peak.mean.isfinite().all(-1)
    return at_peak.where(use_peak, sampled.given_delay(place, delay_m.variance)).where(evidence.imperfect, sampled)


def _as_gaussian(moments: Moments, axes: Float64[Tensor, "frames 4 4"]) -> Gaussian:
    """With a root that is triangular in these axes, so that the perceptron's outputs mean the same in every frame."""
    local = axes @ moments.covariance @ axes.mT
    root, failed = torch.linalg.cholesky_ex(local + 1e-6 * local.diagonal(dim1=-2, dim2=-1).diag_embed())
    sound = ((failed == 0) & root.isfinite().all(-1).all(-1))[:, None, None]
    return Gaussian(moments.mean, axes.mT @ root.where(sound, torch.eye(4, dtype=root.dtype, device=root.device)))


def _echo_misfit(evidence: Evidence, delay_m: DirectDelay) -> Float64[Tensor, " frames"]:
    """How unlike every kind of channel that the echo model knows a frame's is; zero where it is not used."""
    misfit = delay_m.misfit / (1 + _TAP_PRECISION * power(evidence.static.data).sum(-1))
    # An echo from beyond the snapshot's span wraps around, and can pass for a direct path that the prior rules out.
    sigmas = evidence.at_peak.sigmas_to(evidence.anchor_delay + delay_m.mean, delay_m.variance)
    misfit = misfit + (sigmas / _SIGMAS_A_MISFIT).square().where(evidence.peak_holds, 0)
    return misfit.where(evidence.imperfect & evidence.usable, 0)
