"""The directions that a search tries, and those that a fit may take."""

import math

import torch
from jaxtyping import Complex64, Float, Float64
from torch import Tensor

from torchleo.core.devices import constant_table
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
    return cosines.reshape(-1, 2).renorm(2, 0, _MAX_SINE).view(cosines.shape)


class DirectionGrid:
    """An even grid over one period of the spatial frequency, flattened with z running fastest."""

    def __init__(self, setup: Setup) -> None:
        self.sizes, ratio = tuple(max(8, math.ceil(side / GRID_STEP)) for side in setup.ris_shape), setup.spacing_ratio
        summed = _summed_cosines(self.sizes, ratio, setup.device)
        self.cosines = nearest_to_boresight(summed - cosines_of(setup.incidence)[:, None], ratio)
        """The direction cosines of departure, [frames, directions, 2]."""
        half_step = max(1 / (size * one) for size, one in zip(self.sizes, ratio, strict=True))
        self.visible = torch.linalg.vector_norm(self.cosines, dim=-1) <= 1 + half_step
        """Which are directions in space, or the nearest point of the grid to one."""

    def beamform(self, table: Complex64[Tensor, "*batch x z"]) -> Complex64[Tensor, "*batch directions"]:
        """The 2-D Fourier transform of a table over the surface's elements, or over their separations."""
        pairs = zip(table.shape[-2:], self.sizes, strict=True)
        along_x, along_z = (_row_transform(side, size, table.dtype, table.device) for side, size in pairs)
        return ((table.mT.contiguous() @ along_x).mT.contiguous() @ along_z).flatten(-2)

    def local_maxima(self, scores: Float[Tensor, "frames maps directions"]) -> Float[Tensor, "frames maps directions"]:
        """The scores, with zero wherever one of the eight neighbours is higher."""
        padded = scores.index_select(-1, _with_margin(self.sizes, scores.device)).unflatten(-1, (self.sizes[0] + 2, -1))
        across = torch.maximum(torch.maximum(padded[..., :-2, :], padded[..., 1:-1, :]), padded[..., 2:, :])
        around = torch.maximum(torch.maximum(across[..., :-2], across[..., 1:-1]), across[..., 2:])
        return scores * (scores >= around.flatten(-2))


def _frequencies(size: int, device: torch.device) -> Tensor:
    return centred_range(size, device) * (2 / size)


@constant_table
def _summed_cosines(sizes: tuple[int, ...], ratio: tuple[float, float], device: torch.device) -> Tensor:
    """Of the two directions of a reflection, at each point of the grid."""
    frequency = torch.cartesian_prod(*(_frequencies(size, device) for size in sizes))
    return per_axis(frequency, (1 / ratio[0], 1 / ratio[1]))


@constant_table
def _row_transform(side: int, size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return line_steering(side, _frequencies(size, device), dtype).mT.contiguous()


@constant_table
def _with_margin(sizes: tuple[int, ...], device: torch.device) -> Tensor:
    """Indices into the grid, with one more point on each side, where it repeats."""
    x, z = (torch.arange(-1, size + 1, device=device) % size for size in sizes)
    return (x[:, None] * sizes[1] + z).flatten()
