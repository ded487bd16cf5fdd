"""The two networks together: their correction of a fit, the fix that follows, and their loss."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchleo.core.batch import may_apply
from torchleo.core.constants import constant, identity_matrix
from torchleo.estimators.bayes.corrected_likelihood import CorrectedLikelihood
from torchleo.estimators.bayes.estimator import posterior
from torchleo.estimators.bayes.sampling import Sampling
from torchleo.estimators.correction import Correction, no_correction
from torchleo.estimators.fix import REGION_95, Fix, Status, flagged, nan_where_not_finite
from torchleo.estimators.ml.residual.disturbance import with_curvature
from torchleo.estimators.ml.solution import JudgedFit
from torchleo.estimators.prior import PositionPrior
from torchleo.estimators.stages import Stages
from torchleo.learning.networks.network import Network
from torchleo.learning.networks.training_range import Ranges
from torchleo.learning.networks.v2.refinement.channel_inputs import channel_inputs, delay_span
from torchleo.learning.networks.v2.refinement.direct_delay import DelayEstimate, DirectDelayNetwork
from torchleo.learning.networks.v2.refinement.error_model import coverage_loss, log_density
from torchleo.learning.networks.v2.refinement.examples import Example, make_example
from torchleo.learning.networks.v2.refinement.ris_path import PathError, RisPathNetwork
from torchleo.learning.networks.v2.refinement.surface_inputs import ENTRIES, LARGEST_SIDE, surface_inputs
from torchleo.model.layout import joined, joined_covariance
from torchleo.model.state import COSINE_RATES, RIS_RATE
from torchleo.signal.bands import Bands
from torchleo.signal.frames import Truth
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot

# In the loss, each stage of the direct path's network counts this much of the one after it.
_EARLIER_STAGE = 0.3
_COVERAGE_WEIGHT = 4.0
# In cells. From here up to the most that a static channel has, a longer span only adds late points to the grid.
_LONG_SPAN = 32
# Echoes close to the RIS path leave little residual, so the calibration is an average over channels with and without
# them. With this factor the region holds where they are, on validation frames of `dense-urban` and `suburban`.
_HIDDEN_ECHOES = 1.5
# The 95% quantile of χ² with one degree of freedom.
_INTERVAL_95 = 3.8415


class Refinement(Network):
    """The `learned` estimator."""

    format_version = 2

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.direct_delay = DirectDelayNetwork(width, depth)
        self.ris_path = RisPathNetwork(2 * width, depth)

    def fix(self, stages: Stages, ranges: Ranges) -> Fix:
        snapshot = stages.snapshot
        # A missing prior is refused before any work is done.
        PositionPrior.of(snapshot.setup)
        applies = distrusts_model(snapshot.setup)
        if not may_apply(applies):
            return stages.bayes
        if not covers(ranges, snapshot):
            return stages.bayes.replace(status=flagged(stages.bayes.status, [(applies, Status.OUTSIDE_TRAINING)]))
        solution = stages.solution
        likelihood = CorrectedLikelihood(solution, self.correction(ranges, solution.whole, solution.surfaces))
        return nan_where_not_finite(posterior(likelihood, Sampling()).fix)

    def correction(self, ranges: Ranges, whole: JudgedFit, surfaces: Sequence[JudgedFit]) -> Correction:
        """Of the fit of all paths, given also those of each surface alone."""
        setup, diagnosis = whole.snapshot.setup, whole.diagnosis
        if not covers(ranges, whole.snapshot):
            return no_correction(whole, surfaces).replace(outside_training=distrusts_model(setup))
        of_direct_path = whole.snapshot.finite & ~diagnosis.direct_missing & setup.expects_echoes
        of_delay = diagnosis.noise.new_zeros(4, len(of_direct_path))
        if setup.expects_echoes:
            channel, axis = channel_inputs(whole, surfaces)
            estimate, square = self.direct_delay(channel)[-1], axis.cell.square()
            mean, of_echoes = estimate.moments()
            delay_m = axis.origin + axis.cell * mean
            parts = [delay_m, square * estimate.of_noise, square * of_echoes, estimate.echo_share]
            of_delay = torch.stack(parts).nan_to_num(0.0, 0.0, 0.0) * of_direct_path
        applies = distrusts_model(setup) & diagnosis.detected
        biases, covariances = zip(*(self._error_of(one, applies) for one in surfaces), strict=True)
        return Correction(
            of_direct_path=of_direct_path,
            delay=of_delay[0],
            noise_variance=of_delay[1],
            echo_variance=of_delay[2],
            echo_share=of_delay[3],
            of_ris_paths=applies,
            bias=joined(list(biases)),
            covariance=joined_covariance(setup, list(covariances)),
            outside_training=torch.zeros_like(applies),
        )

    def _error_of(self, judged: JudgedFit, applies: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the covariance of the error of one surface's state."""
        inputs, covariance = surface_inputs(judged)
        error, device = self.ris_path(inputs), inputs.device
        sigmas = covariance.diagonal(dim1=-2, dim2=-1).sqrt() * (applies & judged.diagnosis.detected)[:, None]
        place = identity_matrix(judged.fit.state.shape[-1], device)[constant(ENTRIES, device, torch.int64)]
        to_state = sigmas[..., None] * place
        of_path = error.calibrated * (_HIDDEN_ECHOES if judged.snapshot.setup.expects_echoes else 1.0)
        covariance = with_curvature(judged.snapshot.setup, judged.fit, to_state.mT @ of_path @ to_state)
        covariance = covariance + _variance_of_rates(judged).diag_embed()
        return (error.mean[:, None] @ to_state)[:, 0].nan_to_num(0.0, 0.0, 0.0), covariance.nan_to_num(0.0, 0.0, 0.0)

    @classmethod
    def example(cls, snapshot: Snapshot, truth: Truth) -> Example:
        return make_example(snapshot, truth)

    def training_loss(self, example: Example) -> Tensor:
        """The negative log-likelihood of the labels, and a term that calibrates the 95% regions."""
        stages, error = self.direct_delay(example.channel), self.ris_path(example.surface)
        weights = [(1 - _EARLIER_STAGE) * _EARLIER_STAGE**later for later in reversed(range(len(stages)))]
        of_delay = sum(weight * _delay_loss(example, one, error) for weight, one in zip(weights, stages, strict=True))
        delay_inside, path_inside = _inside(example, stages[-1], error)
        of_coverage = coverage_loss(stages[-1].log_widening, delay_inside) * example.has_direct_path
        of_coverage = of_coverage + coverage_loss(error.log_widening, path_inside) * example.has_ris_path
        return of_delay + _path_loss(example, stages[-1], error) + _COVERAGE_WEIGHT * of_coverage.mean()

    def measures(self, example: Example) -> dict[str, Tensor]:
        """The loss of each network's answer."""
        estimate, error = self.direct_delay(example.channel)[-1], self.ris_path(example.surface)
        delay_loss, path_loss = _delay_loss(example, estimate, error), _path_loss(example, estimate, error)
        return {
            "validation_loss": delay_loss + path_loss,
            "direct_delay_loss": delay_loss,
            "ris_path_loss": path_loss,
        }


