"""What a frame says of the state of its paths: sought near a prediction, or everywhere as `ml` does.

Either way the result is the Gaussian that matches the frame's likelihood, with the gains eliminated. It holds none of
the prediction, which only chooses where the likelihood is expanded.
"""

import dataclasses
import math

import torch
from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.core.phases import power
from torchleo.estimators.correction import Correction, Corrector, no_correction
from torchleo.estimators.fix import Status, is_one_of
from torchleo.estimators.ml.choice import Models, has_echoes
from torchleo.estimators.ml.estimator import Iterations, solve
from torchleo.estimators.ml.fitting import ECHO_WEIGHT, Fit, Fitter
from torchleo.estimators.ml.joint.several_surfaces import diagnose_each
from torchleo.estimators.ml.reporting import with_error
from torchleo.estimators.ml.residual.diagnosis import scaled_information
from torchleo.estimators.ml.residual.phase_drift import without_phase_drift
from torchleo.estimators.ml.solution import JudgedFit
from torchleo.estimators.reporting import channel_parameters
from torchleo.fusion.tracking.kalman import Belief
from torchleo.fusion.tracking.observation import Expected
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.model.layout import joined_covariance, layout_of
from torchleo.model.parameters import ChannelParameters
from torchleo.model.state import DIRECT_DELAY, DIRECT_RATE
from torchleo.signal.snapshot import Snapshot

# Of Levenberg-Marquardt. The finding adds one of Gauss-Newton.
_STEPS = 2
# In metres and m/s: the model's own approximations, which no SNR takes away.
_MODEL_FLOOR = 1e-3
# In resolution cells: how far the RIS path and echoes may pull a snapshot's reference off the direct path.
_REFERENCE_DELAY, _REFERENCE_RATE = 0.1, 0.02
# A fit finds its peak from about half a resolution cell away. That is two standard deviations of this many cells.
_NARROW = 0.25
# The RIS path's energy over the noise is log-uniform between these, where it is there.
_ENERGIES, _ENERGY_POINTS = (2.0, 500.0), 12
# The beampattern's variance over its squared mean is 1/L for random profiles, and far above 1 for beams.
_UNEVEN = 0.25


@dataclasses.dataclass(frozen=True, eq=False)
class Finding(Batch):
    """One frame's measurement for each user."""

    state: Float64[Tensor, "frames state"]
    information: Float64[Tensor, "frames state state"]
    shared: Float64[Tensor, "frames state state"]
    """A root of the covariance of the error that echoes and flaws cause. Other frames may have the same error."""
    reference: Float64[Tensor, "frames 2"]
    """The delay in metres and the range rate from which `state` counts."""
    channel: ChannelParameters
    position: Float64[Tensor, "frames 3"]
    """About where the fit puts the user."""
    status: Int64[Tensor, " frames"]
    direct: Bool[Tensor, " frames"]
    """Whether the direct path is there, and the model fits."""
    detected: Bool[Tensor, " frames"]
    """Likewise for the RIS path, by the frame alone."""
    evidence: Float64[Tensor, " frames"]
    """The log Bayes factor for a RIS path near the prediction. A search everywhere gives none."""
    conclusive: Bool[Tensor, " frames"]
    """Whether the search has reached all places where the user is likely to be."""
    worth_a_try: Bool[Tensor, " frames"]
    """Whether the peak is in doubt, but later frames could tell if it is real."""
    outside_training: Bool[Tensor, " frames"]
    """Whether a network was to correct the frame, and could not."""


def search_everywhere(snapshot: Snapshot, corrector: Corrector) -> Finding:
    """By `ml`, whose status and position the finding has."""
    solution = solve(snapshot, Iterations())
    correction = corrector(solution.whole, solution.surfaces)
    state_error = correction.state_error(solution.state_error(solution.diagnosis.echoes), solution.bounce_error)
    found = _finding(solution.whole, correction, state_error, solution.fix.position)
    # Beams and grating lobes have false peaks that come back in every frame. Only an even beampattern has none.
    lags = power(solution.surfaces[0].energy_table).flatten(1)
    refutable = (lags.sum(-1) < (1 + _UNEVEN) * lags.amax(-1)) & (max(snapshot.setup.spacing_ratio) <= 1.001)
    doubtful = is_one_of(solution.fix.status, Status.NO_RIS_PATH, Status.NOT_GAUSSIAN, Status.NOT_CONVERGED)
    return found.replace(status=solution.fix.status, worth_a_try=doubtful & refutable)


