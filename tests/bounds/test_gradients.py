"""The bound's gradients and the Fisher matrix, against finite differences."""

import numpy as np
import numpy_baseline
import pytest
import torch
from helpers import oracle_frame, small

import torchleo
from torchleo.geometry.directions import rotation_about
from torchleo.model.information import InverseInformation

TINY = {
    "radio.subcarriers": 48,
    "radio.subcarrier_spacing_hz": 480e3,
    "radio.symbols": 28,
    "radio.cp_fraction": 0.1,
    "ris.shape": [5, 4],
}
CASES = {
    "uniform": ("street", {}),
    "beams": ("street-beam", {"ris.yaw_deg": 10}),
    "comb": ("nr-ntn", {"radio.prs_comb": 2, "radio.cp_fraction": "nr", "user.y": [6, 12]}),
    "few symbols": ("street", {"radio.symbols": 6}),
    "moving": ("street", {"user.speed": 20, "radio.subcarrier_spacing_hz": 60e3, "ris.shape": [12, 10]}),
    "ground": ("street", {"transmitter.position": [-9, 12, 14]}),
}


def tiny(preset="street", overrides=None, count=2):
    scenario = small(preset, TINY | (overrides or {}))
    return scenario, *torchleo.simulate(scenario, count, seed=3)


@pytest.mark.parametrize("case", [case for case in CASES if case != "beams"])
def test_gradients_agree_with_finite_differences(case):
    scenario, frames, truth = tiny(*CASES[case])
    setup, generator = frames.setup, torch.Generator().manual_seed(0)
    shapes = {"phase": setup.ris_profile.shape, "power": frames.pilots.shape[1:], "turn": 3, "shift": 3, "move": (2, 3)}
    steps = {name: torch.randn(shape, generator=generator, dtype=torch.float64) for name, shape in shapes.items()}

    def bounds(follow, phase, power, turn, shift, move):
        moved = setup.replace(
            ris_profile=setup.ris_profile * (1j * phase).exp(),
            ris_rotation=rotation_about(turn + 0.01) @ setup.ris_rotation,
            ris_position=setup.ris_position + shift,
        )
        user = truth.replace(position=truth.position + move)
        user = user.replace(gains=torchleo.link_gains(scenario, moved, user)) if follow else user
        pilots = frames.pilots[0].to(torch.complex128).sgn() * (1 + power).sqrt()
        bound = torchleo.crlb(frames.replace(setup=moved, pilots=pilots), user)
        return sum(one.log().sum() for one in (bound.position, bound.clock_bias, bound.channel.azimuth))

    for follow in (False, True) if case in ("uniform", "ground") else (False,):
        at = {name: torch.zeros_like(step, requires_grad=True) for name, step in steps.items()}
        bounds(follow, **at).backward()
        still = {name: value.detach() for name, value in at.items()}
        for name in ("turn", "shift", "move") if follow else steps:
            ahead, behind = (bounds(follow, **still | {name: size * steps[name]}) for size in (3e-4, -3e-4))
            slope = (at[name].grad * steps[name]).sum().item()
            assert slope == pytest.approx((ahead - behind).item() / 6e-4, rel=0.01), (name, follow)


def test_each_frame_gets_the_gradient_of_its_own_pilots_and_the_value_is_unchanged():
    _, frames, truth = tiny()
    pilots = frames.pilots.detach().requires_grad_()
    bound = torchleo.crlb(frames.replace(pilots=pilots), truth).position
    bound.sum().backward()
    assert not torchleo.crlb(frames, truth).position.requires_grad
    assert torch.allclose(bound, torchleo.crlb(frames, truth).position, rtol=1e-6)
    # The bound is inversely proportional to the pilots' amplitude, so Euler's theorem gives this sum.
    assert torch.allclose((pilots.grad.conj() * pilots).real.sum((1, 2)).double(), -bound, rtol=1e-4)


@pytest.mark.parametrize(
    "overrides",
    [
        {"ris.profile": "fixed"},
        {"ris.shape": [1, 1]},
        {"radio.subcarriers": 1},
        {"effects.ris_blockage_db": float("inf")},
        {"effects.ris_blockage_db": float("inf"), "radio.symbols": 4},
    ],
)
def test_an_infinite_bound_leaves_no_nan_in_a_gradient(overrides):
    _, frames, truth = tiny("street", overrides)
    inputs = [one.clone().requires_grad_() for one in (frames.setup.ris_profile, frames.pilots, truth.position)]
    changed = frames.replace(setup=frames.setup.replace(ris_profile=inputs[0]), pilots=inputs[1])
    bound = torchleo.crlb(changed, truth.replace(position=inputs[2]))
    assert bound.reasons == torchleo.crlb(frames, truth).reasons and bound.clock_bias.isinf().all()
    (bound.position.square().sum() + bound.clock_bias.sum() + bound.channel.stacked().square().sum()).backward()
    assert all(one.grad.isfinite().all() for one in inputs)


