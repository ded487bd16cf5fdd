"""Tensors that users put in with `.replace`, in the forms that they hold them."""

import jaxtyping
import numpy as np
import pytest
import torch
from helpers import small

import torchleo
from torchleo import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::torchleo.core.errors.InputWarning")
FORMS = {
    "without frames": lambda values: values[0],
    "one frame": lambda values: values[:1],
    "NumPy": lambda values: values.numpy(),
    "a list": lambda values: values[0].tolist(),
    "another precision": lambda values: values.to(torch.complex128 if values.is_complex() else torch.float32),
}


@pytest.fixture(autouse=True)
def as_users_run_it():
    """Under pytest the annotations' shapes are checked, which would catch these mistakes before the library can."""
    jaxtyping.config.update("jaxtyping_disable", True)
    yield
    jaxtyping.config.update("jaxtyping_disable", False)


@pytest.fixture(scope="module")
def twins():
    frames, truth = torchleo.simulate(small("street", {"ris.phase_bits": 1, "radio.symbols": 32}), snr_db=65)
    return frames[[0, 0]], truth[[0, 0]]


@pytest.mark.parametrize("form", FORMS)
def test_any_usual_form_gives_the_same_fix_and_bound(form, twins):
    frames, truth = twins

    def given(batch, *names):
        return batch.replace(**{name: FORMS[form](getattr(batch, name)) for name in names})

    setup = given(frames.setup, "ris_profile", "ris_position", "ris_rotation", "sat_velocity")
    changed = given(frames, "samples", "pilots").replace(
        setup=setup.replace(prior=given(setup.prior, "region", "max_cfo"))
    )
    bound = torchleo.crlb(changed, given(truth, "position", "gains", "noise_variance"))
    assert torch.allclose(bound.position, torchleo.crlb(frames, truth).position, rtol=1e-4)
    assert torch.allclose(
        torchleo.locate(changed, "bayes").position, torchleo.locate(frames, "bayes").position, atol=1e-3
    )


def test_a_real_profile_keeps_its_gradient_and_states_are_not_taken_for_coefficients(twins):
    frames, truth = twins
    signs = frames.setup.ris_profile[0].real.round().requires_grad_()
    torchleo.synthesize(
        frames.setup.replace(ris_profile=signs), truth, frames.pilots[0].numpy()
    ).samples.abs().sum().backward()
    assert signs.grad.shape == (32, 100) and signs.grad.any()
    with pytest.warns(InputWarning, match="switched off"):
        frames.setup.replace(ris_profile=signs < 0)
    with pytest.raises(InputError, match="not phases"):
        frames.setup.replace(ris_profile=np.pi * (signs < 0))


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("ris_profile", -np.ones((100, 32)), r"ris_profile has the shape \[2, 100, 32\].*symbols, elements"),
        ("ris_profile", -np.ones((3, 32, 100)), "ris_profile has the shape"),
        ("ris_profile", -np.ones(100), "ris_profile has the shape"),
        ("ris_profile", "random", "must be an array of numbers"),
        ("ris_position", [0, 10], "ris_position has the shape"),
        ("ris_position", [0, 1j, 10], "complex"),
        ("sat_position", [0, np.nan, 1e6], "NaN"),
        ("ris_shape", (8, 8), "ris_profile has the shape"),
    ],
)
@pytest.mark.parametrize("use", [lambda frames, truth: torchleo.locate(frames), torchleo.crlb])
def test_what_does_not_fit_is_named(name, value, cause, use, twins):
    frames, truth = twins
    with pytest.raises(InputError, match=cause):
        use(frames.replace(setup=frames.setup.replace(**{name: value})), truth)


def test_samples_and_pilots_must_fit_the_numerology(twins):
    frames, truth = twins
    with pytest.raises(InputError, match="samples holds real"):
        frames.replace(samples=frames.samples.real)
    with pytest.raises(InputError, match="pilots has the shape"):
        torchleo.acquire(frames.replace(pilots=frames.pilots.mT))
    with pytest.raises(InputError, match="pilots has the shape"):
        torchleo.synthesize(frames.setup, truth, frames.pilots.mT)
