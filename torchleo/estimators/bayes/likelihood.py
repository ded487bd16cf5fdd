"""The likelihood of a position and a direct delay, with both gains integrated out.

The direct path's gain is free. The RIS path's has a uniform phase, and the amplitude that the link budget gives
for that position, to within the prior's `gain_uncertainty`. Its phase is left unused although the clean model
ties it to the position, since no real surface is calibrated to a fraction of a wavelength.
"""

import math

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.core.phases import power
from torchleo.estimators.correlation import array_energy, autocorrelation, correlate
from torchleo.estimators.ml.estimator import Solution
from torchleo.geometry.surface import cosines_of, steering
from torchleo.model.jacobian import drifting_profile
from torchleo.model.rays import cast_rays, relative_amplitude
from torchleo.model.state import DIRECT_DELAY, RATES, extra_path_at_mid_frame

# Covers the gains' change over the frame and what leaks between subcarriers.
_LEAST_GAIN_UNCERTAINTY = 1e-3


class Likelihood:
    """About an *anchor*: the fitted rates and direct gain, or the direct path's alone if no RIS path was detected."""

    def __init__(self, solution: Solution) -> None:
        snapshot = solution.snapshot
        setup, best, diagnosis = snapshot.setup, solution.best, solution.diagnosis
        assert setup.prior is not None
        self.snapshot, self.weight, self.noise = snapshot, best.weight, diagnosis.effective_noise[:, None]
        detected = diagnosis.detected[:, None]
        self.anchor = best.state[:, 0] * detected
        profile, self.energy_table = setup.ris_profile, solution.energy_table
        if setup.moving:
            profile = drifting_profile(setup, best.state)[:, 0].where(detected[..., None], profile)
            self.energy_table = autocorrelation(profile, setup.ris_shape)
        self.tables = correlate(snapshot, profile, self.anchor[:, RATES])
        self.rows = torch.cat([self.tables.dynamic, self.tables.static_profile[:, None]], 1).mT
        table = self.energy_table
        total = table[:, table.shape[1] // 2, table.shape[2] // 2].real.clamp_min(1e-30)
        # Near 1/L for random profiles, and near 1 for beams.
        self.static_share = (power(self.tables.static_profile).sum(-1) / total).double()[:, None]

        direct = snapshot.band_response(torch.zeros_like(self.weight))[:, 0]
        direct_norm = power(direct).sum(-1, keepdim=True)
        alone = power((direct.conj() * self.tables.static_data).sum(-1, keepdim=True)) / direct_norm
        self.without_ris = self.weight * alone / self.noise
        amplitude = (alone / (direct_norm * setup.numerology.symbols)).sqrt()
        self.direct_amplitude = torch.where(detected, best.gains[..., 0].abs(), amplitude)
        bandwidth = (math.tau * snapshot.bands.wavenumbers(snapshot.device)).square().mean()
        self.echoes = diagnosis.echoes[:, None]
        self.delay_variance = torch.where(
            self.echoes,
            diagnosis.direct_delay_variance[:, None],
            self.noise / (2 * bandwidth * alone.clamp_min(1e-30)),
        ).clamp_max(setup.numerology.range_cell**2)
        self.gain_variance = setup.prior.gain_uncertainty.clamp_min(_LEAST_GAIN_UNCERTAINTY).square()[:, None]

    def __call__(
        self, points: Float64[Tensor, "frames points 4"], dtype: torch.dtype
    ) -> tuple[Float64[Tensor, "frames points"], Float64[Tensor, "frames points"]]:
        """Log-likelihood of (x, y, z, direct delay), and the explained energy over the noise that leads it.

        complex64 serves wherever the RIS path is under 50 dB or the point is far from its peak.
        """
        snapshot, setup, delay_m = self.snapshot, self.snapshot.setup, points[..., 3]
        rays = cast_rays(setup, points[..., :3])
        cosines = cosines_of(setup.incidence[:, None] + rays.departure)
        direct, ris = (
            snapshot.band_response(delay_m),
            snapshot.band_response(delay_m + extra_path_at_mid_frame(setup, rays), dtype),
        )
        direct_norm, ris_norm = snapshot.bands.energy(delay_m, snapshot.focus[:, None]), power(ris).sum(-1)
        static = self.tables.static_data.conj()[..., None]
        on_direct = (direct @ static)[..., 0]
        overlap = (direct.to(dtype).conj() * ris).sum(-1)
        steered = steering(setup.ris_shape, cosines, dtype) @ self.rows.to(dtype)
        static_gain = steered[..., -1]
        on_ris = (ris @ static.to(dtype))[..., 0] - on_direct * overlap / direct_norm
        correlation = ((steered[..., :-1] * ris).sum(-1) + self.weight * static_gain * on_ris).abs() / self.noise
        lost = power(static_gain) * ((1 - self.weight) * ris_norm + self.weight * power(overlap) / direct_norm)
        energy = (array_energy(self.energy_table, cosines, dtype) * ris_norm - lost).clamp_min(0) / self.noise

        # A Rician gain: mean amplitude ρ, uniform phase, and a Gaussian part of variance v.
        rho = self.direct_amplitude * relative_amplitude(setup, rays)
        v = self.gain_variance * rho.square()
        spread, coherent = 1 + v * energy, 2 * rho * correlation
        explained = (v * correlation.square() - rho.square() * energy + coherent) / spread
        explained = explained + self.weight * power(on_direct) / (direct_norm * self.noise)
        among_echoes = self.echoes * (delay_m - self.anchor[:, DIRECT_DELAY, None]).square() / (2 * self.delay_variance)
        return explained + (torch.special.i0e(coherent / spread) / spread).log() - among_echoes, explained
