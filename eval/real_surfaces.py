"""Spherical wavefronts, an uncertain geometry, and several surfaces. `python eval/real_surfaces.py [part ...]`"""

import functools
import math
import time

import torch
from common import SEED, Rows, compare, run_parts, save_rows, user_rows

import torchleo

BLOCKED = {"effects.direct_blockage_db": math.inf}


def users_at(distance: float) -> dict[str, list[float]]:
    """A box from this distance on, up to 30° to either side of the surface's normal and 17° above it."""
    return {
        "user.x": [-0.6 * distance, 0.6 * distance],
        "user.y": [distance, 1.2 * distance],
        "user.z": [10, 10 + 0.3 * distance],
    }


def near_field() -> None:
    """`ml` against the bound. The RIS path's energy goes as N/d², so each SNR keeps it about 27 dB over the noise."""
    found = []
    for side, trials in ((10, 300), (32, 150), (64, 100)):
        fraunhofer = side**2 * 299_792_458 / 2e9
        for share in (0.1, 1.0):
            distance = share * fraunhofer
            snr_db = round(56 + 20 * math.log10(distance / side))
            # Far users need a long cyclic prefix.
            keys = {"ris.shape": [side, side], **users_at(distance), "radio.cp_fraction": 0.1}
            name = f"{side}x{side}, from {share:g} of the Fraunhofer distance"
            found.append(compare(name, "near-field", keys, ["ml"], snr_db=snr_db, trials=trials))
    found.append(compare("near-field", "near-field", {}, ["ml", "bayes"], snr_db=55, trials=150))
    found.append(compare("near-field, blocked", "near-field", BLOCKED, ["ml", "bayes"], snr_db=[65, 72], trials=150))
    save_rows("near_field", [row for results in found for row in user_rows(results)])


def uncertain_geometry() -> None:
    """Whether the covariance holds what the receiver is told of."""
    cases = {
        "pose error": ("street", {"effects.ris_position_error": 0.02, "effects.ris_orientation_error_deg": 0.5}),
        "ground bounce": ("street", {"effects.ground_reflection": -0.2}),
        "harsh": ("harsh", {}),
    }
    found = [compare(name, *case, ["ml", "bayes"], snr_db=[55, 60, 65, 75], trials=300) for name, case in cases.items()]
    save_rows("uncertain_geometry", [row for results in found for row in user_rows(results)])


def two_surfaces() -> None:
    """Against the joint bound."""
    beams = {"ris.profile": "beam", "ris2.profile": "beam"}
    cases = {"two-ris": ({}, [55, 65]), "two-ris, beams": (beams, 55), "two-ris, blocked": (BLOCKED, [70, 75])}
    found = [
        compare(name, "two-ris", keys, ["ml", "bayes"], snr_db=levels, trials=300)
        for name, (keys, levels) in cases.items()
    ]
    save_rows("two_surfaces", [row for results in found for row in user_rows(results)])


def time_by_surfaces() -> None:
    """The CPU time of each stage for a frame, as the best of three runs of 24 frames."""
    places = {"ris2.position": [12, 0, 6], "ris3.position": [-12, 0, 8], "ris4.position": [3, -4, 15]}
    rows: Rows = []
    torch.set_num_threads(1)
    for count in range(1, 5):
        scenario = torchleo.Scenario.load("street", dict(list(places.items())[: count - 1]))
        simulate = functools.partial(torchleo.simulate, scenario, 24, 60, SEED)
        frames, truth = simulate()
        stages = {"simulate": simulate, "crlb": functools.partial(torchleo.crlb, frames, truth)}
        stages |= {name: functools.partial(torchleo.locate, frames, name) for name in ("ml", "bayes")}
        for stage, work in stages.items():
            seconds = []
            for _ in range(3):
                begun = time.process_time()
                work()
                seconds.append(time.process_time() - begun)
            rows.append({"surfaces": count, "stage": stage, "ms": 1e3 * min(seconds) / len(frames)})
    save_rows("time_by_surfaces", rows)


PARTS = (near_field, uncertain_geometry, two_surfaces, time_by_surfaces)

if __name__ == "__main__":
    run_parts(PARTS)
