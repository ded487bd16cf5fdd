"""What a network says of a fit: how far echoes and flaws have moved it, and how sure that is."""

import dataclasses
from collections.abc import Callable, Sequence

import torch
from jaxtyping import Bool, Float64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.estimators.ml.residual.diagnosis import Diagnosis
from torchleo.estimators.ml.solution import JudgedFit
from torchleo.model.state import DIRECT_DELAY


@dataclasses.dataclass(frozen=True, eq=False)
class Correction(Batch):
    """In the units of a state. What does not apply to a frame is zero."""

    of_direct_path: Bool[Tensor, " frames"]
    """Whether the next four fields apply: the prior expects echoes, and there is a direct path."""
    delay: Float64[Tensor, " frames"]
    """The direct path's, in metres."""
    noise_variance: Float64[Tensor, " frames"]
    echo_variance: Float64[Tensor, " frames"]
    """The two parts of its variance."""
    echo_share: Float64[Tensor, " frames"]
    """The echoes' part of the static component's energy."""
    of_ris_paths: Bool[Tensor, " frames"]
    """Whether the next two fields apply: the prior allows for echoes or flaws, and a RIS path was detected."""
    bias: Float64[Tensor, "frames state"]
    """Of the RIS paths' fit."""
    covariance: Float64[Tensor, "frames state state"]
    """Of the error that is left in it, beyond that of the receiver's own noise."""
    outside_training: Bool[Tensor, " frames"]
    """Whether the frame needs a correction, and the network was not trained to give one."""

    def with_direct_bias(self, state: Float64[Tensor, "frames state"]) -> Float64[Tensor, "frames state"]:
        """`bias`, with that of the direct path's delay in a fit that has this state."""
        bias = self.bias.clone()
        bias[:, DIRECT_DELAY] = (state[:, DIRECT_DELAY] - self.delay).where(self.of_direct_path, 0)
        return bias

    def amended(self, diagnosis: Diagnosis) -> Diagnosis:
        """With the network's variances. Its covariance holds all that flaws would otherwise add to the noise."""
        variance = self.noise_variance + self.echo_variance
        return diagnosis.replace(
            effective_noise=diagnosis.noise.where(self.of_ris_paths, diagnosis.effective_noise),
            direct_delay_variance=variance.where(self.of_direct_path, diagnosis.direct_delay_variance),
        )

    def state_error(self, classical: Tensor, of_bounces: Tensor | float) -> Float64[Tensor, "frames state state"]:
        """The network's covariance where it applies. It knows nothing of the ground."""
        return (self.covariance + of_bounces).where(self.of_ris_paths[:, None, None], classical)


Corrector = Callable[[JudgedFit, Sequence[JudgedFit]], Correction]
"""From the fit of all paths, and those of each surface alone."""


def no_correction(whole: JudgedFit, surfaces: Sequence[JudgedFit]) -> Correction:
    """The `Corrector` of the classical estimators."""
    state = torch.zeros_like(whole.fit.state[:, 0])
    never, zero = torch.zeros_like(whole.diagnosis.detected), state[:, 0]
    return Correction(never, zero, zero, zero, zero, never, state, state.diag_embed(), never)
