"""`evaluate` over the values of a scenario key, and over the bounds alone."""

import csv
import math
import shutil
import typing

import numpy as np
import pytest
import torch
from helpers import ROOT, SMALL_FLAGS, command, distance, refusal, rms, small

import torchleo
from torchleo.evaluation.labels import KEY_LABELS, key_label
from torchleo.scenario.tables import parse_sweep

KEY = "satellite.elevation_deg"


def bounds(sweep, scenario=None, **options):
    return torchleo.evaluate(scenario or small(), sweep=sweep, bounds_only=True, **{"trials": 3, **options})


def test_each_value_gives_what_its_own_scenario_does():
    results = torchleo.evaluate(small(), "ml", sweep={"ris.shape": ["6x4", 8]}, tx_power_dbm=[57, 50], trials=4)
    expected = []
    for shape in ([6, 4], [8, 8]):
        for power in (57, 50):
            frames, truth = torchleo.simulate(small("street", {"ris.shape": shape}), 4, tx_power_dbm=power)
            errors = distance(torchleo.locate(frames), truth)
            expected.append([rms(errors), rms(torchleo.crlb(frames, truth).position), float(truth.snr_db.mean())])
    found = np.column_stack([results.column("rmse", "ml"), results.bound(), results.snr_db])
    assert found == pytest.approx(np.array(expected), rel=2e-3)
    assert list(results.column("ris.shape", "ml")) == ["6x4", "6x4", "8x8", "8x8"]
    assert list(results.tx_power_dbm) == [57, 50, 57, 50] and results.magnitudes.shape == (4, 4, 1, 9)
    assert [part.scenario.ris.shape for part in results.parts] == [(6, 4), (8, 8)]


def test_more_symbols_add_energy_only_at_a_fixed_power():
    at_power, at_snr = (bounds({"radio.symbols": [32, 128]}, trials=30, **level) for level in ({}, {"snr_db": 60}))
    assert list(at_power.tx_power_dbm) == [54, 54] and np.diff(at_power.snr_db) == pytest.approx(6.02, abs=0.05)
    assert at_power.bound()[0] / at_power.bound()[1] == pytest.approx(2, rel=0.1)
    assert at_snr.bound()[0] / at_snr.bound()[1] == pytest.approx(1, rel=0.1)
    assert "more symbols add no energy" in str(at_snr) and "add no energy" not in str(at_power)


@pytest.mark.parametrize(
    ("preset", "key", "values"),
    [
        ("street", "link.tx_power_dbm", [30, 50]),
        ("paper-random", "link.tx_power_dbm", [30, 50]),
        ("street", "sweep.tx_power_dbm", [30, 50]),
        ("paper-random", "sweep.snr_db", np.array([50.0, 70.0])),
    ],
)
def test_a_key_that_sets_the_level_is_never_overruled(preset, key, values):
    results = bounds({key: values}, small(preset))
    assert results.bound()[0] / results.bound()[1] == pytest.approx(10)


def test_the_bounds_alone_render_no_frame_and_equal_those_beside_estimators(monkeypatch):
    scenario = small("urban", {"effects.ris_position_error": 0.1})
    whole = torchleo.evaluate(scenario, "prior", snr_db=[50, 70], trials=2)
    monkeypatch.setattr("torchleo.simulator.levels.render_frames", None)
    alone = torchleo.evaluate(scenario, snr_db=[50, 70], trials=2, bounds_only=True)
    for name in ("crlb", "crlb_tied", "hybrid", "mcrb"):
        assert alone.bound(name) == pytest.approx(whole.column(name, "prior"))
    assert alone.estimators == () and len(alone.rows) == 18 and math.isnan(alone.rows[0]["rmse"])


@pytest.mark.slow
def test_a_joint_fit_meets_the_tied_bound_far_under_the_free_one():
    results = torchleo.evaluate(small(), ["ml", "bayes"], snr_db=[70, 100], trials=200, shortcut=True)
    tied, free = results.bound("crlb_tied", "ris_doppler"), results.bound("crlb", "ris_doppler")
    assert (free > 10 * tied).all()
    for name in results.estimators:
        # 200 trials leave about 5% of scatter.
        assert results.column("rmse", name, "ris_doppler") == pytest.approx(tied, rel=0.2, abs=0), name
    assert results.bound("crlb_tied") == pytest.approx(results.bound("crlb"))


