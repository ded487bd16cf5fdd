"""Tensors that say they are on a GPU, on a machine that has none."""

import contextlib

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

CUDA, META = torch.device("cuda", 0), torch.device("meta")


class WithoutDeviceGuards(TorchFunctionMode):
    """A CPU build refuses the few calls that take a CUDA device guard, such as indexing.

    Those run again with "cuda" renamed to "meta", so that they still raise if devices mix.
    """

    def __torch_function__(self, function, types, args=(), kwargs=None):
        try:
            return function(*args, **(kwargs or {}))
        except RuntimeError as error:
            if "not linked with support for cuda" not in str(error):
                raise
        args, kwargs = tree_map(lambda value: META if _names_cuda(value) else value, (args, kwargs or {}))
        _rename((args, kwargs), CUDA, META)
        result = function(*args, **kwargs)
        _rename((args, kwargs, result), META, CUDA)
        return result


def _names_cuda(value):
    return isinstance(value, torch.device | str) and str(value).startswith("cuda")


def _rename(values, old, new):
    for value in tree_leaves(values):
        if isinstance(value, FakeTensor) and value.fake_device == old:
            value.fake_device = new


@contextlib.contextmanager
def fake_cuda(monkeypatch):
    if torch.version.cuda and not torch.cuda.is_available():
        pytest.skip("a CUDA build of torch asks the driver even for fake tensors")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with FakeTensorMode(allow_non_fake_inputs=True), WithoutDeviceGuards():
        yield
