"""Results that are saved, loaded and printed."""

import json
import shutil

import numpy as np
import pytest
import torch
from helpers import DATA, small

import torchleo

HOSTILE = r"<b>&_$x$%\input{a}"


@pytest.fixture(scope="module")
def results():
    names = {HOSTILE: "prior", "ml": "ml"}
    return torchleo.evaluate(small(), names, snr_db=[30, 70], sweep={"ris.phase_bits": [1, None]}, trials=6)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(DATA / "v1" / "results", tmp_path / "results")


def test_what_is_saved_loads_whole(results, tmp_path, no_figures):
    results.save(tmp_path)
    loaded = torchleo.Results.load(str(tmp_path))
    np.testing.assert_equal((loaded.rows, loaded.pairs, loaded.frames), (results.rows, results.pairs, results.frames))
    assert [part.scenario for part in loaded.parts] == [part.scenario for part in results.parts]
    assert (loaded.values, loaded.provenance, loaded.folder) == ((1, "none"), results.provenance, tmp_path)
    with pytest.raises(torchleo.InputError, match="exists already"):
        results.save(tmp_path)


def test_overwriting_leaves_nothing_of_the_earlier_run(results, folder, no_figures):
    for name in ("time.csv", "cdf.png", "mine.txt"):
        (folder / name).touch()
    results.save(folder, overwrite=True)
    assert [(folder / name).exists() for name in ("time.csv", "cdf.png", "mine.txt")] == [False, False, True]


def test_a_save_that_is_cut_off_does_not_load_as_a_mixture(results, folder, monkeypatch, no_figures):
    monkeypatch.setattr("torchleo.evaluation.stored.write_text", None)
    with pytest.raises(TypeError):
        results.save(folder, overwrite=True)
    with pytest.raises(torchleo.InputError, match=r"run\.json: no such file"):
        torchleo.Results.load(folder)


def test_results_load_without_the_files_and_arrays_that_made_them(tmp_path, no_figures):
    np.savez(path := tmp_path / "profiles.npz", ris_profile=np.exp(1j * np.arange(6400.0) ** 1.5).reshape(64, 100))
    for name, value in {"profile_file": str(path), "own_profile": lambda setup: setup.ris_profile}.items():
        made = torchleo.evaluate(
            small("street", {f"ris.{name}": value}), trials=1, bounds_only=True, out=tmp_path / name
        )
        path.unlink(missing_ok=True)
        assert list(torchleo.Results.load(tmp_path / name).bound()) == list(made.bound())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 4}, "upgrade torchleo"),
        ({"estimators": ["ml"]}, r"errors has the shape \[2, 4, 2, 11\]"),
        ({"seed": "zero"}, "seed"),
        ({"sweep": {"key": "a", "values": [1], "scenarios": ["["]}}, "a scenario is damaged"),
    ],
)
def test_a_run_that_does_not_fit_names_its_cause(folder, change, cause):
    (folder / "run.json").write_text(json.dumps(json.loads((folder / "run.json").read_text()) | change))
    with pytest.raises(torchleo.InputError, match=cause):
        torchleo.Results.load(folder)


@pytest.mark.parametrize("name", ["run.json", "errors.npz", "scenario.toml"])
def test_a_file_that_is_cut_short_is_named(folder, name):
    (folder / name).write_bytes((folder / name).read_bytes()[:200])
    with pytest.raises(torchleo.InputError, match=r"run\.json|errors\.npz|scenario\.toml"):
        torchleo.Results.load(folder)


def test_no_pickle_is_loaded(folder):
    np.savez(folder / "errors.npz", errors=np.array([{}], object))
    with pytest.raises(torchleo.InputError, match="pickled objects"):
        torchleo.Results.load(folder)


def test_a_flagged_share_comes_with_its_reasons(results):
    frames, _ = torchleo.simulate(small("street", {"ris.phase_bits": 1}), 6, 30)
    reasons = [reason for reason in torchleo.locate(frames).reasons if reason != "ok"]
    expected = {f"{100 * reasons.count(reason) / 6:.3g}% {reason}" for reason in reasons}
    weak, strong, *_ = results.column("reasons", "ml")
    assert reasons and set(weak.split("; ")) == expected and strong == ""
    assert f"({len(reasons) / 6:.0%})" in str(results) and "Flagged by ml: " in str(results)


def test_tables_hold_the_numbers_and_keep_names_as_text(results):
    median = 1e9 * results.column("median", "ml", "clock_bias")[1]
    latex, html = results.to_latex("clock_bias", "median"), results._repr_html_()
    assert "Clock bias median error (ns)" in latex and f"& {median:#.3g} " in latex and "CRLB" not in latex
    assert r"\textless{}b\textgreater{}\&\_\$x\$\%\textbackslash{}input\{a\}" in latex
    assert "<b>" not in html and "&lt;b&gt;&amp;_<span>$</span>x" in html
    assert f">{results.column('rmse', 'ml')[1]:.3g}<" in html and HOSTILE in str(results)


def test_scenarios_fixes_and_bounds_show_as_tables():
    scenario = small("street", {"name": "<i>", "effects.failed_pixels": 0.1})
    assert "effects.failed_pixels" in str(scenario) and "link.losses_db" not in str(scenario)
    assert "&lt;i&gt;" in scenario._repr_html_()
    frames, truth = torchleo.simulate(scenario, 12, 70)
    frames.samples[11] = torch.nan
    fix, bound = torchleo.locate(frames), torchleo.crlb(frames, truth)
    assert "12 frames, 11 ok" in str(fix) and "8.33% non-finite samples" in fix._repr_html_()
    assert all(one._repr_mimebundle_(include=None) == {"text/plain": str(one)} for one in (scenario, fix, bound))
    assert f"{fix.position[9, 1]:.3f}" in str(fix) and f"{bound.position[0]:.3g}" in str(bound)
