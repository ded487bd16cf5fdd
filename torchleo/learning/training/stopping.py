"""Stopping a run between two steps, with a checkpoint, when SIGTERM or Ctrl-C asks it to."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any

from torchleo.core.processes import Team


class _StoppedError(Exception):
    """Leaves Lightning's loop, which would turn a KeyboardInterrupt into exit code 1."""


class StopRequest:
    """Holds a signal back until training can stop, and then ends the program as the signal would have."""

    def __init__(self, team: Team) -> None:
        self.team = team
        self.saved_step = 0
        """The step of the newest checkpoint that this process has saved; 0 if there is none."""
        self._signal, self._interrupted = 0, False
        self._handlers: dict[int, Any] = {}

    @contextlib.contextmanager
    def deferring(self) -> Iterator[None]:
        """After a signal, the block ends in KeyboardInterrupt for Ctrl-C and in SystemExit(143) for SIGTERM."""
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        for number, handler in self._handlers.items():
            if handler != signal.SIG_IGN:
                signal.signal(number, self._note)
        try:
            yield
        except SystemExit as error:
            if not isinstance(error.__context__, KeyboardInterrupt):
                raise
            self._signal = signal.SIGINT
        except Exception:
            # The signal may also have ended a worker or another process, and this error is only the consequence.
            if not self._signal:
                raise
        finally:
            for number, handler in self._handlers.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self._signal:
            self._deliver()

    def agreed(self) -> bool:
        """Whether any process has been signalled. All must ask at the same point, and all get the same answer."""
        number = max(self.team.gather_number(self._signal))
        if number:
            self._signal = number
        return number > 0

    def stop(self) -> None:
        """Leave the `deferring` block."""
        raise _StoppedError

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and self._interrupted:
            # A second Ctrl-C does not wait for the step to end.
            raise KeyboardInterrupt
        self._signal, self._interrupted = number, number == signal.SIGINT

    def _deliver(self) -> None:
        if self.team.rank == 0:
            state = (
                f"step {self.saved_step} is saved in a checkpoint, and the same command resumes from it"
                if self.saved_step
                else "no new checkpoint was saved"
            )
            print(f"torchleo: training stopped by {signal.Signals(self._signal).name}; {state}", file=sys.stderr)
        if callable(handler := self._handlers.get(self._signal)):
            handler(self._signal, None)
        raise KeyboardInterrupt if self._signal == signal.SIGINT else SystemExit(128 + self._signal)


def leave_signals_to_parent(worker: int) -> None:
    """Keep a data worker alive until its parent ends it: schedulers and terminals signal every process of a job."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    if sys.platform != "linux" or parent is None:
        return

    def end_when_parent_asks() -> None:
        while signal.sigwaitinfo({signal.SIGTERM}).si_pid != parent.pid:
            pass
        os._exit(0)

    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    threading.Thread(target=end_when_parent_asks, daemon=True).start()
