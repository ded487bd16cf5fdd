"""A second, finer search over the direction, once the delays are known.

A user near a null of the beams is matched nearly as well at their other nulls, and the grid search can rank those
above the true one. They share its delay and one of its cosines, so two lines of directions reach them all.
"""

import torch
from jaxtyping import Complex64, Complex128, Float, Float64
from torch import Tensor

from torchleo.core.devices import constant_table
from torchleo.core.phases import power, unit_norm, wrap
from torchleo.estimators.correlation import Correlation, dynamic_part
from torchleo.estimators.ml.peaks.directions import inside_unit_circle
from torchleo.geometry.surface import line_steering, nearest_to_boresight, per_axis, steering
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
) -> tuple[Float64[Tensor, "frames points state"], Float[Tensor, "frames points"]]:
    """Each state moved to the best lobe but its own, and how much more of the dynamic component it explains there."""
    cosines, points = state[..., COSINES], state.shape[1]
    frequency, (shifts, elsewhere) = (
        setup.spatial_frequency(cosines),
        _shifts(setup.ris_shape, setup.spacing_ratio, state.device),
    )
    of_data = unit_norm(ris_response).to(torch.complex64) @ tables.dynamic
    rows = torch.stack([of_data, tables.static_profile[:, None].expand_as(of_data)]).unflatten(-1, setup.ris_shape)
    on_data, on_static = power(_along_both_lines(rows, frequency, setup.ris_shape))
    energy = _along_both_lines(energy_table[:, None], frequency, setup.ris_shape).real
    shifted = nearest_to_boresight(cosines[..., None, :] + shifts, setup.spacing_ratio)
    scores = on_data / dynamic_part(energy, on_static) * (torch.linalg.vector_norm(shifted, dim=-1) < 1)
    rival, place = (scores * elsewhere).max(-1, keepdim=True)
    moved = inside_unit_circle(shifted.gather(2, place[..., None].expand(-1, points, 1, 2))[:, :, 0])
    parts = [state[..., : COSINES.start], moved.where(rival > 0, cosines), state[..., COSINES.stop :]]
    return torch.cat(parts, -1), rival[..., 0] - scores[..., 0]


def _along_both_lines(table: Tensor, frequency: Tensor, shape: tuple[int, int]) -> Tensor:
    """The Fourier transform of a table over the surface's x and z, at each of the `_shifts` from these frequencies."""
    sides = (table.shape[-2], table.shape[-1])
    steered = table * steering(sides, frequency, table.dtype).unflatten(-1, sides)
    return torch.cat([steered.sum(-1), steered.sum(-2)], -1) @ _line_transforms(sides, shape, table.device)


def _steps(side: int, device: torch.device) -> Tensor:
    """Over one period of the spatial frequency, from 0."""
    count = _POINTS_A_BEAMWIDTH * side
    return wrap(torch.arange(count, dtype=torch.float64, device=device), count)


@constant_table
def _shifts(shape: tuple[int, int], spacing_ratio: tuple[float, float], device: torch.device) -> tuple[Tensor, Tensor]:
    """Of the cosines, along x and then along z, [shifts, 2]; and which of them leave the lobe."""
    steps = torch.block_diag(*(_steps(side, device)[:, None] for side in shape))
    x, z = (2 / (_POINTS_A_BEAMWIDTH * side * ratio) for side, ratio in zip(shape, spacing_ratio, strict=True))
    return per_axis(steps, (x, z)), steps.abs().sum(-1) > _OWN_LOBE_POINTS


@constant_table
def _line_transforms(sides: tuple[int, int], shape: tuple[int, int], device: torch.device) -> Tensor:
    lines = (2 * _steps(elements, device) / (_POINTS_A_BEAMWIDTH * elements) for elements in shape)
    pairs = zip(sides, lines, strict=True)
    return torch.block_diag(*(line_steering(side, line, torch.complex64).mT for side, line in pairs))
