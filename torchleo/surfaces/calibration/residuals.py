"""How each frame departs from what an estimate of the surface predicts, and how far it is trusted.

Echoes and errors of the stated positions scatter the frames' delays and directions by more than the noise does. That
*excess variance* is estimated from the frames, and every frame is weighted with it.
"""

import dataclasses
import math

import torch
from jaxtyping import Bool, Complex128, Float64, Int64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.core.phases import power, squared_norm, unit_norm, wrap
from torchleo.geometry.surface import element_offsets
from torchleo.signal.setup import Setup
from torchleo.surfaces.calibration.observations import Observations
from torchleo.surfaces.calibration.pose import path_towards, steering_towards, with_slopes
from torchleo.surfaces.calibration.result import Use

# The model holds to about -60 dB of the RIS path, and no symbol is trusted further.
_MODEL_ACCURACY = 1e-6
# Noise passes this many standard deviations once in 10⁶.
_OUTLIER_SIGMAS = 5.0
# The prior chance that a frame's position is wrong.
_OUTLIER_CHANCE = 0.05
# A direction that gets under half the energy of the best one lies outside the main lobe.
LEAST_SHARE = 0.5
# Frames enough to fix a variance to 2%.
_MOST_SAMPLES = 4096


@dataclasses.dataclass(frozen=True, eq=False)
class Residuals(Batch):
    """A few numbers for each frame. Vectors of three are the extra path and the two spatial frequencies."""

    use: Int64[Tensor, " frames"]
    error: Float64[Tensor, "frames 3"]
    """Measured less predicted."""
    variance: Float64[Tensor, "frames 3"]
    slopes: Float64[Tensor, "frames 6 3"]
    """Of the prediction, by the pose error."""
    share: Float64[Tensor, " frames"]
    """The energy that the stated position explains, over what the best direction does."""
    echoes: Bool[Tensor, " frames"]
    echo_variance: Float64[Tensor, " frames"]


def found_residuals(observed: Observations, pose_error: Float64[Tensor, " 6"]) -> Residuals:
    """Of the paths that `ml` found. They hold at any distance from the true pose."""
    predicted, slopes = with_slopes(path_towards, observed.setup, observed.position, pose_error)
    error = observed.path - predicted
    error[:, 1:] = wrap(error[:, 1:], 2.0)
    share = torch.ones_like(observed.noise)
    return Residuals(
        observed.use, error, observed.path_variance, slopes, share, observed.echoes, observed.echo_variance
    )


class Linearised:
    """The series of some frames about an estimate, with each frame's complex gain α eliminated by least squares.

    Columns and residual are scaled so that the real parts of their inner products are Fisher information and score.
    """

    def __init__(
        self, observed: Observations, pose_error: Float64[Tensor, " 6"], gains: Complex128[Tensor, " elements"]
    ) -> None:
        self.observed, self.pose_error, setup = observed, pose_error, observed.setup
        self.steering, slopes = with_slopes(steering_towards, setup, observed.position, pose_error)
        ramps = 1j * math.pi * element_offsets(setup.ris_shape, setup.device) * self.steering[:, None]
        # Along an axis that is not steered, the fit would turn the surface until the user stands in a null of its
        # pattern, where the least change of the gains explains anything. So the frames do not pull along that axis.
        blind = unit_norm(ramps) * ~observed.steered[..., None]
        ramps, slopes = ramps * observed.steered[..., None], slopes - (slopes @ blind.mH) @ blind
        paths = (torch.cat([self.steering[:, None], ramps, slopes], 1) * gains) @ observed.design.to(gains.dtype).mT
        self.unit = unit_norm(paths[:, :1])
        along = (self.unit[:, 0].conj() * observed.series).sum(-1)
        self.explained = power(along)
        gain = along * squared_norm(paths[:, 0]).clamp_min(1e-200).rsqrt()
        residual = observed.series - along[:, None] * self.unit[:, 0]
        columns = gain[:, None, None] * (paths[:, 1:] - (paths[:, 1:] @ self.unit.mH) * self.unit)

        # What the model leaves, such as an amplitude that depends on the phase, counts as noise.
        left = squared_norm(residual) / (observed.terms - 2).clamp_min(1.0)
        noise = left.maximum(observed.noise).maximum(_MODEL_ACCURACY * self.explained / observed.terms)
        weight = (2 / noise).sqrt()
        self.gain, self.residual = gain * weight, residual * weight[:, None]
        self.columns = columns * weight[:, None, None]
        """By the two spatial frequencies, then by the pose error: [frames, 8, symbols]."""

    def residuals(self) -> Residuals:
        """With the directions that one Gauss-Newton step from the stated ones gives."""
        found, ramps = found_residuals(self.observed, self.pose_error), self.columns[:, :2]
        information = squared_norm(ramps).clamp_min(1e-100)
        error = (ramps.conj() * self.residual[:, None]).real.sum(-1) / information
        return found.replace(
            error=torch.cat([found.error[:, :1], error], -1),
            variance=torch.cat([found.variance[:, :1], 1 / information], -1),
            share=self.explained / self.observed.path_energy.clamp_min(1e-200),
        )


@dataclasses.dataclass(frozen=True)
class Verdict:
    """Which frames to use, and their weights."""

    use: Int64[Tensor, " frames"]
    excess: Float64[Tensor, " 3"]
    """The variance of the frames' errors beyond the noise."""
    precision: Float64[Tensor, "frames 3"]
    """Of each error, excess included; 0 for one that is not used."""


def judge(residuals: Residuals, setup: Setup) -> Verdict:
    """Leave out the frames whose RIS path is not where their position puts it."""
    usable = residuals.use == Use.USED
    # While the estimate is rough no frame is explained well, so each is held against the others.
    astray = residuals.share < LEAST_SHARE * residuals.share[usable].median().clamp_max(1)
    variance = residuals.variance.where((usable & ~astray)[:, None], torch.inf)
    spans = variance.new_tensor([setup.search.max_extra_path, 2.0, 2.0])
    excess = _excess_variance(residuals.error[usable], variance[usable], spans)
    precision = 1 / (variance + excess)
    # Delays that scatter by half a resolution cell were not counted from the direct path, and say nothing.
    precision[:, 0] *= excess[0] < (setup.numerology.range_cell / 2) ** 2
    outlier = residuals.error.square() * precision > _OUTLIER_SIGMAS**2
    # Among echoes a delay may be far off though the position is right.
    wrong = usable & (astray | outlier[:, 1:].any(-1) | (outlier[:, 0] & ~residuals.echoes))
    return Verdict(
        residuals.use.masked_fill(wrong, Use.WRONG_POSITION), excess, precision * ~(outlier | wrong[:, None])
    )


def _excess_variance(error: Tensor, variance: Tensor, spans: Tensor) -> Tensor:
    """The most likely one for each column, if each error is Gaussian or else, by a small chance, anywhere in a span."""
    every = -(-len(error) // _MOST_SAMPLES)
    levels = torch.logspace(-20, 0, 161, dtype=torch.float64, device=error.device)[:, None] * spans.square()
    total = variance[::every, None] + levels
    density = (-error[::every, None].square() / (2 * total)).exp() * (math.tau * total).rsqrt()
    likelihood = ((1 - _OUTLIER_CHANCE) * density + _OUTLIER_CHANCE / spans).log().sum(0)
    return levels.gather(0, likelihood.argmax(0, keepdim=True))[0]
