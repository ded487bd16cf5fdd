"""Designed profiles against a scenario's usual ones, by the error of `ml` at the same transmit power."""

import sys
import time

import torch
from common import RESULTS, SEED, Rows, run_parts, save_plot, save_rows

import torchleo
from torchleo.core.log_axes import label_plainly
from torchleo.core.plotting import BLUE, RED, annotate, legend_keys, new_panels, save_figure, set_panel_title
from torchleo.surfaces.beams import beams_figure

TRIALS, BLOCK, RESAMPLES = 500, 25, 2000
CASES = {
    "street": ("street", {}, (40, 45, 50, 60, 70)),
    "street, 2 bits": ("street", {"ris.phase_bits": 2}, (40, 45, 50, 60)),
    "street-beam": ("street-beam", {}, (30, 35, 40, 45, 50, 60, 70)),
    "urban": ("urban", {}, (45, 50, 60, 70)),
}


def outcomes(scenario: torchleo.Scenario, usual: torchleo.Scenario, snr_db: float) -> torch.Tensor:
    """Each whole frame's error and bound, [2, trials], at the power that gives it this SNR with the usual profiles."""
    found = []
    for start in range(0, TRIALS, BLOCK):
        reference = torchleo.simulate(usual, BLOCK, seed=SEED, start=start, render=False)[1].snr_db
        power_dbm = usual.link.tx_power_dbm + snr_db - reference
        frames, truth = torchleo.simulate(scenario, BLOCK, seed=SEED, start=start, tx_power_dbm=power_dbm)
        error = (torchleo.locate(frames, "ml").position - truth.position).norm(dim=-1)
        found.append(torch.stack([error, torchleo.crlb(frames, truth).position]))
    return torch.cat(found, 1)


def compared(usual: torch.Tensor, designed: torch.Tensor) -> dict[str, float]:
    """Statistics of two `outcomes`. The ratio's 95% interval comes from resampling the same frames for both."""
    row = {}
    for name, (error, bound) in {"usual": usual, "designed": designed}.items():
        row[f"rmse_{name}"], row[f"crlb_{name}"] = error.square().mean().sqrt(), bound.square().mean().sqrt()
        row[f"median_{name}"], row[f"over_5_m_{name}"] = error.median(), (error > 5).double().mean()
    picks = torch.randint(TRIALS, (RESAMPLES, TRIALS), generator=torch.Generator().manual_seed(SEED))
    ratios = (designed[0, picks].square().mean(1) / usual[0, picks].square().mean(1)).sqrt()
    row["ratio"] = row["rmse_designed"] / row["rmse_usual"]
    row["ratio_low"], row["ratio_high"] = ratios.quantile(0.025), ratios.quantile(0.975)
    bounds = designed[1] / usual[1]
    row["share_with_larger_bound"], row["largest_bound_ratio"] = (bounds > 1).double().mean(), bounds.max()
    return {name: float(value) for name, value in row.items()}


def designs() -> None:
    """Design for each case with the default settings, and test on frames that the design never drew."""
    rows: Rows = []
    for name, (preset, overrides, levels) in CASES.items():
        print(name, file=sys.stderr, flush=True)
        usual, begun = torchleo.Scenario.load(preset, overrides), time.process_time()
        profiles = torchleo.design(usual, device="cpu")
        about = {"trials": TRIALS, "design_cpu_seconds": time.process_time() - begun}
        if name == "street":
            save_figure(beams_figure(usual, profiles), RESULTS / "design_beams.png", overwrite=True)
        designed = torchleo.Scenario.load(usual, {"ris.own_profile": profiles})
        for level in levels:
            statistics = compared(outcomes(usual, usual, level), outcomes(designed, usual, level))
            rows.append({"scenario": name, "snr_db": level, **statistics, **about})
    save_rows("design", rows)

    figure, panels = new_panels(len(CASES))
    for axes, name in zip(panels, CASES, strict=True):
        own = [row for row in rows if row["scenario"] == name]
        for kind, colour, marker in (("usual", BLUE, "o"), ("designed", RED, "s")):
            for column, style, label in (("rmse", f"{marker}-", "Maximum likelihood"), ("crlb", "--", "CRLB")):
                curve = [row["snr_db"] for row in own], [row[f"{column}_{kind}"] for row in own]
                axes.semilogy(*curve, style, color=colour, linewidth=1, markersize=3, label=f"{label}, {kind} profiles")
        axes.set(xlabel="SNR with the usual profiles (dB)", ylabel="Position RMSE (m)")
        label_plainly(axes.yaxis)
        set_panel_title(axes, name)
    save_plot("design", annotate(figure, legend_keys(panels)))


PARTS = (designs,)

if __name__ == "__main__":
    run_parts(PARTS)
