"""The order in which the effects act. A new effect is a function in one of these two lists."""

from torchleo.core.streams import Stream
from torchleo.scenario.effects import Effects
from torchleo.simulator.effects import atmosphere, elements, pose
from torchleo.simulator.effects.multipath import from_file, obstacles, ris_leg, tdl, tr38811
from torchleo.simulator.effects.state import Propagation
from torchleo.simulator.propagation import trace_paths, unit_gains

ON_SETUP = (
    pose.ephemeris_error,
    pose.mounting_error,
    elements.phase_dependent_amplitude,
    elements.failed_pixels,
    elements.mutual_coupling,
)
ON_PATHS = (
    tdl.tapped_delay_line,
    tr38811.stochastic_channel,
    from_file.channel_from_file,
    ris_leg.ris_echoes,
    obstacles.point_scatterers,
    obstacles.ground_bounce,
    obstacles.blockage,
    atmosphere.attenuation_and_delay,
    atmosphere.scintillation,
)


def apply_effects(clean: Propagation, effects: Effects, stream: Stream) -> Propagation:
    """The true geometry and paths, from those that the receiver's model has."""
    setup, truth, state = clean.setup, clean.truth, clean
    for change in ON_SETUP:
        setup = change(setup, effects, stream)
    if setup is not clean.setup:
        state = Propagation(setup, truth, trace_paths(setup, truth), unit_gains(setup, truth))
    for effect in ON_PATHS:
        state = effect(state, effects, stream)
    return state
