"""The satellite and the RIS are not quite where the receiver believes."""

import math

from torchleo.core.streams import Stream
from torchleo.geometry.directions import rotation_about
from torchleo.scenario.effects import Effects
from torchleo.signal.setup import Setup


def ephemeris_error(setup: Setup, effects: Effects, stream: Stream) -> Setup:
    """The satellite's true state."""
    if not (effects.sat_position_error or effects.sat_velocity_error):
        return setup
    in_position, in_velocity = stream.normal("ephemeris", 2, 3).unbind(1)
    return setup.replace(
        sat_position=setup.sat_position + effects.sat_position_error * in_position,
        sat_velocity=setup.sat_velocity + effects.sat_velocity_error * in_velocity,
    )


def surface_stream(effects: Effects, stream: Stream) -> Stream:
    """What the surface's flaws are drawn from: each frame's own stream, or one draw that all frames share."""
    if effects.surface_seed is None:
        return stream
    return Stream(effects.surface_seed, "surface", 0, 1, stream.device, stream.surface)


def mounting_error(setup: Setup, effects: Effects, stream: Stream) -> Setup:
    """The RIS's true pose."""
    if not (effects.ris_position_error or effects.ris_orientation_error_deg):
        return setup
    shift, turn = surface_stream(effects, stream).normal("mounting", 2, 3).unbind(1)
    return setup.replace(
        ris_position=setup.ris_position + effects.ris_position_error * shift,
        ris_rotation=rotation_about(math.radians(effects.ris_orientation_error_deg) * turn) @ setup.ris_rotation,
    )
