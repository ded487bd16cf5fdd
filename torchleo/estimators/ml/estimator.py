"""The `ml` estimator, step by step."""

import dataclasses
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex64
from torch import Tensor

from torchleo.core.phases import power, unit_norm
from torchleo.estimators.correlation import Correlation, correlate, energy_table_of
from torchleo.estimators.fix import Fix, Status, flagged, nan_where_not_finite
from torchleo.estimators.ml.blockage import synchronised_to_ris_if_blocked
from torchleo.estimators.ml.diagnosis import Diagnosis, diagnose
from torchleo.estimators.ml.fitting import ECHO_WEIGHT, Fit, Fitter
from torchleo.estimators.ml.phase_drift import without_phase_drift
from torchleo.estimators.ml.reporting import report, scaled_information
from torchleo.estimators.ml.search import Starts, grid_search
from torchleo.estimators.ml.sidelobes import best_other_lobe
from torchleo.estimators.ml.thresholds import chi_square_threshold, noise_floor
from torchleo.model.state import RATES
from torchleo.signal.snapshot import Snapshot

# A fix is ambiguous if a peak over 5 standard deviations away is at least a hundredth as likely.
_RIVAL_SIGMAS, _RIVAL_LOG_ODDS = 5.0, 4.6
# Two peaks of the likelihood lie at least this many resolution cells apart, even within a beam.
_OTHER_PEAK_CELLS = 0.25
# The echo model wins if it explains this share more of the RIS path. A judgement, between noise and a real gain.
_ECHO_GAIN_SHARE = 0.3
# And that gain must be this many times the noise, which chance passes about once in 10⁶.
_ECHO_GAIN_OVER_NOISE = 25.0


@dataclasses.dataclass(frozen=True)
class Iterations:
    """How much work goes into a fit. These are enough to meet the bound (docs/estimators.md)."""

    candidates: int = 2
    """Peaks of the grid search that are refined for each model. The two-path model also tries one of the other's."""
    first_steps: int = 2
    """Levenberg-Marquardt steps for every candidate."""
    last_steps: int = 3
    """Further steps for the best of them."""


@dataclasses.dataclass(frozen=True)
class Solution:
    """The maximum-likelihood fix, and the work behind it that other estimators build on."""

    fix: Fix
    snapshot: Snapshot
    """The one that was fitted, after any correction of its Doppler and its phase drift."""
    best: Fit
    with_echoes: Fit
    """The best fit of the echo model, chosen or not."""
    candidates: Fit
    """The grid search's peaks under the chosen model, roughly refined."""
    diagnosis: Diagnosis
    energy_table: Complex64[Tensor, "frames x_lags z_lags"]


class _Models(NamedTuple):
    """Fits of the direct and the RIS path alone, and of the RIS path among unknown static echoes."""

    two_path: Fit
    with_echoes: Fit


def maximum_likelihood(snapshot: Snapshot) -> Fix:
    """The `ml` estimator. It uses neither the prior, nor the noise level, nor the scale of the samples."""
    return nan_where_not_finite(solve(snapshot, Iterations()).fix)


def solve(snapshot: Snapshot, iterations: Iterations) -> Solution:
    """Maximise the likelihood under two models, choose one by its residual, and turn its fit into a position."""
    # 1. Remove what neither model holds.
    snapshot = synchronised_to_ris_if_blocked(snapshot)
    snapshot, drift_energy = without_phase_drift(snapshot)

    # 2. Search a grid of delays and directions for the RIS path.
    profile = snapshot.setup.ris_profile
    energy_table = energy_table_of(snapshot, profile)
    tables = correlate(snapshot, profile, snapshot.focus.new_zeros(len(snapshot), 2))
    starts = grid_search(snapshot, tables, energy_table, iterations.candidates)

    # 3. Refine the peaks by least squares, and keep the best of each model.
    fitter = Fitter(snapshot)
    candidates = _refine_peaks(fitter, starts, iterations.first_steps)
    finalists = _Models(candidates.two_path.best(), candidates.with_echoes.best())

    # 4. Make sure that neither sits on a sidelobe, and refine both to convergence.
    finalists, runner_up = _refine_in_best_lobe(fitter, tables, energy_table, finalists, iterations.last_steps)

    # 5. Choose the model.
    echoes = _has_echoes(snapshot, finalists)
    best = finalists.with_echoes.where(echoes, finalists.two_path)
    peaks = candidates.with_echoes.where(echoes, candidates.two_path.points(0, iterations.candidates))

    # 6. Test the residual, and report the position with its covariance and status.
    diagnosis = diagnose(snapshot, best, drift_energy)
    fix = report(snapshot, best, diagnosis, energy_table, fitter.newton_step(best, 0.0))
    rivalled = _has_rival(fitter, best, Fit.side_by_side(*candidates, runner_up), diagnosis)
    status = flagged(fix.status, [(rivalled, Status.AMBIGUOUS)])
    return Solution(fix.replace(status=status), snapshot, best, finalists.with_echoes, peaks, diagnosis, energy_table)


