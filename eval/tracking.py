"""The filter and the smoother: against single frames, against their bound, under shared errors, and their cost."""

import time
from typing import Any

import numpy as np
import torch
from common import SEED, compare, run_parts, save_plot, save_rows

import torchleo
from torchleo.estimators.fix import REGION_95
from torchleo.evaluation.sequences import motion_of
from torchleo.pictures.track import Sketch

SNR_DB = 55
# Table I's bandwidth in a sixteenth of its samples, for the cases that need many users.
SMALL = {"radio.subcarriers": 500, "radio.subcarrier_spacing_hz": 60e3, "radio.symbols": 64, "radio.cp_fraction": 0.25}
SHORT = {"sequence.steps": 16, "sequence.blockage": [0.6, 1.0]}
POSE = {"effects.ris_position_error": 0.2, "effects.ris_orientation_error_deg": 1}
ORBITS = {"effects.sat_position_error": 100, "effects.sat_velocity_error": 0.5, "effects.vertical_tec": 10}
# Each case's preset, changes, SNR and users.
CASES: dict[str, tuple[str, dict[str, Any], float, int]] = {
    "pose error, driving": ("drive", SHORT | POSE, 70, 60),
    "pose error, standing": ("street", {"sequence.steps": 16} | POSE, 70, 60),
    "orbit errors and handovers": (
        "drive",
        SHORT | ORBITS | {"sequence.satellites": 2, "sequence.handover": 0.5},
        60,
        24,
    ),
    "direct path blocked": ("drive", SHORT | {"sequence.blocked": "direct"}, 60, 40),
    "RIS path blocked": ("drive", SHORT | {"sequence.blocked": "ris"}, 60, 40),
    "weak frames": ("walk", {"sequence.steps": 24}, 47, 40),
    "dense-urban, standing": ("dense-urban", {"sequence.steps": 16}, 65, 60),
    "dense-urban, walking": ("dense-urban", {"sequence.steps": 16, "user.speed": 1.5}, 65, 30),
}


def _summary(name: str, estimator: str, subset: str, error: Any, bound: Any, sigmas: Any, ok: Any) -> dict[str, Any]:
    """An infinite covariance has a distance of exactly 0 here, and counts as a miss."""
    return {
        "scenario": name,
        "estimator": estimator,
        "frames": subset,
        "count": len(error),
        "rmse": float(np.sqrt(np.mean(error**2))),
        "median": float(np.median(error)),
        "bound": float(np.sqrt(np.mean(bound**2))),
        "coverage": float(np.mean((sigmas > 0) & (sigmas**2 <= REGION_95))),
        "flagged": float(1 - ok.mean()),
        "confident_misses": float(np.mean(ok & (sigmas > 5))),
    }


def _summaries(results: Any, subsets: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    found = {name: values[0] for name, values in results.frames.items()}
    columns = (results.magnitudes[0, ..., 0], found["bounds"][..., 0], found["sigmas"][..., 0], found["status"] == 0)
    subsets = {"all": np.ones(len(found["status"]), bool), "with a track": columns[2][:, -2] > 0, **subsets}
    return [
        _summary(results.scenario.name, estimator, subset, *(column[chosen, index] for column in columns))
        for subset, chosen in subsets.items()
        for index, estimator in enumerate(results.estimators)
    ]


def drive() -> None:
    """The preset as it is, on whole frames."""
    results = compare("drive", "drive", {}, ["ml", "filter", "smoother"], snr_db=SNR_DB, trials=24)
    subsets = {
        "not blocked": np.isfinite(results.frames["crlb"][0, :, 0]),
        "ml is ok": results.frames["status"][0, :, 0] == 0,
    }
    save_rows("tracking_drive", _summaries(results, subsets))
    save_rows("tracking_time", results.over_time)
    save_plot("tracking_time", results.plot("time", title=True))


def own_model() -> None:
    """The same, with the motion that the filter assumes."""
    motion = {"sequence.motion": "white-acceleration", "sequence.acceleration_noise": 2, "sequence.course_deg": [-5, 5]}
    results = compare("white acceleration", "drive", motion, ["filter", "smoother"], snr_db=SNR_DB, trials=24)
    save_rows("tracking_bound", _summaries(results, {}))


def shared_errors() -> None:
    """Coverage where errors last, paths are blocked or frames are weak: on the small radio, by the shortcut."""
    rows = []
    for name, (preset, changes, snr_db, users) in CASES.items():
        scenario = torchleo.Scenario.load(preset, SMALL | changes)
        snapshot, truth = _snapshots(scenario, snr_db, users)
        motion = motion_of(scenario)
        tracker = torchleo.Tracker(motion, smooth=True)
        for estimator, fix in {"filter": tracker.update(snapshot), "smoother": tracker.smoothed()}.items():
            bound = torchleo.posterior_bound(snapshot, truth, motion, smooth=estimator == "smoother").position
            error, held = fix.position - truth.position, fix.covariance.isfinite().all(-1).all(-1)
            sigmas = (torch.linalg.solve_ex(fix.covariance, error)[0] * error).sum(-1).sqrt().where(held, 0)
            for subset, chosen in {"all": torch.ones_like(held), "with a track": held}.items():
                columns = (part[chosen].numpy() for part in (error.norm(dim=-1), bound, sigmas, fix.ok))
                rows.append(_summary(name, estimator, subset, *columns) | {"snr_db": snr_db, "users": users})
    save_rows("tracking_shared", rows)


def cost() -> None:
    """Processor time from snapshots at Table I size, for a user who circles at a walking pace."""
    circle = {"sequence.turn_rate_deg": 30, "sequence.turn_period": "none", "sequence.interval": 0.02}
    circle |= {"satellite.elevation_deg": [30, 60]}
    rows = []
    for users, steps in ((1, 25), (1, 100), (1, 400), (16, 25)):
        snapshot, _ = _snapshots(torchleo.Scenario.load("walk", circle | {"sequence.steps": steps}), 60, users)
        row: dict[str, Any] = {"users": users, "steps": steps}
        for name, estimate, part in (("track", torchleo.track, snapshot), ("ml", torchleo.locate, snapshot[:25])):
            estimate(snapshot[:2])
            start = time.process_time()
            estimate(part)
            row[f"{name}_ms"] = 1e3 * (time.process_time() - start) / len(part)
        rows.append(row)
    save_rows("tracking_cost", rows)


def path() -> None:
    """The picture that `torchleo track --plot` draws, for the first user of `drive`."""
    scenario, sketch = torchleo.Scenario.load("drive"), Sketch()
    frames, truth = torchleo.simulate(scenario, scenario.frames_per_user, SNR_DB, SEED)
    setup = frames.setup
    columns = (setup.frame_time, setup.user_id, truth.position, setup.ris_position[0])
    sketch.add(torchleo.track(frames), *(column.numpy() for column in columns))
    save_plot("tracking_path", sketch.figure(f"drive at {SNR_DB} dB, filtered"))


def _snapshots(scenario: torchleo.Scenario, snr_db: float, users: int) -> tuple[torchleo.Snapshot, torchleo.Truth]:
    count = users * scenario.frames_per_user
    return torchleo.SimulatedDataset(scenario, snr_db, count, seed=SEED, split="test").batch(0)


PARTS = [drive, own_model, shared_errors, cost, path]

if __name__ == "__main__":
    run_parts(PARTS)
