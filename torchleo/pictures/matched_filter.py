"""What the matched filter sees in one frame, on grids fine enough to draw."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchleo.core.phases import power, unit_norm
from torchleo.estimators.correlation import Correlator, array_energy, dynamic_part, energy_table_of
from torchleo.estimators.ml.peaks.directions import DirectionGrid
from torchleo.estimators.ml.peaks.search import grid_search
from torchleo.geometry.directions import unit_vector
from torchleo.geometry.surface import cosines_of, row_steering
from torchleo.model.state import COSINES, CURVATURE, DELAYS, RIS_RATE
from torchleo.model.wavefront import focused_profile
from torchleo.signal.snapshot import Snapshot

_POINTS_IN_A_CELL, _MOST_DELAYS = 8, 4000
_FEWEST_PIXELS, _MOST_PIXELS = 180, 480


class Response(NamedTuple):
    """The energy that matches a path through one surface, in the snapshot's unit. It uses the dynamic component."""

    along_delay: np.ndarray
    """[delays], in the direction of the highest peak."""
    over_directions: np.ndarray
    """[elevations, azimuths] over the half-space, at the delay of that peak."""


def delay_grid(snapshot: Snapshot) -> torch.Tensor:
    """Metres beyond the reference path, as far as the estimators search."""
    cell, last = snapshot.setup.numerology.range_cell, snapshot.setup.search.max_extra_path
    first = -min(2 * cell, last / 4)
    count = min(_MOST_DELAYS, max(200, math.ceil(_POINTS_IN_A_CELL * (last - first) / cell)))
    return torch.linspace(first, last, count, dtype=torch.float64)


def static_profile(snapshot: Snapshot, delays: torch.Tensor) -> np.ndarray:
    """The energy at each delay of what is the same in every symbol: the direct path and its echoes."""
    responses = unit_norm(snapshot.band_response(delays[None]))[0]
    return power(responses @ Correlator(snapshot).static[0].conj()).numpy()


def surface_response(snapshot: Snapshot, surface: int, delays: torch.Tensor) -> Response:
    """At the Doppler and the focus where the search of `ml` finds this surface's highest peak."""
    setup = snapshot.setup.surfaces[surface]
    snapshot = snapshot.replace(setup=setup)
    peak = grid_search(snapshot, DirectionGrid(setup), 1)[0][:, 1]
    profile = focused_profile(setup, peak[:, COSINES], peak[:, CURVATURE]) if setup.near_field else setup.ris_profile
    tables, energy = Correlator(snapshot)(profile, peak[:, RIS_RATE]), energy_table_of(snapshot, profile)

    pixels = min(_MOST_PIXELS, max(_FEWEST_PIXELS, 6 * max(setup.ris_shape)))
    centres = (torch.arange(pixels, dtype=torch.float64) + 0.5) * (math.pi / pixels)
    cosines = cosines_of(unit_vector(*torch.meshgrid(centres, centres - math.pi / 2, indexing="xy"))).flatten(0, 1)
    # The peak's own direction goes last.
    frequency = setup.spatial_frequency(torch.cat([cosines, peak[:, COSINES]])[None])
    along_x, along_z = (one[0] for one in row_steering(setup.ris_shape, frequency, torch.complex64))

    def steered(table: torch.Tensor, at: slice = slice(None)) -> torch.Tensor:
        return ((along_x[at] @ table.unflatten(-1, setup.ris_shape)) * along_z[at]).sum(-1)

    dynamic_energy = dynamic_part(array_energy(energy, frequency)[0], power(steered(tables.static_profile[0])))
    responses = unit_norm(snapshot.band_response(torch.cat([delays, peak[0, DELAYS][1:]])[None], torch.complex64))[0]
    along_delay = power(responses[:-1] @ steered(tables.dynamic[0], slice(-1, None)))[:, 0] / dynamic_energy[-1]
    over_directions = power(steered(responses[-1] @ tables.dynamic[0])) / dynamic_energy
    return Response(along_delay.numpy(), over_directions[:-1].reshape(pixels, pixels).numpy())
