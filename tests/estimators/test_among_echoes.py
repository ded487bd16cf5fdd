"""`bayes` in multipath. A share of n frames has a sampling error of about 0.22/√n near 95%; limits allow for it."""

import numpy as np
import pytest
import torch
from helpers import C, bayes_without_echoes, covered, distance, rms, small, snapshots
from scipy import special

import torchleo
from torchleo.estimators.bayes.echoes import Profiles, delay_posterior, family
from torchleo.estimators.bayes.gains import GainEquations
from torchleo.estimators.bayes.static_channel import StaticChannel
from torchleo.simulator.prior import with_prior

WAVENUMBERS = (np.arange(25) - 12) / 250


def response(delays_m):
    return np.exp(-2j * np.pi * np.multiply.outer(delays_m, WAVENUMBERS)) / 5


def static_channel(data):
    none = torch.zeros(1, 1, 25, dtype=torch.complex128)
    shape = torch.full((1, 25), 0.2, dtype=torch.float64)
    return StaticChannel(torch.tensor(data)[None], shape, torch.tensor(WAVENUMBERS)[None], none[0], none, none, none.mT)


def with_file(tmp_path, extra_path, gain, overrides=None):
    np.savez(tmp_path / "channel.npz", extra_path=[extra_path], gain=[gain])
    return small("street", {"effects.channel_file": str(tmp_path / "channel.npz"), **(overrides or {})})


@pytest.mark.parametrize("member", [0, 9, 24, 45])
def test_a_profile_is_the_gaussian_of_its_echoes_added_up_one_by_one(member):
    generator = np.random.default_rng(member)
    data = np.array([30, 6j]) @ response(np.array([0.0, 7.0])) + generator.normal(size=25)
    static, (spread, ratio, wrapped, _) = static_channel(data), family(torch.device("cpu"))[member].tolist()
    profiles = Profiles.of(static, 10.0, torch.tensor([[member]]), torch.zeros(1, 1).double(), static.ris_error)

    paths = response(-10 * spread * np.log((np.arange(20_000) + 0.5) / 20_000))
    echoes = (1 - wrapped) * paths.T @ paths.conj() / len(paths) + wrapped * np.eye(25) / 25
    covariance = np.eye(25) + np.vdot(data, data).real * ratio / (1 + ratio) * echoes
    weighted = np.linalg.solve(covariance, response(0.0))
    gain = np.vdot(weighted, data) / np.vdot(weighted, response(0.0))
    rest = data - gain * response(0.0)
    outputs = profiles.apply(static.data[:, None])[0, 0, 0].numpy()
    assert outputs[0] == pytest.approx(gain, rel=2e-3)
    assert np.vdot(outputs[1:], outputs[1:]) == pytest.approx(
        np.vdot(rest, np.linalg.solve(covariance, rest)), rel=1e-2
    )
    assert profiles.log_weight.item() == pytest.approx(-np.linalg.slogdet(covariance)[1], abs=0.05)


@pytest.mark.parametrize("gains", [[300, 0], [3000, 900j], [100, -40]])
def test_the_delays_quadrature_equals_a_dense_sum(gains):
    noise = np.random.default_rng(1).normal(size=(2, 25)).T @ [1, 1j] / np.sqrt(2)
    static = static_channel(np.array(gains) @ response(np.array([0.2, 4.0])) + noise)
    members = family(torch.device("cpu"))
    profiles = Profiles.of(static, 10.0, torch.arange(len(members))[None], members[None, :, -1], static.ris_error)
    delays_m = torch.linspace(-6, 4, 2001, dtype=torch.float64)
    weights = profiles.score(profiles.apply(static.data[:, None] * static.advance(delays_m[None])))[0].logsumexp(-1)
    weights = weights.softmax(0)
    mean = weights @ delays_m
    variance = weights @ (delays_m - mean).square()
    found = delay_posterior(static, 10.0, static.ris_error).overall()
    assert abs(found[0] - mean) < 0.1 * variance.sqrt()
    assert found[1].item() == pytest.approx(variance.item(), rel=0.3)


