"""."""

import dataclasses

import torch
from jaxtyping import Complex, Float64
from torch import Tensor

from torchleo.core.phases import outer_phasor
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.signal.numerology import Numerology
from torchleo.signal.setup import Setup

# A path that turns through this many cycles across a sub-band loses 1.7% of its amplitude in the sum.
_MAX_TURN = 0.101
_MIN_BANDS = 16


@dataclasses.dataclass(frozen=True)
class Bands:
    """Blocks of `width` subcarriers, the last maybe shorter. Each sum is scaled to keep the noise variance."""

    numerology: Numerology
    width: int

    @classmethod
    def covering(cls, setup: Setup) -> "Bands":
        """The fewest bands that keep every path that the setup seeks, when summed about the middle one."""
        numerology = setup.numerology
        cycles_per_subcarrier = numerology.subcarrier_spacing_hz * setup.search.max_extra_path / 2 / SPEED_OF_LIGHT
        widest = max(1, min(int(_MAX_TURN / cycles_per_subcarrier), numerology.subcarriers // _MIN_BANDS))
        even = (width for width in range(widest, widest * 3 // 4, -1) if numerology.subcarriers % width == 0)
        return cls(numerology, next(even, widest))

    @property
    def count(self) -> int:
        """M."""
        return -(-self.numerology.subcarriers // self.width)

    def widths(self, device: torch.device) -> Float64[Tensor, " #bands"]:
        """Subcarriers in each band; a single number if all are alike."""
        total = self.numerology.subcarriers
        starts = torch.arange(0, total if total % self.width else 1, self.width, dtype=torch.float64, device=device)
        return (total - starts).clamp_max(self.width)

    def wavenumbers(self, device: torch.device) -> Float64[Tensor, " bands"]:
        """Each band's mean frequency less the frame's, over c: cycles for each metre of delay."""
        total = self.numerology.subcarriers
        starts = torch.arange(0, total, self.width, dtype=torch.float64, device=device)
        offsets = starts + (self.widths(device) - total) / 2
        return offsets * (self.numerology.subcarrier_spacing_hz / SPEED_OF_LIGHT)

    def response(
        self,
        delay_m: Float64[Tensor, "*batch"],
        focus: Float64[Tensor, "*#batch"],
        dtype: torch.dtype = torch.complex128,
    ) -> Complex[Tensor, "*batch bands"]:
        """What a unit path at `delay` leaves in bands that were summed in phase for the delay `focus`."""
        response = outer_phasor(delay_m, -self.wavenumbers(delay_m.device), dtype)
        return response * self._amplitudes(delay_m - focus).to(response.real.dtype)

    def energy(
        self, delay_m: Float64[Tensor, "*batch"], focus: Float64[Tensor, "*#batch"]
    ) -> Float64[Tensor, "*batch"]:
        """The squared norm of `response`."""
        return self._amplitudes(delay_m - focus).square().mean(-1) * self.count

    def _amplitudes(self, offset: Tensor) -> Tensor:
        widths = self.widths(offset.device)
        turn = (offset * (self.numerology.subcarrier_spacing_hz / SPEED_OF_LIGHT))[..., None]
        return widths.sqrt() * (widths * turn).sinc() / turn.sinc()
