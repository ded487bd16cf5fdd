"""How well `fuse` does: against the joint bound, under errors that frames share, in noise alone, and in time."""

import collections
import sys
import time
from typing import Any

import torch
from common import SEED, run_parts, save_rows
from standing import standing

import torchleo
from torchleo.estimators.fix import REGION_95
from torchleo.fusion.search import sum_threshold

# Table I's bandwidth in a sixteenth of its samples.
SMALL = {"radio.subcarriers": 500, "radio.subcarrier_spacing_hz": 60e3, "radio.symbols": 64}
ONE_SATELLITE, ONE_CLOCK = {"one_satellite": True}, {"time": 0.1 * torch.arange(8, dtype=torch.float64)}
POSE = {"effects.ris_position_error": 0.02, "effects.ris_orientation_error_deg": 0.5}
SKY = {"effects.sat_position_error": 100, "effects.vertical_tec": 50, "effects.zenith_troposphere_delay": 2.4}
# The preset, its changes, the SNR, and the arguments of `standing` and of `fuse`.
CASES: dict[str, tuple[str, dict[str, Any], float, dict[str, Any], dict[str, Any]]] = {
    "beams": ("street-beam", {}, 40, {}, {}),
    "ideal clock": ("street", {}, 50, ONE_CLOCK, {"cfo_walk_ppb": 0.0, "range_sigma": 0.0}),
    "one clock, ephemeris error and atmosphere": ("street", SKY, 60, ONE_CLOCK, {}),
    "pose error": ("street", POSE, 70, {}, {}),
    "ground bounce": ("street", {"effects.ground_reflection": -0.3}, 65, ONE_SATELLITE, {}),
    "failed pixels": ("street", {"effects.failed_pixels": 0.05, "link.expect_echoes": True}, 75, ONE_SATELLITE, {}),
    "urban": ("urban", {}, 60, ONE_SATELLITE, {}),
    "dense urban": ("dense-urban", {}, 60, ONE_SATELLITE, {}),
}


def _rms(values: list[torch.Tensor]) -> float:
    return float(torch.cat(values).square().mean().sqrt())


def _row(
    name: str, scenario: torchleo.Scenario, count: int, snr_db: float, trials: int, made: Any, allowances: Any
) -> dict[str, Any]:
    """Every trial counts in the RMSE, flagged or not."""
    print(name, file=sys.stderr, flush=True)
    found = collections.defaultdict(list)
    for trial in range(trials):
        observed, truth = standing(scenario, count, snr_db, SEED, trial, **made)
        snapshot = torchleo.acquire(observed) if isinstance(observed, torchleo.Frames) else observed
        fix, report = torchleo.fuse(snapshot, return_report=True, **allowances)
        error = fix.position - truth.position[:1]
        found["error"].append(error.norm(dim=-1))
        found["bound"].append(torchleo.joint_crlb(observed, truth, **allowances).position)
        found["single"].append((torchleo.locate(snapshot[0]).position - truth.position[:1]).norm(dim=-1))
        found["squared"].append((torch.linalg.solve_ex(fix.covariance, error)[0] * error).sum(-1)[fix.ok])
        found["left_out"].append(~report.used)
    squared = torch.cat(found["squared"])
    return {
        "case": name,
        "frames": count,
        "snr_db": snr_db,
        "trials": trials,
        "one_frame_rmse": _rms(found["single"]),
        "rmse": _rms(found["error"]),
        "joint_bound": _rms(found["bound"]),
        "ok": len(squared),
        "ok_in_95_region": int((squared < REGION_95).sum()),
        "ok_over_5_sigma": int((squared > 25).sum()),
        "frames_left_out": int(torch.cat(found["left_out"]).sum()),
    }


def weak_frames() -> None:
    """Sixteen whole frames of `street` at 44 dB, each from another satellite."""
    save_rows("fusion", [_row("street", torchleo.Scenario.load("street"), 16, 44, 80, {"whole": True}, {})])


def shared_errors() -> None:
    """Eight snapshots of a small radio, with each error drawn once for all of them."""
    rows = [
        _row(name, torchleo.Scenario.load(preset, SMALL | changes), 8, snr_db, 25, *arguments)
        for name, (preset, changes, snr_db, *arguments) in CASES.items()
    ]
    save_rows("fusion_cases", rows)


def noise_alone() -> None:
    """How often the sum passes its threshold without a RIS path, and lower thresholds of the same formula."""
    scenario = torchleo.Scenario.load("street", SMALL | {"effects.ris_blockage_db": float("inf")})
    count, trials, sums, detected = 8, 100, [], 0
    for trial in range(trials):
        snapshot = standing(scenario, count, 50, SEED, trial)[0]
        fix, report = torchleo.fuse(snapshot, return_report=True)
        sums.append(report.score[report.used].sum())
        detected += int(fix.status != torchleo.Status.NO_RIS_PATH)
    passed = {
        rate: int((torch.stack(sums) > sum_threshold(snapshot.setup, torch.tensor(count), 1e-3 / rate)).sum())
        for rate in (0.3, 0.1, 0.01)
    }
    rows = [{"design_rate": rate, "trials": trials, "passed": value} for rate, value in passed.items()]
    save_rows("fusion_false_alarms", [*rows, {"design_rate": 1e-3, "trials": trials, "passed": detected}])


def scaling() -> None:
    """Processor time from snapshots to the fix, on one thread."""
    torch.set_num_threads(1)
    snapshot, rows = standing(torchleo.Scenario.load("street"), 256, 44, SEED)[0], []
    torchleo.fuse(snapshot[:2], return_report=True)
    for count in (16, 64, 256):
        row: dict[str, Any] = {"frames": count}
        for name, function in (("fuse", torchleo.fuse), ("locate", torchleo.locate)):
            start = time.process_time()
            function(snapshot[:count])
            row[f"{name}_ms_a_frame"] = 1e3 * (time.process_time() - start) / count
        rows.append(row)
    save_rows("fusion_time", rows)


PARTS = [weak_frames, shared_errors, noise_alone, scaling]

if __name__ == "__main__":
    run_parts(PARTS)
