"""The channel parameters, in the units that users read."""

import dataclasses
from typing import Self

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.core.phases import wrap
from torchleo.geometry.directions import angles
from torchleo.model.rays import cast_rays, delays_and_dopplers
from torchleo.signal.frames import Truth
from torchleo.signal.setup import Setup


@dataclasses.dataclass(frozen=True, eq=False)
class ChannelParameters(Batch):
    """Values of the six channel parameters, or bounds on them."""

    direct_delay: Float64[Tensor, " frames"]
    """τ_su in seconds at the first sample, clock bias included; observable modulo 1/Δf."""
    ris_delay: Float64[Tensor, " frames"]
    """τ_sru, the same for the path through the RIS."""
    direct_doppler: Float64[Tensor, " frames"]
    """ν_su, the relative frequency shift, CFO included."""
    ris_doppler: Float64[Tensor, " frames"]
    """ν_sru, the same for the path through the RIS."""
    azimuth: Float64[Tensor, " frames"]
    """Of the user from the RIS, in its frame, in radians; boresight is π/2."""
    elevation: Float64[Tensor, " frames"]
    """Of the user from the RIS, in radians above the surface's own x-y plane."""

    def stacked(self) -> Float64[Tensor, "frames 6"]:
        """All six, in the order above."""
        return torch.stack([getattr(self, field.name) for field in dataclasses.fields(self)], -1)

    def minus(self, other: "ChannelParameters", delay_period: float) -> "ChannelParameters":
        """The differences, with the delays' taken modulo 1/Δf."""
        difference = self.stacked() - other.stacked()
        return ChannelParameters(*wrap(difference[:, :2], delay_period).unbind(-1), *difference[:, 2:].unbind(-1))

    @classmethod
    def of_truth(cls, setup: Setup, truth: Truth) -> Self:
        """The parameters of the paths to a known user."""
        paths = truth.paths
        delay, doppler = delays_and_dopplers(setup, truth) if paths is None else (paths.delay, paths.doppler)
        departure = cast_rays(setup, truth.position[:, None]).departure[:, 0]
        return cls(delay[:, 0], delay[:, 1], doppler[:, 0], doppler[:, 1], *angles(departure))
