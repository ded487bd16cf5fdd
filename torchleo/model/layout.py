"""Where each path's numbers stand in a state, and in the factors of the Jacobian, for any number of surfaces.

A state opens with the entries of the direct path and the first surface, as model/state.py lists them. Each further
surface adds a block: its delay, its range rate, and then what follows the range rates for the first.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float64, Int64
from torch import Tensor

from torchleo.core.devices import constant_table
from torchleo.signal.setup import Setup


class Layout(NamedTuple):
    """Tables of indices. Path 0 is the direct one. The Jacobian's columns are the paths' gains, then the state."""

    delays: Int64[Tensor, " paths"]
    rates: Int64[Tensor, " paths"]
    surfaces: Int64[Tensor, "surfaces entries"]
    """The entries that make the state of the direct path and each surface alone."""
    path_of_entry: Int64[Tensor, " state"]
    slow_of_column: Int64[Tensor, " columns"]
    band_of_column: Int64[Tensor, " columns"]


@constant_table
def layout(paths: int, size: int, device: torch.device) -> Layout:
    """Of a state of this size."""
    block = (size - 2) // (paths - 1)
    starts = range(2 + block, size, block)
    delays, rates = [0, 1, *starts], [2, 3, *(start + 1 for start in starts)]
    surfaces = [list(range(2 + block)), *([0, at, 2, *range(at + 1, at + block)] for at in starts)]
    path_of_entry = [0, 1, 0, *[1] * (block - 1), *(path for path in range(2, paths) for _ in range(block))]
    others = [entry for entry in range(size) if entry not in delays]
    slow = [path if entry in delays else paths + others.index(entry) for entry, path in enumerate(path_of_entry)]
    band = [paths + path if entry in delays else path for entry, path in enumerate(path_of_entry)]
    tables = (delays, rates, surfaces, path_of_entry, [*range(paths), *slow], [*range(paths), *band])
    return Layout(*(torch.tensor(table, device=device) for table in tables))


def state_size(setup: Setup) -> int:
    """2 for the direct path. 4 for each surface, with 2 more if the user may move, and 1 more in the near field."""
    return 2 + len(setup.surfaces) * (4 + 2 * setup.moving + setup.near_field)


def layout_of(setup: Setup) -> Layout:
    """Of this setup's states."""
    return layout(1 + len(setup.surfaces), state_size(setup), setup.device)


def surface_states(setup: Setup, state: Float64[Tensor, "*batch state"]) -> list[Float64[Tensor, "*batch _"]]:
    """The state that each of `setup.surfaces` has alone."""
    return [state[..., entries] for entries in layout_of(setup).surfaces] if setup.further_surfaces else [state]


def joined(parts: list[Tensor], dim: int = -1) -> Tensor:
    """The inverse of `surface_states`, for anything that has the entries of a state along `dim`."""
    blocks = [one for part in parts[1:] for one in (part.narrow(dim, 1, 1), part.narrow(dim, 3, part.shape[dim] - 3))]
    return torch.cat([parts[0], *blocks], dim) if blocks else parts[0]


def joined_covariance(setup: Setup, parts: list[Tensor]) -> Float64[Tensor, "frames state state"]:
    """The covariance of a state, from those of independent errors in each of its `surface_states`."""
    if not setup.further_surfaces:
        return parts[0]
    places = torch.eye(state_size(setup), dtype=torch.float64, device=setup.device)[layout_of(setup).surfaces]
    return torch.stack([place.mT @ part @ place for place, part in zip(places, parts, strict=True)]).sum(0)


def with_clock(
    setup: Setup, state: Float64[Tensor, "*batch state"], delay_m: Tensor, range_rate: Tensor
) -> Float64[Tensor, "*batch state"]:
    """The state with this delay and this range rate, each [*batch], added to those of every path."""
    entries, shape = layout_of(setup), (*state.shape[:-1], 1 + len(setup.surfaces))
    state = state.index_add(-1, entries.delays, delay_m[..., None].expand(shape))
    return state.index_add(-1, entries.rates, range_rate[..., None].expand(shape))
