"""The result of a bound."""

import dataclasses

import torch
from jaxtyping import Float64, Int64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.core.tables import FRAMES_SHOWN, ShownAsTable, Table, frame_table
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.surface import angle_gradients
from torchleo.model.parameters import ChannelParameters
from torchleo.model.state import COSINES, DELAYS, RATES

REASONS = (
    "ok",
    "a path carries no signal",
    "the RIS's shape and profiles do not tell directions apart",
    "too few subcarriers or symbols to tell the paths' delays and Dopplers apart",
    "degenerate geometry: the channel parameters do not fix the position",
)


@dataclasses.dataclass(frozen=True, eq=False)
class Bound(Batch, ShownAsTable):
    """Root-mean-square errors in SI units; infinite for what the frame cannot tell."""

    position: Float64[Tensor, " frames"]
    """The position error bound (PEB), in metres: the root of the covariance's trace."""
    clock_bias: Float64[Tensor, " frames"]
    """In seconds."""
    cfo: Float64[Tensor, " frames"]
    """Of the carrier frequency offset, relative: 1e-6 is 1 ppm."""
    covariance: Float64[Tensor, "frames 3 3"]
    """The bound on the position's covariance, in m²."""
    channel: ChannelParameters
    """The bounds on the six channel parameters, with all taken as free, as in the paper."""
    cause: Int64[Tensor, " frames"]
    """0, or why something is infinite; `reasons` spells it out."""

    @property
    def reasons(self) -> list[str]:
        """For each frame "ok", or why something is infinite."""
        return [REASONS[cause] for cause in self.cause.tolist()]

    def _table(self) -> Table:
        values = {"Position (m)": self.position, "Clock bias (ns)": 1e9 * self.clock_bias, "CFO (ppb)": 1e9 * self.cfo}
        columns = {name: one[:FRAMES_SHOWN].tolist() for name, one in values.items()}
        return frame_table("Bound", self.reasons, columns, [".3g"] * len(columns))


def at_amplitude(bound: Bound, amplitude: float) -> Bound:
    """A Cramér-Rao bound for a signal of this many times the amplitude."""
    return bound.replace(
        position=bound.position / amplitude,
        clock_bias=bound.clock_bias / amplitude,
        cfo=bound.cfo / amplitude,
        covariance=bound.covariance / amplitude**2,
        channel=ChannelParameters(*(bound.channel.stacked() / amplitude).unbind(-1)),
    )


def channel_gradients(
    departure: Float64[Tensor, "frames 3"], mid_time: float, state_size: int
) -> Float64[Tensor, "frames 6 state"]:
    """Derivatives of the channel parameters by the state."""
    pair = torch.eye(2, dtype=departure.dtype, device=departure.device) / SPEED_OF_LIGHT
    gradients = departure.new_zeros(len(departure), 6, state_size)
    gradients[:, DELAYS, DELAYS] = gradients[:, RATES, RATES] = pair
    gradients[:, DELAYS, RATES] = pair * mid_time
    gradients[:, COSINES, COSINES] = angle_gradients(departure)
    return gradients


def bound_from(
    user: Float64[Tensor, "frames 5 5"], channel: Float64[Tensor, "frames 6 6"], path_missing: Tensor
) -> Bound:
    """A bound from mean-square error matrices: of position, c·clock bias and c·CFO, and of the channel."""
    user_variance, channel_variance = (matrix.diagonal(dim1=-2, dim2=-1) for matrix in (user, channel))
    unknown = channel_variance.isinf()
    cause = torch.zeros_like(path_missing, dtype=torch.int64)
    conditions = (user_variance.isinf().any(-1), unknown[:, :4].any(-1), unknown[:, 4:].any(-1), path_missing)
    for code, condition in zip((4, 3, 2, 1), conditions, strict=True):
        cause = cause.masked_fill(condition, code)
    return Bound(
        position=_root(user_variance[:, :3].sum(-1)),
        clock_bias=_root(user_variance[:, 3]) / SPEED_OF_LIGHT,
        cfo=_root(user_variance[:, 4]) / SPEED_OF_LIGHT,
        covariance=user[:, :3, :3],
        channel=ChannelParameters(*_root(channel_variance).unbind(-1)),
        cause=cause,
    )


def _root(variance: Tensor) -> Tensor:
    """The square root. An infinite one passes no gradient on, whatever is computed from it."""
    return variance.masked_fill(variance.isinf(), torch.inf).sqrt()
