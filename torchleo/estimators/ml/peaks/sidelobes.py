"""A second, finer search over the direction, once the delays are known.

A user near a null of the beams is matched nearly as well at their other nulls, and the grid search can rank those
above the true one. They share its delay and one of its cosines, so two lines of directions reach them all.
"""

import torch
from jaxtyping import Complex64, Complex128, Float64
from torch import Tensor

from torchleo.core.phases import power, unit_norm, wrap
from torchleo.estimators.correlation import Correlation
from torchleo.estimators.ml.peaks.directions import within_half_space
from torchleo.geometry.surface import line_steering, steering
from torchleo.model.state import COSINES
from torchleo.signal.setup import Setup

# Peaks at the nulls of a beam are a few times narrower than the beam.
_POINTS_A_BEAMWIDTH = 16
# As far as one step of the fit reaches by itself.
_OWN_LOBE_POINTS = 6


def best_other_lobe(
    setup: Setup,
    tables: Correlation,
    energy_table: Complex64[Tensor, "frames x_lags z_lags"],
    state: Float64[Tensor, "frames points state"],
    ris_response: Complex128[Tensor, "frames points size"],
) -> tuple[Float64[Tensor, "frames points state"], Float64[Tensor, "frames points"]]:
    """Each state moved to the best lobe but its own, and how much more of the dynamic component it explains there."""
    cosines = state[..., COSINES]
    band = unit_norm(ris_response).to(torch.complex64)
    frequency = setup.spatial_frequency(cosines)
    on_data = _steered((band @ tables.dynamic).unflatten(-1, setup.ris_shape), frequency)
    on_static = _steered(tables.static_profile.unflatten(-1, setup.ris_shape)[:, None], frequency)
    on_energy = _steered(energy_table[:, None], frequency)
    state, best = state.clone(), torch.zeros_like(state[..., 0])
    for axis, (side, ratio) in enumerate(zip(setup.ris_shape, setup.spacing_ratio, strict=True)):
        count = _POINTS_A_BEAMWIDTH * side
        steps = wrap(torch.arange(count, dtype=torch.float64, device=cosines.device), count)
        shifts = steps * (2 / count)
        energy = _along(on_energy, axis, shifts).real
        # The floor stands above float32's rounding of the difference.
        dynamic = (energy - power(_along(on_static, axis, shifts))).clamp_min(1e-5 * energy.mean(-1, True) + 1e-30)
        shifted = wrap(cosines[..., axis, None] + shifts / ratio, 2 / ratio)
        visible = shifted.square() + cosines[..., 1 - axis, None].square() < 1
        scores = power(_along(on_data, axis, shifts)) / dynamic * visible
        rival, place = (scores * (steps.abs() > _OWN_LOBE_POINTS)).max(-1)
        moved = cosines.clone()
        moved[..., axis] += shifts[place] / ratio
        state[..., COSINES] = within_half_space(setup, moved).where((rival > best)[..., None], state[..., COSINES])
        best = best.maximum(rival)
    return state, best - scores[..., 0]


def _steered(table: Tensor, frequency: Tensor) -> Tensor:
    """A table over the surface's x and z, times the steering vector of each spatial frequency."""
    shape = (table.shape[-2], table.shape[-1])
    return table * steering(shape, frequency, table.dtype).unflatten(-1, shape)


def _along(steered: Tensor, axis: int, shifts: Tensor) -> Tensor:
    """The sum of a steered table, with the spatial frequency along one axis shifted by each of these."""
    row = steered.sum(-1 - axis)
    return row @ line_steering(row.shape[-1], shifts, row.dtype).mT