def test_the_inverse_has_first_and_second_derivatives_at_repeated_eigenvalues():
    def covariance(root):
        information = root @ root.mT
        return InverseInformation.of(information, information.diagonal()).covariance(torch.eye(3).double())

    root = torch.eye(3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(covariance, root) and torch.autograd.gradgradcheck(covariance, root)


@pytest.mark.parametrize("case", ["uniform", "comb", "ground"])
def test_link_gains_are_the_simulators(case):
    scenario, frames, truth = tiny(*CASES[case])
    assert torch.allclose(torchleo.link_gains(scenario, frames.setup, truth), truth.gains, rtol=1e-9, atol=0)


def assert_is_fisher_matrix(found, signal, values, steps, gains, tolerance):
    """Against the whole frame's Jacobian, with the gains' columns projected out, in every direction."""
    columns = [(signal(values + step, gains) - signal(values - step, gains)) / 2 for step in np.diag(steps)]
    columns += [signal(values, part * unit) for unit in np.eye(2) for part in (1, 1j)]
    jacobian = np.stack([np.asarray(column).ravel() for column in columns], -1)
    covariance = np.linalg.inv(2 * (jacobian.conj().T @ jacobian).real)[:-4, :-4]
    ratios = np.linalg.eigvals(covariance @ (found.matrix[0].numpy() * np.outer(steps, steps))).real
    assert ratios == pytest.approx(1, abs=tolerance)


# A moving user's matrix leaves out what the change of amplitude tells of the velocity.
@pytest.mark.parametrize(("case", "tolerance"), [("beams", 0.01), ("comb", 0.01), ("moving", 0.1)])
def test_the_users_fisher_matrix_is_that_of_synthesize(case, tolerance):
    _, frames, truth = tiny(*CASES[case], count=1)
    setup = frames.setup.replace(ris_profile=frames.setup.ris_profile.to(torch.complex128))

    def signal(values, gains):
        values = torch.tensor(values)[None]
        user = truth.replace(position=values[:, :3], clock_bias=values[:, 3], cfo=values[:, 4], gains=gains)
        user = user.replace(velocity=values[:, 5:]) if case == "moving" else user
        return torchleo.synthesize(setup, user, frames.pilots.to(torch.complex128)).samples.numpy()

    found = torchleo.fisher_information(frames, truth)
    values = torch.cat([truth.position[0], truth.clock_bias, truth.cfo, *([truth.velocity[0]] if setup.moving else [])])
    steps = ([1e-2] * 3 + [1e-11, 1e-10] + [0.1] * 3)[: len(values)]
    assert found.unknowns[:5] == ("x", "y", "z", "clock_bias", "cfo") and len(found.unknowns) == len(values)
    assert_is_fisher_matrix(found, signal, values.numpy(), steps, truth.gains[0].numpy(), tolerance)
    variances = torch.linalg.inv(found.matrix)[0].diagonal()
    assert variances[:3].sum().sqrt().item() == pytest.approx(torchleo.crlb(frames, truth).position.item(), rel=1e-6)


def test_the_channels_fisher_matrix_is_that_of_the_numpy_model():
    _, frames, truth = tiny(*CASES["beams"], count=1)
    frame, found = oracle_frame(frames, truth), torchleo.fisher_information(frames, truth, "channel")
    values = numpy_baseline.channel_parameters(frame, *(frame[f"true_{x}"] for x in ("position", "clock_bias", "cfo")))

    def signal(channel, gains):
        return numpy_baseline.samples_from_channel(frame, channel, gains)

    assert found.unknowns == ("direct_delay", "ris_delay", "direct_doppler", "ris_doppler", "azimuth", "elevation")
    assert_is_fisher_matrix(found, signal, values, [1e-11] * 2 + [1e-10] * 2 + [1e-4] * 2, frame["true_gains"], 0.01)
    with pytest.raises(torchleo.InputError, match="user or channel"):
        torchleo.fisher_information(frames, truth, "gains")


@pytest.mark.parametrize("lowest", [1e-3, 1e-9, 1e-14, 0.0, -1e-14, -3e-12])
def test_the_inverse_agrees_with_an_eigendecomposition(lowest):
    """Quantities along each eigenvector. Rounding may leave a vanished eigenvalue on either side of zero."""
    vectors = torch.linalg.qr(torch.randn(20, 5, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0)))[0]
    values = torch.tensor([lowest, 1e-6, 0.01, 1.0, 3.0], dtype=torch.float64)
    inverse = InverseInformation.of(vectors * values @ vectors.mT, torch.ones_like(values))
    variances = inverse.covariance(vectors.mT).diagonal(dim1=-2, dim2=-1)
    assert torch.allclose(variances, (1 / values).where(values > 1e-11, torch.inf).expand(20, -1), rtol=1e-5)


def test_an_indefinite_information_vouches_for_nothing():
    information = torch.tensor([[1.0, 2.0], [2.0, 1.0]], dtype=torch.float64)
    assert InverseInformation.of(information, information.diagonal()).covariance(torch.eye(2).double()).isinf().all()