def distrusts_model(setup: Setup) -> Tensor:
    """For each frame, whether the receiver allows for echoes or flaws. If not, nothing can do better than `bayes`."""
    if setup.prior is None:
        return torch.ones_like(setup.ris_position[:, 0], dtype=torch.bool)
    return (setup.prior.gain_uncertainty > 0) | setup.expects_echoes


def conditions(setup: Setup, bands: Bands) -> dict[str, float]:
    """The quantities in which the training range is stated. The rest of the inputs are in range by their making."""
    shapes = [one.ris_shape for one in setup.surfaces]
    used = {subcarrier // bands.width for subcarrier in bands.grid.used_subcarriers}
    return {
        "delay_span": min(_LONG_SPAN, delay_span(bands)),
        "shortest_ris_side": min(LARGEST_SIDE, *map(min, shapes)),
        "share_of_bands_used": round(len(used) / (max(used) - min(used) + 1), 1),
    }


def covers(ranges: Ranges, snapshot: Snapshot) -> bool:
    """Whether these frames are within the training range."""
    found = conditions(snapshot.setup, snapshot.bands)
    return all(low <= found.get(name, low) <= high for name, (low, high) in ranges.items())


def _variance_of_rates(judged: JudgedFit) -> Tensor:
    """The network says nothing of the RIS path's rates. Flaws and echoes disturb them as noise would."""
    information, diagnosis = judged.fit.information[:, 0].diagonal(dim1=-2, dim2=-1), judged.diagnosis
    rates = [RIS_RATE, *(range(COSINE_RATES.start, COSINE_RATES.stop) if judged.snapshot.setup.moving else ())]
    is_rate = constant(tuple(entry in rates for entry in range(information.shape[-1])), information.device, torch.bool)
    return ((diagnosis.effective_noise - diagnosis.noise)[:, None] / (2 * information)).where(is_rate, 0)


def _delay_loss(example: Example, estimate: DelayEstimate, error: PathError) -> Tensor:
    """Over that of the noise alone."""
    each = -estimate.log_density(*_delay_label(example, error)) - estimate.of_noise.log() / 2
    return each.where(example.has_direct_path, 0).mean()


def _delay_label(example: Example, error: PathError) -> tuple[Tensor, Tensor]:
    """With its variance. Without a clock, the RIS path's corrected delay stands in for one."""
    if example.has_clock:
        return example.delay, torch.zeros_like(example.delay)
    delay = (example.error[:, 0] - error.mean[:, 0].detach()) * example.cells_per_sigma
    return delay, (1 + error.covariance[:, 0, 0].detach()) * example.cells_per_sigma.square()


def _path_loss(example: Example, estimate: DelayEstimate, error: PathError) -> Tensor:
    return -log_density(*_path_label(example, estimate, error), error.covariance).where(example.has_ris_path, 0).mean()


def _path_label(example: Example, estimate: DelayEstimate, error: PathError) -> tuple[Tensor, Tensor]:
    """The error that the correction leaves, and its covariance were the model right."""
    left, of_noise = example.error - error.mean, example.correlation
    if not example.has_clock:
        mean, of_echoes = (one.detach() for one in estimate.moments())
        on_delay = identity_matrix(3, left.device)[0] / example.cells_per_sigma[:, None]
        left = left - mean[:, None] * on_delay
        of_noise = of_noise + ((estimate.of_noise + of_echoes)[:, None] * on_delay.square()).diag_embed()
    return left, of_noise


@torch.no_grad()
def _inside(example: Example, estimate: DelayEstimate, error: PathError) -> tuple[Tensor, Tensor]:
    """Whether each network's 95% region holds its label."""
    (mean, of_echoes), (delay, of_label) = estimate.moments(), _delay_label(example, error)
    left, of_noise = _path_label(example, estimate, error)
    distance = (left * torch.linalg.solve_ex(of_noise + error.calibrated, left[..., None])[0][..., 0]).sum(-1)
    return (delay - mean).square() < _INTERVAL_95 * (estimate.of_noise + of_echoes + of_label), distance < REGION_95
