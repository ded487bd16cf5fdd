"""Running a kernel on torch's own threads.

They spin for a while after each operation, so a second pool would fight them for the cores. Borrowing them also
follows `torch.set_num_threads`, and leaves nothing behind that a fork could break.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import torch

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def on_all_threads(work: Callable[[int, int], None], count: int) -> None:
    """Call `work(start, stop)` on shares of `range(count)` at once. It must release the interpreter's lock."""
    threads, parallel = min(torch.get_num_threads(), count), _parallel_region()
    if threads < 2 or parallel is None:
        return work(0, count)
    waiting, unfinished, errors = iter(range(threads)), set(range(threads)), list[BaseException]()

    def take_shares(_: int | None) -> None:
        try:
            for share in waiting:
                work(count * share // threads, count * (share + 1) // threads)
                unfinished.remove(share)
        # ctypes would print an exception, Ctrl-C included, and go on.
        except BaseException as error:
            errors.append(error)

    # A team of another size than torch's would end or start threads.
    parallel(_Task(take_shares), None, torch.get_num_threads(), 0)
    if errors or unfinished:
        raise errors[0] if errors else KeyboardInterrupt


@functools.cache
def _parallel_region() -> Any:
    """What `#pragma omp parallel` calls, in the OpenMP library that torch has loaded; None if there is none such."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes, parallel.restype = [_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return parallel
