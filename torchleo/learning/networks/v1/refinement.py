"""The refinement network of format 1: it corrects the posterior of `bayes` for real effects."""

from collections.abc import Iterable
from typing import Any

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.core.phases import power
from torchleo.estimators.bayes.estimator import fix_at
from torchleo.estimators.fix import Fix
from torchleo.estimators.model_error import point_error, with_geometry_errors
from torchleo.estimators.stages import Stages
from torchleo.learning.networks.gaussian import Gaussian, Perceptron
from torchleo.learning.networks.network import Example, GaussianNetwork
from torchleo.learning.networks.training_range import Ranges
from torchleo.learning.networks.v1.echoes import DirectDelay, EchoModel
from torchleo.learning.networks.v1.evidence import PEAKS, SUMMARY, Evidence, gather_evidence
from torchleo.learning.networks.v1.moments import Moments, outer
from torchleo.signal.snapshot import Snapshot

# Taps of the learned power-delay profile: a judgement.
_TAPS = 5
# The perceptron's inputs, in the order in which `_corrected` lists them.
_FEATURES = SUMMARY + 3 * (PEAKS + 1) + 6 + 10 + 3
# The weight of the echo layer's own negative log-likelihood in the loss: a judgement.
_ECHO_LOSS_WEIGHT = 0.1
# The taps fit even familiar echoes only to about this share of the energy, so at a high SNR that much misfit is
# excused. The value is a judgement.
_TAP_PRECISION = 5e-8
# Noise alone leaves a misfit of 1. By judgement, a misfit under this is never outside the training range.
_LEAST_MISFIT_LIMIT = 4.0
# By judgement, a delay this many standard deviations from the prior's adds 1 to the misfit.
_SIGMAS_PER_MISFIT = 5.0
# Beyond this many standard deviations, a judgement, `bayes` has too few samples to say where a delay puts the user.
_SAMPLED_SIGMAS = 2.0


class Refinement(GaussianNetwork):
    """Estimate the direct path's delay among echoes, condition the position on it, and correct with a perceptron.

    The perceptron's correction is in units of the standard deviation, so it serves every SNR and frame size.
    """

    format_version = 1

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.echoes = EchoModel(_TAPS)
        self.perceptron = Perceptron(_FEATURES, width, depth)

    @staticmethod
    def inputs(snapshot: Snapshot) -> Evidence:
        """Run `bayes` and compute the features."""
        return gather_evidence(snapshot, Stages(snapshot).plain_posterior)

    def forward(self, evidence: Evidence) -> Gaussian:
        """The refined Gaussian over the position and the direct path's delay."""
        return self._refined(evidence, self.echoes(evidence.static).direct_delay())

    def _refined(self, evidence: Evidence, delay: DirectDelay) -> Gaussian:
        start = _as_gaussian(_with_direct_delay(evidence, delay), evidence.axes)
        change = evidence.anchor_delay + delay.mean - evidence.sampled.mean[:, 3]
        echoes = torch.stack([change.asinh(), delay.variance.log() / 4 + 1, delay.misfit.log1p() / 2], -1)
        return self._corrected(evidence, start, echoes * evidence.expects_echoes[:, None])

    def _corrected(self, evidence: Evidence, start: Gaussian, echoes: Float64[Tensor, "frames 3"]) -> Gaussian:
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
            echoes,
        ]
        return start.corrected(self.perceptron(torch.cat(features, -1)))

    def loss(self, evidence: Evidence, target: Float64[Tensor, "frames 4"]) -> Tensor:
        """The negative log-likelihood of the truth, plus that of the true direct delay under the echo layer."""
        channels = self.echoes(evidence.static)
        echoes = -channels.log_likelihood(target[:, 3] - evidence.anchor_delay)
        answer = self._refined(evidence, channels.direct_delay())
        each = answer.negative_log_likelihood(target) + _ECHO_LOSS_WEIGHT * echoes * evidence.expects_echoes
        return torch.where(evidence.usable, each, 0).mean()

    def estimates(self, stages: Stages) -> tuple[Fix, Fix, dict[str, Tensor]]:
        """The network's fix, the classical one that it started from, and the conditions that only it can measure."""
        snapshot, classical = stages.snapshot, stages.bayes
        misfit = torch.zeros_like(snapshot.focus)
        if snapshot.setup.further_surfaces:
            # The inputs describe one surface, and the training range says so.
            return classical, classical, {"echo_misfit": misfit}
        found = stages.plain_posterior
        evidence = gather_evidence(snapshot, found)
        if snapshot.setup.expects_echoes:
            delay = self.echoes(evidence.static).direct_delay()
            answer, misfit = self._refined(evidence, delay), _echo_misfit(evidence, delay)
        else:
            start = _as_gaussian(evidence.sampled, evidence.axes)
            answer = self._corrected(evidence, start, misfit.new_zeros(len(misfit), 3))
        # The network has learned a surface's flaws, but not the errors that a setup can tell of.
        solution, information = found.solution, found.likelihood.peaks().information[:, 0]
        position = answer.mean[:, None, :3]
        state_error = with_geometry_errors(snapshot.setup, position, solution.surfaces[0].bounce_error)
        told = point_error(snapshot.setup, position, information, state_error)
        covariance = answer.covariance + told * solution.diagnosis.detected[:, None, None]
        refined = fix_at(snapshot, solution, found.likelihood, answer.mean, covariance, found.fix.status)
        refined = refined.where(evidence.usable & answer.mean.isfinite().all(-1), classical)
        return refined, classical, {"echo_misfit": misfit}

    def measured_range(self, examples: Iterable[Example]) -> Ranges:
        """The echo misfit to accept: by judgement, three times its 99th percentile over these examples."""
        inputs: Iterable[Any] = (example.inputs for example in examples)
        misfits = torch.cat([_echo_misfit(one, self.echoes(one.static).direct_delay()) for one in inputs])
        return {"echo_misfit": (0.0, max(_LEAST_MISFIT_LIMIT, 3 * float(misfits.nanquantile(0.99))))}


