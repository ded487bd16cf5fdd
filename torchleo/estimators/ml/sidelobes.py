"""A second, finer look at the direction once the delays are known.

A user near a null of the beams is matched nearly as well at their other nulls, and the search's grid can rank
those above the true one. They share its delay and one of its cosines, so two lines of directions reach them all.
"""

import torch
from jaxtyping import Complex64, Float64
from torch import Tensor
from torch.nn import functional

from torchleo.core.phases import power, wrap
from torchleo.estimators.correlation import correlate
from torchleo.estimators.ml.fitting import Fit
from torchleo.estimators.ml.search import within_half_space
from torchleo.geometry.surface import cosines_of, line_steering, steering
from torchleo.model.state import COSINES, RATES
from torchleo.signal.snapshot import Snapshot

_POINTS_A_BEAMWIDTH = 16
_OWN_LOBE_POINTS = 6


def best_other_lobe(
    snapshot: Snapshot, energy_table: Complex64[Tensor, "frames x_lags z_lags"], fit: Fit
) -> tuple[Float64[Tensor, "frames points state"], Float64[Tensor, "frames points"]]:
    """Each state moved to the best lobe but its own, and how much more of the dynamic component it explains there."""
    setup, cosines = snapshot.setup, fit.state[..., COSINES]
    tables = correlate(snapshot, setup.ris_profile, fit.state[:, -1, RATES])
    band = functional.normalize(fit.band[..., 1, :], dim=-1, eps=1e-30).to(torch.complex64)
    summed = cosines + cosines_of(setup.incidence)[:, None]
    on_data, on_static, on_energy = (
        _steered(table, summed)
        for table in (
            (band @ tables.dynamic).unflatten(-1, setup.ris_shape),
            tables.static_profile.unflatten(-1, setup.ris_shape)[:, None],
            energy_table[:, None],
        )
    )
    state, best = fit.state.clone(), torch.zeros_like(fit.cost)
    for axis, side in enumerate(setup.ris_shape):
        count = _POINTS_A_BEAMWIDTH * side
        steps = wrap(torch.arange(count, dtype=torch.float64, device=cosines.device), count)
        shifts = steps * (2 / count)
        energy = _along(on_energy, axis, shifts).real
        # The floor stands above float32's rounding of the difference.
        dynamic = (energy - power(_along(on_static, axis, shifts))).clamp_min(1e-5 * energy.mean(-1, True) + 1e-30)
        visible = wrap(cosines[..., axis, None] + shifts, 2.0).square() + cosines[..., 1 - axis, None].square() < 1
        scores = power(_along(on_data, axis, shifts)) / dynamic * visible
        rival, place = (scores * (steps.abs() > _OWN_LOBE_POINTS)).max(-1)
        moved = cosines.clone()
        moved[..., axis] += shifts[place]
        state[..., COSINES] = within_half_space(moved).where((rival > best)[..., None], state[..., COSINES])
        best = best.maximum(rival)
    return state, best - scores[..., 0]


def _steered(table: Tensor, cosines: Tensor) -> Tensor:
    """A table over the surface's x and z, with the phases of these directions put in."""
    shape = (table.shape[-2], table.shape[-1])
    return table * steering(shape, cosines, table.dtype).unflatten(-1, shape)


def _along(steered: Tensor, axis: int, shifts: Tensor) -> Tensor:
    """Its sum with one cosine shifted by each of these."""
    row = steered.sum(-1 - axis)
    return row @ line_steering(row.shape[-1], shifts, row.dtype).mT
