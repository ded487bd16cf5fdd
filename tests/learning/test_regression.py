"""The end-to-end baseline in weights format 2."""

import math

import numpy as np
import pytest
import torch
from helpers import ROOT, covered, distance, rms, sigmas, small, snapshots

import torchleo
from torchleo.estimators.fix import Status
from torchleo.estimators.prior import PositionPrior
from torchleo.learning.networks.gaussian import Gaussian
from torchleo.learning.networks.v2.regression.geometry import Directions, coordinates_of, grid_over, in_position
from torchleo.learning.networks.v2.regression.heatmap import respond
from torchleo.learning.networks.v2.regression.matched_filter import MatchedFilter
from torchleo.learning.networks.v2.regression.network import Regression
from torchleo.learning.networks.weights import TrainedNetwork


def residual_energy(data, columns):
    matrix = np.stack([column.ravel() for column in columns], -1)
    return np.linalg.norm(data.ravel() - matrix @ np.linalg.lstsq(matrix, data.ravel())[0]) ** 2


@pytest.mark.parametrize("echoes", [False, True])
def test_the_matched_filter_gives_what_a_path_takes_off_the_residual_of_least_squares(echoes):
    snapshot, _ = snapshots(small("street-beam", {"link.expect_echoes": echoes}), 1, 55)
    setup, zero, data = snapshot.setup, torch.zeros(1).double(), snapshot.data[0].numpy().astype(complex)
    matched_filter, grid = MatchedFilter.of(snapshot, zero), grid_over(setup, PositionPrior.of(setup), (2, 3, 2))

    def response(delay_m):
        return snapshot.band_response(torch.tensor([[delay_m]]).double())[0, 0].numpy()

    symbols, bands = data.shape
    static = np.eye(bands) if echoes else [response(0.0), response(1e-3) - response(-1e-3)]
    nuisance = [np.outer(np.ones(symbols), row) for row in static]
    nuisance += [np.outer(np.linspace(-1, 1, symbols), row) for row in np.eye(bands)]
    offsets, incidence, gains = np.arange(10) - 4.5, setup.incidence[0].numpy(), []
    for delay_m, x, z in torch.cartesian_prod(*(grid.axis(index)[0] for index in range(3))).tolist():
        steering = np.exp(1j * np.pi * np.add.outer(offsets * (x + incidence[0]), offsets * (z + incidence[2])))
        path = np.outer(setup.ris_profile[0].numpy() @ steering.ravel(), response(delay_m))
        gains.append(residual_energy(data, nuisance) - residual_energy(data, [*nuisance, path]))
    found = respond(matched_filter, grid, zero)[0].snr.flatten() * matched_filter.noise
    assert np.allclose(found, gains, rtol=2e-3)


def test_coordinates_and_their_covariance_go_back_to_the_position():
    snapshot, truth = snapshots(small("street", {"ris.roll_deg": 20}), 4, 60)
    point = torch.cat([truth.position, torch.full((4, 1), 0.3)], -1)

    def paths_of(points):
        return torch.cat([points[..., 3:], coordinates_of(snapshot.setup, points)], -1)

    steps = 1e-3 * torch.eye(4).double()
    jacobian = (paths_of(point[:, None] + steps) - paths_of(point[:, None] - steps)).mT / 2e-3
    found = in_position(snapshot.setup, Gaussian(paths_of(point[:, None])[:, 0], jacobian))
    assert torch.allclose(found.mean, point, atol=1e-4, rtol=0)
    assert torch.allclose(found.root, torch.eye(4).double(), atol=1e-2)


@pytest.mark.parametrize("preset", ["street", "street-beam"])
def test_the_prior_of_the_voxels_is_the_histogram_of_its_draws(preset):
    setup = snapshots(small(preset), 1, 60)[0].setup
    prior = PositionPrior.of(setup)
    grid = grid_over(setup, prior, (14, 16, 8))
    draws = prior.quantiles(torch.tensor(np.random.default_rng(0).random((100_000, 3))))
    in_steps = (coordinates_of(setup, torch.nn.functional.pad(draws, (0, 1)))[0] - grid.centre) / grid.step
    counts, _ = np.histogramdd(in_steps.numpy(), [np.arange(side + 1) - side / 2 for side in grid.shape])
    directions = Directions.of(setup, grid)
    found = directions.log_prior(
        prior, directions.distance(grid.axis(0)[..., None]), grid.step, torch.zeros(1).double()
    )
    assert counts.sum() > 99_900
    assert np.abs(found.exp().flatten().numpy() - counts.ravel() / 100_000).sum() / 2 < 0.15


@pytest.mark.parametrize("snr_db", [50, 70])
@pytest.mark.parametrize("preset", ["street", "street-beam"])
def test_it_is_within_twice_the_error_of_bayes_and_its_covariance_is_honest(preset, snr_db):
    observed, truth = snapshots(small(preset), 128, snr_db)
    fix = torchleo.locate(observed, "regression")
    assert rms(distance(fix, truth)) < 2 * rms(distance(torchleo.locate(observed, "bayes"), truth))
    assert fix.ok.double().mean() > 0.85 and 0.89 < covered(fix, truth) < 1


