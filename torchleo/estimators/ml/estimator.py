"""The `ml` estimator, step by step."""

import dataclasses

import torch
from torch import Tensor

from torchleo.core.constants import constant, index_column
from torchleo.estimators.correlation import correlate
from torchleo.estimators.fix import Fix, nan_where_not_finite
from torchleo.estimators.ml.choice import Models, has_echoes, has_rival, squared_sigmas
from torchleo.estimators.ml.fitting import ECHO_WEIGHT, Fit, Fitter, Prediction
from torchleo.estimators.ml.ground_bounce import without_ground_bounce
from torchleo.estimators.ml.joint.several_surfaces import fit_several_surfaces
from torchleo.estimators.ml.peaks.blockage import synchronised_to_ris_if_blocked
from torchleo.estimators.ml.peaks.directions import DirectionGrid
from torchleo.estimators.ml.peaks.search import Tables, doppler_steps, grid_search
from torchleo.estimators.ml.peaks.sidelobes import best_other_lobe
from torchleo.estimators.ml.reporting import report
from torchleo.estimators.ml.residual.diagnosis import Diagnosis, diagnose, scaled_information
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
    first_steps: int = 1
    """Levenberg-Marquardt steps for every candidate. One more is taken on trust, without working out its cost."""
    last_steps: int = 2
    """Further steps for the best of them."""


def maximum_likelihood(snapshot: Snapshot) -> Fix:
    """The `ml` estimator. Of a prior it uses only whether echoes are expected. It needs no noise level or scale."""
    return nan_where_not_finite(solve(snapshot, Iterations()).fix)


def ready_to_search(snapshot: Snapshot) -> tuple[Snapshot, list[DirectionGrid], Tensor]:
    """The snapshot without what no model holds; each surface's directions; and the energy of the phase's drift."""
    snapshot = snapshot.replace(setup=snapshot.setup.for_estimation())
    directions = [DirectionGrid(one) for one in snapshot.setup.surfaces]
    snapshot, drift_energy = without_phase_drift(synchronised_to_ris_if_blocked(snapshot, directions))
    return snapshot, directions, drift_energy


def solve(snapshot: Snapshot, iterations: Iterations) -> Solution:
    """Remove what no model holds, fit the paths, and turn their fit into a position."""
    snapshot, directions, drift_energy = ready_to_search(snapshot)
    several = bool(snapshot.setup.further_surfaces)

    def fit_alone(view: Snapshot, surface: int = 0) -> Fits:
        return _fit_one_surface(view, directions[surface], drift_energy, iterations, others=several)

    return report(fit_several_surfaces(snapshot, fit_alone, drift_energy) if several else fit_alone(snapshot))


