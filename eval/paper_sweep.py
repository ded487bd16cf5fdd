"""The paper's experiment: its power sweep, 100 trials, both profile strategies, a panel for each parameter."""

from common import compare, run_parts, save_plot, save_rows

from torchleo.core.log_axes import label_plainly
from torchleo.core.plotting import BLUE, RED, annotate, legend_keys, new_panels
from torchleo.evaluation.labels import POWER, QUANTITY_LABELS, error_label

STRATEGIES = {"paper-beam": ("beams", BLUE, "o"), "paper-random": ("random profiles", RED, "s")}
NOTE = (
    "Table I, 100 trials a point. The bands are 95% intervals from resampling the trials. Algorithm 1's estimate of "
    "the RIS Doppler is biased, so it can pass under the CRLB, which holds for unbiased estimates."
)


def paper_sweep() -> None:
    """The table and the figure."""
    figure, panels = new_panels(len(QUANTITY_LABELS), height=1.9)
    rows = []
    for preset, (label, colour, marker) in STRATEGIES.items():
        results = compare(preset, preset, {}, ["paper"])
        rows += results.rows
        power = results.tx_power_dbm
        for axes, quantity in zip(panels, QUANTITY_LABELS, strict=True):
            unit = error_label(quantity, "rmse")
            rmse, low, high, bound = (
                unit.factor * results.column(name, "paper", quantity)
                for name in ("rmse", "rmse_low", "rmse_high", "crlb")
            )
            axes.plot(
                power, rmse, color=colour, marker=marker, markersize=3, linewidth=1, label=f"Algorithm 1, {label}"
            )
            axes.fill_between(power, low, high, color=colour, alpha=0.16, linewidth=0)
            axes.plot(power, bound, "--", color=colour, linewidth=0.9, label=f"CRLB, {label}")
            axes.set(xlabel=str(POWER), ylabel=str(unit), yscale="log")
            label_plainly(axes.yaxis)
    save_rows("paper_sweep", rows)
    save_plot("paper_sweep", annotate(figure, legend_keys(panels), [NOTE]))


PARTS = [paper_sweep]

if __name__ == "__main__":
    run_parts(PARTS)