@pytest.mark.parametrize("preset", ["street", "street-beam", "urban"])
def test_a_missing_ris_path_is_flagged_and_leaves_about_the_prior(preset):
    observed, truth = snapshots(small(preset, {"effects.ris_blockage_db": math.inf}), 256, (45, 75))
    fix = torchleo.locate(observed, "regression")
    assert not fix.ok.any() and (fix.status == Status.NO_RIS_PATH).double().mean() > 0.9
    assert 0.95 < rms(distance(fix, truth)) / rms(distance(torchleo.locate(observed, "prior"), truth)) < 1.1


@pytest.mark.parametrize(
    "overrides",
    [
        {"ris.shape": [6, 6]},
        {"effects.phase_noise_linewidth_hz": 10},
        {"effects.failed_pixels": 0.6},
        {"effects.ground_reflection": -0.5},
        {"effects.ris_orientation_error_deg": 1},
        {"effects.tdl": "d", "link.expect_echoes": False},
    ],
    ids=lambda overrides: next(iter(overrides)),
)
def test_outside_its_training_range_it_says_so_and_gives_the_prior(overrides):
    observed, _ = snapshots(small("street", overrides), 8, 75)
    fix = torchleo.locate(observed, "regression")
    outside = fix.status == Status.OUTSIDE_TRAINING
    assert not fix.ok.any() and outside.sum() >= 6
    assert torch.equal(fix.position[outside], torchleo.locate(observed, "prior").position[outside])


def test_a_user_outside_the_priors_box_is_not_pulled_in_and_called_ok():
    observed, truth = snapshots(small(), 32, 70)
    prior = observed.setup.prior
    raised = observed.setup.replace(prior=prior.replace(region=prior.region + torch.tensor([0, 0, 3])))
    fix = torchleo.locate(observed.replace(setup=raised), "regression")
    assert not (fix.ok & (sigmas(fix, truth) > 5)).any()


def test_no_classical_estimate_is_behind_it(monkeypatch):
    observed, _ = snapshots(small(), 2, 65)
    monkeypatch.setattr("torchleo.estimators.ml.fitting.Fitter.refine", lambda *_: 1 / 0)
    assert torchleo.locate(observed, "regression").ok.all()
    with pytest.raises(ZeroDivisionError):
        torchleo.locate(observed, "bayes")


@pytest.mark.parametrize("version", [1, 2])
def test_the_recipe_trains_weights_of_either_format_that_load(version, tmp_path):
    source = {"scenario": "street", "set": {"radio.subcarriers": 500, "radio.symbols": 16}}
    settings = {"sources": [source], "steps": 3, "batch_size": 4, "validation_batches": 1, "format_version": version}
    weights = torchleo.train(ROOT / "training" / "regression.toml", tmp_path, overrides=settings)
    network = TrainedNetwork.load(weights).network
    assert network.format_version == version and network.perceptron.last.weight.abs().max() > 0
    observed, _ = snapshots(torchleo.Scenario.load("street", source["set"]), 2, 65)
    assert torchleo.locate(observed, checkpoint=weights).position.isfinite().all()


def outputs_with_arbitrary_weights(preset, snr_db):
    """The mean, the standard deviations, the log odds and the coarse heatmap's entropy, for one seeded frame."""
    network = Regression(16, 1).requires_grad_(False)
    for index, (_, weight) in enumerate(sorted(network.state_dict().items())):
        values = (torch.arange(weight.numel()).double().square() + index).sin()
        weight.copy_(values.view_as(weight) / math.sqrt(weight.shape[-1]))
    outputs = network.outputs(network.inputs(snapshots(small(preset), 1, snr_db)[0]))
    entropy = torch.special.entr(outputs.coarse.exp()).sum(-1)
    return torch.cat([outputs.answer.mean[0], outputs.answer.root[0].norm(dim=-1), outputs.log_odds, entropy])


@pytest.mark.parametrize(
    ("preset", "snr_db", "expected"),
    [
        ("street", 55, [0.8392, 15.3083, 1.7638, 0.0027, 0.2079, 0.3272, 0.2204, 0.0058, 10.4793, 0.4427]),
        ("street-beam", 45, [0.5218, 16.0775, 1.3684, -0.1219, 0.1332, 0.1582, 0.2526, 0.02, 10.426, 2.0187]),
        ("urban", 70, [0.6942, 16.1244, 1.3404, -0.0067, 0.055, 0.2998, 0.1753, 0.3275, 10.6542, 0.0615]),
    ],
)
def test_weights_of_format_2_mean_what_they_meant(preset, snr_db, expected):
    """If this fails, users' weights are stale: make a new format, and leave these numbers alone."""
    assert outputs_with_arbitrary_weights(preset, snr_db).tolist() == pytest.approx(expected, abs=3e-4)