def test_the_gains_equations_equal_a_solver_and_one_gains_marginal_an_integral():
    generator = np.random.default_rng(0)
    paths, data = (generator.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((9, 4), (9,)))
    gram, right = torch.tensor(paths.conj().T @ paths), torch.tensor(paths.conj().T @ data)
    overlaps = {(i, j): gram[i, j] for i in range(4) for j in range(i + 1, 4)}
    gains = GainEquations(list(right), list(gram.diagonal().real), overlaps).solved()
    assert np.allclose(gains, np.linalg.lstsq(paths, data)[0])

    gain = np.add.outer(np.linspace(-3, 3, 301), 1j * np.linspace(-3, 3, 301))
    prior = np.exp(-((abs(gain) - 0.8) ** 2) / 0.16) * special.i0e(1.6 * abs(gain) / 0.16) / (np.pi * 0.16)
    ratio = np.exp(2 * (gain.conj() * right[0].item()).real - abs(gain) ** 2 * gram[0, 0].real.item())
    one = GainEquations([right[0]], [gram[0, 0].real], {}).marginal([torch.tensor(0.8)], torch.tensor(0.25))
    assert sum(one).item() == pytest.approx(np.log((prior * ratio).sum() * 0.02**2), abs=1e-3)


@pytest.mark.parametrize("late_m", [17.0, 60.0, 230.0, 320.0])
def test_an_echo_stronger_than_the_direct_path_is_not_taken_for_it(late_m, tmp_path):
    frames, truth = torchleo.simulate(with_file(tmp_path, [0, late_m], [1, 1.5j]), 4, 70)
    fix = torchleo.locate(frames, "bayes")
    # At 230 m the echo wraps round to two cells ahead of the direct path, and is flagged as a rival for it.
    assert (fix.ok.all() or late_m == 230) and distance(fix, truth).max() < 1.0
    assert ((C * (fix.clock_bias - truth.clock_bias)).abs() < 1.5)[fix.ok].all()


@pytest.mark.parametrize("preset", ["street", "nr-ntn"])
def test_the_first_path_is_the_strongest_where_there_is_one(preset):
    keys = {"radio.subcarriers": 144, "radio.symbols": 14} if preset == "nr-ntn" else {}
    frames, _ = torchleo.simulate(small(preset, keys), 6, [28, 30, 35, 50, 70, 100])
    expecting = frames.replace(setup=frames.setup.replace(prior=None))
    assert torch.equal(torchleo.acquire(frames).delay, torchleo.acquire(expecting).delay)


def test_whether_echoes_are_expected_is_in_the_prior_and_a_silent_file_expects_them(tmp_path):
    cases = [("street", {}, False), ("street", {"link.expect_echoes": True}, True), ("traced-city", {}, True)]
    cases += [("urban", {"link.expect_echoes": False}, False), ("street", {"effects.failed_pixels": 0.1}, False)]
    for preset, overrides, expected in cases:
        frames, _ = torchleo.simulate(small(preset, overrides | {"radio.symbols": 4}), 1, 20)
        torchleo.save_frames(tmp_path / "frames.npz", frames, overwrite=True)
        with torchleo.FrameFile(tmp_path / "frames.npz") as file:
            stored = file.read_without_samples(slice(None), "cpu")[0]
        assert frames.setup.prior.echoes is stored.setup.prior.echoes is expected
        assert ("prior_echoes" in np.load(tmp_path / "frames.npz")) is not expected


@pytest.mark.parametrize("profile", ["random", "beam"])
@pytest.mark.slow
def test_the_mixture_beats_one_model_in_multipath_and_knows_its_error(profile):
    keys = {"ris.profile": profile, "satellite.elevation_deg": 50, "effects.ris_echoes": False}
    observed, truth = snapshots(small("dense-urban", keys), 128, 72)
    fix, plain = torchleo.locate(observed, "bayes"), bayes_without_echoes(observed)
    assert distance(fix, truth).median() < 0.85 * distance(plain, truth).median()
    assert fix.ok.double().mean() > 0.93 and 0.88 < covered(fix, truth) < 1 and rms(distance(fix, truth)) < 0.6


@pytest.mark.slow
def test_expecting_echoes_costs_little_where_there_are_none_and_finds_no_ris_path_in_them():
    (clean, truth), (wary, _) = (
        snapshots(small("street", {"link.expect_echoes": one}), 48, 62) for one in (False, True)
    )
    errors = [rms(distance(torchleo.locate(observed, "bayes"), truth)) for observed in (clean, wary)]
    assert errors[1] < 1.05 * errors[0]
    for profile in ("random", "beam"):
        scenario = small("dense-urban", {"effects.ris_blockage_db": float("inf"), "ris.profile": profile})
        assert torchleo.locate(snapshots(scenario, 48, 62)[0], "bayes").ok.sum() <= 1


def test_a_scenario_rules_out_echoes_in_other_frames_only_if_it_says_so():
    own = torchleo.simulate(small(), render=False)[0].setup
    stated = small("street", {"link.expect_echoes": False})
    cases = [(own, small(), False), (own.replace(prior=None), small(), True), (own.replace(prior=None), stated, False)]
    for setup, scenario, expected in [*cases, (own, small("urban"), True)]:
        assert with_prior(setup, scenario).prior.echoes is expected