def search_near(snapshot: Snapshot, predicted: Belief, paths: Expected, corrector: Corrector) -> Finding:
    """By a fit that starts at the prediction and is held by its covariance. No grid is searched."""
    snapshot, drift_energy = without_phase_drift(snapshot)
    fitter = _HeldFitter(snapshot, predicted, paths)
    start = paths.relative[:, None]
    fits = fitter.refine_together([(start, 1.0), (start, ECHO_WEIGHT)], _STEPS)
    models = Models(*(fitter.with_prior(fit, -1) for fit in fits))
    best = models.with_echoes.where(has_echoes(snapshot, models), models.two_path)
    diagnosis, views = diagnose_each(snapshot, best, drift_energy)
    disturbed = joined_covariance(snapshot.setup, [own.disturbance.covariance(diagnosis.echoes) for *_, own in views])
    whole = JudgedFit(snapshot, best, diagnosis)
    correction = _correction_at_the_peak(whole, drift_energy, corrector)
    found = _finding(whole, correction, correction.state_error(disturbed, 0.0), predicted.mean[:, :3])

    # Each gain is integrated out over a Rayleigh prior, and the state by Laplace's method.
    energy = (best.energies[:, 0, 1:] / diagnosis.effective_noise[:, None])[..., None]
    low, high = (math.log10(end) for end in _ENERGIES)
    levels = torch.logspace(low, high, _ENERGY_POINTS, dtype=energy.dtype, device=energy.device)
    at_peak = ((energy * levels / (1 + levels) - levels.log1p()).logsumexp(-1) - math.log(_ENERGY_POINTS)).sum(-1)
    offset, identity = best.state - start, torch.ones_like(fitter.cells).diag()
    penalty = ((offset @ fitter.precision) * offset).sum((1, 2))
    penalty = penalty + torch.linalg.slogdet(identity + found.information @ fitter.spread)[1]
    evidence = (at_peak - penalty / 2).nan_to_num(-torch.inf).masked_fill(~found.direct, -torch.inf)
    narrow = (fitter.spread.diagonal(dim1=-2, dim2=-1) < (_NARROW * fitter.cells).square()).all(-1)
    return found.replace(evidence=evidence, conclusive=narrow & found.direct, detected=found.detected & found.direct)


def _correction_at_the_peak(held: JudgedFit, drift_energy: Tensor, corrector: Corrector) -> Correction:
    """A network reads the residual of a free fit, which is one step from a fit that the prediction holds."""
    if corrector is no_correction:
        return no_correction(held, [])
    fitter, detected = Fitter(held.snapshot), held.diagnosis.detected[:, None, None]
    free = fitter.at(fitter.predicted(held.fit)[0].where(detected, held.fit.state), held.fit.weight)
    diagnosis, views = diagnose_each(held.snapshot, free, drift_energy)
    return corrector(JudgedFit(held.snapshot, free, diagnosis), [JudgedFit(*view) for view in views])


def of_direct_path(state: Float64[Tensor, "*batch state"]) -> Bool[Tensor, " state"]:
    """Which entries of a state are the direct path's."""
    index = torch.arange(state.shape[-1], device=state.device)
    return (index == DIRECT_DELAY) | (index == DIRECT_RATE)


