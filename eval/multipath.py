"""The estimators among echoes that no network has seen, on whole frames. `python eval/multipath.py [part ...]`"""

from common import compare, run_parts, save_rows, user_rows

TRIALS = 400
AT_50 = {"satellite.elevation_deg": 50}
CHANNELS = {
    "dense-urban at 50 degrees": ("dense-urban", AT_50),
    "dense-urban at 50 degrees, no RIS echoes": ("dense-urban", {**AT_50, "effects.ris_echoes": False}),
    "traced-city": ("traced-city", {}),
    "suburban": ("suburban", {}),
    "urban": ("urban", {}),
}


def channels() -> None:
    """Every estimator at 70 dB. `bayes` also runs with a prior that rules echoes out, and on frames without any."""
    found = [
        compare(name, *case, ["ml", "bayes", "learned"], snr_db=70, trials=TRIALS) for name, case in CHANNELS.items()
    ]
    save_rows("multipath_paired", [pair for results in found for pair in results.pairs if pair["reference"] == "bayes"])
    for name, (preset, overrides) in CHANNELS.items():
        unaware = {**overrides, "link.expect_echoes": False}
        found.append(compare(f"{name}, none expected", preset, unaware, ["bayes"], snr_db=70, trials=TRIALS))
    clean = {**AT_50, "effects.environment": "none"}
    found.append(compare("dense-urban's surface, no echoes", "dense-urban", clean, ["bayes"], snr_db=70, trials=TRIALS))
    save_rows("multipath", [row for results in found for row in user_rows(results)])


def coverage() -> None:
    """How often `bayes` is ok, and how often its 95% region then holds the truth."""
    found = []
    for name in ("dense-urban at 50 degrees", "traced-city"):
        preset, overrides = CHANNELS[name]
        for profile in ("random", "beam"):
            keys, levels = {**overrides, "ris.profile": profile}, [55, 60, 65, 70, 75]
            found.append(compare(f"{name}, {profile} profiles", preset, keys, ["bayes"], snr_db=levels, trials=TRIALS))
    save_rows("multipath_coverage", [row for results in found for row in user_rows(results)])


PARTS = (channels, coverage)

if __name__ == "__main__":
    run_parts(PARTS)
