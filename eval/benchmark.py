"""Time and memory of each stage. Run it on an idle machine: `python eval/benchmark.py [--device cuda] [part ...]`

The yardstick is the *FFT unit*: one torch.fft.fft along the samples of one complex64 [256, 2000] frame. It is timed
before and after every repeat, since a shared machine's speed drifts. Each stage runs in a process of its own, so
the peak memory is that stage's: resident memory on a CPU, torch and the frames included, and allocated on a GPU.
"""

import argparse
import concurrent.futures
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy_baseline
import torch
from common import Rows, save_rows

import torchleo
from torchleo.io.schema.arrays import PER_FRAME, arrays_from
from torchleo.learning.networks.v1.refinement import Refinement
from torchleo.learning.networks.v1.regression import Regression

ESTIMATORS = ("paper", "ml", "bayes", "learned", "regression")


def seconds(work: Callable[[], Any], device: str) -> float:
    """Wall time, with the device idle before and after."""
    wait = torch.cuda.synchronize if device.startswith("cuda") else lambda: None
    wait()
    start = time.perf_counter()
    work()
    wait()
    return time.perf_counter() - start


def prepared(stage: str, scenario: torchleo.Scenario, count: int, device: str) -> Callable[[], Any]:
    """The work of a stage on `count` frames, with its inputs made beforehand."""
    if stage == "simulate":
        return lambda: torchleo.simulate(scenario, count, 60, device=device)
    if stage == "evaluate":
        return lambda: torchleo.evaluate(scenario, ["ml"], snr_db=60, trials=count, device=device)
    if stage.startswith(("shortcut", "long way")):
        long_way = stage.startswith("long way")
        dataset = torchleo.SimulatedDataset(
            scenario, 60, count, output="frames" if long_way else "snapshots", device=device
        )
        inputs = {"refinement": Refinement.inputs, "regression": Regression.inputs}.get(
            stage.split()[-1], lambda snapshot: snapshot
        )
        return lambda: inputs(torchleo.acquire(dataset.batch(0)[0]) if long_way else dataset.batch(0)[0])
    frames, truth = torchleo.simulate(scenario, count, 60, device=device)
    if stage == "acquire":
        return lambda: torchleo.acquire(frames)
    return (lambda: torchleo.crlb(frames, truth)) if stage == "crlb" else lambda: torchleo.locate(frames, stage)


def measure(
    stage: str, preset: str, overrides: dict[str, Any], count: int, repeats: int, device: str
) -> dict[str, Any]:
    """Medians over the repeats, after a warm-up."""
    scenario = torchleo.Scenario.load(preset, overrides)
    work, frame = prepared(stage, scenario, count, device), torch.ones(256, 2000, dtype=torch.complex64, device=device)

    def unit() -> float:
        return statistics.median(seconds(lambda: torch.fft.fft(frame), device) for _ in range(21))

    work()
    times, units = [], [unit()]
    for _ in range(repeats):
        times.append(seconds(work, device) / count)
        units.append(unit())
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {
        "stage": stage,
        "scenario": " ".join([preset, *(f"{key}={value}" for key, value in overrides.items())]),
        "frames": count,
        "ms_per_frame": 1e3 * statistics.median(times),
        "fft_unit_ms": 1e3 * statistics.median(units),
        "fft_units": statistics.median(times) / statistics.median(units),
        "peak_mb": (torch.cuda.max_memory_allocated() if device.startswith("cuda") else resident) / 1e6,
    }


def baseline_seconds() -> dict[str, float]:
    """The plain NumPy frame and Algorithm 1, for one frame."""
    frames, truth = torchleo.simulate("street", 1, 60)
    frame = arrays_from(frames.setup, frames.pilots, truth) | {"samples": frames.samples[0].numpy()}
    frame |= {name: frame[name].reshape(shape) for name, shape in PER_FRAME.items() if name in frame}
    works = {"simulate": numpy_baseline.noise_free_samples, "locate": numpy_baseline.algorithm_1}
    return {
        name: statistics.median(seconds(lambda work=work: work(frame), "cpu") for _ in range(3))
        for name, work in works.items()
    }


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call in a fresh process."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def stages(device: str) -> Rows:
    """Table I size. An estimator's time includes acquisition."""
    baseline = apart(baseline_seconds)
    print(
        f"NumPy baseline: {baseline['simulate']:.3f} s a noise-free frame, {baseline['locate']:.2f} s for Algorithm 1"
    )
    cases = [
        ("simulate", "street"),
        ("simulate", "urban"),
        *((stage, "street") for stage in ("acquire", "crlb", *ESTIMATORS)),
    ]
    rows = [apart(measure, *case, {}, 64, 3 if case[0] == "paper" else 9, device) for case in cases]
    for row in rows:
        plain = baseline.get("locate" if row["stage"] in ESTIMATORS else row["stage"], float("nan"))
        row["times_baseline"] = 1e3 * plain / row["ms_per_frame"]
    return rows


def data(device: str) -> Rows:
    """Training examples by the shortcut and by the long way, alone and with each network's inputs."""
    names = [way + inputs for inputs in ("", " + regression", " + refinement") for way in ("shortcut", "long way")]
    return [apart(measure, name, "street", {}, 64, 21, device) for name in names]


def scaling(device: str) -> Rows:
    """`evaluate` with `ml`: ten times the trials, ten times K or L, and a 32×32 RIS."""
    cases = [
        ({}, 100),
        ({}, 1000),
        ({}, 32),
        ({"radio.subcarriers": 20000}, 32),
        ({"radio.symbols": 2560}, 32),
        ({"ris.shape": [32, 32]}, 32),
    ]
    return [apart(measure, "evaluate", "street", overrides, count, 3, device) for overrides, count in cases]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (stages, data, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--save", action="store_true", help="rewrite eval/results/benchmark_*.csv")
    options = parser.parse_args()
    if not set(options.parts) <= set(parts):
        parser.error(f"choose from {', '.join(parts)}")
    print(f"torch {torch.__version__} on {options.device}, {torch.get_num_threads()} threads")
    for name in options.parts or parts:
        rows = parts[name](options.device)
        print(*(f"{key:>24}" if index < 2 else f"{key:>14}" for index, key in enumerate(rows[0])))
        for row in rows:
            print(
                *(f"{value:>24}" if isinstance(value, str) else f"{value:14.4g}" for value in row.values()), flush=True
            )
        if options.save:
            save_rows(f"benchmark_{name}", rows)
