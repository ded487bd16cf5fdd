"""Remake every published result and figure: `python eval/remake.py [--openris FOLDER]`

It takes hours, on a machine that must be idle for the benchmark. Run it again after an interruption and it goes on
with the step that it was in. If the code or the weights have changed meanwhile, it starts afresh.
"""

import argparse
import hashlib
import json
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

import accuracy
import benchmark
import calibration
import channel_model
import design
import effects
import fusion
import learned
import multipath
import paper_sweep
import pictures
import real_signals
import real_surfaces
import tracking
from common import RESULTS

from torchleo.core.atomic import write_text

EVAL = Path(__file__).resolve().parent
PROGRESS = EVAL.parent / "runs" / "remake.json"
SCRIPTS = (
    paper_sweep,
    accuracy,
    real_signals,
    effects,
    channel_model,
    fusion,
    multipath,
    real_surfaces,
    design,
    calibration,
    tracking,
    learned,
    pictures,
)


def steps(openris: Path | None) -> dict[str, list[str]]:
    """Each step's name, and the arguments that make Python run it."""
    found = {
        f"{script.__name__} {part.__name__}": [str(EVAL / f"{script.__name__}.py"), part.__name__]
        for script in SCRIPTS
        for part in script.PARTS
    }
    found["map"] = ["-m", "torchleo", "map", "street", "--estimator", "ml", "--trials", "100"]
    found["map"] += ["--out", str(RESULTS / "map.png"), "--overwrite"]
    if openris is not None:
        found["openris"] = [str(EVAL / "openris.py"), str(openris)]
    for part in (one.__name__ for one in benchmark.PARTS):
        found[f"benchmark {part}"] = [str(EVAL / "benchmark.py"), "--save", part]
    return found


def source_digest() -> str:
    """What changes when anything does that the results depend on."""
    patterns = ("torchleo/**/*.py", "torchleo/**/*.toml", "torchleo/**/*.npz", "checkpoints/*.safetensors", "eval/*.py")
    paths = sorted(path for pattern in patterns for path in EVAL.parent.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def run(commands: Mapping[str, list[str]], progress: Path, digest: str) -> None:
    """Run the steps that `progress` does not list as done with this digest. Each has a process of its own."""
    earlier = json.loads(progress.read_text()) if progress.exists() else {}
    done = earlier["done"] if earlier.get("digest") == digest else []
    for number, (name, arguments) in enumerate(commands.items(), 1):
        if name in done:
            continue
        print(f"[{number}/{len(commands)}] {name}", file=sys.stderr, flush=True)
        if subprocess.run([sys.executable, *arguments], check=False).returncode:
            raise SystemExit(f"{name} did not finish; run this again to go on from there")
        done.append(name)
        write_text(progress, json.dumps({"digest": digest, "done": done}), overwrite=True)
    progress.unlink()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--openris", type=Path, metavar="FOLDER", help="without it, the OpenRIS results are left as they are"
    )
    run(steps(parser.parse_args().openris), PROGRESS, source_digest())
