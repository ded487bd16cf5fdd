"""The profiles that the RIS is told to take, one for each symbol."""

import math

import torch
from jaxtyping import Complex64, Float64
from torch import Tensor

from torchleo.core.streams import Stream
from torchleo.geometry.directions import length_and_direction, to_local
from torchleo.geometry.surface import cosines_of, in_half_wavelengths, per_axis, steering
from torchleo.scenario.settings import Ris


def random_profiles(ris: Ris, symbols: int, stream: Stream) -> Complex64[Tensor, "frames symbols elements"]:
    """Independent uniform phases: new for each symbol, or drawn once if the profile is fixed."""
    drawn = 1 if ris.profile == "fixed" else symbols
    phasors = stream.phasors("profile", drawn, math.prod(ris.shape), bits=ris.phase_bits or 16)
    return phasors.expand(-1, symbols, -1).contiguous()


def beam_profiles(
    ris: Ris,
    wavelength: float,
    rotation: Float64[Tensor, "frames 3 3"],
    to_satellite: Float64[Tensor, "frames 3"],
    to_aims: Float64[Tensor, "frames symbols 3"],
) -> Complex64[Tensor, "frames symbols elements"]:
    """ω_l = (a(θ_rs) ⊙ a(θ_l))*: each symbol's beam points along a global vector from the RIS."""
    both = length_and_direction(to_satellite)[1][:, None] + length_and_direction(to_aims)[1]
    frequency = per_axis(cosines_of(to_local(rotation[:, None], both)), in_half_wavelengths(ris.spacing, wavelength))
    profile = steering(ris.shape, -frequency)
    return profile if ris.phase_bits is None else quantised(profile, ris.phase_bits)


def quantised(profile: Complex64[Tensor, "*batch"], bits: int) -> Complex64[Tensor, "*batch"]:
    """The nearest of 2**bits evenly spaced phases."""
    step = math.tau / 2**bits
    angle = torch.atan2(profile.imag.contiguous(), profile.real.contiguous()).div_(step).round_().mul_(step)
    return torch.complex(angle.cos(), angle.sin())
