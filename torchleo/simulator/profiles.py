"""The profiles that the RIS is told to take, one for each symbol."""

import cmath
import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex, Complex64, Float64
from torch import Tensor

from torchleo.core.batch import compact
from torchleo.core.errors import InputError
from torchleo.core.phases import phasor, power
from torchleo.core.streams import Stream
from torchleo.geometry.directions import length_and_direction, to_local
from torchleo.geometry.surface import cosines_of, steering
from torchleo.io.arrays import as_codebook, file_stamp, read_codebook
from torchleo.model.wavefront import surface_response
from torchleo.scenario.settings import Ris
from torchleo.signal.setup import Setup, check_real_profile

# A phase midway between two levels goes to the upper. Rounding both ways would turn ±45° and ±135° into one bit.
_TIE_BREAK = cmath.rect(1, 1e-5)


def random_profiles(ris: Ris, symbols: int, stream: Stream) -> Complex64[Tensor, "frames symbols elements"]:
    """Independent uniform phases: new for each symbol, or drawn once if the profile is fixed."""
    drawn = 1 if ris.profile == "fixed" else symbols
    phasors = stream.phasors("profile", drawn, math.prod(ris.shape), bits=ris.phase_bits or 16)
    return phasors.expand(-1, symbols, -1).contiguous()


def beam_profiles(
    setup: Setup, to_aims: Float64[Tensor, "frames symbols 3"], bits: int | None
) -> Complex64[Tensor, "frames symbols elements"]:
    """ω_l = (a(θ_rs) ⊙ a(θ_l))*: each symbol's beam points along a global vector from the RIS.

    In the near field it is focused on that vector's end.
    """
    distance, outward = length_and_direction(to_aims)
    cosines = cosines_of(to_local(setup.ris_rotation[:, None], outward))
    profile = surface_response(setup, cosines, distance.reciprocal()).conj_physical_()
    return profile if bits is None else quantised(profile, bits)


def quantised(profile: Complex64[Tensor, "*batch"], bits: int) -> Complex64[Tensor, "*batch"]:
    """The nearest of 2**bits evenly spaced phases."""
    step = math.tau / 2**bits
    angle = torch.atan2(profile.imag.contiguous(), profile.real.contiguous()).div_(step).round_().mul_(step)
    return torch.complex(angle.cos(), angle.sin())


def within_bits(profile: Complex64[Tensor, "*batch"], bits: int | None) -> Complex64[Tensor, "*batch"]:
    """Any coefficients with their phases quantised, and their amplitudes kept."""
    return profile if bits is None else quantised(profile * _TIE_BREAK, bits) * power(profile).sqrt()


