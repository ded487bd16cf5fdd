"""Plain numbers as tensors that are made once. Sending them to a GPU anew would make the host wait."""

from typing import Any

import torch
from torch import Tensor

from torchleo.core.devices import constant_table


@constant_table
def constant(values: Any, device: torch.device, dtype: torch.dtype = torch.float64) -> Tensor:
    """A number, or nested tuples of numbers. Callers must not change the result."""
    return torch.tensor(values, dtype=dtype, device=device)


@constant_table
def identity_matrix(size: int, device: torch.device, dtype: torch.dtype = torch.float64) -> Tensor:
    """The identity matrix. Callers must not change it."""
    return torch.eye(size, dtype=dtype, device=device)


@constant_table
def index_column(count: int, device: torch.device) -> Tensor:
    """0 to `count` - 1 as a column. As an index of the frames, it lets each have indices of its own."""
    return torch.arange(count, device=device)[:, None]
