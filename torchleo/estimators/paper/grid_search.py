"""The iterative grid search of Algorithm 1, and the sub-bands on whose sums it runs."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.receiver.demodulation import uniform_bands
from torchleo.signal.bands import Bands
from torchleo.signal.numerology import Numerology

# Table I: the points along each axis, the rounds, and the half-width of the first round's delays in seconds.
_GRID_POINTS = 10
_ITERATIONS = 10
DELAY_SPAN = 5.0 / SPEED_OF_LIGHT
# Summing bends the peak by 1/64² of its distance from the sums' own delay: under 1 mm.
_BANDS = 64


def refinement_bands(numerology: Numerology) -> Bands:
    """Sub-bands that are narrow enough to stand for the subcarriers."""
    return uniform_bands(numerology, max(1, numerology.subcarriers // _BANDS))


def working_bytes(numerology: Numerology) -> int:
    """About what the sums of one frame take, with the tables that make them."""
    return 48 * _BANDS * numerology.symbols


def halving_search(score: Callable[..., Tensor], centres: list[Tensor], spans: list[float]) -> list[Tensor]:
    """Each round centres a grid half as wide on the best point so far."""
    steps = torch.linspace(-1, 1, _GRID_POINTS, dtype=torch.float64, device=centres[0].device)
    for round_ in range(_ITERATIONS):
        axes = [centre[:, None] + steps * (span / 2**round_) for centre, span in zip(centres, spans, strict=True)]
        centres = at_highest(score(*axes), axes)
    return centres


def at_highest(scores: Tensor, axes: list[Tensor]) -> list[Tensor]:
    """The value on each axis [..., points] at which a grid of scores [..., points, points, ...] is highest."""
    batch = scores.shape[: -len(axes)]
    index, found = scores.flatten(-len(axes)).argmax(-1, keepdim=True), []
    for axis in reversed(axes):
        found.append(axis.expand(*batch, -1).gather(-1, index % axis.shape[-1])[..., 0])
        index = index // axis.shape[-1]
    return found[::-1]
