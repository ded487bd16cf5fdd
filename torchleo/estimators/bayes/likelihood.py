"""The likelihood of a position and a direct delay, with both gains integrated out.

The direct path's gain is free. The RIS path's has a uniform phase, and the amplitude that the link budget gives
for that position, to within the prior's `gain_uncertainty`. Its phase is left unused although the clean model
ties it to the position, since no real surface is calibrated to a fraction of a wavelength.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float64
from torch import Tensor

from torchleo.core.phases import power, squared_norm
from torchleo.estimators.correlation import array_energy, correlate, energy_table_of
from torchleo.estimators.ml.estimator import Solution
from torchleo.estimators.ml.fitting import Fit
from torchleo.estimators.ml.reporting import scaled_information
from torchleo.geometry.surface import cosines_of
from torchleo.model.jacobian import profile_with_motion
from torchleo.model.rays import cast_rays, relative_amplitude
from torchleo.model.state import DIRECT_DELAY, RATES, extra_path_at_mid_frame
from torchleo.model.wavefront import surface_response
from torchleo.signal.bands import WeightedBands
from torchleo.signal.snapshot import slow_time_response

# Ten times the gains' change over a Table I frame, which also covers what leaks between subcarriers.
_LEAST_GAIN_UNCERTAINTY = 1e-3


class RisPath(NamedTuple):
    """The RIS path of unit gain to each of some points, in the snapshot's units."""

    dynamic_correlation: Complex[Tensor, "frames points"]
    """The inner product of the data's dynamic component with it."""
    energy: Float64[Tensor, "frames points"]
    static: Complex[Tensor, "frames points size"]
    """Its static component."""
    amplitude: Float64[Tensor, "frames points"]
    """The gain that the link budget expects."""

    @property
    def dynamic_energy(self) -> Float64[Tensor, "frames points"]:
        """What the static component leaves of its energy."""
        return (self.energy - squared_norm(self.static)).clamp_min(0)


class Scores(NamedTuple):
    """Of each of some points."""

    log_likelihood: Float64[Tensor, "frames points"]
    explained: Float64[Tensor, "frames points"]
    """Its leading term: the energy that the point explains, over the noise."""
    log_detection: Float64[Tensor, "frames points"]
    """Its integral over the prior is the Bayes factor for a RIS path; 0 if the test of `ml` is to decide alone."""


