"""Least squares over the user's unknowns, in place of the state.

They are those of `state_at`. There may be a ninth: the delay at which the direct path is fitted, apart from the one
that the user's position and clock imply. The cost then gains `stiffness` times the square of their difference.
"""

import torch
from jaxtyping import Float64
from torch import Tensor
from torch.nn import functional

from torchleo.estimators.ml.fitting import Fit, Fitter
from torchleo.estimators.ml.joint.reconciling import solved
from torchleo.model.rays import cast_rays
from torchleo.model.state import DIRECT_DELAY, sensitivity, state_at

_IMPLIED_DELAY, _FITTED_DELAY = 3, 8


def fit_of_user(
    fitter: Fitter,
    unknowns: Float64[Tensor, "frames points unknowns"],
    weight: Float64[Tensor, "frames points"],
    stiffness: Float64[Tensor, "frames points"] | None = None,
) -> Fit:
    """`Fitter.at` their state."""
    state = state_at(fitter.snapshot.setup, unknowns[..., :_FITTED_DELAY])
    if stiffness is None:
        return fitter.at(state, weight)
    state[..., DIRECT_DELAY] = unknowns[..., _FITTED_DELAY]
    fit = fitter.at(state, weight)
    return fit.replace(
        cost=fit.cost + stiffness * (unknowns[..., _IMPLIED_DELAY] - unknowns[..., _FITTED_DELAY]).square()
    )


def fit_user(
    fitter: Fitter,
    unknowns: Float64[Tensor, "frames points unknowns"],
    weight: Float64[Tensor, "frames points"],
    steps: int,
    stiffness: Float64[Tensor, "frames points"] | None = None,
) -> tuple[Float64[Tensor, "frames points unknowns"], Fit, Float64[Tensor, "frames points state"]]:
    """Levenberg-Marquardt from these unknowns: the new ones, their fit, and the state's change in one more step."""
    fit, damping = fit_of_user(fitter, unknowns, weight, stiffness), torch.full_like(weight, 1e-6)[..., None]
    for _ in range(steps):
        step, change = _step(fitter, unknowns, fit, stiffness, damping)
        moved = unknowns + step / fitter.overshoot(change)
        trial = fit_of_user(fitter, moved, weight, stiffness)
        better = trial.cost <= fit.cost + 1e-13 * fitter.energy
        unknowns, fit = moved.where(better[..., None], unknowns), trial.where(better, fit)
        damping = torch.where(better[..., None], damping / 10, (damping * 10).clamp_min(0.1))
    return unknowns, fit, _step(fitter, unknowns, fit, stiffness, 0.0)[1]


def _step(
    fitter: Fitter, unknowns: Tensor, fit: Fit, stiffness: Tensor | None, damping: Tensor | float
) -> tuple[Tensor, Tensor]:
    """Of the unknowns, and of the state."""
    setup = fitter.snapshot.setup
    slopes = sensitivity(setup, cast_rays(setup, unknowns[..., :3]), unknowns[..., 5:_FITTED_DELAY]).of_state
    slopes = functional.pad(slopes, (0, unknowns.shape[-1] - slopes.shape[-1]))
    if stiffness is None:
        step = solved(slopes, fit.information, fit.descent, damping)
        return step, (slopes @ step[..., None])[..., 0]
    # The difference of the two delays is one more entry of the state.
    slopes, information = functional.pad(slopes, (0, 0, 0, 1)), functional.pad(fit.information, (0, 1, 0, 1))
    slopes[..., DIRECT_DELAY, _IMPLIED_DELAY], slopes[..., DIRECT_DELAY, _FITTED_DELAY] = 0, 1
    slopes[..., -1, _IMPLIED_DELAY], slopes[..., -1, _FITTED_DELAY], information[..., -1, -1] = 1, -1, stiffness
    pull = stiffness * (unknowns[..., _FITTED_DELAY] - unknowns[..., _IMPLIED_DELAY])
    step = solved(slopes, information, torch.cat([fit.descent, pull[..., None]], -1), damping)
    # Without a direct path its delay follows the noise, and must not hold back the other unknowns.
    step[..., _FITTED_DELAY].clamp_(-setup.numerology.range_cell / 4, setup.numerology.range_cell / 4)
    return step, (slopes[..., :-1, :] @ step[..., None])[..., 0]
