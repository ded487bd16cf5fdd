"""What the refinement network reads: the estimate of `bayes`, and statistics of its residual.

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

# The lengths of `Evidence.peaks` and `Evidence.summary`.
PEAKS = 1 + Iterations.candidates
SUMMARY = 23 + Iterations.candidates


@dataclasses.dataclass(frozen=True, eq=False)
class Evidence(Batch):
    """The refinement network's input. Vectors of four are x, y, z and the direct path's delay, all in metres."""

    sampled: Moments
    """The posterior moments that `bayes` found by importance sampling."""
    at_peak: Moments
    """Laplace's approximation, which holds at delays that the samples of `bayes` did not reach."""
    peak_holds: Bool[Tensor, " frames"]
    """Whether `at_peak` is of use: echoes leave the delay uncertain, and the RIS path was detected."""
    conflict: Bool[Tensor, " frames"]
    """Whether the signal contradicts the prior's box or the link budget."""
    anchor_delay: Float64[Tensor, " frames"]
    """The direct path's delay in the maximum-likelihood fit. The echo layer's delays are relative to it."""
    axes: Float64[Tensor, "frames 4 4"]
    """A rotation whose rows are two directions across the ray from the RIS to the user, the ray, and the delay."""
    peaks: Float64[Tensor, "frames peaks 4"]
    """The likelihood's maximum, then the search's candidates."""
    box: Float64[Tensor, "frames 2 3"]
    """The lower and the upper corner of the prior's region."""
    summary: Float64[Tensor, "frames features"]
    """Detection flags, SNRs, log-likelihood ratios and geometry, each scaled to about unit size."""
    static: StaticChannel
    """The echo layer's input."""
    expects_echoes: Bool[Tensor, " frames"]
    """Whether the receiver is told to expect echoes."""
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
    # The offsets and divisors only bring each feature to about unit size. They are judgements.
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
        _wavefront_tilt(snapshot, posterior),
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
        expects_echoes=torch.full_like(diagnosis.echoes, setup.prior.echoes),
        usable=~is_one_of(status, Status.NON_FINITE, Status.NO_SIGNAL, Status.NO_DIRECT_PATH, *NO_POSITION),
    )


def _moments(posterior: Posterior, mean: Tensor, covariance: Tensor) -> Moments:
    """This mean and covariance, with the regression on the direct delay that conditioning on a new delay needs."""
    likelihood, precision = posterior.likelihood, posterior.peak_precision
    # Among echoes the delay is uncertain enough for the covariance to show its slope; otherwise only Laplace's does.
    laplace = -torch.linalg.solve_ex(precision[:, :3, :3], precision[:, :3, 3:])[0][..., 0]
    laplace = functional.pad(laplace * posterior.solution.diagnosis.detected[:, None], (0, 1), value=1.0)
    slope = torch.where(likelihood.echoes, covariance[:, 3] / covariance[:, 3, 3:], laplace)
    delay_precision = (1 / covariance[:, 3, 3:] - 1 / likelihood.delay_variance).clamp_min(0) * likelihood.echoes
    return Moments(mean, covariance, slope.nan_to_num(0.0, 0.0, 0.0), delay_precision[:, 0].nan_to_num(0.0, 0.0))


def _wavefront_tilt(snapshot: Snapshot, posterior: Posterior) -> Float64[Tensor, "frames 4"]:
    """The phase slope along the surface's two axes that faulty elements cause, in standard deviations.

    The residual is projected back onto the elements. One counts as faulty if its residual power passes a soft
    threshold: 3 times the mean for the first two features and 6 times for the others, both judgements.
    """
    setup, best, diagnosis = snapshot.setup, posterior.solution.best, posterior.solution.diagnosis
    profile = setup.ris_profile
    response = steering(setup.ris_shape, setup.spatial_frequency(best.state[..., COSINES])[:, 0])
    turned = (diagnosis.ris_residual.conj() * best.gains[:, 0, 1:].sgn().to(profile.dtype))[:, None]
    flaws = ((turned @ profile)[:, 0] * response).conj()
    flaws = flaws * power(flaws).mean(-1, keepdim=True).clamp_min(1e-30).rsqrt()
    offsets = functional.normalize(element_offsets(setup.ris_shape, setup.device), dim=-1).float()
    tilts = [(flaws.imag * (power(flaws) - threshold).sigmoid()) @ offsets.mT for threshold in (3.0, 6.0)]
    return torch.cat(tilts, -1).double() * diagnosis.detected[:, None]
