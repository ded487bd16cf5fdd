"""Several surfaces in one frame."""

import numpy as np
import pytest
import torch
from helpers import bound_by_finite_differences, covered, decibels, distance, over_bound, rms, small, snapshots

import torchleo

TINY = {"radio.subcarriers": 64, "radio.subcarrier_spacing_hz": 480e3, "radio.symbols": 32}
FOUR = {"ris3.position": [-12, 0, 8], "ris3.yaw_deg": -20, "ris3.shape": [8, 6], "ris4.position": [3, -4, 15]}
FOUR |= {"ris4.spacing": 0.06, "ris4.element": "isotropic"}
BEAMS = {"ris.profile": "beam", "ris2.profile": "beam"}
BLOCKED = {"effects.direct_blockage_db": float("inf")}


def test_a_frame_is_the_direct_path_plus_each_surfaces_own_and_the_first_keeps_its_draws():
    frames, truth = torchleo.simulate(small("two-ris", FOUR | TINY), 2, noise=False)
    expected = 0
    for index, setup in enumerate(frames.setup.surfaces):
        gains = truth.gains[:, [0, index + 1]] * torch.tensor([index == 0, 1])
        expected = expected + torchleo.synthesize(setup, truth.replace(gains=gains), frames.pilots).samples
    assert decibels(frames.samples - expected, expected) < -80
    alone, alone_truth = torchleo.simulate(small("street", TINY), 2, render=False)
    assert torch.equal(alone.setup.ris_profile, frames.setup.ris_profile)
    assert torch.allclose(alone_truth.gains, truth.gains[:, :2])
    assert not torch.equal(frames.setup.ris2_profile, frames.setup.ris_profile)


def test_each_surface_has_flaws_and_echoes_of_its_own():
    def gains(overrides):
        return torchleo.simulate(small("two-ris", TINY | overrides), 3, render=False)[1].paths.gain

    clean, blocked = gains({}), gains({"effects.ris_blockage_db": 20, "effects.ground_reflection": -0.5})
    assert blocked.shape[1] == 5 and torch.allclose(blocked[:, 1:3], clean[:, 1:3] / 10)
    same_place = {"ris2.position": [0, 1e-9, 10], "ris2.yaw_deg": 0, "ris.profile": "dft", "ris2.profile": "dft"}
    twins, flawed = (gains(same_place | {"radio.symbols": 100, "effects.failed_pixels": one}) for one in (0, 0.3))
    assert (
        decibels(twins[:, 1] - twins[:, 2], twins[:, 1])
        < -60
        < -20
        < decibels(flawed[:, 1] - flawed[:, 2], twins[:, 1])
    )


@pytest.mark.parametrize(
    "overrides",
    [
        FOUR,
        BEAMS,
        BLOCKED,
        {"radio.symbols": 12},
        {"user.speed": 20, "radio.subcarrier_spacing_hz": 15e3, "ris.near_field": True},
    ],
)
def test_the_bound_equals_that_of_the_simulators_jacobian(overrides):
    frames, truth = torchleo.simulate(small("two-ris", TINY | overrides), 1, 60)
    bound = torchleo.crlb(frames, truth)
    found = [bound.position.item(), bound.clock_bias.item(), bound.cfo.item()]
    expected = bound_by_finite_differences(frames, truth)
    assert found[0] == pytest.approx(expected[0], rel=0.01)
    # For a moving user the clocks' bounds leave out what the change of amplitude tells of the speed.
    assert found[1:] == pytest.approx(expected[1:], rel=0.06 if "user.speed" in overrides else 0.02, abs=0)
    fisher = torchleo.fisher_information(frames, truth, of="channel")
    assert len(set(fisher.unknowns)) == fisher.matrix.shape[-1]


@pytest.mark.parametrize(
    "overrides",
    [
        FOUR,
        BEAMS,
        BLOCKED,
        {"user.speed": 5},
        {"radio.pilots": "nr-prs", "radio.subcarriers": 240, "radio.symbols": 28},
    ],
)
def test_without_noise_the_joint_fit_is_exact(overrides):
    frames, truth = torchleo.simulate(small("two-ris", overrides), 2, 80, noise=False)
    for name in ("ml", "bayes"):
        fix = torchleo.locate(frames, name)
        assert distance(fix, truth).max() < 0.01 and (fix.clock_bias - truth.clock_bias).abs().max() < 1e-10


@pytest.mark.parametrize(("overrides", "snr_db"), [({}, 57), (BEAMS, 57), (BLOCKED, 72)])
@pytest.mark.slow
def test_ml_meets_the_joint_bound_and_bayes_is_no_worse(overrides, snr_db):
    scenario = small("two-ris", overrides)
    observed, truth = (torchleo.simulate if overrides is BLOCKED else snapshots)(scenario, 40, snr_db)
    ml, bayes = (torchleo.locate(observed, name) for name in ("ml", "bayes"))
    assert 0.7 < over_bound(ml, observed, truth) < 1.3
    assert over_bound(bayes, observed, truth) < 1.05 * over_bound(ml, observed, truth)
    for fix in (ml, bayes):
        assert fix.ok.double().mean() > 0.9 and covered(fix, truth) > 0.82


