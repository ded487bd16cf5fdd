"""Files that users have stored open whole, and keep their meaning. tests/data/README.md lists them."""

import csv
import functools
import json
import tomllib

import numpy as np
import pytest
import torch
from helpers import DATA

import torchleo
from torchleo.learning.networks.weights import TrainedNetwork
from torchleo.learning.training.recipe import Recipe
from torchleo.scenario.channel_file import read_channels

V1, V2 = DATA / "v1", DATA / "v2"
TINY = {"radio.subcarriers": 12, "radio.symbols": 6, "ris.shape": [3, 2]}
# The files of pilots and of profiles hold these. No two entries are alike, so any change of order shows.
PILOTS = np.linspace(0.5, 1, 12) * np.exp(1j * np.arange(72)).reshape(6, 12)
PROFILES = np.exp(0.1j * np.arange(36) ** 2).reshape(6, 6)
FORMATS = ["npz", "mat"]


def contents(path):
    """What the frames and the truth held before this file was written, by the name of each field."""
    name = path.name.partition(".")[0].partition("-")[0]
    return json.loads((path.parent / "contents.json").read_text(encoding="utf-8"))[name]


def digest(values):
    """A sum over an array in which each place has a weight of its own."""
    values = np.asarray(values, complex).ravel()
    return values @ np.exp(1j * np.arange(values.size) ** 2) / np.linalg.norm(values)


def assert_holds(found, expected, name, digest_tolerance):
    if isinstance(expected, dict):
        assert list(found.shape) == expected["shape"], name
        assert float(found.norm()) == pytest.approx(expected["norm"], rel=digest_tolerance), name
        assert digest(found.numpy()) == pytest.approx(complex(*expected["digest"]), abs=digest_tolerance), name
    elif expected is None:
        assert found is None, name
    else:
        np.testing.assert_allclose(np.asarray(found, float), expected, rtol=1e-10, atol=1e-15, err_msg=name)


FRAME_FILES = [
    V1 / "timed.npz",
    V2 / "surfaces.npz",
    V2 / "surfaces-v5.mat",
    V2 / "recording.sigmf-meta",
    V2 / "sweep.mat",
    V2 / "earth_fixed.npz",
]


@pytest.mark.parametrize("path", FRAME_FILES, ids=lambda path: path.name)
def test_a_frame_file_gives_back_every_field(path):
    opened = {"frames": torchleo.load_frames(path), "truth": torchleo.load_truth(path)}
    for name, expected in contents(path).items():
        root, *fields = name.split(".")
        resampled = name == "frames.samples" and path.suffix == ".sigmf-meta"
        assert_holds(functools.reduce(getattr, fields, opened[root]), expected, name, 0.02 if resampled else 1e-5)


@pytest.mark.parametrize("path", FRAME_FILES, ids=lambda path: path.name)
def test_the_model_still_explains_a_frame_files_samples(path):
    """Each holds the model's signal far above the noise, so a field that changed its meaning leaves a residual."""
    frames, truth = torchleo.load_frames(path), torchleo.load_truth(path)
    model = torchleo.synthesize(frames.setup, truth, frames.pilots).samples
    without_ris = truth.replace(gains=truth.gains * (torch.arange(truth.gains.shape[1]) == 0))
    ris_paths = model - torchleo.synthesize(frames.setup, without_ris, frames.pilots).samples
    assert (frames.samples - model).norm() < 0.03 * ris_paths.norm()


def test_a_calibration_in_matlabs_format_holds_what_the_npz_does():
    calibration, stored = torchleo.Calibration.load(V1 / "calibration.mat"), np.load(V1 / "calibration.npz")
    for name in set(stored) - {"calibration_version"}:
        assert np.array_equal(getattr(calibration, name), stored[name]), name


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_pilot_file_gives_the_pilots_and_the_size_of_the_grid(suffix):
    scenario = torchleo.Scenario.load("street", {"radio.pilot_file": str(V1 / f"pilots.{suffix}")})
    assert (scenario.radio.symbols, scenario.radio.subcarriers) == PILOTS.shape
    np.testing.assert_allclose(torchleo.simulate(scenario, render=False)[0].pilots[0], PILOTS, atol=1e-6)


def setup_with_profiles(name, **keys):
    scenario = torchleo.Scenario.load(
        "street", {**TINY, "ris": {"shape": [3, 2], "profile_file": str(V1 / name), **keys}}
    )
    return torchleo.simulate(scenario, render=False)[0].setup


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_codebook_gives_the_profiles(suffix):
    np.testing.assert_allclose(setup_with_profiles(f"codebook.{suffix}").ris_profile[0], PROFILES, atol=1e-6)


@pytest.mark.parametrize(("name", "follows_rough_fix"), [("designed.npz", False), ("designed.mat", True)])
def test_designed_profiles_are_steered_to_the_satellite_and_the_rough_fix(name, follows_rough_fix):
    setup = setup_with_profiles(name, profile="beam")
    ends = [setup.sat_position, setup.prior.rough_fix][: 1 + follows_rough_fix]
    x, _, z = sum(torch.nn.functional.normalize(end - setup.ris_position) for end in ends)[0].tolist()
    steering = np.exp(1j * np.pi * np.add.outer(x * np.array([-1, 0, 1]), z * np.array([-0.5, 0.5]))).ravel()
    np.testing.assert_allclose(setup.ris_profile[0], PROFILES * steering.conj(), atol=1e-5)


