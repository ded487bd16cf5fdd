"""The second learned baseline: position straight from the snapshot, with no search, fit or bound behind it."""

import dataclasses

import torch
from jaxtyping import Bool, Float, Float64
from torch import Tensor, nn
from torch.nn import functional

from torchleo.core.batch import Batch
from torchleo.core.phases import centred_range, power
from torchleo.estimators.correlation import correlate
from torchleo.estimators.fix import Fix, Status, flagged, nan_where_not_finite
from torchleo.estimators.prior import prior_mean
from torchleo.estimators.stages import Stages
from torchleo.geometry.surface import cosines_of, line_steering
from torchleo.learning.networks.gaussian import Gaussian, Perceptron
from torchleo.learning.networks.network import GaussianNetwork
from torchleo.signal.snapshot import Snapshot

# The matched filter's grid: directions along each axis, delays, and metres between those. All are judgements.
_DIRECTIONS, _DELAYS, _DELAY_STEP = 16, 10, 5.0
# The length of `Heatmaps.context`.
_CONTEXT = 2 * _DELAYS + 3 + 3 + 3 + 1
# The direct path's energy over the noise below which a frame counts as empty. A judgement: five standard deviations.
_DETECTION_THRESHOLD = 25.0


@dataclasses.dataclass(frozen=True, eq=False)
class Heatmaps(Batch):
    """The snapshot after a matched filter, which undoes the random RIS profiles that differ in every frame."""

    energy: Float[Tensor, "frames delays x z"]
    """The dynamic component's matched-filter magnitude on a grid of delays and directions, relative to its peak."""
    context: Float64[Tensor, "frames features"]
    """The static delay profile, the satellite's direction, the prior and the peak's SNR, at about unit size."""
    prior: Gaussian
    """The estimate that the network corrects."""
    usable: Bool[Tensor, " frames"]
    """False where the frame is not finite or holds no signal."""


class Regression(GaussianNetwork):
    """A convolutional network on the heat maps, then a perceptron, correcting the prior."""

    format_version = 1

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.convolutions = nn.Sequential(
            *(nn.Conv2d(_DELAYS + 2, 32, 3, padding=1), nn.SiLU()),
            *(nn.Conv2d(32, 48, 3, stride=2, padding=1), nn.SiLU()),
            *(nn.Conv2d(48, 48, 3, stride=2, padding=1), nn.SiLU()),
            nn.Flatten(),
        )
        self.perceptron = Perceptron(48 * (_DIRECTIONS // 4) ** 2 + _CONTEXT, width, depth)

    @staticmethod
    def inputs(snapshot: Snapshot) -> Heatmaps:
        """The matched filter and the context. Nothing in this is learned."""
        setup, device = snapshot.setup, snapshot.device
        tables = correlate(snapshot, setup.ris_profile, snapshot.focus.new_zeros(len(snapshot), 2))
        delays_m = torch.arange(_DELAYS, dtype=torch.float64, device=device) * _DELAY_STEP
        responses = functional.normalize(snapshot.band_response(delays_m[None], torch.complex64), dim=-1)
        cosines = centred_range(_DIRECTIONS, device) * (2 / _DIRECTIONS) + cosines_of(setup.incidence)[..., None]
        along_x, along_z = (
            line_steering(setup.ris_shape[i], cosines[:, i] * setup.spacing_ratio[i], torch.complex64) for i in (0, 1)
        )
        matched = along_x[:, None] @ (responses @ tables.dynamic).unflatten(-1, setup.ris_shape) @ along_z[:, None].mT
        noise = power(snapshot.data - snapshot.bands.static_part(snapshot.data)).mean((1, 2)).clamp_min(1e-12)
        energy = power(matched) / (noise * setup.ris_profile[0].numel())[:, None, None, None]
        peak = energy.amax((1, 2, 3), keepdim=True).clamp_min(1.0)

        static = (responses.conj().to(torch.complex128) @ tables.static_data[..., None])[..., 0]
        snr = power(static[:, 0]) / noise
        profile = static / static[:, :1] - (delays_m / setup.numerology.range_cell).sinc()
        prior = prior_mean(setup)
        deviation = prior.covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        context = [
            (10 * torch.view_as_real(profile).flatten(1)).asinh(),
            setup.incidence,
            (prior.position - setup.ris_position) / 10,
            deviation.log(),
            peak.flatten(1).log() / 3 - 1,
        ]
        root = functional.pad(deviation, (0, 1), value=0.5).diag_embed()
        start = Gaussian(functional.pad(prior.position, (0, 1)), root)
        return Heatmaps(
            (energy / peak).sqrt(), torch.cat(context, -1), start, snapshot.finite & (snr > _DETECTION_THRESHOLD)
        )

    def forward(self, heatmaps: Heatmaps) -> Gaussian:
        """A Gaussian over the position and the direct path's delay."""
        axis = torch.linspace(-1, 1, _DIRECTIONS, device=heatmaps.device)
        places = torch.stack(torch.meshgrid(axis, axis, indexing="ij")).expand(len(heatmaps), -1, -1, -1)
        seen = self.convolutions(torch.cat([4 * heatmaps.energy, places], 1))
        return heatmaps.prior.corrected(4 * self.perceptron(torch.cat([seen, heatmaps.context.float()], -1)))

    def loss(self, heatmaps: Heatmaps, target: Float64[Tensor, "frames 4"]) -> Tensor:
        """The mean negative log-likelihood of the truth."""
        return torch.where(heatmaps.usable, self(heatmaps).negative_log_likelihood(target), 0).mean()

    def estimates(self, stages: Stages) -> tuple[Fix, Fix, dict[str, Tensor]]:
        """The network's fix, and the prior's that it started from. It measures no conditions of its own."""
        snapshot = stages.snapshot
        heatmaps, prior = self.inputs(snapshot), prior_mean(snapshot.setup)
        answer = self(heatmaps)
        fix = answer.as_fix(snapshot)
        status = flagged(prior.status, [(~snapshot.finite, Status.NON_FINITE), (~heatmaps.usable, Status.NO_SIGNAL)])
        prior = nan_where_not_finite(prior.replace(status=status))
        return fix.where(heatmaps.usable, prior), prior, {}
