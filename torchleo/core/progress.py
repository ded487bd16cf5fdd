"""Showing how far a long job has come."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

import numpy as np

from torchleo.core.errors import InputError
from torchleo.core.processes import is_first_process

Progress = Callable[[int, int], None]
"""Is told the work done, and its total."""

# A judgement: often enough to show that a job is alive, and seldom enough for the log of a long one.
_SECONDS_BETWEEN_LINES = 15.0


def reporting(progress: Progress | bool | None, label: str) -> contextlib.AbstractContextManager[Progress]:
    """The function to report to, for a caller's `progress`: their own, a bar for True, or silence."""
    if callable(progress):
        return contextlib.nullcontext(progress)
    if not isinstance(progress, int | np.bool_ | None):
        raise InputError(f"progress must be True, False or a function of the work done and its total, not {progress!r}")
    return _bar(label) if progress else contextlib.nullcontext(lambda done, total: None)


@contextlib.contextmanager
def _bar(label: str) -> Iterator[Progress]:
    """A bar on a terminal, and a line now and then in a log. Only the first process shows either."""
    from rich import progress
    from rich.console import Console

    console, last_line, first = Console(stderr=True), time.monotonic(), is_first_process()
    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    hidden = not (console.is_terminal and first)
    bar = progress.Progress(
        *columns, console=console, transient=True, disable=hidden, redirect_stdout=sys.stdout.isatty()
    )
    task = bar.add_task(label, total=None)

    def update(done: int, total: int) -> None:
        nonlocal last_line
        bar.update(task, completed=done, total=total)
        if hidden and first and time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            print(f"{label}: {done}/{total}", file=sys.stderr, flush=True)
            last_line = time.monotonic()

    with contextlib.nullcontext() if hidden else bar:
        yield update
