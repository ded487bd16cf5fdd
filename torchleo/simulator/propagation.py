"""Scene → Paths: the direct path and the RIS path."""

import torch
from jaxtyping import Complex128, Float64
from torch import Tensor

from torchleo.core.phases import phasor
from torchleo.geometry.directions import dot, length_and_direction, to_local
from torchleo.model.rays import array_gain, cast_rays, delays_and_dopplers, element_gain_root, relative_amplitude
from torchleo.signal.frames import Paths, Truth
from torchleo.signal.setup import Setup


def unit_gains(setup: Setup, truth: Truth) -> Complex128[Tensor, "frames 2"]:
    """The two α, scaled so that the direct path's has unit magnitude."""
    ratio = relative_amplitude(setup, cast_rays(setup, truth.position[:, None]))
    delay, _ = delays_and_dopplers(setup, truth)
    return torch.cat([torch.ones_like(ratio), ratio], -1) * phasor(-setup.numerology.carrier_hz * delay)


def trace_paths(setup: Setup, truth: Truth, follow_satellite: bool = True) -> Paths:
    """The two paths of each frame, differentiable in all of `setup` and `truth`.

    The gains start at `truth.gains`, or at `unit_gains` if there are none. With `follow_satellite` they
    then change with its distance and its angle on the RIS, by about 1e-4 over a Table I frame.
    """
    delay, doppler = delays_and_dopplers(setup, truth)
    gains = unit_gains(setup, truth) if truth.gains is None else truth.gains
    response = _ris_response(setup, truth)
    shape = torch.stack([torch.ones_like(response), response], 1)
    if follow_satellite:
        shape = shape * _amplitude_trend(setup, truth)
    return Paths(delay, doppler, gains[..., None] * shape, setup.drift())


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


def _amplitude_trend(setup: Setup, truth: Truth) -> Float64[Tensor, "frames 2 symbols"]:
    """Each path's amplitude over its first value. It is a straight line, to 1e-8 over a Table I frame."""
    numerology = setup.numerology
    duration = numerology.duration
    satellite = torch.stack([setup.sat_position, setup.sat_position + duration * setup.sat_velocity], 1)
    inbound_length, inbound = length_and_direction(satellite - setup.ris_position[:, None])
    pattern = element_gain_root(setup, to_local(setup.ris_rotation[:, None], inbound)).clamp_min(1e-100)
    direct = 1 / torch.linalg.vector_norm(satellite - truth.position[:, None], dim=-1)
    first, last = torch.stack([direct, pattern / inbound_length], 1).split(1, -1)
    return 1 + (last / first - 1) * (numerology.symbol_times(setup.device) / duration)
