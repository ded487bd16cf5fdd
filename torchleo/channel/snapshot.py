"""The Snapshot: a frame with the direct path's delay and Doppler removed, summed into a few sub-bands.

Inside a snapshot, delays and Dopplers are differences from its reference, as lengths and speeds: a *lag* is
c·Δτ in metres at the middle of the frame, and a *rate* is c·Δν in m/s. A path is then an outer product,
gain[l]·exp(j2π·rate·t_l/λ) along the symbols by `Bands.response(lag)` along the sub-bands.
"""

import dataclasses

import torch
from jaxtyping import Bool, Complex, Complex64, Complex128, Float64
from torch import Tensor

from torchleo.channel.numerology import Numerology
from torchleo.channel.ofdm import mid_symbol_phasor
from torchleo.channel.setup import Setup
from torchleo.core.batch import Batch
from torchleo.core.phases import centred_range, outer_phasor, phasor
from torchleo.geometry.constants import SPEED_OF_LIGHT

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
        """Each band's mean frequency less the frame's, over c: cycles for each metre of lag."""
        total = self.numerology.subcarriers
        starts = torch.arange(0, total, self.width, dtype=torch.float64, device=device)
        offsets = starts + (self.widths(device) - total) / 2
        return offsets * (self.numerology.subcarrier_spacing_hz / SPEED_OF_LIGHT)

    def response(
        self,
        lag: Float64[Tensor, "*batch"],
        focus: Float64[Tensor, "*#batch"],
        dtype: torch.dtype = torch.complex128,
    ) -> Complex[Tensor, "*batch bands"]:
        """What a unit path at `lag` leaves in bands that were summed in phase for the lag `focus`."""
        response = outer_phasor(lag, -self.wavenumbers(lag.device), dtype)
        return response * self._amplitudes(lag - focus).to(response.real.dtype)

    def energy(self, lag: Float64[Tensor, "*batch"], focus: Float64[Tensor, "*#batch"]) -> Float64[Tensor, "*batch"]:
        """The squared norm of `response`."""
        return self._amplitudes(lag - focus).square().mean(-1) * self.count

    def _amplitudes(self, offset: Tensor) -> Tensor:
        widths = self.widths(offset.device)
        turn = (offset * (self.numerology.subcarrier_spacing_hz / SPEED_OF_LIGHT))[..., None]
        return widths.sqrt() * (widths * turn).sinc() / turn.sinc()


def centred_times(numerology: Numerology, device: torch.device) -> Float64[Tensor, " symbols"]:
    """Each symbol's time from the middle of the frame."""
    return centred_range(numerology.symbols, device) * numerology.symbol_period


def slow_time_cycles(numerology: Numerology, device: torch.device) -> Float64[Tensor, " symbols"]:
    """Cycles that each symbol has turned through for each m/s of rate."""
    return centred_times(numerology, device) * (numerology.centre_hz / SPEED_OF_LIGHT)


def slow_time_response(numerology: Numerology, rate: Float64[Tensor, "*batch"]) -> Complex128[Tensor, "*batch symbols"]:
    """How a path of this rate turns from symbol to symbol."""
    return outer_phasor(rate, slow_time_cycles(numerology, rate.device))


def path_constant(
    numerology: Numerology, lag: Float64[Tensor, "*batch"], rate: Float64[Tensor, "*batch"]
) -> Complex128[Tensor, "*batch"]:
    """What turns α, which holds at the first sample and subcarrier, into the gain at the frame's middle."""
    doppler = rate / SPEED_OF_LIGHT
    half_band = (numerology.centre_hz - numerology.carrier_hz) / SPEED_OF_LIGHT
    turned = phasor(numerology.carrier_hz * numerology.mid_time * doppler - half_band * lag)
    return turned * mid_symbol_phasor(numerology, doppler)


def nominal_focus(setup: Setup) -> float:
    """The lag that acquisition sums the bands for: the middle of those sought."""
    return setup.search.max_extra_path / 2


@dataclasses.dataclass(frozen=True, eq=False)
class Snapshot(Batch):
    """All that the estimators need of a frame, in 1/80 of its size at Table I. Its noise is white."""

    data: Complex64[Tensor, "frames symbols bands"]
    """Scaled to unit mean power, and turned so that the strongest steady path is real."""
    delay: Float64[Tensor, " frames"]
    """The reference: that path's τ at the middle of the frame."""
    doppler: Float64[Tensor, " frames"]
    """The reference: its ν."""
    focus: Float64[Tensor, " frames"]
    """The lag for which the subcarriers of a band were in phase."""
    scale: Complex128[Tensor, " frames"]
    """What the frame's gains were multiplied by."""
    finite: Bool[Tensor, " frames"]
    """False where the frame held NaN or infinity; its data is then zero."""
    bands: Bands
    setup: Setup

    def band_response(
        self, lag: Float64[Tensor, "#frames lags"], dtype: torch.dtype = torch.complex128
    ) -> Complex[Tensor, "frames lags bands"]:
        """What unit paths at these lags leave in the bands."""
        return self.bands.response(lag.expand(len(self), -1), self.focus[:, None], dtype)

    @property
    def working_bytes(self) -> int:
        """Roughly what an estimator holds for each frame."""
        columns, rows = self.setup.ris_shape
        lags = 3 * self.setup.search.max_extra_path / self.bands.numerology.range_cell + 6
        surface = 150 * max(columns, 4) * max(rows, 4) * lags
        return int(surface) + (12 if self.setup.moving else 3) * self.setup.profile_bytes + 48 * self.data[0].numel()
