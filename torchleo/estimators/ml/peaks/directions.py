"""The directions that a search tries, and those that a fit may take."""

import math

import torch
from jaxtyping import Complex64, Float, Float64
from torch import Tensor
from torch.nn import functional

from torchleo.core.phases import centred_range
from torchleo.geometry.surface import cosines_of, line_steering, nearest_to_boresight, per_axis
from torchleo.signal.setup import Setup

# In resolution cells. A peak midway between two points of the grid loses 0.6 dB along each axis.
GRID_STEP = 0.4
# A direction in the surface's own plane would have infinite derivatives; this one is 0.8° out of it.
_MAX_SINE = 0.9999


def within_half_space(setup: Setup, cosines: Float64[Tensor, "*batch 2"]) -> Float64[Tensor, "*batch 2"]:
    """The direction in front of the RIS that the array sees as most like these cosines."""
    return inside_unit_circle(nearest_to_boresight(cosines, setup.spacing_ratio))


def inside_unit_circle(cosines: Float64[Tensor, "*batch 2"]) -> Float64[Tensor, "*batch 2"]:
    """The nearest cosines that a direction has."""
    return cosines * (_MAX_SINE / torch.linalg.vector_norm(cosines, dim=-1, keepdim=True)).clamp_max(1)


class DirectionGrid:
    """An even grid over one period of the spatial frequency, flattened with z running fastest."""

    def __init__(self, setup: Setup) -> None:
        self.sizes = [max(8, math.ceil(side / GRID_STEP)) for side in setup.ris_shape]
        self._axes = [centred_range(size, setup.device) * (2 / size) for size in self.sizes]
        self._steering: dict[tuple[int, ...], list[Tensor]] = {}
        ratio = setup.spacing_ratio
        frequency = torch.stack(torch.meshgrid(*self._axes, indexing="ij"), -1).flatten(0, 1)
        summed = per_axis(frequency, (1 / ratio[0], 1 / ratio[1]))
        self.cosines = nearest_to_boresight(summed - cosines_of(setup.incidence)[:, None], ratio)
        """The direction cosines of departure, [frames, directions, 2]."""
        half_step = max(1 / (size * one) for size, one in zip(self.sizes, ratio, strict=True))
        self.visible = self.cosines.square().sum(-1) <= (1 + half_step) ** 2
        """Which are directions in space, or the nearest point of the grid to one."""

    def beamform(self, table: Complex64[Tensor, "*batch x z"]) -> Complex64[Tensor, "*batch directions"]:
        """The 2-D Fourier transform of a table over the surface's elements, or over their separations."""
        shape = tuple(table.shape[-2:])
        if shape not in self._steering:
            self._steering[shape] = [line_steering(*pair, table.dtype) for pair in zip(shape, self._axes, strict=True)]
        along_x, along_z = self._steering[shape]
        return ((table @ along_z.mT).mT.contiguous() @ along_x.mT).mT.flatten(-2)

    def local_maxima(self, scores: Float[Tensor, "frames directions"]) -> Float[Tensor, "frames directions"]:
        """The scores, with zero wherever one of the eight neighbours is higher."""
        padded = functional.pad(scores.unflatten(-1, self.sizes)[:, None], (1, 1, 1, 1), mode="circular")[:, 0]
        across = torch.maximum(torch.maximum(padded[:, :-2], padded[:, 1:-1]), padded[:, 2:])
        around = torch.maximum(torch.maximum(across[..., :-2], across[..., 1:-1]), across[..., 2:])
        return scores * (scores >= around.flatten(1))
