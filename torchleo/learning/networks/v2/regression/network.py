"""The network: a coarse heatmap over all that the prior allows, zooms on its peak, and a last correction."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Float64
from torch import Tensor, nn
from torch.nn import functional

from torchleo.core.batch import Batch
from torchleo.core.phases import power
from torchleo.estimators.fix import Fix, Status, first_that_holds, flagged, nan_where_not_finite
from torchleo.estimators.prior import PositionPrior, prior_mean
from torchleo.estimators.stages import Stages
from torchleo.learning.networks.gaussian import Gaussian, Perceptron, zeroed
from torchleo.learning.networks.network import Example, GaussianNetwork
from torchleo.learning.networks.training_range import Ranges
from torchleo.learning.networks.v2.regression import context
from torchleo.learning.networks.v2.regression.geometry import coordinates_of, grid_over, in_position
from torchleo.learning.networks.v2.regression.grid import Grid, resolution
from torchleo.learning.networks.v2.regression.heatmap import HeatmapLayers, Maps
from torchleo.learning.networks.v2.regression.matched_filter import MatchedFilter
from torchleo.model.rays import cast_rays
from torchleo.model.state import range_rate_difference
from torchleo.signal.frames import Truth
from torchleo.signal.snapshot import Snapshot
from torchleo.simulator.simulation import paths_of

# Voxels along the delay and the two cosines. Over the street each is under half a resolution cell. All the sizes and
# spans here are judgements.
_COARSE, _SIDE, _ZOOMS = (14, 16, 8), 7, 4
# The first zoom takes in what lies within this many resolution cells of the coarse peak.
_MAIN_LOBE = 0.8
# A zoom's step, in standard deviations of the estimate before it.
_ZOOM_STEP = 1.15
# In steps²: the variance that is added to the coarse heatmap's, and to a zoom's.
_COARSE_FLOOR, _ZOOM_FLOOR = 1 / 6, 1 / 50
# The log odds that the peak is the RIS path, above which the path counts as detected. None of 12 000 frames
# without one passed it.
_DETECTION_THRESHOLD = 5.5
# A missing RIS path is rarer in use than in training, so a flagged frame's best guess takes these log odds more. Chosen
# on the street at 50 dB: it lowers the RMSE by an eighth, and raises that of frames without the path by 2%.
_PRIOR_SHIFT = 1.0
# The direct path's energy over the noise below which a frame counts as empty: five standard deviations.
_SIGNAL_THRESHOLD = 25.0
# For each measured condition: the least upper limit, and the factor over its 99th percentile in validation. Judgements.
_LIMITS = {
    "heatmap_step": (0.5, 1.25),
    "unexpected_misfit": (4.0, 3.0),
    "echo_share": (0.01, 1.5),
    "unexplained_share": (0.01, 1.5),
    "beyond_prior": (5.0, 1.0),
    "ground_bounce": (0.0, 1.0),
    "uncertain_geometry": (0.0, 1.0),
}
_ZOOM_FEATURES = 3 * _SIDE + 3 + 3 + 3 + 2
_DETECTOR_FEATURES, _SMALL_WIDTH = context.PATH_FEATURES + 3, 48


@dataclasses.dataclass(frozen=True, eq=False)
class Inputs(Batch):
    """All that the network reads."""

    matched_filter: MatchedFilter
    coarse: Maps
    prior: Gaussian
    """What is known without a RIS path."""
    usable: Bool[Tensor, " frames"]
    """False where the frame is not finite or holds no signal."""


@dataclasses.dataclass(frozen=True, eq=False)
class LabelledExample(Example):
    """An example that also says whether its frame has a RIS path."""

    has_ris_path: Bool[Tensor, " frames"]


class Outputs(NamedTuple):
    """Of every stage, since each has a loss of its own."""

    coarse: Float[Tensor, "frames classes"]
    """Log probabilities: of each voxel, and last of there being no RIS path."""
    zooms: list[tuple[Tensor, Tensor]]
    """The mean and the standard deviation of the coordinates after each."""
    answer: Gaussian
    """Over the position and the direct path's delay, if the peak is the RIS path."""
    log_odds: Float[Tensor, " frames"]
    """That it is."""
    conditions: dict[str, Tensor]

    @property
    def detected(self) -> Bool[Tensor, " frames"]:
        """Which frames have their RIS path found."""
        return self.log_odds > _DETECTION_THRESHOLD

    def estimate(self, inputs: Inputs, prior_shift: float = 0.0) -> Gaussian:
        """The answer where the path is detected. Elsewhere, the moments of its mixture with the prior, by the odds."""
        answer, prior = self.answer, inputs.prior
        weight = (self.log_odds.double() + prior_shift).sigmoid()[:, None, None]
        # A peak of the noise can stand for a point kilometres away.
        position = PositionPrior.of(inputs.matched_filter.snapshot.setup).nearest(answer.mean[:, None, :3])[:, 0]
        apart = (torch.cat([position, answer.mean[:, 3:]], -1) - prior.mean)[..., None]
        covariance = prior.covariance.lerp(answer.covariance, weight) + weight * (1 - weight) * apart @ apart.mT
        mixture = Gaussian(prior.mean + (weight * apart)[..., 0], torch.linalg.cholesky_ex(covariance)[0])
        return answer.where(self.detected, mixture).where(inputs.usable & self.log_odds.isfinite(), prior)


