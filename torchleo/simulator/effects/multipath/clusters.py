"""Clusters and their rays: steps 5 to 11 of 3GPP TR 38.901 section 7.5, for one polarisation and isotropic antennas."""

import dataclasses
import functools
import math
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from jaxtyping import Bool, Complex128, Float64, Int64
from torch import Tensor

from torchleo.core.devices import constant_table
from torchleo.core.phases import phasor
from torchleo.core.streams import Stream
from torchleo.geometry.directions import angles, unit_vector

RAYS = 20
# Table 7.5-3's ray offsets, which each come with both signs, grouped into the sub-clusters of table 7.5-5.
_OFFSETS = ((0.0447, 0.1413, 0.2492, 0.3715, 2.1551), (0.5129, 0.6797, 1.5195), (0.8844, 1.1481))
_RAY_TABLE = [
    (group, sign * offset) for group, offsets in enumerate(_OFFSETS) for offset in offsets for sign in (1, -1)
]
# From one sub-cluster to the next, in cluster delay spreads.
_SUB_CLUSTER_STEP = 1.28
_CLUSTER_SHADOWING_DB, _WEAKEST_CLUSTER_DB = 3.0, -25.0
_WIDEST_AZIMUTH_DEG, _WIDEST_ZENITH_DEG = 104.0, 52.0
# C_φ and C_θ by the number of clusters. TR 38.811 adds those for up to four.
ANGLE_SCALING = {2: (0.501, 0.430), 3: (0.680, 0.594), 4: (0.779, 0.697), 12: (1.146, 1.104)}

Values = TypeVar("Values", Tensor, np.ndarray)
Each = Tensor | float | int
"""A column [frames, 1], or one number for all frames."""


class Spread(NamedTuple):
    """How one angle spreads about the line of sight, in degrees."""

    overall: Tensor
    """The root mean square over all clusters, as a column."""
    within_cluster: Each
    scaling: Each
    """C_φ or C_θ."""


@dataclasses.dataclass(frozen=True)
class Clusters:
    """Each frame's clusters as taps: one for each cluster, then two more for each of the two strongest.

    The line of sight and all rays together have a mean power of 1.
    """

    line_of_sight: Float64[Tensor, "frames 1"]
    """Its amplitude, √(K/(K + 1)), or 0."""
    delay: Float64[Tensor, "frames taps"]
    """In seconds after the line of sight. Tap 0 has none."""
    rays: Complex128[Tensor, "frames taps rays"]
    """Amplitudes. A ray that is in another sub-cluster has 0."""
    k_factor_db: Float64[Tensor, "frames 1"]
    power: Float64[Tensor, "frames clusters"]
    """Of each cluster, without the line of sight."""
    is_split: Bool[Tensor, "frames clusters"]
    cluster_of_tap: Int64[Tensor, "frames taps"]

    def directions(
        self, centre: Float64[Tensor, "frames 3"], azimuth: Spread, zenith: Spread, stream: Stream, name: str
    ) -> Float64[Tensor, "frames taps rays 3"]:
        """Steps 7 and 8: each ray's unit vector at one end of the link, where the line of sight has `centre`."""
        count, k, in_sight = self.power.shape[1], self.k_factor_db, self.line_of_sight > 0
        power = torch.cat([self.power[:, :1] + self.line_of_sight.square(), self.power[:, 1:]], 1)
        weakness = -(power / power.amax(1, keepdim=True)).clamp_min(1e-30).log()
        by_k = (1.1035 + k * (-0.028 + k * (-0.002 + k * 1e-4)), 1.3086 + k * (0.0339 + k * (-0.0077 + k * 2e-4)))
        sides = stream.uniform(f"{name} sides", 2, count).round() * 2 - 1
        jitter = stream.normal(f"{name} jitter", 2, count) / 7
        group, offset = _ray_table(stream.device)
        # Zenith offsets pair with azimuth offsets at random, within a sub-cluster where there is one.
        pairing = (stream.uniform(f"{name} pairing", count, RAYS) + group * self.is_split[..., None]).argsort(-1)
        axes = (
            (azimuth, _WIDEST_AZIMUTH_DEG, weakness.sqrt() / 0.7, offset),
            (zenith, _WIDEST_ZENITH_DEG, weakness, offset[pairing]),
        )
        found = []
        for axis, (spread, widest, reach, offsets) in enumerate(axes):
            scaling = spread.scaling * torch.where(in_sight, by_k[axis], 1)
            turn = spread.overall.clamp_max(widest) * (sides[:, axis] * reach / scaling + jitter[:, axis])
            # With a line of sight, the first cluster lies about it.
            turn = turn - turn[:, :1] * in_sight
            turn = turn[..., None] + (torch.ones_like(k) * spread.within_cluster)[..., None] * offsets
            found.append(angles(centre)[axis][:, None, None] + turn.deg2rad())
        # The standard folds a zenith angle back at the poles, and keeps its azimuth.
        return _of_taps(unit_vector(found[0], found[1].sin().asin()), self.cluster_of_tap)


