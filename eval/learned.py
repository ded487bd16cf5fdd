"""The networks against the classical estimators, on whole frames. `python eval/learned.py [part ...]`"""

import copy
import dataclasses
import importlib.util
import math
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from channel_model import CHANNELS, openntn_model
from common import SEED, Rows, compare, run_parts, save_plot, save_rows, user_rows
from standing import standing

import torchleo
from torchleo.estimators.fix import REGION_95
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.learning.networks.weights import TrainedNetwork, shipped_weights
from torchleo.scenario.scenario import preset_names

PAIR = ["bayes", "learned"]
AMONG_ECHOES = {"effects.environment": "dense-urban"}
# The preset, its changes and the SNR. At 20 GHz the same elements catch 20 dB less of the satellite's signal.
CASES: dict[str, tuple[str, dict[str, Any], float]] = {
    "florence": ("traced-city", {}, 70),
    "urban": ("urban", {}, 70),
    "dense-urban": ("dense-urban", {}, 70),
    "nr-ntn among dense-urban echoes": ("nr-ntn", AMONG_ECHOES, 70),
    "16x6 at 20 GHz": ("dense-urban", {"radio.carrier_hz": 20e9, "ris.shape": [16, 6]}, 90),
    "moving user": ("dense-urban", {"user.speed": [0, 15]}, 70),
    "beams": ("dense-urban", {"ris.profile": "beam"}, 70),
    "two surfaces": ("two-ris", AMONG_ECHOES, 70),
}
STATISTICS = {
    "delay_median": ("median", "direct_delay"),
    "median": ("median", "position"),
    "p90": ("p90", "position"),
    "rmse": ("rmse", "position"),
}


def against(results: torchleo.Results, reference: str) -> Rows:
    """For each estimator and level: its errors, their paired ratios to the reference's, its flags and its coverage."""
    rows = []
    for index, name in enumerate(results.estimators):
        outside = results.frames["status"][:, :, index] == torchleo.Status.OUTSIDE_TRAINING
        columns = {"snr_db": results.snr_db, "outside_training": outside.mean(1)}
        columns |= {key: results.column(key, name) for key in ("trials", "flagged", "coverage", "coverage_all")}
        for key, (statistic, quantity) in STATISTICS.items():
            columns[key] = results.column(statistic, name, quantity)
            ratios = results.ratio(name, reference, statistic, quantity).T
            columns |= {f"{key}_{end}": one for end, one in zip(("ratio", "low", "high"), ratios, strict=True)}
        names = {"scenario": results.scenario.name, "estimator": name}
        rows += [
            names | dict(zip(columns, map(float, level), strict=True)) for level in zip(*columns.values(), strict=True)
        ]
    return rows


def publish(file: str, found: Sequence[torchleo.Results], reference: str = "bayes") -> None:
    """The rows of several comparisons."""
    save_rows(f"learned_{file}", [row for results in found for row in against(results, reference)])


def channels() -> None:
    """Channels, radios and surfaces, of which the first two are of kinds that training never had."""
    found = [compare(name, *case, PAIR, snr_db=snr_db, trials=1000) for name, (*case, snr_db) in CASES.items()]
    publish("channels", found)


