"""`ml` outside the paper's world. `python eval/real_signals.py [part ...]`"""

import tempfile
from pathlib import Path

import numpy as np
import torch
from common import SEED, compare, run_parts, save_rows, user_rows
from nr_link import Link

import torchleo
from torchleo.simulator.simulation import draw_channel, frame_stream, render_frames


def rms(values: torch.Tensor) -> float:
    """The root of the mean square."""
    return float(values.square().mean().sqrt())


def recordings() -> None:
    """SigMF recordings of nr_link.py, at a rate that is a multiple of the spacing and at one that is not."""
    rows, trials = [], 300
    for rate in (30.72e6, 25e6):
        with (
            tempfile.TemporaryDirectory() as folder,
            torchleo.FrameFile(Link(rate=rate).record(Path(folder), 65, trials, SEED)) as file,
        ):
            frames, truth = file.read()
        fix, bound = torchleo.locate(frames), torchleo.crlb(frames, truth)
        errors = {"position": (fix.position - truth.position).norm(dim=-1)}
        errors |= {name: getattr(fix, name) - getattr(truth, name) for name in ("clock_bias", "cfo")}
        rows += [
            {
                "sample_rate": rate,
                "quantity": name,
                "trials": trials,
                "rmse": rms(error),
                "crlb": rms(getattr(bound, name)),
                "flagged": int((~fix.ok).sum()),
            }
            for name, error in errors.items()
        ]
    save_rows("recordings", rows)


def grids() -> None:
    """The `nr-ntn` preset, and Table I with guard bands, a DC null, empty symbols and 16-QAM."""
    symbol, subcarrier = np.ogrid[:256, :2000]
    used = (subcarrier >= 100) & (subcarrier < 1900) & (subcarrier != 1000) & (symbol % 7 != 3)
    qam = np.random.default_rng(SEED).choice([-3, -1, 1, 3], (256, 2000, 2)) @ [1, 1j]
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "pilots.npz", pilots=qam * used)
        keys = {"radio.pilot_file": f"{folder}/pilots.npz"}
        found = [compare("street, 16-QAM with gaps", "street", keys, ["ml"], snr_db=60, trials=500)]
    found.append(compare("nr-ntn", "nr-ntn", {}, ["ml"], snr_db=60, trials=500))
    save_rows("grids", [row for results in found for row in user_rows(results)])


def ground() -> None:
    """The bound of the `ground` preset, at its own transmit power."""
    bound = torchleo.crlb(*torchleo.simulate("ground", 20, seed=SEED))
    save_rows("ground", [{"scenario": "ground", "trials": 20, "crlb": rms(bound.position)}])


def half_space() -> None:
    """Confident misses of `ml` for users in any direction in front of the RIS, 1 to 50 m away, at 40 to 80 dB."""
    rows, trials, centre = [], 4000, [0.0, 0.0, 60.0]
    keys = {"ris.position": centre, "user.x": [-29, 29], "user.y": [0.1, 29], "user.z": [31, 89]}
    for preset in ("street", "street-beam"):
        scenario, ok, misses = torchleo.Scenario.load(preset, keys), 0, 0
        for start in range(0, trials, 50):
            stream = frame_stream(50, SEED, start, "cpu")
            direction = torch.nn.functional.normalize(stream.normal("direction", 3), dim=-1)
            direction[:, 1].abs_()
            position = torch.tensor(centre) + stream.uniform("distance", 1, low=1, high=50) * direction
            scene = draw_channel(scenario, stream, stream.uniform("snr", low=40, high=80), position=position)
            fix = torchleo.locate(render_frames(scenario, scene, stream))
            error = (fix.position - position)[fix.ok, :, None]
            squared_sigmas = (torch.linalg.solve(fix.covariance[fix.ok], error) * error).sum((1, 2))
            ok, misses = ok + len(error), misses + int((squared_sigmas > 25).sum())
        rows.append({"scenario": preset, "trials": trials, "ok": ok, "confident_misses": misses})
    save_rows("half_space", rows)


PARTS = [recordings, grids, ground, half_space]

if __name__ == "__main__":
    run_parts(PARTS)
