"""The order in which the effects act. A new effect is a function in one of these lists."""

import dataclasses

import torch
from torch import Tensor

from torchleo.core.devices import empty_samples
from torchleo.core.streams import Stream
from torchleo.scenario.effects import Effects
from torchleo.signal.frames import Paths, Truth
from torchleo.signal.setup import Setup
from torchleo.simulator.effects import atmosphere, elements, pose
from torchleo.simulator.effects.multipath import from_file, obstacles, ris_leg, tdl, tr38811
from torchleo.simulator.effects.state import Propagation
from torchleo.simulator.propagation import element_paths, with_array_gains

ON_POSE = (pose.mounting_error,)
ON_PROFILE = (elements.phase_dependent_amplitude, elements.failed_pixels, elements.mutual_coupling)
ON_DIRECT_PATH = (
    tdl.tapped_delay_line,
    tr38811.stochastic_channel,
    from_file.channel_from_file,
    obstacles.point_scatterers,
)
ON_RIS_PATH = (ris_leg.ris_echoes, obstacles.ground_bounce, obstacles.blockage)
ON_ALL_PATHS = (atmosphere.attenuation_and_delay, atmosphere.scintillation)


def traced(setup: Setup, truth: Truth, known: Paths | None = None) -> Propagation:
    """The paths of a geometry before any effect on them. Its `element_paths` may be `known` already."""
    bare = element_paths(setup, truth) if known is None else known
    return Propagation(setup, truth, with_array_gains(bare, setup, truth), bare.gain[..., 0], element_paths=bare)


def apply_effects(clean: Propagation, effects: Effects, stream: Stream) -> Propagation:
    """The true geometry and paths, from those that the receiver's model has.

    An effect sees one surface at a time. Further surfaces have draws of their own, and the first one's shadowing.
    """
    truth, states = clean.truth, list[Propagation]()
    for index, setup in enumerate(pose.ephemeris_error(clean.setup, effects, stream).surfaces):
        own = dataclasses.replace(stream, surface=index)
        for change in ON_POSE:
            setup = change(setup, effects, own)
        known = clean.element_paths if setup is clean.setup else None
        true_profile = empty_samples(setup.ris_profile.shape, stream.device)
        for flaw in ON_PROFILE:
            setup = flaw(setup, effects, own, true_profile)
        state = clean if setup is clean.setup else traced(setup, truth, known)
        if not states:
            for effect in ON_DIRECT_PATH:
                state = effect(state, effects, own)
        elif (shadowing := states[0].ris_shadowing) is not None:
            state = dataclasses.replace(state.scaled(1, shadowing), ris_shadowing=shadowing)
        for effect in ON_RIS_PATH:
            state = effect(state, effects, own)
        states.append(state)
    state = _together(states) if len(states) > 1 else states[0]
    for effect in ON_ALL_PATHS:
        state = effect(state, effects, stream)
    return state


def _together(states: list[Propagation]) -> Propagation:
    """The first one's direct path, then each one's RIS path, then all their echoes."""

    def ordered(parts: list[Tensor]) -> Tensor:
        return torch.cat([parts[0][:, :1], *(one[:, 1:2] for one in parts), *(one[:, 2:] for one in parts)], 1)

    fields = {name: ordered([getattr(one.paths, name) for one in states]) for name in ("delay", "doppler", "gain")}
    gains = ordered([one.gains for one in states])
    return dataclasses.replace(states[0], paths=states[0].paths.replace(**fields), gains=gains)
