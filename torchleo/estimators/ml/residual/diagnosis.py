"""Tests on the residual of a fit: the noise level, whether each path is there, and whether the model holds."""

import dataclasses
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex64, Float64, Int64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.core.constants import constant, identity_matrix
from torchleo.core.phases import orthonormal_pair, power, squared_norm, unit_norm
from torchleo.estimators.fix import Status, first_that_holds
from torchleo.estimators.ml.fitting import Fit
from torchleo.estimators.ml.residual.disturbance import Disturbance, NoDisturbance
from torchleo.estimators.ml.residual.thresholds import (
    DIRECT_THRESHOLD,
    chi_square_threshold,
    for_estimated_noise,
    noise_floor,
    ris_threshold,
)
from torchleo.geometry.directions import dot
from torchleo.model.state import DIRECT_DELAY, DIRECT_RATE, RIS_DELAY
from torchleo.signal.snapshot import Snapshot

# An echo's visible residual is its second-order part; the first-order part, which moves the delay, is larger.
# With this factor the 95% region keeps its coverage on `urban`.
_HIDDEN_ECHO_ENERGY = 4.0
# The model does not fit if the residual at some delay holds this share of the energy that tells the direction,
_MISFIT_SHARE = 0.5
# or if the direct path fluctuates by this many times the RIS path's energy. Both are judgements.
_DIRECT_MISFIT_FACTOR = 4.0
# Where the RIS path is expected to have echoes, they may hold this share. A wrong peak leaves over five.
_MISFIT_SHARE_AMONG_ECHOES = 2.0


@dataclasses.dataclass(frozen=True, eq=False)
class Diagnosis(Batch):
    """The verdict on one fit for each frame. Variances are in the snapshot's units."""

    noise: Float64[Tensor, " frames"]
    """The noise variance, from the residual away from both paths."""
    effective_noise: Float64[Tensor, " frames"]
    """The noise, or more where model error disturbs the RIS path as noise would."""
    dynamic_energy: Float64[Tensor, " frames"]
    """Of the fitted RIS path's dynamic component."""
    echoes: Bool[Tensor, " frames"]
    """Whether the fit is the echo model's."""
    direct_delay_variance: Float64[Tensor, " frames"]
    """From the direct path alone, in m², widened by what echoes may hide."""
    drift_rate_variance: Float64[Tensor, " frames"]
    """How far phase drift may have moved the direct path's range rate, in (m/s)²."""
    detected: Bool[Tensor, " frames"]
    """Whether the RIS path stands out of the noise, model error included."""
    direct_missing: Bool[Tensor, " frames"]
    """Whether the RIS path is detected, and the direct path is not."""
    has_direction: Bool[Tensor, " frames"]
    """Whether the RIS path is detected, or exceeds both the noise threshold and the model error at its delay."""
    status: Int64[Tensor, " frames"]
    status_among_echoes: Int64[Tensor, " frames"]
    """The status for an estimator that allows for echoes of the RIS path."""
    ris_residual: Complex64[Tensor, "frames symbols"]
    """The residual's dynamic component at the RIS path's delay."""
    disturbance: Disturbance | NoDisturbance


class _DynamicResidual(NamedTuple):
    """The energy of the residual's dynamic component, by where it lies in delay."""

    noise: Float64[Tensor, " frames"]
    noise_terms: Float64[Tensor, " #frames"]
    """How many independent terms `noise` is the mean of."""
    energies: Float64[Tensor, "3 frames"]
    """At the direct path's delay, at the RIS path's, and the largest at any delay but the direct path's."""
    direct_doppler: Complex64[Tensor, "frames symbols"]
    """The direct path's slow-time factor."""
    ris_series: Complex64[Tensor, "frames symbols"]
    """The residual itself at the RIS path's delay, with the direct path's Doppler removed."""
    sums: Complex64[Tensor, "frames symbols bands"]
    """The same in every band."""


