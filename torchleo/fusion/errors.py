"""The errors of the model, and how they enter the frames' costs so that they do not average away.

The surface's pose is among the shared unknowns. How the other errors correlate from frame to frame is not known. So
an error that n frames may share counts n times in each, which holds for any correlation (covariance intersection).
"""

import dataclasses
from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float64
from torch import Tensor
from torch.nn import functional

from torchleo.core.batch import Batch
from torchleo.estimators.correction import Correction
from torchleo.estimators.ml.choice import echo_energy
from torchleo.estimators.ml.fitting import ECHO_WEIGHT, Fit, Fitter
from torchleo.estimators.ml.ground_bounce import without_ground_bounce
from torchleo.estimators.ml.residual.diagnosis import Diagnosis, diagnose
from torchleo.estimators.ml.residual.disturbance import NoDisturbance
from torchleo.estimators.ml.residual.thresholds import chi_square_threshold
from torchleo.fusion.information import Geometry
from torchleo.fusion.observations import Observation, alongside, cost_without_ris, echo_variance
from torchleo.fusion.refinement import JointFit, refine
from torchleo.model.layout import joined_covariance, surface_states
from torchleo.model.state import DIRECT_DELAY, DIRECT_RATE
from torchleo.signal.snapshot import Snapshot

# The first starts from the frames' own bounces, which are right wherever a frame is strong.
_BOUNCE_STEPS = 3
# Frames count as one satellite's if their orbits' normals lie in neighbouring bins. The Earth turns 0.04 in a pass.
_ORBIT_BIN, _ORBIT_BINS = 0.05, 43


@dataclasses.dataclass(frozen=True, eq=False)
class Errors(Batch):
    """What the residuals at the joint fit say of each frame's errors."""

    of_surface: Float64[Tensor, "frames state state"]
    """From the surface's flaws, the echoes of its path and the ground bounce. All frames may share them."""
    of_echoes: Float64[Tensor, " frames"]
    """The variance of the direct path's delay. The frames of one satellite may share it."""
    of_drift: Float64[Tensor, " frames"]
    """The variance that phase drift gives the range rate of both paths. It is each frame's own."""

    def of_state(self, geometry: Geometry, shares: Float64[Tensor, " frames"]) -> Float64[Tensor, "frames state state"]:
        """The covariance to give each frame's state. `shares` are how much each frame counts in the fix."""
        of_satellite = geometry.state_error.clone()
        of_satellite[:, DIRECT_DELAY, DIRECT_DELAY] += self.of_echoes
        # The echoes' delays change as the satellite crosses the sky.
        of_satellite[:, DIRECT_RATE, DIRECT_RATE] += self.of_echoes * geometry.angular_rate.square()
        of_all = self.of_surface * sharing_all(shares)[:, None, None]
        return of_all + of_satellite * sharing_a_satellite(geometry, shares)[:, None, None]


def sharing_all(shares: Float64[Tensor, " frames"]) -> Float64[Tensor, " frames"]:
    """The shares of all frames over each frame's own: their number, if they count alike."""
    return shares.sum() / shares.clamp_min(1.0)


