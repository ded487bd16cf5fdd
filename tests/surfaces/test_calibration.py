"""Calibration, on frames of a known flawed surface. The usual ones come from the plain NumPy model."""

import dataclasses
import functools

import numpy as np
import numpy_baseline
import pytest
import scipy.io
import torch
from helpers import DATA, command, distance, oracle_frame, refusal, rms, snapshots
from scipy.spatial.transform import Rotation

import torchleo
from torchleo import Calibration, InputError, InputWarning
from torchleo.surfaces.calibration import calibrating

# One process, so that the usual frames are made once.
pytestmark = pytest.mark.xdist_group("calibration")
TINY = {
    "radio.subcarriers": 64,
    "radio.subcarrier_spacing_hz": 480e3,
    "radio.cp_fraction": 0.25,
    "radio.symbols": 48,
    "ris.shape": [5, 4],
    "ris.yaw_deg": 10,
}
SHIFT, TURN_DEG = np.array([0.1, -0.2, 0.15]), np.array([0.6, -0.5, 0.62])
GAINS = np.ones(20, complex)
GAINS[7] = -0.3 + 0.6j
FLAWS = {"effects.ris_orientation_error_deg": 1, "effects.failed_pixels": 0.1, "effects.surface_seed": 3}


def tiny(overrides=None):
    return torchleo.Scenario.load("street", TINY | (overrides or {}))


def measured(
    count, seed, overrides=None, gains=GAINS, turn_deg=TURN_DEG, shift=SHIFT, pilots=None, echo=0, oracle=False
):
    """Frames that state the nominal surface, with the samples of the real one."""
    frames, truth = torchleo.simulate(tiny(overrides), count, 80, seed, render=False)
    frames, setup = frames if pilots is None else frames.replace(pilots=pilots), frames.setup
    real = setup.replace(
        ris_position=setup.ris_position.numpy() + shift,
        ris_rotation=Rotation.from_rotvec(turn_deg, degrees=True).as_matrix() @ setup.ris_rotation.numpy(),
        ris_profile=(setup.ris_profile.numpy() * gains).astype(np.complex64),
    )
    if oracle:
        each = (oracle_frame(frames.replace(setup=real), truth, index) for index in range(count))
        samples = np.stack([numpy_baseline.noise_free_samples(frame) for frame in each])
    else:
        samples = torchleo.synthesize(real, truth, frames.pilots).samples.numpy()
    if echo:
        # A copy of the direct path, 15 m late, which is about where the RIS path lies.
        late = truth.replace(clock_bias=truth.clock_bias + 5e-8, gains=truth.gains * torch.tensor([echo, 0]))
        samples += torchleo.synthesize(real, late, frames.pilots).samples.numpy()
    noise = np.random.default_rng(seed).normal(size=(*samples.shape, 2)) @ [1, 1j] / np.sqrt(2)
    return frames.replace(samples=(samples + noise).astype(np.complex64)), truth


@functools.cache
def usual():
    frames, truth = measured(20, 0, oracle=True)
    return frames, truth, torchleo.calibrate(frames, truth)


def squared_errors(calibration, gains=GAINS, turn_deg=TURN_DEG, shift=SHIFT):
    """The mean square of the pose's errors and of the gains', in the calibration's own standard deviations."""
    shifted, found = (
        (calibration.ris_position - calibration.nominal_position).numpy(),
        calibration.gains.numpy().ravel(),
    )
    error = np.r_[shifted - shift, np.radians(calibration.turn_deg.numpy() - turn_deg)]
    gain_error = found - gains * np.vdot(found, found) / np.vdot(found, gains)
    of_pose = error @ np.linalg.solve(calibration.pose_covariance.numpy(), error) / 6
    return of_pose, np.mean(np.abs(gain_error / calibration.gain_std.numpy().ravel()) ** 2)


def test_a_calibrated_surface_locates_as_well_as_a_perfect_one():
    calibration = usual()[2]
    assert not calibration.left_out and (calibration.gains.flatten() - torch.tensor(GAINS)).abs().max() < 0.1
    (frames, truth), (perfect, _) = measured(24, 1), measured(24, 1, gains=1, turn_deg=[0, 0, 0], shift=0)
    target = rms(distance(torchleo.locate(perfect), truth))
    assert rms(distance(torchleo.locate(frames, calibration=calibration), truth)) < 1.25 * target
    assert rms(distance(torchleo.locate(frames), truth)) > 3 * target


