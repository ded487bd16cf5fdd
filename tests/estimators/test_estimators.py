"""An RMSE over n frames has a sampling error of about 1/√(2n), more where bounds differ; limits allow for it."""

import dataclasses
import functools
import math
import sys
from pathlib import Path

import numpy as np
import numpy_baseline
import pytest
import torch
from helpers import distance, oracle_frame, rms, sigmas, small, snapshots
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import torchleo
from torchleo import Status
from torchleo.estimators.bayes.estimator import posterior
from torchleo.estimators.ml.estimator import solve
from torchleo.estimators.paper.fft_peaks import coherent_peak, noncoherent_peak, padded_size
from torchleo.locating import locate_each, resolve
from torchleo.signal.levels import Levels

ALL = ["paper", "ml", "bayes", "learned", "regression"]


@pytest.mark.parametrize(("preset", "snr_db"), [("street-beam", 55), ("street", 35)])
@pytest.mark.slow
def test_paper_follows_the_plain_algorithm_in_success_and_in_failure(preset, snr_db, monkeypatch):
    monkeypatch.setattr("torchleo.estimators.paper.fft_peaks._FFT_SIZE", 2048)
    frames, truth = torchleo.simulate(small(preset), count=3, snr_db=snr_db)
    fix = torchleo.locate(frames, "paper")
    for index in range(3):
        expected = numpy_baseline.algorithm_1(oracle_frame(frames, truth, index), fft_size=2048)
        # A step or two of the last grid. On a peak of noise, kilometres off, summing sub-bands moves it by centimetres.
        tolerance = [2e-11, 2e-11 if snr_db > 50 else 2e-10, 3e-11, 3e-11, 1e-3, 1e-3]
        assert (np.abs(fix.channel.stacked()[index].numpy() - expected["channel"]) < tolerance).all()
        assert np.allclose(fix.position[index], expected["position"], rtol=2e-3, atol=0.02)
        assert np.allclose(fix.gains[index], expected["gains"], rtol=0.02, atol=0)


@pytest.mark.parametrize("overrides", [{}, {"ris.roll_deg": 90}])
def test_ml_finds_a_user_near_a_null_of_the_beams(overrides):
    """Users 2 to 5 m to the side of where the beams aim, along either axis of the surface, and no noise."""
    frames, truth = torchleo.simulate(small("street-beam", overrides), 96, 80, noise=False)
    position = truth.position.clone()
    position[:, 0] = frames.setup.prior.rough_fix[:, 0] + torch.linspace(2, 5, len(truth))
    truth = truth.replace(position=position, gains=None)
    fix = torchleo.locate(torchleo.synthesize(frames.setup, truth, frames.pilots))
    assert (distance(fix, truth) > 0.01).sum() <= 1


@pytest.mark.parametrize(("preset", "snr_db"), [("street-beam", 65), ("urban", 55)])
@pytest.mark.slow
def test_paper_is_not_confident_on_a_sidelobe_or_an_echo(preset, snr_db):
    frames, truth = torchleo.simulate(small(preset), 60, snr_db)
    fix = torchleo.locate(frames, "paper")
    assert (distance(fix, truth) > 2).sum() >= 3
    assert (fix.ok & (sigmas(fix, truth) > 5)).sum() <= 1


