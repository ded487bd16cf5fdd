"""What the experiments share. Each script rewrites its own files in eval/results."""

import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import torchleo
from torchleo.core.atomic import write_text
from torchleo.core.plotting import save_figure
from torchleo.core.text import csv_text

RESULTS = Path(__file__).parent / "results"
# Training and validation draw from other splits, and nothing was tuned on this seed.
SEED = 2026
Rows = list[dict[str, Any]]


def compare(
    name: str,
    preset: str,
    overrides: Mapping[str, Any],
    estimators: Sequence[str] | Mapping[str, Any] | None,
    **sweep: Any,
) -> torchleo.Results:
    """`torchleo.evaluate` on whole frames of the published seed."""
    print(name, file=sys.stderr, flush=True)
    return torchleo.evaluate(
        torchleo.Scenario.load(preset, {**overrides, "name": name}), estimators, seed=SEED, **sweep
    )


def user_rows(results: torchleo.Results) -> Rows:
    """The rows for position, clock bias and CFO."""
    return [row for row in results.rows if row["quantity"] in ("position", "clock_bias", "cfo")]


def save_rows(name: str, rows: Rows) -> None:
    """Write a CSV file, to five digits."""
    rounded = [
        {key: float(f"{value:.5g}") if isinstance(value, float) else value for key, value in row.items()}
        for row in rows
    ]
    write_text(RESULTS / f"{name}.csv", csv_text(rounded), overwrite=True)


def save_plot(name: str, figure: Figure) -> None:
    """Write a figure as PNG and PDF."""
    for kind in ("png", "pdf"):
        save_figure(figure, RESULTS / f"{name}.{kind}", overwrite=True)


def run_parts(parts: Sequence[Callable[[], None]]) -> None:
    """Run the parts that the command line names, or all."""
    named = {part.__name__: part for part in parts}
    if not set(sys.argv[1:]) <= set(named):
        sys.exit(f"choose from {', '.join(named)}")
    for name in sys.argv[1:] or named:
        named[name]()
