"""The likelihood of a position and a direct delay where the prior expects echoes.

The dynamic component is scored as without echoes. The static component is scored under each of a few power-delay
profiles, drawn from their posterior, and the results are summed. The RIS path has one gain in both components.
"""

import math

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.core.phases import power, squared_norm
from torchleo.estimators.bayes.echoes import Profiles, delay_posterior, family, rest_energy
from torchleo.estimators.bayes.likelihood import Likelihood, RisPath, Scores, rician_marginal
from torchleo.estimators.bayes.static_channel import StaticChannel
from torchleo.estimators.fix import Status
from torchleo.estimators.ml.estimator import Solution
from torchleo.estimators.ml.fitting import Fit
from torchleo.estimators.ml.reporting import scaled_information
from torchleo.model.state import DIRECT_DELAY

_PROFILES = 5
# A real surface also reflects specularly, whatever its profile: this share of the path's energy, for each unit of the
# gain's relative variance. With the usual variance it is 3%, a judgement.
_SPECULAR_SHARE = 0.2
# Real echoes are few, and not spread as the profiles have them. That adds this share to the direct delay's variance,
# on validation frames of `dense-urban` and `traced-city`.
_MISMATCH = 1.0


class EchoLikelihood(Likelihood):
    """`Likelihood`, with the echoes integrated out as well."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        diagnosis, cell = solution.diagnosis, self.snapshot.setup.numerology.range_cell
        self.origin = self.anchor[:, DIRECT_DELAY, None]
        self.static = static = StaticChannel.of(solution, self.anchor, self.tables.static_data)
        ris_energy = (diagnosis.dynamic_energy * diagnosis.detected / diagnosis.noise + squared_norm(static.ris))[
            :, None
        ]
        specular = ((_SPECULAR_SHARE * self.gain_variance * ris_energy).sqrt() * static.ris_response)[:, None]
        delays = delay_posterior(static, cell, specular)
        chosen, log_prior = delays.resampled(_PROFILES)
        self.profiles = Profiles.of(static, cell, chosen, log_prior, specular)
        self.delays, self.delay_variances = (
            self.origin + delays.mean.gather(1, chosen),
            delays.variance.gather(1, chosen),
        )
        self.echo_probability = 1 - delays.log_probability[:, 0].exp()

        mean, variance = delays.overall()
        self.anchor = self.anchor.clone()
        self.anchor[:, DIRECT_DELAY] += mean
        self.delay_variance = variance[:, None]
        # Echoes fade the static channel, so its energy is a rougher guide to what lights the surface.
        echo_power = (delays.log_probability.exp() @ family(mean.device)[:, 1])[:, None]
        self.gain_variance = self.gain_variance + echo_power
        self.status = diagnosis.status_among_echoes
        # Among echoes `ml` may lack a position only because it misplaces the direct path.
        has_angles = (solution.fix.azimuth_std + solution.fix.elevation_std).isfinite()
        misplaced = diagnosis.echoes & has_angles & (self.geometry_status == Status.DEGENERATE)
        self.geometry_status = self.geometry_status.masked_fill(misplaced, int(Status.OK))
        on_direct = power(((static.data - static.ris) * static.direct).sum(-1)).clamp_min(1.0)
        self.direct_amplitude = self.direct_amplitude * (static.energy / on_direct).sqrt()[:, None]
        aligned = static.data[:, None] * static.advance(self.delays - self.origin)
        self.without_ris = self.profiles.score(self.profiles.apply_each(aligned[:, :, None])).logsumexp(-1)

    def __call__(self, points: Float64[Tensor, "frames points 4"], dtype: torch.dtype) -> Scores:
        path = self.ris_path(points, dtype)
        rest, correlation, energy = self._terms(points, path)
        explained, price = rician_marginal(
            correlation, energy, path.amplitude[..., None], self.gain_variance[..., None]
        )
        # An echo could pass for the static part of a RIS path, so only the dynamic component may detect one.
        dynamic = rician_marginal(
            path.dynamic_correlation.abs() / self.noise,
            path.dynamic_energy / self.noise,
            path.amplitude,
            self.gain_variance,
        )
        apart = (points[..., 3] - self.anchor[:, DIRECT_DELAY, None]).square() / self.delay_variance
        log_detection = dynamic[0] + dynamic[1] - (apart + (math.tau * self.delay_variance).log()) / 2
        return Scores((rest + explained + price).logsumexp(-1), (rest + explained).logsumexp(-1), log_detection)

    def peaks(self) -> tuple[Float64[Tensor, "frames peaks state"], Float64[Tensor, "frames peaks state state"]]:
        """The fits of `ml`, each with the direct delay of a profile or of them all."""
        solution, others = self.solution, self.solution.candidates.cost.shape[1]
        fits = Fit.side_by_side(solution.best, *[solution.with_echoes] * (_PROFILES - 1), solution.candidates)
        state, information = fits.state.clone(), scaled_information(fits, solution.diagnosis)[0]
        delays, variances = (
            torch.cat([overall, each[:, 1:], overall.expand(-1, others)], 1)
            for overall, each in (
                (self.anchor[:, DIRECT_DELAY, None], self.delays),
                (self.delay_variance, self.delay_variances),
            )
        )
        # A fit of the two-path model keeps its own direct delay.
        replaced = fits.weight < 1
        state[..., DIRECT_DELAY] = delays.where(replaced, state[..., DIRECT_DELAY])
        own = information[..., DIRECT_DELAY, DIRECT_DELAY]
        information[..., DIRECT_DELAY, DIRECT_DELAY] = variances.reciprocal().where(replaced, own)
        return state, information

    def highest(self, peaks: Float64[Tensor, "frames peaks 4"]) -> Float64[Tensor, " frames"]:
        rest, correlation, energy = self._terms(peaks, self.ris_path(peaks, torch.complex128))
        heights = (rest + correlation.square() / energy.clamp_min(1e-100)).logsumexp(-1)
        return heights.nan_to_num(-torch.inf, -torch.inf).amax(1)

    def widened(self, covariance: Float64[Tensor, "frames 4 4"]) -> Float64[Tensor, "frames 4 4"]:
        with_delay = covariance[:, 3] * covariance[:, 3, 3:].clamp_min(1e-100).rsqrt()
        return (
            covariance + _MISMATCH * self.echo_probability[:, None, None] * with_delay[:, :, None] * with_delay[:, None]
        )

    def _terms(self, points: Tensor, path: RisPath) -> tuple[Tensor, Tensor, Tensor]:
        """For each point and profile: the log-likelihood without a RIS path, and that path's correlation and energy."""
        static, dtype = self.static, path.static.dtype
        advance = static.advance(points[..., 3] - self.origin, dtype)
        data = self.profiles.apply(static.data[:, None].to(dtype) * advance)
        ris = self.profiles.apply(static.combined(path.static) * advance)
        correlation = (path.dynamic_correlation / self.noise)[..., None] + torch.linalg.vecdot(
            data[..., 1:], ris[..., 1:]
        )
        energy = (path.dynamic_energy / self.noise)[..., None] + rest_energy(ris)
        # The prior on the direct path's gain is broad, so the RIS path's gain may be taken at its estimate there.
        ris_gain = correlation.conj() / (energy + path.amplitude[..., None].clamp_min(1e-100) ** -2)
        rest = self.profiles.log_likelihood(data[..., 0] - ris_gain * ris[..., 0], rest_energy(data))
        return rest, power(correlation).sqrt(), energy
