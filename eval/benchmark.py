"""Time and memory of each stage. Run it on an idle machine: `python eval/benchmark.py [--device cuda] [part ...]`

The yardstick is the *FFT unit*: one torch.fft.fft along the samples of one complex64 [256, 2000] frame. It is timed
before and after every repeat, since a shared machine's speed drifts. Each stage runs in a process of its own, so
the peak memory is that stage's: resident memory on a CPU, torch and the frames included, and allocated on a GPU.
"""

import argparse
import concurrent.futures
import importlib.util
import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy_baseline
import torch
from benchmark_work import SNR_DB, Case, Work, prepared, sionna_frames
from common import Rows, save_rows
from operations import as_on_a_gpu, operations_of

import torchleo
from torchleo.io.schema.arrays import PER_FRAME, arrays_from

MOVING = {"user.speed": [0, 15]}


def seconds(work: Work, device: str) -> float:
    """Wall time, with the device idle before and after."""
    wait = torch.cuda.synchronize if device.startswith("cuda") else lambda: None
    wait()
    start = time.perf_counter()
    work()
    wait()
    return time.perf_counter() - start


def timed(works: Sequence[tuple[Case, Work]], device: str) -> Rows:
    """Medians over the repeats, after a warm-up. The works take turns, so that all meet the same machine."""
    frame = torch.ones(256, 2000, dtype=torch.complex64, device=device)

    def unit() -> float:
        return statistics.median(seconds(lambda: torch.fft.fft(frame), device) for _ in range(21))

    for _, work in works:
        work()
    rounds, units = [], [unit()]
    for _ in range(works[0][0].repeats):
        rounds.append([seconds(work, device) / case.frames for case, work in works])
        units.append(unit())
    return [
        {
            "stage": case.stage,
            "scenario": case.scenario_name,
            "frames": case.frames,
            "fused": int(case.fused),
            "ms_per_frame": 1e3 * statistics.median(times),
            "fft_unit_ms": 1e3 * statistics.median(units),
            "fft_units": statistics.median(times) / statistics.median(units),
            "slowest_units": max(times) / statistics.median(units),
        }
        for (case, _), times in zip(works, zip(*rounds, strict=True), strict=True)
    ]


def measure(case: Case, device: str) -> dict[str, Any]:
    """One row, with the peak memory of this process."""
    os.environ["TORCHLEO_FUSED"] = str(int(case.fused))
    [row] = timed([(case, prepared(case, device))], device)
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return row | {"peak_mb": (torch.cuda.max_memory_allocated() if device.startswith("cuda") else resident) / 1e6}


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call in a fresh process."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def with_and_without_kernels(cases: Sequence[Case], device: str) -> list[Case]:
    """Each case in plain torch, and then with the fused kernels if they can run here."""
    settings = (False, True) if device == "cpu" and importlib.util.find_spec("numba") else (False,)
    return [case._replace(fused=fused) for case in cases for fused in settings]


def each_apart(device: str, with_kernels: Sequence[Case], plain: Sequence[Case] = ()) -> Rows:
    """The rows of cases that pass over whole frames, and of cases that the kernels do not touch."""
    return [apart(measure, case, device) for case in (*with_and_without_kernels(with_kernels, device), *plain)]


def stages(device: str) -> Rows:
    """Table I size. An estimator's time includes acquisition, unless it is given snapshots."""
    on_frames = [
        *(Case("simulate", preset) for preset in ("street", "urban", "harsh")),
        Case("simulate, reusing memory"),
        *(Case(stage) for stage in ("acquire", "ml", "bayes", "learned")),
        Case("ml", overrides=MOVING),
        Case("ml", frames=1, repeats=41),
        Case("paper", repeats=3),
    ]
    others = [
        Case("regression"),
        Case("crlb"),
        Case("ml on snapshots", frames=256),
        Case("bayes on snapshots", frames=256),
    ]
    return each_apart(device, on_frames, others)


def beyond(device: str) -> Rows:
    """An NR grid, the near field, two surfaces, echoes and tracking, in plain torch."""
    presets = ("nr-ntn", "near-field", "two-ris", "dense-urban")
    cases = [Case(stage, preset, frames=32, repeats=3) for preset in presets for stage in ("simulate", "ml", "bayes")]
    cases.append(Case("learned", "dense-urban", frames=32, repeats=3))
    return each_apart(device, [], [*cases, Case("track", "drive", frames=160, repeats=3)])


