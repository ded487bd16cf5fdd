"""The likelihood of a position and a direct delay, with the gains integrated out.

The direct path's gain is free. A RIS path's has a uniform phase, and the amplitude that the link budget gives
for that position, to within the prior's `gain_uncertainty`. Its phase is left unused although the clean model
ties it to the position, since no real surface is calibrated to a fraction of a wavelength.
"""

import itertools
import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float64
from torch import Tensor

from torchleo.core.phases import power, squared_norm
from torchleo.estimators.bayes.gains import GainEquations, total
from torchleo.estimators.bayes.ris_paths import RisPath, RisPaths
from torchleo.estimators.correlation import correlate
from torchleo.estimators.fix import Status
from torchleo.estimators.ml.fitting import Fit
from torchleo.estimators.ml.joint.reconciling import is_overdetermined
from torchleo.estimators.ml.residual.diagnosis import scaled_information
from torchleo.estimators.ml.solution import Solution
from torchleo.estimators.model_error import has_model_error
from torchleo.model.layout import surface_states
from torchleo.model.rays import cast_rays, relative_amplitude
from torchleo.model.state import DIRECT_DELAY, RATES

# Ten times the gains' change over a Table I frame, which also covers what leaks between subcarriers.
_LEAST_GAIN_UNCERTAINTY = 1e-3


class Scores(NamedTuple):
    """Of each of some points."""

    log_likelihood: Float64[Tensor, "frames points"]
    explained: Float64[Tensor, "frames points"]
    """Its leading term: the energy that the point explains, over the noise."""
    log_detection: Float64[Tensor, "frames points"]
    """Its integral over the prior is the Bayes factor for a RIS path."""


