"""The Fisher matrix, in the unknowns and the units that users read."""

import dataclasses

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.bounds.information import Information, information_of
from torchleo.core.batch import Batch
from torchleo.core.errors import InputError
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.model.parameters import ChannelParameters
from torchleo.signal.frames import Frames, Truth
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot

_USER = ("x", "y", "z", "clock_bias", "cfo", "velocity_x", "velocity_y", "velocity_z")


@dataclasses.dataclass(frozen=True, eq=False)
class Fisher(Batch):
    """A Fisher information matrix for each frame, as `fisher_information` returns it."""

    matrix: Float64[Tensor, "frames unknowns unknowns"]
    """The matrices, [frames, unknowns, unknowns]. Entry (i, j) is in the reciprocal units of unknowns i and j."""
    unknowns: tuple[str, ...]
    """The names of the rows and columns. `fisher_information` gives their units."""


def fisher_information(frames: Frames | Snapshot, truth: Truth, of: str = "user") -> Fisher:
    """The Fisher information matrix of each frame, whose inverse is the covariance behind `crlb`.

    It is (2/σ²)·Re(JᴴJ), for the noise variance σ² and the Jacobian J of the noise-free samples. The paths' complex
    gains are eliminated by a Schur complement. It assumes what `crlb` does, and is differentiable in the same way.

    Args:
        frames: frames or snapshots.
        truth: their truth, with the gains and the noise variance.
        of: which unknowns, "user" or "channel". The result's `unknowns` names them in order.

    The unknowns of "user" are x, y and z in metres, the clock bias in seconds, and the relative carrier frequency
    offset. A user who may move adds the velocity in m/s.

    Those of "channel" are the two delays in seconds, the two relative Dopplers, and the azimuth and elevation in
    radians. A user who may move adds the rates of the two direction cosines in 1/s, and the near field adds the
    wavefront's curvature in 1/m. Each further surface adds its delay in metres, its range rate in m/s, its direction
    cosines, and those extras again.
    """
    if of not in ("user", "channel"):
        raise InputError(f"of is {of!r}; choose user or channel")
    matrix = torch.cat([_matrix(part, of) for part in information_of(frames, truth)])
    return Fisher(matrix, _USER[: matrix.shape[-1]] if of == "user" else _channel_names(frames.setup))


def _channel_names(setup: Setup) -> tuple[str, ...]:
    rest = ("cosine_rate_x", "cosine_rate_z") * setup.moving + ("curvature",) * setup.near_field
    block = ("delay_m", "range_rate", "cosine_x", "cosine_z", *rest)
    further = (f"ris{index}_{name}" for index in range(2, 1 + len(setup.surfaces)) for name in block)
    return *(field.name for field in dataclasses.fields(ChannelParameters)), *rest, *further


def _matrix(information: Information, of: str) -> Float64[Tensor, "frames unknowns unknowns"]:
    if of == "channel":
        state_slopes = _inverse(information.channel_slopes)
    else:
        position, clocks = information.slopes.of_user.split(3, -2)
        state_slopes = information.slopes.of_state @ _inverse(torch.cat([position, clocks / SPEED_OF_LIGHT], -2))
    matrix = (state_slopes.mT @ information.of_state @ state_slopes)[:, 0]
    return (matrix + matrix.mT) / 2


def _inverse(slopes: Tensor) -> Tensor:
    """Of a change of variables that has these first rows, and leaves a moving user's further unknowns as they are."""
    rows, size = slopes.shape[-2:]
    rest = torch.eye(size, dtype=slopes.dtype, device=slopes.device)[rows:]
    return torch.linalg.inv_ex(torch.cat([slopes, rest.expand(*slopes.shape[:-2], -1, -1)], -2))[0]
