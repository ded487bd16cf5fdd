"""Echoes between the RIS and the user: 3GPP TR 38.901's urban street canyon (UMi) in line of sight.

The surface stands for the base station. The values are those of tables 7.5-6 and 7.5-8 in release 16.
"""

import math

import numpy as np
import torch
from jaxtyping import Complex, Complex128, Float64
from torch import Tensor

from torchleo.core.constants import constant
from torchleo.core.streams import Stream
from torchleo.geometry.directions import length_and_direction, to_local
from torchleo.geometry.surface import cosines_of, line_steering
from torchleo.model.rays import element_gain_root
from torchleo.scenario.effects import Effects
from torchleo.signal.setup import Setup
from torchleo.simulator.effects.multipath.clusters import ANGLE_SCALING, Spread, draw_clusters
from torchleo.simulator.effects.multipath.obstacles import amplitude_after
from torchleo.simulator.effects.multipath.taps import doppler_offset, mean_doppler
from torchleo.simulator.effects.state import Propagation

_CLUSTERS, _DELAY_SCALING, _CLUSTER_SPREAD = 12, 3.0, 5e-9
_K_FACTOR_DB = (9.0, 5.0)
# Of the K-factor, the delay spread, and the spreads of azimuth and zenith: at departure, then at arrival.
_CORRELATION = (
    (1.0, -0.7, -0.2, 0.0, -0.3, 0.0),
    (-0.7, 1.0, 0.5, 0.0, 0.8, 0.2),
    (-0.2, 0.5, 1.0, 0.5, 0.4, 0.3),
    (0.0, 0.0, 0.5, 1.0, 0.0, 0.0),
    (-0.3, 0.8, 0.4, 0.0, 1.0, 0.0),
    (0.0, 0.2, 0.3, 0.0, 0.0, 1.0),
)
_MIXING = tuple(map(tuple, np.linalg.cholesky(_CORRELATION).tolist()))


def ris_echoes(state: Propagation, effects: Effects, stream: Stream) -> Propagation:
    """Clusters of rays that leave the surface about the user's direction, and take their share of the RIS path's power.

    A ray's gain in each symbol is the surface's towards the ray's own direction, so the echoes follow the profile.
    """
    if not effects.has_ris_echoes:
        return state
    setup, paths = state.setup, state.paths
    offset, frequency = state.truth.position - setup.ris_position, _log_frequency(setup.numerology.rf_hz)
    mixing = constant(_MIXING, stream.device)
    k, ds, asd, zsd, asa, zsa = (mixing * stream.normal("RIS large-scale parameters", 1, 6)).sum(-1).split(1, -1)
    log_spread, k_db, _ = delay_statistics(effects, setup.numerology.rf_hz)
    clusters = draw_clusters(
        stream,
        "RIS cluster",
        in_sight=torch.ones_like(k, dtype=torch.bool),
        k_factor_db=k_db[0] + k_db[1] * k,
        delay_spread=10 ** (log_spread[0] + log_spread[1] * ds),
        delay_scaling=_DELAY_SCALING,
        cluster_spread=_CLUSTER_SPREAD,
        count=_CLUSTERS,
        most=_CLUSTERS,
    )
    outward, scaling = length_and_direction(offset)[1], ANGLE_SCALING[_CLUSTERS]
    level_distance = torch.linalg.vector_norm(offset[:, :2], dim=-1, keepdim=True)
    zsd_mean = (0.83 - 14.8e-3 * level_distance + 0.01 * offset[:, 2:].abs()).clamp_min(-0.21)
    azimuth = Spread(10 ** (1.21 - 0.05 * frequency + 0.41 * asd), 3.0, scaling[0])
    zenith = Spread(10 ** (zsd_mean + 0.35 * zsd), 3 / 8 * 10**zsd_mean, scaling[1])
    departure = clusters.directions(outward, azimuth, zenith, stream, "RIS departure")
    # The RIS path's α holds an element's gain towards the user, and each ray has its own.
    towards_user = element_gain_root(setup, to_local(setup.ris_rotation, outward)).clamp_min(1e-100)
    alpha = state.gains[:, 1] / towards_user * amplitude_after(effects.ris_blockage_db)
    gain = alpha[:, None, None] * _surface_gain(setup, clusters.rays, departure)

    doppler = paths.doppler[:, 1:2].expand_as(clusters.delay)
    if state.truth.velocity is not None:
        azimuth = Spread(10 ** (1.73 - 0.08 * frequency + (0.28 + 0.014 * frequency) * asa), 17.0, scaling[0])
        zenith = Spread(10 ** (0.73 - 0.1 * frequency + (0.34 - 0.04 * frequency) * zsa), 7.0, scaling[1])
        arrival = clusters.directions(-outward, azimuth, zenith, stream, "RIS arrival")
        # A Doppler for each ray would take twenty times the array gains.
        doppler = doppler + mean_doppler(clusters.rays, doppler_offset(state, arrival, -outward))
    scaled = state.scaled(1, clusters.line_of_sight)
    return scaled.with_echoes(paths.delay[:, 1:2] + clusters.delay, doppler, gain)


def delay_statistics(effects: Effects, carrier_hz: float) -> tuple[tuple[float, float], tuple[float, float], float]:
    """Mean and standard deviation of the delay spread in log10(s), those of the K-factor in dB, and the correlation."""
    k_db = _K_FACTOR_DB if effects.ris_k_factor_db is None else (effects.ris_k_factor_db, 0.0)
    return (-7.14 - 0.24 * _log_frequency(carrier_hz), 0.38), k_db, _CORRELATION[0][1]


def _log_frequency(carrier_hz: float) -> float:
    """log10(1 + f/GHz). The model takes its 2 GHz values for lower carriers."""
    return math.log10(1 + max(carrier_hz / 1e9, 2.0))


def _surface_gain(
    setup: Setup, rays: Complex128[Tensor, "frames taps rays"], departure: Float64[Tensor, "frames taps rays 3"]
) -> Complex[Tensor, "frames taps symbols"]:
    """Σ_rays amplitude·element gain·array gain. Summing the steering vectors first leaves one product for each tap."""
    local = departure.flatten(1, 2) @ setup.ris_rotation
    profile, frequency = setup.ris_profile, setup.spatial_frequency(cosines_of(local)).unflatten(1, rays.shape[1:])
    weights = (rays * element_gain_root(setup, local).reshape(rays.shape)).to(profile.dtype)
    along_x, along_z = (line_steering(setup.ris_shape[axis], frequency[..., axis], profile.dtype) for axis in (0, 1))
    return ((along_x * weights[..., None]).mT @ along_z).flatten(-2) @ profile.mT
