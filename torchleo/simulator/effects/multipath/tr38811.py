"""The stochastic channel of 3GPP TR 38.811 section 6.7.2, about the direct path. Its tables are in tr38811.toml."""

import dataclasses
import functools
import itertools
import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float64
from torch import Tensor
from torch.nn import functional

from torchleo.core.devices import constant_table
from torchleo.core.streams import Stream
from torchleo.scenario.effects import Effects
from torchleo.simulator.effects.multipath.clusters import ANGLE_SCALING, Clusters, Spread, draw_clusters, energy_past
from torchleo.simulator.effects.multipath.taps import doppler_offset, skyward, with_fading_taps, with_taps
from torchleo.simulator.effects.state import Propagation

ELEVATIONS_DEG = range(10, 91, 10)
# Midway, in ratio, between the bands that the tables are for: 2 to 4 GHz, and 26.5 to 40 GHz.
_KA_FROM_HZ = 10e9
# Metres over which shadowing decorrelates in line of sight.
_SHADOWING_DISTANCE = 37.0
# Shadow fading, K-factor, delay spread, and the azimuth and zenith spreads of arrival.
_LARGE_SCALE = ("sf", "k", "ds", "asa", "zsa")
_KEYS = (
    *(f"{name}_{moment}" for name in _LARGE_SCALE for moment in ("mean", "sigma")),
    *("_".join(pair) for pair in itertools.combinations(_LARGE_SCALE, 2)),
    *("los_probability", "clutter_loss", "delay_scaling", "clusters", "cluster_ds", "cluster_asa", "cluster_zsa"),
)
# The rows of the tables that each choice of `line_of_sight` can draw.
_STATES = {"never": [0], "always": [1], "drawn": [0, 1]}


class Channel(NamedTuple):
    """One draw for each frame. Single values are columns."""

    in_sight: Bool[Tensor, "frames 1"]
    delay_spread: Float64[Tensor, "frames 1"]
    """In seconds."""
    shadowing_db: Float64[Tensor, "frames 1"]
    """A gain, of zero mean."""
    clutter_loss_db: Float64[Tensor, "frames 1"]
    azimuth: Spread
    zenith: Spread
    clusters: Clusters


def stochastic_channel(state: Propagation, effects: Effects, stream: Stream) -> Propagation:
    """Clusters of rays in place of the direct path, with its mean power before shadowing and clutter loss."""
    if effects.environment == "none":
        return state
    carrier_hz = state.setup.numerology.rf_hz
    channel = draw(effects, carrier_hz, state.elevation, stream)
    clusters = channel.clusters
    amplitude = 10 ** ((channel.shadowing_db * effects.shadowing - channel.clutter_loss_db) / 20)
    rays = clusters.rays * amplitude[..., None]
    line_of_sight = functional.pad(clusters.line_of_sight * amplitude, (0, rays.shape[1] - 1))
    if effects.shadowing:
        shadowing = _shadowing_at_the_ris(state, channel, _table_key(effects, carrier_hz), stream)
        state = dataclasses.replace(state.scaled(1, shadowing), ris_shadowing=shadowing)
    if state.truth.velocity is None:
        return with_taps(state, clusters.delay, (rays.sum(-1) + line_of_sight)[..., None])
    centre = skyward(state)
    arrival = clusters.directions(centre, channel.azimuth, channel.zenith, stream, "sky arrival")
    return with_fading_taps(state, clusters.delay, rays, doppler_offset(state, arrival, centre), line_of_sight)


def draw(effects: Effects, carrier_hz: float, elevation: Float64[Tensor, " frames"], stream: Stream) -> Channel:
    """The line of sight, the correlated large-scale parameters and the clusters, at elevations in radians."""
    key, states = _table_key(effects, carrier_hz), _STATES[effects.line_of_sight]
    in_sight = torch.full_like(elevation, states[0], dtype=torch.bool)
    if len(states) > 1:
        in_sight = stream.uniform("line of sight") < _look_up(key, elevation, ~in_sight)["los_probability"][:, 0]
    table = _look_up(key, elevation, in_sight)
    mixing = _mixing(*key, stream.device)[in_sight.long(), _column(elevation)]
    normal = (mixing * stream.normal("large-scale parameters", 1, len(_LARGE_SCALE))).sum(-1)
    drawn = {
        name: table[f"{name}_mean"] + table[f"{name}_sigma"] * values
        for name, values in zip(_LARGE_SCALE, normal.split(1, -1), strict=True)
    }
    clusters = draw_clusters(
        stream,
        "sky cluster",
        in_sight=in_sight[:, None],
        k_factor_db=drawn["k"],
        delay_spread=10 ** drawn["ds"],
        delay_scaling=table["delay_scaling"],
        cluster_spread=1e-9 * table["cluster_ds"],
        count=table["clusters"],
        most=int(parameters_of(*key)["clusters"][states].max()),
    )
    azimuth, zenith = (
        Spread(10 ** drawn[name], table[f"cluster_{name}"], table[f"{name}_scaling"]) for name in ("asa", "zsa")
    )
    return Channel(in_sight[:, None], 10 ** drawn["ds"], drawn["sf"], table["clutter_loss"], azimuth, zenith, clusters)


