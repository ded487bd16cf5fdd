"""Scene → Paths: the direct path, and the path through each RIS."""

import torch
from jaxtyping import Complex128, Float64
from torch import Tensor

from torchleo.core.phases import phasor
from torchleo.geometry.directions import dot, length_and_direction, to_local
from torchleo.model.rays import (
    array_gain,
    cast_rays,
    check_gains,
    delays_and_dopplers,
    element_gain_root,
    relative_amplitude,
)
from torchleo.signal.frames import Paths, Truth
from torchleo.signal.setup import Setup


def unit_gains(setup: Setup, truth: Truth) -> Complex128[Tensor, "frames paths"]:
    """Each path's α, scaled so that the direct path's has unit magnitude."""
    return _unit_gains(setup, truth, delays_and_dopplers(setup, truth)[0])


def trace_paths(setup: Setup, truth: Truth, follow_satellite: bool = True) -> Paths:
    """The paths of each frame, differentiable in all of `setup` and `truth`.

    The gains start at `truth.gains`, or at `unit_gains` if there are none. With `follow_satellite` they
    then change with its distance and its angle on the RIS, by about 1e-4 over a Table I frame.
    """
    return with_array_gains(element_paths(setup, truth, follow_satellite), setup, truth)


def element_paths(setup: Setup, truth: Truth, follow_satellite: bool = True) -> Paths:
    """The part of `trace_paths` that no profile changes: the paths through one element of each RIS.

    Their gains in the first symbol are the α.
    """
    check_gains(setup, truth)
    delay, doppler = delays_and_dopplers(setup, truth)
    gain = (_unit_gains(setup, truth, delay) if truth.gains is None else truth.gains)[..., None]
    gain = gain * _amplitude_trend(setup, truth) if follow_satellite else gain.expand(-1, -1, setup.numerology.symbols)
    return Paths(delay, doppler, gain, setup.drift())


def with_array_gains(paths: Paths, setup: Setup, truth: Truth) -> Paths:
    """`element_paths` times the response of each RIS to its profiles."""
    responses = [_ris_response(one, truth) for one in setup.surfaces]
    return paths.replace(gain=paths.gain * torch.stack([torch.ones_like(responses[0]), *responses], 1))


def _unit_gains(setup: Setup, truth: Truth, delay: Tensor) -> Tensor:
    ratios = [relative_amplitude(one, cast_rays(one, truth.position[:, None])) for one in setup.surfaces]
    return torch.cat([torch.ones_like(ratios[0]), *ratios], -1) * phasor(-setup.numerology.carrier_hz * delay)


def _ris_response(setup: Setup, truth: Truth) -> Complex128[Tensor, "frames symbols"]:
    offset = (truth.position - setup.ris_position)[:, None]
    distance, outward = length_and_direction(offset)
    if truth.velocity is None:
        return array_gain(setup, to_local(setup.ris_rotation[:, None], outward), distance).to(torch.complex128)
    numerology = setup.numerology
    step = truth.velocity[:, None] * (numerology.symbol_times(setup.device) - numerology.mid_time)[:, None]
    later_distance, later_outward = length_and_direction(offset + step)
    bend = later_distance - distance - dot(step, outward)
    response = array_gain(setup, to_local(setup.ris_rotation[:, None], later_outward), later_distance)
    return response * phasor(-bend / numerology.wavelength) * (distance / later_distance)


def _amplitude_trend(setup: Setup, truth: Truth) -> Float64[Tensor, "frames paths symbols"]:
    """Each path's amplitude over its first value. It is a straight line, to 1e-8 over a Table I frame."""
    numerology = setup.numerology
    duration = numerology.duration
    satellite = torch.stack([setup.sat_position, setup.sat_position + duration * setup.sat_velocity], 1)
    amplitudes = [1 / torch.linalg.vector_norm(satellite - truth.position[:, None], dim=-1)]
    for one in setup.surfaces:
        length, inbound = length_and_direction(satellite - one.ris_position[:, None])
        amplitudes.append(
            element_gain_root(one, to_local(one.ris_rotation[:, None], inbound)).clamp_min(1e-100) / length
        )
    first, last = torch.stack(amplitudes, 1).split(1, -1)
    return 1 + (last / first - 1) * (numerology.symbol_times(setup.device) / duration)
