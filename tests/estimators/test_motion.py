"""A moving user's phases, which are interpolated from a few nodes, against each symbol's own."""

import math

import pytest
from helpers import small

import torchleo
from torchleo.geometry.surface import element_offsets
from torchleo.model.motion import Motion, profile_with_motion
from torchleo.model.state import COSINE_RATES, state_of
from torchleo.signal.snapshot import centred_times


@pytest.mark.parametrize(("speed", "symbols"), [(1, 64), (15, 256), (100, 256), (100, 4)])
def test_the_nodes_suffice_at_the_speed_limit_and_a_diagonal_from_the_surface(speed, symbols):
    scenario = small("street", {"user.speed": speed, "radio.symbols": symbols, "radio.subcarrier_spacing_hz": 15e3})
    setup = torchleo.simulate(scenario, 1, 60, render=False)[0].setup
    diagonal = math.hypot(*setup.ris_shape) * setup.numerology.wavelength / 2
    position = setup.ris_position[:, None] + diagonal * setup.ris_rotation[:, None, :, 1]
    state = state_of(setup, position, speed * setup.ris_rotation[:, None, :, ::2].sum(-1) / math.sqrt(2))
    turn = centred_times(setup.numerology, setup.device)[:, None] * state[0, 0, COSINE_RATES]
    exact = setup.ris_profile[0] * (1j * math.pi * (turn @ element_offsets(setup.ris_shape, setup.device))).exp()
    found = profile_with_motion(setup, state)[0, 0] / Motion.of(setup, state).common[0, 0, :, None]
    assert (exact - setup.ris_profile[0]).abs().max() > 0.02
    assert (found - exact).abs().max() < 3e-5
