"""The `ml` estimator, step by step."""

import dataclasses
import functools

import torch
from torch import Tensor

from torchleo.estimators.correlation import correlate
from torchleo.estimators.fix import Fix, nan_where_not_finite
from torchleo.estimators.ml.choice import Models, has_echoes, has_rival, squared_sigmas
from torchleo.estimators.ml.fitting import ECHO_WEIGHT, Fit, Fitter
from torchleo.estimators.ml.ground_bounce import without_ground_bounce
from torchleo.estimators.ml.joint.several_surfaces import fit_several_surfaces
from torchleo.estimators.ml.peaks.blockage import synchronised_to_ris_if_blocked
from torchleo.estimators.ml.peaks.search import Starts, Tables, doppler_steps, grid_search
from torchleo.estimators.ml.peaks.sidelobes import best_other_lobe
from torchleo.estimators.ml.reporting import report
from torchleo.estimators.ml.residual.diagnosis import diagnose
from torchleo.estimators.ml.residual.phase_drift import without_phase_drift
from torchleo.estimators.ml.solution import Fits, Solution, SurfaceFit
from torchleo.model.state import COSINES, CURVATURE, RATES
from torchleo.model.wavefront import focused_profile
from torchleo.signal.snapshot import Snapshot

# The search's lens is right only on the surface's normal, so a fit in the near field has further to go.
_NEAR_FIELD_STEPS = 2
# The bounce itself can sway the first choice of the model, and the first measure of the noise.
_BOUNCE_ROUNDS = 2


@dataclasses.dataclass(frozen=True)
class Iterations:
    """How much work goes into a fit. These are enough to meet the bound (docs/estimators.md)."""

    candidates: int = 2
    """Peaks of the grid search that are refined for each model. The two-path model also tries one of the other's."""
    first_steps: int = 2
    """Levenberg-Marquardt steps for every candidate."""
    last_steps: int = 3
    """Further steps for the best of them."""


def maximum_likelihood(snapshot: Snapshot) -> Fix:
    """The `ml` estimator. Of a prior it uses only whether echoes are expected. It needs no noise level or scale."""
    return nan_where_not_finite(solve(snapshot, Iterations()).fix)


def solve(snapshot: Snapshot, iterations: Iterations) -> Solution:
    """Remove what no model holds, fit the paths, and turn their fit into a position."""
    snapshot = synchronised_to_ris_if_blocked(snapshot)
    snapshot, drift_energy = without_phase_drift(snapshot)
    several = bool(snapshot.setup.further_surfaces)
    fit_alone = functools.partial(_fit_one_surface, drift_energy=drift_energy, iterations=iterations, others=several)
    return report(fit_several_surfaces(snapshot, fit_alone, drift_energy) if several else fit_alone(snapshot))


def _fit_one_surface(snapshot: Snapshot, drift_energy: Tensor, iterations: Iterations, others: bool) -> Fits:
    """Maximise the likelihood under two models, and choose one by its residual. The frame may have `others`."""
    # 1. Search a grid of delays and directions for the RIS path.
    starts, tables = grid_search(snapshot, iterations.candidates, reference_may_be_later=others)

    # 2. Refine the peaks by least squares, and keep the best of each model.
    setup, fitter = snapshot.setup, Fitter(snapshot)
    candidates = _refine_peaks(fitter, starts, iterations.first_steps + _NEAR_FIELD_STEPS * setup.near_field)
    finalists = Models(candidates.two_path.best(), candidates.with_echoes.best())

    # 3. Make sure that neither sits on a sidelobe, and refine both to convergence.
    if setup.near_field:
        state = finalists.with_echoes.state[:, 0]
        tables = Tables.of(snapshot, focused_profile(setup, state[:, COSINES], state[:, CURVATURE]))
    finalists, runner_up = _refine_in_best_lobe(fitter, tables, finalists, iterations.last_steps)

    # 4. Choose the model, and test its residual.
    echoes = has_echoes(snapshot, finalists)
    best = finalists.with_echoes.where(echoes, finalists.two_path)
    diagnosis = diagnose(snapshot, best, drift_energy)
    rivalled = has_rival(fitter, best, Fit.side_by_side(*candidates, runner_up), diagnosis)

    # 5. Fit the ground bounce with the paths, take it out, and choose again.
    observed, bounce_error = snapshot, torch.zeros_like(best.information[:, 0])
    for _ in range(0 if setup.ground_height is None else _BOUNCE_ROUNDS):
        snapshot, state, bounce_error = without_ground_bounce(observed, best, diagnosis.effective_noise)
        fitter = Fitter(snapshot)
        finalists = Models(*fitter.refine_together([(state, 1.0), (state, ECHO_WEIGHT)], 2))
        echoes = has_echoes(snapshot, finalists)
        best = finalists.with_echoes.where(echoes, finalists.two_path)
        diagnosis = diagnose(snapshot, best, drift_energy)

    peaks = candidates.with_echoes.where(echoes, candidates.two_path.points(0, iterations.candidates))
    surface = SurfaceFit(snapshot, best, diagnosis, tables.energy, bounce_error)
    to_go = squared_sigmas(fitter.newton_step(best, 0.0), best, diagnosis)[:, 0]
    return Fits(snapshot, best, *finalists, peaks, diagnosis, (surface,), to_go, rivalled, None)


def _refine_peaks(fitter: Fitter, starts: Starts, steps: int) -> Models:
    # The peak that was weighted by the beampattern starts under both models. With directional profiles it is the main
    # lobe, whose sidelobes fit nearly as well. It is also the one to trust if the RIS path is the stronger.
    two_path = torch.cat([starts.two_path, starts.with_echoes[:, -1:]], 1)
    return Models(*fitter.refine_together([(two_path, 1.0), (starts.with_echoes, ECHO_WEIGHT)], steps))


def _refine_in_best_lobe(fitter: Fitter, tables: Tables, finalists: Models, steps: int) -> tuple[Models, Fit]:
    """Each model's fit in the best of its lobes, and the two-path fit in the lobe that lost."""
    setup, correlation = fitter.snapshot.setup, tables.correlation
    if doppler_steps(setup):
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
    return Models(other_lobe.where(other_wins, own_lobe), with_echoes), own_lobe.where(other_wins, other_lobe)
