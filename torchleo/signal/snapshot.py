"""The Snapshot: a frame with the direct path's delay and Doppler removed, summed into a few sub-bands.

Inside a snapshot, delays and Dopplers are differences from its reference, as lengths and speeds. A delay `delay_m` is
c·Δτ in metres, at the middle of the frame. A `range_rate` is c·Δν in m/s, positive for a path that shortens. A path is
then an outer product: gain[l]·exp(j2π·range_rate·t_l/λ) along the symbols, by `Bands.response(delay_m)`.

Its *static component* is what stays the same from symbol to symbol: the direct path and the echoes of a scene that
stands still. The rest is its *dynamic component*, which only the changing profiles of the RIS cause.
"""

import dataclasses
import math

import torch
from jaxtyping import Bool, Complex, Complex64, Complex128, Float64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.core.constants import constant
from torchleo.core.devices import constant_table
from torchleo.core.phases import Tones, unit_norm
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.signal.bands import Bands
from torchleo.signal.frames import Paths
from torchleo.signal.numerology import Numerology
from torchleo.signal.setup import Setup


@constant_table
def centred_times(numerology: Numerology, device: torch.device) -> Float64[Tensor, " symbols"]:
    """Each symbol's time from the middle of the frame, in seconds."""
    return numerology.symbol_times(device) - numerology.mid_time


@constant_table
def slow_time_cycles(numerology: Numerology, device: torch.device) -> Float64[Tensor, " symbols"]:
    """The Doppler phase of each symbol, in cycles, for each m/s of range rate."""
    return centred_times(numerology, device) * (numerology.mean_hz / SPEED_OF_LIGHT)


def slow_time_response(
    numerology: Numerology, range_rate: Float64[Tensor, "*batch"]
) -> Complex128[Tensor, "*batch symbols"]:
    """The slow-time steering vector: the Doppler phasor in each symbol of a path with this range rate."""
    return _doppler_tones(numerology, range_rate.device)(range_rate)


@constant_table
def _doppler_tones(numerology: Numerology, device: torch.device) -> Tones:
    return Tones.of(slow_time_cycles(numerology, device))


def path_constant(
    numerology: Numerology, delay_m: Float64[Tensor, "*batch"], range_rate: Float64[Tensor, "*batch"]
) -> Complex128[Tensor, "*batch"]:
    """The phasor between a path's α and its gain in a snapshot.

    α holds at the first sample and the lowest subcarrier, and a snapshot's gain at the middle of frame and band.
    """
    by_doppler = numerology.carrier_hz * numerology.mid_time + numerology.fast_time_hz * numerology.mid_symbol
    radians = 1j * math.tau / SPEED_OF_LIGHT
    turn = range_rate * (radians * by_doppler)
    return turn.sub(delay_m, alpha=radians * (numerology.mean_hz - numerology.carrier_hz)).exp()


def nominal_focus(setup: Setup) -> float:
    """The delay, in metres from the direct path, that each band is summed in phase for: the middle of the search."""
    return setup.search.max_extra_path / 2


@dataclasses.dataclass(frozen=True, eq=False)
class Snapshot(Batch):
    """A batch of frames after synchronisation, reduced to what the estimators need. `acquire` makes it.

    The pilots are removed, and so are the delay and Doppler of the *reference path*. That is the first strong static
    path, normally the direct one. Neighbouring subcarriers are then summed into sub-bands, which leaves the noise
    white. In the preset "street", 2000 subcarriers become 25 sub-bands.
    """

    data: Complex64[Tensor, "frames symbols bands"]
    """The sums, [frames, symbols, bands], which are 0 where there are no pilots.

    They are scaled to unit mean power, and rotated so that the reference path is real.
    """
    delay: Float64[Tensor, " frames"]
    """The reference path's delay in seconds at the middle of the frame, [frames]."""
    doppler: Float64[Tensor, " frames"]
    """The reference path's frequency shift as a fraction of the carrier, [frames]."""
    focus: Float64[Tensor, " frames"]
    """The delay, in metres beyond the reference path, for which a band's subcarriers add in phase, [frames]."""
    scale: Complex128[Tensor, " frames"]
    """The complex factor by which the gains of each frame's paths were multiplied, [frames]."""
    finite: Bool[Tensor, " frames"]
    """False where the frame held NaN or infinity, [frames]. Its `data` is then zero."""
    bands: Bands
    """How the subcarriers were summed."""
    setup: Setup
    """What the receiver knows, as in `Frames`."""

    def band_response(
        self, delay_m: Float64[Tensor, "#frames delays"], dtype: torch.dtype = torch.complex128
    ) -> Complex[Tensor, "frames delays size"]:
        """The response across the sub-bands of unit paths at `delay_m`, in metres beyond the reference path."""
        return self.bands.response(delay_m.expand(len(self), -1), self.focus[:, None], dtype)

    def reference_response(self) -> Complex128[Tensor, "frames 1 size"]:
        """The response of the reference path, of unit norm."""
        return unit_norm(self.band_response(constant(((0.0,),), self.device)))

    def direct_path_of(self, paths: Paths) -> tuple[Float64[Tensor, " frames"], Float64[Tensor, " frames"]]:
        """The delay in metres and the range rate in m/s of the direct path in `paths`, less the reference path's."""
        delay = self.bands.wrapped(paths.delay_at(self.setup.numerology.mid_time)[:, 0] - self.delay)
        return SPEED_OF_LIGHT * delay, SPEED_OF_LIGHT * (paths.doppler[:, 0] - self.doppler)

    @property
    def working_bytes(self) -> int:
        """Roughly the bytes of memory that an estimator needs for each frame."""
        columns, rows = max((one.ris_shape for one in self.setup.surfaces), key=math.prod)
        numerology = self.setup.numerology
        count = len(self.setup.surfaces)
        delays = 3 * min(count, 2) * self.setup.search.max_extra_path / numerology.range_cell + 6
        surface = 150 * max(columns, 4) * max(rows, 4) * delays
        sums = 48 * count**2 * numerology.symbols * self.bands.size
        if not self.bands.grid.uniform:
            sums += 12_000 * count**2 * (numerology.symbols + 3 * self.bands.size)
        copies = (6 if self.setup.moving else 3) * (2 if self.setup.near_field else 1)
        return int(surface) + copies * self.setup.profile_bytes + sums