@pytest.mark.slow
def test_the_uncertainty_is_that_of_the_errors():
    draws, errors = np.random.default_rng(0), []
    for seed in range(10):
        gains = 1 + draws.normal(0, 0.15, (20, 2)) @ [1, 1j]
        surface = {"gains": gains, "turn_deg": draws.normal(0, 1, 3), "shift": draws.normal(0, 0.2, 3)}
        errors.append(squared_errors(torchleo.calibrate(*measured(8, seed, **surface)), **surface))
    # Means of 60 and of 400 squares, whose own standard deviations are 0.18 and about 0.1.
    pose, gains = np.mean(errors, 0)
    assert 0.55 < pose < 1.45 and 0.7 < gains < 1.3


@pytest.mark.parametrize(
    "case",
    [
        {"overrides": {"ris.profile": "beam"}},
        {"pilots": (np.arange(48)[:, None] + np.arange(64)) % 2 + 0j},
        {"echo": 0.3},
        {"gains": np.exp(2j * np.pi * np.random.default_rng(0).random(20))},
    ],
    ids=["beams", "comb", "echo", "scrambled"],
)
def test_other_profiles_grids_echoes_and_surfaces(case):
    calibration = torchleo.calibrate(*measured(12, 2, **case))
    assert max(squared_errors(calibration, case.get("gains", GAINS))) < 3
    assert calibration.ris_orientation_sigma_deg.max() < 1


def test_a_surface_that_is_wired_in_columns_keeps_its_prior_in_elevation():
    columns = np.exp(2j * np.pi * np.random.default_rng(0).random((48, 5))).repeat(4, 1)
    level = {"ris.own_profile": columns, "ris.yaw_deg": 0, "transmitter.position": [9, 30, 10], "user.z": [10, 10]}
    frames, truth = measured(10, 0, overrides=level, turn_deg=[0, 0, 1], shift=np.zeros(3))
    calibration = torchleo.calibrate(frames, truth)
    assert calibration.ris_orientation_sigma_deg[0] > 4 and calibration.turn_deg[0].abs() < 0.5
    assert (calibration.turn_deg[2] - 1).abs() < 3 * calibration.ris_orientation_sigma_deg[2] < 1


