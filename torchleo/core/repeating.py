"""The same frames several times over, as a sweep needs them for its levels."""

from typing import TypeVar

from torch import Tensor

from torchleo.core.batch import Batch, is_shared

B = TypeVar("B", bound=Batch)


def repeated(batch: B, times: int) -> B:
    """The frames of `batch`, then the same again, `times` in all. What they share stays shared."""

    def again(tensor: Tensor) -> Tensor:
        if is_shared(tensor):
            return tensor[:1].expand(times * len(tensor), *tensor.shape[1:])
        return tensor.expand(times, *tensor.shape).flatten(0, 1)

    return batch._map(again)
