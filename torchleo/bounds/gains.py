"""The paths' gains as a function of the geometry, for a bound that follows the link budget."""

import os

import torch
from jaxtyping import Complex128
from torch import Tensor

from torchleo.core.errors import InputError
from torchleo.scenario.scenario import Scenario
from torchleo.signal.frames import Truth
from torchleo.signal.setup import Setup
from torchleo.simulator.link_budget import carrier_to_noise_db
from torchleo.simulator.pilots import mean_pilot_power
from torchleo.simulator.propagation import unit_gains


def link_gains(
    scenario: Scenario | str | os.PathLike[str], setup: Setup, truth: Truth
) -> Complex128[Tensor, "frames paths"]:
    """The complex gains that the scenario's link budget gives to the paths of any geometry, [frames, 1 + surfaces].

    They are the `truth.gains` that `simulate` would give at `link.tx_power_dbm`, before any real-world effect. They
    hold for the scenario's pilots, and for noise of unit variance.

    They are differentiable in `setup` and `truth`. The magnitudes follow the distances and the elements' pattern, and
    the phases turn once for each wavelength of path.
    """
    scenario = Scenario.load(scenario)
    if len(setup) != len(truth):
        raise InputError(f"there are {len(setup)} frames but the truth of {len(truth)}")
    setup.check(len(truth))
    truth.check_shapes(len(truth))
    length = torch.linalg.vector_norm(setup.sat_position - truth.position, dim=-1)
    power_dbm = torch.full_like(length, scenario.link.tx_power_dbm)
    pilot_power = mean_pilot_power(scenario, setup.device)
    direct_power = 10 ** (carrier_to_noise_db(scenario.link, setup.numerology, power_dbm, length) / 10) / pilot_power
    return direct_power.sqrt()[:, None] * unit_gains(setup, truth)