def sharing_a_satellite(geometry: Geometry, shares: Float64[Tensor, " frames"]) -> Float64[Tensor, " frames"]:
    """The shares of all frames from the same orbital plane, over each frame's own."""
    x, y, z = ((geometry.orbit_normal / _ORBIT_BIN).round().long() + _ORBIT_BINS // 2).unbind(-1)
    index = (x * _ORBIT_BINS + y) * _ORBIT_BINS + z
    bins = shares.new_zeros(_ORBIT_BINS**3).index_add_(0, index, shares).reshape(1, *[_ORBIT_BINS] * 3)
    nearby = functional.avg_pool3d(bins, 3, 1, 1, divisor_override=1).flatten()[index]
    return (nearby / shares.clamp_min(1.0)).clamp_min(1.0)


def settled(
    parts: Sequence[Observation], fit: JointFit, kept: Bool[Tensor, " frames"], steps: int
) -> tuple[list[Observation], JointFit, Errors]:
    """The frames' models, noise levels and errors at the one joint fit, and that fit refined under them.

    A weak frame's own fit is noise. Only here is its ground bounce in the right place, and its residual of use.
    """
    parts, weights = _with_pooled_echoes(parts, fit, kept), kept.double()
    bounce_error = torch.zeros_like(fit.frames.cost[:, 0, 1:, 1:])
    if parts[0].snapshot.setup.ground_height is not None:
        parts, fit, bounce_error = _without_bounces(parts, fit, weights)

    judged, diagnoses, of_echoes = [], [], []
    for part, state in alongside(parts, fit.frames.apparent):
        own = Fitter(part.snapshot).at(state, part.weight[:, None])
        alone = _each_surface(part.snapshot, own)
        diagnoses.append([diagnose(*one, part.drift_energy) for one in alone])
        noise = torch.stack([part.correction.amended(one).effective_noise for one in diagnoses[-1]]).amax(0)
        judged.append(part.replace(noise=noise, null_cost=cost_without_ris(part.snapshot, own)))
        of_echoes.append(echo_variance(alone[0][1], diagnoses[-1][0]) * ~part.direct_missing)
    of_surfaces = [Diagnosis.cat(one) for one in zip(*diagnoses, strict=True)]
    flaws = joined_covariance(parts[0].snapshot.setup, [_pooled_disturbance(one, weights) for one in of_surfaces])
    learned = Correction.cat([part.correction for part in parts])
    errors = Errors(
        of_surface=learned.state_error(flaws + bounce_error, bounce_error),
        of_echoes=learned.echo_variance.where(learned.of_direct_path, torch.cat(of_echoes)),
        of_drift=of_surfaces[0].drift_rate_variance,
    )
    errors = errors.where(kept, errors._map(torch.zeros_like))
    return judged, refine(judged, JointFit.at(judged, fit.points, fit.frames.offsets), weights, steps), errors


def _pooled_disturbance(diagnosis: Diagnosis, weights: Tensor) -> Tensor:
    """A surface is the same in all frames, so all of them tell how flawed it is."""
    if isinstance(diagnosis.disturbance, NoDisturbance):
        return diagnosis.disturbance.zeros
    evidence = diagnosis.disturbance.log_likelihoods.nan_to_num(0.0, 0.0, 0.0)
    pooled = (evidence * weights[:, None, None]).sum(0).expand_as(evidence)
    return diagnosis.disturbance.replace(log_likelihoods=pooled).covariance(diagnosis.echoes)


def _each_surface(snapshot: Snapshot, fit: Fit) -> list[tuple[Snapshot, Fit]]:
    """For each surface, the snapshot less the paths of the others, and its fit."""
    setup = snapshot.setup
    if not setup.further_surfaces:
        return [(snapshot, fit)]
    paths = torch.stack([snapshot.bands.to_sums(fit.path(1 + index)) for index in range(len(setup.surfaces))])
    rest = snapshot.data - paths.sum(0)
    views = [snapshot.replace(setup=one, data=rest + path) for one, path in zip(setup.surfaces, paths, strict=True)]
    states = surface_states(setup, fit.state)
    return [(view, Fitter(view).at(state, fit.weight)) for view, state in zip(views, states, strict=True)]


def _with_pooled_echoes(parts: Sequence[Observation], fit: JointFit, kept: Tensor) -> list[Observation]:
    """The echo model for all frames, if echoes too weak for any one frame's test stand out in their sum."""
    energy = terms = fit.points.new_zeros(())
    for part, state, used in alongside(parts, fit.frames.apparent, kept):
        own, used = Fitter(part.snapshot).at(state, part.weight[:, None]), used & (part.weight == 1)
        elsewhere, paths = echo_energy(own), own.gains.shape[-1]
        energy = energy + (elsewhere / part.noise).where(used, 0).sum()
        terms = terms + (used * (part.snapshot.bands.dimensions(part.device).static - paths)).sum()
    echoes = energy > chi_square_threshold(terms)
    return [part.replace(weight=part.weight.masked_fill(echoes, ECHO_WEIGHT)) for part in parts]


def _without_bounces(
    parts: Sequence[Observation], fit: JointFit, weights: Tensor
) -> tuple[list[Observation], JointFit, Tensor]:
    """Fit each frame's ground bounces and the one position in turn. The last result is the bounces' error."""
    parts = list(parts)
    for _ in range(_BOUNCE_STEPS):
        errors = []
        for chunk, (part, state) in enumerate(alongside(parts, fit.frames.apparent)):
            observed, weight = part.snapshot.replace(data=part.with_bounce), part.weight[:, None]
            views = _each_surface(observed, Fitter(observed).at(state, weight))
            # With no steps the bounce stays where the one position puts it.
            found = [without_ground_bounce(view, own, part.noise, steps=0) for view, own in views]
            bounces = [view.data - one[0].data for (view, _), one in zip(views, found, strict=True)]
            snapshot = observed.replace(data=observed.data - torch.stack(bounces).sum(0))
            null_cost = cost_without_ris(snapshot, Fitter(snapshot).at(state, weight))
            parts[chunk] = part.replace(snapshot=snapshot, null_cost=null_cost)
            errors.append(joined_covariance(snapshot.setup, [one[2].nan_to_num(0.0, 0.0, 0.0) for one in found]))
        fit = refine(parts, JointFit.at(parts, fit.points, fit.frames.offsets), weights, 1)
    return parts, fit, torch.cat(errors)
