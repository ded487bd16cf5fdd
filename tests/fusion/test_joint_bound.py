"""The joint bound, against the Fisher matrix of all samples by finite differences."""

import json

import pytest
import torch
from helpers import SMALL_FLAGS, C, command, small
from standing import standing

import torchleo
from torchleo.geometry.directions import rotation_about

FRAMES, TIME = 3, torch.tensor([0.3, 0.0, 1.0], dtype=torch.float64)
TINY = {"radio.subcarriers": 125, "radio.subcarrier_spacing_hz": 120e3, "radio.symbols": 16, "ris.shape": [4, 4]}
POSITION, SHIFT, TURN = slice(0, 3), slice(3, 6), slice(6, 9)
# Then each frame's c·clock bias and c·CFO, and its satellite's shift.
CLOCKS, SATELLITES = slice(9, 15), slice(15, 24)


@pytest.fixture(scope="module")
def case():
    """Frames, their truth, and the information on all 24 unknowns with each frame's gains eliminated."""
    frames, truth = standing(small("street", TINY), FRAMES, 70, whole=True)
    truth, setup = truth.replace(paths=None), frames.setup
    setup = setup.replace(ris_profile=setup.ris_profile.to(torch.complex128))

    def samples(change, gains=truth.gains):
        bias, cfo = change[CLOCKS].reshape(FRAMES, 2).T / C
        moved = setup.replace(
            ris_position=setup.ris_position + change[SHIFT],
            ris_rotation=rotation_about(change[TURN]) @ setup.ris_rotation,
            sat_position=setup.sat_position + change[SATELLITES].reshape(FRAMES, 3),
        )
        user = truth.replace(
            position=truth.position + change[POSITION],
            clock_bias=truth.clock_bias + bias,
            cfo=truth.cfo + cfo,
            gains=gains,
        )
        return torchleo.synthesize(moved, user, frames.pilots.to(torch.complex128)).samples.flatten()

    steps = torch.full((24,), 1e-3, dtype=torch.float64)
    steps[TURN] = 1e-4
    columns = [(samples(step) - samples(-step)) / (2 * step.sum()) for step in steps.diag()]
    units = torch.eye(2 * FRAMES, dtype=torch.complex128).reshape(-1, FRAMES, 2)
    of_gains = [samples(0 * steps, unit) for unit in units]
    jacobian, basis = torch.stack(columns, 1), torch.linalg.qr(torch.stack(of_gains, 1))[0]
    jacobian = jacobian - basis @ (basis.mH @ jacobian)
    return frames, truth, 2 * (jacobian.mH @ jacobian).real


def assert_agrees(bound, information, slopes, variances, frame):
    """For unknowns that move the 24 by `slopes`, and have priors of these variances."""
    precision = slopes.T @ information @ slopes + (1 / torch.tensor(variances, dtype=torch.float64)).diag()
    covariance = slopes @ torch.linalg.inv(precision) @ slopes.T
    clock = covariance.diagonal()[CLOCKS].reshape(FRAMES, 2)[frame].sqrt() / C
    assert (bound.covariance[0] - covariance[:3, :3]).norm() < 0.02 * covariance[:3, :3].norm()
    assert [float(bound.clock_bias), float(bound.cfo)] == pytest.approx(clock.tolist(), rel=0.02, abs=0)


def test_with_a_clock_for_each_frame_and_with_sigmas(case):
    frames, truth, information = case
    every, free = torch.eye(24, dtype=torch.float64), torch.inf
    plain = torchleo.joint_crlb(frames, truth)
    assert_agrees(plain, information, torch.cat([every[:, POSITION], every[:, CLOCKS]], 1), [free] * 9, 0)
    unsure = frames.setup.replace(ris_position_sigma=0.1, ris_orientation_sigma_deg=1.0, sat_position_sigma=5.0)
    hybrid = torchleo.joint_crlb(frames.replace(setup=unsure), truth)
    variances = [free] * 3 + [0.1**2] * 3 + [(torch.pi / 180) ** 2] * 3 + [free] * 6 + [5.0**2] * 9
    assert_agrees(hybrid, information, every, variances, 0)
    assert hybrid.position > 1.2 * plain.position


@pytest.mark.parametrize("walk_ppb", [0.0, 1.0])
def test_with_one_clock(case, walk_ppb):
    frames, truth, information = case
    # The clock is its state at time 0, and a kick to its bias and one to its CFO in each of many short steps.
    kicks = (torch.arange(200, dtype=torch.float64) + 0.5) / 200
    since = TIME[:, None] - torch.cat([kicks.new_zeros(1), kicks])
    after = (since >= 0).double()
    by_bias, by_cfo = torch.stack([after, 0 * after], 1), torch.stack([-since * after, after], 1)
    slopes = torch.zeros(24, 3 + 2 * 201, dtype=torch.float64)
    slopes[POSITION, :3], slopes[CLOCKS, 3:] = torch.eye(3), torch.cat([by_bias, by_cfo], -1).flatten(0, 1)
    kick = (C * 1e-9 * walk_ppb) ** 2 / 200 + 1e-20
    variances = [torch.inf] * 4 + [0.1**2 * kick] * 200 + [torch.inf] + [kick] * 200
    timed = frames.replace(setup=frames.setup.replace(frame_time=TIME))
    bound = torchleo.joint_crlb(timed, truth, cfo_walk_ppb=walk_ppb, range_sigma=0.0)
    assert_agrees(bound, information, slopes, variances, 1)


def test_one_frame_has_its_own_bound_and_no_path_has_none(case):
    frames, truth, _ = case
    joint, single = torchleo.joint_crlb(frames[0], truth[0]), torchleo.crlb(frames[0], truth[0])
    assert torch.allclose(joint.covariance, single.covariance, rtol=1e-6)
    blocked = torchleo.joint_crlb(frames, truth.replace(gains=truth.gains * torch.tensor([1, 0])))
    assert blocked.position.isinf() and blocked.reasons == ["a path carries no signal"]


def test_users_in_different_places_are_refused():
    with pytest.raises(torchleo.InputError, match="stands still"):
        torchleo.joint_crlb(*torchleo.simulate(small(), 2, 60, render=False))


def test_the_command_bounds_the_first_frames_user(capsys):
    flags = ["--count", 4, "--snr-db", 60, "--fuse", "--json", *SMALL_FLAGS]
    code, out, _ = command(capsys, "bound", "street", *flags)
    place = torchleo.simulate(small(), 1, 60, render=False)[1].position[0].tolist()
    own = torchleo.crlb(*torchleo.simulate(small("street", {"user.position": place}), 4, 60, render=False))
    summed = torch.linalg.inv(torch.linalg.inv(own.covariance).sum(0)).trace().sqrt()
    assert code == 0 and json.loads(out)["position"] == pytest.approx(float(summed), rel=1e-4)
