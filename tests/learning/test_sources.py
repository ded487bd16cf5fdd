"""Recipes that draw their settings, and that train on a user's own files."""

import collections
import csv
import json

import numpy as np
import pytest
import torch
from helpers import DATA, small, snapshots
from scipy import stats

import torchleo
from torchleo import InputError
from torchleo.core.streams import Stream
from torchleo.learning.data.sources import LabelledFrames, drawn
from torchleo.learning.networks.v2.refinement.examples import make_example
from torchleo.learning.networks.weights import TrainedNetwork, shipped_weights
from torchleo.learning.training.recipe import Recipe, describe_run, same_run

RECIPE = DATA / "v2" / "recipe.toml"
TINY = {"radio.subcarriers": 250, "radio.subcarrier_spacing_hz": 120e3, "radio.symbols": 32, "radio.cp_fraction": 0.25}


def stream(split="train", start=0, count=1):
    return Stream(0, split, start, count, torch.device("cpu"))


def test_draws_have_their_distributions_and_do_not_move_each_other():
    table = {
        "a": {"uniform": [1.0, 3.0]},
        "b": [{"log_uniform": [1.0, 100.0]}, 7],
        "c": {"uniform": [2, 4]},
        "d": {"choice": ["x", "x", {"uniform": [0, 0]}]},
    }
    found = [drawn(table, stream(start=batch), "table") for batch in range(600)]
    a, b = [one["a"] for one in found], [one["b"][0] for one in found]
    assert stats.kstest(a, stats.uniform(1, 2).cdf).pvalue > 1e-3 < stats.kstest(b, stats.loguniform(1, 100).cdf).pvalue
    assert abs(stats.spearmanr(a, b).statistic) < 0.15 and {one["b"][1] for one in found} == {7}
    for key, expected in (("c", {2: 200, 3: 200, 4: 200}), ("d", {"x": 400, 0: 200})):
        assert collections.Counter(one[key] for one in found) == pytest.approx(expected, abs=45)
    assert drawn({"a": table["a"]}, stream(start=5), "table")["a"] == a[5]


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        ({"uniform": [3, 1]}, "the lower first"),
        ({"uniform": ["a", "b"]}, "two finite numbers"),
        ({"uniform": [1, float("inf")]}, "two finite numbers"),
        ({"log_uniform": [0, 9]}, "above 0"),
        ({"choice": []}, "with a list"),
        ({"uniform": [1, 2], "choice": [1]}, "a draw is one of"),
        ({"uniform": [-9, -1]}, "must be from 1"),
    ],
)
def test_a_bad_draw_is_refused_before_training(draw, words, tmp_path):
    with pytest.raises(InputError, match=words) as error:
        torchleo.train(
            RECIPE, tmp_path, overrides={"sources": [{"scenario": "street", "set": {"radio.symbols": draw}}]}
        )
    assert "symbols" in str(error.value) and not list(tmp_path.iterdir())


def test_each_batch_has_its_own_settings_and_a_sources_own_come_on_top():
    sources = [{"scenario": "street"}, {"scenario": "street", "set": {"ris.shape": [5, 5]}, "snr_db": 40}]
    recipe = Recipe.load(RECIPE, {"sources": sources})
    dataset = torchleo.SimulatedDataset(recipe.opened(DATA), recipe.snr_db, 2)
    batches = [dataset.batch(number) for number in range(12)]
    assert {one.setup.ris_shape for one, _ in batches[::2]} == {(6, 4), (6, 6)}
    assert len({one.setup.numerology.subcarriers for one, _ in batches}) > 8
    assert all(one.setup.ris_shape == (5, 5) and (truth.snr_db - 40).abs().max() < 1e-6 for one, truth in batches[1::2])


def test_a_run_with_other_draws_is_another_run():
    def described(high):
        recipe = Recipe.load(
            RECIPE, {"sources": [{"scenario": "street", "set": {"user.speed": {"choice": [0, 0, high]}}}]}
        )
        return describe_run(recipe, recipe.opened(DATA))

    assert same_run(described(1).encode() + b" ", described(1)) and not same_run(described(1).encode(), described(2))
    old, new = (json.dumps(json.loads(described(1)) | {"files": [[digest]]}) for digest in "ab")
    assert same_run(described(1).encode(), new) and not same_run(old.encode(), new)


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """Frames as a user would have them: with the positions, and no clock or paths."""
    path = tmp_path_factory.mktemp("site") / "frames.npz"
    frames, truth = torchleo.simulate(small("urban", TINY), 20, 80)
    torchleo.save_frames(path, frames, truth)
    with np.load(path) as arrays:
        kept = {name: arrays[name] for name in arrays if name == "true_position" or not name.startswith("true_")}
    np.savez(path, **kept)
    return path


