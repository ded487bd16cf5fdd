"""The arrays of version 2: spectra, centred samples, element spacing, and the ways to give a transmitter."""

import json
import warnings

import numpy as np
import pytest
import scipy.io
import torch
from helpers import C, command, distance, small
from skyfield.api import wgs84

import torchleo
from torchleo import InputError, InputWarning
from torchleo.io.schema.arrays import arrays_from

pytestmark = pytest.mark.filterwarnings("error::torchleo.core.errors.InputWarning")
CENTRE = 2e9 + 250 * 60e3


def simulated(overrides=None, count=3, snr_db=75, preset="street", seed=0):
    frames, truth = torchleo.simulate(small(preset, overrides), count, snr_db, seed)
    return frames, truth, {**arrays_from(frames.setup, frames.pilots, truth), "samples": frames.samples.numpy()}


def load(folder, arrays, **changes):
    np.savez(folder / "f.npz", **{name: value for name, value in (arrays | changes).items() if value is not None})
    return torchleo.load_frames(folder / "f.npz")


def assert_right(frames, truth):
    fix = torchleo.locate(frames)
    assert fix.ok.all() and (distance(fix, truth) < 4 * fix.covariance.diagonal(0, 1, 2).sum(1).sqrt()).all()
    assert ((fix.cfo - truth.cfo).abs() < 4 * fix.cfo_std).all()
    assert ((fix.clock_bias - truth.clock_bias).abs() < 4 * fix.clock_bias_std).all()


def channel_estimates(frames, truth):
    """H[l, k] from the paths, with unit noise and no inter-carrier interference."""
    time, k = np.arange(64)[:, None] * 1.07 / 60e3, np.arange(500) * 60e3
    delay, doppler = (part.numpy()[..., None, None] for part in (truth.paths.delay, truth.paths.doppler))
    cycles = (2e9 + k) * doppler * time - k * delay
    channel = (truth.paths.gain.numpy()[..., None] * np.exp(2j * np.pi * cycles)).sum(1)
    return channel + np.random.default_rng(0).normal(size=(*channel.shape, 2)) @ [1, 1j] / np.sqrt(2)


def test_centred_samples_give_the_same_fix(tmp_path):
    _, truth, arrays = simulated()
    frames = load(
        tmp_path, arrays, samples=arrays["samples"] * (-1) ** np.arange(500), carrier_hz=None, centre_hz=CENTRE
    )
    assert (frames.setup.numerology.centre_hz, frames.setup.numerology.carrier_hz) == (CENTRE, 2e9)
    assert_right(frames, truth)


@pytest.mark.parametrize("kind", ["after the FFT", "pilots without ICI", "channel", "zeros", "NaN"])
def test_a_spectrum_stands_in_for_the_samples(kind, tmp_path):
    frames, truth, arrays = simulated()
    channel, guards = channel_estimates(frames, truth), np.abs(np.arange(500) - 250) > 230
    spectrum, pilots = {
        "after the FFT": (np.fft.fft(arrays["samples"]), arrays["pilots"]),
        "pilots without ICI": (channel * arrays["pilots"], arrays["pilots"]),
        "channel": (channel, None),
        "zeros": (np.where(guards, 0, channel), None),
        "NaN": (np.where(guards, np.nan, channel), None),
    }[kind]
    found = load(tmp_path, arrays, samples=None, spectrum=spectrum, pilots=pilots)
    assert found.setup.numerology.ici == (kind == "after the FFT")
    assert_right(found, truth)
    for name in ("again.npz", "again.mat"):
        torchleo.save_frames(tmp_path / name, found)
        again = torchleo.load_frames(tmp_path / name)
        assert again.setup.numerology == found.setup.numerology
        assert (again.samples - found.samples).norm() < 1e-5 * found.samples.norm()


def sweep_of_a_laboratory(columns_only=False, direct=1.0, spacing=(0.03, 0.025)):
    """A network analyser's sweeps, element by element and frequency by frequency. The cables add 37 ns."""
    rng, tx, user = np.random.default_rng(1), np.array([-20.0, 25, 3]), np.array([9.0, 12, -4 * (not columns_only)])
    frequencies = 3.5e9 + 1e6 * np.arange(81)
    elements = np.array([((x - 5.5) * spacing[0], 0, (z - 3.5) * spacing[1]) for x in range(12) for z in range(8)])
    profile = np.exp(2j * np.pi * rng.random((40, 12, 1 if columns_only else 8))) * np.ones(8)
    lengths = sum(np.linalg.norm(end - elements, axis=1) for end in (tx, user))
    channel = 0.003 * profile.reshape(40, -1) @ np.exp(-2j * np.pi * np.outer(lengths, frequencies) / C)
    channel += direct * np.exp(-2j * np.pi * np.linalg.norm(tx - user) * frequencies / C)
    arrays = {
        "spectrum": channel * np.exp(-2j * np.pi * 37e-9 * frequencies) + 0.01 * rng.normal(size=(40, 81, 2)) @ [1, 1j],
        "carrier_hz": 3.5e9,
        "subcarrier_spacing_hz": 1e6,
        "tx_position": tx,
        "ris_profile": profile.reshape(40, -1),
        "ris_shape": [12, 8],
        "ris_spacing": spacing,
        "ris_position": [0, 0, 0],
        "ris_rotation": np.eye(3),
    }
    return arrays, user


