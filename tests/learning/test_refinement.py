"""`learned` in weights format 2: its algebra, its inputs, and the shipped network against `bayes`."""

import json
import math

import numpy as np
import pytest
import torch
from helpers import DATA, command, distance, refusal, rms, sigmas, small, snapshots
from scipy import integrate
from standing import standing

import torchleo
from torchleo import InputError, Status
from torchleo.estimators.stages import Stages
from torchleo.learning.networks.v2.refinement.channel_inputs import ChannelInputs, channel_inputs
from torchleo.learning.networks.v2.refinement.error_model import coverage_loss, log_density
from torchleo.learning.networks.v2.refinement.examples import make_example
from torchleo.learning.networks.v2.refinement.least_squares import EchoGrid
from torchleo.learning.networks.v2.refinement.surface_inputs import surface_inputs

V2 = DATA / "v2"
ROOMY = {"radio.cp_fraction": 0.25}


def inputs_of(observed):
    """Every tensor that the two networks read."""
    snapshot = observed if isinstance(observed, torchleo.Snapshot) else torchleo.acquire(observed)
    whole = Stages(snapshot).solution.whole
    parts = (channel_inputs(whole, [whole])[0], surface_inputs(whole)[0])
    return {name: value for part in parts for name, value in part._parts()}


@pytest.fixture
def echo_grid():
    random = torch.Generator().manual_seed(0)
    cycles, weights = torch.linspace(-0.5, 0.5, 12).double()[None], torch.full((1, 12), 12**-0.5).double()
    noise = torch.randn(1, 3, 12, dtype=torch.complex128, generator=random)
    channel = ChannelInputs(noise[:, 0], weights, cycles, 3 * noise[:, 1:], 12)
    paths = channel.response(torch.tensor([[0.04, 0.9]]).double())[0]
    channel = channel.replace(data=noise[:, 0] + 300j * paths[0] + 40 * paths[1])
    return EchoGrid(channel, torch.tensor([0.3, 0.9, 2.5, 5.0]).double())


def test_the_step_is_that_of_generalised_least_squares(echo_grid):
    powers, channel = np.array([50.0, 900, 3, 20]), echo_grid.channel
    found = echo_grid.measure(torch.zeros(1).double(), torch.tensor(powers).log()[None])
    others = np.concatenate([echo_grid.echoes[0].numpy() * powers[:, None] ** 0.5, channel.clutter[0].numpy()])
    precision = np.linalg.inv(np.eye(12) + others.T @ others.conj())
    direct, data = channel.weights[0].numpy() + 0j, channel.data[0].numpy()
    gain = direct.conj() @ precision @ data / (direct.conj() @ precision @ direct)
    design = np.stack([direct, 1j * direct, gain * direct * -2j * np.pi * channel.cycles[0].numpy()], 1)
    information = 2 * (design.conj().T @ precision @ design).real
    step = np.linalg.solve(information, 2 * (design.conj().T @ precision @ data).real)[2]
    assert float(found.step) == pytest.approx(step, rel=0.01)
    assert float(found.variance) == pytest.approx(np.linalg.inv(information)[2, 2], rel=0.01)
    assert abs(step - 0.04) < 3 * float(found.variance.sqrt())


@pytest.mark.parametrize("name", ["step", "variance"])
def test_the_gradient_by_the_powers_is_that_of_finite_differences(echo_grid, name):
    def value(log_power):
        return getattr(echo_grid.measure(torch.zeros(1).double(), log_power[None]), name).sum()

    at = torch.tensor([4.0, 7, 1, 3], dtype=torch.float64, requires_grad=True)
    [gradient] = torch.autograd.grad(value(at), at)
    expected = torch.stack([(value(at + step) - value(at - step)) / 2e-4 for step in 1e-4 * torch.eye(4).double()])
    assert (gradient - expected).norm() < 0.01 * expected.norm()


def test_the_errors_distribution_has_unit_mass():
    def density(error):
        each = torch.ones(1, 1, 1).double()
        return math.exp(log_density(torch.tensor([[error]]).double(), each, 2 * each))

    assert 2 * integrate.quad(density, 0, 500, points=[5, 30])[0] == pytest.approx(1, abs=2e-3)