def test_sequences_of_different_lengths(tmp_path, no_figures):
    results = bounds({"sequence.steps": [2, 4]}, small("walk"), trials=1, snr_db=60, out=tmp_path)
    frames, truth = torchleo.simulate(small("walk", {"sequence.steps": 4}), 4, 60, render=False)
    assert results.bound("filter_bound")[1] > results.bound("smoother_bound")[1] > 0
    assert results.bound("crlb")[1] == pytest.approx(rms(torchleo.crlb(frames, truth).position))
    assert [row["sequence.steps"] for row in torchleo.Results.load(tmp_path).over_time] == [2, 2, 4, 4, 4, 4]
    with pytest.raises(torchleo.InputError, match=r"use results\.parts"):
        _ = results.magnitudes


def test_named_values_may_be_tables_or_arrays():
    two = small("two-ris")
    results = bounds({"ris2": {"one": None, "two": two.ris2}}, two)
    assert results.values == ("one", "two") and results.bound()[1] < results.bound()[0]
    codebook = torch.polar(torch.ones(64, 100), torch.arange(6400.0).reshape(64, 100) ** 1.5)
    assert bounds({"ris.own_profile": [None, codebook]}).values == ("none", "profiles 2")


def test_the_default_estimators_are_those_that_every_value_allows():
    options = {"sweep": {"user.position": [[0, 10, 1.5], [0, 30, 1.5]]}, "trials": 1, "shortcut": True}
    with pytest.raises(torchleo.InputError, match=r"\[0, 30, 1.5\] .* no prior, which bayes needs"):
        torchleo.evaluate(small(), ["ml", "bayes"], **options)
    with pytest.warns(torchleo.InputWarning, match="left out"):
        results = torchleo.evaluate(small(), **options)
    assert results.estimators == ("ml",) and results.values == ("[0, 10, 1.5]", "[0, 30, 1.5]")


def test_a_key_that_is_not_in_use_warns():
    with pytest.warns(torchleo.InputWarning, match="link.losses_db made no difference"):
        bounds({"link.losses_db": [1, 9]}, snr_db=60)


