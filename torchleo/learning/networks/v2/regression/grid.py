"""Grids over a RIS path's *coordinates*: its delay in metres from the reference, and two direction cosines."""

import dataclasses

import torch
from jaxtyping import Float64, Int64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.core.constants import constant
from torchleo.core.devices import constant_table
from torchleo.core.phases import centred_range
from torchleo.signal.setup import Setup

Shape = tuple[int, int, int]


def resolution(setup: Setup) -> Float64[Tensor, " 3"]:
    """One resolution cell of each coordinate: from the matched filter's peak to its first null."""
    x, z = (2 / (side * ratio) for side, ratio in zip(setup.ris_shape, setup.spacing_ratio, strict=True))
    return constant((setup.numerology.range_cell, x, z), setup.device)


@dataclasses.dataclass(frozen=True, eq=False)
class Grid(Batch):
    """Evenly spaced voxels. Flattened, the delay changes slowest and the cosine along z fastest."""

    centre: Float64[Tensor, "frames 3"]
    step: Float64[Tensor, "frames 3"]
    shape: Shape

    def axis(self, index: int) -> Float64[Tensor, "frames points"]:
        """The values of one coordinate."""
        return self.centre[:, index, None] + self.step[:, index, None] * centred_range(self.shape[index], self.device)

    @property
    def offsets(self) -> Float64[Tensor, "voxels 3"]:
        """Of each voxel from the centre, in steps."""
        return _offsets(self.shape, self.device)

    def nearest(self, coordinates: Float64[Tensor, "frames 3"]) -> Int64[Tensor, " frames"]:
        """The voxel that holds these coordinates, or the closest one at the edge."""
        last = constant(self.shape, self.device) - 1
        index = ((coordinates - self.centre) / self.step + last / 2).nan_to_num().round().clamp_min(0).minimum(last)
        return (index @ constant((self.shape[1] * self.shape[2], self.shape[2], 1), self.device)).long()


@constant_table
def _offsets(shape: Shape, device: torch.device) -> Tensor:
    return torch.stack(torch.meshgrid(*(centred_range(side, device) for side in shape), indexing="ij"), -1).view(-1, 3)