def _fit_one_surface(
    snapshot: Snapshot, directions: DirectionGrid, drift_energy: Tensor, iterations: Iterations, others: bool
) -> Fits:
    """Maximise the likelihood under two models, and choose one by its residual. The frame may have `others`."""
    # 1. Search a grid of delays and directions for the RIS path.
    setup, fitter, count = snapshot.setup, Fitter(snapshot), iterations.candidates
    starts, tables = grid_search(snapshot, directions, count, reference_may_be_later=others)

    # 2. Refine the peaks by least squares. The one that was weighted by the beampattern starts under both models. With
    # directional profiles it is the main lobe, whose sidelobes fit nearly as well. It is also the one to trust if the
    # RIS path is the stronger.
    starts = torch.cat([starts[:, :count], starts[:, -1:], starts[:, count:]], 1)
    weights = fitter.weights(*[1.0] * (count + 1), *[ECHO_WEIGHT] * count)
    peaks = fitter.refine(starts, weights, iterations.first_steps + _NEAR_FIELD_STEPS * setup.near_field)
    peaks_ahead = fitter.predicted(peaks)

    # 3. Make sure that the best of each model sits on no sidelobe, and refine it to convergence.
    lobes, tables = _refine_in_best_lobe(fitter, tables, peaks, peaks_ahead.state, iterations)
    finalists = Models(lobes.pick(lobes.cost[:, :2].argmin(1, keepdim=True)), lobes.points(2, 3))

    # 4. Choose the model, and test its residual.
    echoes, best, diagnosis, information = _choose_model(snapshot, finalists, drift_energy)
    rivals = [(peaks, peaks_ahead), (lobes, Prediction(lobes.state, lobes.cost))]
    rivalled = has_rival(fitter, best, information[0], diagnosis, rivals)

    # 5. Fit the ground bounce with the paths, take it out, and choose again.
    observed, bounce_error = snapshot, constant(0.0, snapshot.device).expand_as(best.information[:, 0])
    for _ in range(0 if setup.ground_height is None else _BOUNCE_ROUNDS):
        snapshot, state, bounce_error = without_ground_bounce(observed, best, diagnosis.effective_noise)
        fitter = Fitter(snapshot)
        finalists = Models(*fitter.refine_together([(state, 1.0), (state, ECHO_WEIGHT)], 2))
        echoes, best, diagnosis, information = _choose_model(snapshot, finalists, drift_energy)

    # A step of under one standard deviation needs no check, so the last is free.
    step = fitter.newton_step(best)
    to_go = squared_sigmas(step, information[0])
    return Fits(
        snapshot=snapshot,
        best=best,
        polished=fitter.moved(best.state, step * (to_go <= 1)[..., None]),
        two_path=finalists.two_path,
        with_echoes=finalists.with_echoes,
        peaks=peaks.replace(**peaks_ahead._asdict()),
        of_chosen_model=index_column(count, snapshot.device).mT.add(echoes[:, None], alpha=count + 1),
        diagnosis=diagnosis,
        information=information,
        surfaces=(SurfaceFit(snapshot, best, diagnosis, tables.energy, bounce_error),),
        squared_sigmas_to_go=to_go[:, 0],
        rivalled=rivalled,
        positions=None,
    )


def _choose_model(
    snapshot: Snapshot, finalists: Models, drift_energy: Tensor
) -> tuple[Tensor, Fit, Diagnosis, tuple[Tensor, Tensor]]:
    """Which frames need the echo model; the chosen fit; its diagnosis; and its `scaled_information`."""
    echoes = has_echoes(snapshot, finalists)
    best = finalists.with_echoes.where(echoes, finalists.two_path)
    diagnosis = diagnose(snapshot, best, drift_energy)
    return echoes, best, diagnosis, scaled_information(best, diagnosis)


def _refine_in_best_lobe(
    fitter: Fitter, tables: Tables, peaks: Fit, next_state: Tensor, iterations: Iterations
) -> tuple[Fit, Tables]:
    """The two-path model's best peak in its own lobe and in the best other, and the echo model's in the better.

    Then come the tables that found those lobes.
    """
    snapshot, setup, count = fitter.snapshot, fitter.snapshot.setup, iterations.candidates
    of_two_paths, with_echoes = (cost.argmin(1) for cost in peaks.cost.split([count + 1, count], 1))
    chosen = index_column(len(snapshot), snapshot.device), torch.stack([of_two_paths, with_echoes + (count + 1)], 1)
    state = next_state[chosen]
    if setup.near_field:
        tables = Tables.of(snapshot, focused_profile(setup, state[:, 1, COSINES], state[:, 1, CURVATURE]))
    # The RIS path may have a Doppler of its own, at which the search's tables do not hold.
    correlation = (
        correlate(snapshot, tables.profile, state[:, 1, RATES]) if doppler_steps(setup) else tables.correlation
    )
    moved, gained = best_other_lobe(setup, correlation, tables.energy, state, peaks.band[..., 1, :][chosen])
    # The echo model goes by the dynamic component alone, so the scan's own score decides its lobe.
    starts = torch.stack([state[:, 0], moved[:, 0], moved[:, 1].where(gained[:, 1:] > 0, state[:, 1])], 1)
    return fitter.refine(starts, fitter.weights(1.0, 1.0, ECHO_WEIGHT), iterations.last_steps), tables
