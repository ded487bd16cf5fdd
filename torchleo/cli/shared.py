"""Options and output that several commands have."""

import contextlib
import json
import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchleo.core.errors import InputError
from torchleo.core.text import csv_text, printable

if TYPE_CHECKING:
    from torchleo.scenario.scenario import Scenario

SNR_HELP = (
    "The whole frame's signal energy over one sample's noise variance: 57.1 dB above a sample's SNR at Table I size."
)
ESTIMATORS_HELP = "paper, ml, bayes, learned, regression, prior, a weights file, or your own as module:name"
ScenarioName = Annotated[str, typer.Argument(metavar="SCENARIO", help="A preset, or a TOML file.")]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting; may be repeated.")
]
Device = Annotated[str | None, typer.Option(help="cpu, cuda or cuda:N. Default: CUDA if there is one.")]
Seed = Annotated[int, typer.Option(help="Frame i of a seed is always the same.")]
Snr = Annotated[float | None, typer.Option(help=SNR_HELP)]
TxPower = Annotated[float | None, typer.Option(help="Sets the level through the link budget, in place of an SNR.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]
AsJson = Annotated[bool, typer.Option("--json", help="JSON lines in place of CSV.")]
RowsOut = Annotated[
    Path | None, typer.Option(help="A file in place of standard output; JSON lines if it ends in .jsonl.")
]
Titles = Annotated[bool, typer.Option(help="Whether figures have a title.")]
Checkpoint = Annotated[Path | None, typer.Option(help="Your own weights for the learned estimator.")]
CfoWalk = Annotated[
    float | None,
    typer.Option(help="With --fuse and frame_time: how far the CFO walks in a second, in ppb. Default: 10."),
]
RangeSigma = Annotated[
    float | None,
    typer.Option(help="With --fuse and frame_time: each satellite's unmodelled delay, in metres. Default: 10."),
]
Layout = Annotated[
    str | None,
    typer.Option(help="numpy (frames×L×K, L×N) or matlab (K×L×frames, N×L), if the shapes do not tell."),
]


def complain(message: str) -> None:
    """One line on standard error."""
    print(f"torchleo: {printable(' '.join(message.split(chr(10))))}", file=sys.stderr)


def load_scenario(name: str, assignments: list[str] | None) -> "Scenario":
    """A scenario with its --set options. Here alone, and never in a file, `ris.own_profile` may name a function."""
    from torchleo.scenario.scenario import Scenario
    from torchleo.scenario.tables import parse_assignments

    overrides = parse_assignments(assignments or [])
    return Scenario.load(name, {key: _with_function(key, value) for key, value in overrides.items()})


def swept_values(assignment: str) -> dict[str, list[Any]]:
    """The key and the values of --sweep, which are read as those of --set are."""
    from torchleo.scenario.tables import parse_sweep

    return {key: [_with_function(key, one) for one in values] for key, values in parse_sweep(assignment).items()}


def _with_function(key: str, value: Any) -> Any:
    if key.strip().lower() != "ris.own_profile" or not isinstance(value, str) or ":" not in value:
        return value
    from torchleo.locating import imported

    return imported(value, "the profiles")


def clock_allowances(fuse: bool, cfo_walk_ppb: float | None, range_sigma: float | None) -> dict[str, Any]:
    """Those that were given, as arguments of `fuse` or of the joint bound."""
    both = {"cfo_walk_ppb": cfo_walk_ppb, "range_sigma": range_sigma}
    given = {name: value for name, value in both.items() if value is not None}
    if given and not fuse:
        raise InputError("--cfo-walk-ppb and --range-sigma go with --fuse")
    return given


def numbers(text: str, option: str) -> list[float]:
    """A comma-separated list."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option} takes numbers separated by commas, not {text!r}") from None


def format_rows(rows: Sequence[Mapping[str, Any]], as_json: bool, header: bool = True) -> str:
    """JSON lines, with null for what is not finite; or CSV, with vectors and matrices spread over columns."""
    if as_json:
        return "".join(json.dumps({key: _finite(value) for key, value in row.items()}) + "\n" for row in rows)
    return csv_text([dict(cell for item in row.items() for cell in _spread(*item)) for row in rows], header)


def _finite(value: Any) -> Any:
    if isinstance(value, list):
        items = [_finite(item) for item in value]
        return None if None in items else items
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _spread(name: str, value: Any, joint: str = "_") -> Iterator[tuple[str, Any]]:
    if isinstance(value, list):
        for axis, item in zip("xyz", value, strict=True):
            yield from _spread(name + joint + axis, item, "")
    else:
        yield name, value


def progress_bar(label: str) -> contextlib.AbstractContextManager[Callable[[int, int], None]]:
    """A function to tell the work done and its total: a bar on a terminal, and a line now and then in a log."""
    # That module loads torch, which --help does without.
    from torchleo.core.progress import reporting

    return reporting(True, label)
