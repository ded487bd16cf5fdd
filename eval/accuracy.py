"""The classical estimators against the bound, on whole frames. `python eval/accuracy.py [part ...]`"""

import math

from common import SEED, compare, run_parts, save_rows, user_rows

import torchleo

POSITIONS = [(0, 10, 1.5), (0, 12, 1.5), (0, 8, 1.5), (3, 6, 1.5)]
# Each with the SNR that gives its RIS path about the strength that it has at 60 dB in Table I.
VARIANTS = {
    "rotated 16x6 RIS": ({"ris.shape": [16, 6], "ris.yaw_deg": 20, "ris.tilt_deg": 10, "ris.roll_deg": 15}, 60),
    "K=1272 at 30 kHz, L=140": (
        {"radio.subcarriers": 1272, "radio.subcarrier_spacing_hz": 30e3, "radio.symbols": 140},
        60,
    ),
    "20 GHz at 120 kHz": ({"radio.carrier_hz": 20e9, "radio.subcarrier_spacing_hz": 120e3}, 80),
    "clock bias +30 us": ({"user.clock_bias": 30e-6}, 60),
    "clock bias -30 us": ({"user.clock_bias": -30e-6}, 60),
    "CFO 15 ppm": ({"user.cfo_ppm": 15}, 60),
}
PAPER = ("paper-random", "paper-beam")


def table_1() -> None:
    """`ml` at Table I, from the SNR at which it should be on the bound."""
    random = compare("paper-random", "paper-random", {}, ["ml"], snr_db=[50, 60, 70], trials=1000)
    beam = compare("paper-beam", "paper-beam", {}, ["ml"], snr_db=[40, 50, 60], trials=1000)
    save_rows("table_1", user_rows(random) + user_rows(beam))


def threshold() -> None:
    """Where `paper` and `ml` meet the bound."""
    random = compare(
        "paper-random",
        "paper-random",
        {},
        ["paper", "ml"],
        snr_db=[46, 47, 48, 49, 50, 51, 52, 53, 54, 55, 60],
        trials=300,
    )
    beam = compare("paper-beam", "paper-beam", {}, ["paper", "ml"], snr_db=[50, 60], trials=300)
    save_rows("threshold", user_rows(random) + user_rows(beam))


def positions() -> None:
    """Places where subtracting one path after the other is biased."""
    cases = [(preset, place) for preset in PAPER for place in POSITIONS]
    found = [
        compare(f"{preset} at {place}", preset, {"user.position": place}, ["ml"], snr_db=60, trials=300)
        for preset, place in cases
    ]
    save_rows("positions", [row for results in found for row in user_rows(results)])


def streets() -> None:
    """`ml`, `bayes` and `prior` over the whole street."""
    levels = [30, 35, 40, 45, 50, 55, 60, 70, 80]
    found = [
        compare(name, name, {}, ["ml", "bayes", "prior"], snr_db=levels, trials=1000)
        for name in ("street", "street-beam")
    ]
    save_rows("streets", [row for results in found for row in user_rows(results)])


def variants() -> None:
    """Other surfaces, radios and clocks: near the threshold, and 10 or 20 dB above it."""
    rows = []
    for name, (overrides, snr_db) in VARIANTS.items():
        for preset, below in zip(PAPER, (10, 20), strict=True):
            levels = [snr_db - below, snr_db]
            if "ris.shape" in overrides and preset == "paper-beam":
                # Its bound with beams is 5 dB worse than Table I's, so the matching level is 5 dB higher.
                levels.insert(1, snr_db - below + 5)
            rows += user_rows(compare(f"{preset}, {name}", preset, overrides, ["ml"], snr_db=levels, trials=1000))
    save_rows("variants", rows)


def noise_free() -> None:
    """The largest error with no noise."""
    cases = {name: (name, {}, 150) for name in ("street", "street-beam")}
    cases |= {f"{preset} at {place}": (preset, {"user.position": place}, 10) for preset in PAPER for place in POSITIONS}
    cases |= {
        f"{preset}, {name}": (preset, overrides, 10) for preset in PAPER for name, (overrides, _) in VARIANTS.items()
    }
    rows = []
    for name, (preset, overrides, count) in cases.items():
        frames, truth = torchleo.simulate(torchleo.Scenario.load(preset, overrides), count, 60, SEED, noise=False)
        error = (torchleo.locate(frames).position - truth.position).norm(dim=-1)
        rows.append({"scenario": name, "trials": count, "largest_error": error.max().item()})
    save_rows("noise_free", rows)


def acquisition() -> None:
    """How often the coarse search misses the direct path by more than a resolution cell."""
    rows = []
    for snr_db in (20, 22, 24, 26, 28):
        missed = 0
        for start in range(0, 500, 50):
            frames, truth = torchleo.simulate("street", 50, snr_db, SEED, start=start)
            error_m, _ = torchleo.acquire(frames).direct_path_of(truth.paths)
            missed += int((error_m.abs() > frames.setup.numerology.range_cell).sum())
        rows.append({"scenario": "street", "snr_db": snr_db, "trials": 500, "missed": missed})
    save_rows("acquisition", rows)


def false_alarms() -> None:
    """How often a frame that holds no position is called ok."""
    cases = {
        "noise alone": ({}, -100),
        "no RIS path": ({"effects.ris_blockage_db": math.inf}, 60),
        "no direct path": ({"effects.direct_blockage_db": math.inf}, 70),
    }
    rows = []
    for preset in ("street", "street-beam"):
        for name, (overrides, snr_db) in cases.items():
            scenario, ok = torchleo.Scenario.load(preset, overrides), {"ml": 0, "bayes": 0}
            for start in range(0, 500, 50):
                snapshot = torchleo.acquire(torchleo.simulate(scenario, 50, snr_db, SEED, start=start)[0])
                ok = {
                    estimator: count + int(torchleo.locate(snapshot, estimator).ok.sum())
                    for estimator, count in ok.items()
                }
            rows.append(
                {"scenario": f"{preset}, {name}", "trials": 500, **{f"{key}_ok": value for key, value in ok.items()}}
            )
    save_rows("false_alarms", rows)


def real_world() -> None:
    """Two effects that the receiver knows of, for the CRLB; and two that it does not, for the misspecified bound."""
    cases = {
        "true range at 80 degrees": ({"satellite.true_range": True, "satellite.elevation_deg": 80}, 60),
        "user at 30 m/s": ({"user.speed": 30}, 60),
        "5% failed pixels": ({"effects.failed_pixels": 0.05}, 80),
        "RIS tilted by 1 degree": ({"effects.ris_orientation_error_deg": 1}, 80),
    }
    rows = []
    for name, (overrides, snr_db) in cases.items():
        for preset in ("street", "street-beam"):
            rows += user_rows(compare(f"{preset}, {name}", preset, overrides, ["ml"], snr_db=snr_db, trials=300))
    save_rows("real_world", rows)


PARTS = [table_1, threshold, positions, streets, variants, noise_free, acquisition, false_alarms, real_world]

if __name__ == "__main__":
    run_parts(PARTS)
