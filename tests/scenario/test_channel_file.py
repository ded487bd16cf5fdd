"""Channels from other tools: the forms that their files take, what frames get from them, and the splits."""

import h5py
import numpy as np
import pytest
import torch
from helpers import C, decibels, small
from scipy.io import savemat

import torchleo
from torchleo import InputError, InputWarning, Scenario
from torchleo.core.streams import Stream
from torchleo.scenario.channel_file import read_channels
from torchleo.simulator.simulation import draw_channel

PATH = np.array([[0, 3, 20.0], [0, 5, 0], [0, 7, 40], [0, 9, 11]])
GAIN = np.array([[1, 0.3j, -0.1], [0.9j, 0.2, 0], [1, 0.1, 0.1j], [1, -0.4, 0.2]])
TINY = {"ris.shape": [1, 1], "radio.symbols": 1}


def saved(folder, name="c.npz", **arrays):
    path = folder / name
    savemat(path, arrays) if name.endswith("mat") else np.savez(path, **arrays)
    return str(path)


def numbered(folder, count, name="c.npz", first=1, **more):
    """A file whose channels have one echo each, at an extra path that is their number."""
    numbers = np.arange(first, first + count)[:, None]
    return saved(folder, name, extra_path=numbers, gain=np.full((count, 1), 0.1), **more)


def drawn(keys, split, count=600):
    """The numbers of the channels that frames get, and the frames' elevations."""
    scenario = Scenario.load("street", TINY | {f"effects.{key}": value for key, value in keys.items()})
    scene = draw_channel(scenario, Stream(0, split, 0, count, torch.device("cpu")), 60)
    delay, satellite = scene.truth.paths.delay, scene.setup.sat_position
    elevation = (satellite[:, 2] / satellite.norm(dim=1)).asin().rad2deg()
    return (C * (delay[:, 2] - delay[:, 0])).round().long().numpy(), elevation.numpy()


@pytest.mark.parametrize(
    ("name", "arrays"),
    [
        ("c.npz", {"extra_path": PATH[:, ::-1], "gain": GAIN[:, ::-1]}),
        ("c.npz", {"Extra_Path": np.asfortranarray(PATH, np.float32), "GAIN": GAIN, "credit": "ours"}),
        ("c.npz", {"extra_path": np.where(GAIN == 0, -1, PATH) - 1e-9, "gain": GAIN}),
        ("c.npz", {"extra_path": np.where(GAIN == 0, np.nan, PATH), "gain": np.where(GAIN == 0, np.nan, GAIN)}),
        ("c.npz", {"extra_path": PATH, "gain": GAIN - [1, 0, 0], "includes_direct": False}),
        ("c.npz", {"extra_path": np.c_[PATH, [0] * 4], "gain": np.c_[GAIN - [0.25, 0, 0], [0.25] * 4]}),
        ("c.mat", {"extra_path": PATH, "gain": GAIN, "elevation_deg": [50] * 4, "includes_direct": 1}),
        ("c.mat", {"extra_path": PATH.T, "gain": GAIN.T}),
        ("c.mat", {"extra_path": PATH.T[::-1], "gain": GAIN.T[::-1], "elevation_deg": [[50]] * 4}),
        ("c.mat", {"channel": {"extra_path": PATH, "gain": GAIN, "elevation_deg": 50}}),
        ("c.mat", {"all": np.array(list(zip(PATH, GAIN, strict=True)), [("extra_path", "O"), ("gain", "O")])}),
    ],
)
def test_every_form_gives_the_same_channels(name, arrays, tmp_path):
    found = read_channels(saved(tmp_path, name, **arrays))
    assert np.allclose(found.extra_path, PATH) and np.allclose(found.gain, GAIN) and not found.doubt


def test_matlab_7_3_a_single_channel_and_a_shared_grid_of_delays(tmp_path):
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file["extra_path"] = PATH.T
        file["gain"] = np.rec.fromarrays([GAIN.real.T, GAIN.imag.T], names="real,imag")
        for array in file.values():
            array.attrs["MATLAB_class"] = np.bytes_("double")
    with (tmp_path / "new.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert np.array_equal(read_channels(str(tmp_path / "new.mat")).gain, GAIN)
    for name, shape in (("flat.npz", 3), ("row.mat", (1, 3)), ("column.mat", (3, 1))):
        found = read_channels(saved(tmp_path, name, extra_path=PATH[0].reshape(shape), gain=GAIN[0].reshape(shape)))
        assert np.array_equal(found.gain, GAIN[:1])
    assert np.array_equal(read_channels(saved(tmp_path, extra_path=PATH[0], gain=GAIN)).gain, GAIN)


def test_a_file_of_echoes_keeps_the_direct_path_and_a_whole_one_may_block_it(tmp_path):
    echoes = read_channels(saved(tmp_path, "e.npz", extra_path=PATH, gain=GAIN * [0, 1, 1]))
    assert np.array_equal(echoes.gain, np.c_[np.ones(4), GAIN[:, 1:]])
    blocked = GAIN * (np.arange(12).reshape(4, 3) != 6)
    assert np.array_equal(read_channels(saved(tmp_path, extra_path=PATH, gain=blocked)).gain, blocked)
    with pytest.warns(InputWarning, match="taken as the direct path; add the number includes_direct"):
        Scenario.load("street", {"effects.channel_file": saved(tmp_path, "w.npz", extra_path=PATH, gain=GAIN / 5)})


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"gain": None}, "lacks the array gain"),
        ({"gain": GAIN[:, :2]}, r"extra_path is \[4, 3\] and gain is \[4, 2\]"),
        ({"gain": GAIN[..., None]}, "must be .channels, paths."),
        ({"gain": GAIN[:0]}, "gain has 0 entries"),
        ({"gain": GAIN + np.inf}, "not finite"),
        ({"gain": GAIN * 1e-8}, "divide it by that of an unobstructed direct path"),
        ({"gain": -3 - PATH}, "not dB"),
        ({"gain": np.where(PATH == 0, [[0.2], [0], [0], [0]], GAIN)}, "only 1 of 4 channels .* includes_direct"),
        ({"extra_path": PATH - 1}, "goes down to -1 m"),
        ({"extra_path": PATH / C}, "like a delay in seconds"),
        ({"extra_path": PATH + 8e5}, "subtract the length of the direct path"),
        ({"extra_path": PATH * 1j}, "must be real"),
        ({"extra_path": np.arange(2000), "gain": np.full(2000, 0.6)}, "limit of 1024"),
        ({"extra_path": np.zeros((2**13, 2**10 + 1), bool)}, "limit of 8388608"),
        ({"elevation_deg": [30, 40]}, "elevation_deg has 2 values"),
        ({"elevation_deg": [30, 40, 50, 120]}, "from -90 to 90"),
        ({"includes_direct": 2}, "0 or 1"),
    ],
)
def test_bad_values_are_refused_with_their_cause(arrays, cause, tmp_path):
    arrays = {name: one for name, one in ({"extra_path": PATH, "gain": GAIN} | arrays).items() if one is not None}
    with pytest.raises(InputError, match=rf"c\.npz: .*{cause}"):
        Scenario.load("street", {"effects.channel_file": saved(tmp_path, **arrays)})


