"""Plot the position bound along a pass of a real orbit, at the power that the link budget gives."""

import datetime
import math
from pathlib import Path

from matplotlib.figure import Figure

import torchleo

# `torchleo passes examples/satellite.tle --site 57.69,11.97,40 --start 2026-03-01T12:00:00Z` lists this pass.
RISE, SECONDS = datetime.datetime.fromisoformat("2026-03-01T20:16:28Z"), range(0, 501, 20)
ORBIT = {"file": str(Path(__file__).with_name("satellite.tle")), "site": [57.69, 11.97, 40]}
# The pass is in the east, so the surface faces east and the user stands there.
STREET = {"ris.yaw_deg": -90, "user.x": [6, 22], "user.y": [-8, 8], "user.position": [10, 0, 1.5]}

if __name__ == "__main__":
    bounds, elevations = [], []
    for second in SECONDS:
        orbit = {**ORBIT, "time": RISE + datetime.timedelta(seconds=second)}
        frames, truth = torchleo.simulate(torchleo.Scenario.load("street", {**STREET, "orbit": orbit}), count=2)
        bounds.append(torchleo.crlb(frames, truth).position.square().mean().sqrt().item())
        satellite = frames.setup.sat_position[0]
        elevations.append(math.degrees(math.asin(satellite[2] / satellite.norm())))
    figure = Figure(figsize=(5.5, 4.5), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True)
    upper.plot(SECONDS, bounds)
    upper.set(ylabel="Position bound (m)", ylim=(0, None))
    lower.plot(SECONDS, elevations)
    lower.set(xlabel="Seconds after rising", ylabel="Elevation (°)")
    with Path("pass.png").open("xb") as file:
        figure.savefig(file, dpi=160)
    print(f"pass.png: the bound runs from {min(bounds):.3f} to {max(bounds):.3f} m")