class Regression(GaussianNetwork):
    """Heatmaps refined from coarse to fine. The zooms share their weights, and no gradient passes between stages."""

    format_version = 2

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.coarse, self.fine = HeatmapLayers(), HeatmapLayers()
        self.zoom, self.detector = _small_perceptron(_ZOOM_FEATURES, 6), _small_perceptron(_DETECTOR_FEATURES, 1)
        features = _ZOOM_FEATURES + _DETECTOR_FEATURES + context.ECHO_FEATURES + context.PRIOR_FEATURES
        self.perceptron = Perceptron(features, width, depth)

    @staticmethod
    def inputs(snapshot: Snapshot) -> Inputs:
        """The matched filter of the first surface, and its coarse maps. Nothing in this is learned."""
        setup = snapshot.setup.surfaces[0]
        prior = PositionPrior.of(setup)
        mean, variance = prior.moments()
        range_rate = range_rate_difference(cast_rays(setup, mean[:, None]))[:, 0]
        matched_filter = MatchedFilter.of(snapshot.replace(setup=setup), range_rate)
        coarse = Maps.of(matched_filter, grid_over(setup, prior, _COARSE), torch.zeros_like(range_rate))
        direct = torch.linalg.vecdot(snapshot.reference_response()[:, 0], matched_filter.static)
        usable = snapshot.finite & (power(direct) > _SIGNAL_THRESHOLD * matched_filter.noise)
        root = functional.pad(variance.sqrt(), (0, 1), value=setup.numerology.range_cell / 10).diag_embed()
        return Inputs(matched_filter, coarse, Gaussian(functional.pad(mean, (0, 1)), root), usable)

    @classmethod
    def example(cls, snapshot: Snapshot, truth: Truth) -> LabelledExample:
        plain = super().example(snapshot, truth)
        return LabelledExample(plain.inputs, plain.target, plain.bound, (paths_of(truth).gain[:, 1] != 0).any(-1))

    def forward(self, inputs: Inputs) -> Gaussian:
        """A Gaussian over the position and the direct path's delay."""
        return self.outputs(inputs).estimate(inputs)

    def outputs(self, inputs: Inputs) -> Outputs:
        """Run all the stages."""
        matched_filter, maps, setup = inputs.matched_filter, inputs.coarse, inputs.matched_filter.snapshot.setup
        cell = resolution(setup)
        logits = self.coarse(maps)
        coarse = torch.cat([logits, -maps.peak[:, None]], 1).log_softmax(1)
        coarse_odds = (logits.logsumexp(1) + maps.peak).detach()
        lobe = _main_lobe(maps.grid, logits.detach(), cell)
        paths = maps.moments(lobe, _COARSE_FLOOR)
        mean, deviation = paths.mean[:, 1:], torch.linalg.vector_norm(paths.root[:, 1:], dim=-1)

        zooms = []
        for _ in range(_ZOOMS):
            grid = Grid(mean.detach(), _ZOOM_STEP * deviation.detach().minimum(cell), (_SIDE,) * 3)
            maps = Maps.of(matched_filter, grid, paths.mean[:, 0].detach())
            heatmap = self.fine(maps).softmax(1)
            paths = maps.moments(heatmap, _ZOOM_FLOOR)
            mean, deviation = paths.mean[:, 1:], torch.linalg.vector_norm(paths.root[:, 1:], dim=-1)
            seen = _zoom_features(maps, heatmap.detach(), mean.detach(), deviation.detach(), cell)
            shift, scale = self.zoom(seen).double().chunk(2, -1)
            mean, deviation = mean + deviation * shift, deviation * (3 * (scale / 3).tanh()).exp()
            zooms.append((mean, deviation))

        start = in_position(setup, paths)
        found = context.Context.of(matched_filter, paths.mean.detach())
        of_coarse = [coarse_odds.clamp(-20, 20) / 5, (coarse_odds / 5).asinh(), lobe.sum(1)]
        evidence = torch.cat([found.path, torch.stack(of_coarse, -1)], -1).nan_to_num(0.0, 0.0, 0.0)
        features = [seen, evidence, found.echoes, context.prior_features(setup, start).detach()]
        log_odds = _peak_odds(coarse.detach(), lobe.sum(1)) + self.detector(evidence)[:, 0]
        # Without the prior's pull, the heatmap shows whether the user is outside the prior's box.
        unconstrained = in_position(setup, maps.moments(maps.tempered.softmax(1), _ZOOM_FLOOR))
        conditions = {
            "heatmap_step": (inputs.coarse.grid.step / cell).amax(-1),
            "beyond_prior": context.beyond_prior(setup, unconstrained).where(log_odds > _DETECTION_THRESHOLD, 0),
            **found.conditions,
        }
        return Outputs(coarse, zooms, start.corrected(self.perceptron(torch.cat(features, -1))), log_odds, conditions)

    def training_loss(self, example: Any) -> Tensor:
        return self.loss(example.inputs, example.target, example.has_ris_path)

    def loss(
        self, inputs: Inputs, target: Float64[Tensor, "frames 4"], has_ris_path: Bool[Tensor, " frames"] | None = None
    ) -> Tensor:
        """Cross-entropies of the coarse heatmap and the detector, and negative log-likelihoods of the later stages.

        Without `has_ris_path`, every frame has one.
        """
        present = torch.ones_like(inputs.usable) if has_ris_path is None else has_ris_path
        outputs, setup = self.outputs(inputs), inputs.matched_filter.snapshot.setup
        truth = coordinates_of(setup, target[:, None])[:, 0]
        label = inputs.coarse.grid.nearest(truth).masked_fill(~present, math.prod(_COARSE))
        miss = (outputs.zooms[-1][0] - truth).abs() / resolution(setup)
        found = present & (miss < _MAIN_LOBE).all(-1)
        detection = functional.binary_cross_entropy_with_logits(outputs.log_odds, found.float(), reduction="none")
        finding = detection - outputs.coarse.gather(1, label[:, None])[:, 0]
        # Student's t with eight degrees of freedom, so that one poor zoom does not dominate a batch.
        zooming = torch.stack(
            [4.5 * (((truth - mean) / scale).square() / 6).log1p() + scale.log() for mean, scale in outputs.zooms]
        )
        refining = zooming.mean(0).sum(-1) + outputs.answer.negative_log_likelihood(target)
        return torch.where(inputs.usable, finding + torch.where(found, refining, 0), 0).mean()

    def estimates(self, stages: Stages) -> tuple[Fix, Fix, dict[str, Tensor]]:
        """The network's fix, the prior's that stands in for it, and the conditions that it measures."""
        inputs = self.inputs(stages.snapshot)
        snapshot, outputs = inputs.matched_filter.snapshot, self.outputs(inputs)
        answer, prior = outputs.estimate(inputs, _PRIOR_SHIFT), prior_mean(snapshot.setup)
        fix = answer.as_fix(snapshot)
        status = flagged(prior.status, [(~snapshot.finite, Status.NON_FINITE), (~inputs.usable, Status.NO_SIGNAL)])
        prior = nan_where_not_finite(prior.replace(status=status))
        status = first_that_holds([(~outputs.detected, Status.NO_RIS_PATH), (~fix.ok, Status.NOT_CONVERGED)])
        fix = fix.replace(status=status)
        return fix.where(inputs.usable, prior), prior, outputs.conditions

    @torch.no_grad()
    def measured_range(self, examples: Iterable[Any]) -> Ranges:
        """Up to some times the 99th percentile of each condition."""
        seen = [self.outputs(example.inputs).conditions for example in examples]
        return {
            name: (0.0, max(least, factor * float(torch.cat([one[name] for one in seen]).nanquantile(0.99))))
            for name, (least, factor) in _LIMITS.items()
        }


