"""Finding a maximum between the points of a grid."""

import numpy as np
import pytest
import torch
from scipy import optimize

from torchleo.core.peaks import peak_of_tone


@pytest.mark.parametrize(("echo", "error"), [(0, 1e-6), (0.5j, 1e-4)])
@pytest.mark.parametrize("place", [-1.83, 0.04, 1.2])
def test_the_peak_of_a_tone_is_where_a_search_finds_it(place, echo, error):
    cycles = np.linspace(-0.5, 0.5, 25)
    signal = np.exp(2j * np.pi * place * cycles) * (1 + echo * np.exp(1.4j * np.pi * cycles))
    searched = optimize.minimize_scalar(
        lambda x: -abs(signal @ np.exp(-2j * np.pi * x * cycles)), bracket=(place - 0.4, place, place + 0.4)
    )
    found = peak_of_tone(torch.tensor(signal)[None], torch.tensor(cycles / 10), 10.0).item() / 10
    assert abs(found - searched.x) < error
