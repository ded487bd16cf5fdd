"""What the refinement network reads: the classical estimate, and what that estimate left unexplained.

Nothing here changes with the gain or the phase of the samples, and nothing has a size that depends on K, L or N.
"""

import dataclasses

import torch
from jaxtyping import Bool, Float64
from torch import Tensor
from torch.nn import functional

from torchleo.core.batch import Batch
from torchleo.core.phases import power
from torchleo.estimators.bayes.estimator import Posterior
from torchleo.estimators.fix import NO_POSITION, Status, is_one_of
from torchleo.estimators.ml.estimator import Iterations
from torchleo.estimators.prior import PositionPrior
from torchleo.geometry.surface import element_offsets, steering
from torchleo.learning.networks.v1.moments import Moments
from torchleo.learning.networks.v1.static_channel import StaticChannel, static_channel
from torchleo.model.rays import cast_rays, relative_amplitude
from torchleo.model.state import COSINES, DIRECT_DELAY, position_of
from torchleo.signal.snapshot import Snapshot

PEAKS = 1 + Iterations.candidates
SUMMARY = 23 + Iterations.candidates


@dataclasses.dataclass(frozen=True, eq=False)
class Evidence(Batch):
    """Vectors of four are x, y, z and the direct delay."""

    sampled: Moments
    """What `bayes` found."""
    at_peak: Moments
    """Laplace's approximation, which holds at delays that the samples of `bayes` did not reach."""
    peak_holds: Bool[Tensor, " frames"]
    """Whether echoes leave the delay uncertain and the RIS path has a peak to go by."""
    conflict: Bool[Tensor, " frames"]
    anchor_delay: Float64[Tensor, " frames"]
    axes: Float64[Tensor, "frames 4 4"]
    """Rows: two directions across the ray from the RIS, the ray, and the delay."""
    peaks: Float64[Tensor, "frames peaks 4"]
    """The likelihood's maximum, then the search's candidates."""
    box: Float64[Tensor, "frames 2 3"]
    summary: Float64[Tensor, "frames features"]
    static: StaticChannel
    imperfect: Bool[Tensor, " frames"]
    """Whether the receiver is told to expect more than the clean model."""
    usable: Bool[Tensor, " frames"]
    """False where there is no estimate to refine."""


def gather_evidence(snapshot: Snapshot, posterior: Posterior) -> Evidence:
    """The refinement network's inputs."""
    setup, solution, likelihood = snapshot.setup, posterior.solution, posterior.likelihood
    assert setup.prior is not None
    best, diagnosis, status = solution.best, solution.diagnosis, posterior.fix.status
    rays = cast_rays(setup, posterior.mean[:, None, :3])
    outward = rays.outward[:, 0]
    level = functional.normalize(torch.linalg.cross(setup.ris_rotation[..., 2], outward), dim=-1)
    axes = functional.pad(torch.stack([level, torch.linalg.cross(outward, level), outward], 1), (0, 1, 0, 1))
    axes[:, 3, 3] = 1

    states = torch.cat([best.state, solution.candidates.state], 1)
    noise = diagnosis.effective_noise[:, None]
    odds = (solution.candidates.cost - best.cost) / noise
    measured = best.gains[:, 0, 1:].abs() / likelihood.direct_amplitude
    flags = [diagnosis.detected, diagnosis.echoes, posterior.conflict, status == Status.OK]
    summary = [
        torch.stack(flags, -1).double(),
        (best.energies[:, 0, 1:] / noise).log1p() / 3 - 1,
        (likelihood.without_ris / best.weight).log1p() / 4 - 3,
        (noise / diagnosis.noise[:, None]).log(),
        posterior.effective_points[:, None].log() - 4,
        2 * setup.prior.gain_uncertainty[:, None],
        likelihood.static_share,
        (measured / relative_amplitude(setup, rays)).log().clamp(-2, 2) * diagnosis.detected[:, None],
        (odds / 3).asinh() / 2,
        rays.departure[:, 0],
        setup.incidence,
        outward[:, 2:],
        (rays.distance / 15).log(),
        _element_flaws(snapshot, posterior),
    ]
    position_prior = PositionPrior.of(setup)
    at_peak = _moments(posterior, posterior.peak_mean, torch.linalg.inv_ex(posterior.peak_precision)[0])
    return Evidence(
        sampled=_moments(posterior, posterior.mean, posterior.covariance),
        at_peak=at_peak,
        peak_holds=diagnosis.detected & diagnosis.echoes & at_peak.mean.isfinite().all(-1),
        conflict=posterior.conflict,
        anchor_delay=likelihood.anchor[:, DIRECT_DELAY],
        axes=axes,
        peaks=torch.cat([position_of(setup, states), states[..., DIRECT_DELAY, None]], -1),
        box=torch.cat([position_prior.low, position_prior.high], 1),
        summary=torch.cat(summary, -1),
        static=static_channel(snapshot, posterior),
        imperfect=setup.prior.gain_uncertainty > 0,
        usable=~is_one_of(status, Status.NON_FINITE, Status.NO_SIGNAL, Status.NO_DIRECT_PATH, *NO_POSITION),
    )


def _moments(posterior: Posterior, mean: Tensor, covariance: Tensor) -> Moments:
    likelihood, precision = posterior.likelihood, posterior.peak_precision
    # Among echoes the delay is uncertain enough for the covariance to show its slope; otherwise only Laplace's does.
    laplace = -torch.linalg.solve_ex(precision[:, :3, :3], precision[:, :3, 3:])[0][..., 0]
    laplace = functional.pad(laplace * posterior.solution.diagnosis.detected[:, None], (0, 1), value=1.0)
    slope = torch.where(likelihood.echoes, covariance[:, 3] / covariance[:, 3, 3:], laplace)
    delay_precision = (1 / covariance[:, 3, 3:] - 1 / likelihood.delay_variance).clamp_min(0) * likelihood.echoes
    return Moments(mean, covariance, slope.nan_to_num(0.0, 0.0, 0.0), delay_precision[:, 0].nan_to_num(0.0, 0.0))


def _element_flaws(snapshot: Snapshot, posterior: Posterior) -> Float64[Tensor, "frames 4"]:
    """The tilt of the wavefront that the elements with the largest residuals cause, in standard deviations."""
    setup, best, diagnosis = snapshot.setup, posterior.solution.best, posterior.solution.diagnosis
    profile = setup.ris_profile
    response = steering(setup.ris_shape, setup.spatial_frequency(best.state[..., COSINES])[:, 0])
    turned = (diagnosis.ris_residual.conj() * best.gains[:, 0, 1:].sgn().to(profile.dtype))[:, None]
    flaws = ((turned @ profile)[:, 0] * response).conj()
    flaws = flaws * power(flaws).mean(-1, keepdim=True).clamp_min(1e-30).rsqrt()
    offsets = functional.normalize(element_offsets(setup.ris_shape, setup.device), dim=-1).float()
    tilts = [(flaws.imag * (power(flaws) - threshold).sigmoid()) @ offsets.mT for threshold in (3.0, 6.0)]
    return torch.cat(tilts, -1).double() * diagnosis.detected[:, None]
