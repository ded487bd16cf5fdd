"""A base for frozen dataclasses whose tensors share a leading frame axis."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchleo.core.errors import InputError

Axes = tuple[int | str, ...]
# Where reading a tensor's values makes nobody wait.
_HOSTS = ("cpu",)


def is_shared(tensor: Tensor) -> bool:
    """Whether all frames view the same memory, as `expand` leaves it."""
    return tensor.shape[0] == 1 or tensor.stride(0) == 0


def compact(tensor: Tensor) -> Tensor:
    """One frame of a shared tensor, so that work on it is done once and broadcast."""
    return tensor[:1] if is_shared(tensor) else tensor


def times_table(rows: Tensor, table: Tensor) -> Tensor:
    """[frames, ..., n] times [frames or 1, n, m], as one matrix product if all frames share the table."""
    table = compact(table)
    return torch.bmm(rows.reshape(len(table), -1, rows.shape[-1]), table).view(*rows.shape[:-1], -1)


def less_product(matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """matrix - left @ right in one operation. All have the same leading axes."""
    flat = (one.flatten(0, -3) for one in (matrix, left, right))
    return torch.baddbmm(*flat, alpha=-1).view(matrix.shape)


def is_host(device: torch.device) -> bool:
    """Whether this device's memory is the one that Python and NumPy read."""
    return device.type in _HOSTS


def may_apply(chosen: Tensor) -> bool:
    """Whether a step is needed that leaves all but the `chosen` frames as they are. A GPU is not asked, and runs it."""
    return not is_host(chosen.device) or bool(chosen.numpy().any())


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """Slicing, joining and moving, for tensors and nested batches. Other fields hold for all frames."""

    _TENSORS: ClassVar[Mapping[str, tuple[Axes, torch.dtype]]] = {}
    """The fields that users may replace: each one's axes after the frame axis, and its type."""

    def _parts(self) -> Iterator[tuple[str, "Tensor | Batch | Several"]]:
        for name in self.__dataclass_fields__:
            value = getattr(self, name)
            if isinstance(value, (Tensor, Batch, Several)):
                yield name, value

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self._with(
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
        first = next(self._parts())[1]
        return first[0].device if isinstance(first, Several) else first.device

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed.

        In the public classes a tensor may be given as any array or list, in any precision, and without its frame axis
        if all frames share it.
        """
        for name in self._TENSORS.keys() & changes.keys():
            if changes[name] is not None:
                changes[name] = _conformed(name, changes[name], *self._TENSORS[name], len(self), self.device)
        return self._with(**changes)

    def _with(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def check_shapes(self, frames: int | None, **sizes: int) -> None:
        """Refuse a field whose shape does not fit these named sizes, or this number of frames if one is given."""
        for name, (axes, _) in self._TENSORS.items():
            if (value := getattr(self, name)) is not None:
                wanted = [
                    frames or len(value),
                    *(
                        sizes.get(axis, found) if isinstance(axis, str) else axis
                        for axis, found in itertools.zip_longest(axes, value.shape[1 : 1 + len(axes)])
                    ),
                ]
                if list(value.shape) != wanted:
                    raise InputError(f"{name} has the shape {list(value.shape)}; it must be {_named(axes)} = {wanted}")

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Self:
        """The same frames on `device`. What they share stays shared."""
        return self._map(lambda tensor: compact(tensor).to(device, non_blocking=non_blocking).expand(tensor.shape))

    def clone(self) -> Self:
        """A copy with memory of its own."""
        return self._map(lambda tensor: compact(tensor).clone().expand(tensor.shape))

    def where(self, keep: Tensor, other: Self) -> Self:
        """These frames where `keep` is true, and `other`'s elsewhere."""
        changes: dict[str, Any] = {}
        masks = {keep.ndim: keep}
        for name, value in self._parts():
            if not isinstance(value, Tensor):
                changes[name] = value.where(keep, getattr(other, name))
                continue
            if value is getattr(other, name):
                continue
            if value.ndim not in masks:
                masks[value.ndim] = keep.reshape(keep.shape + (1,) * (value.ndim - keep.ndim))
            changes[name] = torch.where(masks[value.ndim], value, getattr(other, name))
        return self._with(**changes)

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
        return first._with(**changes)


class Several(tuple[Any, ...]):
    """Some batches of the same frames, as one field of another batch."""

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Several":
        return Several(batch._map(function) for batch in self)

    def where(self, keep: Tensor, other: "Several") -> "Several":
        """`Batch.where` of each."""
        return Several(own.where(keep, another) for own, another in zip(self, other, strict=True))

    @classmethod
    def cat(cls, parts: Sequence["Several"]) -> "Several":
        """`Batch.cat` of each."""
        return cls(type(batches[0]).cat(batches) for batches in zip(*parts, strict=True))


def _named(axes: Axes) -> str:
    return f"[{', '.join(map(str, ('frames', *axes)))}]"


def _conformed(name: str, value: Any, axes: Axes, dtype: torch.dtype, frames: int, device: torch.device) -> Tensor:
    """`value` as a tensor of this type with a frame axis. complex128 is kept, for those who check gradients."""
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value, order="C"))
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"{name} must be an array of numbers, not {type(value).__name__} {value!r:.40}") from None
    if value.is_complex() and not dtype.is_complex:
        raise InputError(f"{name} holds complex numbers, and must hold real ones")
    # Sizes with a name are checked on use, since a later change of the numerology or the surface may make them right.
    sizes = zip(axes[::-1], value.shape[::-1], strict=False)
    if value.ndim not in (len(axes), len(axes) + 1) or any(
        isinstance(axis, int) and axis != size for axis, size in sizes
    ):
        raise InputError(
            f"{name} has the shape {list(value.shape)}; it must be {_named(axes)}, or the same without frames"
        )
    value = value[None] if value.ndim == len(axes) else value
    shape = (frames if len(value) == 1 else len(value), *value.shape[1:])
    dtype = value.dtype if value.dtype == torch.complex128 else dtype
    if value.dtype != dtype or value.device != device:
        value = compact(value).to(device, dtype)
    return value if value.shape == shape else value.expand(shape)


def is_complex(value: Any) -> bool:
    """Whether a tensor, an array or a list has a complex type."""
    return value.is_complex() if isinstance(value, Tensor) else np.iscomplexobj(value)