def test_the_command_adds_a_column_named_after_the_key(tmp_path, capsys, no_figures):
    arguments = ["--sweep", "Satellite.Altitude = 5e5, 12e5", "--bounds-only", "--trials", 2, "--out", tmp_path]
    code, out, _ = command(capsys, "evaluate", *arguments, *SMALL_FLAGS)
    assert code == 0 and "Satellite altitude (km)  Power (dBm)" in out and "\n1200 " in out
    with (tmp_path / "results.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["quantity"] == "position"]
    assert [float(row["satellite.altitude"]) for row in rows] == [5e5, 12e5]
    assert command(capsys, "evaluate", *arguments, *SMALL_FLAGS, "--latex", "--overwrite")[1].startswith(
        r"\begin{table}"
    )
    assert "--sweep once" in refusal(capsys, "evaluate", "--sweep", "a=1", "--sweep", "b=2")
    assert "key=a,b,c" in refusal(capsys, "evaluate", "--sweep", "ris.shape=[4,4")


def test_commas_within_one_value():
    assert parse_sweep('k=[1, 2],{a=1,b=2},"x,y",none,8x8') == {"k": [[1, 2], {"a": 1, "b": 2}, "x,y", "none", "8x8"]}


def test_an_interrupted_sweep_goes_on_and_no_other_does(tmp_path, no_figures):
    interrupted(scenario=small(), sweep={KEY: [30, 50, 70]}, bounds_only=True, trials=3, out=tmp_path)
    with pytest.raises(torchleo.InputError, match="another, interrupted run"):
        bounds({KEY: [30, 50, 80]}, out=tmp_path)
    counts = []
    resumed = bounds({KEY: [30, 50, 70]}, out=tmp_path, progress=lambda done, _: counts.append(done))
    assert counts == [3, 6, 9] and list(resumed.bound()) == list(bounds({KEY: [30, 50, 70]}).bound())


@pytest.mark.parametrize(
    ("sweep", "options", "cause"),
    [
        ({"a": [1], "b": [2]}, {}, "one key"),
        (KEY, {}, "one key"),
        ({KEY: 40}, {}, "needs a list"),
        ({KEY: "40,50"}, {}, "needs a list"),
        ({KEY: []}, {}, "1 to 1000 values"),
        ({KEY: range(10**12)}, {}, "1 to 1000 values"),
        ({KEY: [40, 40.0]}, {}, "twice"),
        ({KEY: [40, 95]}, {}, f"{KEY} = 95: .*past the zenith"),
        ({"radio.symbol": [4]}, {}, "did you mean symbols"),
        ({"sweep.trials": [4]}, {}, "cannot be swept"),
        ({"sweep.snr_db": [[50, 60]]}, {}, "one number"),
        ({"link.tx_power_dbm": [40]}, {"snr_db": 60}, "sets the level"),
        ({"sequence": [None, {"steps": 2}]}, {}, "some have none"),
        ({KEY: [40]}, {"estimators": "ml"}, "need no estimators"),
    ],
)
def test_a_bad_sweep_names_its_cause(sweep, options, cause):
    with pytest.raises(torchleo.InputError, match=cause):
        bounds(sweep, **options)


def test_every_key_that_takes_a_number_has_a_name_and_the_unit_that_it_spells():
    def numeric(kind):
        return kind in (int, float) or type(kind) is int or any(map(numeric, typing.get_args(kind)))

    keys = {
        f"{table}.{name}": numeric(field.annotation)
        for table, section in torchleo.Scenario.sections().items()
        for name, field in section.model_fields.items()
    }
    unnamed = {key for key, number in keys.items() if number and key_label(key).name == key}
    assert unnamed == {"sweep.trials", "orbit.satellite", "orbit.site", "transmitter.position"}
    assert KEY_LABELS.keys() - keys.keys() == {"ris"}
    scales = {"hz": {"Hz": 1, "kHz": 1e-3, "GHz": 1e-9}, "db": {"dB": 1}, "dbm": {"dBm": 1}, "deg": {"°": 1, "°/s": 1}}
    for key, label in KEY_LABELS.items():
        if (ending := key.rpartition("_")[2]) in scales and key != "link.noise_density_dbm_hz":
            assert scales[ending][label.unit] == label.factor, key
    assert str(key_label("ris3.tilt_deg")) == "RIS 3 downward tilt (°)"


@pytest.mark.parametrize(
    ("key", "values", "heading", "shown"),
    [
        ("effects.failed_pixels", ["0", ".05", 0.1], "Failed elements (%)", ["0", "5", "10"]),
        ("satellite.altitude", [5e5, "600000"], "Satellite altitude (km)", ["500", "600"]),
        ("satellite.altitude", {"500000": 5e5, "high": 9e5}, "Satellite altitude", ["500000", "high"]),
        ("ris.spacing", [[0.05, 0.06], "none"], "RIS element spacing (mm)", ["[50, 60]", "none"]),
        ("radio.carrier_hz", [2e9, 2.000001e9], "Carrier frequency (GHz)", ["2", "2.000001"]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*made no difference")
def test_values_are_shown_in_the_unit_of_their_heading(key, values, heading, shown):
    results = bounds({key: values}, trials=1)
    lines = str(results).splitlines()[1 : 2 + len(shown)]
    assert [line.split("  ")[0] for line in lines] == [heading, *shown]
    assert results.plot().axes[0].get_xlabel() == heading


def interrupted(**options):
    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        torchleo.evaluate(**options, progress=interrupt)


def test_a_job_does_not_go_on_with_another_estimator_under_the_same_name(tmp_path):
    options = {"scenario": small(), "sweep": {KEY: [30, 50]}, "trials": 1, "shortcut": True, "out": tmp_path}
    interrupted(**options, estimators={"Proposed": "ml"})
    with pytest.raises(torchleo.InputError, match="another, interrupted run"):
        torchleo.evaluate(**options, estimators={"Proposed": "bayes"})


def test_a_job_does_not_go_on_with_another_orbit_file(tmp_path):
    shutil.copy(ROOT / "examples" / "satellite.tle", tmp_path)
    orbit = {"file": str(tmp_path / "satellite.tle"), "site": [57.69, 11.97, 40], "time": "2026-03-01T20:20:00Z"}
    options = {
        "scenario": small("street", {"orbit": orbit, "ris.yaw_deg": -112, "user.position": [9, -4, 1.5]}),
        "sweep": {"radio.symbols": [16, 32]},
        "trials": 1,
    }
    options |= {"bounds_only": True, "out": tmp_path / "out"}
    interrupted(**options)
    with (tmp_path / "satellite.tle").open("a") as file:
        file.write("\n")
    with pytest.raises(torchleo.InputError, match="another, interrupted run"):
        torchleo.evaluate(**options)


def test_a_figure_that_fails_leaves_the_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr("torchleo.evaluation.results.draw", None)
    options = {"snr_db": 60, "trials": 2, "seed": np.int64(3)}
    with pytest.raises(TypeError):
        torchleo.evaluate(small(), {1: "prior"}, out=tmp_path, **options)
    expected = torchleo.evaluate(small(), "prior", **options).column("rmse", "prior")
    assert torchleo.Results.load(tmp_path).column("rmse", "1") == expected and (tmp_path / "results.csv").exists()


def test_each_part_has_its_own_fingerprints():
    codebook = torch.ones(64, 100, dtype=torch.complex64)
    results = bounds({"ris.own_profile": [None, codebook]})
    assert [part.provenance["profiles"] for part in results.parts] == results.provenance["profiles"]