def test_the_coverage_loss_settles_on_the_95_percent_quantile():
    errors = torch.randn(4000, generator=torch.Generator().manual_seed(0)).double().abs()
    log_limit = torch.zeros(4000, dtype=torch.float64, requires_grad=True)
    for _ in range(200):
        [gradient] = torch.autograd.grad(coverage_loss(log_limit, errors < log_limit.exp()).mean(), log_limit)
        log_limit = log_limit - gradient.sum()
    assert float(log_limit[0].detach().exp()) == pytest.approx(1.96, abs=0.06)


def test_the_inputs_do_not_depend_on_the_receivers_gain():
    observed, _ = snapshots(small("dense-urban", ROOMY), 3, 75)
    scaled = inputs_of(observed.replace(data=observed.data * 8))
    for name, value in inputs_of(observed).items():
        assert (scaled[name] - value).norm() <= 1e-3 * value.norm(), name


def test_the_inputs_and_fixes_of_format_2_are_what_they_were():
    """Users' weights depend on these. Other inputs need another format."""
    frames, stored = torchleo.load_frames(V2 / "frames.npz"), np.load(V2 / "inputs.npz")
    found = inputs_of(frames)
    assert set(found) == set(stored)
    for name, value in found.items():
        assert np.linalg.norm(value.numpy() - stored[name]) <= 0.02 * np.linalg.norm(stored[name]), name
    fix = torchleo.locate(frames, checkpoint=V2 / "weights.safetensors")
    expected = [json.loads(line)["position"] for line in (V2 / "fixes.jsonl").read_text().splitlines()]
    assert fix.ok.all() and torch.allclose(fix.position, torch.tensor(expected).double(), atol=5e-3)


def test_the_harmonic_and_the_elements_explain_the_error_that_flaws_cause():
    def example(effects):
        scenario = torchleo.Scenario.load("street", {"effects": effects, "radio.subcarriers": 1000})
        return make_example(*snapshots(scenario, 48, 85))

    def slope(error, suggested):
        return float((error * suggested).sum() / suggested.square().sum())

    lossy = example({"min_amplitude": 0.3})
    assert slope(lossy.error[:, 1:], lossy.surface.harmonic_errors[:, 0, 1:]) == pytest.approx(1, abs=0.25)
    failed = example({"failed_pixels": 0.03})
    shares = failed.surface.elements
    suggested = (failed.surface.influence * (shares * (shares.abs() > 0.55))[:, None]).real.sum(-1)
    assert slope(failed.error[:, 1:], suggested) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("preset", "changes"),
    [
        ("traced-city", {}),
        ("dense-urban", {"user.speed": [0, 15], "radio.symbols": 128}),
        ("urban", {"radio.carrier_hz": 5e9, "ris.shape": [16, 6]}),
    ],
)
@pytest.mark.slow
def test_the_shipped_network_beats_bayes_among_echoes(preset, changes):
    scenario = torchleo.Scenario.load(preset, changes)
    found = torchleo.evaluate(scenario, ["bayes", "learned"], snr_db=75, trials=160, seed=11, shortcut=True)
    assert found.ratio("learned", "bayes", "median", "direct_delay")[0, 0] < 0.85
    assert found.ratio("learned", "bayes", "median")[0, 0] < 0.95
    assert found.column("flagged", "learned") < 0.05 and found.column("coverage_all", "learned") > 0.88


@pytest.mark.slow
def test_a_strong_signal_does_not_pull_the_delay_back_to_the_fit():
    found = torchleo.evaluate(small("urban", ROOMY), ["ml", "learned"], snr_db=110, trials=24, shortcut=True)
    assert found.ratio("learned", "ml", "median", "direct_delay")[0, 0] < 0.25
    assert found.column("flagged", "learned") < 0.1


def test_where_the_prior_trusts_the_model_it_is_bayes():
    observed, _ = snapshots(small(), 4, 55)
    learned, bayes = (torchleo.locate(observed, name) for name in ("learned", "bayes"))
    assert torch.equal(learned.position, bayes.position) and torch.equal(learned.status, bayes.status)


@pytest.mark.slow
def test_it_loses_little_where_the_echoes_that_it_expects_are_absent():
    observed, truth = snapshots(small("street", {"link.expect_echoes": True, "link.gain_uncertainty": 0.4}), 128, 70)
    learned, bayes = (torchleo.locate(observed, name) for name in ("learned", "bayes"))
    assert rms(distance(learned, truth)) < 1.06 * rms(distance(bayes, truth))