def data(device: str) -> Rows:
    """Training examples by the shortcut and by the long way, alone and with each network's inputs."""
    names = [way + inputs for inputs in ("", " + regression", " + refinement") for way in ("shortcut", "long way")]
    return each_apart(
        device, [Case("shortcut", "urban", frames=256, repeats=15)], [Case(name, "urban") for name in names]
    )


def scaling(device: str) -> Rows:
    """`evaluate` with `ml`: ten times the trials, ten times K or L, and a 32×32 RIS. Then a sweep by the shortcut."""
    larger = ({}, {"radio.subcarriers": 20000}, {"radio.symbols": 2560}, {"ris.shape": [32, 32]})
    cases = [Case("evaluate", overrides=overrides, frames=32, repeats=5) for overrides in larger]
    cases += [Case("evaluate", frames=trials, repeats=3) for trials in (100, 1000)]
    return each_apart(device, [], [*cases, Case("sweep by the shortcut", frames=8000, repeats=1)])


def sionna(device: str) -> Rows:
    """A two-path frame from Sionna at several batch sizes, in turn with ours. Nothing, if it is not installed."""
    return apart(beside_sionna, device) if importlib.util.find_spec("sionna") else []


def beside_sionna(device: str) -> Rows:
    """The rows of `sionna`, from this process."""

    def ours(case: Case) -> Work:
        work = prepared(case, device)
        return lambda: (os.environ.update(TORCHLEO_FUSED=str(int(case.fused))), work())

    cases = with_and_without_kernels([Case("simulate"), Case("simulate, reusing memory")], device)
    theirs = [(Case(f"Sionna, batches of {size}"), sionna_frames(64, size, device)) for size in (1, 2, 4, 16)]
    return timed([*((case, ours(case)) for case in cases), *theirs], device)


def baseline(device: str) -> Rows:
    """A noise-free frame and Algorithm 1 in plain NumPy, on the CPU."""
    frames, truth = torchleo.simulate("street", 1, SNR_DB)
    frame = arrays_from(frames.setup, frames.pilots, truth) | {"samples": frames.samples[0].numpy()}
    frame |= {name: frame[name].reshape(shape) for name, shape in PER_FRAME.items() if name in frame}
    works = {
        "simulate": lambda: numpy_baseline.noise_free_samples(frame),
        "paper": lambda: numpy_baseline.algorithm_1(frame),
    }
    return timed([(Case(f"{stage} in NumPy", frames=1, repeats=2), work) for stage, work in works.items()], "cpu")


def operations(device: str) -> Rows:
    """What one chunk launches, views aside: on a CPU, and with the steps that only a CPU can leave out."""
    os.environ["TORCHLEO_FUSED"], rows = "0", []
    for stage in ("acquire", "ml on snapshots", "bayes on snapshots", "learned on snapshots", "crlb"):
        work = prepared(Case(stage, frames=1), "cpu")
        with as_on_a_gpu():
            on_gpu = operations_of(work)
        counts = {
            "cpu": operations_of(work).launched,
            "gpu": on_gpu.launched,
            "waiting": on_gpu.waiting + on_gpu.uploads,
        }
        rows.append({"stage": stage, "scenario": "street", **{name: len(found) for name, found in counts.items()}})
    return rows


PARTS = (stages, beyond, data, scaling, sionna, baseline, operations)

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--save", action="store_true", help="rewrite eval/results/benchmark_*.csv")
    options = parser.parse_args()
    if not set(options.parts) <= set(parts):
        parser.error(f"choose from {', '.join(parts)}")
    print(f"torch {torch.__version__} on {options.device}, {torch.get_num_threads()} threads")
    for name in options.parts or parts:
        if not (rows := parts[name](options.device)):
            print(f"{name} is not installed, and its results stay as they are")
            continue
        print(*(f"{key:>30}" if index < 2 else f"{key:>13}" for index, key in enumerate(rows[0])))
        for row in rows:
            print(
                *(f"{value:>30}" if isinstance(value, str) else f"{value:13.4g}" for value in row.values()), flush=True
            )
        if options.save:
            save_rows(f"benchmark_{name}", rows)
