"""Figures of a comparison."""

import itertools
import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchleo.core.plotting import literal, new_figure
from torchleo.evaluation.log_axes import lighten
from torchleo.evaluation.results import Results

SNR_LABEL = "SNR of the whole frame (dB)"
# Each quantity's label, and the factor from SI to the unit in it.
LABELS = {
    "position": ("Position RMSE (m)", 1.0),
    "clock_bias": ("Clock bias RMSE (ns)", 1e9),
    "cfo": ("CFO RMSE (ppb)", 1e9),
    "direct_delay": ("Direct delay RMSE (ns)", 1e9),
    "ris_delay": ("RIS delay RMSE (ns)", 1e9),
    "direct_doppler": ("Direct Doppler RMSE (ppb)", 1e9),
    "ris_doppler": ("RIS Doppler RMSE (ppb)", 1e9),
    "azimuth": ("Azimuth RMSE (°)", math.degrees(1)),
    "elevation": ("Elevation RMSE (°)", math.degrees(1)),
}
# The Okabe-Ito palette, which colour-blind readers can tell apart; the markers do so in print.
_STYLES = {
    "paper": ("#D55E00", "s"),
    "ml": ("#0072B2", "o"),
    "bayes": ("#009E73", "^"),
    "learned": ("#CC79A7", "v"),
    "regression": ("#E69F00", "D"),
    "prior": ("#888888", "x"),
    "filter": ("#882255", "P"),
    "smoother": ("#999933", "*"),
}
_OTHER_STYLES = (("#56B4E9", "P"), ("#882255", "*"), ("#999933", "<"), ("#332288", ">"))


def styles(names: tuple[str, ...]) -> dict[str, dict[str, str]]:
    """Colour and marker of each estimator."""
    others = itertools.cycle(_OTHER_STYLES)
    return {name: dict(zip(("color", "marker"), _STYLES.get(name) or next(others), strict=True)) for name in names}


def plot_rmse(axes: Axes, results: Results, quantity: str) -> None:
    """RMSE against SNR with its 95% band, and the bounds."""
    label, factor = LABELS[quantity]
    order = np.argsort(results.snr_db)
    snr_db = results.snr_db[order]

    def curve(column: str, name: str) -> np.ndarray:
        values = results.column(column, name, quantity)[order] * factor
        return np.where(np.isfinite(values) & (values > 0), values, np.nan)

    for name, style in styles(results.estimators).items():
        if not np.isnan(curve("rmse", name)).all():
            # Hollow markers still show when two estimators agree.
            axes.plot(snr_db, curve("rmse", name), label=literal(name), fillstyle="none", linewidth=1.2, **style)  # type: ignore[arg-type]
            axes.fill_between(
                snr_db,
                curve("rmse_low", name),
                curve("rmse_high", name),
                color=style["color"],
                alpha=0.18,
                linewidth=0,
            )
    for column, name, line in (
        ("crlb", "CRLB", "--"),
        ("hybrid", "hybrid bound", "-."),
        ("mcrb", "misspecified bound", ":"),
    ):
        bound = np.fmax.reduce([curve(column, estimator) for estimator in results.estimators])
        if not np.isnan(bound).all():
            marker = "_" if len(snr_db) == 1 else None
            axes.plot(
                snr_db,
                bound,
                color="black",
                linestyle=line,
                linewidth=1.2,
                label=name,
                marker=marker,
                markersize=14,
            )
    axes.set(xlabel=SNR_LABEL, ylabel=label, yscale="log" if axes.lines else "linear")


def rmse_figure(results: Results) -> Figure:
    """Position RMSE against SNR."""
    figure, [axes] = new_figure(1, 1, size=(5.6, 4.0))
    plot_rmse(axes, results, "position")
    return _with_title_and_legend(figure, axes, results, inside=True)


def parameters_figure(results: Results) -> Figure:
    """RMSE against SNR, with a panel for each quantity."""
    figure, panels = new_figure(3, 3, size=(10.5, 8.5))
    for axes, quantity in zip(panels, LABELS, strict=True):
        plot_rmse(axes, results, quantity)
    return _with_title_and_legend(figure, panels[0], results)


def cdf_figure(results: Results) -> Figure:
    """The empirical distribution function of the position error at up to three levels, from the upper two thirds."""
    order = np.argsort(results.snr_db)
    first = 0 if len(order) <= 3 else len(order) // 3
    levels = order[np.unique(np.linspace(first, len(order) - 1, 3).round().astype(int))]
    figure, panels = new_figure(1, len(levels), size=(2.0 + 3.0 * len(levels), 3.5))
    for axes, level in zip(panels, levels, strict=True):
        for index, (name, style) in enumerate(styles(results.estimators).items()):
            sizes = np.sort(results.magnitudes[level, :, index, 0]).clip(1e-9)
            shares = np.arange(1, len(sizes) + 1) / len(sizes)
            marks = {"markevery": (0.03 * index, 0.2), "markersize": 4}
            axes.step(sizes, shares, where="post", label=literal(name), linewidth=1.2, **style, **marks)  # type: ignore[arg-type]
        scale = "log" if np.isfinite(results.magnitudes[level, ..., 0]).any() else "linear"
        axes.set(xscale=scale, xlabel="Position error (m)", ylim=(0, 1.01), title=f"{results.snr_db[level]:.4g} dB")
    panels[0].set_ylabel("Share of frames")
    return _with_title_and_legend(figure, panels[0], results)


def add_title(figure: Figure, results: Results, counted: str) -> None:
    """The scenario's name, the number of trials with what they count, and whether the shortcut was taken."""
    title = f"{literal(results.scenario.name)}, {results.scenario.sweep.trials} {counted}"
    figure.suptitle(title + (", by the shortcut" if results.shortcut else ""), fontsize=11)


def _with_title_and_legend(figure: Figure, axes: Axes, results: Results, inside: bool = False) -> Figure:
    add_title(figure, results, "trials a point")
    for panel in figure.axes:
        lighten(panel)
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=4 if inside else 8, frameon=False, fontsize=9)
    return figure
