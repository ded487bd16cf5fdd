"""Heatmaps: a probability for each voxel of a grid that the RIS path lies in it."""

import dataclasses

import torch
from jaxtyping import Float, Float64
from torch import Tensor, nn

from torchleo.core.batch import Batch
from torchleo.core.constants import identity_matrix
from torchleo.estimators.prior import PositionPrior
from torchleo.learning.networks.gaussian import Gaussian, zeroed
from torchleo.learning.networks.v2.regression.geometry import Directions
from torchleo.learning.networks.v2.regression.grid import Grid
from torchleo.learning.networks.v2.regression.matched_filter import MatchedFilter, Response

# The most by which a map's peak may stand above its mean. More would leave all the weight in one voxel, and the peak's
# place within that voxel would be lost. Like the two below, it is a judgement.
_MOST_CONTRAST = 40.0
# How far echoes move the direct path's delay, in resolution cells, before the network corrects that.
_ECHO_SHIFT = 0.04
_HIDDEN = 16
_CHANNELS = 9


@dataclasses.dataclass(frozen=True, eq=False)
class Maps(Batch):
    """What a heatmap is made from. Nothing in this is learned."""

    grid: Grid
    channels: Float[Tensor, "frames channels voxels"]
    """The filter's output, the link budget and the prior, at about unit size."""
    tempered: Float[Tensor, "frames voxels"]
    """The filter's output less its peak, over the temperature."""
    logits: Float[Tensor, "frames voxels"]
    """That plus the prior's logarithm. The network corrects it."""
    peak: Float[Tensor, " frames"]
    """The filter's highest output, over the temperature."""
    temperature: Float[Tensor, " frames"]
    """What limits the contrast: 1, unless the grid is too coarse for the SNR."""
    direct_delay: Float64[Tensor, "frames voxels"]
    direct_variance: Float64[Tensor, "frames voxels"]
    """As in `Response`, with an allowance for echoes."""

    @classmethod
    def of(cls, matched_filter: MatchedFilter, grid: Grid, direct_delay: Float64[Tensor, " frames"]) -> "Maps":
        """On this grid, with the direct path near this delay."""
        setup = matched_filter.snapshot.setup
        assert setup.prior is not None
        response, directions = respond(matched_filter, grid, direct_delay)
        variance = response.direct_variance.flatten(1)
        variance = variance + setup.expects_echoes * (_ECHO_SHIFT * setup.numerology.range_cell) ** 2
        distance = directions.distance(grid.axis(0)[..., None] - response.direct_delay)
        log_prior = directions.log_prior(PositionPrior.of(setup), distance, grid.step, variance.mean(1)).flatten(1)

        snr, expected = response.snr.flatten(1), response.expected_snr.flatten(1)
        peak = snr.amax(1, keepdim=True)
        drop = (snr - peak).float()
        temperature = (-drop.mean(1, keepdim=True) / _MOST_CONTRAST).clamp_min(1)
        tempered, uncertainty = drop / temperature, setup.prior.gain_uncertainty[:, None]
        excess = excess_amplitude(snr, expected, uncertainty).float()
        channels = [
            -(1 - drop).log() / 3,
            tempered.clamp_min(-40) / 10,
            (1 + snr.float()).log() / 3,
            (1 + expected.float()).log() / 3,
            excess.clamp(-6, 6) / 2,
            (1 + excess.square()).log() / 2,
            (log_prior - log_prior.amax(1, keepdim=True)).clamp_min(-20) / 10,
            temperature.log().expand_as(drop) / 3,
            uncertainty.float().expand_as(drop),
        ]
        return cls(
            grid,
            torch.stack(channels, 1).nan_to_num_(0.0, 0.0, 0.0),
            tempered,
            (tempered + log_prior).nan_to_num_(-1e4).clamp_(-1e4, 1e4),
            (peak.float() / temperature)[:, 0],
            temperature[:, 0],
            response.direct_delay.flatten(1),
            variance,
        )

    def moments(self, heatmap: Float[Tensor, "frames voxels"], floor: float) -> Gaussian:
        """The soft argmax: the heatmap's mean and covariance, over the direct path's delay and the coordinates.

        `floor` is a variance in steps², which stands for what the grid does not resolve.
        """
        grid, weights = self.grid, heatmap.double()
        weights = weights / weights.sum(1, keepdim=True)
        offset, direct = weights @ grid.offsets, (weights * self.direct_delay).sum(1, keepdim=True)
        apart = torch.cat([(self.direct_delay - direct)[:, None], grid.offsets.mT - offset[..., None]], 1)
        own = (weights * self.direct_variance).sum(1, keepdim=True)
        covariance = (apart * weights[:, None]) @ apart.mT
        added = torch.cat([own + 1e-14, torch.full_like(offset, floor)], -1)
        root = torch.linalg.cholesky_ex(covariance + added[:, None] * identity_matrix(4, self.device))[0]
        units = torch.cat([torch.ones_like(own), grid.step], -1)
        return Gaussian(torch.cat([direct, grid.centre + grid.step * offset], -1), units[..., None] * root)


def respond(
    matched_filter: MatchedFilter, grid: Grid, direct_delay: Float64[Tensor, " frames"]
) -> tuple[Response, Directions]:
    """The filter's output on a grid under the link budget, and the grid's directions."""
    directions = Directions.of(matched_filter.snapshot.setup, grid)
    distance = directions.distance((grid.axis(0) - direct_delay[:, None])[..., None])
    return matched_filter(grid, direct_delay, directions.relative_amplitude(distance)), directions


def excess_amplitude(snr: Tensor, expected_snr: Tensor, gain_uncertainty: Tensor) -> Tensor:
    """A path's amplitude less the link budget's, over what the noise and the gain's uncertainty allow."""
    return (snr.sqrt() - expected_snr.sqrt()) * (1 + gain_uncertainty.square() * expected_snr).rsqrt()


class HeatmapLayers(nn.Module):
    """Three 1×1×1 convolutions with a skip connection, from the maps to the heatmap's logits."""

    def __init__(self) -> None:
        super().__init__()
        self.hidden = nn.Sequential(nn.Linear(_CHANNELS, _HIDDEN), nn.SiLU(), nn.Linear(_HIDDEN, _HIDDEN), nn.SiLU())
        self.last = zeroed(nn.Linear(_HIDDEN, 1))

    def forward(self, maps: Maps) -> Float[Tensor, "frames voxels"]:
        """Logits span tens of nats, and the factor, a judgement, lets a short training reach that."""
        return maps.logits + 4 * self.last(self.hidden(maps.channels.mT))[..., 0]