class Peaks(NamedTuple):
    """Where the likelihood is high, the best first."""

    state: Float64[Tensor, "frames peaks state"]
    information: Float64[Tensor, "frames peaks state state"]
    position: Float64[Tensor, "frames peaks 3"] | None
    """With several surfaces, that of each fit."""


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
        pairs = zip(solution.surfaces, surface_states(setup, self.anchor), strict=True)
        self.surfaces = [RisPaths(surface, state[:, RATES], detected) for surface, state in pairs]
        self.static_data, self.static_share = self.surfaces[0].tables.static_data, self.surfaces[0].static_share
        if setup.further_surfaces:
            # Each surface's tables lack the others' paths, but the static component is scored with all of them.
            self.static_data = correlate(snapshot, setup.ris_profile[..., :1], self.anchor[:, RATES]).static_data

        direct, slope = snapshot.bands.response_and_slope(torch.zeros_like(snapshot.focus), snapshot.focus)
        direct_norm = power(direct).sum(-1, keepdim=True)
        alone = power((direct.conj() * self.static_data).sum(-1, keepdim=True)) / direct_norm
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
        if is_overdetermined(setup):
            # Without a direct path the link budget has no scale, so the fit's own gains stand in.
            expected = [
                relative_amplitude(one, cast_rays(one, solution.fix.position[:, None])) for one in setup.surfaces
            ]
            fitted = best.gains[..., 1:].abs().sum(-1) / total(expected)
            self.direct_amplitude = fitted.where(self.direct_missing, self.direct_amplitude)
            self.gain_variance = self.gain_variance.masked_fill(self.direct_missing, 1.0)
            self.echoes = self.echoes & ~self.direct_missing
        self.state_error = solution.state_error(self._expects_disturbance()) * detected[..., None]
        """The covariance by which the model's faults move the state."""
        self.has_model_error = has_model_error(setup)
        """Whether that covariance, or the geometry's, can be other than zero."""
        self.among_echoes = False
        """Whether it allows for echoes, and so its Bayes factor decides whether there is a RIS path."""
        self.status = diagnosis.status
        self.geometry_status = solution.fix.status
        """Holds a status of `NO_POSITION` where that applies."""

    def __call__(self, points: Float64[Tensor, "frames points 4"], dtype: torch.dtype) -> Scores:
        """complex64 serves wherever the RIS path is under 50 dB or the point is far from its peak."""
        paths = [surface.to(points, dtype) for surface in self.surfaces]
        direct, equations = self._terms(points, paths)
        explained, price = equations.marginal(
            [self.direct_amplitude * path.amplitude for path in paths], self.gain_variance
        )
        apart = (points[..., 3] - self.anchor[:, DIRECT_DELAY, None]).square() / (2 * self.delay_variance)
        explained = explained + direct
        log_likelihood = explained + price - self.echoes * apart
        if self.among_echoes:
            return Scores(log_likelihood, explained, self._log_detection(points, paths))
        # Without a RIS path, the integral over the direct delay is that of a Gaussian.
        without_ris = self.without_ris + (math.tau * self.delay_variance).log() / 2
        return Scores(log_likelihood, explained, log_likelihood - without_ris)

    def _allow_for_echoes(self, echo_power: Float64[Tensor, "frames 1"], fading: Float64[Tensor, "frames 1"]) -> None:
        """`echo_power` is theirs over the direct path's, and `fading` that of the `StaticChannel`."""
        diagnosis = self.solution.diagnosis
        self.among_echoes, self.status = True, diagnosis.status_among_echoes
        # Echoes fade the static channel, so its energy is a rougher guide to what lights the surface.
        self.gain_variance = self.gain_variance + echo_power
        self.direct_amplitude = self.direct_amplitude * fading.sqrt()
        # Among echoes `ml` may lack a position only because it misplaces the direct path.
        has_angles = (self.solution.fix.azimuth_std + self.solution.fix.elevation_std).isfinite()
        misplaced = diagnosis.echoes & has_angles & (self.geometry_status == Status.DEGENERATE)
        self.geometry_status = self.geometry_status.masked_fill(misplaced, int(Status.OK))

    def _log_detection(self, points: Tensor, paths: list[RisPath]) -> Float64[Tensor, "frames points"]:
        """An echo could pass for the static part of a RIS path, so only the dynamic component may detect one."""
        dynamic = GainEquations(
            [path.dynamic_correlation / self.noise for path in paths],
            [path.dynamic_energy / self.noise for path in paths],
            {},
        )
        apart = (points[..., 3] - self.anchor[:, DIRECT_DELAY, None]).square() / self.delay_variance
        log_density = -(apart + (math.tau * self.delay_variance).log()) / 2
        amplitudes = [self.direct_amplitude * path.amplitude for path in paths]
        return total([*dynamic.marginal(amplitudes, self.gain_variance), log_density])

    def _expects_disturbance(self) -> Bool[Tensor, " frames"]:
        return self.solution.diagnosis.echoes

    def _terms(self, points: Tensor, paths: list[RisPath]) -> tuple[Tensor, GainEquations]:
        """For each point: the log-likelihood without the RIS paths, and the equations of their gains."""
        snapshot, weight, noise, dtype = self.snapshot, self.weight, self.noise, paths[0].static.dtype
        direct = snapshot.band_response(points[..., 3])
        static_data, direct_norm = self.static_data.conj()[..., None], squared_norm(direct)
        if is_overdetermined(snapshot.setup):
            direct = direct * ~self.direct_missing[..., None]
        on_direct = (direct @ static_data)[..., 0]

        # The RIS paths' inner products with the data and with each other, once the direct path is projected out.
        alongs = [(direct.to(dtype).conj() * path.static).sum(-1) for path in paths]
        correlations, energies, overlaps = [], [], {}
        for path, along in zip(paths, alongs, strict=True):
            on_ris = (path.static @ static_data.to(dtype))[..., 0] - on_direct * along / direct_norm
            correlations.append((path.dynamic_correlation + weight * on_ris).conj() / noise)
            lost = (1 - weight) * squared_norm(path.static) + weight * power(along) / direct_norm
            energies.append((path.energy - lost).clamp_min(0) / noise)
        for first, second in itertools.combinations(range(len(paths)), 2):
            whole = torch.linalg.vecdot(paths[first].static, paths[second].static)
            overlaps[first, second] = weight * (whole - alongs[first].conj() * alongs[second] / direct_norm) / noise
        return weight * power(on_direct) / (direct_norm * noise), GainEquations(correlations, energies, overlaps)

    def peaks(self) -> Peaks:
        """The fits of `ml`."""
        return self._peaks_with(0)

    def _peaks_with(self, echo_fits: int) -> Peaks:
        """The best fit, this many copies of the echo model's, and the other candidates."""
        solution, position = self.solution, self.solution.positions
        fits = Fit.side_by_side(solution.best, *[solution.with_echoes] * echo_fits, solution.candidates)
        if position is not None:
            position = torch.cat([position[:, :1], *[position[:, 1:2]] * echo_fits, position[:, 2:]], 1)
        return Peaks(fits.state, scaled_information(fits, solution.diagnosis)[0], position)

    def highest(self, peaks: Float64[Tensor, "frames peaks 4"]) -> Float64[Tensor, " frames"]:
        """The leading term at its maximum, whatever the prior and the link budget say. It lies near these points."""
        if self.snapshot.setup.further_surfaces:
            # The fit's own energy also holds the overlap of the dynamic components, which `_terms` leaves out.
            return self._with_free_gains(peaks).amax(1)
        best = self.solution.best
        return ((best.explained - best.energies[..., 0] * self.direct_missing) / self.noise)[:, 0]

    def _with_free_gains(self, points: Tensor) -> Tensor:
        rest, equations = self._terms(points, [surface.to(points, torch.complex128) for surface in self.surfaces])
        explained = [
            (gain.conj() * one).real for gain, one in zip(equations.solved(), equations.correlations, strict=True)
        ]
        return total([rest, *explained]).nan_to_num(-torch.inf, -torch.inf)

    def widened(self, covariance: Float64[Tensor, "frames 4 4"]) -> Float64[Tensor, "frames 4 4"]:
        """The posterior's covariance, with what this likelihood leaves out."""
        return covariance