def test_bad_frames_are_left_out_and_named():
    frames, truth, _ = usual()
    samples, position = frames.samples[:16].clone(), truth.position[:16].clone()
    samples[0, 3, 3], position[1] = torch.nan, torch.nan
    samples[2] = torch.randn(48, 64, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    position[3, 0] += 3
    position[4, 1] *= -1
    position[5] += 0.3 * (position[5] - frames.setup.ris_position[0])
    with pytest.warns(InputWarning, match="6 of 16 frames were left out"):
        calibration = torchleo.calibrate(frames[:16].replace(samples=samples), position.numpy())
    reasons = ["NaN or infinity"] * 2 + ["no RIS path"] + ["position does not fit"] * 3
    assert calibration.left_out == dict(enumerate(reasons)) and max(squared_errors(calibration)) < 3


def test_frames_that_determine_nothing_are_refused():
    frames, truth = (part[:8] for part in usual()[:2])
    wandering = frames.replace(setup=frames.setup.replace(ris_position=truth.position))
    for arguments, message in (
        ((frames, None), "true position"),
        ((frames, truth[:3]), "8 frames but 3 positions"),
        ((frames, truth.position[:, [1, 0, 2]].abs()), "not where their true position puts it"),
        ((wandering, truth), "different surfaces"),
        (snapshots(tiny({"ris.profile": "fixed"}), 2, 80), "one fixed profile"),
        (torchleo.simulate(tiny({"ris.shape": [65, 64]}), render=False), "past the limit of 4096"),
    ):
        with pytest.raises(InputError, match=message):
            torchleo.calibrate(*arguments)


def test_frames_past_the_memory_budget_count_the_same(monkeypatch):
    frames, truth = torchleo.acquire(usual()[0]), usual()[1]
    frames = frames.replace(setup=frames.setup.replace(ris_position_sigma=[0.5, 0.5, 0]))
    whole = torchleo.calibrate(frames, truth)
    assert whole.ris_position[2] == pytest.approx(10, abs=1e-6)
    monkeypatch.setattr(calibrating, "_HELD_BYTES", 0)
    parts = calibrating.calibrate_from([lambda at=at: (frames[at], truth.position[at]) for at in np.s_[:16, 16:]])
    assert ((parts.gains - whole.gains).abs() < 0.3 * whole.gain_std).all()
    torch.testing.assert_close(parts.ris_orientation_sigma_deg, whole.ris_orientation_sigma_deg, rtol=0.1, atol=0)


def test_it_is_applied_once_and_only_to_its_own_surface():
    frames, _, calibration = usual()
    setup = frames.setup.replace(ris_profile=frames.setup.ris_profile[0])
    applied = calibration.apply(setup)
    assert applied.ris_profile.stride(0) == 0
    torch.testing.assert_close(applied.ris_orientation_sigma_deg[0], calibration.ris_orientation_sigma_deg)
    unmoved = dataclasses.replace(calibration, ris_position=setup.ris_position[0], ris_rotation=setup.ris_rotation[0])
    for one, other, message in (
        (calibration, applied, "only once"),
        (unmoved, unmoved.apply(setup), "only once"),
        (calibration, setup.replace(ris_shape=(4, 5)), "ris_shape"),
        (calibration, setup.replace(ris_spacing=(0.05, 0.05)), "ris_spacing"),
        (calibration, setup.replace(numerology=dataclasses.replace(setup.numerology, carrier_hz=2.01e9)), "carrier"),
        (calibration, setup.replace(ris_position=[0, 0, 10.01]), "ris_position"),
    ):
        with pytest.raises(InputError, match=message):
            one.apply(other)


def test_the_commands_and_their_file(tmp_path, capsys):
    frames, truth = (part[:6] for part in usual()[:2])
    source, out = tmp_path / "frames.npz", tmp_path / "surface.mat"
    torchleo.save_frames(source, frames, truth)
    code, printed, _ = command(capsys, "calibrate", source, "--out", out)
    assert code == 0 and "frames used: 6 of 6" in printed
    loaded = Calibration.load(out)
    assert max(squared_errors(loaded)) < 3
    assert np.array_equal(scipy.io.loadmat(out)["gains"], loaded.gains.numpy())
    rows = command(capsys, "locate", source, "--calibration", out)[1].splitlines()[1:]
    positions = np.array([row.split(",")[3:6] for row in rows], float)
    assert positions == pytest.approx(torchleo.locate(frames, calibration=out).position.numpy(), abs=1e-4)

    assert "exists already" in refusal(capsys, "calibrate", source, "--out", out)
    assert "is no calibration" in refusal(capsys, "locate", source, "--calibration", source)
    torchleo.save_frames(source, frames, overwrite=True)
    assert "true_position is missing" in refusal(capsys, "calibrate", source, "--out", out, "--overwrite")
    out.write_bytes(out.read_bytes()[:700])
    assert out.name in refusal(capsys, "locate", source, "--calibration", out)


def test_a_file_of_version_1_opens_and_a_spoilt_one_does_not(tmp_path):
    kept = DATA / "v1" / "calibration.npz"
    assert max(squared_errors(Calibration.load(kept))) < 3
    Calibration.load(kept).save(tmp_path / "again.npz")
    assert all(np.array_equal(value, np.load(kept)[name]) for name, value in np.load(tmp_path / "again.npz").items())
    for name, value, message in (
        ("calibration_version", 2, "reads only 1"),
        ("gains", np.array([{}]), "pickled"),
        ("gains", np.full((5, 4), np.nan), "NaN"),
        ("gain_std", np.ones(3), "shape"),
        ("ris_rotation", np.ones((3, 3)), "no rotation"),
        ("pose_covariance", -np.eye(6), "negative"),
    ):
        np.savez(tmp_path / "spoilt.npz", **{**np.load(kept), name: value})
        with pytest.raises(InputError, match=message):
            Calibration.load(tmp_path / "spoilt.npz")


def test_a_surface_seed_gives_every_frame_and_seed_the_same_surface():
    still = {"user.position": [1, 12, 1.5], "transmitter.position": [9, 30, 20], "ris.own_profile": np.eye(20) * 1j}

    def patterns(overrides, seed):
        gain = torchleo.simulate(tiny(still | overrides), 2, 60, seed, render=False)[1].paths.gain[:, 1]
        return gain / gain[:, :1]

    one = patterns(FLAWS, 0)
    torch.testing.assert_close(torch.cat([one, patterns(FLAWS, 1)]), one[:1].expand(4, -1), atol=1e-5, rtol=0)
    for other in (patterns(FLAWS | {"effects.surface_seed": 4}, 0), patterns({}, 0)):
        assert (other[0] - one[0]).abs().max() > 0.1
    anew = patterns(FLAWS | {"effects.surface_seed": "none"}, 0)
    assert (anew[0] - anew[1]).abs().max() > 0.1
    assert not tiny({"effects.surface_seed": 3}).effects.active
