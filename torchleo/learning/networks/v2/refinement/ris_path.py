"""The network that says how far flaws of the surface, and echoes of its path, have moved the fit of that path."""

import dataclasses
import math

import torch
from jaxtyping import Float, Float64
from torch import Tensor, nn
from torch.nn import functional

from torchleo.core.constants import constant, identity_matrix
from torchleo.core.phases import power
from torchleo.learning.networks.gaussian import Perceptron, zeroed
from torchleo.learning.networks.v2.refinement.error_model import limited_widening
from torchleo.learning.networks.v2.refinement.surface_inputs import CONTEXT, DELAY_TAPS, DIRECTION_TAPS, SurfaceInputs

# Hidden units for each element.
_ELEMENT_WIDTH = 12
# The errors that the inputs suggest, which the perceptron weighs: two of the harmonic, and that of the elements.
_SUGGESTIONS = 3
_TAPS = DELAY_TAPS + 2 * math.prod(DIRECTION_TAPS)
_LEVELS = 2 * DIRECTION_TAPS[0] + DELAY_TAPS
_FEATURES = 3 * _TAPS + 3 * _SUGGESTIONS + _ELEMENT_WIDTH + CONTEXT + 3 + _LEVELS
# The signs that mirroring the surface in x, in z or in both gives the delay and the two cosines.
_MIRRORS = ((1.0, 1.0, 1.0), (1.0, -1.0, 1.0), (1.0, 1.0, -1.0), (1.0, -1.0, -1.0))


@dataclasses.dataclass(frozen=True)
class PathError:
    """Of the fit's delay and two cosines, in the standard deviations of its noise."""

    mean: Float64[Tensor, "frames 3"]
    covariance: Float64[Tensor, "frames 3 3"]
    """What is left beyond the noise's own."""
    log_widening: Float64[Tensor, " frames"]

    @property
    def calibrated(self) -> Float64[Tensor, "frames 3 3"]:
        """`covariance`, scaled so that a Gaussian's 95% region holds the error that often."""
        return self.covariance * self.log_widening.exp()[:, None, None]


class RisPathNetwork(nn.Module):
    """A small network for each element finds those that have failed. A perceptron reads that and the residual's taps.

    Its answer is the mean over the four mirror images of the surface. Untrained, it corrects nothing.
    """

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.of_element = nn.Sequential(
            nn.Linear(6, _ELEMENT_WIDTH), nn.SiLU(), nn.Linear(_ELEMENT_WIDTH, _ELEMENT_WIDTH), nn.SiLU()
        )
        self.to_element = zeroed(nn.Linear(_ELEMENT_WIDTH, 1))
        self.perceptron = Perceptron(_FEATURES, width, depth, outputs=3 * (_SUGGESTIONS + 4) + 1)

    def forward(self, inputs: SurfaceInputs) -> PathError:
        """The error of each frame's fit."""
        of_elements, pooled, element_level = self._of_elements(inputs)
        suggestions = torch.cat([inputs.harmonic_errors, of_elements[:, None]], 1)
        # The taps about the path set the scale of the error. Noise alone gives 1.
        levels = [power(inputs.delay_taps[:, 1:7]).mean(-1), power(inputs.direction_taps[:, :, 0]).mean((1, 2))]
        scales = torch.stack(levels, -1).add(1).div(2).sqrt()
        scale = torch.cat([scales, scales[:, 1:]], -1)

        signs = constant(_MIRRORS, inputs.device, torch.float32)
        cuts = inputs.direction_taps[:, None] / scales[:, 1, None, None, None, None]
        cuts = cuts.where(signs[:, 1:, None, None] > 0, cuts.flip(-1)).flatten(2)
        taps = torch.cat([(inputs.delay_taps / scales[:, :1])[:, None].expand(-1, len(signs), -1), cuts], -1)
        energies = torch.cat([power(inputs.direction_taps).mean(-1).flatten(1), power(inputs.delay_taps)], -1)
        shared = torch.cat([pooled, inputs.context, scales.log(), element_level, energies.log1p() - 0.7], -1)
        features = [
            torch.view_as_real(taps).flatten(2).asinh(),
            power(taps).log1p() - 0.7,
            ((suggestions / scale[:, None])[:, None] * signs[:, None]).flatten(2).asinh(),
            shared[:, None].expand(-1, len(signs), -1),
        ]
        outputs = 2 * self.perceptron(torch.cat(features, -1))
        widening, outputs = outputs[..., 0].mean(1), outputs[..., 1:].unflatten(-1, (-1, 3))
        gates, shift, log_scale, lower = outputs.split([_SUGGESTIONS, 1, 1, 2], 2)
        own = constant((0.0, 0.0, 1.0), inputs.device, torch.float32)[:, None]
        mean = ((gates.mean(1) + own) * suggestions).sum(1) + scale * (shift[:, :, 0] * signs).mean(1)

        shape = (functional.pad(lower, (0, 0, 1, 0)).tril(-1) * signs[:, :, None] * signs[:, None]).mean(1)
        spread = scale * (4 * (log_scale[:, :, 0].mean(1) / 4).tanh() - 0.5).exp()
        root = (spread[..., None] * (shape + identity_matrix(3, inputs.device, torch.float32))).double()
        return PathError(mean.double(), root @ root.mT, limited_widening(widening))

    def _of_elements(self, inputs: SurfaceInputs) -> tuple[Float[Tensor, "frames 3"], Tensor, Tensor]:
        """The error that the failed elements cause, a summary of all, and the log RMS of their deviations."""
        shares = inputs.elements
        level = power(shares).mean(-1, keepdim=True).clamp(1e-8, 1e4).sqrt()
        relative, log_level = shares / level, level.log() / 2 + 0.5
        features = [
            shares.real.asinh() * 2,
            shares.imag.abs().asinh() * 2,
            relative.real,
            power(relative).log1p() * 2 - 1,
            log_level.expand_as(shares),
            inputs.context[:, -1:].expand_as(shares),
        ]
        hidden = self.of_element(torch.stack(features, -1))
        real = 2 * self.to_element(hidden)[..., 0] * shares
        return functional.pad((inputs.influence * real[:, None]).real.sum(-1), (1, 0)), 3 * hidden.mean(1), log_level
