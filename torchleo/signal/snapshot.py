"""The Snapshot: a frame with the direct path's delay and Doppler removed, summed into a few sub-bands.

Inside a snapshot, delays and Dopplers are differences from its reference, as lengths and speeds: a *delay* is
c·Δτ in metres at the middle of the frame, and a *rate* is c·Δν in m/s. A path is then an outer product,
gain[l]·exp(j2π·rate·t_l/λ) along the symbols by `Bands.response(delay)` along the sub-bands.
"""

import dataclasses

import torch
from jaxtyping import Bool, Complex, Complex64, Complex128, Float64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.core.phases import centred_range, outer_phasor, phasor
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.signal.bands import Bands
from torchleo.signal.numerology import Numerology
from torchleo.signal.ramps import mid_symbol_phasor
from torchleo.signal.setup import Setup


def centred_times(numerology: Numerology, device: torch.device) -> Float64[Tensor, " symbols"]:
    """Each symbol's time from the middle of the frame."""
    return centred_range(numerology.symbols, device) * numerology.symbol_period


def slow_time_cycles(numerology: Numerology, device: torch.device) -> Float64[Tensor, " symbols"]:
    """Cycles that each symbol has turned through for each m/s of rate."""
    return centred_times(numerology, device) * (numerology.centre_hz / SPEED_OF_LIGHT)


def slow_time_response(
    numerology: Numerology, range_rate: Float64[Tensor, "*batch"]
) -> Complex128[Tensor, "*batch symbols"]:
    """How a path of this rate turns from symbol to symbol."""
    return outer_phasor(range_rate, slow_time_cycles(numerology, range_rate.device))


def path_constant(
    numerology: Numerology, delay_m: Float64[Tensor, "*batch"], range_rate: Float64[Tensor, "*batch"]
) -> Complex128[Tensor, "*batch"]:
    """What turns α, which holds at the first sample and subcarrier, into the gain at the frame's middle."""
    doppler = range_rate / SPEED_OF_LIGHT
    half_band = (numerology.centre_hz - numerology.carrier_hz) / SPEED_OF_LIGHT
    turned = phasor(numerology.carrier_hz * numerology.mid_time * doppler - half_band * delay_m)
    return turned * mid_symbol_phasor(numerology, doppler)


def nominal_focus(setup: Setup) -> float:
    """The delay that acquisition sums the bands for: the middle of those sought."""
    return setup.search.max_extra_path / 2


@dataclasses.dataclass(frozen=True, eq=False)
class Snapshot(Batch):
    """All that the estimators need of a frame, in 1/80 of its size at Table I. Its noise is white."""

    data: Complex64[Tensor, "frames symbols bands"]
    """Scaled to unit mean power, and turned so that the strongest static path is real."""
    delay: Float64[Tensor, " frames"]
    """The reference: that path's τ at the middle of the frame."""
    doppler: Float64[Tensor, " frames"]
    """The reference: its ν."""
    focus: Float64[Tensor, " frames"]
    """The delay for which the subcarriers of a band were in phase."""
    scale: Complex128[Tensor, " frames"]
    """What the frame's gains were multiplied by."""
    finite: Bool[Tensor, " frames"]
    """False where the frame held NaN or infinity; its data is then zero."""
    bands: Bands
    setup: Setup

    def band_response(
        self, delay_m: Float64[Tensor, "#frames delays"], dtype: torch.dtype = torch.complex128
    ) -> Complex[Tensor, "frames delays bands"]:
        """What unit paths at these delays leave in the bands."""
        return self.bands.response(delay_m.expand(len(self), -1), self.focus[:, None], dtype)

    @property
    def working_bytes(self) -> int:
        """Roughly what an estimator holds for each frame."""
        columns, rows = self.setup.ris_shape
        delays_m = 3 * self.setup.search.max_extra_path / self.bands.numerology.range_cell + 6
        surface = 150 * max(columns, 4) * max(rows, 4) * delays_m
        return int(surface) + (12 if self.setup.moving else 3) * self.setup.profile_bytes + 48 * self.data[0].numel()