def diagnose(
    snapshot: Snapshot, fit: Fit, drift_energy: Float64[Tensor, " frames"], needs_direct_path: bool = True
) -> Diagnosis:
    """Judge the single fit of each frame. `drift_energy` is what `without_phase_drift` took out of the snapshot.

    A position `needs_direct_path` unless other surfaces give the range, or the wavefront's curvature does.
    """
    setup, bands, device = snapshot.setup, snapshot.bands, snapshot.device
    dimensions, residual = bands.dimensions(device), _dynamic_residual(snapshot, fit)
    noise, terms = residual.noise, dimensions.symbols - 1
    chance = for_estimated_noise(chi_square_threshold(terms), residual.noise_terms)
    beyond_noise = (residual.energies - terms * noise) * (residual.energies > chance * noise)
    at_direct, at_ris, elsewhere = beyond_noise

    # Is each path there?
    weight, slow, band = fit.weight[:, 0], fit.slow[:, 0], fit.band[:, 0]
    direct_energy, ris_energy = fit.energies[:, 0, 0] / weight, fit.energies[:, 0, 1]
    effective_noise = noise + at_ris / terms
    thresholds = constant(((DIRECT_THRESHOLD,), (ris_threshold(setup),), (ris_threshold(setup, True),)), device)
    direct_threshold, threshold, with_free_rate = for_estimated_noise(thresholds, residual.noise_terms)
    static, static_noise = bands.to_coordinates(snapshot.data).sum(1), noise * setup.numerology.symbols
    direct_norm, ris_norm = squared_norm(band[:, :2]).unbind(1)
    on_direct = power((band[:, 0].conj() * static).sum(-1))
    nothing_static = (on_direct <= direct_threshold * static_noise * direct_norm) & (
        squared_norm(static) <= (direct_threshold + chi_square_threshold(dimensions.static)) * static_noise
    )
    threshold = with_free_rate.where(nothing_static, threshold)
    detected = ris_energy > threshold * effective_noise
    undetected = ~detected
    direct_missing = detected & (direct_energy <= direct_threshold * effective_noise)
    explains_most = ris_energy > (threshold * noise).maximum(at_ris)

    # Does the model hold? Only the RIS path's dynamic component tells its direction, and under beams that is little.
    weights, relative = bands.symbol_weights(device), slow[:, 1] * slow[:, 0].conj()
    variation = dot(weights, power(relative - (weights * relative).mean(-1, keepdim=True)))
    dynamic_energy = variation * ris_norm * power(fit.gains[:, 0, 1])
    fluctuates = at_direct > _DIRECT_MISFIT_FACTOR * ris_energy.maximum(dimensions.symbols * noise)
    shares = constant(((_MISFIT_SHARE,), (_MISFIT_SHARE_AMONG_ECHOES,)), device)
    tests = [
        (~snapshot.finite, Status.NON_FINITE),
        (nothing_static & undetected, Status.NO_SIGNAL),
        *([(direct_missing, Status.NO_DIRECT_PATH)] if needs_direct_path and not setup.near_field else []),
        (fluctuates | (at_ris.maximum(elsewhere) > shares * dynamic_energy), Status.MODEL_MISFIT),
        (undetected, Status.NO_RIS_PATH),
    ]
    status, status_among_echoes = first_that_holds(tests)

    echoes, known = weight < 1, fit.known_gain_information[:, 0].clamp_min(1e-100)
    echo_energy = (squared_norm(fit.static_residual[:, 0]) - dimensions.static * noise).clamp_min(0)
    delay_noise = noise.addcmul(echo_energy, echoes, value=_HIDDEN_ECHO_ENERGY)
    return Diagnosis(
        noise=noise,
        effective_noise=effective_noise,
        dynamic_energy=dynamic_energy,
        echoes=echoes,
        direct_delay_variance=delay_noise * weight / (2 * known[:, DIRECT_DELAY]),
        drift_rate_variance=drift_energy / known[:, DIRECT_RATE],
        detected=detected,
        direct_missing=direct_missing,
        has_direction=detected | explains_most,
        status=status,
        status_among_echoes=status_among_echoes,
        ris_residual=residual.ris_series * residual.direct_doppler,
        disturbance=_disturbance(snapshot, fit, residual, effective_noise),
    )


