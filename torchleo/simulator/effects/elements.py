"""The RIS's elements do not reflect quite as commanded."""

import cmath
import math

import torch
from torch.nn import functional

from torchleo.core.phases import phasor
from torchleo.core.streams import Stream
from torchleo.geometry.surface import cosines_of, per_axis, steering
from torchleo.scenario.effects import Effects
from torchleo.signal.setup import Setup
from torchleo.simulator.effects.pose import surface_stream

# The series ends where its terms are 80 dB under the RIS path.
_COUPLING_ACCURACY = 1e-4


def phase_dependent_amplitude(setup: Setup, effects: Effects, stream: Stream) -> Setup:
    """β = (1 - βmin)·((sin(θ - 0.43π) + 1)/2)^1.6 + βmin (Abeywickrama et al.), for unit-modulus profiles."""
    if effects.min_amplitude == 1:
        return setup
    profile, offset = setup.ris_profile, 0.43 * math.pi
    sine = profile.imag * math.cos(offset) - profile.real * math.sin(offset)
    shape = sine.add_(1).mul_(0.5).clamp_min_(1e-12).log_().mul_(1.6).exp_()
    return setup.replace(ris_profile=profile * shape.mul_(1 - effects.min_amplitude).add_(effects.min_amplitude))


def failed_pixels(setup: Setup, effects: Effects, stream: Stream) -> Setup:
    """A failed element is multiplied, for the whole frame, by a factor of uniform magnitude and uniform phase."""
    if not effects.failed_pixels:
        return setup
    draws = surface_stream(effects, stream).uniform("failed pixels", 3, setup.ris_profile.shape[-1])
    chance, magnitude, phase = draws.unbind(1)
    factor = torch.where(chance < effects.failed_pixels, magnitude * phasor(phase), 1)
    return setup.replace(ris_profile=setup.ris_profile * factor[:, None].to(setup.ris_profile.dtype))


def mutual_coupling(setup: Setup, effects: Effects, stream: Stream) -> Setup:
    """The surface reflects (Ω⁻¹ - S)⁻¹ in place of Ω, where S joins each element to its four neighbours.

    For one incoming wave that is again one coefficient for each element. The inverse is summed as a series.
    """
    if not effects.mutual_coupling:
        return setup
    profile = setup.ris_profile.unflatten(-1, setup.ris_shape)
    incoming = steering(setup.ris_shape, per_axis(cosines_of(setup.incidence), setup.spacing_ratio)).unflatten(
        -1, setup.ris_shape
    )[:, None]
    # A wave reaches a neighbour with the phase of the distance between them.
    coupling = [cmath.rect(effects.mutual_coupling, -math.pi * ratio) for ratio in setup.spacing_ratio]
    outgoing = profile * incoming
    for _ in range(math.ceil(math.log(_COUPLING_ACCURACY) / math.log(4 * effects.mutual_coupling))):
        padded = functional.pad(outgoing, (1, 1, 1, 1))
        along_x, along_z = (
            padded[..., :-2, 1:-1] + padded[..., 2:, 1:-1],
            padded[..., 1:-1, :-2] + padded[..., 1:-1, 2:],
        )
        outgoing = profile * incoming.add(along_x, alpha=coupling[0]).add_(along_z, alpha=coupling[1])
    return setup.replace(ris_profile=(outgoing * incoming.conj()).flatten(-2))
