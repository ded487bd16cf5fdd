"""Gases, troposphere, ionosphere and scintillation. All paths cross the same sky, so all share them."""

import dataclasses
import math

from torch import Tensor

from torchleo.core.phases import phasor
from torchleo.core.streams import Stream
from torchleo.geometry.constants import EARTH_RADIUS, SPEED_OF_LIGHT
from torchleo.scenario.effects import Effects
from torchleo.simulator.effects.state import Propagation

# The thin shell of the Klobuchar model, in metres.
_IONOSPHERE_HEIGHT = 350e3
# Sinusoids in the sum that stands for a Gaussian process; the usual few dozen of a Jakes simulator.
_SCINTILLATION_TONES = 32


def attenuation_and_delay(state: Propagation, effects: Effects, stream: Stream) -> Propagation:
    """The troposphere delays envelope and carrier alike. The ionosphere delays one and advances the other."""
    if not (effects.zenith_gas_loss_db or effects.zenith_troposphere_delay or effects.vertical_tec):
        return state
    carrier, elevation = state.setup.numerology.carrier_hz, state.elevation
    troposphere = effects.zenith_troposphere_delay / elevation.sin() / SPEED_OF_LIGHT
    through_shell = (1 - (elevation.cos() * EARTH_RADIUS / (EARTH_RADIUS + _IONOSPHERE_HEIGHT)).square()).rsqrt()
    ionosphere = 40.3 * effects.vertical_tec * 1e16 * through_shell / (SPEED_OF_LIGHT * carrier**2)
    factor = 10 ** (-effects.zenith_gas_loss_db / elevation.sin() / 20) * phasor(carrier * (ionosphere - troposphere))
    paths = state.paths.replace(delay=state.paths.delay + (troposphere + ionosphere)[:, None])
    return _faded(dataclasses.replace(state, paths=paths), factor[:, None])


def scintillation(state: Propagation, effects: Effects, stream: Stream) -> Propagation:
    """A Rician factor of unit mean power, whose scattered part has the correlation exp(-(t/τ)²)."""
    if not effects.scintillation_index:
        return state
    scattered = 1 - math.sqrt(1 - effects.scintillation_index**2)
    frequency = stream.normal("scintillation", _SCINTILLATION_TONES) / (
        math.sqrt(2) * math.pi * effects.scintillation_time
    )
    tones = phasor(frequency[..., None] * state.setup.numerology.symbol_times(stream.device))
    weights = stream.complex_normal("scintillation weights", _SCINTILLATION_TONES)[..., None]
    fading = (weights * tones).sum(1) * math.sqrt(scattered / _SCINTILLATION_TONES)
    return _faded(state, math.sqrt(1 - scattered) + fading)


def _faded(state: Propagation, factor: Tensor) -> Propagation:
    paths = state.paths.replace(gain=state.paths.gain * factor[:, None])
    return dataclasses.replace(state, paths=paths, gains=state.gains * factor.mean(-1, keepdim=True))