@pytest.mark.parametrize("changes", [{"ris.shape": [3, 12]}, {"radio.subcarriers": 12, "radio.symbols": 128}])
def test_outside_its_training_range_it_says_so_and_gives_the_fix_of_bayes(changes):
    observed, _ = snapshots(small("street", {"link.expect_echoes": True} | changes), 2, 90)
    learned, bayes = (torchleo.locate(observed, name) for name in ("learned", "bayes"))
    assert bayes.ok.any() and (learned.status == bayes.status.masked_fill(bayes.ok, Status.OUTSIDE_TRAINING)).all()
    assert torch.equal(learned.position, bayes.position)


@pytest.mark.slow
def test_fusion_gains_from_it_since_echoes_do_not_average_away():
    errors, worst = {"bayes": [], "learned": []}, 0.0
    for trial in range(12):
        observed, truth = standing(small("urban", ROOMY), 4, 75, trial=trial, one_satellite=True)
        for name, found in errors.items():
            fix = torchleo.fuse(observed, name, return_report=True)[0]
            found.append(distance(fix, truth[0]))
        worst = max(worst, float(sigmas(fix, truth[0])))
    assert rms(torch.cat(errors["learned"])) < 0.7 * rms(torch.cat(errors["bayes"])) and worst < 4


@pytest.mark.slow
def test_tracking_gains_from_it():
    scenario = small(
        "walk", ROOMY | {"effects.environment": "dense-urban", "effects.min_amplitude": 0.2, "sequence.steps": 6}
    )
    found = torchleo.evaluate(scenario, ["filter", "learned-filter"], snr_db=72, trials=16, shortcut=True)
    assert found.ratio("learned-filter", "filter", "median")[0, 0] < 0.8
    # Flaws disturb the rates too. A filter that forgot that would refuse one frame in eight.
    assert found.column("flagged", "learned-filter") < found.column("flagged", "filter") + 0.02
    assert found.column("coverage", "learned-filter") > 0.9


def test_fusion_and_tracking_say_when_the_network_could_not_help():
    scenario = small("street", {"link.expect_echoes": True, "ris.shape": [3, 12]})
    observed, _ = standing(scenario, 2, 85, time=0.1 * torch.arange(2).double())
    fused, classical = (torchleo.fuse(observed, name, return_report=True)[0] for name in ("learned", "bayes"))
    assert fused.reasons == ["outside the training range"] and torch.equal(fused.position, classical.position)
    assert set(torchleo.track(observed, estimator="learned").reasons) == {"outside the training range"}


def test_the_commands_take_the_network_for_many_frames(tmp_path, capsys):
    frames, _ = standing(small("urban", ROOMY), 2, 80, time=0.1 * torch.arange(2).double(), whole=True)
    torchleo.save_frames(path := tmp_path / "frames.npz", frames)
    for arguments, function in ((["locate", path, "--fuse"], torchleo.fuse), (["track", path], torchleo.track)):
        code, out, _ = command(capsys, *arguments, "--estimator", "learned", "--json")
        position = torch.tensor(json.loads(out.splitlines()[-1])["position"]).double()
        assert code == 0 and torch.allclose(position, function(frames, estimator="learned").position[-1], atol=1e-4)
        assert not torch.allclose(position, function(frames).position[-1], atol=1e-4)
        assert "single frames only" in refusal(capsys, *arguments, "--checkpoint", DATA / "v1" / "weights.safetensors")
    with pytest.raises(InputError, match="track with ml or learned"):
        torchleo.track(frames, estimator="bayes")


def test_several_weights_files_are_compared_in_one_run(tmp_path, capsys):
    files = [DATA / version / "weights.safetensors" for version in ("v1", "v2")]
    scenario, options = small("urban", ROOMY), {"snr_db": 70, "trials": 3, "shortcut": True}
    together = torchleo.evaluate(scenario, [files[0], str(files[1])], out=tmp_path, **options)
    assert together.estimators == tuple(str(file.parent) for file in files)
    assert len(set(json.loads((tmp_path / "run.json").read_text())["weights"].values())) == 2
    alone = torchleo.evaluate(scenario, "learned", checkpoint=files[1], **options)
    assert np.array_equal(together.frames["errors"][:, :, 1], alone.frames["errors"][:, :, 0])
    assert "absent.safetensors" in refusal(capsys, "evaluate", "--estimators", "ml,absent.safetensors")
