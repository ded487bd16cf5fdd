"""Frames without samples, and profiles that a scenario's file or the command line names."""

import numpy as np
import torch
from helpers import SMALL_FLAGS, command, small

import torchleo


def test_frames_without_samples_have_the_same_bound_and_no_fix():
    rendered, bare = (torchleo.simulate(small(), 2, 60, render=render) for render in (True, False))
    assert torch.equal(torchleo.crlb(*bare).position, torchleo.crlb(*rendered).position)
    assert bare[0].samples.untyped_storage().nbytes() == 8 and not torchleo.locate(bare[0]).ok.any()


def test_a_user_who_may_move_but_stands_still_has_a_finite_gradient():
    frames, truth = torchleo.simulate(small("street", {"user.speed": 5}), 2, 60, render=False)
    position = truth.position.clone().requires_grad_()
    torchleo.crlb(frames, truth.replace(position=position, velocity=None)).position.sum().backward()
    assert position.grad.isfinite().all()


def test_a_file_beside_the_scenario_and_a_function_by_name_give_the_same_map(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "site").mkdir()
    np.savez("site/book.npz", ris_profile=np.exp(1j * np.arange(1600).reshape(16, 100) ** 2))
    (tmp_path / "site/site.toml").write_text('[ris]\nprofile_file = "book.npz"\n')
    (tmp_path / "my_book.py").write_text(
        "import numpy\nbook = lambda setup: numpy.load('site/book.npz')['ris_profile']"
    )
    for name, source in {"a": ["site/site.toml"], "b": ["street", "--set", "ris.own_profile=my_book:book"]}.items():
        assert command(capsys, "map", *source, *SMALL_FLAGS, "--points", 2, "--out", f"{name}.svg")[0] == 0
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()
