"""The OFDM numerology: where the subcarriers lie, and when the symbols start."""

import dataclasses
import functools

import numpy as np
import torch
from jaxtyping import Complex128, Float64
from torch import Tensor

from torchleo.core.devices import constant_table
from torchleo.core.errors import InputError
from torchleo.core.phases import phasor
from torchleo.geometry.constants import SPEED_OF_LIGHT


@dataclasses.dataclass(frozen=True)
class Numerology:
    """K subcarriers at fc + kΔf, by L symbols."""

    carrier_hz: float
    """fc, the frequency of the lowest subcarrier."""
    subcarrier_spacing_hz: float
    """Δf."""
    cp_fraction: float | tuple[float, ...]
    """The cyclic prefix over the useful symbol 1/Δf: one value, or one for each symbol."""
    subcarriers: int
    """K."""
    symbols: int
    """L."""
    centred: bool = False
    """Whether the RF carrier is subcarrier K//2, as in ordinary radios, and not subcarrier 0, as in the paper."""
    phase_compensation: bool = False
    """Whether each symbol's carrier phase starts afresh (3GPP TS 38.211 section 5.4)."""
    ici: bool = True
    """Whether Doppler acts within a symbol and so causes inter-carrier interference. False for channel estimates."""

    def __post_init__(self) -> None:
        prefixes = np.ravel(self.cp_fraction).astype(float).tolist()
        if len(prefixes) not in (1, self.symbols):
            raise InputError(
                f"cp_fraction has {len(prefixes)} values; give one, or one for each of {self.symbols} symbols"
            )
        object.__setattr__(self, "cp_fraction", prefixes[0] if len(set(prefixes)) == 1 else tuple(prefixes))

    @property
    def rf_subcarrier(self) -> int:
        """The subcarrier that lies at 0 Hz in the samples."""
        return self.subcarriers // 2 if self.centred else 0

    @property
    def rf_hz(self) -> float:
        """The RF carrier: the frequency that the transmitter mixes up by."""
        return self.carrier_hz + self.rf_subcarrier * self.subcarrier_spacing_hz

    @property
    def mean_hz(self) -> float:
        """The mean frequency of the subcarriers."""
        return self.carrier_hz + self.subcarrier_spacing_hz * (self.subcarriers - 1) / 2

    @property
    def centre_hz(self) -> float:
        """The middle of the band: the RF carrier if it is `centred`, or else the mean of the subcarriers."""
        return self.rf_hz if self.centred else self.mean_hz

    @property
    def fast_time_hz(self) -> float:
        """The frequency whose Doppler shift acts within a symbol."""
        return self.rf_hz if self.ici else 0.0

    @property
    def wavelength(self) -> float:
        """λ of the RF carrier, in metres."""
        return SPEED_OF_LIGHT / self.rf_hz

    @functools.cached_property
    def prefixes(self) -> np.ndarray:
        """Each symbol's `cp_fraction`, [L]."""
        return np.broadcast_to(self.cp_fraction, self.symbols)

    @functools.cached_property
    def symbol_starts(self) -> np.ndarray:
        """t_l, the seconds from the start of the first useful symbol to that of each, [L]."""
        # Summing only the differences between the prefixes keeps the rounding far below a carrier cycle.
        longer = np.cumsum(self.prefixes - self.prefixes[0])
        return (np.arange(self.symbols) * (1 + self.prefixes[0]) + longer) / self.subcarrier_spacing_hz

    @functools.cached_property
    def symbol_period(self) -> float:
        """T_sym in seconds, cyclic prefix included; the mean, if the prefixes differ."""
        return float(1 + self.prefixes.mean()) / self.subcarrier_spacing_hz

    @property
    def duration(self) -> float:
        """Seconds that a frame lasts."""
        return self.symbols * self.symbol_period

    @functools.cached_property
    def mid_time(self) -> float:
        """The mean of the symbols' start times, in seconds."""
        return float(self.symbol_starts.mean())

    @property
    def mid_symbol(self) -> float:
        """Seconds from a symbol's first sample to the mean of its samples' times."""
        return (self.subcarriers - 1) / (2 * self.subcarriers * self.subcarrier_spacing_hz)

    @property
    def range_cell(self) -> float:
        """Resolution in path length: c over the bandwidth, in metres."""
        return SPEED_OF_LIGHT / (self.subcarriers * self.subcarrier_spacing_hz)

    @property
    def rate_cell(self) -> float:
        """Resolution in range rate: one carrier cycle over the frame, in m/s."""
        return SPEED_OF_LIGHT / (self.mean_hz * self.duration)

    @property
    def frame_bytes(self) -> int:
        """Size of one frame in complex64."""
        return 8 * self.subcarriers * self.symbols

    @constant_table
    def symbol_times(self, device: torch.device) -> Float64[Tensor, " symbols"]:
        """`symbol_starts` as a tensor, which callers must not change."""
        if isinstance(self.cp_fraction, tuple):
            return torch.tensor(self.symbol_starts.tolist(), dtype=torch.float64, device=device)
        return torch.arange(self.symbols, dtype=torch.float64, device=device) * self.symbol_period

    def compensation(self, device: torch.device) -> Complex128[Tensor, " symbols"]:
        """exp(-j2π f_RF t_l): what `phase_compensation` multiplies each symbol by."""
        return phasor(-self.rf_hz * self.symbol_times(device))
