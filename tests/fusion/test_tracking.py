"""The filter, the smoother and their bound: against batch least squares, finite differences and statistics."""

import csv
import io

import numpy as np
import pytest
import torch
from helpers import SMALL, C, command, distance, refusal, rms, sigmas, snapshots

import torchleo
from torchleo import Motion, Status
from torchleo.estimators.fix import REGION_95
from torchleo.fusion.tracking import tracker
from torchleo.fusion.tracking.dynamics import Dynamics
from torchleo.fusion.tracking.kalman import Belief, Transition, updated, whitener
from torchleo.fusion.tracking.observation import expected
from torchleo.model.rays import delays_and_dopplers

RADIO = {"radio.subcarriers": 125, "radio.subcarrier_spacing_hz": 240e3, "radio.cp_fraction": 0.25, "radio.symbols": 32}


def scenario_of(name, steps, keys=None):
    return torchleo.Scenario.load(name, RADIO | {"sequence.steps": steps} | (keys or {}))


def sequences(name, steps, users, snr_db, keys=None):
    scenario = scenario_of(name, steps, keys)
    return snapshots(scenario, users * scenario.frames_per_user, snr_db)


def covered(fix, truth):
    return float((sigmas(fix, truth).square() < REGION_95).double().mean())


def test_filter_and_smoother_equal_least_squares_over_all_steps():
    """Also with a singular information, and with an error that all measurements share."""
    rng, steps = np.random.default_rng(0), 4
    move, noise = np.eye(3) + 0.3 * rng.normal(size=(3, 3)), np.diag([0.5, 1.0, 2.0])
    roots, seen, shared = rng.normal(size=(steps, 2, 3)), rng.normal(size=(steps, 3)), rng.normal(size=(steps, 3, 1))
    normal, weights = np.zeros((3 * steps, 3 * steps)), np.zeros((3 * steps, 3 * steps))
    normal[:3, :3] = np.eye(3)
    for step, root in enumerate(roots):
        weights[3 * step : 3 * step + 3, 3 * step : 3 * step + 3] = root.T @ root
        if step:
            link = np.hstack([-move, np.eye(3)])
            normal[3 * step - 3 : 3 * step + 3, 3 * step - 3 : 3 * step + 3] += link.T @ np.linalg.inv(noise) @ link
    covariance = np.linalg.inv(normal + weights)
    mean, drift = covariance @ weights @ seen.ravel(), covariance @ weights @ shared.reshape(-1, 1)
    covariance += drift @ drift.T

    def one(values):
        return torch.tensor(values)[None]

    belief, back = Belief(one(np.zeros(3)), one(np.eye(3)), one(np.zeros((3, 1)))), []
    for step, root in enumerate(roots):
        if step:
            forwards = Transition.with_noise(one(move), one(noise), belief)
            back.append(forwards.reversed_for(belief))
            belief = forwards(belief)
        whiten = whitener(one(root.T @ root))
        belief = updated(belief, whiten, (one(seen[step]) - belief.mean) @ whiten[0].T, whiten @ one(shared[step]))[0]
    for step in reversed(range(steps)):
        own = slice(3 * step, 3 * step + 3)
        assert belief.mean[0].numpy() == pytest.approx(mean[own])
        assert belief.total_covariance[0].numpy() == pytest.approx(covariance[own, own])
        belief = back[step - 1](belief)


def test_the_predicted_paths_are_the_simulators_and_their_slopes_the_finite_differences():
    snapshot, truth = sequences("drive", 1, 1, 60, {"effects.sat_velocity_error": 1})
    setup, slot = snapshot.setup, torch.zeros(1, dtype=torch.int64)
    dynamics = Dynamics.of(Motion(), setup)
    clock = C * torch.stack([truth.clock_bias, truth.cfo], -1)
    mean = torch.cat([truth.position, clock, truth.velocity, torch.zeros(1, 7)], -1)

    def by_simulator(state):
        user = truth.replace(position=state[:, :3], clock_bias=state[:, 3] / C, cfo=state[:, 4] / C)
        moved = setup.replace(
            sat_position=setup.sat_position + state[:, 9:12], sat_velocity=setup.sat_velocity + state[:, 12:]
        )
        delay, doppler = delays_and_dopplers(moved, user.replace(velocity=state[:, 5:8]))
        return C * torch.cat([delay - doppler * setup.numerology.mid_time + state[:, 8:9] / C, doppler], -1)[0]

    paths = expected(dynamics, setup, mean, slot, 1)
    assert torch.allclose((paths.relative + paths.direct @ paths.common[0].T)[0, :4], by_simulator(mean), 0, 1e-4)
    differences = [(by_simulator(mean + step) - by_simulator(mean - step)) / 0.02 for step in 0.01 * torch.eye(15)]
    assert torch.allclose(paths.slopes[0, :4], torch.stack(differences, -1), 0, 2e-3)


