"""The entry point: results go to standard output, and bad input exits 2 with one line on standard error.

A command that is cut short exits as a shell reports it: 130 for Ctrl-C, 141 for a closed pipe and 143 for SIGTERM.
"""

import contextlib
import gc
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from types import FrameType
from typing import Annotated, Any

import typer

import torchleo
from torchleo.cli.commands.bound import bound
from torchleo.cli.commands.calibrate import calibrate
from torchleo.cli.commands.design import design
from torchleo.cli.commands.evaluate import evaluate
from torchleo.cli.commands.locate import locate
from torchleo.cli.commands.map import ground_map
from torchleo.cli.commands.passes import passes
from torchleo.cli.commands.scenario import scenario
from torchleo.cli.commands.simulate import simulate
from torchleo.cli.commands.track import track
from torchleo.cli.commands.train import train
from torchleo.cli.shared import complain
from torchleo.core.errors import InputError, InputWarning

# A shell's codes: 128 plus the number of the signal.
_INTERRUPTED, _PIPE_CLOSED = 130, 141

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(evaluate)
app.command()(simulate)
app.command()(locate)
app.command()(track)
app.command()(bound)
app.command()(calibrate)
app.command()(train)
app.command()(design)
app.command("map")(ground_map)
app.command()(passes)
app.command()(scenario)


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Positioning with one LEO satellite and one RIS: simulator, estimators and bounds."""
    if version or context.invoked_subcommand is None:
        print(f"torchleo {torchleo.__version__}" if version else context.get_help())
        raise typer.Exit


def run(arguments: list[str]) -> int:
    """Run one command line, and return its exit code."""
    with _plain_warnings(), _signals_as_exceptions() as received:
        try:
            code = _run_command(arguments, received)
            sys.stdout.flush()
            return code
        except BaseException as error:
            # A library may turn the exception of a signal into another, as an interrupted import does.
            if received:
                return 128 + received[0]
            # Typer and Rich answer a closed pipe with exit code 1.
            cause = error.__context__ if isinstance(error, SystemExit) else error
            if isinstance(cause, typer.Abort | KeyboardInterrupt):
                return _INTERRUPTED
            if isinstance(cause, BrokenPipeError):
                _discard_output()
                return _PIPE_CLOSED
            if isinstance(error, OSError):
                complain(f"error: {error}")
                return 2
            raise


def _run_command(arguments: list[str], received: list[int]) -> int:
    try:
        return typer.main.get_command(app).main(arguments, "torchleo", standalone_mode=False) or 0
    except Exception as error:
        # Typer's usage errors have moved between packages from release to release.
        if received or not (isinstance(error, InputError) or hasattr(error, "format_message")):
            raise
        complain(f"error: {error.format_message() if hasattr(error, 'format_message') else error}")
        return 2


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show a warning about the input as one line, with no file name or source."""
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
            if issubclass(category, InputWarning):
                complain(f"warning: {message}")
            else:
                usual(message, category, *rest, **named)

        warnings.showwarning = show
        yield


@contextlib.contextmanager
def _signals_as_exceptions() -> Iterator[list[int]]:
    """Let SIGTERM unwind the stack as Ctrl-C does, which removes half-written files. Gives the signals received."""
    received: list[int] = []

    def unwind(number: int, frame: FrameType | None) -> None:
        received.append(number)
        raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    stack.callback(signal.signal, number, signal.signal(number, unwind))
        yield received


def _discard_output() -> None:
    """The reader has gone, as `head` does. Python would complain, and change the exit code, when it flushes at exit."""
    for stream in (sys.__stdout__, sys.__stderr__):
        if stream is not None:
            try:
                stream.flush()
            except BrokenPipeError:
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def main() -> None:
    """The installed command."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks must not stop the results, and a file gets UTF-8.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    # Imports and figures make millions of objects that last, and by default the collector keeps looking them over.
    gc.set_threshold(100_000)
    sys.exit(run(sys.argv[1:]))
