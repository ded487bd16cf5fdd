"""Choosing a device, and splitting work into chunks that fit it."""

import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import ParamSpec, TypeVar

import numpy as np
import torch

from torchleo.core.batch import is_host
from torchleo.core.errors import InputError

T = TypeVar("T")
P = ParamSpec("P")

BUDGET_VARIABLE = "TORCHLEO_CHUNK_MB"
# A CPU is fastest when a chunk stays in its last-level cache; a GPU, when it has much to do at once.
_CPU_CACHE_MB = 24
_CPU_BUDGET_MB = 96
_GPU_BUDGET_MB = 2048
_LINE_BYTES = 64
# The rest were chosen by the benchmark, on the processor of docs/performance.md.
_ROW_BLOCK_BYTES = 2**23
_TILE_FRAMES = 8
_BLOCK_FRAMES, _BLOCK_MB = 256, 256
_MOST_TABLES, _MOST_LARGE_TABLES = 256, 2


def resolve_device(device: torch.device | str | None) -> torch.device:
    """The device to compute on. `None` means CUDA if there is one, else the CPU."""
    if device is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        chosen = torch.device(device)
    except RuntimeError:
        raise InputError(f"device {device!r} is unknown; use cpu, cuda or cuda:N") from None
    if chosen.type == "mps":
        raise InputError("device mps has no float64, which satellite geometry needs; use cpu")
    if chosen.type == "cuda":
        present = torch.cuda.device_count()
        if (chosen.index or 0) >= present:
            raise InputError(f"device {chosen} is absent: torch sees {present} CUDA devices; use cpu")
    elif chosen.type != "cpu":
        raise InputError(f"device {chosen} is not supported; use cpu, cuda or cuda:N")
    return chosen


def constant_table(make: Callable[P, T]) -> Callable[P, T]:
    """Keep the small tensors that a function makes from plain, hashable arguments. Callers must not change them.

    Locating one frame takes thousands of small operations, and many would only make the same table again.
    """
    return _keeping(make, _MOST_TABLES)


def large_table(make: Callable[P, T]) -> Callable[P, T]:
    """`constant_table` for tensors as large as a frame, of which only the last few are kept."""
    return _keeping(make, _MOST_LARGE_TABLES)


def _keeping(make: Callable[P, T], most: int) -> Callable[P, T]:
    kept: dict[object, T] = {}

    @functools.wraps(make)
    def table(*arguments: P.args, **named: P.kwargs) -> T:
        key = (arguments, *named.items())
        if (found := kept.get(key)) is not None:
            return found
        # A table that was made in inference mode could never enter a gradient.
        with torch.inference_mode(False):
            found = make(*arguments, **named)
        if len(kept) >= most:
            kept.clear()
        # The stand-ins that tracing makes are subclasses, and must not outlive it.
        if _holds_plain_tensors(found):
            kept[key] = found
        return found

    return table


def _holds_plain_tensors(value: object) -> bool:
    return all(map(_holds_plain_tensors, value)) if isinstance(value, tuple) else type(value) is torch.Tensor


def empty_samples(shape: tuple[int, ...], device: torch.device) -> torch.Tensor:
    """Room for complex64 samples. NumPy asks Linux for huge pages, which fill six times faster than torch's."""
    if not is_host(device):
        return torch.empty(shape, dtype=torch.complex64, device=device)
    # NumPy does not start an array on a cache line, so every wide store would straddle two.
    size = 8 * math.prod(shape)
    room = np.empty(size + _LINE_BYTES, np.uint8)
    start = -room.ctypes.data % _LINE_BYTES
    return torch.from_numpy(room[start : start + size].view(np.complex64).reshape(shape))


def chunk_size(bytes_per_frame: int, device: torch.device, cached: bool = False) -> int:
    """How many frames fit the memory budget, and at least one. `cached` work is few passes over much data."""
    text = os.environ.get(BUDGET_VARIABLE)
    if text is None:
        megabytes = _CPU_BUDGET_MB if device.type == "cpu" else _GPU_BUDGET_MB
    elif text.isdecimal() and int(text) > 0:
        megabytes = int(text)
    else:
        raise InputError(f"{BUDGET_VARIABLE} must be a whole number of megabytes above 0, not {text!r}")
    if cached and device.type == "cpu":
        megabytes = min(megabytes, _CPU_CACHE_MB)
    return max(1, megabytes * 2**20 // bytes_per_frame)


def block_size(bytes_per_frame: int) -> int:
    """How many whole frames a long job holds at a time. It is the same on every device, and so are the blocks."""
    return max(1, min(_BLOCK_FRAMES, _BLOCK_MB * 2**20 // bytes_per_frame))


def row_blocks(rows: int, bytes_per_row: int, device: torch.device) -> list[slice]:
    """Tiles that stay in a CPU's cache: the same few symbols of some frames. Each starts at a multiple of 4.

    `bytes_per_row` counts all those frames. They share a tile's pilots, which are so read from memory only once.
    """
    size = 4 * max(1, _ROW_BLOCK_BYTES // (4 * bytes_per_row)) if device.type == "cpu" else rows
    return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]


def in_tiled_chunks(work: Callable[[slice], T], count: int, bytes_per_frame: int, device: torch.device) -> Iterator[T]:
    """`in_chunks` for work that goes through `row_blocks`. `bytes_per_frame` is what it would take without them."""
    if device.type == "cpu":
        bytes_per_frame = min(bytes_per_frame, _CPU_BUDGET_MB * 2**20 // _TILE_FRAMES)
    return in_chunks(work, count, bytes_per_frame, device)


def joined(parts: Iterable[Sequence[torch.Tensor]]) -> list[torch.Tensor]:
    """The tensors that each chunk gave, each joined along the frames."""
    return [torch.cat(part) if len(part) > 1 else part[0] for part in zip(*parts, strict=True)]


def in_chunks(
    work: Callable[[slice], T], count: int, bytes_per_frame: int, device: torch.device, cached: bool = False
) -> Iterator[T]:
    """Run `work` on consecutive slices of `count` frames, halving them whenever the device runs out."""
    size = chunk_size(bytes_per_frame, device, cached)
    if device.type == "cpu":
        _keep_freed_memory()
    start = 0
    while start < count:
        stop = min(start + size, count)
        try:
            result = work(slice(start, stop))
        except (RuntimeError, MemoryError) as error:
            if stop - start == 1 or not _is_out_of_memory(error):
                raise
            size = (stop - start) // 2
            continue
        yield result
        start = stop


@functools.cache
def _keep_freed_memory() -> None:
    """glibc hands large freed blocks back to the system, and every chunk would fault its pages in anew.

    Once it has seen one block this large freed, it keeps smaller ones for reuse. No page is touched.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def _is_out_of_memory(error: Exception) -> bool:
    """A CPU that runs out raises a plain RuntimeError, from torch's allocator, from C++ or from MKL."""
    said = ("can't allocate memory", "not enough memory", "bad_alloc", "out of memory")
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or any(words in str(error).lower() for words in said)
