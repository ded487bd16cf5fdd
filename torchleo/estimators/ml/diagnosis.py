"""What the residual of a fit tells: the noise level, whether each path is there, and whether the model holds."""

import dataclasses
import math

import torch
from jaxtyping import Bool, Complex64, Float64, Int64
from torch import Tensor
from torch.nn import functional

from torchleo.core.phases import power
from torchleo.estimators.fix import Status, flagged
from torchleo.estimators.ml.fitting import Fit
from torchleo.model.state import DIRECT_DELAY, DIRECT_RATE
from torchleo.signal.snapshot import Snapshot

# Rounding and the model's small approximations stand in for noise beyond an snr_db of 100.
NOISE_FLOOR = 1e-10
_DIRECT_THRESHOLD = 25.0
_FALSE_ALARM = 1e-3
# With no direct path to hold it, the polish searches this far along the Doppler as well.
_POLISH_REACH_IN_CELLS = 4.0
# An echo's visible residual is its second-order part; the first-order part, which moves the delay, is larger.
_HIDDEN_ECHO_ENERGY = 4.0


@dataclasses.dataclass(frozen=True)
class Diagnosis:
    """The verdict on one fit for each frame. Variances are in the snapshot's units."""

    noise: Float64[Tensor, " frames"]
    effective_noise: Float64[Tensor, " frames"]
    """The noise, or more where model error disturbs the RIS path as noise would."""
    echoes: Bool[Tensor, " frames"]
    direct_delay_variance: Float64[Tensor, " frames"]
    """From the direct path alone, in m², widened by what echoes may hide."""
    drift_rate_variance: Float64[Tensor, " frames"]
    """How far what wanders may have moved the direct rate, in (m/s)²."""
    detected: Bool[Tensor, " frames"]
    """Whether the RIS path stands out of the noise."""
    status: Int64[Tensor, " frames"]
    ris_residual: Complex64[Tensor, "frames symbols"]
    """The residual's dynamic component at the RIS path's delay."""


def chi_square_threshold(terms: int) -> float:
    """What a sum of this many unit exponentials exceeds about once in 10⁵."""
    return terms + 4.3 * math.sqrt(terms) + 6


def detection_threshold(snapshot: Snapshot, rate_is_free: bool = False) -> float:
    """The energy over the noise that the search's highest peak passes by chance in one frame of a thousand.

    The expected Euler characteristic of a chi-square field gives the chance: cells·(πx/3)^(D/2)·exp(-x).
    """
    setup = snapshot.setup
    numerology, search = setup.numerology, setup.search
    extents = [0.9 * side for side in setup.ris_shape] + [search.max_extra_path / numerology.range_cell + 1]
    if setup.moving:
        extents += [4 * search.max_speed / numerology.rate_cell + 1, 1.0, 1.0]
    if rate_is_free:
        extents.append(_POLISH_REACH_IN_CELLS)
    threshold = 15.0
    for _ in range(4):
        peaks = math.prod(max(1.0, extent * math.sqrt(math.pi * threshold / 3)) for extent in extents)
        threshold = math.log(peaks / _FALSE_ALARM)
    return _allowing_for_noise_error(threshold, snapshot)