def _small_perceptron(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        *(nn.Linear(inputs, _SMALL_WIDTH), nn.SiLU()),
        *(nn.Linear(_SMALL_WIDTH, _SMALL_WIDTH), nn.SiLU()),
        zeroed(nn.Linear(_SMALL_WIDTH, outputs)),
    )


def _main_lobe(grid: Grid, logits: Tensor, cell: Tensor) -> Float[Tensor, "frames voxels"]:
    """The heatmap, cleared away from its peak. The mean of several peaks would lie on none."""
    peak = grid.offsets.index_select(0, logits.argmax(1))
    reach = (_MAIN_LOBE * cell / grid.step).clamp_min(1)
    return logits.softmax(1) * ((grid.offsets.mT - peak[..., None]).abs() <= reach[..., None]).all(1)


def _peak_odds(coarse: Float[Tensor, "frames classes"], share: Float[Tensor, " frames"]) -> Tensor:
    """The coarse heatmap's log odds that the RIS path exists and lies in a lobe with this share of the mass."""
    probability = (1 - coarse[:, -1].exp()) * share
    return probability.logit(1e-5)


def _zoom_features(maps: Maps, heatmap: Tensor, mean: Tensor, deviation: Tensor, cell: Tensor) -> Tensor:
    """The heatmap's three marginals and its moments in steps, the grid's scale, and the temperature."""
    grid, cube = maps.grid, heatmap.unflatten(1, maps.grid.shape)
    features = [
        *(2 * cube.sum(others).sqrt() for others in ((2, 3), (1, 3), (1, 2))),
        (mean - grid.centre) / grid.step,
        (deviation / grid.step).log(),
        (grid.step / cell).log() / 3 + 1,
        maps.temperature.log()[:, None] / 2,
        (maps.peak * maps.temperature).log1p()[:, None] / 5,
    ]
    return torch.cat([one.float() for one in features], -1).nan_to_num(0.0, 0.0, 0.0)
