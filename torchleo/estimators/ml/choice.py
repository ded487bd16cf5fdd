"""Choosing between fits: between the two models, and between the peaks of one."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float64
from torch import Tensor

from torchleo.core.phases import squared_norm, unit_norm, without_part_along
from torchleo.estimators.ml.fitting import Fit, Fitter, Prediction
from torchleo.estimators.ml.residual.diagnosis import Diagnosis
from torchleo.estimators.ml.residual.thresholds import chi_square_threshold, noise_floor
from torchleo.geometry.directions import dot
from torchleo.model.layout import layout_of
from torchleo.signal.snapshot import Snapshot

# A fix is ambiguous if a peak over 5 standard deviations away is at least a hundredth as likely.
_RIVAL_SIGMAS, _RIVAL_LOG_ODDS = 5.0, 4.6
# Two peaks of the likelihood lie at least this many resolution cells apart, even within a beam.
_OTHER_PEAK_CELLS = 0.25
# The echo model wins if it explains this share more of the RIS path. A judgement, between noise and a real gain.
_ECHO_GAIN_SHARE = 0.3
# And that gain must be this many times the noise, which chance passes about once in 10⁶.
_ECHO_GAIN_OVER_NOISE = 25.0


class Models(NamedTuple):
    """Fits of the direct and the RIS path alone, and of the RIS path among unknown static echoes."""

    two_path: Fit
    with_echoes: Fit


def has_echoes(snapshot: Snapshot, finalists: Models) -> Bool[Tensor, " frames"]:
    """Whether the two-path model leaves a static residual, or explains the dynamic component much worse."""
    two_path, with_echoes = finalists
    dimensions = snapshot.bands.dimensions(snapshot.device)
    costs = [fit.cost.addcmul(fit.weight, squared_norm(fit.static_residual), value=-1)[:, 0] for fit in finalists]
    noise = (torch.minimum(*costs) / dimensions.dynamic).clamp_min(noise_floor(snapshot))
    worthwhile = (_ECHO_GAIN_SHARE * with_echoes.energies[:, 0, 1:].sum(-1)).maximum(_ECHO_GAIN_OVER_NOISE * noise)
    return (echo_energy(two_path) > chi_square_threshold(dimensions.static) * noise) | (torch.sub(*costs) > worthwhile)


def echo_energy(fit: Fit) -> Float64[Tensor, " frames"]:
    """Of the static residual of each frame's single fit."""
    residual = fit.static_residual[:, 0]
    # A flaw of a surface leaves a residual at its path's own delay, which is no echo.
    for ris in unit_norm(fit.band[:, 0, 1:]).unbind(1):
        residual = without_part_along(residual, ris)
    return squared_norm(residual)


def has_rival(
    fitter: Fitter,
    best: Fit,
    information: Float64[Tensor, "frames 1 state state"],
    diagnosis: Diagnosis,
    others: Sequence[tuple[Fit, Prediction]],
) -> Bool[Tensor, " frames"]:
    """Whether another fit of the same model is far from the best, and yet nearly as likely.

    One on a peak of its own is judged by where its next step would lead. `information` is the best fit's.
    """
    columns = zip(*((fit.state, fit.cost, fit.weight, *ahead) for fit, ahead in others), strict=True)
    state, cost, weight, next_state, next_cost = (torch.cat(parts, 1) for parts in columns)
    on_another_peak = (
        torch.linalg.vector_norm((next_state - best.state) / fitter.cells, torch.inf, -1) > _OTHER_PEAK_CELLS
    )
    apart = (state - best.state).index_fill_(-1, layout_of(fitter.snapshot.setup).rates, 0)
    limit = best.cost.add(diagnosis.effective_noise[:, None], alpha=_RIVAL_LOG_ODDS)
    close = next_cost.where(on_another_peak, cost) < limit
    return (close & (squared_sigmas(apart, information) > _RIVAL_SIGMAS**2) & (weight == best.weight)).any(1)


def squared_sigmas(
    change: Float64[Tensor, "frames points state"], information: Float64[Tensor, "frames 1 state state"]
) -> Float64[Tensor, "frames points"]:
    """The squared Mahalanobis length of changes to a state."""
    return dot(change @ information[:, 0], change)
