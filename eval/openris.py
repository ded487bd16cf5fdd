"""`ml` on measurements of a real surface: `python eval/openris.py FOLDER`

FOLDER is `measurements/ff_singletile` of github.com/jimrains/OpenRIS (doi 10.5281/zenodo.7415741), with its sweeps as
tx_<angle>_VV/rx_<angle>/<configuration>.csv. The surface has 16×16 one-bit elements, 30 mm apart, tuned for 3.58 GHz.
Both horns are 8.3 m from it, at its height. It is located both uncalibrated and after calibration on other angles.
The data is not torchleo's and is not copied.
"""

import argparse
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from common import Rows, save_plot, save_rows
from matplotlib.figure import Figure

import torchleo
from torchleo.core.plotting import COLUMN, annotate, legend_keys, new_figure

SIDE, SPACING, DISTANCE, TUNED_HZ = 16, 0.03, 8.3, 3.58e9
BAND_HZ = (3.50e9, 3.66e9)
STEERED_DEG = range(15, 166, 15)
JUDGED_DEG = (30, 150)


def towards(angle_deg: float | np.ndarray) -> np.ndarray:
    """The level unit vector at this angle from the surface's x axis."""
    angle = np.radians(angle_deg)
    return np.stack([np.cos(angle), np.sin(angle), 0 * angle], -1)


def profiles(tx_deg: float) -> np.ndarray:
    """The configurations as ±1, by the repository's stated rule.

    With both ends 100 m away, each element in turn takes the sign that makes the running sum larger.
    """
    offsets = (np.arange(SIDE) - (SIDE - 1) / 2) * SPACING
    elements = np.array([(x, 0, z) for x in offsets for z in offsets])
    signs = np.empty((len(STEERED_DEG), len(elements)))
    for row, rx_deg in zip(signs, STEERED_DEG, strict=True):
        length = sum(np.linalg.norm(100 * towards(angle) - elements, axis=1) for angle in (tx_deg, rx_deg))
        total = 0j
        for element, term in enumerate(np.exp(-2j * np.pi * TUNED_HZ / 299_792_458 * length)):
            row[element] = 1 if abs(total + term) >= abs(total - term) else -1
            total += row[element] * term
    return signs


