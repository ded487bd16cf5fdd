"""The OFDM grid."""

import dataclasses

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.geometry.constants import SPEED_OF_LIGHT


@dataclasses.dataclass(frozen=True)
class Numerology:
    """K subcarriers at fc + kΔf by L symbols, in SI units."""

    carrier_hz: float
    subcarrier_spacing_hz: float
    cp_fraction: float
    subcarriers: int
    symbols: int

    @property
    def wavelength(self) -> float:
        """λ at subcarrier 0."""
        return SPEED_OF_LIGHT / self.carrier_hz

    @property
    def symbol_period(self) -> float:
        """T_sym, cyclic prefix included."""
        return (1 + self.cp_fraction) / self.subcarrier_spacing_hz

    @property
    def centre_hz(self) -> float:
        """The mean frequency of the subcarriers."""
        return self.carrier_hz + self.subcarrier_spacing_hz * (self.subcarriers - 1) / 2

    @property
    def mid_time(self) -> float:
        """The mean of the symbols' start times."""
        return self.symbol_period * (self.symbols - 1) / 2

    @property
    def range_cell(self) -> float:
        """Resolution in path length: c over the bandwidth, in metres."""
        return SPEED_OF_LIGHT / (self.subcarriers * self.subcarrier_spacing_hz)

    @property
    def rate_cell(self) -> float:
        """Resolution in closing speed: one cycle over the frame, in m/s."""
        return SPEED_OF_LIGHT / (self.centre_hz * self.symbols * self.symbol_period)

    @property
    def frame_bytes(self) -> int:
        """Size of one frame in complex64."""
        return 8 * self.subcarriers * self.symbols

    def symbol_times(self, device: torch.device) -> Float64[Tensor, " symbols"]:
        """l·T_sym."""
        return torch.arange(self.symbols, dtype=torch.float64, device=device) * self.symbol_period
