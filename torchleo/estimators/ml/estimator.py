"""The `ml` estimator, step by step."""

import dataclasses
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex64, Float64
from torch import Tensor

from torchleo.core.phases import power, unit_norm
from torchleo.estimators.correlation import correlate
from torchleo.estimators.fix import Fix, Status, flagged, nan_where_not_finite
from torchleo.estimators.ml.blockage import synchronised_to_ris_if_blocked
from torchleo.estimators.ml.diagnosis import Diagnosis, diagnose
from torchleo.estimators.ml.fitting import ECHO_WEIGHT, Fit, Fitter
from torchleo.estimators.ml.ground_bounce import without_ground_bounce
from torchleo.estimators.ml.phase_drift import without_phase_drift
from torchleo.estimators.ml.reporting import report, scaled_information
from torchleo.estimators.ml.search import Starts, Tables, grid_search
from torchleo.estimators.ml.sidelobes import best_other_lobe
from torchleo.estimators.ml.thresholds import chi_square_threshold, noise_floor
from torchleo.model.state import COSINES, CURVATURE, RATES
from torchleo.model.wavefront import focused_profile
from torchleo.signal.snapshot import Snapshot

# A fix is ambiguous if a peak over 5 standard deviations away is at least a hundredth as likely.
_RIVAL_SIGMAS, _RIVAL_LOG_ODDS = 5.0, 4.6
# Two peaks of the likelihood lie at least this many resolution cells apart, even within a beam.
_OTHER_PEAK_CELLS = 0.25
# The echo model wins if it explains this share more of the RIS path. A judgement, between noise and a real gain.
_ECHO_GAIN_SHARE = 0.3
# And that gain must be this many times the noise, which chance passes about once in 10⁶.
_ECHO_GAIN_OVER_NOISE = 25.0
# The search's lens is right only on the surface's normal, so a fit in the near field has further to go.
_NEAR_FIELD_STEPS = 2
# Each step leaves of the error about the share that the ground reflects.
_BOUNCE_STEPS = 3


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
    """The one that was fitted, after any correction of its Doppler and its phase drift, and less the ground bounce."""
    best: Fit
    state: Float64[Tensor, "frames state"]
    """That of the fix. In the near field it differs from `best`, whose curvature is free."""
    with_echoes: Fit
    """The best fit of the echo model, chosen or not."""
    candidates: Fit
    """The grid search's peaks under the chosen model, roughly refined."""
    diagnosis: Diagnosis
    energy_table: Complex64[Tensor, "frames x_lags z_lags"]
    bounce_error: Float64[Tensor, "frames state state"]
    """The covariance that the unknown gain of the ground bounce adds to the state."""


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
    starts, tables = grid_search(snapshot, iterations.candidates)

    # 3. Refine the peaks by least squares, and keep the best of each model.
    setup, fitter = snapshot.setup, Fitter(snapshot)
    candidates = _refine_peaks(fitter, starts, iterations.first_steps + _NEAR_FIELD_STEPS * setup.near_field)
    finalists = _Models(candidates.two_path.best(), candidates.with_echoes.best())

    # 4. Make sure that neither sits on a sidelobe, and refine both to convergence.
    if setup.near_field:
        state = finalists.with_echoes.state[:, 0]
        tables = Tables.of(snapshot, focused_profile(setup, state[:, COSINES], state[:, CURVATURE]))
    finalists, runner_up = _refine_in_best_lobe(fitter, tables, finalists, iterations.last_steps)

    # 5. Choose the model, and test its residual.
    echoes = _has_echoes(snapshot, finalists)
    best = finalists.with_echoes.where(echoes, finalists.two_path)
    diagnosis = diagnose(snapshot, best, drift_energy)
    rivalled = _has_rival(fitter, best, Fit.side_by_side(*candidates, runner_up), diagnosis)

    # 6. Fit the ground bounce with the paths, take it out, and choose again.
    bounce_gain, bounce_error = torch.zeros_like(best.gains[:, 0, 0]), torch.zeros_like(best.information[:, 0])
    observed = snapshot
    for _ in range(0 if setup.ground_height is None else _BOUNCE_STEPS):
        snapshot, bounce_gain, bounce_error = without_ground_bounce(
            observed, best, bounce_gain, diagnosis.effective_noise
        )
        fitter = Fitter(snapshot)
        finalists = _Models(*fitter.refine_together([(best.state, 1.0), (finalists.with_echoes.state, ECHO_WEIGHT)], 2))
        echoes = _has_echoes(snapshot, finalists)
        best = finalists.with_echoes.where(echoes, finalists.two_path)
        diagnosis = diagnose(snapshot, best, drift_energy)

    # 7. Report the position with its covariance and status.
    fix, state = report(snapshot, best, diagnosis, tables.energy, fitter.newton_step(best, 0.0), bounce_error)
    fix = fix.replace(status=flagged(fix.status, [(rivalled, Status.AMBIGUOUS)]))
    peaks = candidates.with_echoes.where(echoes, candidates.two_path.points(0, iterations.candidates))
    return Solution(fix, snapshot, best, state, finalists.with_echoes, peaks, diagnosis, tables.energy, bounce_error)


def _refine_peaks(fitter: Fitter, starts: Starts, steps: int) -> _Models:
    # The peak that was weighted by the beampattern starts under both models. With directional profiles it is the main
    # lobe, whose sidelobes fit nearly as well. It is also the one to trust if the RIS path is the stronger.
    two_path = torch.cat([starts.two_path, starts.with_echoes[:, -1:]], 1)
    return _Models(*fitter.refine_together([(two_path, 1.0), (starts.with_echoes, ECHO_WEIGHT)], steps))


def _refine_in_best_lobe(fitter: Fitter, tables: Tables, finalists: _Models, steps: int) -> tuple[_Models, Fit]:
    """Each model's fit in the best of its lobes, and the two-path fit in the lobe that lost."""
    setup, correlation = fitter.snapshot.setup, tables.correlation
    if setup.moving:
        # The RIS path has a Doppler of its own, at which the search's tables do not hold.
        correlation = correlate(fitter.snapshot, tables.profile, finalists.with_echoes.state[:, 0, RATES])
    both = Fit.side_by_side(*finalists)
    moved, gained = best_other_lobe(setup, correlation, tables.energy, both.state, both.band[..., 1, :])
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