def test_validation_gets_frames_of_a_file_that_training_never_sees(recorded):
    source = LabelledFrames.read(recorded, None)
    train, validation = (
        {float(x) for x in source.batch(stream(split, count=400))[1].position[:, 0]}
        for split in ("train", "validation")
    )
    assert (len(train), len(validation), len(train | validation)) == (18, 2, 20)


def test_a_position_and_a_clock_give_the_labels_that_the_paths_give():
    observed, truth = snapshots(small("urban", TINY), 12, 80)
    whole, clocked = make_example(observed, truth), make_example(observed, truth.replace(paths=None))
    assert whole.has_ris_path.all() and clocked.has_ris_path.all()
    assert torch.allclose(clocked.delay, whole.delay, atol=2e-3) and torch.allclose(
        clocked.error, whole.error, atol=0.3
    )
    bare = make_example(observed, truth.replace(paths=None, clock_bias=None))
    between_paths = whole.error[:, 0] + whole.delay / whole.cells_per_sigma
    assert not bare.has_clock and torch.allclose(bare.error[:, 0], between_paths, atol=0.3)


@pytest.mark.slow
def test_fine_tuning_takes_labelled_frames_and_a_channel_file(recorded, tmp_path):
    np.savez(tmp_path / "site.npz", extra_path=[[0, 4.0]] * 10, gain=[[1, 0.4j]] * 10)
    (tmp_path / "site.toml").write_text(
        f"""
        format_version = 2
        start_from = "shipped"
        steps = 2
        batch_size = 8
        learning_rate = 1e-4
        validation_batches = 2
        [[sources]]
        frames = '{recorded}'
        [[sources]]
        scenario = "traced-city"
        set = {{ effects.channel_file = "site.npz", radio.symbols = 16 }}
        """
    )
    tuned, start = map(
        TrainedNetwork.load, (torchleo.train(tmp_path / "site.toml", tmp_path / "run"), shipped_weights("refinement"))
    )
    assert tuned.ranges == start.ranges
    for part in ("direct_delay", "ris_path"):
        pairs = zip(*(getattr(one.network, part).parameters() for one in (tuned, start)), strict=True)
        assert 0 < max(float((new - old).detach().abs().max()) for new, old in pairs) < 1e-3


@pytest.mark.slow
def test_training_from_nothing_lowers_the_loss(tmp_path):
    torchleo.train(
        RECIPE, tmp_path, overrides={"steps": 40, "batch_size": 24, "validate_every": 5, "validation_batches": 2}
    )
    rows = csv.DictReader((tmp_path / "logs/version_0/metrics.csv").open())
    losses = [float(row["validation_loss"]) for row in rows if row["validation_loss"]]
    assert losses[-1] < losses[0] - 0.2 and (tmp_path / "learning_curve.png").exists()


def test_files_that_cannot_train_are_refused(recorded, tmp_path):
    frames, truth = torchleo.simulate(small("urban", TINY), 10, 60)
    torchleo.save_frames(tmp_path / "unlabelled.npz", frames)
    torchleo.save_frames(tmp_path / "short.npz", frames[:3], truth[:3])
    cases = {
        "true_position is missing": {"sources": [{"frames": str(tmp_path / "unlabelled.npz")}]},
        "10 frames or more": {"sources": [{"frames": str(tmp_path / "short.npz")}]},
        "take no snr_db": {"sources": [{"frames": str(recorded), "snr_db": 50}]},
        "only the network of kind": {"sources": [{"frames": str(recorded)}], "format_version": 1},
        "scenario is missing": {"sources": [{}]},
        "scenario = ''": {"sources": [{"scenario": ""}]},
        "frames = ''": {"sources": [{"frames": ""}]},
    }
    for words, overrides in cases.items():
        with pytest.raises(InputError, match=words):
            torchleo.train(RECIPE, tmp_path / "run", overrides=overrides)
