"""What calibration gains, and whether its uncertainty is honest: `python eval/calibration.py [PART ...]`

The measured surface is in openris.py.
"""

import math
import sys
import time
import warnings
from typing import Any

import numpy as np
import torch
from common import SEED, run_parts, save_rows

import torchleo
from torchleo.core.phases import phasor
from torchleo.geometry.directions import rotation_about
from torchleo.simulator.effects.pose import surface_stream
from torchleo.simulator.simulation import frame_stream

SNR_DB, TEST_FRAMES, BLOCK = 70, 400, 50
FLAWS = {"effects.ris_orientation_error_deg": 1, "effects.failed_pixels": 0.05}
PERFECT = dict.fromkeys(FLAWS, 0)
# The 95% quantiles of chi-square with 6 degrees of freedom, and of a unit exponential.
POSE_QUANTILE, GAIN_QUANTILE = 12.592, -math.log(0.05)


def simulated(scenario: torchleo.Scenario, count: int, seed: int) -> tuple[torchleo.Snapshot, torch.Tensor]:
    """The snapshots of whole frames, and their true positions."""
    snapshots, positions = [], []
    for start in range(0, count, BLOCK):
        frames, truth = torchleo.simulate(scenario, min(BLOCK, count - start), SNR_DB, seed, start=start)
        snapshots.append(torchleo.acquire(frames))
        positions.append(truth.position)
    return torchleo.Snapshot.cat(snapshots), torch.cat(positions)


def synthesized(count: int, seed: int, flawed: bool) -> tuple[torchleo.Snapshot, torch.Tensor]:
    """`street` without the simulator's effects: a surface that is turned by just 1°, with just 5 failed elements."""
    draws, snapshots, positions = np.random.default_rng(SEED), [], []
    gains, noise = np.ones(100, np.complex64), torch.Generator().manual_seed(seed)
    gains[draws.choice(100, 5, replace=False)] = draws.random(5) * np.exp(2j * np.pi * draws.random(5))
    turn = rotation_about(torch.full((3,), math.radians(1) / math.sqrt(3), dtype=torch.float64))
    for start in range(0, count, BLOCK):
        frames, truth = torchleo.simulate("street", BLOCK, SNR_DB, seed, start=start, render=False)
        setup = frames.setup
        if flawed:
            setup = setup.replace(ris_rotation=turn, ris_profile=setup.ris_profile * torch.from_numpy(gains))
        samples = torchleo.synthesize(setup, truth, frames.pilots).samples
        samples += torch.randn(samples.shape, dtype=samples.dtype, generator=noise)
        snapshots.append(torchleo.acquire(frames.replace(samples=samples)))
        positions.append(truth.position)
    return torchleo.Snapshot.cat(snapshots), torch.cat(positions)


def rmse(snapshots: torchleo.Snapshot, position: torch.Tensor, **options: Any) -> float:
    """Of `ml` over all frames, whatever their status."""
    return float((torchleo.locate(snapshots, **options).position - position).square().sum(-1).mean().sqrt())


def accuracy() -> None:
    """The error of `ml` on one flawed surface, before and after calibration, against a perfect surface's."""
    rows = []
    for case in ("street", "street-beam", "urban", "synthesized"):
        print(case, file=sys.stderr, flush=True)
        if case == "synthesized":
            known, test = synthesized(200, SEED + 1, True), synthesized(TEST_FRAMES, SEED, True)
            perfect = rmse(*synthesized(TEST_FRAMES, SEED, False))
        else:
            scenario = torchleo.Scenario.load(case, {**FLAWS, "effects.surface_seed": SEED})
            known, test = simulated(scenario, 200, SEED + 1), simulated(scenario, TEST_FRAMES, SEED)
            perfect = rmse(*simulated(torchleo.Scenario.load(case, PERFECT), TEST_FRAMES, SEED))
        uncalibrated = rmse(*test)
        for count in (10, 50, 200):
            calibration = torchleo.calibrate(known[0][:count], known[1][:count])
            calibrated = rmse(*test, calibration=calibration)
            rows.append(
                {
                    "case": case,
                    "frames": count,
                    "found_turn_deg": float(calibration.turn_deg.norm()),
                    "uncalibrated_m": uncalibrated,
                    "calibrated_m": calibrated,
                    "perfect_m": perfect,
                    "ratio": calibrated / perfect,
                }
            )
    save_rows("calibration", rows)