def test_paper_aliases_beyond_3_5_ppm_and_ml_does_when_told_no_better():
    frames, truth = torchleo.simulate(torchleo.Scenario.load("paper-beam", {"user.cfo_ppm": 4.0}), snr_db=70)
    assert abs(torchleo.locate(frames, "paper").cfo - truth.cfo) > 6e-6
    assert not torchleo.locate(frames, max_cfo_ppm=3).ok.any()
    assert distance(torchleo.locate(frames, max_cfo_ppm=20), truth) < 0.05


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"ris.profile": "beam"},
        {
            "ris.shape": [16, 6],
            "ris.yaw_deg": 20,
            "ris.tilt_deg": 2,
            "ris.roll_deg": 40,
            "satellite.elevation_deg": [30, 60],
        },
        {"ris.shape": [32, 32], "ris.profile": "beam", "ris.beam_sigma": [0.3, 0.3, 0.3]},
        {"radio.subcarriers": 509, "radio.symbols": 37},
        {"radio.pilots": "ones"},
        {"radio.carrier_hz": 20e9, "radio.subcarrier_spacing_hz": 120e3},
        {"user.max_clock_bias": 8e-6, "user.max_cfo_ppm": 60},
        {"user.x": [-90, 90], "user.y": [30, 120]},
        {"user.x": [-30, 30], "user.y": [6, 7]},
        {
            "satellite.true_range": True,
            "satellite.elevation_deg": 80,
            "radio.subcarrier_spacing_hz": 15e3,
            "radio.symbols": 256,
        },
    ],
)
def test_ml_without_noise_is_exact(overrides):
    frames, truth = torchleo.simulate(small("street", overrides), count=6, snr_db=70, noise=False)
    fix = torchleo.locate(frames)
    assert fix.ok.all()
    assert (distance(fix, truth) < (0.01 * torchleo.crlb(frames, truth).position).clamp_min(2e-3)).all()
    assert (fix.cfo - truth.cfo).abs().max() < 1e-11
    assert torch.allclose(fix.gains, truth.gains, rtol=0.01, atol=0)


@pytest.mark.parametrize(
    ("preset", "snr_db"), [("paper-random", 52), ("paper-beam", 42), ("street", 70), ("street-beam", 70)]
)
@pytest.mark.slow
def test_ml_reaches_the_bound_with_an_honest_covariance(preset, snr_db):
    frames, truth = torchleo.simulate(small(preset), count=400, snr_db=snr_db)
    fix, bound = torchleo.locate(frames), torchleo.crlb(frames, truth)
    assert fix.ok.double().mean() > 0.97
    assert rms(distance(fix, truth) / bound.position) == pytest.approx(1, abs=0.12)
    for name in ("clock_bias", "cfo"):
        error = getattr(fix, name) - getattr(truth, name)
        assert rms(error / getattr(bound, name)) == pytest.approx(1, abs=0.12)
        assert rms(error / getattr(fix, f"{name}_std")) == pytest.approx(1, abs=0.12)
    assert 0.91 < (sigmas(fix, truth) ** 2 < stats.chi2.ppf(0.95, 3)).double().mean() < 0.98


@pytest.mark.slow
def test_ml_follows_a_moving_user_only_when_told():
    observed, truth = snapshots(torchleo.Scenario.load("street", {"user.speed": 30, "radio.subcarriers": 500}), 48, 65)
    assert rms(distance(torchleo.locate(observed), truth) / torchleo.crlb(observed, truth).position) < 1.3
    assert torchleo.locate(observed, max_speed=0).ok.double().mean() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "blockage_db"), [(46, 0), (44, math.inf)])
def test_bayes_equals_a_brute_force_posterior(snr_db, blockage_db):
    """On a dense grid, with whole frames from the oracle. The direct path's delay and Doppler are nearly known."""
    overrides = {"radio.subcarriers": 64, "radio.subcarrier_spacing_hz": 480e3, "radio.symbols": 32, "user.z": 1.5}
    overrides |= {"user.y": [8, 16], "effects.ris_blockage_db": blockage_db, "link.gain_uncertainty": 0}
    frames, truth = torchleo.simulate(small("street", overrides), count=3, snr_db=snr_db)
    fix = torchleo.locate(frames, "bayes")
    grid = np.stack(np.meshgrid(np.arange(-7.8, 8, 0.4), np.arange(8.2, 16, 0.4), [1.5]), -1).reshape(-1, 3)
    for index in range(3):
        frame, logs = oracle_frame(frames, truth, index), []
        true = numpy_baseline.channel_parameters(
            frame, frame["true_position"], frame["true_clock_bias"], frame["true_cfo"]
        )
        direct = numpy_baseline.path_samples(frame, 1.0, true[0], true[2])
        for point in grid:
            channel = numpy_baseline.channel_parameters(frame, point, 0.0, frame["true_cfo"])
            channel[:2] += true[0] - channel[0]
            ris = numpy_baseline.samples_from_channel(frame, channel, [0, 1])
            ris -= direct * np.vdot(direct, ris) / np.vdot(direct, direct)
            facing = [numpy_baseline.local_direction(frame, end)[1] for end in (point, frame["sat_position"])]
            ratio = 0.1499 / 4 * np.prod(facing) ** 0.285 / np.linalg.norm(point - frame["ris_position"])
            amplitude = ratio * abs(frame["true_gains"][0])
            matched = 2 * amplitude * abs(np.vdot(ris, frame["samples"]))
            logs.append(matched + np.log(special.i0e(matched)) - amplitude**2 * np.vdot(ris, ris).real)
        # The path is blocked with a chance of 0.3%, and the likelihood ratio is then 1.
        weights = special.softmax(np.logaddexp(np.log(0.997) + np.array(logs), np.log(0.003)))
        mean = weights @ grid
        spread = math.sqrt(weights @ np.square(grid - mean).sum(-1))
        assert np.linalg.norm(fix.position[index].numpy() - mean) < 0.2 * spread
        assert fix.covariance[index].trace().sqrt().item() == pytest.approx(spread, rel=0.25)


