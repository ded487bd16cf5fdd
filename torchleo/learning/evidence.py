"""What the refinement network reads: the classical estimate, and what that estimate left unexplained.

Nothing here changes with the gain or the phase of the samples, and nothing has a size that depends on K, L or N.
"""

import dataclasses
import math

import torch
from jaxtyping import Bool, Float64
from torch import Tensor
from torch.nn import functional

from torchleo.channel.propagation import cast_rays, relative_amplitude
from torchleo.channel.snapshot import Snapshot
from torchleo.core.batch import Batch
from torchleo.core.phases import phasor, power
from torchleo.estimators.bayes import Posterior
from torchleo.estimators.fix import Status
from torchleo.estimators.ml import Effort
from torchleo.estimators.prior import Belief
from torchleo.geometry.directions import angles, length_and_direction
from torchleo.geometry.surface import cosines_of, element_offsets, steering
from torchleo.learning.echoes import SteadyPart
from torchleo.model.state import COSINES, DIRECT_LAG, RIS_LAG, position_of

PEAKS = 1 + Effort.candidates
SUMMARY = 23 + Effort.candidates


@dataclasses.dataclass(frozen=True, eq=False)
class Evidence(Batch):
    """Vectors of four are x, y, z and the direct lag."""

    mean: Float64[Tensor, "frames 4"]
    covariance: Float64[Tensor, "frames 4 4"]
    """With `mean`, the moments that `bayes` found."""
    lag_slope: Float64[Tensor, "frames 4"]
    """How the mean would move for each metre of the direct lag, were that known."""
    lag_precision: Float64[Tensor, " frames"]
    """What the prior's box and the RIS path say about the direct lag."""
    anchor_lag: Float64[Tensor, " frames"]
    axes: Float64[Tensor, "frames 4 4"]
    """Rows: two directions across the ray from the RIS, the ray, and the lag."""
    peaks: Float64[Tensor, "frames peaks 4"]
    """The likelihood's maximum, then the search's candidates."""
    box: Float64[Tensor, "frames 2 3"]
    summary: Float64[Tensor, "frames features"]
    steady: SteadyPart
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

    # Among echoes the points spread over the lag and show its slope; otherwise Laplace's approximation must.
    precision, covariance = posterior.peak_precision, posterior.covariance
    laplace = -torch.linalg.solve_ex(precision[:, :3, :3], precision[:, :3, 3:])[0][..., 0]
    laplace = functional.pad(laplace * diagnosis.detected[:, None], (0, 1), value=1.0)
    slope = torch.where(likelihood.echoes, covariance[:, 3] / covariance[:, 3, 3:], laplace)
    lag_precision = (1 / covariance[:, 3, 3] - 1 / likelihood.lag_variance[:, 0]).clamp_min(0) * diagnosis.echoes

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
        likelihood.steady_share,
        (measured / relative_amplitude(setup, rays)).log().clamp(-2, 2) * diagnosis.detected[:, None],
        (odds / 3).asinh() / 2,
        rays.departure[:, 0],
        setup.incidence,
        outward[:, 2:],
        (rays.distance / 15).log(),
        _element_flaws(snapshot, posterior),
    ]
    belief = Belief.of(setup)
    unusable = (Status.NON_FINITE, Status.NO_SIGNAL, Status.NO_DIRECT_PATH, Status.DEGENERATE)
    return Evidence(
        mean=posterior.mean,
        covariance=covariance,
        lag_slope=slope.nan_to_num(0.0, 0.0, 0.0),
        lag_precision=lag_precision.nan_to_num(0.0, 0.0),
        anchor_lag=likelihood.anchor[:, DIRECT_LAG],
        axes=axes,
        peaks=torch.cat([position_of(setup, states), states[..., DIRECT_LAG, None]], -1),
        box=torch.cat([belief.low, belief.high], 1),
        summary=torch.cat(summary, -1),
        steady=_steady_part(snapshot, posterior),
        imperfect=setup.prior.gain_uncertainty > 0,
        usable=~torch.stack([status == code for code in unusable]).any(0),
    )


def _steady_part(snapshot: Snapshot, posterior: Posterior) -> SteadyPart:
    best, diagnosis, likelihood = posterior.solution.best, posterior.solution.diagnosis, posterior.likelihood
    anchor_lag, noise = likelihood.anchor[:, DIRECT_LAG], diagnosis.noise
    steady_gain = (best.slow[:, 0, 1] * best.slow[:, 0, 0].conj()).sum(-1) / math.sqrt(snapshot.data.shape[1])
    ris = (best.gains[:, 0, 1] * steady_gain * diagnosis.detected)[:, None] * best.band[:, 0, 1]
    # Its gain is known to one part in its SNR, and a flawed surface adds a tenth of its amplitude.
    doubt = 0.01 + noise / best.energies[:, 0, 1].clamp_min(noise)
    direct = snapshot.band_response(anchor_lag[:, None])[:, 0]
    wavenumbers = snapshot.bands.wavenumbers(snapshot.device)
    data = (likelihood.tables.steady_data - ris) * phasor(anchor_lag[:, None] * wavenumbers) * noise[:, None].rsqrt()
    data, shape, wavenumbers = SteadyPart.padded(data, direct.abs(), wavenumbers)
    return SteadyPart(
        data=data,
        shape=shape,
        wavenumbers=wavenumbers,
        elevation=angles(length_and_direction(snapshot.setup.to_satellite)[1])[1],
        ris_lag=best.state[:, 0, RIS_LAG] - anchor_lag,
        ris_power=doubt * power(ris).sum(-1) / noise,
    )


def _element_flaws(snapshot: Snapshot, posterior: Posterior) -> Float64[Tensor, "frames 4"]:
    """The tilt of the wavefront that the elements with the largest residuals cause, in standard deviations."""
    setup, best, diagnosis = snapshot.setup, posterior.solution.best, posterior.solution.diagnosis
    profile = setup.ris_profile
    response = steering(setup.ris_shape, best.state[:, 0, COSINES] + cosines_of(setup.incidence))
    turned = (diagnosis.ris_residual.conj() * best.gains[:, 0, 1:].sgn().to(profile.dtype))[:, None]
    flaws = ((turned @ profile)[:, 0] * response).conj()
    flaws = flaws * power(flaws).mean(-1, keepdim=True).clamp_min(1e-30).rsqrt()
    offsets = functional.normalize(element_offsets(setup.ris_shape, setup.device), dim=-1).float()
    tilts = [(flaws.imag * (power(flaws) - threshold).sigmoid()) @ offsets.mT for threshold in (3.0, 6.0)]
    return torch.cat(tilts, -1).double() * diagnosis.detected[:, None]
