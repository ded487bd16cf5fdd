"""What every estimator returns."""

import dataclasses
import enum
import math
from collections.abc import Callable, Sequence

import torch
from jaxtyping import Bool, Complex128, Float64, Int64
from torch import Tensor

from torchleo.core.batch import Batch, may_apply
from torchleo.core.constants import constant
from torchleo.core.devices import in_chunks
from torchleo.core.tables import FRAMES_SHOWN, ShownAsTable, Table, frame_table
from torchleo.model.parameters import ChannelParameters
from torchleo.signal.snapshot import Snapshot

# The squared Mahalanobis distance that bounds the 95% region: a quantile of χ² with three degrees of freedom.
REGION_95 = 7.814727903251179


class Status(enum.IntEnum):
    """Whether a fix can be trusted, and if not, why. These are the values of `Fix.status`.

    The manual's page on estimators gives the test behind each.
    """

    OK = 0
    """No test found a fault."""
    NON_FINITE = 1
    """The frame holds NaN or infinity."""
    NO_SIGNAL = 2
    """No path stands out of the noise."""
    NO_DIRECT_PATH = 3
    """There is a RIS path, but the direct path is too weak."""
    NO_RIS_PATH = 4
    """The RIS path is under the detection threshold."""
    MODEL_MISFIT = 5
    """The model leaves too much of the signal unexplained, or the signal contradicts the prior."""
    DEGENERATE = 6
    """The geometry hardly determines the position."""
    NOT_CONVERGED = 7
    """The estimator did not settle on an answer."""
    AMBIGUOUS = 8
    """A distant position fits nearly as well."""
    OUTSIDE_TRAINING = 9
    """The frame is outside what the network was trained for."""
    NO_ELEVATION = 10
    """The profiles never vary along the surface's z axis, so the elevation is unknown."""
    NO_AZIMUTH = 11
    """The profiles never vary along the surface's x axis, so the azimuth is unknown."""
    GRATING_LOBES = 12
    """The elements are over half a wavelength apart, and another direction looks the same."""
    NOT_GAUSSIAN = 13
    """The error lies along a curve, which the covariance cannot describe."""
    OUTVOTED = 14
    """`fuse` left this frame out, because the others point elsewhere."""
    FRAMES_DISAGREE = 15
    """The frames given to `fuse` point to different places. The user may have moved."""
    COASTING = 16
    """`track` has no RIS path in this frame, and relies on the motion model and any direct path."""
    OUTLIER = 17
    """`track` rejected this frame as too far from its prediction."""

    @property
    def reason(self) -> str:
        """The words that files and the command line use."""
        return _REASONS[self]


_REASONS = {
    Status.OK: "ok",
    Status.NON_FINITE: "non-finite samples",
    Status.NO_SIGNAL: "no signal",
    Status.NO_DIRECT_PATH: "direct path not detected",
    Status.NO_RIS_PATH: "RIS path not detected",
    Status.MODEL_MISFIT: "model does not fit",
    Status.DEGENERATE: "degenerate geometry",
    Status.NOT_CONVERGED: "not converged",
    Status.AMBIGUOUS: "several positions fit",
    Status.OUTSIDE_TRAINING: "outside the training range",
    Status.NO_ELEVATION: "elevation not observable",
    Status.NO_AZIMUTH: "azimuth not observable",
    Status.GRATING_LOBES: "grating lobes: several directions fit",
    Status.NOT_GAUSSIAN: "error not Gaussian",
    Status.OUTVOTED: "outvoted by the other frames",
    Status.FRAMES_DISAGREE: "frames disagree: the user may have moved",
    Status.COASTING: "coasting without the RIS path",
    Status.OUTLIER: "frame disagrees with the track",
}


# The statuses with which the geometry allows no position, however well the model fits.
NO_POSITION = (Status.DEGENERATE, Status.NO_ELEVATION, Status.NO_AZIMUTH)


def is_one_of(status: Int64[Tensor, " frames"], *codes: Status) -> Bool[Tensor, " frames"]:
    """Which frames have one of these statuses."""
    return constant(tuple(code in codes for code in Status), status.device, torch.bool)[status]


def first_that_holds(tests: Sequence[tuple[Tensor, Status]]) -> Tensor:
    """The status of the first test that holds, or ok."""
    found = constant(int(Status.OK), tests[0][0].device, torch.int64)
    for holds, code in reversed(tests):
        found = constant(int(code), holds.device, torch.int64).where(holds, found)
    return found


def flagged(status: Int64[Tensor, " frames"], tests: Sequence[tuple[Tensor, Status]]) -> Int64[Tensor, " frames"]:
    """`status`, with each frame that is still ok given the status of the first test that holds."""
    return first_that_holds(tests).where(status == Status.OK, status)


