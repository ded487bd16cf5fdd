"""The result of `ml`, with the work behind it that other estimators build on."""

import dataclasses

from jaxtyping import Bool, Complex64, Float64, Int64
from torch import Tensor

from torchleo.core.constants import constant
from torchleo.estimators.fix import Fix
from torchleo.estimators.ml.fitting import Fit
from torchleo.estimators.ml.residual.diagnosis import Diagnosis
from torchleo.model.layout import joined_covariance
from torchleo.signal.snapshot import Snapshot


@dataclasses.dataclass(frozen=True)
class JudgedFit:
    """One fit for each frame of a snapshot, and what its residual shows."""

    snapshot: Snapshot
    fit: Fit
    diagnosis: Diagnosis


@dataclasses.dataclass(frozen=True)
class SurfaceFit(JudgedFit):
    """The direct path and the path through one surface.

    The snapshot's setup has this surface alone, and the fitted paths of any others are subtracted.
    """

    energy_table: Complex64[Tensor, "frames x_lags z_lags"]
    bounce_error: Float64[Tensor, "frames state state"]
    """The covariance that the unknown gain of the ground bounce adds to the state."""


@dataclasses.dataclass(frozen=True)
class Fits:
    """All paths of each frame."""

    snapshot: Snapshot
    """The one that was fitted, after any correction of its Doppler and its phase drift, and less the ground bounce."""
    best: Fit
    polished: Float64[Tensor, "frames 1 state"]
    """Its state, after a last step if that is small."""
    two_path: Fit
    with_echoes: Fit
    """The best fit of each model, chosen or not."""
    peaks: Fit
    """Those of the search under both models, roughly refined."""
    of_chosen_model: Int64[Tensor, "frames candidates"]
    """Which of them are the `candidates`."""
    diagnosis: Diagnosis
    """That of the strongest surface."""
    information: tuple[Tensor, Tensor]
    """`scaled_information` of `best`."""
    surfaces: tuple[SurfaceFit, ...]
    squared_sigmas_to_go: Float64[Tensor, " frames"]
    """How far a further step would move `best`."""
    rivalled: Bool[Tensor, " frames"]
    """Whether a distant peak is nearly as likely."""
    positions: Float64[Tensor, "frames points 3"] | None
    """With several surfaces, those of `best`, `with_echoes` and the `candidates`. With one, a state implies its own."""

    @property
    def whole(self) -> JudgedFit:
        """The best fit of all paths together."""
        return JudgedFit(self.snapshot, self.best, self.diagnosis)

    @property
    def candidates(self) -> Fit:
        """The peaks under the chosen model."""
        return self.peaks.pick(self.of_chosen_model)

    @property
    def bounce_error(self) -> Float64[Tensor, "frames state state"]:
        """The covariance by which the bounces off the ground alone move the state."""
        return joined_covariance(self.snapshot.setup, [one.bounce_error for one in self.surfaces])

    def state_error(self, expected: Bool[Tensor, " frames"]) -> Float64[Tensor, "frames state state"]:
        """The covariance by which bounces and disturbances move the state; the latter `expected`, or else proved."""
        if not self.snapshot.setup.expects_reflections:
            size = self.best.state.shape[-1]
            return constant(0.0, expected.device).expand(len(expected), size, size)
        parts = [one.bounce_error + one.diagnosis.disturbance.covariance(expected) for one in self.surfaces]
        return joined_covariance(self.snapshot.setup, parts)


@dataclasses.dataclass(frozen=True)
class Solution(Fits):
    """The fits, and the maximum-likelihood fix."""

    fix: Fix
    state: Float64[Tensor, "frames state"]
    """That of the fix. It differs from `best` where that measures the position more than once."""