def sweep(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and S43 of one of the network analyser's files, within the surface's band."""
    lines = [line for line in path.read_text().splitlines() if line[:1].isdigit() or line.startswith("Freq")]
    table = dict(zip(lines[0].split(","), np.loadtxt(lines[1:], delimiter=",").T, strict=True))
    inside = (table["Freq(Hz)"] >= BAND_HZ[0]) & (table["Freq(Hz)"] <= BAND_HZ[1])
    return table["Freq(Hz)"][inside], (10 ** (table["S43(DB)"] / 20) * np.exp(1j * np.radians(table["S43(DEG)"])))[
        inside
    ]


def measured(folder: Path, tx_deg: int) -> tuple[torchleo.Frames, np.ndarray]:
    """A frame for each position of the receiver in one set-up, and their angles."""
    positions = sorted((int(path.name[3:]), path) for path in folder.glob("rx_*") if path.name[3:].isdigit())
    sweeps = [[sweep(path / f"{number + 1}.csv") for number in range(len(STEERED_DEG))] for _, path in positions]
    frequencies = sweeps[0][0][0]
    with tempfile.TemporaryDirectory() as scratch:
        np.savez(
            Path(scratch) / "sweeps.npz",
            spectrum=[[transmission for _, transmission in frame] for frame in sweeps],
            carrier_hz=frequencies[0],
            subcarrier_spacing_hz=frequencies[1] - frequencies[0],
            tx_position=DISTANCE * towards(tx_deg),
            ris_profile=profiles(tx_deg),
            ris_shape=[SIDE, SIDE],
            ris_spacing=SPACING,
            ris_position=[0, 0, 0],
            ris_rotation=np.eye(3),
        )
        return torchleo.load_frames(Path(scratch) / "sweeps.npz"), np.array([angle for angle, _ in positions])


def located(
    name: str, frames: torchleo.Frames, angles: np.ndarray, calibration: torchleo.Calibration | None = None
) -> Rows:
    """One row for each frame.

    The profiles tell only the direction cosine along the surface's x axis. The estimate is the angle at which a
    receiver on the horns' circle has that cosine, seen from the nominal or the calibrated surface.
    """
    setup = frames.setup if calibration is None else calibration.apply(frames.setup)
    fix = torchleo.locate(frames.replace(setup=setup))
    circle = np.linspace(0, 180, 180_001)
    outward = DISTANCE * towards(circle) - setup.ris_position[0].numpy()
    cosines = outward @ setup.ris_rotation[0, :, 0].numpy() / np.linalg.norm(outward, axis=-1)
    found = (fix.channel.azimuth.cos() * fix.channel.elevation.cos()).tolist()
    return [
        {"setup": name, "true_deg": true, "estimated_deg": circle[np.abs(cosines - cosine).argmin()], "status": reason}
        for true, cosine, reason in zip(angles.tolist(), found, fix.reasons, strict=True)
    ]


def calibrated(setups: dict[str, tuple[torchleo.Frames, np.ndarray]]) -> Rows:
    """The errors with and without calibration. Each position is tested with a calibration that has not seen it."""
    judged = {}
    for name, (frames, angles) in setups.items():
        inside = (angles >= JUDGED_DEG[0]) & (angles <= JUDGED_DEG[1])
        judged[name] = frames[torch.from_numpy(inside)], angles[inside]

    def tested(name: str, test: np.ndarray, source: str, train: np.ndarray) -> Rows:
        (frames, angles), (known_frames, known_angles) = judged[name], judged[source]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", torchleo.InputWarning)
            surface = torchleo.calibrate(known_frames[torch.from_numpy(train)], DISTANCE * towards(known_angles[train]))
        return located(name, frames[torch.from_numpy(test)], angles[test], surface)

    rows = []
    for name, (frames, angles) in judged.items():
        found = {"nothing": located(name, frames, angles)}
        for split, half in (("alternate angles", np.arange(len(angles)) % 2 == 0), ("the other side", angles < 90)):
            found[split] = tested(name, half, name, ~half) + tested(name, ~half, name, half)
        for other in sorted(judged.keys() - {name}):
            found[other] = tested(name, np.full(len(angles), True), other, np.full(len(judged[other][1]), True))
        rows += [{"calibrated_on": split, **summary(one)} for split, one in found.items()]
    return rows


def summary(rows: Rows) -> dict[str, object]:
    """The error over the judged angles. No position is left out, whatever its status."""
    errors = [
        abs(row["estimated_deg"] - row["true_deg"]) for row in rows if JUDGED_DEG[0] <= row["true_deg"] <= JUDGED_DEG[1]
    ]
    median, ninetieth, largest = np.quantile(errors, [0.5, 0.9, 1]).tolist()
    return {
        "setup": rows[0]["setup"],
        "positions": len(errors),
        "median_deg": median,
        "p90_deg": ninetieth,
        "max_deg": largest,
    }


def figure_of(setups: list[Rows]) -> Figure:
    """Estimated against true angle."""
    figure, (axes,) = new_figure(1, 1, size=(COLUMN, 3.4))
    axes.axvspan(*JUDGED_DEG, color="0.93", label="Judged angles")
    axes.plot([0, 180], [0, 180], color="0.4", linewidth=0.8)
    for rows, marker in zip(setups, "ox^+sd" * len(setups), strict=False):
        angles = np.array([(row["true_deg"], row["estimated_deg"]) for row in rows]).T
        label = f"Transmitter at {rows[0]['setup'].split('_')[1]}°"
        axes.plot(*angles, marker, markersize=4, markerfacecolor="none", label=label)
    axes.set(xlabel="True angle from the x axis (°)", ylabel="Maximum-likelihood estimate (°)", aspect="equal")
    axes.set(xticks=range(0, 181, 30), yticks=range(0, 181, 30))
    return annotate(figure, legend_keys([axes]), title="OpenRIS, uncalibrated")


def main(folder: Path) -> None:
    """Write openris.csv, openris_calibrated.csv and the figure."""
    found = [(path, re.fullmatch(r"tx_(\d+)_VV", path.name)) for path in sorted(folder.glob("tx_*"))]
    measurements = {path.name: measured(path, int(name[1])) for path, name in found if name}
    setups = [located(name, *measurement) for name, measurement in measurements.items()]
    if not setups:
        raise SystemExit(f"{folder} holds no folder named tx_<angle>_VV")
    summaries = [summary(rows) for rows in setups]
    print(*summaries, sep="\n")
    save_rows("openris", summaries)
    save_plot("openris", figure_of(setups))
    comparison = calibrated(measurements)
    print(*comparison, sep="\n")
    save_rows("openris_calibrated", comparison)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    main(parser.parse_args().folder)