@pytest.mark.parametrize("preset", ["street", "street-beam"])
@pytest.mark.parametrize("snr_db", [30, 45, 60, 90])
@pytest.mark.slow
def test_bayes_is_no_worse_than_ml_or_the_prior_and_knows_its_error(preset, snr_db):
    observed, truth = snapshots(small(preset), 192, snr_db)
    fixes = {name: torchleo.locate(observed, name) for name in ("ml", "bayes", "prior")}
    errors = {name: rms(distance(fix, truth)) for name, fix in fixes.items()}
    assert errors["bayes"] < 1.02 * min(errors["ml"], errors["prior"])
    # Posteriors with several peaks have heavy tails, so shares are compared and not variances.
    distances = sigmas(fixes["bayes"], truth)
    assert (distances < 2.7955).double().mean() > 0.9 and (distances > 1).double().mean() > 0.5
    for fix in fixes.values():
        assert (fix.ok & (sigmas(fix, truth) > 5)).double().mean() <= 0.02


@given(low=st.floats(-5, 5), width=st.floats(0.1, 10), fix=st.floats(-12, 12), sigma=st.floats(0.7, 5))
def test_the_prior_estimator_is_the_mean_of_a_cut_normal(low, width, fix, sigma):
    observed, _ = snapshots(small("street-beam", {"user.x": [low, low + width], "radio.symbols": 4}), 1, 30)
    prior = observed.setup.prior
    prior = prior.replace(
        rough_fix=torch.full_like(prior.rough_fix, fix), rough_fix_sigma=torch.full_like(prior.rough_fix, sigma)
    )
    found = torchleo.locate(observed.replace(setup=observed.setup.replace(prior=prior)), "prior")
    expected = stats.truncnorm((low - fix) / sigma, (low + width - fix) / sigma, fix, sigma)
    assert found.position[0, 0].item() == pytest.approx(expected.mean(), abs=0.01 * expected.std())
    assert found.covariance[0, 0, 0].item() == pytest.approx(expected.var(), rel=0.03)


def test_bayes_says_when_the_prior_is_wrong_and_needs_one():
    observed, truth = snapshots(small("street", {"user.position": [0, 30, 1.5]}), 8, 70)
    with pytest.raises(torchleo.InputError, match="needs a prior"):
        torchleo.locate(observed, "bayes")
    fix = torchleo.locate(observed, "bayes", scenario="street")
    assert (fix.status == Status.MODEL_MISFIT).all() and sigmas(fix, truth).max() < 3


