"""The networks against the classical estimators, on whole frames. `python eval/learned.py [part ...]`"""

import math
from typing import Any

from common import compare, run_parts, save_plot, save_rows, user_rows

import torchleo
from torchleo.evaluation.figures import rmse_figure

ESTIMATORS = ["ml", "bayes", "learned", "regression", "prior"]
LEVELS = [40, 45, 50, 55, 60, 65, 70]


def publish(file: str, found: list[torchleo.Results]) -> None:
    """The statistics, and the paired ratios of the networks' errors to the others'."""
    save_rows(file, [row for results in found for row in user_rows(results)])
    pairs = [pair for results in found for pair in results.pairs if pair["estimator"] == "learned"]
    save_rows(f"{file}_paired", pairs)


def sweep(preset: str, trials: int, levels: list[int]) -> None:
    """One preset, with its figure."""
    results = compare(preset, preset, {}, ESTIMATORS, snr_db=levels, trials=trials)
    publish(f"learned_{preset}", [results])
    save_plot(f"learned_{preset}", rmse_figure(results))


def street() -> None:
    sweep("street", 1000, LEVELS)


def street_beam() -> None:
    sweep("street-beam", 1000, LEVELS)


def urban() -> None:
    sweep("urban", 1000, LEVELS)


def harsh() -> None:
    sweep("harsh", 1000, LEVELS)


def against_paper() -> None:
    """Algorithm 1 costs more than all the others together, so it gets fewer trials."""
    presets = ("street", "street-beam", "urban")
    publish(
        "against_paper", [compare(name, name, {}, ["paper", "learned"], snr_db=LEVELS, trials=300) for name in presets]
    )


def without_echoes() -> None:
    """The frames of `urban` with no multipath at all: the most that undoing the echoes could gain."""
    found = compare(
        "urban, no echoes", "urban", {"effects.tdl": "none"}, ESTIMATORS[:3], snr_db=[60, 65, 70], trials=1000
    )
    publish("without_echoes", [found])


def unfamiliar() -> None:
    """Conditions that the network was not trained on, and one that it saw little of."""
    cases: dict[str, tuple[str, dict[str, Any]]] = {
        "urban, satellite at 15 to 25 degrees": ("urban", {"satellite.elevation_deg": [15, 25]}),
        "urban, delay spread 30 ns": ("urban", {"effects.delay_spread": 30e-9}),
        "urban, delay spread 100 ns": ("urban", {"effects.delay_spread": 100e-9}),
        "urban, NTN-TDL-A": ("urban", {"effects.tdl": "a"}),
        "urban, 3 scatterers": ("urban", {"effects.scatterers": 3}),
        "harsh, user still": ("harsh", {"user.speed": 0}),
        "urban with beams (trained on)": ("urban", {"ris.profile": "beam"}),
    }
    publish(
        "unfamiliar",
        [compare(name, *case, ESTIMATORS[:3], snr_db=[60, 70], trials=300) for name, case in cases.items()],
    )


def leak() -> None:
    """With beams but no signal, or no RIS path, nothing should beat the prior."""
    names = ["learned", "regression", "prior"]
    no_ris = {"effects.ris_blockage_db": math.inf, "link.gain_uncertainty": 0}
    found = [
        compare("street-beam, noise alone", "street-beam", {}, names, snr_db=-100, trials=1000),
        compare("street-beam, no RIS path", "street-beam", no_ris, names, snr_db=40, trials=1000),
    ]
    publish("leak", found)


PARTS = [street, street_beam, urban, harsh, against_paper, without_echoes, unfamiliar, leak]

if __name__ == "__main__":
    run_parts(PARTS)
