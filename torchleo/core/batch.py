"""A base for frozen dataclasses whose tensors share a leading frame axis."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor


def is_shared(tensor: Tensor) -> bool:
    """Whether all frames view the same memory, as `expand` leaves it."""
    return tensor.shape[0] == 1 or tensor.stride(0) == 0


def compact(tensor: Tensor) -> Tensor:
    """One frame of a shared tensor, so that work on it is done once and broadcast."""
    return tensor[:1] if is_shared(tensor) else tensor


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """Slicing, joining and moving, for tensors and nested batches. Other fields hold for all frames."""

    def _parts(self) -> Iterator[tuple[str, "Tensor | Batch"]]:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, Tensor | Batch):
                yield field.name, value

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self.replace(
            **{
                name: function(value) if isinstance(value, Tensor) else value._map(function)
                for name, value in self._parts()
            }
        )

    def __len__(self) -> int:
        return len(next(self._parts())[1])

    def __getitem__(self, index: int | slice | Tensor | list[int]) -> Self:
        """The chosen frames. An integer keeps the frame axis."""
        if not isinstance(index, slice | list) and not getattr(index, "ndim", 0):
            first = range(len(self))[index]
            index = slice(first, first + 1)
        return self._map(lambda tensor: tensor[index])

    @property
    def device(self) -> torch.device:
        """Where the tensors are."""
        return next(self._parts())[1].device

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Self:
        """The same frames on `device`. What they share stays shared."""
        return self._map(lambda tensor: compact(tensor).to(device, non_blocking=non_blocking).expand(tensor.shape))

    def clone(self) -> Self:
        """A copy with memory of its own."""
        return self._map(lambda tensor: compact(tensor).clone().expand(tensor.shape))

    def where(self, keep: Tensor, other: Self) -> Self:
        """These frames where `keep` is true, and `other`'s elsewhere."""
        changes: dict[str, Any] = {}
        for name, value in self._parts():
            if isinstance(value, Batch):
                changes[name] = value.where(keep, getattr(other, name))
            else:
                mask = keep.reshape(keep.shape + (1,) * (value.ndim - keep.ndim))
                changes[name] = torch.where(mask, value, getattr(other, name))
        return self.replace(**changes)

    @classmethod
    def cat(cls, batches: Sequence[Self]) -> Self:
        """The frames of all `batches`, in order."""
        first = batches[0]
        if len(batches) == 1:
            return first
        changes: dict[str, Any] = {}
        for name, value in first._parts():
            parts = [getattr(batch, name) for batch in batches]
            changes[name] = torch.cat(parts) if isinstance(value, Tensor) else type(value).cat(parts)
        return first.replace(**changes)
