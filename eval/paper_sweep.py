"""The paper's experiment: its power sweep, 100 trials, both profile strategies, a panel for each parameter."""

from common import compare, run_parts, save_plot, save_rows

from torchleo.core.plotting import new_figure
from torchleo.evaluation.figures import LABELS, SNR_LABEL

STRATEGIES = {"paper-beam": ("beamforming", "#0072B2", "o"), "paper-random": ("random", "#D55E00", "s")}


def paper_sweep() -> None:
    """The table and the figure."""
    figure, panels = new_figure(3, 3, size=(10.5, 8.5))
    rows = []
    for preset, (label, colour, marker) in STRATEGIES.items():
        results = compare(preset, preset, {}, ["paper"])
        rows += results.rows
        for axes, (quantity, (title, factor)) in zip(panels, LABELS.items(), strict=True):
            rmse, low, high, bound = (
                factor * results.column(name, "paper", quantity) for name in ("rmse", "rmse_low", "rmse_high", "crlb")
            )
            axes.plot(results.snr_db, rmse, color=colour, marker=marker, markersize=4, label=f"Algorithm 1, {label}")
            axes.fill_between(results.snr_db, low, high, color=colour, alpha=0.18, linewidth=0)
            axes.plot(results.snr_db, bound, "--", color=colour, label=f"CRLB, {label}")
            axes.set(xlabel=SNR_LABEL, ylabel=title, yscale="log")
    figure.suptitle("Table I, transmit power 14 to 44 dBm, 100 trials a point", fontsize=11)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    save_rows("paper_sweep", rows)
    save_plot("paper_sweep", figure)


PARTS = [paper_sweep]

if __name__ == "__main__":
    run_parts(PARTS)
