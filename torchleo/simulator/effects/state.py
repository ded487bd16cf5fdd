"""What the effects on paths work with."""

import dataclasses

import torch
from jaxtyping import Complex128, Float64
from torch import Tensor

from torchleo.geometry.directions import angles, length_and_direction
from torchleo.signal.frames import Paths, Truth
from torchleo.signal.setup import Setup


@dataclasses.dataclass(frozen=True)
class Propagation:
    """The true geometry, and the paths so far, with the direct one at unit amplitude before any effect."""

    setup: Setup
    truth: Truth
    paths: Paths
    gains: Complex128[Tensor, "frames paths"]
    """α of the direct path and of each RIS path."""
    ris_shadowing: Float64[Tensor, " frames"] | None = None
    """The factor by which shadowing has scaled the RIS path. Every other path through the surface shares it."""
    element_paths: Paths | None = None
    """The paths before the surfaces' responses, if they are kept: other profiles then need no new trace."""

    @property
    def elevation(self) -> Float64[Tensor, " frames"]:
        """Of the satellite, in radians."""
        return angles(length_and_direction(self.setup.sat_position)[1])[1]

    def scaled(self, index: int, factor: Tensor | float) -> "Propagation":
        """With the direct path (0) or the RIS path (1) multiplied by a factor for each frame, or for each symbol."""
        gain, gains = self.paths.gain.clone(), self.gains.clone()
        by_symbol = factor.reshape(len(gain), -1) if isinstance(factor, Tensor) else factor
        gain[:, index] *= by_symbol
        gains[:, index] *= by_symbol.mean(-1) if isinstance(by_symbol, Tensor) else by_symbol
        return dataclasses.replace(self, paths=self.paths.replace(gain=gain), gains=gains)

    def with_echoes(
        self,
        delay: Float64[Tensor, "frames echoes"],
        doppler: Float64[Tensor, "frames echoes"],
        gain: Complex128[Tensor, "frames echoes symbols"],
    ) -> "Propagation":
        """With more paths."""
        paths = self.paths
        more = paths.replace(
            delay=torch.cat([paths.delay, delay], 1),
            doppler=torch.cat([paths.doppler, doppler], 1),
            gain=torch.cat([paths.gain, gain], 1),
        )
        return dataclasses.replace(self, paths=more)
