"""Putting a channel's taps in place of the direct path. A tap is the sum of the rays that share a delay."""

import math

import torch
from jaxtyping import Complex128, Float64
from torch import Tensor

from torchleo.core.devices import in_chunks
from torchleo.core.phases import outer_phasor, power
from torchleo.core.streams import Stream
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.directions import dot, unit_vector
from torchleo.model.rays import cast_rays
from torchleo.simulator.effects.state import Propagation


def with_taps(
    state: Propagation,
    delay: Float64[Tensor, "#frames taps"],
    gain: Complex128[Tensor, "frames taps #symbols"],
    doppler: Float64[Tensor, "frames taps"] | None = None,
) -> Propagation:
    """The direct path scaled by tap 0, and the other taps as its echoes. All values are against the direct path's."""
    paths = state.paths
    offset = torch.zeros_like(gain[..., 0].real) if doppler is None else doppler
    echoes = state.with_echoes(
        paths.delay[:, :1] + delay[:, 1:], paths.doppler[:, :1] + offset[:, 1:], paths.gain[:, :1] * gain[:, 1:]
    )
    return echoes.scaled(0, gain[:, 0])


def with_fading_taps(
    state: Propagation,
    delay: Float64[Tensor, "#frames taps"],
    rays: Complex128[Tensor, "frames taps rays"],
    doppler: Float64[Tensor, "frames taps rays"],
    line_of_sight: Float64[Tensor, "#frames taps"],
) -> Propagation:
    """`with_taps` for rays of their own Dopplers, beside an amplitude in each tap that keeps the direct path's.

    An echo's path takes its rays' mean Doppler, and its gain turns by the rest from symbol to symbol.
    """
    numerology, mean = state.setup.numerology, mean_doppler(rays, doppler)
    mean[:, 0] = 0
    # A symbol's gain is that at its middle.
    times = numerology.symbol_times(rays.device) + 0.5 * numerology.ici / numerology.subcarrier_spacing_hz
    shift_hz = (doppler - mean[..., None]) * numerology.centre_hz

    def summed(at: slice) -> Tensor:
        return (rays[at, :, None].to(torch.complex64) @ outer_phasor(shift_hz[at], times, torch.complex64))[:, :, 0]

    gain = torch.cat(list(in_chunks(summed, len(rays), 24 * rays[0].numel() * len(times), rays.device, cached=True)))
    return with_taps(state, delay, gain + line_of_sight[..., None], mean)


def mean_doppler(
    rays: Complex128[Tensor, "frames taps rays"], doppler: Float64[Tensor, "frames taps rays"]
) -> Float64[Tensor, "frames taps"]:
    """Of each tap's rays, weighted by their power."""
    weights = power(rays)
    return (weights * doppler).sum(-1) / weights.sum(-1).clamp_min(1e-300)


def skyward(state: Propagation) -> Float64[Tensor, "frames 3"]:
    """The unit vector from the user to the transmitter."""
    return cast_rays(state.setup, state.truth.position[:, None]).skyward[:, 0]


def doppler_offset(state: Propagation, arrival: Tensor, reference: Float64[Tensor, "frames 3"]) -> Tensor:
    """ν of waves that reach a moving user from `arrival` [frames, ..., 3], less that from `reference`."""
    assert state.truth.velocity is not None
    shape = (-1, *[1] * (arrival.ndim - 2), 3)
    return dot(state.truth.velocity.reshape(shape), arrival - reference.reshape(shape)) / SPEED_OF_LIGHT


def level_dopplers(state: Propagation, stream: Stream, name: str, *shape: int) -> Tensor:
    """`doppler_offset` against the direct path, of waves that each come from a level direction of their own."""
    bearing = stream.uniform(name, *shape, high=math.tau)
    return doppler_offset(state, unit_vector(bearing, torch.zeros_like(bearing)), skyward(state))