def _refine_peaks(fitter: Fitter, starts: Starts, steps: int) -> _Models:
    # The peak that was weighted by the beampattern starts under both models. With directional profiles it is the main
    # lobe, whose sidelobes fit nearly as well. It is also the one to trust if the RIS path is the stronger.
    two_path = torch.cat([starts.two_path, starts.with_echoes[:, -1:]], 1)
    return _Models(*fitter.refine_together([(two_path, 1.0), (starts.with_echoes, ECHO_WEIGHT)], steps))


def _refine_in_best_lobe(
    fitter: Fitter, tables: Correlation, energy_table: Tensor, finalists: _Models, steps: int
) -> tuple[_Models, Fit]:
    """Each model's fit in the best of its lobes, and the two-path fit in the lobe that lost."""
    setup = fitter.snapshot.setup
    if setup.moving:
        # The RIS path has a Doppler of its own, at which the search's tables do not hold.
        tables = correlate(fitter.snapshot, setup.ris_profile, finalists.with_echoes.state[:, 0, RATES])
    both = Fit.side_by_side(*finalists)
    moved, gained = best_other_lobe(setup, tables, energy_table, both.state, both.band[..., 1, :])
    two_path_moved, with_echoes_moved = moved.chunk(2, 1)
    # The echo model goes by the dynamic component alone, so the scan's own score decides its lobe.
    with_echoes_start = with_echoes_moved.where(gained[:, 1:, None] > 0, finalists.with_echoes.state)
    own_lobe, other_lobe, with_echoes = fitter.refine_together(
        [(finalists.two_path.state, 1.0), (two_path_moved, 1.0), (with_echoes_start, ECHO_WEIGHT)], steps
    )
    other_wins = other_lobe.cost < own_lobe.cost
    return _Models(other_lobe.where(other_wins, own_lobe), with_echoes), own_lobe.where(other_wins, other_lobe)


def _has_echoes(snapshot: Snapshot, finalists: _Models) -> Bool[Tensor, " frames"]:
    """Whether the two-path model leaves a static residual, or explains the dynamic component much worse."""
    two_path, with_echoes = finalists
    dimensions = snapshot.bands.dimensions(snapshot.device)
    costs = [(fit.cost - fit.weight * power(fit.static_residual).sum(-1))[:, 0] for fit in finalists]
    noise = (torch.minimum(*costs) / dimensions.dynamic).clamp_min(noise_floor(snapshot))
    residual, ris = two_path.static_residual[:, 0], unit_norm(two_path.band[:, 0, 1])
    # A flaw of the surface leaves a residual at the RIS path's own delay, which is no echo.
    elsewhere = power(residual).sum(-1) - power((ris.conj() * residual).sum(-1))
    worthwhile = (_ECHO_GAIN_SHARE * with_echoes.energies[:, 0, 1]).clamp_min(_ECHO_GAIN_OVER_NOISE * noise)
    return (elsewhere > chi_square_threshold(dimensions.static) * noise) | (costs[0] - costs[1] > worthwhile)


def _has_rival(fitter: Fitter, best: Fit, others: Fit, diagnosis: Diagnosis) -> Bool[Tensor, " frames"]:
    """Whether another fit of the same model is far from the best, and yet nearly as likely.

    The others have had only a few steps. So one on a peak of its own is also judged by where its next step would lead.
    """
    next_state, next_cost = fitter.predicted(others)
    on_another_peak = ((next_state - best.state) / fitter.cells).abs().amax(-1) > _OTHER_PEAK_CELLS
    apart = others.state - best.state
    apart[..., RATES] = 0
    distance = ((apart @ scaled_information(best, diagnosis)[0][:, 0]) * apart).sum(-1)
    close = (
        next_cost.where(on_another_peak, others.cost) - best.cost < _RIVAL_LOG_ODDS * diagnosis.effective_noise[:, None]
    )
    return (close & (distance > _RIVAL_SIGMAS**2) & (others.weight == best.weight)).any(1)
