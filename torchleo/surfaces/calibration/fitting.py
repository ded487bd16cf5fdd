"""The maximum a posteriori pose and gains, by Gauss-Newton, with each frame's own unknowns eliminated.

The unknowns are the pose error, an offset that all extra paths share, and the real and then the imaginary parts of the
gains. The gains' prior is Gaussian about their mean, with a variance that is learned from the frames (empirical Bayes).
"""

import dataclasses
from collections.abc import Iterable

import torch
from jaxtyping import Complex128, Float64
from torch import Tensor

from torchleo.core.phases import power
from torchleo.core.streams import Stream
from torchleo.estimators.ml.fitting import LONGEST_STEP_IN_CELLS
from torchleo.surfaces.calibration.observations import Observations
from torchleo.surfaces.calibration.residuals import Linearised, Residuals, Verdict, found_residuals, judge
from torchleo.surfaces.calibration.result import Use

POSE, _OFFSET, _GEOMETRY = slice(0, 6), 6, 7
# Where the frames say nothing of it, each part of a gain has this variance: 0.25 RMS in all, as with 5% failed pixels.
_USUAL_VARIANCE = 0.03
# That belief counts as much as one well-measured element.
_USUAL_TERMS = 2.0
_MOST_STEPS, _COARSE_STEPS, _VARIANCE_STEPS = 25, 5, 8
# Above this many elements the gains' Gram matrix is most of the work, and is formed in single precision.
_MOST_IN_DOUBLE = 256
# Random vectors that give a trace to a few percent, for far less than an inverse costs.
_PROBES = 32


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A surface."""

    geometry: Float64[Tensor, " 7"]
    """The pose error, then the offset of the extra paths in metres."""
    gains: Complex128[Tensor, " elements"]
    """Of unit mean power."""
    gain_variance: float = _USUAL_VARIANCE
    """Of the prior, for each real part."""


@dataclasses.dataclass(frozen=True)
class Posterior:
    """An estimate, with what its last step rested on."""

    estimate: Estimate
    factor: Float64[Tensor, "unknowns unknowns"]
    """The lower Cholesky factor of the posterior's precision."""
    residuals: Residuals
    verdict: Verdict
    converged: bool

    def covariances(self) -> tuple[Float64[Tensor, "6 6"], Float64[Tensor, " elements"]]:
        """The pose error's covariance, and each gain's mean square error."""
        covariance = torch.cholesky_inverse(self.factor)
        return covariance[POSE, POSE].clone(), covariance.diagonal()[_GEOMETRY:].unflatten(0, (2, -1)).sum(0)


def coarse_estimate(blocks: list[Observations], pose_sigma: Float64[Tensor, " 6"]) -> Estimate:
    """Perfect elements, in the pose that fits the paths of `ml`. It brings a surface within its own beamwidth."""
    geometry, setup = pose_sigma.new_zeros(_GEOMETRY), blocks[0].setup
    for _ in range(_COARSE_STEPS):
        residuals = _less_offset([found_residuals(block, geometry[POSE]) for block in blocks], geometry)
        verdict = judge(residuals, setup)
        geometry = geometry + torch.linalg.solve(*_geometry_equations(residuals, verdict, geometry, pose_sigma, 3))
    return Estimate(geometry, geometry.new_ones(blocks[0].design.shape[-1], dtype=torch.complex128))


def fit(
    blocks: Iterable[Observations], estimate: Estimate, pose_sigma: Float64[Tensor, " 6"], tolerance: float
) -> Posterior:
    """Step until the pose and the gains move by less than `tolerance` standard deviations. `blocks` is read often."""
    setup = next(iter(blocks)).setup
    cells = 2 / pose_sigma.new_tensor(setup.ris_shape)
    for _ in range(_MOST_STEPS):
        geometry, gains = estimate.geometry, estimate.gains
        parts = [Linearised(block, geometry[POSE], gains).residuals() for block in blocks]
        residuals = _less_offset(parts, geometry)
        verdict = judge(residuals, setup)
        information, score = _series_equations(blocks, estimate, verdict)
        # The series hold the directions, so only the delays are added.
        of_delays, delay_score = _geometry_equations(residuals, verdict, geometry, pose_sigma, 1)
        information[:_GEOMETRY, :_GEOMETRY] += of_delays
        score[:_GEOMETRY] += delay_score
        step, factor, variance = _step_with_prior(information, score, estimate)
        del information

        turned = (step[POSE] @ residuals.slopes[verdict.use == Use.USED, :, 1:] / cells).abs()
        length = float((step @ factor).square().mean().sqrt())
        pose_variance = torch.cholesky_solve(torch.eye(len(step), 6).to(factor), factor).diagonal()
        converged = max(length, float((step[POSE].abs() / pose_variance.sqrt()).max())) < tolerance
        if turned.numel():
            step = step * (LONGEST_STEP_IN_CELLS / turned.max()).clamp_max(1)
        gains = gains + torch.complex(*step[_GEOMETRY:].chunk(2))
        estimate = Estimate(geometry + step[:_GEOMETRY], gains * power(gains).mean().rsqrt(), variance)
        if converged:
            break
    return Posterior(estimate, factor, residuals, verdict, converged)


def _less_offset(parts: list[Residuals], geometry: Tensor) -> Residuals:
    residuals = Residuals.cat(parts)
    residuals.error[:, 0] -= geometry[_OFFSET]
    return residuals


