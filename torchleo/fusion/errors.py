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
from torchleo.core.phases import power, unit_norm
from torchleo.estimators.ml.diagnosis import diagnose
from torchleo.estimators.ml.fitting import ECHO_WEIGHT, Fitter
from torchleo.estimators.ml.ground_bounce import without_ground_bounce
from torchleo.estimators.ml.thresholds import chi_square_threshold
from torchleo.fusion.information import Geometry
from torchleo.fusion.observations import Observation, alongside, cost_without_ris, echo_variance
from torchleo.fusion.refinement import JointFit, refine
from torchleo.model.state import DIRECT_DELAY, DIRECT_RATE

# Each step leaves of the error about the share that the ground reflects.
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
        of_all = self.of_surface * (shares.sum() / shares.clamp_min(1.0))[:, None, None]
        return of_all + of_satellite * sharing_a_satellite(geometry, shares)[:, None, None]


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
    gains = torch.zeros_like(weights, dtype=torch.complex128)
    bounce_error = torch.zeros_like(fit.frames.cost[:, 0, 1:, 1:])
    for _ in range(0 if parts[0].snapshot.setup.ground_height is None else _BOUNCE_STEPS):
        found = [_without_bounce(*one) for one in alongside(parts, fit.frames.state, gains)]
        parts, gains, bounce_error = [one[0] for one in found], *(torch.cat([one[i] for one in found]) for i in (1, 2))
        fit = refine(parts, JointFit.at(parts, fit.points, fit.frames.offsets), weights, 1)

    judged, diagnoses, of_echoes = [], [], []
    for part, state in alongside(parts, fit.frames.state):
        own = Fitter(part.snapshot).at(state, part.weight[:, None])
        diagnosis = diagnose(part.snapshot, own, part.drift_energy)
        judged.append(part.replace(noise=diagnosis.effective_noise, null_cost=cost_without_ris(part.snapshot, own)))
        diagnoses.append(diagnosis)
        of_echoes.append(echo_variance(own, diagnosis) * ~part.direct_missing)

    # The surface is the same in all frames, so all of them tell how flawed it is.
    evidence = torch.cat([one.disturbance.log_likelihoods for one in diagnoses]).nan_to_num(0.0, 0.0, 0.0)
    pooled = (evidence * weights[:, None, None]).sum(0)
    flaws = [
        dataclasses.replace(one.disturbance, log_likelihoods=pooled.expand(len(part), -1, -1)).covariance(one.echoes)
        for part, one in zip(parts, diagnoses, strict=True)
    ]
    drift = torch.cat([one.drift_rate_variance for one in diagnoses])
    errors = Errors(torch.cat(flaws) + bounce_error, torch.cat(of_echoes), drift)
    errors = errors.where(kept, errors._map(torch.zeros_like))
    return judged, refine(judged, JointFit.at(judged, fit.points, fit.frames.offsets), weights, steps), errors


def _with_pooled_echoes(parts: Sequence[Observation], fit: JointFit, kept: Tensor) -> list[Observation]:
    """The echo model for all frames, if echoes too weak for any one frame's test stand out in their sum."""
    energy = terms = fit.points.new_zeros(())
    for part, state, used in alongside(parts, fit.frames.state, kept):
        own, used = Fitter(part.snapshot).at(state, part.weight[:, None]), used & (part.weight == 1)
        residual, ris = own.static_residual[:, 0], unit_norm(own.band[:, 0, 1])
        # A flaw of the surface leaves a residual at the RIS path's own delay, which is no echo.
        elsewhere = power(residual).sum(-1) - power((ris.conj() * residual).sum(-1))
        energy = energy + (elsewhere / part.noise).where(used, 0).sum()
        terms = terms + (used * (part.snapshot.bands.dimensions(part.device).static - 2)).sum()
    echoes = energy > chi_square_threshold(terms)
    return [part.replace(weight=part.weight.masked_fill(echoes, ECHO_WEIGHT)) for part in parts]


def _without_bounce(part: Observation, state: Tensor, gain: Tensor) -> tuple[Observation, Tensor, Tensor]:
    fit = Fitter(part.snapshot).at(state, part.weight[:, None])
    snapshot, gain, error = without_ground_bounce(part.snapshot.replace(data=part.with_bounce), fit, gain, part.noise)
    null_cost = cost_without_ris(snapshot, Fitter(snapshot).at(state, fit.weight))
    return part.replace(snapshot=snapshot, null_cost=null_cost), gain, error
