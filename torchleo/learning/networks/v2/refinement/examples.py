"""Training examples: the inputs of both networks, with the errors that they are to predict.

The networks read a fit and its residual. So an example needs no search and no posterior: where the paths are known,
the fit starts from the point of a coarse grid that is nearest to them, as it would after a search that succeeds.
"""

import dataclasses

import torch
from jaxtyping import Bool, Float64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.core.constants import constant
from torchleo.estimators.fix import Status, is_one_of
from torchleo.estimators.ml.choice import Models, has_echoes
from torchleo.estimators.ml.estimator import Iterations, solve
from torchleo.estimators.ml.fitting import ECHO_WEIGHT, Fitter
from torchleo.estimators.ml.residual.diagnosis import diagnose
from torchleo.estimators.ml.residual.phase_drift import without_phase_drift
from torchleo.estimators.ml.solution import JudgedFit
from torchleo.estimators.reporting import clocks
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.learning.networks.v2.refinement.channel_inputs import ChannelInputs, channel_inputs
from torchleo.learning.networks.v2.refinement.surface_inputs import ENTRIES, SurfaceInputs, surface_inputs
from torchleo.model.rays import cast_rays
from torchleo.model.state import DIRECT_DELAY, state_of
from torchleo.signal.frames import Truth
from torchleo.signal.snapshot import Snapshot

# In resolution cells. A fit that started at the truth would show, by what it still has to go, where that is.
_START_GRID = 0.25
_STEPS = 2
# A fit that is this many cells off has found another path, which is not for these networks to undo.
_LOST_CELLS = 1.0


@dataclasses.dataclass(frozen=True, eq=False)
class Example(Batch):
    """With several surfaces, of the first."""

    channel: ChannelInputs
    surface: SurfaceInputs
    correlation: Float64[Tensor, "frames 3 3"]
    """Of the errors that noise causes in the RIS path's fit."""
    delay: Float64[Tensor, " frames"]
    """The direct path's, in the cells of `channel`."""
    error: Float64[Tensor, "frames 3"]
    """Of the RIS path's fit, in the units of `surface`."""
    cells_per_sigma: Float64[Tensor, " frames"]
    """From the second unit of delay to the first."""
    has_direct_path: Bool[Tensor, " frames"]
    has_ris_path: Bool[Tensor, " frames"]
    """Whether each network can learn from the frame."""
    has_clock: bool
    """If not, `delay` is 0, and only the difference of the two paths' delays is right."""


def make_example(snapshot: Snapshot, truth: Truth) -> Example:
    """The truth needs a position. Its paths, or else its clock bias, tell the two delays apart."""
    setup = snapshot.setup.for_estimation()
    snapshot, position = snapshot.replace(setup=setup), truth.position[:, None]
    velocity = torch.zeros_like(position) if truth.velocity is None else truth.velocity[:, None]
    relative = state_of(setup.surfaces[0], position, velocity)
    if truth.paths is None or setup.further_surfaces or setup.ground_height is not None:
        solution = solve(snapshot, Iterations())
        whole, surfaces = solution.whole, list[JudgedFit](solution.surfaces)
    else:
        whole = _fit_near(snapshot, relative, snapshot.direct_path_of(truth.paths)[0])
        surfaces = [whole]
    (channel, axis), (surface, covariance) = channel_inputs(whole, surfaces), surface_inputs(surfaces[0])

    state, diagnosis = surfaces[0].fit.state, surfaces[0].diagnosis
    delay_m = axis.origin
    if truth.paths is not None:
        delay_m = whole.snapshot.direct_path_of(truth.paths)[0]
    elif truth.clock_bias is not None:
        clock_bias = clocks(whole.snapshot, state, cast_rays(setup, position), velocity)[0][:, 0]
        delay_m = state[:, 0, DIRECT_DELAY] - SPEED_OF_LIGHT * snapshot.bands.wrapped(clock_bias - truth.clock_bias)
    entries = constant(ENTRIES, snapshot.device, torch.int64)
    error = (state - relative)[:, 0, entries]
    error[:, 0] -= delay_m
    sigmas = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    delay, sound = (
        (delay_m - axis.origin) / axis.cell,
        ~is_one_of(diagnosis.status, Status.NON_FINITE, Status.NO_SIGNAL),
    )
    has_clock = truth.paths is not None or truth.clock_bias is not None
    near = (error.abs() < _LOST_CELLS * Fitter(surfaces[0].snapshot).cells[entries]).all(-1)
    has_ris_path = sound & diagnosis.detected & near & (sigmas > 0).all(-1)
    has_direct_path = sound & ~diagnosis.direct_missing & delay.isfinite() & (has_ris_path | has_clock)
    correlation = covariance / (sigmas[:, :, None] * sigmas[:, None])
    return Example(
        channel=channel,
        surface=surface,
        correlation=correlation.where(has_ris_path[:, None, None], torch.ones_like(sigmas).diag_embed()),
        delay=delay.where(has_direct_path, 0),
        error=(error / sigmas).where(has_ris_path[:, None], 0),
        cells_per_sigma=(sigmas[:, 0] / axis.cell).where(has_ris_path, 1),
        has_direct_path=has_direct_path,
        has_ris_path=has_ris_path,
        has_clock=has_clock,
    )


def _fit_near(snapshot: Snapshot, relative: Tensor, direct_delay: Tensor) -> JudgedFit:
    """What `ml` finds, if its search does not miss."""
    snapshot, drift_energy = without_phase_drift(snapshot)
    fitter, entries = Fitter(snapshot), constant(ENTRIES, snapshot.device, torch.int64)
    start, grid = relative.clone(), _START_GRID * fitter.cells[entries]
    start[..., ENTRIES[0]] += direct_delay[:, None]
    start[..., entries] = (start[..., entries] / grid).round() * grid
    start = fitter.moved(start, torch.zeros_like(start))
    models = Models(*fitter.refine_together([(start, 1.0), (start, ECHO_WEIGHT)], _STEPS))
    best = models.with_echoes.where(has_echoes(snapshot, models), models.two_path)
    best = fitter.at(fitter.moved(best.state, fitter.newton_step(best)), best.weight)
    return JudgedFit(snapshot, best, diagnose(snapshot, best, drift_energy))
