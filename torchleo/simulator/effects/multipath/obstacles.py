"""Single objects near the user: point scatterers, the ground, and whatever blocks a path."""

import math

from torchleo.core.phases import phasor
from torchleo.core.streams import Stream
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.directions import dot, unit_vector
from torchleo.model.rays import cast_rays
from torchleo.scenario.effects import Effects
from torchleo.simulator.effects.state import Propagation
from torchleo.simulator.propagation import trace_paths

# Our choice, for cars and the lower floors of buildings.
_HIGHEST_SCATTERER = math.radians(30)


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
    gain = mirrored.gain[:, 1:] * (effects.ground_reflection * amplitude_after(effects.ris_blockage_db))
    if state.ris_shadowing is not None:
        gain = gain * state.ris_shadowing[:, None, None]
    return state.with_echoes(mirrored.delay[:, 1:], mirrored.doppler[:, 1:], gain)


def blockage(state: Propagation, effects: Effects, stream: Stream) -> Propagation:
    """Something stands in the way of either path."""
    for index, loss in enumerate((effects.direct_blockage_db, effects.ris_blockage_db)):
        state = state.scaled(index, amplitude_after(loss)) if loss else state
    return state


def amplitude_after(loss_db: float) -> float:
    """What a loss leaves of a unit amplitude."""
    return 10 ** (-loss_db / 20)
