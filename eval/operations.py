"""Which operations torch launches for some work. On a GPU their number sets the least time that a chunk can take."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

# These read a value on the host, or an error code, so a GPU must first finish all that came before.
_WAITING = (
    "_local_scalar_dense",
    "is_nonzero",
    "nonzero",
    "masked_select",
    "unique",
    "_unique",
    "equal",
    "repeat_interleave.Tensor",
    "_linalg_check_errors",
    "_linalg_eigh",
    "linalg_eig",
    "_linalg_svd",
    "linalg_lstsq",
    "linalg_pinv",
    "linalg_matrix_exp",
)


class Operations(TorchDispatchMode):
    """Lists the operations within a `with` block. Views launch nothing, and are left out."""

    def __init__(self) -> None:
        super().__init__()
        self.launched: list[str] = []
        self.waiting: list[str] = []
        """Those that would make the host wait for a GPU."""
        self.uploads: list[tuple[int, ...]] = []
        """The shapes of the tensors that were made from Python's lists. Sending one waits too."""

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = str(function).removeprefix("aten.")
        if name.startswith("lift_fresh") and args[0].ndim:
            self.uploads.append(tuple(args[0].shape))
        by_mask = name.startswith("index.") and any(one is not None and one.dtype == torch.bool for one in args[1])
        if name.startswith(_WAITING) or by_mask:
            self.waiting.append(name)
        if not function.is_view and not name.startswith("_unsafe_view"):
            self.launched.append(name)
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def as_on_a_gpu() -> Iterator[None]:
    """Run the steps too that a CPU leaves out when no frame needs them."""
    with mock.patch("torchleo.core.batch._HOSTS", ()):
        yield


def operations_of(work: Callable[[], Any]) -> Operations:
    """Of a second call, since the first also makes the constant tables."""
    work()
    # Inference mode would hand over composite operations whole, and so hide some.
    with mock.patch("torch.inference_mode", lambda mode=True: contextlib.nullcontext()), Operations() as found:
        work()
    return found