@pytest.mark.parametrize("radio", [{}, {"radio.centre_hz": 2.1e9}])
def test_a_frame_has_the_frequency_response_of_its_channel(radio, tmp_path):
    keys = radio | {"effects.ris_blockage_db": np.inf, "radio.symbols": 1, "user.cfo_ppm": 0, "radio.pilots": "ones"}
    keys |= {"transmitter.position": [0, 500, 500]}
    file = {"effects.channel_file": saved(tmp_path, extra_path=PATH[1], gain=GAIN[1])}
    true, clean = (torchleo.simulate(small("street", one), noise=False)[0].samples[0, 0] for one in (keys | file, keys))
    hertz = np.fft.fftfreq(500, 1 / 30e6) if radio else np.arange(500) * 60e3
    expected = np.exp(-2j * np.pi * hertz[:, None] * PATH[1] / C) @ GAIN[1]
    assert decibels(np.fft.fft(true) / np.fft.fft(clean) - expected, expected) < -80


def test_the_splits_share_no_channel_and_each_is_near_its_frames_elevation(tmp_path):
    elevation = np.random.default_rng(0).permutation(np.linspace(30, 80, 100))
    file = numbered(tmp_path, 100, elevation_deg=elevation)
    parts = [drawn({"channel_file": file}, split, 1500) for split in ("train", "validation", "test")]
    assert [len(set(numbers)) for numbers, _ in parts] == [70, 10, 20]
    assert set(np.concatenate([numbers for numbers, _ in parts])) == set(range(1, 101))
    assert all(np.abs(elevation[numbers - 1] - seen).max() < 2.6 for numbers, seen in parts)


def test_a_test_file_is_the_whole_test_split_and_nothing_else(tmp_path):
    keys = {"channel_file": numbered(tmp_path, 20), "test_channel_file": numbered(tmp_path, 12, "t.npz", 21)}
    train, validation, test = (set(drawn(keys, split)[0]) for split in ("train", "validation", "test"))
    assert (len(train), train | validation, test) == (18, set(range(1, 21)), set(range(21, 33)))
    for bad, cause in (
        ({"test_channel_file": keys["channel_file"]}, "for testing alone"),
        (keys | {"test_channel_file": numbered(tmp_path, 20, "copy.npz")}, "training would see the test"),
        ({"channel_file": numbered(tmp_path, 9, "few.npz")}, "has 9 channels; training needs 10"),
    ):
        assert set(drawn(bad, "test")[0]) >= set(range(1, 10))
        with pytest.raises(InputError, match=cause):
            drawn(bad, "train")


def test_far_elevations_and_late_echoes_warn(tmp_path):
    with pytest.warns(InputWarning, match="a frame at 55° of elevation gets a channel from 25° away"):
        numbers, seen = drawn({"channel_file": numbered(tmp_path, 2, elevation_deg=[30, 80])}, "test")
    assert np.array_equal(numbers, 1 + (seen > 55))
    with pytest.warns(InputWarning, match="late echoes"):
        drawn({"channel_file": saved(tmp_path, "late.npz", extra_path=[5e3], gain=[0.5])}, "test", 1)


def test_a_users_file_replaces_both_of_the_presets_and_is_read_again_if_it_changes(tmp_path):
    file = numbered(tmp_path, 3)
    (tmp_path / "s.toml").write_text('base = "traced-city"\n[effects]\nchannel_file = "c.npz"')
    for scenario in (Scenario.load(tmp_path / "s.toml"), Scenario.load("traced-city", {"effects.channel_file": file})):
        assert scenario.effects.channel_files == [file]
    before = scenario.file_digests()
    assert len(read_channels(numbered(tmp_path, 5)).gain) == 5 and scenario.file_digests() != before


@pytest.mark.parametrize("city", ["munich", "florence"])
def test_the_shipped_cities_see_the_satellite_and_the_ground(city):
    found = read_channels(city)
    assert len(found.gain) == 1000 and (found.elevation_deg[[0, -1]] == [30, 80]).all() and found.gain[:, 0].all()
    # The bounce of a user at 1.5 m is 3·sin(elevation) longer.
    bounce = np.abs(found.extra_path - 3 * np.sin(np.radians(found.elevation_deg))[:, None]).min(1)
    assert np.median(bounce) < 0.01
