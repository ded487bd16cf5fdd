"""How each user and its clock move from one step of a sequence to the next."""

import math

import torch
from jaxtyping import Float64
from torch import Tensor
from torch.nn import functional

from torchleo.core.streams import Stream
from torchleo.scenario.sequence import VERTICAL_SHARE, Sequence
from torchleo.signal.frames import Truth

# Seconds: Simpson's rule over such parts of a step is right to a micrometre in the turns of a car. And their limit.
_PART_SECONDS, _MOST_PARTS = 0.05, 64


def trajectories(
    sequence: Sequence, first: Truth, users: Stream
) -> tuple[Float64[Tensor, "users steps 3"], Float64[Tensor, "users steps 3"]]:
    """Position and velocity at the middle of each step's frames. Of the first velocity only the speed is used."""
    speed = torch.zeros_like(first.position[:, 0]) if first.velocity is None else first.velocity.norm(dim=-1)
    course, turn_rate = (
        users.uniform(name, 1, low=span[0], high=span[1]).deg2rad()
        for name, span in (("course", sequence.course_deg), ("turn rate", sequence.turn_rate_deg))
    )

    def velocity_at(time: Tensor) -> Tensor:
        period = sequence.turn_period
        turning = time if period is None else (math.tau * time / period).sin() * (period / math.tau)
        angle = course + turn_rate * turning * (sequence.motion == "turns")
        return speed[:, None, None] * torch.stack([angle.cos(), angle.sin(), torch.zeros_like(angle)], -1)

    parts = min(_MOST_PARTS, math.ceil(sequence.interval / _PART_SECONDS))
    half = sequence.interval / (2 * parts)
    nodes = velocity_at(torch.arange(2 * parts * (sequence.steps - 1) + 1, device=users.device).double() * half)
    travelled = _summed((nodes[:, :-1:2] + 4 * nodes[:, 1::2] + nodes[:, 2::2]) * (half / 3))
    position, velocity = first.position[:, None] + travelled[:, ::parts], nodes[:, :: 2 * parts]
    if sequence.level_walk:
        noise = sequence.level_walk * position.new_tensor([1, 1, VERTICAL_SHARE])
        offset, walk = _integrated_walk(users.normal("acceleration", sequence.steps, 2, 3)[:, 1:], sequence.interval)
        position, velocity = position + noise * offset, velocity + noise * walk
    return position, velocity


def clock_errors(
    sequence: Sequence, bias: Float64[Tensor, " users"], cfo: Float64[Tensor, " users"], users: Stream
) -> tuple[Float64[Tensor, "users steps"], Float64[Tensor, "users steps"]]:
    """Clock bias and CFO at each step's first sample. A positive CFO shortens the delays, so the bias falls."""
    draws = users.normal("clock", sequence.steps, 3)[:, 1:]
    offset, walk = (sequence.cfo_walk_ppb * 1e-9 * part for part in _integrated_walk(draws, sequence.interval))
    jitter = sequence.bias_walk_ns * 1e-9 * math.sqrt(sequence.interval) * _summed(draws[:, :, 2])
    time = torch.arange(sequence.steps, device=users.device).double() * sequence.interval
    return bias[:, None] - cfo[:, None] * time - offset + jitter, cfo[:, None] + walk


def _integrated_walk(normal: Tensor, interval: float) -> tuple[Tensor, Tensor]:
    """The integral of a unit Wiener process, and the process: exact at the steps, from two draws for each interval."""
    change = math.sqrt(interval) * normal[:, :, 0]
    walk = _summed(change)
    return _summed(interval * (walk[:, :-1] + change / 2) + math.sqrt(interval**3 / 12) * normal[:, :, 1]), walk


def _summed(changes: Tensor) -> Tensor:
    """The running sum along the second axis, with a zero before it."""
    return functional.pad(changes.cumsum(1), (0, 0) * (changes.ndim - 2) + (1, 0))
