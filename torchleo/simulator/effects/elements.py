"""The RIS's elements do not reflect quite as commanded.

Each effect writes the true profiles into `out`, which may hold those that it reads: a batch of them is large.
"""

import cmath
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchleo.core.devices import in_chunks
from torchleo.core.fused.switch import fused_passes
from torchleo.core.phases import phasor
from torchleo.core.streams import Stream
from torchleo.geometry.surface import cosines_of, per_axis, steering
from torchleo.scenario.effects import Effects
from torchleo.signal.setup import Setup
from torchleo.simulator.effects.pose import surface_stream

# The series ends where its terms are 80 dB under the RIS path.
_COUPLING_ACCURACY = 1e-4


def phase_dependent_amplitude(setup: Setup, effects: Effects, stream: Stream, out: Tensor) -> Setup:
    """β = (1 - βmin)·((sin(θ - 0.43π) + 1)/2)^1.6 + βmin (Abeywickrama et al.), for unit-modulus profiles."""
    if effects.min_amplitude == 1:
        return setup
    offset = 0.43 * math.pi
    least = effects.min_amplitude
    if fused := fused_passes(out.numel(), setup.ris_profile, out):
        fused.lossy_elements(out, setup.ris_profile, offset, least)
        return setup.replace(ris_profile=out)

    def lossy(at: slice) -> None:
        profile = setup.ris_profile[at]
        shape = torch.mul(profile, cmath.rect(0.5, -offset)).imag.add(0.5).clamp_min_(1e-12).log_().mul_(1.6).exp_()
        torch.mul(profile, shape.mul_(1 - least).add_(least), out=out[at])

    return _filled(setup, lossy, out)


def failed_pixels(setup: Setup, effects: Effects, stream: Stream, out: Tensor) -> Setup:
    """A failed element is multiplied, for the whole frame, by a factor of uniform magnitude and uniform phase."""
    if not effects.failed_pixels:
        return setup
    draws = surface_stream(effects, stream).uniform("failed pixels", 3, setup.ris_profile.shape[-1])
    chance, magnitude, phase = draws.unbind(1)
    factor = torch.where(chance < effects.failed_pixels, magnitude * phasor(phase), 1)
    return setup.replace(ris_profile=torch.mul(setup.ris_profile, factor[:, None].to(out.dtype), out=out))


def mutual_coupling(setup: Setup, effects: Effects, stream: Stream, out: Tensor) -> Setup:
    """The surface reflects (Ω⁻¹ - S)⁻¹ in place of Ω, where S joins each element to its four neighbours.

    For one incoming wave that is again one coefficient for each element. The inverse is summed as a series.
    """
    if not effects.mutual_coupling:
        return setup
    shape, rounds = setup.ris_shape, math.ceil(math.log(_COUPLING_ACCURACY) / math.log(4 * effects.mutual_coupling))
    waves = steering(shape, per_axis(cosines_of(setup.incidence), setup.spacing_ratio)).unflatten(-1, shape)[..., None]
    # A wave reaches a neighbour with the phase of the distance between them.
    along_x, along_z = (cmath.rect(effects.mutual_coupling, -math.pi * ratio) for ratio in setup.spacing_ratio)

    def coupled(at: slice) -> None:
        # With the symbols last, a shift to the neighbours still runs along memory.
        profile, incoming = setup.ris_profile[at].mT.contiguous().unflatten(1, shape), waves[at]
        padded = profile.new_zeros(len(profile), shape[0] + 2, shape[1] + 2, profile.shape[-1])
        outgoing = torch.mul(profile, incoming, out=padded[:, 1:-1, 1:-1])
        for _ in range(rounds):
            arriving = incoming.add(padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1], alpha=along_x)
            arriving.add_(padded[:, 1:-1, :-2] + padded[:, 1:-1, 2:], alpha=along_z)
            torch.mul(profile, arriving, out=outgoing)
        out[at].copy_((outgoing * incoming.conj()).flatten(1, 2).mT)

    return _filled(setup, coupled, out)


def _filled(setup: Setup, fill: Callable[[slice], None], out: Tensor) -> Setup:
    """The setup with the profiles that `fill` writes into `out`, a few frames at a time so that they stay in cache."""
    list(in_chunks(fill, len(out), 64 * out[0].numel(), out.device, cached=True))
    return setup.replace(ris_profile=out)