def _disturbance(
    snapshot: Snapshot, fit: Fit, residual: _DynamicResidual, effective_noise: Tensor
) -> Disturbance | NoDisturbance:
    if not snapshot.setup.expects_reflections:
        return NoDisturbance(constant(0.0, fit.device).expand_as(fit.information[:, 0]))
    response, slope = snapshot.bands.response_and_slope(fit.state[..., RIS_DELAY], snapshot.focus[:, None])
    along, across = orthonormal_pair(response, slope)
    bandwidth = (across.conj() * slope).sum(-1).real / (along.conj() * response).sum(-1).real
    on_slope = (unit_norm(snapshot.bands.to_sums(across)).conj().to(torch.complex64) * residual.sums).sum(-1)
    series, noises = torch.stack([residual.ris_series, on_slope], 1), torch.stack([effective_noise, residual.noise], -1)
    return Disturbance.measure(snapshot, fit, series, noises, bandwidth[:, 0])


def _dynamic_residual(snapshot: Snapshot, fit: Fit) -> _DynamicResidual:
    """Matched filters on the residual of each symbol. What lies outside the span of the two paths is noise."""
    bands, slow, band = snapshot.bands, fit.slow[:, 0].to(torch.complex64), fit.band[:, 0]
    signal = bands.to_sums(slow.mT @ (band * fit.gains[:, 0, :, None]).to(torch.complex64))
    residual = (snapshot.data - signal).mul_(slow[:, 0, :, None].conj())
    residual = residual.sub_(bands.static_part(residual))

    direct, ris = bands.to_sums(band[:, :1]), bands.to_sums(band[:, 1:])
    direct, beside_direct = orthonormal_pair(direct, ris)
    filters = torch.stack([direct, beside_direct, unit_norm(ris)], 1).to(torch.complex64)
    outputs = torch.einsum("fplm,flm->fpl", filters.conj(), residual)
    at_direct, at_beside, at_ris = squared_norm(outputs).unbind(-1)
    rest = residual.addcmul(outputs[:, 0, :, None], filters[:, 0], value=-1)
    parts = torch.view_as_real(torch.fft.fft(rest, norm="ortho")).square_().sum(1)
    delay_profile = parts.sum(-1, dtype=torch.float64)

    in_span = (power(filters[:, :2]) * bands.dynamic_noise(snapshot.device)[:, None]).sum((1, 2, 3))
    terms = (bands.dimensions(snapshot.device).dynamic - in_span * (slow.shape[-1] / filters.shape[2])).clamp_min(1.0)
    noise = ((delay_profile.sum(-1) - at_beside) / terms).clamp_min(noise_floor(snapshot))
    energies = torch.stack([at_direct, at_ris, delay_profile.amax(-1)])
    return _DynamicResidual(noise, terms, energies, slow[:, 0], outputs[:, 2], residual)


def scaled_information(fit: Fit, diagnosis: Diagnosis) -> tuple[Tensor, Tensor]:
    """The Fisher information on each state of `fit`, and its diagonal were the gains known.

    The echo model's fit says next to nothing of the direct path's delay, so that comes from the diagnosis.
    """
    size, device = fit.state.shape[-1], fit.device
    scale = (constant(2.0, device) / diagnosis.effective_noise)[:, None, None]
    added = ((fit.weight < 1) / diagnosis.direct_delay_variance[:, None])[..., None] * identity_matrix(size, device)[
        DIRECT_DELAY
    ]
    # Where there is no direct path, its fit follows the noise and tells nothing.
    of_ris = constant(tuple(entry not in (DIRECT_DELAY, DIRECT_RATE) for entry in range(size)), device, torch.bool)
    kept = of_ris | ~diagnosis.direct_missing[:, None, None]
    information = added.diag_embed().addcmul_(fit.information, scale[..., None])
    return information * (kept[..., None] & kept[..., None, :]), added.addcmul(fit.known_gain_information, scale) * kept
