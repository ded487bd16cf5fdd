"""The entry point: results go to standard output, and bad input exits 2 with one line on standard error."""

import io
import os
import sys
import warnings
from typing import Annotated, Any

import typer

import torchleo
from torchleo.cli.commands.bound import bound
from torchleo.cli.commands.evaluate import evaluate
from torchleo.cli.commands.locate import locate
from torchleo.cli.commands.map import ground_map
from torchleo.cli.commands.passes import passes
from torchleo.cli.commands.scenario import scenario
from torchleo.cli.commands.simulate import simulate
from torchleo.cli.commands.train import train
from torchleo.cli.shared import complain
from torchleo.core.errors import InputError, InputWarning

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(evaluate)
app.command()(simulate)
app.command()(locate)
app.command()(bound)
app.command()(train)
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
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
            if issubclass(category, InputWarning):
                complain(f"warning: {message}")
            else:
                usual(message, category, *rest, **named)

        warnings.showwarning = show
        try:
            code = typer.main.get_command(app).main(arguments, "torchleo", standalone_mode=False)
            sys.stdout.flush()
            return code or 0
        except InputError as error:
            complain(f"error: {error}")
        except (typer.Abort, KeyboardInterrupt):
            return 130
        except BrokenPipeError:
            # The reader has gone, as `head` does; Python would complain when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except OSError as error:
            complain(f"error: {error}")
        except Exception as error:
            # Typer's usage errors have moved between packages from release to release.
            if not hasattr(error, "format_message"):
                raise
            complain(f"error: {error.format_message()}")
    return 2


def main() -> None:
    """The installed command."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks must not stop the results, and a file gets UTF-8.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    sys.exit(run(sys.argv[1:]))
