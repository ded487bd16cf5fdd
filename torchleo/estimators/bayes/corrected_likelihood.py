"""The likelihood of `bayes`, with a network's correction in place of the classical allowance for echoes and flaws."""

import torch
from torch import Tensor

from torchleo.estimators.bayes.gains import GainEquations
from torchleo.estimators.bayes.likelihood import Likelihood, Peaks
from torchleo.estimators.bayes.ris_paths import RisPath
from torchleo.estimators.bayes.static_channel import StaticChannel
from torchleo.estimators.correction import Correction
from torchleo.estimators.ml.solution import Solution
from torchleo.model.layout import surface_states
from torchleo.model.state import DIRECT_DELAY


class CorrectedLikelihood(Likelihood):
    """Each point is scored by the paths that it would seem to have: its own, plus the bias of the fit."""

    def __init__(self, solution: Solution, correction: Correction) -> None:
        super().__init__(solution)
        setup, amended = self.snapshot.setup, correction.amended(solution.diagnosis)
        if setup.expects_echoes:
            fading = StaticChannel.of(solution.whole, solution.surfaces, self.anchor, self.static_data).fading
            self._allow_for_echoes(correction.echo_share[:, None], fading.where(correction.of_direct_path, 1)[:, None])

        self.noise = amended.effective_noise[:, None]
        self.state_error = correction.state_error(self.state_error, solution.bounce_error)
        self.has_model_error = True

        # The echo model takes the direct path's delay from the network. The two-path model keeps its own, and errs.
        self._given = self.echoes[:, 0] & correction.of_direct_path
        kept, self._bias = correction.of_direct_path & correction.of_ris_paths & ~self._given, correction.bias.clone()
        self._bias[:, DIRECT_DELAY] = (self.anchor[:, DIRECT_DELAY] - correction.delay) * kept
        self.state_error[:, DIRECT_DELAY, DIRECT_DELAY] += correction.echo_variance * kept
        self._fitted_delay, self.anchor = self.anchor[:, DIRECT_DELAY, None], self.anchor.clone()
        self.anchor[:, DIRECT_DELAY] = correction.delay.where(self._given | kept, self.anchor[:, DIRECT_DELAY])
        self.delay_variance = amended.direct_delay_variance.where(self._given, self.delay_variance[:, 0])[:, None]
        for surface, bias in zip(self.surfaces, surface_states(setup, self._bias[:, None]), strict=True):
            surface.bias = bias

    def _terms(self, points: Tensor, paths: list[RisPath]) -> tuple[Tensor, GainEquations]:
        delay = points[..., 3] + self._bias[:, DIRECT_DELAY, None]
        # Even at the echo model's weight, a strong static component would pull the delay back to that of the fit.
        delay = self._fitted_delay.where(self._given[:, None], delay)
        return super()._terms(torch.cat([points[..., :3], delay[..., None]], -1), paths)

    def peaks(self) -> Peaks:
        """The fits of `ml`, corrected."""
        state, information, position = super().peaks()
        gained = (self.solution.diagnosis.effective_noise / self.noise[:, 0])[:, None, None, None]
        state, information, given = state - self._bias[:, None], information * gained, self._given[:, None]
        state[..., DIRECT_DELAY] = self.anchor[:, DIRECT_DELAY, None].where(given, state[..., DIRECT_DELAY])
        own = information[..., DIRECT_DELAY, DIRECT_DELAY]
        information[..., DIRECT_DELAY, DIRECT_DELAY] = self.delay_variance.reciprocal().where(given, own)
        return Peaks(state, information, position)
