"""`fuse`, against the truth and the joint bound."""

import json

import pytest
import torch
from helpers import command, distance, refusal, sigmas, small
from standing import standing

import torchleo
from torchleo import Snapshot, Status
from torchleo.estimators.prior import PositionPrior
from torchleo.fusion.information import cost_of
from torchleo.fusion.posterior import prior_cost

TINY = {"radio.subcarriers": 250, "radio.subcarrier_spacing_hz": 120e3, "radio.symbols": 32, "ris.shape": [6, 6]}
PLACE = torch.tensor([[2.0, 12.0, 1.5]], dtype=torch.float64)
TIME = 0.1 * torch.arange(6, dtype=torch.float64)


def frames_of(count, snr_db, overrides=None, preset="street", position=PLACE, **more):
    return standing(small(preset, TINY | (overrides or {})), count, snr_db, position=position, **more)


def std(fix):
    return float(fix.covariance[0].trace().sqrt())


def test_weak_frames_reach_the_bound_and_outvote_strong_wrong_ones():
    weak, truth = frames_of(24, 47)
    others = [frames_of(1, 85, seed=1, position=PLACE + torch.tensor(step))[0] for step in ([-6, 5, 0], [2, 0, 0])]
    own = frames_of(2, 85, seed=2)[0]
    wrong_satellite = own[0].replace(setup=own.setup[0].replace(sat_position=own.setup.sat_position[1]))
    wrong_profile = own[0].replace(setup=own.setup[0].replace(ris_profile=own.setup.ris_profile[1]))
    fix, report = torchleo.fuse(Snapshot.cat([*others, wrong_satellite, wrong_profile, weak]), return_report=True)
    assert report.status.tolist() == [Status.OUTVOTED] * 3 + [Status.MODEL_MISFIT] + [Status.OK] * 24
    assert len(fix) == 1 and fix.ok and sigmas(fix, truth[0]) < 3.5
    assert 0.8 < std(fix) / float(torchleo.joint_crlb(weak, truth).position) < 1.5
    assert report.score[4:].mean() < 12
    assert report.reference.nonzero().tolist() == [[4]]
    assert (fix.clock_bias - truth.clock_bias[0]).abs() < 4 * fix.clock_bias_std


def test_one_frame_gives_the_fix_of_ml():
    frame, _ = frames_of(1, 55, {"ris.profile": "beam"})
    fused, single = torchleo.fuse(frame), torchleo.locate(frame)
    assert fused.ok and sigmas(fused, single) < 0.05
    assert torch.allclose(fused.gains, single.gains, rtol=0.02)
    for name in ("covariance", "clock_bias_std", "cfo_std", "azimuth_std", "elevation_std"):
        assert (getattr(fused, name) - getattr(single, name)).norm() < 0.05 * getattr(single, name).norm(), name


def test_noise_is_not_detected_and_bayes_then_gives_the_prior():
    frames, _ = frames_of(6, 60, {"effects.ris_blockage_db": float("inf")})
    fix, report = torchleo.fuse(frames, "bayes", return_report=True)
    assert fix.reasons == ["RIS path not detected"] and report.score.mean() < 5
    assert torch.equal(fix.covariance, torchleo.locate(frames[0], "prior").covariance)


def test_the_error_of_the_pose_does_not_average_away_and_the_prior_counts_once():
    frames, truth = frames_of(
        6, 85, {"effects.ris_orientation_error_deg": 1, "effects.ris_position_error": 0.05}, one_satellite=True
    )
    prior = frames.setup.prior.replace(region=None, rough_fix=PLACE + 0.1, rough_fix_sigma=[0.5] * 3)
    fix = torchleo.fuse(frames.replace(setup=frames.setup.replace(prior=prior)), "bayes")
    # The pose rules the error, so one frame tells as much as six.
    of_one = torchleo.joint_crlb(frames[0], truth[0]).covariance[0]
    expected = torch.linalg.inv(torch.linalg.inv(of_one) + torch.eye(3) / 0.5**2)
    assert fix.ok and sigmas(fix, truth[0]) < 3.5
    assert (fix.covariance[0] - expected).norm() < 0.1 * expected.norm()