def test_the_bound_is_the_textbook_recursion_on_the_fisher_matrices():
    snapshot, truth = sequences("drive", 6, 1, 60, {"sequence.blockage": [0.3, 0.5]})
    bound = torchleo.posterior_bound(snapshot, truth, Motion(acceleration_noise=2, atmosphere_sigma=0))
    units = np.array([1, 1, 1, C, C, 1, 1, 1])
    move, noise = np.eye(8), np.zeros((8, 8))
    for value, rate, sign, walk in ((0, 5, 1, 2), (1, 6, 1, 2), (2, 7, 1, 0.2), (3, 4, -1, 0.6e-9 * C)):
        move[value, rate] = 0.1 * sign
        noise[np.ix_([value, rate], [value, rate])] = walk**2 * np.array([[1e-3 / 3, sign / 200], [sign / 200, 0.1]])
    noise[3, 3] += 0.1 * (0.3e-9 * C) ** 2
    information = np.diag([0, 0, 0, 0, 0, 2 / 15**2, 2 / 15**2, 1 / 0.75**2])
    for step, fisher in enumerate(torchleo.fisher_information(snapshot, truth).matrix.numpy()):
        covariance = np.linalg.inv(information + fisher / np.outer(units, units))
        assert bound.position[step] == pytest.approx(np.trace(covariance[:3, :3]) ** 0.5, rel=1e-3)
        information = np.linalg.inv(move @ covariance @ move.T + noise)


@pytest.mark.slow
def test_on_its_own_motion_it_meets_the_bound_through_a_blockage_and_a_handover():
    keys = {"sequence.motion": "white-acceleration", "sequence.blockage": [0.2, 0.3], "sequence.handover": 0.3}
    snapshot, truth = sequences("drive", 5, 24, 62, keys | {"user.cfo_ppm": 2.4})
    motion = Motion(acceleration_noise=1)
    running = torchleo.Tracker(motion, smooth=True)
    for smooth, fix in enumerate([running.update(snapshot), running.smoothed()]):
        bound = torchleo.posterior_bound(snapshot, truth, motion, smooth=bool(smooth))
        # A user's errors are correlated, so these are about three standard errors.
        assert rms(distance(fix, truth)) == pytest.approx(rms(bound.position), rel=0.3) and covered(fix, truth) > 0.85
        assert (fix.status[2::5] == Status.COASTING).all() and fix.ok.sum() >= 24 * 4 - 2
        assert ((fix.clock_bias - truth.clock_bias).abs() < 4 * fix.clock_bias_std).all()
        assert rms((fix.cfo - truth.cfo) / fix.cfo_std) < 1.3
    assert rms(fix.velocity - truth.velocity) < 1


@pytest.mark.slow
def test_the_error_of_the_surfaces_pose_does_not_average_away():
    keys = {"effects.ris_position_error": 0.2, "effects.ris_orientation_error_deg": 1}
    snapshot, truth = sequences("street", 3, 40, 85, keys)
    fix = torchleo.track(snapshot, Motion(max_speed=0))
    spread = fix.covariance.diagonal(dim1=1, dim2=2).sum(-1)
    assert (spread[2::3] > 0.8 * spread[::3]).all() and not fix.velocity.any()
    # The mean of 40 χ² with three degrees of freedom has a standard deviation of 0.39.
    assert sigmas(fix[2::3], truth[2::3]).square().mean() == pytest.approx(3, abs=1.1)


def test_the_prediction_finds_frames_that_are_too_weak_alone_and_spares_the_grid_search(monkeypatch):
    scenario, searched = scenario_of("street", 3, {"user.position": [-4, 12, 1.5], "radio.symbols": 64}), []
    frames, truth = torchleo.simulate(scenario, 3 * 8, [60, 60, 44] * 8)
    everywhere = tracker.search_everywhere
    monkeypatch.setattr(
        tracker, "search_everywhere", lambda part, *rest: searched.append(len(part)) or everywhere(part, *rest)
    )
    fix = torchleo.track(frames, Motion(max_speed=0))
    assert torchleo.locate(frames[2::3]).ok.sum() <= 2 and fix.ok[2::3].sum() >= 6 and searched == [8, 8]
    assert sigmas(fix, truth).max() < 4.5