@pytest.mark.parametrize("estimator", ["paper", "ml", "bayes"])
@pytest.mark.parametrize("preset", ["street", "street-beam"])
@pytest.mark.parametrize(
    ("snr_db", "overrides", "statuses"),
    [
        (-100, {}, {Status.NO_SIGNAL}),
        (70, {"effects.ris_blockage_db": math.inf}, {Status.NO_RIS_PATH}),
        (70, {"effects.direct_blockage_db": math.inf}, set(Status) - {Status.OK}),
    ],
)
@pytest.mark.slow
def test_a_missing_path_is_never_a_confident_fix(estimator, preset, snr_db, overrides, statuses):
    count = 8 if estimator == "paper" else 150
    frames, _ = torchleo.simulate(small(preset, overrides), count=count, snr_db=snr_db)
    fix = torchleo.locate(frames, estimator)
    assert sum(Status(code) not in statuses for code in fix.status.tolist()) <= count // 100


def test_one_profile_is_degenerate_and_a_path_beyond_the_search_is_a_misfit():
    fix = torchleo.locate(snapshots(small("street", {"ris.profile": "fixed"}), 16, 70)[0])
    assert (fix.status == Status.DEGENERATE).all() and fix.covariance.isinf().all()
    frames, _ = torchleo.simulate(small("street", {"user.position": [0, 70, 1.5]}), count=16, snr_db=85)
    assert (torchleo.locate(frames, max_extra_path=20).status == Status.MODEL_MISFIT).all()


def test_the_wrong_profile_is_a_misfit():
    frames, _ = torchleo.simulate(small(), count=16, snr_db=75)
    wrong = frames.setup.replace(ris_profile=frames.setup.ris_profile.roll(1, 0))
    assert (torchleo.locate(frames.replace(setup=wrong)).status == Status.MODEL_MISFIT).all()


@pytest.mark.parametrize("estimator", ALL)
def test_one_bad_frame_never_spoils_its_batch(estimator):
    frames, _ = torchleo.simulate(small(), count=5, snr_db=65)
    samples = frames.samples.clone()
    samples[1, 3, 7], samples[2, 32, 0], samples[3] = math.nan, math.inf, 0
    spoilt, whole = torchleo.locate(frames.replace(samples=samples), estimator), torchleo.locate(frames, estimator)
    assert spoilt.reasons == ["ok", "non-finite samples", "non-finite samples", "no signal", "ok"]
    assert torch.allclose(spoilt.position[[0, 4]], whole.position[[0, 4]], atol=1e-4)
    assert spoilt.position[1:3].isnan().all()


@pytest.mark.parametrize("estimator", ALL)
@pytest.mark.slow
def test_scale_phase_and_precision_change_no_fix(estimator):
    frames, _ = torchleo.simulate(small("urban"), count=4, snr_db=65)
    expected = torchleo.locate(frames, estimator)
    for samples in (1e-12 * frames.samples, 1e6j * frames.samples, 1e-150 * frames.samples.to(torch.complex128)):
        fix = torchleo.locate(frames.replace(samples=samples), estimator)
        assert torch.allclose(fix.position, expected.position, atol=2e-3, rtol=0)
        assert torch.equal(fix.status, expected.status)


@pytest.mark.parametrize(("overrides", "limit"), [({}, 1.0), ({"user.speed": 20, "radio.symbols": 128}, 1.0)])
@pytest.mark.slow
def test_echoes_are_projected_out_and_widen_the_covariance(overrides, limit):
    observed, truth = snapshots(small("urban", overrides), 96, 65)
    fix = torchleo.locate(observed)
    assert fix.ok.double().mean() > 0.9
    assert distance(fix, truth).median() < limit
    assert (sigmas(fix, truth)[fix.ok] ** 2 < stats.chi2.ppf(0.95, 3)).double().mean() > 0.8