def squared_errors(calibration: torchleo.Calibration, scenario: torchleo.Scenario) -> tuple[float, torch.Tensor]:
    """Of the pose and of each gain, in the calibration's own standard deviations."""
    effects, found = scenario.effects, calibration.gains.flatten()
    stream = surface_stream(effects, frame_stream(1, 0, 0, "cpu"))
    shift, turn = stream.normal("mounting", 2, 3)[0]
    chance, magnitude, phase = stream.uniform("failed pixels", 3, len(found))[0]
    gains = torch.where(chance < effects.failed_pixels, magnitude * phasor(phase), 1)
    gains = gains * torch.vdot(found, found) / torch.vdot(found, gains)
    shift_error = calibration.ris_position - calibration.nominal_position - effects.ris_position_error * shift
    error = torch.cat([shift_error, (calibration.turn_deg - effects.ris_orientation_error_deg * turn).deg2rad()])
    of_gains = ((found - gains).abs() / calibration.gain_std.flatten()).square()
    return float(error @ torch.linalg.solve(calibration.pose_covariance, error)), of_gains


def shortcut(scenario: torchleo.Scenario, count: int, seed: int) -> tuple[torchleo.Snapshot, torchleo.Truth]:
    """Snapshots without their frames, where many are needed."""
    return torchleo.SimulatedDataset(scenario, SNR_DB, count, seed=seed, split="test").batch(0)


def coverage() -> None:
    """How often the 95% regions hold the true pose and the true gains, over many surfaces of 20 frames each."""
    rows, surfaces = [], 60
    for case, preset, overrides in (
        ("street", "street", {}),
        ("street-beam", "street-beam", {}),
        ("urban", "urban", {}),
        ("ground bounce", "street", {"effects.ground_reflection": -0.2}),
    ):
        print(case, file=sys.stderr, flush=True)
        errors = []
        for seed in range(SEED, SEED + surfaces):
            flaws = {**FLAWS, **overrides, "effects.ris_position_error": 0.05, "effects.surface_seed": seed}
            scenario = torchleo.Scenario.load(preset, flaws)
            errors.append(squared_errors(torchleo.calibrate(*shortcut(scenario, 20, seed)), scenario))
        pose, gains = torch.tensor([one for one, _ in errors]), torch.cat([one for _, one in errors])
        rows.append(
            {
                "case": case,
                "surfaces": surfaces,
                "pose_coverage": float((pose < POSE_QUANTILE).double().mean()),
                "pose_error_over_std": float((pose.mean() / 6).sqrt()),
                "gain_coverage": float((gains < GAIN_QUANTILE).double().mean()),
                "gain_error_over_std": float(gains.mean().sqrt()),
            }
        )
    save_rows("calibration_coverage", rows)


def sizes() -> None:
    """The processor time that 20 snapshots take, by the size of the surface."""
    rows = []
    for side in (10, 32, 64):
        scenario = torchleo.Scenario.load("street", {**FLAWS, "effects.surface_seed": SEED, "ris.shape": [side, side]})
        known, start = shortcut(scenario, 20, SEED), time.process_time()
        calibration = torchleo.calibrate(*known)
        seconds, (pose, gains) = time.process_time() - start, squared_errors(calibration, scenario)
        rows.append(
            {
                "side": side,
                "cpu_seconds": seconds,
                "frames_left_out": len(calibration.left_out),
                "gain_std": float(calibration.gain_std.mean()),
                "pose_error_over_std": math.sqrt(pose / 6),
                "gain_error_over_std": float(gains.mean().sqrt()),
            }
        )
    save_rows("calibration_sizes", rows)


PARTS = (accuracy, coverage, sizes)

if __name__ == "__main__":
    warnings.simplefilter("ignore", torchleo.InputWarning)
    run_parts(PARTS)