@functools.cache
def parameters_of(environment: str, band: str) -> dict[str, np.ndarray]:
    """Each parameter as [2, 9]: without and with a line of sight, at each of `ELEVATIONS_DEG`."""
    tables = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))[environment][band]
    shape = len(ELEVATIONS_DEG)
    found = {
        key: np.stack([np.full(shape, tables[one].get(key, 0), float) for one in ("nlos", "los")]) for key in _KEYS
    }
    scaling = np.array([[ANGLE_SCALING[int(count)] for count in row] for row in found["clusters"]])
    return found | {"asa_scaling": scaling[..., 0], "zsa_scaling": scaling[..., 1]}


def mean_interference(
    effects: Effects, carrier_hz: float, elevation_deg: tuple[float, float], prefix: float, useful: float
) -> float:
    """`energy_past` a cyclic prefix, at the worst of the elevations in a span."""
    table, shares = parameters_of(*_table_key(effects, carrier_hz)), []
    low, high = (min(max(int(end / 10 + 0.5), 1), len(ELEVATIONS_DEG)) for end in elevation_deg)
    for at in itertools.product(_STATES[effects.line_of_sight], range(low - 1, high)):
        spread, k = ((table[f"{name}_mean"][at], table[f"{name}_sigma"][at]) for name in ("ds", "k"))
        shares.append(energy_past(prefix, useful, spread, k if at[0] else None, table["k_ds"][at]))
    return max(shares)


def _shadowing_at_the_ris(
    state: Propagation, channel: Channel, key: tuple[str, str], stream: Stream
) -> Float64[Tensor, " frames"]:
    """The amplitude at a surface that sees the satellite. It is correlated with that of a user who does too."""
    in_sight = channel.in_sight[:, 0]
    sigma = _look_up(key, state.elevation, torch.ones_like(in_sight))["sf_sigma"][:, 0]
    apart = torch.linalg.vector_norm((state.truth.position - state.setup.ris_position)[:, :2], dim=-1)
    correlation = (-apart / _SHADOWING_DISTANCE).exp() * in_sight
    own = sigma * (1 - correlation.square()).sqrt() * stream.normal("shadowing at the RIS")
    return 10 ** ((correlation * channel.shadowing_db[:, 0] + own) / 20)


def _table_key(effects: Effects, carrier_hz: float) -> tuple[str, str]:
    return effects.environment, effects.band or ("s" if carrier_hz < _KA_FROM_HZ else "ka")


def _column(elevation: Tensor) -> Tensor:
    """The nearest tabled elevation, as the standard asks. Midway, rounding errors aside, the higher one."""
    return (elevation.rad2deg() / 10 + (0.5 + 1e-9)).floor().clamp(1, len(ELEVATIONS_DEG)).long() - 1


def _look_up(key: tuple[str, str], elevation: Tensor, in_sight: Tensor) -> dict[str, Tensor]:
    """Each parameter as a column."""
    rows = _stacked(*key, elevation.device)[in_sight.long(), _column(elevation)]
    return dict(zip(parameters_of(*key), rows.split(1, -1), strict=True))


@constant_table
def _stacked(environment: str, band: str, device: torch.device) -> Tensor:
    return torch.tensor(np.stack(list(parameters_of(environment, band).values()), -1), device=device)


@constant_table
def _mixing(environment: str, band: str, device: torch.device) -> Tensor:
    """The Cholesky factors of the large-scale parameters' correlation matrices."""
    table, size = parameters_of(environment, band), len(_LARGE_SCALE)
    correlation = np.tile(np.eye(size), (2, len(ELEVATIONS_DEG), 1, 1))
    for (row, first), (column, second) in itertools.combinations(enumerate(_LARGE_SCALE), 2):
        correlation[..., row, column] = correlation[..., column, row] = table[f"{first}_{second}"]
    return torch.tensor(np.linalg.cholesky(correlation), device=device)
