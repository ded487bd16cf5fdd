"""Choosing between fits: between the two models, and between the peaks of one."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float64
from torch import Tensor

from torchleo.core.phases import power, unit_norm
from torchleo.estimators.ml.fitting import Fit, Fitter
from torchleo.estimators.ml.residual.diagnosis import Diagnosis, scaled_information
from torchleo.estimators.ml.residual.thresholds import chi_square_threshold, noise_floor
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
    costs = [(fit.cost - fit.weight * power(fit.static_residual).sum(-1))[:, 0] for fit in finalists]
    noise = (torch.minimum(*costs) / dimensions.dynamic).clamp_min(noise_floor(snapshot))
    elsewhere = echo_energy(two_path)
    worthwhile = (_ECHO_GAIN_SHARE * with_echoes.energies[:, 0, 1:].sum(-1)).clamp_min(_ECHO_GAIN_OVER_NOISE * noise)
    return (elsewhere > chi_square_threshold(dimensions.static) * noise) | (costs[0] - costs[1] > worthwhile)


def echo_energy(fit: Fit) -> Float64[Tensor, " frames"]:
    """Of the static residual of each frame's single fit."""
    residual = fit.static_residual[:, 0]
    # A flaw of a surface leaves a residual at its path's own delay, which is no echo.
    for ris in unit_norm(fit.band[:, 0, 1:]).unbind(1):
        residual = residual - ris * (ris.conj() * residual).sum(-1, keepdim=True)
    return power(residual).sum(-1)


def has_rival(
    fitter: Fitter, best: Fit, others: Fit, diagnosis: Diagnosis, converged: bool = False
) -> Bool[Tensor, " frames"]:
    """Whether another fit of the same model is far from the best, and yet nearly as likely.

    Unless the others have `converged`, one on a peak of its own is judged by where its next step would lead.
    """
    next_state, next_cost = (others.state, others.cost) if converged else fitter.predicted(others)
    on_another_peak = ((next_state - best.state) / fitter.cells).abs().amax(-1) > _OTHER_PEAK_CELLS
    apart = others.state - best.state
    apart[..., layout_of(fitter.snapshot.setup).rates] = 0
    distance = squared_sigmas(apart, best, diagnosis)
    close = (
        next_cost.where(on_another_peak, others.cost) - best.cost < _RIVAL_LOG_ODDS * diagnosis.effective_noise[:, None]
    )
    return (close & (distance > _RIVAL_SIGMAS**2) & (others.weight == best.weight)).any(1)


def squared_sigmas(
    change: Float64[Tensor, "frames points state"], fit: Fit, diagnosis: Diagnosis
) -> Float64[Tensor, "frames points"]:
    """The squared Mahalanobis length of changes to the state of a single fit."""
    return ((change @ scaled_information(fit, diagnosis)[0][:, 0]) * change).sum(-1)
