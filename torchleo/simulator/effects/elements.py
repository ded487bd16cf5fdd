"""The RIS's elements do not reflect quite as commanded."""

import cmath
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchleo.core.devices import empty_samples, in_chunks
from torchleo.core.fused.switch import fused_passes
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
    offset = 0.43 * math.pi
    if fused := fused_passes(setup.ris_profile.numel(), setup.ris_profile):
        return setup.replace(ris_profile=fused.lossy_elements(setup.ris_profile, offset, effects.min_amplitude))

    def lossy(profile: Tensor, at: slice, out: Tensor) -> None:
        # (sin(θ - offset) + 1)/2 is this sum times sin(offset)/2, a factor that is put in after the power.
        shape = torch.mul(profile.imag, 1 / math.tan(offset)).sub_(profile.real).add_(1 / math.sin(offset))
        shape.clamp_min_(1e-12).log_().mul_(1.6).exp_().mul_(
            (1 - effects.min_amplitude) * (math.sin(offset) / 2) ** 1.6
        )
        out.copy_(shape.add_(effects.min_amplitude)).mul_(profile)

    return _with_profile(setup, lossy)


def failed_pixels(setup: Setup, effects: Effects, stream: Stream) -> Setup:
    """A failed element is multiplied, for the whole frame, by a factor of uniform magnitude and uniform phase."""
    if not effects.failed_pixels:
        return setup
    draws = surface_stream(effects, stream).uniform("failed pixels", 3, setup.ris_profile.shape[-1])
    chance, magnitude, phase = draws.unbind(1)
    factor = torch.where(chance < effects.failed_pixels, magnitude * phasor(phase), 1)
    profile, factor = setup.ris_profile, factor[:, None].to(torch.complex64)
    return setup.replace(ris_profile=torch.mul(profile, factor, out=empty_samples(profile.shape, profile.device)))


def mutual_coupling(setup: Setup, effects: Effects, stream: Stream) -> Setup:
    """The surface reflects (Ω⁻¹ - S)⁻¹ in place of Ω, where S joins each element to its four neighbours.

    For one incoming wave that is again one coefficient for each element. The inverse is summed as a series.
    """
    if not effects.mutual_coupling:
        return setup
    shape, rounds = setup.ris_shape, math.ceil(math.log(_COUPLING_ACCURACY) / math.log(4 * effects.mutual_coupling))
    waves = steering(shape, per_axis(cosines_of(setup.incidence), setup.spacing_ratio)).unflatten(-1, shape)[..., None]
    # A wave reaches a neighbour with the phase of the distance between them.
    along_x, along_z = (cmath.rect(effects.mutual_coupling, -math.pi * ratio) for ratio in setup.spacing_ratio)

    def coupled(profile: Tensor, at: slice, out: Tensor) -> None:
        # With the symbols last, a shift to the neighbours still runs along memory.
        profile, incoming = profile.mT.contiguous().unflatten(1, shape), waves[at]
        padded = profile.new_zeros(len(profile), shape[0] + 2, shape[1] + 2, profile.shape[-1])
        outgoing = torch.mul(profile, incoming, out=padded[:, 1:-1, 1:-1])
        for _ in range(rounds):
            arriving = incoming.add(padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1], alpha=along_x)
            arriving.add_(padded[:, 1:-1, :-2] + padded[:, 1:-1, 2:], alpha=along_z)
            torch.mul(profile, arriving, out=outgoing)
        out.copy_((outgoing * incoming.conj()).flatten(1, 2).mT)

    return _with_profile(setup, coupled)


def _with_profile(setup: Setup, change: Callable[[Tensor, slice, Tensor], None]) -> Setup:
    """The setup with new profiles. `change` gets those of a few frames, their place, and the memory for the result."""
    profile = setup.ris_profile
    changed = empty_samples(profile.shape, profile.device)
    size = 64 * profile[0].numel()
    list(in_chunks(lambda at: change(profile[at], at, changed[at]), len(profile), size, profile.device, cached=True))
    return setup.replace(ris_profile=changed)