class _HeldFitter(Fitter):
    """Least squares with a Gaussian prior on the RIS path. The direct path is strong enough to need none."""

    def __init__(self, snapshot: Snapshot, predicted: Belief, paths: Expected) -> None:
        super().__init__(snapshot)
        self._centre, is_direct = paths.relative[:, None], of_direct_path(paths.relative)
        slopes, slack = paths.relative_slopes, torch.full_like(self.cells, 1e-4)
        entries = layout_of(snapshot.setup)
        slack[entries.delays], slack[entries.rates] = _REFERENCE_DELAY, _REFERENCE_RATE
        spread = slopes @ predicted.covariance @ slopes.mT + (slack * self.cells).square().diag()
        held = ~is_direct & ~is_direct[:, None]
        self.spread = spread * held
        self.precision = torch.linalg.inv_ex(self.spread + is_direct.double().diag())[0] * held
        dynamic = power(snapshot.data - snapshot.bands.static_part(snapshot.data)).sum((1, 2))
        noise = dynamic.double() / snapshot.bands.dimensions(snapshot.device).dynamic
        self._weight = self.precision * (noise / 2)[:, None, None]

    def at(self, state: Tensor, weight: Tensor) -> Fit:
        return self.with_prior(super().at(state, weight), 1)

    def with_prior(self, fit: Fit, sign: int) -> Fit:
        """`fit` with the prior's terms added, or taken off again."""
        offset, weight = fit.state - self._centre, sign * self._weight
        pull = offset @ weight
        cost, information = fit.cost + (pull * offset).sum(-1), fit.information + weight[:, None]
        return fit.replace(cost=cost, descent=fit.descent - pull, information=information)


def _finding(whole: JudgedFit, correction: Correction, state_error: Tensor, position: Tensor) -> Finding:
    snapshot, fit, diagnosis = whole.snapshot, whole.fit, correction.amended(whole.diagnosis)
    state = Fitter(snapshot).predicted(fit)[0][:, 0].nan_to_num(0.0, 0.0, 0.0)
    state = state - correction.with_direct_bias(state)
    # Noise adds one to the fitted energy of a path, and a weak one would claim that as information.
    real_share = (1 - diagnosis.effective_noise[:, None] / fit.energies[:, 0]).nan_to_num(0.0).clamp_min(0)
    entries = layout_of(snapshot.setup)
    trust = torch.where(of_direct_path(state), 1.0, real_share.sqrt()[:, entries.path_of_entry])
    information = scaled_information(fit, diagnosis)[0] * (trust[:, :, None] * trust[:, None])[:, None]

    lasting = state_error.nan_to_num(0.0, 0.0, 0.0)
    error = lasting.clone()
    error[:, entries.rates[:, None], entries.rates] += diagnosis.drift_rate_variance[:, None, None]
    error.diagonal(dim1=-2, dim2=-1)[:, torch.cat([entries.delays, entries.rates])] += _MODEL_FLOOR**2
    of_echoes = diagnosis.direct_delay_variance.where(diagnosis.echoes & ~diagnosis.direct_missing, 0)
    lasting[:, DIRECT_DELAY, DIRECT_DELAY] += correction.echo_variance.where(correction.of_direct_path, of_echoes)
    shared = torch.linalg.cholesky_ex(lasting + (1e-9 * lasting.diagonal(dim1=-2, dim2=-1) + 1e-30).diag_embed())[0]
    fits = is_one_of(diagnosis.status, Status.OK, Status.NO_RIS_PATH, Status.NO_DIRECT_PATH)
    return Finding(
        state=state,
        information=with_error(information, error, information)[:, 0].nan_to_num(0.0, 0.0, 0.0),
        shared=shared.nan_to_num(0.0, 0.0, 0.0),
        reference=SPEED_OF_LIGHT * torch.stack([snapshot.delay, snapshot.doppler], -1).nan_to_num(0.0, 0.0, 0.0),
        channel=channel_parameters(snapshot, state),
        position=position,
        status=diagnosis.status,
        direct=fits & ~diagnosis.direct_missing,
        detected=fits & diagnosis.detected,
        evidence=torch.full_like(diagnosis.noise, -torch.inf),
        conclusive=torch.ones_like(fits),
        worth_a_try=torch.zeros_like(fits),
        outside_training=correction.outside_training,
    )
