"""The learning curve of a run."""

import csv
from pathlib import Path

from torchleo.core.plotting import new_panels, save_figure

_PANELS = {
    "validation_loss": "Negative log-likelihood",
    "direct_delay_loss": "Of the direct path's delay",
    "ris_path_loss": "Of the RIS path",
    "mse_over_bound": "Position MSE / bound²",
    "coverage": "Truth within the 95% region",
}


def draw_learning_curve(logs: Path, path: Path) -> None:
    """Plot the validation measures of all of a run's CSV logs; a resumed run has several."""
    series: dict[str, dict[int, float]] = {name: {} for name in _PANELS}
    for log in sorted(logs.glob("version_*/metrics.csv"), key=lambda log: log.stat().st_mtime):
        with log.open(newline="") as file:
            for row in csv.DictReader(file):
                # A kill can cut the last row short.
                for name in (name for name in _PANELS if row.get(name) and None not in row.values()):
                    series[name][int(row["step"]) + 1] = float(row[name])
    shown = {name: label for name, label in _PANELS.items() if series[name] or name == "validation_loss"}
    figure, panels = new_panels(len(shown))
    for axes, (name, label) in zip(panels, shown.items(), strict=True):
        steps = sorted(series[name])
        axes.plot(steps, [series[name][step] for step in steps], marker="o", markersize=3)
        axes.set(xlabel="Step", ylabel=label)
    save_figure(figure, path, overwrite=True)
