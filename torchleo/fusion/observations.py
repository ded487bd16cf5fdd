"""What each frame tells by itself: its noise level, its model, its direct path, and the best that it can score.

A frame's *score* at a position is the log-likelihood ratio of a RIS path from there against none: the energy that the
path explains, over the noise variance. In noise alone it is a unit exponential.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import torch
from jaxtyping import Bool, Complex64, Float64, Int64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.core.devices import in_chunks
from torchleo.core.phases import power
from torchleo.estimators.correction import Correction, Corrector
from torchleo.estimators.fix import Status, is_one_of
from torchleo.estimators.ml.estimator import Iterations, solve
from torchleo.estimators.ml.fitting import ECHO_WEIGHT, Fit, Fitter
from torchleo.estimators.ml.peaks.blockage import synchronised_to_ris_if_blocked
from torchleo.estimators.ml.peaks.directions import DirectionGrid
from torchleo.estimators.ml.residual.diagnosis import Diagnosis
from torchleo.estimators.ml.residual.phase_drift import without_phase_drift
from torchleo.model.state import DIRECT_DELAY
from torchleo.signal.snapshot import Snapshot


@dataclasses.dataclass(frozen=True, eq=False)
class Observation(Batch):
    """A chunk of frames, with what `ml` makes of each. The RIS path that it finds in a weak frame is noise."""

    snapshot: Snapshot
    """Less its phase drift and its ground bounce."""
    with_bounce: Complex64[Tensor, "frames symbols bands"]
    """The snapshot's data before the bounce was taken out."""
    drift_energy: Float64[Tensor, " frames"]
    status: Int64[Tensor, " frames"]
    """OK, or why the frame can tell nothing of the user."""
    weight: Float64[Tensor, " frames"]
    """Of the static component: 1, or `ECHO_WEIGHT`."""
    noise: Float64[Tensor, " frames"]
    """The effective noise variance."""
    direct_missing: Bool[Tensor, " frames"]
    null_cost: Float64[Tensor, " frames"]
    """The energy of the residual with no RIS path."""
    peak: Float64[Tensor, " frames"]
    """The score of the frame's own fit,"""
    state: Float64[Tensor, "frames state"]
    """its state,"""
    position: Float64[Tensor, "frames 3"]
    """its position,"""
    state_error: Float64[Tensor, "frames state state"]
    """and the covariance that echoes, flaws and the ground add to that state."""
    correction: Correction
    bias: Float64[Tensor, "frames state"]
    """By how much a network finds that echoes and flaws have moved the state; zero without one."""


def observe(snapshot: Snapshot, corrector: Corrector) -> list[Observation]:
    """The frames, in chunks that fit the memory budget."""
    size, device = snapshot.working_bytes, snapshot.device
    return list(in_chunks(lambda at: _observe(snapshot[at], corrector), len(snapshot), size, device))


def _observe(snapshot: Snapshot, corrector: Corrector) -> Observation:
    directions = [DirectionGrid(one) for one in snapshot.setup.surfaces]
    snapshot, drift_energy = without_phase_drift(synchronised_to_ris_if_blocked(snapshot, directions))
    solution = solve(snapshot, Iterations())
    diagnosis, fitted, state = solution.diagnosis, solution.snapshot, solution.best.state[:, 0]
    correction = corrector(solution.whole, solution.surfaces)
    # With no direct path to fit, nothing static can be told from it.
    weight = solution.best.weight.masked_fill(diagnosis.direct_missing[:, None], ECHO_WEIGHT)
    fit = Fitter(fitted).at(solution.best.state, weight)
    null_cost = cost_without_ris(fitted, fit)
    useless = is_one_of(diagnosis.status, Status.NON_FINITE, Status.NO_SIGNAL, Status.MODEL_MISFIT)
    state_error = solution.state_error(diagnosis.echoes).clone()
    state_error[:, DIRECT_DELAY, DIRECT_DELAY] += echo_variance(solution.best, diagnosis)
    return Observation(
        snapshot=fitted,
        with_bounce=snapshot.data,
        drift_energy=drift_energy,
        status=diagnosis.status * useless,
        weight=weight[:, 0],
        noise=diagnosis.effective_noise,
        direct_missing=diagnosis.direct_missing,
        null_cost=null_cost,
        peak=((null_cost - fit.cost[:, 0]) / diagnosis.effective_noise).nan_to_num(0.0, 0.0, 0.0).clamp_min(0),
        state=state,
        position=solution.fix.position,
        state_error=state_error.nan_to_num(0.0, 0.0, 0.0),
        correction=correction,
        bias=correction.with_direct_bias(state).nan_to_num(0.0, 0.0, 0.0),
    )


def cost_without_ris(snapshot: Snapshot, fit: Fit) -> Float64[Tensor, " frames"]:
    """The cost of the direct path alone: at the snapshot's reference or where the fit has it, whichever is less."""
    static = snapshot.bands.to_coordinates(snapshot.data.to(torch.complex128)).sum(1, keepdim=True)
    on_reference = power((static * snapshot.reference_response().conj()).sum(-1)) / snapshot.setup.numerology.symbols
    return (fit.cost + (fit.explained - fit.weight * on_reference).minimum(fit.energies[..., 1:].sum(-1)))[:, 0]


def echo_variance(fit: Fit, diagnosis: Diagnosis) -> Float64[Tensor, " frames"]:
    """The part of the variance of the direct path's delay that echoes cause, and not the noise."""
    from_noise = diagnosis.noise * fit.weight[:, 0] / (2 * fit.known_gain_information[:, 0, DIRECT_DELAY])
    variance = (diagnosis.direct_delay_variance - from_noise).nan_to_num(0.0, 0.0, 0.0)
    return variance.clamp_min(0) * (diagnosis.echoes & ~diagnosis.direct_missing)


def gathered(parts: Sequence[Observation], name: str) -> Tensor:
    """One field, for all frames."""
    return torch.cat([getattr(part, name) for part in parts])


def alongside(parts: Sequence[Observation], *values: Tensor) -> Iterator[tuple]:
    """Each chunk, with its own frames of these tensors."""
    sizes = [len(part) for part in parts]
    return zip(parts, *(one.split(sizes) for one in values), strict=True)
