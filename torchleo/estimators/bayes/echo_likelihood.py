"""The likelihood of a position and a direct delay where the prior expects echoes.

The dynamic component is scored as without echoes. The static component is scored under each of a few power-delay
profiles, drawn from their posterior, and the results are summed. The RIS path has one gain in both components.
"""

import itertools

import torch
from jaxtyping import Bool, Float64
from torch import Tensor

from torchleo.estimators.bayes.echoes import Profiles, delay_posterior, family, rest_energy
from torchleo.estimators.bayes.gains import GainEquations, total
from torchleo.estimators.bayes.likelihood import Likelihood, Peaks, Scores
from torchleo.estimators.bayes.ris_paths import RisPath
from torchleo.estimators.bayes.static_channel import StaticChannel
from torchleo.estimators.ml.solution import Solution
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
        cell = self.snapshot.setup.numerology.range_cell
        self.origin = self.anchor[:, DIRECT_DELAY, None]
        self.static = static = StaticChannel.of(solution.whole, solution.surfaces, self.anchor, self.static_data)
        specular = (_SPECULAR_SHARE * self.gain_variance).sqrt()[..., None] * static.ris_paths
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
        echo_power = (delays.log_probability.exp() @ family(mean.device)[:, 1])[:, None]
        self._allow_for_echoes(echo_power, static.fading[:, None])

    def __call__(self, points: Float64[Tensor, "frames points 4"], dtype: torch.dtype) -> Scores:
        paths = [surface.to(points, dtype) for surface in self.surfaces]
        amplitudes = [self.direct_amplitude * path.amplitude for path in paths]
        rest, equations = self._terms(points, paths)
        explained, price = equations.marginal([one[..., None] for one in amplitudes], self.gain_variance[..., None])
        log_detection = self._log_detection(points, paths)
        return Scores((rest + explained + price).logsumexp(-1), (rest + explained).logsumexp(-1), log_detection)

    def peaks(self) -> Peaks:
        """The fits of `ml`, each with the direct delay of a profile or of them all."""
        state, information, position = self._peaks_with(_PROFILES - 1)
        others, two_path = state.shape[1] - _PROFILES, ~self.solution.diagnosis.echoes[:, None]
        delays, variances = (
            torch.cat([overall, each[:, 1:], overall.expand(-1, others)], 1)
            for overall, each in (
                (self.anchor[:, DIRECT_DELAY, None], self.delays),
                (self.delay_variance, self.delay_variances),
            )
        )
        # A fit of the two-path model keeps its own direct delay.
        kept = two_path.repeat(1, state.shape[1])
        kept[:, 1:_PROFILES] = False
        state[..., DIRECT_DELAY] = state[..., DIRECT_DELAY].where(kept, delays)
        own = information[..., DIRECT_DELAY, DIRECT_DELAY]
        information[..., DIRECT_DELAY, DIRECT_DELAY] = own.where(kept, variances.reciprocal())
        return Peaks(state, information, position)

    def highest(self, peaks: Float64[Tensor, "frames peaks 4"]) -> Float64[Tensor, " frames"]:
        return self._with_free_gains(peaks).logsumexp(-1).amax(1)

    def widened(self, covariance: Float64[Tensor, "frames 4 4"]) -> Float64[Tensor, "frames 4 4"]:
        with_delay = covariance[:, 3] * covariance[:, 3, 3:].clamp_min(1e-100).rsqrt()
        return (
            covariance + _MISMATCH * self.echo_probability[:, None, None] * with_delay[:, :, None] * with_delay[:, None]
        )

    def _expects_disturbance(self) -> Bool[Tensor, " frames"]:
        """A prior that expects echoes and distrusts the link budget describes a real surface."""
        prior = self.snapshot.setup.prior
        assert prior is not None
        return self.solution.diagnosis.echoes | (prior.gain_uncertainty > 0)

    def _terms(self, points: Tensor, paths: list[RisPath]) -> tuple[Tensor, GainEquations]:
        """For each point and profile: the log-likelihood without the RIS paths, and the equations of their gains."""
        static, dtype, noise = self.static, paths[0].static.dtype, self.noise[..., None]
        advance = static.advance(points[..., 3] - self.origin, dtype)
        data = self.profiles.apply(static.data[:, None].to(dtype) * advance)
        outputs = [self.profiles.apply(static.combined(path.static) * advance) for path in paths]

        def product(first: Tensor, second: Tensor) -> Tensor:
            return torch.linalg.vecdot(first[..., 1:], second[..., 1:])

        pairs = list(zip(paths, outputs, strict=True))
        equations = GainEquations(
            [path.dynamic_correlation[..., None].conj() / noise + product(own, data) for path, own in pairs],
            [path.dynamic_energy[..., None] / noise + rest_energy(own) for path, own in pairs],
            {(i, j): product(outputs[i], outputs[j]) for i, j in itertools.combinations(range(len(paths)), 2)},
        )
        # The prior on the direct path's gain is broad, so the RIS paths' gains may be taken at their estimates there.
        gains = equations.solved([(self.direct_amplitude * path.amplitude)[..., None] for path in paths])
        direct_gain = data[..., 0] - total([gain * own[..., 0] for gain, own in zip(gains, outputs, strict=True)])
        return self.profiles.log_likelihood(direct_gain, rest_energy(data)), equations