def test_a_box_gives_the_moments_of_rejection_sampling():
    root = torch.tensor([[1.0, 0, 0], [0.5, 1, 0], [0.2, -0.6, 0.4]], dtype=torch.float64)
    low, high = torch.tensor([[[-5.0, -5, 0]], [[5, 0.8, 1]]], dtype=torch.float64)[:, None]
    drawn = torch.randn(200_000, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) @ root.T
    drawn = drawn[((drawn > low[0]) & (drawn < high[0])).all(-1)]
    cost = cost_of(torch.block_diag(torch.eye(2), torch.linalg.inv(root @ root.T)), root.new_zeros(5))
    cost = cost + prior_cost(PositionPrior(0 * low, 0 * low + 1e3, low, high), root.new_zeros(3), cost)
    covariance = torch.linalg.inv(cost[2:5, 2:5])
    assert torch.allclose(-covariance @ cost[2:5, 5], drawn.mean(0), atol=0.02)
    assert torch.allclose(covariance, drawn.T.cov(), atol=0.02)


def test_echoes_and_flaws_do_not_average_away():
    frames, truth = frames_of(12, 80, preset="urban", one_satellite=True)
    fix = torchleo.fuse(frames)
    assert fix.ok and sigmas(fix, truth[0]) < 3.5
    assert distance(fix, truth[0]) > 5 * torchleo.joint_crlb(frames, truth).position


def test_one_clock_sharpens_the_fix_and_may_jump():
    ideal = {"cfo_walk_ppb": 0, "range_sigma": 0}
    # The bias passes the end of its period between the frames.
    pinned = {"user.clock_bias": -4e-6, "user.max_clock_bias": 4.1e-6, "user.cfo_ppm": 1}
    time = 0.1 * torch.arange(12, dtype=torch.float64)
    frames, truth = frames_of(12, 55, pinned, time=time, clock_error=(time > 0.75) * 1e-7)
    fix, report = torchleo.fuse(frames, return_report=True, **ideal)
    own_clocks = torchleo.joint_crlb(frames.replace(setup=frames.setup.replace(frame_time=None)), truth)
    assert report.clock_restarts.nonzero().tolist() == [[8]]
    assert fix.ok and sigmas(fix, truth[0]) < 3.5 and std(fix) < own_clocks.position / 3
    assert (fix.cfo - truth.cfo[0]).abs() < 4 * fix.cfo_std


def test_a_user_who_walks_is_flagged():
    path = PLACE + TIME[:, None] * torch.tensor([3.0, 0, 0])
    fix, _ = torchleo.fuse(frames_of(6, 62, position=path)[0], return_report=True)
    assert fix.status == Status.FRAMES_DISAGREE and fix.covariance.isinf().all()


def test_the_command_gives_one_row_and_names_the_bad_frames(tmp_path, capsys):
    # The clock is far worse than is allowed for.
    frames, truth = frames_of(6, 65, whole=True, time=TIME, clock_error=1e-8 * torch.tensor([0, 1, 0, -1, 2, 0]))
    samples = frames.samples.clone()
    samples[0, 3, 3], samples[2] = torch.nan, 0
    torchleo.save_frames(tmp_path / "frames.npz", frames.replace(samples=samples))
    code, out, err = command(
        capsys, "locate", tmp_path / "frames.npz", "--fuse", "--json", "--range-sigma", 0, "--cfo-walk-ppb", 0
    )
    row = json.loads(out)
    assert (code, row["status"], row["frame"], row["frames_used"], row["left_out"]) == (0, "ok", 1, 4, "0 2")
    assert "(non-finite samples): 0" in err and "(no signal): 2" in err and "clock does not run on into 3" in err
    fix = torchleo.Fix.from_position(torch.tensor([row["position"]]))
    assert distance(fix, truth[0]) < 3 * torchleo.joint_crlb(frames[:3], truth[:3]).position
    assert "no likelihood" in refusal(capsys, "locate", tmp_path / "frames.npz", "--fuse", "--estimator", "paper")
    assert "go with --fuse" in refusal(capsys, "locate", tmp_path / "frames.npz", "--range-sigma", 1)


@pytest.mark.parametrize(
    ("frames", "keys", "words"),
    [
        ([], {}, "no frames"),
        ([1], {}, "not int"),
        ([], {"estimator": "regression"}, "ml, bayes or learned"),
        ([], {"cfo_walk_ppb": -1}, "from 0"),
    ],
)
def test_bad_arguments_are_refused(frames, keys, words):
    with pytest.raises(torchleo.InputError, match=words):
        torchleo.fuse(frames, **keys)