def diagnose(snapshot: Snapshot, fit: Fit, phase_drift: Float64[Tensor, " frames"]) -> Diagnosis:
    """Judge the single fit of each frame. `wander` is the energy that was taken out of the snapshot before."""
    symbols, bands = snapshot.data.shape[1:]
    slow, band, gains = fit.slow[:, 0], fit.band[:, 0], fit.gains[:, 0]
    residual = snapshot.data - (slow * gains[..., None]).to(torch.complex64).mT @ band.to(torch.complex64)
    residual = residual * slow[:, 0, :, None].conj().to(torch.complex64)
    residual = residual - residual.mean(1, keepdim=True)

    direct, ris = functional.normalize(band, dim=-1, eps=1e-30).unbind(1)
    beside = functional.normalize(ris - direct * (direct.conj() * ris).sum(-1, keepdim=True), dim=-1, eps=1e-30)
    bins = torch.fft.fft(torch.eye(bands, dtype=band.dtype, device=band.device), norm="ortho")
    bins = bins - (bins @ direct.conj()[..., None]) * direct[:, None]
    probes = torch.cat([torch.stack([direct, beside, ris], 1), bins], 1).to(torch.complex64)
    seen = residual @ probes.mH
    energies = power(seen).sum(1).double()
    at_direct, at_beside, at_ris, in_bins = energies[:, 0], energies[:, 1], energies[:, 2], energies[:, 3:]
    noise = (in_bins.sum(-1) - at_beside) / ((symbols - 1) * (bands - 2))
    noise = noise.clamp_min(NOISE_FLOOR * symbols * bands)

    def excess(energy: Tensor) -> Tensor:
        chance = _allowing_for_noise_error(chi_square_threshold(symbols - 1), snapshot)
        return torch.where(energy > chance * noise, energy - (symbols - 1) * noise, 0)

    direct_energy, ris_energy = fit.energies[:, 0].unbind(-1)
    direct_energy = direct_energy / fit.weight[:, 0]
    effective = noise + excess(at_ris) / (symbols - 1)
    stray = torch.maximum(excess(at_ris), excess(in_bins.amax(-1)))
    floor = _allowing_for_noise_error(_DIRECT_THRESHOLD, snapshot)
    static_energy = power(snapshot.data.sum(1)).sum(-1).double() / symbols
    echoes = fit.weight[:, 0] < 1
    echo_energy = (power(fit.static_residual[:, 0]).sum(-1) - bands * noise).clamp_min(0) * echoes
    delay_information = fit.known_gain_information[:, 0, DIRECT_DELAY] / fit.weight[:, 0]
    on_direct = power((snapshot.data.sum(1) * direct.conj()).sum(-1)) / symbols
    quiet = (on_direct <= floor * noise) & (static_energy <= (floor + chi_square_threshold(bands)) * noise)
    threshold = torch.where(quiet, detection_threshold(snapshot, rate_is_free=True), detection_threshold(snapshot))
    detected = ris_energy > threshold * effective
    # The direction is told by the RIS path's dynamic component alone, which under beams is a small share of it.
    relative = slow[:, 1] * slow[:, 0].conj()
    dynamic_energy = power(relative - relative.mean(-1, keepdim=True)).sum(-1) * power(gains[:, 1:] * band[:, 1]).sum(
        -1
    )
    misfit = (stray > 0.5 * dynamic_energy) | (excess(at_direct) > 4 * ris_energy.clamp_min(symbols * noise))
    status = flagged(
        torch.zeros_like(noise, dtype=torch.int64),
        [
            (~snapshot.finite, Status.NON_FINITE),
            (quiet & ~detected, Status.NO_SIGNAL),
            (detected & (direct_energy <= floor * effective), Status.NO_DIRECT_PATH),
            (misfit, Status.MODEL_MISFIT),
            (~detected, Status.NO_RIS_PATH),
        ],
    )
    return Diagnosis(
        noise=noise,
        effective_noise=effective,
        echoes=echoes,
        direct_delay_variance=(noise + _HIDDEN_ECHO_ENERGY * echo_energy) / (2 * delay_information).clamp_min(1e-100),
        drift_rate_variance=phase_drift / fit.known_gain_information[:, 0, DIRECT_RATE].clamp_min(1e-100),
        detected=detected,
        status=status,
        ris_residual=seen[..., 2] * slow[:, 0].to(torch.complex64),
    )


def _allowing_for_noise_error(threshold: float, snapshot: Snapshot) -> float:
    """A threshold raised for the noise level being itself an estimate, which matters in small frames."""
    symbols, bands = snapshot.data.shape[1:]
    terms = (symbols - 1) * (bands - 2)
    return terms * math.expm1(threshold / terms)