def dft_codebook(shape: tuple[int, int], symbols: int, device: torch.device) -> Complex64[Tensor, "rows elements"]:
    """N orthogonal beams, or as many as there are symbols. Row kx·Nz + kz is exp(-j2π(kx·ix/Nx + kz·iz/Nz))."""
    columns, rows = shape
    element = torch.arange(columns * rows, device=device)
    x, z = (element // rows).double(), (element % rows).double()
    return phasor(-x[:symbols, None] * x / columns - z[:symbols, None] * z / rows, torch.complex64)


@dataclasses.dataclass(frozen=True, eq=False)
class SteeredProfile:
    """Profiles that serve any direction of the satellite. Called with a `Setup`, it gives those of each frame.

    ω_l = pattern_l ⊙ a(θ_rs)*, so that the pattern alone shapes what leaves the surface.
    """

    pattern: Complex64[Tensor, "rows elements"]
    """The profiles for a wave that arrives along the surface's normal."""
    towards_rough_fix: bool = False
    """Whether the pattern is also multiplied by a(θ_fix)*, which turns its boresight to each frame's rough fix."""

    def __call__(self, setup: Setup) -> Complex[Tensor, "frames rows elements"]:
        """The commanded profiles, before their phases are quantised."""
        if self.pattern.shape[-1] != math.prod(setup.ris_shape):
            raise InputError(
                f"the pattern has {self.pattern.shape[-1]} elements, but the RIS is {list(setup.ris_shape)}"
            )
        frequency = setup.spatial_frequency(self.centre(setup)[:, None])
        return self.pattern.to(setup.device) * steering(setup.ris_shape, -frequency)

    def centre(self, setup: Setup) -> Float64[Tensor, "frames 2"]:
        """The direction cosines to which the pattern's boresight is turned."""
        if not self.towards_rough_fix:
            return torch.zeros_like(setup.ris_position[:, :2])
        if setup.prior is None or setup.prior.rough_fix is None:
            raise InputError('these profiles point at a rough fix, and the scenario has none; set ris.profile = "beam"')
        towards = length_and_direction(setup.prior.rough_fix - setup.ris_position)[1]
        return cosines_of(to_local(setup.ris_rotation, towards))


def own_source(ris: Ris, symbols: int) -> Tensor | Callable[[Setup], Any] | None:
    """The user's codebook [rows, N] on the CPU, or their function; None if they gave neither."""
    if ris.profile_file is not None:
        return _from_file(ris.profile_file, file_stamp(Path(ris.profile_file)), ris.shape, symbols)
    if ris.own_profile is None:
        return None
    source = ris.own_profile.source
    return source if callable(source) else _checked(source, ris.shape, symbols, "ris.own_profile")


def commanded(
    source: Tensor | Callable[[Setup], Any], setup: Setup, bits: int | None
) -> Complex64[Tensor, "frames symbols elements"]:
    """The profiles of a codebook or a function. Fewer rows than symbols repeat, and what frames share stays shared."""
    rows = source[None].to(setup.device) if isinstance(source, Tensor) else _returned(source, setup)
    symbols = setup.numerology.symbols
    profile = within_bits(rows, bits).repeat(1, -(-symbols // rows.shape[1]), 1)[:, :symbols]
    return profile.contiguous().expand(len(setup), -1, -1)


def _returned(function: Callable[[Setup], Any], setup: Setup) -> Tensor:
    """What a function gives for a copy of the setup, as [frames or 1, rows, N]."""
    what, shape, symbols = "the result of ris.own_profile", setup.ris_shape, setup.numerology.symbols
    result = function(setup.clone())
    try:
        rows = (result if isinstance(result, Tensor) else torch.from_numpy(np.array(result, order="C"))).detach()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{what} must be an array of numbers, not {result!r:.40}") from None
    given = list(rows.shape)
    rows = rows[None] if rows.ndim == 2 else rows.flatten(2) if rows.shape[2:] == shape else rows
    if rows.ndim != 3 or len(rows) not in (1, len(setup)) or rows.shape[2] != math.prod(shape) or not rows.shape[1]:
        raise InputError(
            f"{what} has the shape {given}; it must be [frames, L, N] = {[len(setup), symbols, math.prod(shape)]}, "
            "or [L, N] for all frames"
        )
    if rows.shape[1] > symbols:
        raise InputError(f"{what} has {rows.shape[1]} profiles, but radio.symbols is {symbols}")
    rows = compact(rows).to(torch.complex64).resolve_conj()
    # Values are looked at only on the CPU, where that makes nobody wait.
    if rows.device.type == "cpu" and not isinstance(function, SteeredProfile):
        _check_values(rows.numpy(), what)
    return rows.to(setup.device)


@functools.lru_cache(maxsize=8)
def _from_file(path: str, stamp: tuple[int, int], shape: tuple[int, int], symbols: int) -> Tensor | SteeredProfile:
    """Read again only if the file changes."""
    values, steered, towards_rough_fix = read_codebook(path, shape, symbols)
    _check_values(values, path)
    return SteeredProfile(torch.from_numpy(values), towards_rough_fix) if steered else torch.from_numpy(values)


def _checked(values: np.ndarray, shape: tuple[int, int], symbols: int, what: str) -> Tensor:
    try:
        values = as_codebook(values, shape, symbols, matlab=False)
    except InputError as error:
        raise InputError(f"{what} {error}") from None
    _check_values(values, what)
    return torch.from_numpy(values)


def _check_values(values: np.ndarray, what: str) -> None:
    if not 0 < np.abs(values).max() < 1e6:
        raise InputError(f"{what} must hold finite reflection coefficients under 1e6, and not only 0")
    if not values.imag.any():
        check_real_profile(values.real)
