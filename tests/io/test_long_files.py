"""Files are written and read a block of frames at a time, whatever their length."""

import contextlib
import weakref

import numpy as np
import pytest
import scipy.io
import torch
from helpers import command, refusal

import torchleo
from torchleo.io import export
from torchleo.io.arrays import open_arrays
from torchleo.io.matlab import streams
from torchleo.io.reading import FrameFile
from torchleo.io.schema.arrays import NAMES
from torchleo.io.writing import Destination

# Odd sizes leave the parts of a v5 array in need of padding.
TINY = {"radio.subcarriers": 33, "radio.subcarrier_spacing_hz": 240e3, "radio.symbols": 9, "ris.shape": [3, 3]}
FORMATS = [("a.npz", "5"), ("a.mat", "5"), ("a.mat", "7.3"), ("a.sigmf-meta", "5")]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("torchleo.core.devices._BLOCK_FRAMES", 1)
    monkeypatch.setattr("torchleo.io.spool._PIECE_BYTES", 1500)


def simulating(path, count, version="5", preset="street", settings=TINY):
    flags = [part for key, value in settings.items() for part in ("--set", f"{key}={value}")]
    return "simulate", preset, "--count", count, "--snr-db", 60, "--mat-version", version, "--out", path, *flags


def arrays_of(path):
    path = path.with_suffix(".geometry.npz") if path.suffix == ".sigmf-meta" else path
    with contextlib.ExitStack() as stack:
        return {name: one.read(None, slice(None)) for name, one in open_arrays(path, NAMES, stack).items()}


@pytest.mark.parametrize(("name", "version"), FORMATS)
@pytest.mark.parametrize(
    ("preset", "changes", "profile_axes"),
    [("two-ris", {}, 3), ("walk", {}, 3), ("street", {"ris.profile": "dft"}, 2)],
)
def test_many_blocks_give_the_arrays_of_one(name, version, preset, changes, profile_axes, tmp_path, capsys):
    blocks, whole = tmp_path / "blocks" / name, tmp_path / "whole" / name
    assert command(capsys, *simulating(blocks, 5, version, preset, TINY | changes))[0] == 0
    frames, truth = torchleo.simulate(torchleo.Scenario.load(preset, TINY | changes), 5, 60)
    torchleo.save_frames(whole, frames, truth, mat_version=version)
    assert {one.name for one in blocks.parent.iterdir()} == {one.name for one in whole.parent.iterdir()}
    found, expected = arrays_of(blocks), arrays_of(whole)
    assert found.keys() == expected.keys() and found["ris_profile"].ndim == profile_axes
    for key, values in expected.items():
        tolerance = 1e-5 if values.dtype.kind == "c" else 1e-12
        np.testing.assert_allclose(found[key], values, 0, tolerance * np.abs(values).max(), err_msg=key, strict=True)
    if (name, version) == ("a.mat", "5"):
        by_scipy = scipy.io.loadmat(blocks)
        assert all(np.array_equal(by_scipy[key], values) for key, values in found.items())


def test_an_array_that_only_the_first_blocks_share_gets_a_row_for_each_frame(tmp_path):
    frames, _ = torchleo.simulate(torchleo.Scenario.load("street", TINY), 2, 60)
    heights = [10, 10, 12]
    blocks = [(frames.replace(setup=frames.setup.replace(ris_position=[0, 0, z])), None) for z in heights]
    Destination(tmp_path / "a.npz").write(frames.setup.numerology, 6, blocks)
    assert arrays_of(tmp_path / "a.npz")["ris_position"][:, 2].tolist() == np.repeat(heights, 2).tolist()


@pytest.mark.parametrize(("name", "version"), FORMATS)
def test_earlier_blocks_are_released_and_an_interruption_leaves_no_file(name, version, tmp_path, capsys, monkeypatch):
    render, blocks, held = export.render_frames, [], []

    def watched(*arguments):
        held.append(sum(any(one() is not None for one in block) for block in blocks))
        if len(blocks) == 5:
            raise KeyboardInterrupt
        frames = render(*arguments)
        tensors = [frames.samples, *(one.ris_profile for one in frames.setup.surfaces)]
        # A view, also one in NumPy, keeps the storage alive and not the tensor.
        blocks.append([weakref.ref(tensor.untyped_storage()) for tensor in tensors])
        return frames

    monkeypatch.setattr(export, "render_frames", watched)
    assert command(capsys, *simulating(tmp_path / name, 20, version, "two-ris"))[0] == 130
    assert len(held) == 6 and 1 <= max(held) <= 2
    assert not list(tmp_path.iterdir())


def test_profiles_too_large_for_a_v5_file_are_refused_at_the_first_block(tmp_path, capsys):
    arguments = simulating(tmp_path / "a.mat", 200_000, settings=TINY | {"ris.shape": [16, 16]})
    assert "write v7.3" in refusal(capsys, *arguments)
    assert not list(tmp_path.iterdir())


def test_a_block_of_an_uncompressed_v5_file_is_read_without_the_others(tmp_path, monkeypatch):
    frames, truth = torchleo.simulate(torchleo.Scenario.load("street", TINY), 40, 60)
    torchleo.save_frames(tmp_path / "a.mat", frames, truth)
    pieces, sizes = streams.Stream.pieces, []
    monkeypatch.setattr(streams.Stream, "pieces", lambda self, at, size: sizes.append(size) or pieces(self, at, size))
    with FrameFile(tmp_path / "a.mat") as file:
        found, found_truth = file.read(slice(21, 24))
    assert max(sizes) == frames.samples[21:24].nbytes // 2
    assert torch.equal(found.samples, frames.samples[21:24])
    assert torch.equal(found.setup.ris_profile, frames.setup.ris_profile[21:24])
    assert torch.equal(found_truth.position, truth.position[21:24])