@dataclasses.dataclass(frozen=True, eq=False)
class Fix(Batch, ShownAsTable):
    """An estimate for each frame, in SI units.

    A flagged frame keeps the estimator's best guess, so that comparisons need drop none. Where that guess says
    nothing about the user, the covariance is infinite. NaN stands for what was not estimated.
    """

    position: Float64[Tensor, "frames 3"]
    """Of the user, in metres; for one who moves, at the middle of the frame."""
    clock_bias: Float64[Tensor, " frames"]
    """In seconds, within ±1/(2Δf); within ±1/(2cΔf) if all pilots lie on one comb of c."""
    cfo: Float64[Tensor, " frames"]
    """The carrier frequency offset, relative: 1e-6 is 1 ppm."""
    covariance: Float64[Tensor, "frames 3 3"]
    """Of the position, in m²."""
    clock_bias_std: Float64[Tensor, " frames"]
    """The clock bias's standard deviation, in seconds."""
    cfo_std: Float64[Tensor, " frames"]
    """The CFO's standard deviation."""
    status: Int64[Tensor, " frames"]
    """Values of `Status`."""
    channel: ChannelParameters
    """The delays and Dopplers of both paths, and the direction from the RIS."""
    gains: Complex128[Tensor, "frames 2"]
    """α of the direct path and of one element's path, in the units of the samples."""
    azimuth_std: Float64[Tensor, " frames"]
    """The standard deviation of `channel.azimuth`, in radians. It may be finite where no position could be had."""
    elevation_std: Float64[Tensor, " frames"]
    """Likewise of `channel.elevation`."""
    velocity: Float64[Tensor, "frames 3"] = None  # type: ignore[assignment]
    """Of the user, in m/s. It is 0 for one who is known to stand still, and NaN if it is left out."""

    def __post_init__(self) -> None:
        if self.velocity is None:
            object.__setattr__(self, "velocity", torch.full_like(self.position, torch.nan))

    @property
    def ok(self) -> Bool[Tensor, " frames"]:
        """Which frames are not flagged."""
        return self.status == Status.OK

    @property
    def reasons(self) -> list[str]:
        """Each frame's status in words."""
        return [Status(code).reason for code in self.status.tolist()]

    def _table(self) -> Table:
        shown = self[:FRAMES_SHOWN]
        spread = shown.covariance.diagonal(dim1=-2, dim2=-1).sum(-1).sqrt()
        values = [*shown.position.unbind(-1), spread, 1e9 * shown.clock_bias, 1e6 * shown.cfo]
        names = ("x (m)", "y (m)", "z (m)", "Stated RMS error (m)", "Clock bias (ns)", "CFO (ppm)")
        columns = {name: one.tolist() for name, one in zip(names, values, strict=True)}
        return frame_table("Fix", self.reasons, columns, (".3f", ".3f", ".3f", ".3g", ".2f", ".4f"))

    @classmethod
    def from_position(
        cls,
        position: Tensor,
        covariance: Tensor | None = None,
        clock_bias: Tensor | None = None,
        cfo: Tensor | None = None,
    ) -> "Fix":
        """The fix of an estimator that gives only some of these. It is ok wherever the position is finite."""
        position = position.double()
        unknown = position.new_full((len(position),), torch.nan)
        return cls(
            position=position,
            clock_bias=unknown if clock_bias is None else clock_bias.double(),
            cfo=unknown if cfo is None else cfo.double(),
            covariance=unknown[:, None, None].repeat(1, 3, 3) if covariance is None else covariance.double(),
            clock_bias_std=unknown,
            cfo_std=unknown,
            status=(~position.isfinite().all(-1)).long() * int(Status.NOT_CONVERGED),
            channel=ChannelParameters(*[unknown] * 6),
            gains=unknown[:, None].repeat(1, 2).to(torch.complex128),
            azimuth_std=unknown,
            elevation_std=unknown,
        )


def fix_in_chunks(estimator: Callable[[Snapshot], Fix], snapshot: Snapshot) -> Fix:
    """The estimator's fixes, worked out in chunks that fit the memory budget."""
    with torch.inference_mode():
        parts = list(
            in_chunks(lambda at: estimator(snapshot[at]), len(snapshot), snapshot.working_bytes, snapshot.device)
        )
    # Users could not change the tensors of inference mode in place, and a copy is an ordinary tensor.
    return Fix.cat(parts) if len(parts) > 1 else parts[0]._map(torch.clone)


def nan_where_not_finite(fix: Fix) -> Fix:
    """`fix`, with NaN for the frames whose samples were not finite."""
    not_finite = fix.status == Status.NON_FINITE
    if not may_apply(not_finite):
        return fix

    def blank(part: Tensor) -> Tensor:
        value = math.inf if part is fix.covariance else math.nan
        return part if part is fix.status else constant(value, part.device, part.dtype).expand_as(part)

    return fix._map(blank).where(not_finite, fix)
