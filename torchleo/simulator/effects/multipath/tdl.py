"""The tapped delay lines NTN-TDL-A to D of 3GPP TR 38.811 section 6.9.2."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchleo.core.constants import constant
from torchleo.core.streams import Stream
from torchleo.scenario.effects import Effects
from torchleo.simulator.effects.multipath.taps import level_dopplers, with_fading_taps, with_taps
from torchleo.simulator.effects.multipath.tr38811 import ELEVATIONS_DEG, parameters_of
from torchleo.simulator.effects.state import Propagation

# As (normalised delay, dB). The first tap is the line of sight in C and D; all others are Rayleigh.
_TAPS = {
    "a": ((0.0, 0.0), (1.0811, -4.675), (2.8416, -6.482)),
    "b": ((0.0, 0.0), (0.7249, -1.973), (0.7410, -4.332), (5.7392, -11.914)),
    "c": ((0.0, -0.394), (0.0, -10.618), (14.8124, -23.373)),
    "d": ((0.0, -0.284), (0.0, -11.991), (0.5596, -9.887), (7.3340, -16.771)),
}
_WITH_LINE_OF_SIGHT = ("c", "d")
# Waves in the sum that gives a tap the Jakes spectrum.
_RAYS = 20


def tapped_delay_line(state: Propagation, effects: Effects, stream: Stream) -> Propagation:
    """NTN-TDL in place of the direct path, with the same mean power in all. Taps are drawn anew for each frame."""
    if effects.tdl == "none":
        return state
    delays, levels = constant(_TAPS[effects.tdl], stream.device).unbind(-1)
    powers, count = 10 ** (levels / 10), len(delays)
    amplitudes = (powers / powers.sum()).sqrt()
    fading = stream.complex_normal("taps", count).to(torch.complex128)
    if effects.tdl in _WITH_LINE_OF_SIGHT:
        fading[:, 0] = 1
    spread = _usual_spread(effects, state.elevation)[:, None] if effects.delay_spread is None else effects.delay_spread
    delay = delays[None] * spread
    if state.truth.velocity is None:
        return with_taps(state, delay, (fading * amplitudes)[..., None])
    if not effects.tap_fading:
        doppler = functional.pad(level_dopplers(state, stream, "tap bearings", count - 1), (1, 0))
        return with_taps(state, delay, (fading * amplitudes)[..., None], doppler)
    # Independent Gaussian rays, drawn given their sum: each tap starts the frame as a still user's would.
    rays = stream.complex_normal("tap rays", count, _RAYS).to(torch.complex128) / math.sqrt(_RAYS)
    rays = (rays - rays.mean(-1, keepdim=True) + fading[..., None] / _RAYS) * amplitudes[:, None]
    line_of_sight = torch.zeros_like(amplitudes[None])
    if effects.tdl in _WITH_LINE_OF_SIGHT:
        rays[:, 0], line_of_sight[:, 0] = 0, amplitudes[0]
    doppler = level_dopplers(state, stream, "tap ray bearings", count, _RAYS)
    return with_fading_taps(state, delay, rays, doppler, line_of_sight)


def last_tap_delay(effects: Effects, elevation_deg: float) -> float:
    """Seconds from the first tap of the TDL to its last."""
    spread = 10 ** float(np.interp(elevation_deg, ELEVATIONS_DEG, _log_spreads(effects)))
    return _TAPS[effects.tdl][-1][0] * (spread if effects.delay_spread is None else effects.delay_spread)


def _log_spreads(effects: Effects) -> list[float]:
    """The dense-urban S-band means, with or without line of sight as the TDL is."""
    return parameters_of("dense-urban", "s")["ds_mean"][int(effects.tdl in _WITH_LINE_OF_SIGHT)].tolist()


def _usual_spread(effects: Effects, elevation: Tensor) -> Tensor:
    """The delay spread in seconds, interpolated in its logarithm."""
    table = constant(tuple(_log_spreads(effects)), elevation.device)
    place = (elevation.rad2deg() / 10 - 1).clamp(0, len(table) - 1)
    below = place.floor().clamp_max(len(table) - 2).long()
    return 10 ** torch.lerp(table[below], table[below + 1], place - below)