def draw_clusters(
    stream: Stream,
    name: str,
    *,
    in_sight: Bool[Tensor, "frames 1"],
    k_factor_db: Float64[Tensor, "frames 1"],
    delay_spread: Float64[Tensor, "frames 1"],
    delay_scaling: Each,
    cluster_spread: Each,
    count: Each,
    most: int,
) -> Clusters:
    """Steps 5, 6, 10 and 11: delays, powers, phases and sub-clusters. Each frame has `count` clusters, up to `most`."""
    index = torch.arange(most, device=stream.device)
    absent = index >= count
    lateness = (-stream.uniform(f"{name} delays", most).log()).masked_fill(absent, math.inf).sort(-1).values
    lateness = (lateness - lateness[:, :1]).masked_fill(absent, 0)
    delay = delay_scaling * delay_spread * lateness / torch.where(in_sight, _delay_compression(k_factor_db), 1)
    shadowing = 10 ** (_CLUSTER_SHADOWING_DB / 10 * stream.normal(f"{name} powers", most))
    power = ((lateness * (1 - delay_scaling)).exp() * shadowing).masked_fill(absent, 0)
    k_factor = 10 ** (k_factor_db / 10) * in_sight
    power = power / (power.sum(-1, keepdim=True) * (1 + k_factor))
    strongest = power.topk(2).indices
    power = power * (power >= power.gather(1, strongest[:, :1]) * 10 ** (_WEAKEST_CLUSTER_DB / 10))

    is_split = (index == strongest[..., None]).any(1)
    cluster_of_tap = torch.cat([index.expand(stream.count, -1), strongest, strongest], 1)
    sub_cluster = ((torch.arange(most + 4, device=stream.device) - most) // 2 + 1).clamp_min(0)
    belongs = (_ray_table(stream.device)[0] == sub_cluster[:, None]) | ~_of_taps(is_split, cluster_of_tap)[..., None]
    rays = (power / RAYS).sqrt()[..., None] * phasor(stream.uniform(f"{name} phases", most, RAYS))
    return Clusters(
        line_of_sight=(k_factor / (1 + k_factor)).sqrt(),
        delay=_of_taps(delay, cluster_of_tap) + sub_cluster.double() * _SUB_CLUSTER_STEP * cluster_spread,
        rays=_of_taps(rays, cluster_of_tap) * belongs,
        k_factor_db=k_factor_db,
        power=power,
        is_split=is_split,
        cluster_of_tap=cluster_of_tap,
    )


@functools.lru_cache(maxsize=256)
def energy_past(
    prefix: float, useful: float, log_spread: tuple[float, float], k_db: tuple[float, float] | None, correlation: float
) -> float:
    """About the mean share of energy that overruns a cyclic prefix, for an exponential power-delay profile.

    `log_spread` and `k_db` are each a mean and a standard deviation; `k_db` is None without a line of sight.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(32)
    first, second = np.meshgrid(nodes, nodes)
    decay, scattered = 10 ** (log_spread[0] + log_spread[1] * first), np.ones_like(first)
    if k_db is not None:
        k = k_db[0] + k_db[1] * (correlation * first + math.sqrt(1 - correlation**2) * second)
        decay, scattered = decay / _delay_compression(k), 1 / (1 + 10 ** (k / 10))
    lost = 2 * decay / useful * np.exp(-prefix / decay) * -np.expm1(-useful / (2 * decay))
    return float(weights @ (scattered * lost) @ weights / math.tau)


def _delay_compression(k_factor_db: Values) -> Values:
    """C_τ, by which a line of sight shrinks the delay spread. Its polynomial would turn negative at -63 dB."""
    k = k_factor_db.clip(-50, None)
    return 0.7705 + k * (-0.0433 + k * (0.0002 + k * 0.000017))


@constant_table
def _ray_table(device: torch.device) -> tuple[Tensor, ...]:
    """Each ray's sub-cluster and offset."""
    return torch.tensor(_RAY_TABLE, dtype=torch.float64, device=device).unbind(-1)


def _of_taps(of_clusters: Tensor, cluster_of_tap: Tensor) -> Tensor:
    frames = torch.arange(len(of_clusters), device=of_clusters.device)
    return of_clusters[frames[:, None], cluster_of_tap]
