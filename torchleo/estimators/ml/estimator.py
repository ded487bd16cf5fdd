"""Joint maximum likelihood of both paths, on the snapshot."""

import dataclasses

import torch
from jaxtyping import Bool, Complex64
from torch import Tensor
from torch.nn import functional

from torchleo.core.phases import power
from torchleo.estimators.correlation import autocorrelation
from torchleo.estimators.fix import Fix, Status, flagged
from torchleo.estimators.ml.diagnosis import NOISE_FLOOR, Diagnosis, chi_square_threshold, diagnose
from torchleo.estimators.ml.fitting import ECHO_WEIGHT, Fit, Fitter
from torchleo.estimators.ml.phase_drift import without_phase_drift
from torchleo.estimators.ml.reporting import nan_where_not_finite, report, scaled_information
from torchleo.estimators.ml.search import find_candidates
from torchleo.estimators.ml.sidelobes import best_other_lobe
from torchleo.model.state import RATES
from torchleo.signal.snapshot import Snapshot

# A rival at least 5 standard deviations away that is no more than 100 times less likely.
_RIVAL_SIGMAS, _RIVAL_LOG_ODDS = 5.0, 4.6


@dataclasses.dataclass(frozen=True)
class Iterations:
    """How much work goes into a fit."""

    candidates: int = 2
    first_steps: int = 2
    """For every candidate."""
    last_steps: int = 3
    """For the best of them."""


@dataclasses.dataclass(frozen=True)
class Solution:
    """The maximum-likelihood fix, and the work behind it that other estimators build on."""

    fix: Fix
    snapshot: Snapshot
    """The one that was fitted, less any wander."""
    best: Fit
    candidates: Fit
    """The search's peaks under the chosen model, roughly polished."""
    diagnosis: Diagnosis
    energy_table: Complex64[Tensor, "frames x_lags z_lags"]


def maximum_likelihood(snapshot: Snapshot) -> Fix:
    """The `ml` estimator. It uses neither the prior, nor the noise level, nor the scale of the samples."""
    return nan_where_not_finite(solve(snapshot, Iterations()).fix)


def solve(snapshot: Snapshot, iterations: Iterations) -> Solution:
    """Search, polish, and choose between two models: two paths alone, or two paths among static echoes."""
    setup = snapshot.setup
    snapshot, phase_drift = without_phase_drift(snapshot)
    energy_table = autocorrelation(setup.ris_profile, setup.ris_shape)
    count = iterations.candidates
    starts = find_candidates(snapshot, energy_table, count)
    # The dynamic component's brightest peak starts under both models. Under beams it is the main lobe, whose sidelobes
    # fit nearly as well, and it is the one to trust if the RIS path outshines the direct one.
    starts = torch.cat([starts[:, :count], starts[:, -1:], starts[:, count:]], 1)
    weight = torch.ones_like(starts[..., 0])
    weight[:, -count:] = ECHO_WEIGHT
    fitter = Fitter(snapshot)
    candidates = fitter.refine(starts, weight, iterations.first_steps)
    alone, among_echoes = (
        candidates.cost[:, :-count].argmin(1),
        candidates.cost[:, -count:].argmin(1) + count + 1,
    )
    finalists = candidates.pick(torch.stack([alone, among_echoes], 1))
    finalists, runner_up = _final_round(fitter, energy_table, finalists, iterations.last_steps)
    best = finalists.pick(_has_echoes(finalists)[:, None].long())
    diagnosis = diagnose(snapshot, best, phase_drift)
    fix = report(snapshot, best, diagnosis, fitter.newton_step(best, 0.0))
    rivalled = _has_rival(best, candidates, diagnosis) | _has_rival(best, runner_up, diagnosis)
    status = flagged(fix.status, [(rivalled, Status.AMBIGUOUS)])
    peaks = candidates.pick(torch.arange(count, device=status.device) + (count + 1) * diagnosis.echoes[:, None])
    return Solution(fix.replace(status=status), snapshot, best, peaks, diagnosis, energy_table)


def _final_round(fitter: Fitter, energy_table: Tensor, finalists: Fit, steps: int) -> tuple[Fit, Fit]:
    """Both models' fits, polished in the best of their lobes; and the two-path fit in the lobe that lost."""
    elsewhere, gained = best_other_lobe(fitter.snapshot, energy_table, finalists)
    # The dynamic component is all that the fit among echoes goes by, so its lobe needs no polish to be judged.
    among_echoes = elsewhere[:, 1].where(gained[:, 1:] > 0, finalists.state[:, 1])
    starts = torch.stack([finalists.state[:, 0], among_echoes, elsewhere[:, 0]], 1)
    fits = fitter.refine(starts, torch.cat([finalists.weight, finalists.weight[:, :1]], 1), steps)
    winner = 2 * (fits.cost[:, 2:] < fits.cost[:, :1])
    return fits.pick(torch.cat([winner, torch.ones_like(winner)], 1)), fits.pick(2 - winner)


def _has_echoes(finalists: Fit) -> Bool[Tensor, " frames"]:
    """Whether two paths alone leave a static residual, or explain the dynamic component much worse."""
    symbols, bands = finalists.slow.shape[-1], finalists.band.shape[-1]
    dynamic_cost = finalists.cost - finalists.weight * power(finalists.static_residual).sum(-1)
    noise = (dynamic_cost.amin(1) / ((symbols - 1) * bands)).clamp_min(NOISE_FLOOR * symbols * bands)
    static, ris = finalists.static_residual[:, 0], functional.normalize(finalists.band[:, 0, 1], dim=-1)
    # A flaw of the surface leaves a residual at the RIS path's own delay, which is no echo.
    elsewhere = power(static).sum(-1) - power((ris.conj() * static).sum(-1))
    lost = dynamic_cost[:, 0] - dynamic_cost[:, 1]
    return (elsewhere > chi_square_threshold(bands) * noise) | (
        lost > (0.3 * finalists.energies[:, 1, 1]).clamp_min(25 * noise)
    )


def _has_rival(best: Fit, candidates: Fit, diagnosis: Diagnosis) -> Bool[Tensor, " frames"]:
    apart = candidates.state - best.state
    apart[..., RATES] = 0
    distance = ((apart @ scaled_information(best, diagnosis)[0][:, 0]) * apart).sum(-1)
    close = candidates.cost - best.cost < _RIVAL_LOG_ODDS * diagnosis.effective_noise[:, None]
    return (close & (distance > _RIVAL_SIGMAS**2) & (candidates.weight == best.weight)).any(1)