def test_nothing_that_an_estimator_gets_leads_to_the_truth():
    frames, truth = torchleo.simulate(small("paper-beam"), snr_db=50)

    def tensors(value):
        assert not isinstance(value, torchleo.Truth)
        if dataclasses.is_dataclass(value):
            return [tensor for field in dataclasses.fields(value) for tensor in tensors(getattr(value, field.name))]
        return [value] if isinstance(value, torch.Tensor) else []

    memory = [{tensor.untyped_storage().data_ptr() for tensor in tensors(one)} for one in (frames, truth.paths)]
    assert not memory[0] & (memory[1] | {truth.position.untyped_storage().data_ptr()})
    assert distance(torchleo.locate(frames, "prior"), truth) > 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"estimator": "bays"}, "did you mean bayes"),
        ({"estimator": "no_such_module:f"}, "cannot load"),
        ({"estimator": lambda frames: frames.samples}, r"shape \[1, 3\]"),
        ({"max_cfo_ppm": -1}, "max_cfo_ppm"),
        ({"max_extra_path": 4000}, "tells paths apart only"),
        ({"estimator": "ml", "checkpoint": "weights.safetensors"}, "another was chosen"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(torchleo.InputError, match=cause):
        torchleo.locate(torchleo.simulate(small(), snr_db=50)[0], **arguments)


@pytest.mark.parametrize(("preset", "posteriors"), [("street", 1), ("urban", 2)])
def test_estimators_side_by_side_share_their_work_and_are_the_same_as_alone(preset, posteriors, monkeypatch):
    frames, _ = torchleo.simulate(small(preset), 2, 62)
    alone, calls = [torchleo.locate(frames, name) for name in ALL], []
    for module in ("stages", "bayes.estimator"):
        for step in (solve, posterior):
            counted = functools.partial(lambda step, *given: calls.append(step) or step(*given), step)
            monkeypatch.setattr(f"torchleo.estimators.{module}.{step.__name__}", counted)
    monkeypatch.setattr("torchleo.learning.networks.v2.refinement.network.posterior", counted)
    for beside, own in zip(locate_each([resolve(name) for name in ALL], Levels((frames,))), alone, strict=True):
        assert torch.equal(beside.position, own.position) and torch.equal(beside.covariance, own.covariance)
    assert calls == [solve] + [posterior] * posteriors


def test_the_peaks_of_paper_are_those_of_the_full_ffts(monkeypatch):
    """A tone of 16 to 30 dB in noise for the coherent peak, and noise alone for the other."""
    monkeypatch.setattr("torchleo.estimators.paper.fft_peaks._FFT_SIZE", 512)
    random, shares = np.random.default_rng(0), np.array([0, 0.3, 1])
    noise = random.normal(size=(8, 24, 125, 2)).view(complex)[..., 0] / math.sqrt(2)
    row, column = random.random((2, 8, 1, 1))
    tone = np.exp(2j * np.pi * (row * np.arange(24)[:, None] + column * np.arange(125))) / math.sqrt(24 * 125)
    ends = [torch.tensor(noise + amplitude * tone, dtype=torch.complex64) for amplitude in (6.5, 32)]
    turns, cycles = coherent_peak(ends, torch.tensor(np.stack([1 - shares, shares], -1)).float().expand(8, -1, -1))
    for level, share in enumerate(shares):
        full = np.fft.fft(np.fft.ifft(((1 - share) * ends[0] + share * ends[1]).numpy(), 512), 512, axis=1)
        found = (cycles[:, level] * 512 % 512) * 512 + turns[:, level] * 512 % 512
        assert found.tolist() == np.abs(full).reshape(8, -1).argmax(-1).tolist()
    for count in (125, 7):
        part = noise[..., :count]
        padded = torch.nn.functional.pad(torch.tensor(part, dtype=torch.complex64), (0, padded_size(count) - count))
        found = noncoherent_peak(padded, count) * 512 % 512
        assert found.tolist() == np.abs(np.fft.ifft(part, 512)).sum(1).argmax(-1).tolist()


def test_a_snapshots_search_widens_only_as_far_as_its_bands_tell_delays_apart():
    observed, truth = snapshots(small(), 2, 70)
    assert distance(torchleo.locate(observed, max_extra_path=200), truth).max() < 0.5
    with pytest.raises(torchleo.InputError, match="sub-bands tell paths apart only up to 230 m"):
        torchleo.locate(observed, max_extra_path=400)


def test_importing_a_users_estimator_leaves_the_path_as_it_was(tmp_path, monkeypatch):
    (tmp_path / "at_the_surface.py").write_text("def estimate(frames):\n    return frames.setup.ris_position\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(Path.cwd())
    before = list(sys.path)
    resolve("at_the_surface:estimate")
    assert sys.path == before
