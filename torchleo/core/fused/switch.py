"""When the fused kernels are used: only once a process has done enough work to repay loading them."""

import functools
import importlib
import os
from types import ModuleType

import torch
from torch import Tensor

from torchleo.core.errors import InputError

FUSED_VARIABLE = "TORCHLEO_FUSED"
# Loading takes about a second, which is what the kernels save on this many values: a few hundred Table I frames.
_WORTH_LOADING = 2**28
_values_seen = 0


def fused_passes(values: int, *tensors: Tensor) -> ModuleType | None:
    """The module `passes`, if it is to do a pass over this many values of these tensors; else None."""
    global _values_seen
    setting = os.environ.get(FUSED_VARIABLE, "auto")
    if setting not in ("auto", "0", "1"):
        raise InputError(f"{FUSED_VARIABLE} must be auto, 0 or 1, not {setting!r}")
    if setting == "0" or torch.compiler.is_compiling() or not all(map(_is_plain_memory, tensors)):
        return None
    _values_seen += values
    if setting == "auto" and _values_seen < _WORTH_LOADING:
        return None
    passes = _loaded()
    if setting == "auto":
        # Without a cache on disk, every process would spend several seconds on compiling.
        return passes if passes is not None and passes.CACHED else None
    if passes is None:
        raise InputError(f"{FUSED_VARIABLE}=1 needs Numba, which does not load; pip install 'torchleo[fast]'")
    return passes


def _is_plain_memory(tensor: Tensor) -> bool:
    """The stand-ins that tracing makes are subclasses. No kernel records a gradient."""
    return type(tensor) is Tensor and tensor.is_cpu and not (tensor.requires_grad and torch.is_grad_enabled())


@functools.cache
def _loaded() -> ModuleType | None:
    try:
        return importlib.import_module("torchleo.core.fused.passes")
    except (ImportError, OSError):
        return None