def _geometry_equations(
    residuals: Residuals, verdict: Verdict, geometry: Tensor, pose_sigma: Tensor, columns: int
) -> tuple[Float64[Tensor, "7 7"], Float64[Tensor, " 7"]]:
    """Information and score from the first `columns` of the residuals, and from the prior."""
    slopes = torch.cat([residuals.slopes, torch.zeros_like(residuals.slopes[:, :1])], 1)[..., :columns]
    slopes[:, _OFFSET, 0] = 1
    weighted = slopes * verdict.precision[:, None, :columns]
    # Echoes come late, so their errors do not average out. The offset may be as large as one frame's, or as it seems.
    offset = residuals.echo_variance[residuals.use == Use.USED].median() + verdict.excess[0] + geometry[_OFFSET] ** 2
    prior = 1 / torch.cat([pose_sigma.square(), offset[None]])
    score = (weighted * residuals.error[:, None, :columns]).sum((0, 2)) - prior * geometry
    return (weighted @ slopes.mT).sum(0) + prior.diag(), score


def _series_equations(
    blocks: Iterable[Observations], estimate: Estimate, verdict: Verdict
) -> tuple[Float64[Tensor, "unknowns unknowns"], Float64[Tensor, " unknowns"]]:
    """Information and score from the series. Each frame's direction may stray by the excess variance."""
    elements, start = len(estimate.gains), 0
    dtype = torch.complex128 if elements <= _MOST_IN_DOUBLE else torch.complex64
    gram = estimate.gains.new_zeros(elements, elements)
    information = estimate.geometry.new_zeros(_GEOMETRY + 2 * elements, _GEOMETRY + 2 * elements)
    # The products of every unknown's column with those of the pose, and with the residual.
    border = information.new_zeros(len(information), 7)
    stray, strayed = verdict.excess[1:].sqrt(), []
    for block in blocks:
        used = (verdict.use[start : start + len(block)] == Use.USED)[:, None, None]
        start += len(block)
        at = Linearised(block, estimate.geometry[POSE], estimate.gains)
        others = torch.cat([at.columns, at.residual[:, None]], 1) * used
        by_gains = block.design * (at.gain[:, None, None] * at.steering[:, None] * used)
        by_gains -= at.unit.mT * (at.unit.conj() @ by_gains)
        rows = by_gains.flatten(0, 1).to(dtype)
        gram += rows.mH @ rows
        among, across = (others.conj() @ others.mT).real, (others.conj() @ by_gains).mH
        products = torch.cat([among[:, 2:8], torch.zeros_like(among[:, :1]), across.real, across.imag], 1)
        border += products[..., 2:].sum(0)

        # The Schur complement of the two spatial frequencies, in units of their prior's standard deviation.
        root = torch.linalg.cholesky(among[:, :2, :2] * stray * stray[:, None] + torch.eye(2).to(among))
        coupling = torch.cat([products[..., :2], among[:, 8:, :2]], 1) * stray
        strayed.append(torch.linalg.solve_triangular(root, coupling.mT, upper=False).flatten(0, 1))
        # One product for many blocks passes over the large matrix once.
        if sum(map(len, strayed)) > elements or start == len(verdict.use):
            taken, strayed = torch.cat(strayed), []
            information.addmm_(taken[:, :-1].mT, taken[:, :-1], alpha=-1)
            border[:, -1] -= taken[:, -1] @ taken[:, :-1]

    information[:, POSE] += border[:, POSE]
    information[POSE, _GEOMETRY:] += border[_GEOMETRY:, POSE].mT
    # A ridge above the Gram matrix's rounding keeps the whole positive.
    gram.diagonal().mul_(1 + 10 * torch.finfo(dtype).eps)
    _add_hermitian(information, gram)
    return information, border[:, -1].clone()


def _add_hermitian(information: Tensor, matrix: Complex128[Tensor, "elements elements"]) -> None:
    """Add a quadratic form of the complex gains to the block of their real and imaginary parts."""
    real, imaginary = slice(_GEOMETRY, _GEOMETRY + len(matrix)), slice(_GEOMETRY + len(matrix), None)
    information[real, real] += matrix.real
    information[imaginary, imaginary] += matrix.real
    information[imaginary, real] += matrix.imag
    information[real, imaginary] -= matrix.imag


def _step_with_prior(information: Tensor, score: Tensor, estimate: Estimate) -> tuple[Tensor, Tensor, float]:
    """The step, the Cholesky factor and the prior's variance, by MacKay's iteration. `information` is overwritten."""
    gains, variance = estimate.gains, estimate.gain_variance
    diagonal = information.diagonal()[_GEOMETRY:]
    # No frame tells a factor that all gains share from its own α. A stiff penalty holds that factor where it is.
    stiffness = 1e3 * (diagonal.mean() + 1 / variance) / len(gains)
    _add_hermitian(information, stiffness * gains[:, None] * gains.conj())
    without_prior = diagonal.clone()
    deviation = torch.view_as_real(gains - gains.mean()).mT.flatten()
    probes = Stream(0, "calibration", 0, len(score), score.device).normal("probes", _PROBES).sign()
    probes[:_GEOMETRY] = 0
    for _ in range(_VARIANCE_STEPS):
        diagonal.copy_(without_prior + 1 / variance)
        factor = torch.linalg.cholesky(information)
        pulled = torch.cat([score[:_GEOMETRY], score[_GEOMETRY:] - deviation / variance])
        solved = torch.cholesky_solve(torch.cat([pulled[:, None], probes], 1), factor)
        measured = len(deviation) - 2 - (probes * solved[:, 1:]).sum() / (_PROBES * variance)
        spread = (deviation + solved[_GEOMETRY:, 0]).square().sum() + _USUAL_TERMS * _USUAL_VARIANCE
        previous, variance = variance, float(spread / (measured.clamp_min(0) + _USUAL_TERMS))
        if abs(variance / previous - 1) < 0.1:
            break
    return solved[:, 0], factor, variance
