"""The parts of the format 1 network that are algebra, against sampling and explicit matrices."""

import numpy as np
import pytest
import torch
from helpers import DATA, bayes_without_echoes, distance
from scipy import special, stats

import torchleo
from torchleo.estimators.stages import Stages
from torchleo.learning.networks.v1.echoes import _CHANNEL_MODELS, _STUDENT_SHAPE
from torchleo.learning.networks.v1.moments import Moments
from torchleo.learning.networks.v1.refinement import Refinement
from torchleo.learning.networks.weights import TrainedNetwork


def shipped():
    return TrainedNetwork.load(DATA / "v1" / "shipped_weights.safetensors").network


def random_moments(seed):
    root = np.random.default_rng(seed).normal(size=(4, 4))
    mean, covariance = np.array([1.0, -2.0, 0.5, 0.3]), root @ root.T
    tensors = [torch.tensor(part)[None] for part in (mean, covariance, covariance[3] / covariance[3, 3], 0.0)]
    return mean, covariance, Moments(*(tensor.double() for tensor in tensors))


@pytest.mark.parametrize("seed", range(3))
def test_a_new_delay_replaces_the_old_measurement_as_the_information_form_says(seed):
    mean, prior, _ = random_moments(seed)
    on_delay = np.diag([0.0, 0, 0, 1])

    def measured(delay_m, variance):
        covariance = np.linalg.inv(np.linalg.inv(prior) + on_delay / variance)
        return covariance @ (np.linalg.solve(prior, mean) + on_delay[3] * delay_m / variance), covariance

    # The old measurement agrees with the prior, so only its precision has to be taken out.
    old_mean, old = (torch.tensor(part)[None] for part in measured(mean[3], 2.0))
    moments = Moments(old_mean, old, old[:, 3] / old[:, 3, 3:], torch.tensor([1 / prior[3, 3]]))
    found = moments.given_delay(torch.tensor([1.7]).double(), torch.tensor([0.4]).double())
    for ours, expected in zip((found.mean, found.covariance), measured(1.7, 0.4), strict=True):
        assert np.allclose(ours[0], expected, atol=1e-6)


@pytest.mark.parametrize("ends", [(-1, 1), (0.5, 2), (-30, -29.9), (25, 40), (-50, 50)])
def test_a_gaussian_cut_to_a_box_has_the_truncated_normals_moments(ends):
    mean, covariance, moments = random_moments(0)
    sigma, box = np.sqrt(covariance[2, 2]), np.array([[-1e3] * 3, [1e3] * 3])
    box[:, 2] = mean[2] + sigma * np.array(ends)
    found, cut, slope = moments.inside(torch.tensor(box)[None]), stats.truncnorm(*ends), covariance[2] / sigma
    assert np.allclose(found.mean[0], mean + slope * cut.mean(), atol=1e-6)
    assert np.allclose(found.covariance[0], covariance + np.outer(slope, slope) * (cut.var() - 1), atol=1e-5)


def explicit_posterior(model, static, delays_m):
    """One frame's weights on these delays, with each diffuse profile summed from thousands of taps."""
    used = static.shape[0].numpy() > 0
    data, shape, wavenumbers = (part[0].numpy()[used] for part in (static.data, static.shape, static.wavenumbers))
    energy = np.sum(np.abs(data) ** 2)
    learned = [part[0].detach().numpy() for part in model.power_delay_profile(static.elevation)]
    aligned, logs = data * np.exp(2j * np.pi * np.outer(delays_m, wavenumbers)), []
    for kind in _CHANNEL_MODELS:
        taps = [([0, float(static.ris_delay)], [energy, float(static.ris_power)])]
        if kind.learned_taps:
            taps.append((learned[0], energy * learned[1]))
        if kind.diffuse:
            steps = np.arange(0.001, 25, 0.002)
            taps.append((steps * kind.spread, energy * kind.diffuse * np.exp(-steps) * 0.002))
        covariance = np.eye(len(data), dtype=complex)
        for places, powers in taps:
            responses = shape * np.exp(-2j * np.pi * np.outer(places, wavenumbers))
            covariance += (responses.T * powers) @ responses.conj()
        left = np.sum(aligned.conj().T * np.linalg.solve(covariance, aligned.T), 0).real
        volume = np.linalg.slogdet(covariance)[1]
        logs.append(np.log(kind.probability) - volume - (len(data) + _STUDENT_SHAPE) * np.log1p(left / _STUDENT_SHAPE))
    return special.softmax(special.logsumexp(logs, 0))


@pytest.mark.parametrize("overrides", [{}, {"effects.tdl": "none"}, {"effects.scatterers": 3}])
def test_the_direct_delays_posterior_is_that_of_a_dense_grid(overrides):
    model = shipped().echoes
    observed, _ = torchleo.SimulatedDataset(torchleo.Scenario.load("urban", overrides), 60, 3).batch(0)
    static, delays_m = Refinement.inputs(observed).static, np.arange(-4, 4, 1e-3)
    found = model(static).direct_delay()
    for frame in range(3):
        weights = explicit_posterior(model, static[frame], delays_m)
        mean = weights @ delays_m
        sigma = np.sqrt(weights @ (delays_m - mean) ** 2)
        assert abs(found.mean[frame] - mean) < 0.1 * sigma
        assert found.variance[frame].sqrt() == pytest.approx(sigma, rel=0.1)


def example(overrides, seed, number):
    scenario = torchleo.Scenario.load("urban", overrides)
    return torchleo.SimulatedDataset(scenario, 70, 1, seed=seed, split="validation").batch(number)


@pytest.mark.parametrize("number", [204, 723, 2105, 2444, 4157])
def test_the_position_follows_a_direct_delay_that_echoes_pulled_by_metres(number):
    """The direct path has faded in these frames; in the last, the fit takes an echo 14 m later for it."""
    observed, truth = example({}, 77, number)
    refined, classical = shipped().estimates(Stages(observed))[0], bayes_without_echoes(observed)
    assert distance(classical, truth) > 2 and distance(refined, truth) < 0.5 * distance(classical, truth)


@pytest.mark.parametrize("number", [80, 222, 384])
def test_what_a_flawed_surface_mirrors_is_not_taken_for_an_echo(number):
    """Were the mirrored part not allowed for, these frames' delays would be 8 to 22 cm off."""
    made = Refinement.example(*example({"effects.tdl": "none"}, 78, number))
    delay_m = made.inputs.anchor_delay + shipped().echoes(made.inputs.static).direct_delay().mean
    assert abs(delay_m - made.target[:, 3]) < 0.02
