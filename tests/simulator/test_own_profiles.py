"""Users' own profiles: arrays, files and functions, wherever a scenario goes."""

import copy
import json

import numpy as np
import pytest
import scipy.io
import torch
from helpers import small

import torchleo
from torchleo.learning.training.recipe import Recipe, describe_run, same_run

TINY = {"radio.subcarriers": 64, "radio.symbols": 16, "ris.shape": [4, 3]}
BOOK = np.exp(2j * np.pi * np.random.default_rng(0).random((7, 12)))


def tiny(overrides, preset="street"):
    return small(preset, TINY | overrides)


def profiles(overrides, preset="street"):
    return torchleo.simulate(tiny(overrides, preset), 3, 60)[0].setup.ris_profile


def test_a_codebook_repeats_stays_shared_and_makes_the_samples():
    scenario = torchleo.Scenario.load(tiny({"ris.own_profile": BOOK}), {"name": "loaded again"})
    frames, truth = torchleo.simulate(copy.deepcopy(scenario), 3, 60, noise=False)
    expected = np.array([BOOK[symbol % 7] for symbol in range(16)])
    assert frames.setup.ris_profile.stride(0) == 0 and np.allclose(frames.setup.ris_profile, expected, atol=1e-6)
    plain = torchleo.simulate(tiny({}), 3, 60)[0].setup.replace(ris_profile=expected)
    assert torch.allclose(torchleo.synthesize(plain, truth, frames.pilots).samples, frames.samples, atol=0.01)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_every_layout_of_a_file_or_an_array_means_the_same(suffix, tmp_path):
    grid, expected = BOOK.reshape(7, 4, 3), profiles({"ris.own_profile": torch.from_numpy(BOOK)})
    for number, stored in enumerate([BOOK, BOOK.T, BOOK[None], grid, grid.transpose(1, 2, 0)]):
        path = tmp_path / f"{number}{suffix}"
        np.savez(path, ris_profile=stored) if suffix == ".npz" else scipy.io.savemat(path, {"ris_profile": stored})
        assert torch.equal(profiles({"ris.profile_file": str(path)}), expected)
        assert torch.equal(profiles({"ris.own_profile": stored}), expected)


def test_the_dft_codebook_is_numpys():
    expected = np.fft.fft2(np.eye(12).reshape(12, 4, 3)).reshape(12, 12)
    assert np.allclose(profiles({"ris.profile": "dft"})[2], expected[np.arange(16) % 12], atol=1e-6)
    with pytest.warns(torchleo.InputWarning, match="unlit"):
        profiles({"ris.profile": "dft", "radio.symbols": 8})


def test_phase_bits_keep_amplitudes_and_four_phases_between_the_levels():
    book = np.tile([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j, 0, 0.5 + 0.1j], (1, 2)) / 2**0.5
    found = profiles({"ris.own_profile": book, "ris.phase_bits": 2})[0, 0, :6]
    assert np.allclose(found, [1j, -1, -1j, 1, 0, abs(book[0, 5])], atol=1e-6)


def test_a_function_sees_the_rough_fix_and_nothing_of_the_truth():
    seen = []

    def remember(setup):
        seen.append(setup.clone())
        setup.sat_position.zero_()
        return setup.ris_profile.conj()

    frames, _ = torchleo.simulate(tiny({"ris.own_profile": remember}, "street-beam"), 3, 60)
    usual = torchleo.simulate(tiny({}, "street-beam"), 3, 60)[0].setup
    assert torch.equal(seen[0].prior.rough_fix, usual.prior.rough_fix)
    assert torch.equal(frames.setup.sat_position, usual.sat_position)
    assert torch.equal(frames.setup.ris_profile, profiles({}).conj())
    for position in ([0, 10, 1.5], [3, 12, 1.5]):
        profiles({"ris.own_profile": remember, "user.position": position}, "paper-beam")
    assert torch.equal(seen[1].ris_profile, seen[2].ris_profile) and seen[1].prior.rough_fix is None


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (BOOK[:, :11], r"shape \[7, 11\]"),
        (BOOK.reshape(7, 3, 4), r"shape \[7, 3, 4\]"),
        (np.ones((17, 12)), "17 profiles"),
        (np.stack([BOOK, BOOK]), "same for all frames"),
        (BOOK * np.nan, "finite"),
        (np.angle(BOOK), "not phases"),
        ("os:abort", "profile_file"),
        (lambda setup: None, "array of numbers"),
        (lambda setup: setup.ris_profile[:2], r"shape \[2, 16, 12\]"),
        (lambda setup: setup.ris_profile.angle(), "not phases"),
    ],
)
def test_bad_profiles_are_refused(value, message):
    with pytest.raises(torchleo.InputError, match=message):
        profiles({"ris.own_profile": value})


def test_a_saved_scenario_does_not_lose_its_profiles_silently(tmp_path):
    (tmp_path / "saved.toml").write_text(tiny({"ris.own_profile": BOOK}).to_toml(), encoding="utf-8")
    with pytest.raises(torchleo.InputError, match="give it again"):
        torchleo.Scenario.load(tmp_path / "saved.toml")
    assert torchleo.Scenario.load(tmp_path / "saved.toml", {"ris.own_profile": BOOK}) == tiny({"ris.own_profile": BOOK})


@pytest.mark.parametrize("kind", ["file", "function"])
def test_evaluate_resumes_only_with_the_same_profiles(kind, tmp_path):
    class Stop(Exception):
        pass

    def stop(done, total):
        raise Stop

    def run(book):
        np.savez(tmp_path / "book.npz", ris_profile=book)
        own = (
            {"ris.profile_file": str(tmp_path / "book.npz")} if kind == "file" else {"ris.own_profile": lambda _: book}
        )
        torchleo.evaluate(tiny(own), "ml", trials=1, out=tmp_path / "run", progress=stop)

    for _ in range(2):
        with pytest.raises(Stop):
            run(BOOK)
    with pytest.raises(torchleo.InputError, match="another, interrupted run"):
        run(BOOK[::-1])


def test_a_recipe_finds_its_profiles_and_knows_when_they_change(tmp_path):
    def described(book):
        np.savez(tmp_path / "book.npz", ris_profile=book)
        own = [{"ris.profile_file": "book.npz"}, {"ris.own_profile": BOOK}, {"ris.own_profile": lambda setup: BOOK}]
        recipe = Recipe.parse({"sources": [{"scenario": "street", "set": TINY | one} for one in own]}, "recipe")
        return recipe.opened(tmp_path), describe_run(recipe, recipe.opened(tmp_path))

    scenarios, first = described(BOOK)
    for snapshot, _ in torchleo.SimulatedDataset(scenarios, 60, 2, steps=3):
        assert np.allclose(snapshot.setup.ris_profile[1, :7], BOOK, atol=1e-6)
    assert len(json.loads(first)["profiles"]) == 3 and same_run(first.encode(), described(BOOK)[1])
    assert not same_run(first.encode(), described(-BOOK)[1])