def test_bad_frames_are_flagged_and_a_lost_track_is_found_again():
    """The first user has one frame of a stranger and one of NaN. The second becomes a stranger for good."""
    scenario = scenario_of("street", 4)
    (frames, truth), (others, elsewhere) = (torchleo.simulate(scenario, 8, 65, seed) for seed in (0, 1))
    own = torch.tensor([True, False, True, True, True, False, False, False])
    frames, truth = frames.where(own, others), truth.where(own, elsewhere)
    frames.samples[2] = torch.nan
    running, ok, outlier = torchleo.Tracker(Motion(max_speed=0), smooth=True), Status.OK, Status.OUTLIER
    for fix in (running.update(frames.replace(setup=frames.setup.replace(sat_id=None))), running.smoothed()):
        assert fix.status.tolist() == [ok, outlier, Status.COASTING, ok, ok, outlier, outlier, ok]
        assert sigmas(fix, truth)[fix.ok].max() < 4


def test_users_are_tracked_alike_in_blocks_in_any_order_and_without_the_satellites_numbers():
    snapshot, _ = sequences("street", 1, 2, 65, {"sequence.satellites": 2, "effects.sat_position_error": 10})
    snapshot = snapshot.replace(setup=snapshot.setup.replace(frame_time=[0, 1e-3, 0, 1e-3]))
    order, running = torch.tensor([3, 1, 0, 2]), torchleo.Tracker(Motion(max_speed=0), smooth=True)
    together = torchleo.track(snapshot[order], Motion(max_speed=0), smooth=True)
    anonymous = snapshot.replace(setup=snapshot.setup.replace(sat_id=None))
    for part in ([0, 2], [3, 1]):
        running.update(anonymous[part])
    assert together.ok.all() and torch.allclose(running.smoothed().position[[2, 3, 0, 1]], together.position, atol=1e-4)
    with pytest.raises(torchleo.InputError, match="frame_time goes back"):
        running.update(anonymous[:1])


def test_the_command_tracks_a_users_own_file_and_says_what_one_lacks(tmp_path, capsys):
    frames, truth = torchleo.simulate(scenario_of("drive", 2), 2, 85)
    torchleo.save_frames(tmp_path / "whole.npz", frames)
    with np.load(tmp_path / "whole.npz") as file:
        own = {name: file[name] for name in file if not name.startswith(("prior", "max", "user_id", "sat_id"))}
    np.savez(tmp_path / "own.npz", **own | {"frame_time": own["frame_time"] + 1.7e9})
    code, out, _ = command(capsys, "track", tmp_path / "own.npz", "--smooth", "--plot", tmp_path / "path.svg")
    rows = list(csv.DictReader(io.StringIO(out)))
    assert code == 0 and [row["status"] for row in rows] == ["ok"] * 2 and (tmp_path / "path.svg").stat().st_size
    assert [float(row["velocity_x"]) for row in rows] == pytest.approx(truth.velocity[:, 0].tolist(), abs=1)
    np.savez(tmp_path / "still.npz", **own | {name: own[name][0] for name in ("sat_position", "sat_velocity")})
    assert "sat_position stays the same" in refusal(capsys, "track", tmp_path / "still.npz", "--max-speed", 0)
    del own["frame_time"]
    np.savez(tmp_path / "timeless.npz", **own)
    assert "needs frame_time" in refusal(capsys, "track", tmp_path / "timeless.npz")


def test_evaluate_gives_the_errors_against_time():
    scenario = scenario_of("street", 2)
    results = torchleo.evaluate(scenario, snr_db=65, trials=3, device="cpu")
    frames, truth = torchleo.simulate(scenario, 6, 65)
    errors = distance(torchleo.locate(frames), truth).reshape(3, 2)
    rmse = {(row["estimator"], row["time"]): row["rmse"] for row in results.over_time}
    assert [rmse["ml", 0], rmse["ml", 0.1]] == pytest.approx([rms(step) for step in errors.T])
    assert (rmse["filter", 0], rmse["filter", 0.1]) == pytest.approx((rmse["ml", 0], rmse["smoother", 0]), rel=0.02)
    assert results.column("crlb", "smoother") == pytest.approx(results.column("crlb", "ml") / 2**0.5, rel=0.05)


def test_a_single_frame_gives_a_velocity():
    """A frame of 1 ms tells only the part that changes the difference of the two paths' lengths."""
    snapshot, truth = snapshots(torchleo.Scenario.load("street", SMALL | {"user.speed": 15}), 1, 90)
    setup = snapshot.setup
    along = sum(one / one.norm() for one in (truth.position - setup.ris_position, setup.sat_position))
    assert ((torchleo.locate(snapshot, "bayes").velocity - truth.velocity) * along).sum().abs() < 0.5
    assert torchleo.Fix.from_position(truth.position).velocity.isnan().all()