def test_a_network_analysers_sweeps_are_located(tmp_path):
    arrays, user = sweep_of_a_laboratory()
    fix = torchleo.locate(load(tmp_path, arrays))
    assert fix.ok.all() and np.linalg.norm(fix.position[0].numpy() - user) < 0.15
    assert fix.clock_bias.item() == pytest.approx(37e-9, abs=0.5e-9)
    scipy.io.savemat(tmp_path / "f.mat", arrays | {name: arrays[name].T for name in ("spectrum", "ris_profile")})
    assert torch.allclose(torchleo.locate(torchleo.load_frames(tmp_path / "f.mat")).position, fix.position)


@pytest.mark.parametrize(
    ("options", "status"),
    [({"direct": 0.0}, "direct path not detected"), ({"columns_only": True}, "elevation not observable")],
)
def test_the_command_prints_the_angles_where_there_is_no_position(options, status, tmp_path, capsys):
    arrays, user = sweep_of_a_laboratory(**options)
    load(tmp_path, arrays)
    row = json.loads(command(capsys, "locate", tmp_path / "f.npz", "--json")[1])
    assert row["status"] == status and row["position"] is None and row["azimuth_std"] < 0.1
    assert np.cos(row["azimuth"]) * np.cos(row["elevation"]) == pytest.approx(user[0] / np.linalg.norm(user), abs=3e-3)
    assert (row["elevation_std"] is None) == ("columns_only" in options)


def test_a_satellite_in_earth_fixed_axes_is_the_same_satellite(tmp_path):
    frames, _, arrays = simulated({"satellite.true_range": True})
    site = [-33.9, 151.2, 58.0]
    origin = wgs84.latlon(*site).itrs_xyz.m
    steps = [wgs84.latlon(*np.add(site, step)).itrs_xyz.m - origin for step in ([0, 1e-6, 0], [1e-6, 0, 0], [0, 0, 1])]
    axes = np.array([step / np.linalg.norm(step) for step in steps])
    earth_fixed = {name: arrays.pop(name) @ axes for name in ("sat_position", "sat_velocity", "sat_acceleration")}
    earth_fixed["sat_position"] += origin
    found = load(tmp_path, arrays, site=site, **{f"{name}_ecef": value for name, value in earth_fixed.items()})
    for name in earth_fixed:
        expected = getattr(frames.setup, name)
        assert (getattr(found.setup, name) - expected).norm() < 1e-7 * expected.norm()
    with pytest.raises(InputError, match="sat_position_ecef, sat_velocity_ecef and site"):
        load(tmp_path, arrays, **earth_fixed)
    with pytest.raises(InputError, match="site cannot be found"):
        load(tmp_path, arrays, **{f"{name}_ecef": value for name, value in earth_fixed.items()})


@pytest.mark.parametrize("factor", [0.3, 3.0])
def test_a_speed_that_fits_no_orbit_is_a_warning(factor, tmp_path):
    arrays = simulated()[2]
    with pytest.warns(InputWarning) as seen:
        load(tmp_path, arrays, sat_velocity=factor * arrays["sat_velocity"])
    assert "fits no orbit" in str(seen[0].message)


@pytest.mark.parametrize(
    ("overrides", "version"),
    [
        ({}, 1),
        ({"ris.spacing": [0.05, 0.06]}, 2),
        ({"ris.element": "isotropic"}, 2),
        ({"transmitter.position": [5, 30, 4]}, 2),
        ({"radio.centre_hz": 3e9}, 2),
        ({"radio.phase_compensation": True}, 2),
        ({"radio.cp_fraction": "nr", "radio.pilots": "nr-prs"}, 2),
    ],
)
@pytest.mark.parametrize("name", ["f.npz", "f.mat"])
def test_a_file_that_version_1_would_misread_is_version_2(overrides, version, name, tmp_path):
    frames, truth, arrays = simulated(overrides, count=2)
    torchleo.save_frames(tmp_path / name, frames, truth)
    found = torchleo.load_frames(tmp_path / name)
    assert arrays["format_version"] == version
    for field in ("numerology", "ris_spacing", "ris_isotropic", "tx_on_ground"):
        assert getattr(found.setup, field) == getattr(frames.setup, field)
    assert torch.equal(found.samples, frames.samples) and torch.equal(
        found.setup.sat_position, frames.setup.sat_position
    )


