"""Echoes, and blockage."""

import math

import numpy as np
import torch
from torch import Tensor

from torchleo.core.phases import phasor
from torchleo.core.streams import Stream
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.directions import dot, unit_vector
from torchleo.model.rays import cast_rays
from torchleo.scenario.effects import Effects
from torchleo.simulator.effects.state import Propagation
from torchleo.simulator.propagation import trace_paths

# 3GPP TR 38.811 as (normalised delay, dB). The first tap is the line of sight in C and D; all others are Rayleigh.
_TAPS = {
    "a": ((0.0, 0.0), (1.0811, -4.675), (2.8416, -6.482)),
    "b": ((0.0, 0.0), (0.7249, -1.973), (0.7410, -4.332), (5.7392, -11.914)),
    "c": ((0.0, -0.394), (0.0, -10.618), (14.8124, -23.373)),
    "d": ((0.0, -0.284), (0.0, -11.991), (0.5596, -9.887), (7.3340, -16.771)),
}
# Mean log10 of the delay spread in seconds: dense urban, S band, line of sight, at 10°, 20°, ... 90°.
_DENSE_URBAN = (-7.12, -7.28, -7.45, -7.73, -7.91, -8.14, -8.23, -8.28, -8.36)
# Our choice, for cars and the lower floors of buildings.
_HIGHEST_SCATTERER = math.radians(30)


def tapped_delay_line(state: Propagation, effects: Effects, stream: Stream) -> Propagation:
    """NTN-TDL in place of the direct path, with the same mean power in all. Taps fade from frame to frame."""
    if effects.tdl == "none":
        return state
    delays, levels = torch.tensor(_TAPS[effects.tdl], dtype=torch.float64, device=stream.device).unbind(-1)
    powers = 10 ** (levels / 10)
    fading = stream.complex_normal("taps", len(delays)).to(torch.complex128)
    if effects.tdl in ("c", "d"):
        fading[:, 0] = 1
    taps = fading * (powers / powers.sum()).sqrt()
    spread = dense_urban_spread(state.elevation)[:, None] if effects.delay_spread is None else effects.delay_spread
    paths, truth = state.paths, state.truth
    doppler = paths.doppler[:, :1].expand(-1, len(delays) - 1)
    if truth.velocity is not None:
        # Each echo reaches a moving user from a level direction of its own.
        bearing = stream.uniform("tap bearings", len(delays) - 1, high=math.tau)
        turned = (
            unit_vector(bearing, torch.zeros_like(bearing)) - cast_rays(state.setup, truth.position[:, None]).skyward
        )
        doppler = doppler + dot(truth.velocity[:, None], turned) / SPEED_OF_LIGHT
    echoes = state.with_echoes(paths.delay[:, :1] + delays[1:] * spread, doppler, paths.gain[:, :1] * taps[:, 1:, None])
    return echoes.scaled(0, taps[:, 0])


def last_tap_delay(effects: Effects, elevation_deg: float) -> float:
    """Seconds from the first tap of the TDL to its last."""
    spread = 10 ** float(np.interp(elevation_deg, range(10, 91, 10), _DENSE_URBAN))
    return _TAPS[effects.tdl][-1][0] * (spread if effects.delay_spread is None else effects.delay_spread)


def dense_urban_spread(elevation: Tensor) -> Tensor:
    """The delay spread in seconds, interpolated in its logarithm."""
    table = torch.tensor(_DENSE_URBAN, dtype=torch.float64, device=elevation.device)
    place = (elevation.rad2deg() / 10 - 1).clamp(0, len(table) - 1)
    below = place.floor().clamp_max(len(table) - 2).long()
    return 10 ** torch.lerp(table[below], table[below + 1], place - below)


def point_scatterers(state: Propagation, effects: Effects, stream: Stream) -> Propagation:
    """Satellite → scatterer → user by the bistatic radar equation, from up to 30° above the user's horizon."""
    count = effects.scatterers
    if not (count and effects.scatterer_rcs):
        return state
    setup, truth, paths = state.setup, state.truth, state.paths
    low, high = effects.scatterer_distance
    bearing, height, reach, phase = stream.uniform("scatterers", count, 4).unbind(-1)
    distance, towards = (
        low + (high - low) * reach,
        unit_vector(math.tau * bearing, _HIGHEST_SCATTERER * height),
    )
    user = cast_rays(setup, truth.position[:, None])
    scatterer = cast_rays(setup, truth.position[:, None] + distance[..., None] * towards)
    extra, faster = (
        scatterer.direct_length + distance - user.direct_length,
        scatterer.direct_rate - user.direct_rate,
    )
    if truth.velocity is not None:
        own_rate = dot(truth.velocity[:, None], towards - user.skyward)
        extra, faster = extra + own_rate * setup.numerology.mid_time, faster + own_rate
    gain = math.sqrt(effects.scatterer_rcs / (4 * math.pi)) / distance * phasor(phase)
    if setup.tx_on_ground:
        gain = gain * user.direct_length / scatterer.direct_length
    return state.with_echoes(
        paths.delay[:, :1] + extra / SPEED_OF_LIGHT,
        paths.doppler[:, :1] + faster / SPEED_OF_LIGHT,
        gain[..., None].expand(-1, -1, setup.numerology.symbols),
    )


def ground_bounce(state: Propagation, effects: Effects, stream: Stream) -> Propagation:
    """RIS → ground → user: the RIS path to the user's mirror image, so it changes with the profile too."""
    if not effects.ground_reflection:
        return state
    image = state.truth.position.clone()
    image[:, 2] *= -1
    mirrored = trace_paths(state.setup, state.truth.replace(position=image))
    factor = effects.ground_reflection * _amplitude(effects.ris_blockage_db)
    return state.with_echoes(mirrored.delay[:, 1:], mirrored.doppler[:, 1:], mirrored.gain[:, 1:] * factor)


def blockage(state: Propagation, effects: Effects, stream: Stream) -> Propagation:
    """Something stands in the way of either path."""
    for index, loss in enumerate((effects.direct_blockage_db, effects.ris_blockage_db)):
        state = state.scaled(index, _amplitude(loss)) if loss else state
    return state


def _amplitude(loss_db: float) -> float:
    return 10 ** (-loss_db / 20)
