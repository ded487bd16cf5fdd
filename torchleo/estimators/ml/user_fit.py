"""Least squares over the user's unknowns, in place of the state.

They are those of `state_at`. If there is a ninth, it is the direct path's delay, set free from the others.
"""

import torch
from jaxtyping import Float64
from torch import Tensor
from torch.nn import functional

from torchleo.estimators.ml.fitting import Fit, Fitter
from torchleo.estimators.ml.reconciling import solved
from torchleo.model.rays import cast_rays
from torchleo.model.state import DIRECT_DELAY, sensitivity, state_at

_TIED = 8


def fit_of_user(
    fitter: Fitter, unknowns: Float64[Tensor, "frames points unknowns"], weight: Float64[Tensor, "frames points"]
) -> Fit:
    """`Fitter.at` their state."""
    state = state_at(fitter.snapshot.setup, unknowns[..., :_TIED])
    if unknowns.shape[-1] > _TIED:
        state[..., DIRECT_DELAY] = unknowns[..., _TIED]
    return fitter.at(state, weight)


def fit_user(
    fitter: Fitter,
    unknowns: Float64[Tensor, "frames points unknowns"],
    weight: Float64[Tensor, "frames points"],
    steps: int,
) -> tuple[Float64[Tensor, "frames points unknowns"], Fit, Float64[Tensor, "frames points state"]]:
    """Levenberg-Marquardt from these unknowns: the new ones, their fit, and the state's change in one more step."""
    fit, damping = fit_of_user(fitter, unknowns, weight), torch.full_like(weight, 1e-6)[..., None]
    for _ in range(steps):
        step, change = _step(fitter, unknowns, fit, damping)
        moved = unknowns + step * fitter.trusted_share(change)
        trial = fit_of_user(fitter, moved, weight)
        better = trial.cost <= fit.cost + 1e-13 * fitter.energy
        unknowns, fit = moved.where(better[..., None], unknowns), trial.where(better, fit)
        damping = torch.where(better[..., None], damping / 10, (damping * 10).clamp_min(0.1))
    return unknowns, fit, _step(fitter, unknowns, fit, 0.0)[1]


def _step(fitter: Fitter, unknowns: Tensor, fit: Fit, damping: Tensor | float) -> tuple[Tensor, Tensor]:
    """Of the unknowns, and of the state."""
    setup, reach = fitter.snapshot.setup, fitter.snapshot.setup.numerology.range_cell / 4
    slopes = sensitivity(setup, cast_rays(setup, unknowns[..., :3]), unknowns[..., 5:_TIED]).of_state
    slopes = functional.pad(slopes, (0, unknowns.shape[-1] - slopes.shape[-1]))
    if unknowns.shape[-1] > _TIED:
        slopes[..., DIRECT_DELAY, :] = 0
        slopes[..., DIRECT_DELAY, _TIED] = 1
    step = solved(slopes, fit.information, fit.descent, damping)
    # Without a direct path its delay follows the noise, and must not hold back the other unknowns.
    step[..., _TIED:] = step[..., _TIED:].clamp(-reach, reach)
    return step, (slopes @ step[..., None])[..., 0]