class Likelihood:
    """The marginal likelihood of (x, y, z, direct delay) in one snapshot.

    The range rates and the direct path's amplitude are known far better than the position, so they are held fixed.
    `anchor` is the state that they come from: the fit of `ml`, or the snapshot's reference if no RIS path was detected.
    """

    def __init__(self, solution: Solution) -> None:
        snapshot = solution.snapshot
        setup, best, diagnosis = snapshot.setup, solution.best, solution.diagnosis
        assert setup.prior is not None
        self.solution = solution
        self.snapshot, self.weight, self.noise = snapshot, best.weight, diagnosis.effective_noise[:, None]
        detected = diagnosis.detected[:, None]
        self.anchor, self.direct_missing = solution.state * detected, diagnosis.direct_missing[:, None]
        profile, self.energy_table = setup.ris_profile, solution.energy_table
        if setup.moving:
            profile = profile_with_motion(setup, best.state)[:, 0].where(detected[..., None], profile)
            self.energy_table = energy_table_of(snapshot, profile)
        self.profile = profile
        self.tables = correlate(snapshot, profile, self.anchor[:, RATES])
        self.rows = torch.cat([self.tables.dynamic, self.tables.static_profile[:, None]], 1).mT
        table = self.energy_table
        total = table[:, table.shape[1] // 2, table.shape[2] // 2].real.clamp_min(1e-30)
        # Near 1/L for random profiles, and near 1 for beams.
        self.static_share = (power(self.tables.static_profile).sum(-1) / total).double()[:, None]

        direct, slope = snapshot.bands.response_and_slope(torch.zeros_like(snapshot.focus), snapshot.focus)
        direct_norm = power(direct).sum(-1, keepdim=True)
        alone = power((direct.conj() * self.tables.static_data).sum(-1, keepdim=True)) / direct_norm
        self.without_ris = self.weight * alone / self.noise
        amplitude = (alone / (direct_norm * setup.numerology.symbols)).sqrt()
        self.direct_amplitude = torch.where(detected, best.gains[..., 0].abs(), amplitude)
        # The mean square bandwidth, in radians a metre, sets the bound on the direct path's delay.
        bandwidth = (
            power(slope).sum(-1, keepdim=True) - power((direct.conj() * slope).sum(-1, keepdim=True)) / direct_norm
        ) / direct_norm
        self.echoes = diagnosis.echoes[:, None]
        self.delay_variance = torch.where(
            self.echoes,
            diagnosis.direct_delay_variance[:, None],
            self.noise / (2 * bandwidth * alone.clamp_min(1e-30)),
        ).clamp_max(setup.numerology.range_cell**2)
        self.gain_variance = setup.prior.gain_uncertainty.clamp_min(_LEAST_GAIN_UNCERTAINTY).square()[:, None]
        if setup.near_field:
            # Without a direct path the link budget has no scale, so the fit's own gain stands in.
            fitted = best.gains[..., 1].abs() / relative_amplitude(
                setup, cast_rays(setup, solution.fix.position[:, None])
            )
            self.direct_amplitude = fitted.where(self.direct_missing, self.direct_amplitude)
            self.gain_variance = self.gain_variance.masked_fill(self.direct_missing, 1.0)
            self.echoes = self.echoes & ~self.direct_missing
        disturbed = diagnosis.disturbance.covariance((setup.prior.gain_uncertainty > 0) | diagnosis.echoes)
        self.state_error = (solution.bounce_error + disturbed) * detected[..., None]
        """The covariance by which the model's faults move the state."""
        self.status = diagnosis.status
        self.geometry_status = solution.fix.status
        """Holds a status of `NO_POSITION` where that applies."""

    def __call__(self, points: Float64[Tensor, "frames points 4"], dtype: torch.dtype) -> Scores:
        """complex64 serves wherever the RIS path is under 50 dB or the point is far from its peak."""
        snapshot, delay_m = self.snapshot, points[..., 3]
        path, direct = self.ris_path(points, dtype), snapshot.band_response(delay_m)

        # The RIS path's correlation with the data and its energy, once the direct path is projected out of both.
        static_data = self.tables.static_data.conj()[..., None]
        direct_norm = squared_norm(direct)
        if snapshot.setup.near_field:
            direct = direct * ~self.direct_missing[..., None]
        on_direct = (direct @ static_data)[..., 0]
        overlap = (direct.to(dtype).conj() * path.static).sum(-1)
        on_ris = (path.static @ static_data.to(dtype))[..., 0] - on_direct * overlap / direct_norm
        correlation = (path.dynamic_correlation + self.weight * on_ris).abs() / self.noise
        lost = (1 - self.weight) * squared_norm(path.static) + self.weight * power(overlap) / direct_norm
        energy = (path.energy - lost).clamp_min(0) / self.noise

        explained, spreading = rician_marginal(correlation, energy, path.amplitude, self.gain_variance)
        explained = explained + self.weight * power(on_direct) / (direct_norm * self.noise)
        among_echoes = self.echoes * (delay_m - self.anchor[:, DIRECT_DELAY, None]).square() / (2 * self.delay_variance)
        return Scores(explained + spreading - among_echoes, explained, torch.full_like(explained, -torch.inf))

    def peaks(self) -> tuple[Float64[Tensor, "frames peaks state"], Float64[Tensor, "frames peaks state state"]]:
        """The states about which the likelihood is high, the best first, and the Fisher information at each."""
        solution = self.solution
        fits = Fit.side_by_side(solution.best, solution.candidates)
        return fits.state, scaled_information(fits, solution.diagnosis)[0]

    def highest(self, peaks: Float64[Tensor, "frames peaks 4"]) -> Float64[Tensor, " frames"]:
        """The leading term at its maximum, whatever the prior and the link budget say. It lies near these points."""
        best = self.solution.best
        return ((best.explained - best.energies[..., 0] * self.direct_missing) / self.noise)[:, 0]

    def widened(self, covariance: Float64[Tensor, "frames 4 4"]) -> Float64[Tensor, "frames 4 4"]:
        """The posterior's covariance, with what this likelihood leaves out."""
        return covariance

    def ris_path(self, points: Float64[Tensor, "frames points 4"], dtype: torch.dtype) -> RisPath:
        """The RIS path that each point would have."""
        snapshot, setup = self.snapshot, self.snapshot.setup
        rays = cast_rays(setup, points[..., :3])
        cosines = cosines_of(rays.departure)
        ris = snapshot.band_response(points[..., 3] + extra_path_at_mid_frame(setup, rays), dtype)
        steering_vector = surface_response(setup, cosines, rays.distance.reciprocal(), dtype)
        steered = steering_vector @ self.rows.to(dtype)
        if isinstance(snapshot.bands, WeightedBands):
            energy, static = self._energy_on_any_grid(snapshot.bands, steering_vector, ris)
        else:
            if setup.near_field:
                energy = squared_norm(steering_vector @ self.profile.mT.to(dtype)).double()
            else:
                energy = array_energy(self.energy_table, setup.spatial_frequency(cosines), dtype)
            energy, static = energy * squared_norm(ris), steered[..., -1:] * ris
        amplitude = self.direct_amplitude * relative_amplitude(setup, rays)
        return RisPath((steered[..., :-1] * ris).sum(-1), energy, static, amplitude)

    def _energy_on_any_grid(
        self, bands: WeightedBands, steering_vector: Tensor, response: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The RIS path's energy and its static component, where they are not products of a slow and a band factor."""
        numerology, dtype = bands.numerology, response.dtype
        doppler = slow_time_response(numerology, self.anchor[:, RATES].diff()).to(dtype)
        gain = steering_vector @ self.profile.mT.to(dtype) * doppler
        total = (response.conj() * bands.coupled(bands.coupling(power(gain)), response)).real.sum(-1)
        return total, bands.coupled(bands.coupling(gain), response) / math.sqrt(numerology.symbols)


def rician_marginal(
    correlation: Tensor, energy: Tensor, amplitude: Tensor, relative_variance: Tensor
) -> tuple[Tensor, Tensor]:
    """A path's log-likelihood ratio, integrated over a gain of uniform phase about this amplitude; in two terms.

    The first is the energy that the path explains. The second is the logarithmic price of not knowing its gain.
    `correlation` is the magnitude of the path's inner product with the data. It and `energy` are over the noise.
    """
    variance = relative_variance * amplitude.square()
    spread, coherent = 1 + variance * energy, 2 * amplitude * correlation
    explained = (variance * correlation.square() - amplitude.square() * energy + coherent) / spread
    return explained, (torch.special.i0e(coherent / spread) / spread).log()