def openntn() -> None:
    """The direct path's channel from another implementation of TR 38.811, with `pip install openntn`."""
    if importlib.util.find_spec("openntn") is None:
        print("openntn is not installed, so results/learned_openntn.csv is left as it is", file=sys.stderr)
        return
    from sionna.phy import config

    config.seed = SEED
    gain, delay = (
        one.reshape(CHANNELS, -1).numpy() for one in openntn_model("dense-urban", "s", True, 50, False)(1, 1.0)
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "openntn.npz"
        np.savez(path, extra_path=SPEED_OF_LIGHT * delay, gain=gain, includes_direct=1)
        changes = {"effects.test_channel_file": str(path), "satellite.elevation_deg": 50}
        publish("openntn", [compare("OpenNTN", "traced-city", changes, PAIR, snr_db=70, trials=1000)])


def ablation() -> None:
    """The shipped network with either part, or both, as they were before training."""
    trained = TrainedNetwork.load(shipped_weights("refinement"))
    torch.manual_seed(SEED)
    untrained = trained.architecture.build(trained.network.format_version)
    undone = {"untrained": ("direct_delay", "ris_path"), "direct delay": ("ris_path",), "RIS path": ("direct_delay",)}
    with tempfile.TemporaryDirectory() as folder:
        files = {name: Path(folder) / f"{name}.safetensors" for name in undone}
        for name, parts in undone.items():
            network = copy.deepcopy(trained.network)
            for part in parts:
                setattr(network, part, getattr(untrained, part))
            dataclasses.replace(trained, network=network).save(files[name], overwrite=False)
        estimators = {"bayes": "bayes", **files, "learned": "learned"}
        cases = {name: CASES[name][:2] for name in ("florence", "dense-urban")}
        publish("ablation", [compare(name, *case, estimators, snr_db=70, trials=1000) for name, case in cases.items()])


def presets() -> None:
    """Every preset that gives a prior, from 40 to 80 dB. A sequence's frames are located one by one."""
    found = []
    for name in preset_names():
        scenario = torchleo.Scenario.load(name)
        if scenario.user.region is not None or scenario.ris.profile == "beam":
            trials = math.ceil((400 if scenario.effects.active else 200) / scenario.frames_per_user)
            found.append(compare(name, name, {}, PAIR, snr_db=[40, 50, 60, 70, 80], trials=trials))
    publish("presets", found)


def baseline() -> None:
    """`regression` under the clean model, where `learned` is `bayes`."""
    found = []
    for name in ("street", "street-beam"):
        estimators = ["ml", "bayes", "regression", "prior"]
        found.append(compare(name, name, {}, estimators, snr_db=[40, 45, 50, 55, 60, 65, 70], trials=1000))
        save_plot(f"baseline_{name}", found[-1].plot(title=True))
    save_rows("baseline", [row for results in found for row in user_rows(results)])
    publish("baseline", found)


def leak() -> None:
    """With no signal, or no RIS path, nothing should beat the prior, and nothing should lose to it."""
    names, no_ris = [*PAIR, "regression", "prior"], {"effects.ris_blockage_db": math.inf}
    cases = {
        "street-beam, noise alone": ("street-beam", {}, -100),
        "street-beam, no RIS path": ("street-beam", no_ris, [40, 70]),
        "dense-urban, no RIS path": ("dense-urban", no_ris, [40, 70]),
    }
    publish(
        "leak",
        [compare(name, *case, names, snr_db=levels, trials=500) for name, (*case, levels) in cases.items()],
        "prior",
    )


def tracks() -> None:
    """A pedestrian among the echoes of `dense-urban`, before its surface."""
    changes = {**AMONG_ECHOES, "ris.phase_bits": 2, "effects.min_amplitude": 0.2, "effects.failed_pixels": 0.05}
    estimators = ["filter", "learned-filter", "smoother", "learned-smoother"]
    found = compare("walk", "walk", changes | {"sequence.steps": 16}, estimators, snr_db=70, trials=100)
    publish("tracks", [found], "filter")


def fused() -> None:
    """Eight snapshots of one satellite, with the same echoes and flaws in all."""
    rows = []
    for preset in ("traced-city", "dense-urban"):
        errors: dict[str, list[tuple[float, float]]] = {name: [] for name in PAIR}
        for trial in range(60):
            snapshot, truth = standing(torchleo.Scenario.load(preset), 8, 65, SEED, trial, one_satellite=True)
            for name, found in errors.items():
                fix = torchleo.fuse(snapshot, name, return_report=True)[0]
                error = fix.position[0] - truth.position[0]
                found.append((float(error.norm()), float(error @ torch.linalg.solve_ex(fix.covariance[0], error)[0])))
        for name, found in errors.items():
            distance, squared = np.array(found).T
            row = {"scenario": preset, "estimator": name, "trials": len(found), "median": float(np.median(distance))}
            rows.append(
                row | {"rmse": float(np.mean(distance**2) ** 0.5), "coverage_all": float(np.mean(squared < REGION_95))}
            )
    save_rows("learned_fused", rows)


def site() -> None:
    """Fine-tuned on 70% of Florence's channels, and tested on another 20%."""
    changes = {"effects.channel_file": "florence", "effects.test_channel_file": "none"}
    with tempfile.TemporaryDirectory() as folder:
        recipe = Path(__file__).parents[1] / "examples" / "site.toml"
        estimators = {"learned": "learned", "fine-tuned": torchleo.train(recipe, folder)}
        publish("site", [compare("florence", "traced-city", changes, estimators, snr_db=70, trials=1000)], "learned")


PARTS = [channels, openntn, ablation, presets, baseline, leak, tracks, fused, site]

if __name__ == "__main__":
    run_parts(PARTS)