def test_one_surface_serves_where_the_other_is_dark_unless_the_direct_path_is_too():
    frames, truth = torchleo.simulate(small("two-ris"), 2, 75)
    noise = frames.samples - torchleo.synthesize(frames.setup, truth, frames.pilots).samples
    for kept, reason in (([1, 0, 1], "ok"), ([0, 1, 0], "direct path not detected")):
        signal = torchleo.synthesize(frames.setup, truth.replace(gains=truth.gains * torch.tensor(kept)), frames.pilots)
        fix = torchleo.locate(frames.replace(samples=signal.samples + noise))
        assert fix.reasons == [reason] * 2 and (reason != "ok" or distance(fix, truth).max() < 0.5)


@pytest.mark.parametrize("name", ["frames.npz", "frames.mat", "frames.sigmf-meta"])
def test_files_keep_every_surface(name, tmp_path):
    keys = FOUR | {"effects.ris_position_error": 0.1, "radio.symbols": 8, "radio.subcarriers": 64}
    frames, truth = torchleo.simulate(small("two-ris", keys), 3, 15)
    torchleo.save_frames(tmp_path / name, frames, truth)
    loaded = torchleo.load_frames(tmp_path / name)
    assert torch.equal(torchleo.load_truth(tmp_path / name).gains, truth.gains)
    for found, wanted in zip(loaded.setup.surfaces, frames.setup.surfaces, strict=True):
        for field in ("ris_shape", "ris_spacing", "ris_isotropic"):
            assert getattr(found, field) == getattr(wanted, field)
        for field in ("ris_position", "ris_rotation", "ris_profile", "ris_position_sigma"):
            assert torch.allclose(getattr(found, field), getattr(wanted, field))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ris2_rotation": None}, "lacks ris2_rotation"),
        ({"ris4_position": [0, 0, 1]}, "lacks ris3_shape"),
        ({"ris5_profile": np.ones((8, 4))}, "limit of 4 surfaces"),
        ({"ris2_shape": [3, 3]}, "ris2_profile has the shape"),
        ({"ris2_rotation": 2 * np.eye(3)}, "ris2_rotation is no rotation"),
        ({"true_gains": np.ones((1, 2))}, "true_gains has the shape"),
    ],
)
def test_a_faulty_further_surface_is_named(changes, message, tmp_path):
    torchleo.save_frames(tmp_path / "a.npz", *torchleo.simulate(small("two-ris", TINY | {"radio.symbols": 8}), 1, 15))
    arrays = {**np.load(tmp_path / "a.npz"), **changes}
    assert arrays["format_version"] == 2
    np.savez(tmp_path / "b.npz", **{name: value for name, value in arrays.items() if value is not None})
    with pytest.raises(torchleo.InputError, match=message):
        torchleo.load_frames(tmp_path / "b.npz")


def test_surfaces_are_added_and_changed_by_name_and_survive_slicing():
    setup = torchleo.simulate(small("street", TINY), 3, render=False)[0].setup
    second = {
        "ris2_shape": [2, 3],
        "ris2_position": [5, 0, 4],
        "ris2_rotation": np.eye(3),
        "ris2_profile": np.ones((32, 6)) + 0j,
    }
    both = setup.replace(**second).replace(ris2_position=[[6, 0, 4], [7, 0, 4], [8, 0, 4]])
    assert type(both).cat([both[2], both[:1]]).ris2_position[:, 0].tolist() == [8, 6]
    assert not hasattr(both, "ris3_position")
    with pytest.raises(torchleo.InputError, match="needs ris2_shape"):
        setup.replace(ris2_position=[5, 0, 4])
    with pytest.raises(torchleo.InputError, match="ris2_profile has the shape"):
        both.replace(ris2_shape=[3, 3]).check(3)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"ris4.position": [1, 0, 3]}, "ris3 is missing"),
        ({"ris2.yaw_deg": 180}, "ris2: the user .* is behind"),
        ({"ris2.position": [0, 0, 10]}, "earlier surface"),
        ({"ris2.near_field": True}, "follow ris.near_field"),
    ],
)
def test_a_faulty_scenario_names_the_surface(overrides, message):
    with pytest.raises(torchleo.InputError, match=message):
        torchleo.Scenario.load("two-ris", overrides)


def test_a_user_is_tracked_by_both_surfaces_at_the_posterior_bound():
    scenario = small("two-ris", {"sequence.steps": 4, "user.speed": 2, "effects.ris_orientation_error_deg": 0.1})
    observed, truth = snapshots(scenario, 4 * scenario.frames_per_user, 65)
    fix, bound = torchleo.track(observed), torchleo.posterior_bound(observed, truth)
    assert fix.ok.all() and 0.4 < rms(distance(fix, truth) / bound.position) < 1.6