@pytest.mark.parametrize(
    ("pilots", "change", "advice"),
    [
        ("qpsk", lambda a: {"samples": a["samples"] * (-1) ** np.arange(500)}, "give centre_hz"),
        ("ones", lambda a: {"samples": a["samples"] * (-1) ** np.arange(500)}, "centre_hz"),
        ("qpsk", lambda a: {"carrier_hz": None, "centre_hz": CENTRE}, "give carrier_hz"),
        ("qpsk", lambda a: {"samples": np.fft.fft(a["samples"])}, "name the array spectrum"),
        (
            "qpsk",
            lambda a: {"samples": a["samples"] * (-1) ** np.arange(500), "pilots": np.fft.ifftshift(a["pilots"], 1)},
            "FFT's order",
        ),
        ("qpsk", lambda a: {"phase_compensation": 1}, "leave out phase_compensation"),
    ],
)
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_samples_of_another_convention_are_refused_by_name(pilots, change, advice, seed, tmp_path):
    arrays = simulated({"radio.pilots": pilots}, count=1, snr_db=60, seed=seed)[2]
    with pytest.raises(InputError, match=advice):
        load(tmp_path, arrays, **change(arrays))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "overrides"),
    [
        ("harsh", {}),
        ("street-beam", {"transmitter.position": [5, 30, 4], "effects.tdl": "b", "user.max_clock_bias": 0}),
        ("street", {"effects.direct_blockage_db": float("inf"), "radio.pilots": "ones"}),
        ("street", {"effects.phase_noise_linewidth_hz": 300, "radio.cp_fraction": 144 / 2048}),
        ("street", {"effects.tdl": "a", "user.speed": 30}),
    ],
)
def test_no_sound_file_is_refused_for_its_conventions(preset, overrides, tmp_path):
    for seed, snr_db in enumerate(range(20, 115, 18)):
        frames, _, arrays = simulated(overrides, 1, snr_db, preset, seed)
        assert torch.equal(load(tmp_path, arrays).samples, frames.samples)


def test_a_cfo_past_the_limit_is_not_taken_for_another_convention(tmp_path):
    frames, truth, arrays = simulated({"user.cfo_ppm": -17.0})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        found = load(tmp_path, arrays, max_cfo_ppm=3)
    assert (distance(torchleo.locate(found, max_cfo_ppm=25), truth) < 4 * torchleo.crlb(frames, truth).position).all()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"ris_spacing": 30}, "ris_spacing is .*in metres"),
        ({"ris_spacing": [0.03, 0.04, 0.05]}, "ris_spacing"),
        ({"cp_fraction": np.linspace(0, 0.1, 63)}, "cp_fraction .*64 values"),
        ({"centre_hz": 2.1e9}, "disagree"),
        ({"phase_compensation": 2}, "must be 0 or 1"),
        ({"sat_position": None, "sat_velocity": None, "tx_position": [0, -5, 0]}, "tx_position is behind"),
        ({"sat_position": [5, 5, 20]}, "tx_position for a transmitter on the ground"),
        ({"samples": None, "spectrum": np.ones((64, 500))}, "spectrum holds real"),
    ],
)
def test_a_bad_new_array_is_named(changes, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, simulated(count=1)[2], **changes)


@pytest.mark.parametrize(("shape", "symbols"), [([5, 4], 16), ([4, 4], 16), ([4, 4], 4)])
@pytest.mark.parametrize("count", [1, 3])
def test_a_profile_may_be_a_grid_of_x_by_z(shape, symbols, count, tmp_path):
    frames, _, arrays = simulated({"ris.shape": shape, "radio.symbols": symbols, "radio.subcarriers": 40}, count, 20)
    expected = frames.setup.ris_profile
    grid = expected.unflatten(-1, shape).numpy()
    x_first = grid.transpose(2, 3, 1, 0)
    matlab = {name: np.asarray(arrays[name]).T for name in arrays} | {
        "ris_profile": x_first[..., 0] if count == 1 else x_first
    }
    scipy.io.savemat(tmp_path / "f.mat", matlab)
    assert torch.equal(torchleo.load_frames(tmp_path / "f.mat").setup.ris_profile, expected)
    assert torch.equal(load(tmp_path, arrays, ris_profile=grid[0] if count == 1 else grid).setup.ris_profile, expected)
    if symbols != shape[0]:
        assert torch.equal(load(tmp_path, arrays, ris_profile=matlab["ris_profile"]).setup.ris_profile, expected)
    if shape[0] != shape[1]:
        with pytest.raises(InputError, match=r"z before x.*permute"):
            load(tmp_path, arrays, ris_profile=grid.swapaxes(2, 3))


@pytest.mark.parametrize("kind", [np.uint8, bool, float, complex])
def test_the_states_of_a_one_bit_surface_are_a_warning(kind, tmp_path):
    arrays = simulated({"ris.phase_bits": 1, "radio.symbols": 8}, count=1)[2]
    with pytest.warns(InputWarning, match="0 an element switched off"):
        load(tmp_path, arrays, ris_profile=(arrays["ris_profile"].real < 0).astype(kind))


@pytest.mark.parametrize(
    ("pinned", "said"), [({"user.cfo_ppm": 8}, "CFO is past"), ({"user.clock_bias": 2e-6}, "clock bias is past")]
)
def test_a_clock_past_its_limit_is_a_warning(pinned, said, tmp_path, capsys):
    frames = load(tmp_path, simulated(pinned)[2], max_cfo_ppm=3)
    with pytest.warns(InputWarning, match=said):
        torchleo.locate(frames)
    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        assert said in command(capsys, "locate", tmp_path / "f.npz")[2]