def _with_direct_delay(evidence: Evidence, delay: DirectDelay) -> Moments:
    """The moments of `bayes`, conditioned on the echo layer's direct delay in place of their own."""
    sampled, place = evidence.sampled, evidence.anchor_delay + delay.mean
    unbounded = evidence.at_peak.given_delay(place, delay.variance)
    at_peak = unbounded.inside(evidence.box)
    # If the signal contradicts the prior, the box may be wrong, so the covariance widens to reach the untruncated mean.
    moved = (at_peak.mean - unbounded.mean) * evidence.conflict[:, None]
    at_peak = at_peak.replace(covariance=at_peak.covariance + outer(moved))
    unsampled = sampled.sigmas_to(place, delay.variance) > _SAMPLED_SIGMAS
    use_peak = evidence.peak_holds & (unsampled | evidence.conflict) & at_peak.mean.isfinite().all(-1)
    return at_peak.where(use_peak, sampled.given_delay(place, delay.variance)).where(evidence.expects_echoes, sampled)


def _as_gaussian(moments: Moments, axes: Float64[Tensor, "frames 4 4"]) -> Gaussian:
    """The Cholesky factor is taken in these axes, so that the perceptron's outputs mean the same in every frame."""
    local = axes @ moments.covariance @ axes.mT
    root, failed = torch.linalg.cholesky_ex(local + 1e-6 * local.diagonal(dim1=-2, dim2=-1).diag_embed())
    sound = ((failed == 0) & root.isfinite().all(-1).all(-1))[:, None, None]
    return Gaussian(moments.mean, axes.mT @ root.where(sound, torch.eye(4, dtype=root.dtype, device=root.device)))


def _echo_misfit(evidence: Evidence, delay: DirectDelay) -> Float64[Tensor, " frames"]:
    """A goodness-of-fit statistic, large if no channel model fits the frame; zero where the echo layer is not used."""
    misfit = delay.misfit / (1 + _TAP_PRECISION * power(evidence.static.data).sum(-1))
    # An echo from beyond the snapshot's span wraps around, and can pass for a direct path that the prior rules out.
    sigmas = evidence.at_peak.sigmas_to(evidence.anchor_delay + delay.mean, delay.variance)
    misfit = misfit + (sigmas / _SIGMAS_PER_MISFIT).square().where(evidence.peak_holds, 0)
    return misfit.where(evidence.expects_echoes & evidence.usable, 0)