@pytest.mark.parametrize(("name", "direct"), [("channels.npz", [0.9, 0]), ("channels.mat", [1, 1])])
def test_a_channel_file_gives_its_paths_in_order_of_elevation_and_delay(name, direct):
    """The first holds whole channels, of which one is blocked. The second holds only the echoes."""
    channels = read_channels(str(V1 / name))
    assert channels.elevation_deg.tolist() == [35, 70] and not channels.doubt
    assert channels.extra_path.tolist() == [[0, 4, 0], [0, 7.5, 31]]
    assert channels.gain.tolist() == [[direct[0], -0.25, 0], [direct[1], 0.5j, 0.1 - 0.2j]]


def settings_of(table, prefix=""):
    """Each key with its full name, and its value as JSON has it."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from settings_of(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


@pytest.mark.parametrize("name", ["scenario-sequence.toml", "scenario-files.toml"])
def test_a_scenario_keeps_every_setting_of_its_file(name):
    found = dict(settings_of(torchleo.Scenario.load(V1 / name).model_dump(mode="json")))
    for key, value in settings_of(tomllib.loads((V1 / name).read_text(encoding="utf-8"))):
        if value == "none":
            assert found[key] in (None, "none"), key
        else:
            assert found[key] == (str(V1 / value) if key.endswith("_file") and "." in value else value), key


def test_a_scenario_with_a_sequence_and_four_surfaces_gives_its_frames():
    frames, truth = torchleo.simulate(V1 / "scenario-sequence.toml", count=6, snr_db=60)
    setup = frames.setup
    assert setup.frame_time.tolist() == [0, 0, 0.25, 0.25, 0.5, 0.5] and setup.sat_id.tolist() == [0, 1, 0, 1, 2, 3]
    assert [one.ris_shape for one in setup.surfaces] == [(3, 2), (2, 3), (2, 2), (4, 2)]
    assert (setup.numerology.rf_hz, setup.near_field, setup.ris_spacing) == (2.185e9, True, (0.05, 0.06))
    assert (frames.pilots[0] != 0).sum(-1).tolist() == [0] * 3 + [12] * 4 + [0] * 7
    assert truth.velocity.norm(dim=-1).tolist() == pytest.approx([1.5] * 6)


def test_a_scenario_finds_the_files_beside_it():
    frames, truth = torchleo.simulate(V1 / "scenario-files.toml", snr_db=60)
    assert frames.setup.tx_position.tolist() == [[20, 60, 45]]
    np.testing.assert_allclose(frames.pilots[0], PILOTS, atol=1e-6)
    np.testing.assert_allclose(frames.setup.ris_profile[0], PROFILES, atol=1e-6)
    extra_paths = (truth.paths.delay[0] - truth.paths.delay[0, 0]) * 299_792_458
    assert (extra_paths - 4).abs().min() < 1e-6


@pytest.mark.parametrize("name", ["recipe.toml", "recipe-files.toml"])
def test_a_recipe_of_version_2_keeps_every_setting_of_its_file(name):
    stated = tomllib.loads((V2 / name).read_text(encoding="utf-8"))
    assert Recipe.load(V2 / name).model_dump(mode="json", exclude_unset=True) == stated


def test_a_recipe_of_version_2_finds_the_files_beside_it():
    recipe = Recipe.load(V2 / "recipe-files.toml")
    drawn, recorded = recipe.opened(V2)
    snapshot, truth = torchleo.SimulatedDataset([drawn], recipe.snr_db, 2).batch(0)
    numerology = snapshot.setup.numerology
    assert (numerology.symbols, numerology.subcarriers) == PILOTS.shape and 1.5e9 <= numerology.carrier_hz <= 1.8e9
    assert truth.snr_db.tolist() == pytest.approx([65, 65])
    assert np.array_equal(recorded.truth.position, np.load(V1 / "timed.npz")["true_position"])


def test_regression_weights_of_version_2_give_the_fixes_that_they_gave():
    path, stored = V2 / "regression.safetensors", contents(V2 / "regression.safetensors")
    assert TrainedNetwork.load(path).architecture.model_dump() == {"kind": "regression", "width": 4, "depth": 1}
    fix = torchleo.locate(torchleo.load_frames(V2 / "frames.npz"), path)
    assert fix.reasons == stored["reasons"]
    np.testing.assert_allclose(fix.position, stored["position"], atol=5e-3)
    np.testing.assert_allclose(fix.covariance.diagonal(dim1=1, dim2=2), stored["variances"], rtol=0.02)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_stored_results_give_their_own_tables_again(version):
    folder = DATA / f"v{version}" / "results"
    results = torchleo.Results.load(folder)
    assert json.loads((folder / "run.json").read_text())["format_version"] == version
    assert (results.shortcut, results.key) == (version == 2, "effects.failed_pixels" if version == 3 else None)
    for path in folder.glob("*.csv"):
        with path.open(newline="", encoding="utf-8") as file:
            stored = list(csv.DictReader(file))
        for old, new in zip(stored, results.over_time if path.stem == "time" else results.rows, strict=True):
            for name, text in old.items():
                expected = text if isinstance(new[name], str) else pytest.approx(float(text or "nan"), 1e-9, 0, True)
                assert new[name] == expected, name
