"""Track a pedestrian under all Iridium satellites in view, from their orbit file, and draw the path."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

import torchleo

# `torchleo passes examples/iridium.tle --site 78.22,15.65,20 --start 2025-08-07T14:00:00Z` lists the passes.
# The orbits are Iridium's, and the signal is this project's own, on a smaller grid than Table I's to be quick.
ORBIT = {
    "file": str(Path(__file__).with_name("iridium.tle")),
    "satellite": "all",
    "site": [78.22, 15.65, 20],
    "time": "2025-08-07T14:42:00Z",
}
RADIO = {"radio.subcarriers": 500, "radio.subcarrier_spacing_hz": 60e3, "radio.symbols": 64}
# The receiver is told how large the errors of the orbits are, but not what they are.
ERRORS = {"effects.sat_position_error": 100, "effects.sat_velocity_error": 0.1, "effects.zenith_troposphere_delay": 2.4}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=40)
    settings = {"orbit": ORBIT, "sequence.steps": parser.parse_args().steps, **RADIO, **ERRORS}
    scenario = torchleo.Scenario.load("walk", settings)
    frames, truth = torchleo.simulate(scenario, scenario.frames_per_user, snr_db=55)
    tracker = torchleo.Tracker(smooth=True)
    fixes = {"single frames": torchleo.locate(frames), "filter": tracker.update(frames), "smoother": tracker.smoothed()}

    figure = Figure(figsize=(6, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(*truth.position[:, :2].T, "k--", linewidth=1, label="truth", zorder=3)
    print("satellites:", *frames.setup.sat_id.unique().long().tolist())
    for (name, fix), style in zip(fixes.items(), (".", "-", "-"), strict=True):
        error = (fix.position - truth.position).norm(dim=-1)
        print(f"{name}: RMSE {error.square().mean().sqrt():.2f} m, {int(fix.ok.sum())} of {len(fix)} fixes ok")
        axes.plot(*fix.position[fix.ok, :2].T, style, markersize=3, label=name)
    axes.set(xlabel="East (m)", ylabel="North (m)", aspect="equal")
    axes.legend()
    with Path("track.png").open("xb") as file:
        figure.savefig(file, dpi=160)
    print("track.png")
