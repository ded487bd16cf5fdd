"""Between frames and the continuous IQ of a radio: cyclic prefixes, the tuning, and time that dilates.

With u the time since symbol l's nominal start, the exact waveform of the paper's equations (1) to (3) is
Σ_k H[l,k]·exp(j2π(k - k_RF)Δf(1 + ν)u)·exp(j2π f_RF ν u), where H are the compact model's subcarrier values. Time zero
lies within half a symbol of the first sample's arrival, so delays count modulo 1/Δf, as everywhere else.
"""

import dataclasses
import fractions
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchleo.core.errors import InputError
from torchleo.io.stored import optional_module
from torchleo.model.rays import satellite_to_ris
from torchleo.receiver.acquisition import acquire, narrowly_searched
from torchleo.signal.frames import Frames
from torchleo.signal.grid import ResourceGrid
from torchleo.signal.numerology import Numerology
from torchleo.signal.ramps import fast_time_ramp
from torchleo.signal.setup import Setup

# A file at a higher rate than this would be nearly all empty spectrum.
_MAX_OVERSAMPLING = 64
# The normal equations' eigenvalues lie within a factor of two, so under ten steps reach float32's precision.
_MOST_SOLVER_STEPS = 20


class Arrival(NamedTuple):
    """A frame in a capture."""

    sample: int
    """Where its first prefix ends."""
    doppler: float
    """To within half a subcarrier."""
    strength: float
    """The energy of its match to the pilots, above that of the capture as a whole."""


@dataclasses.dataclass(frozen=True)
class Sampler:
    """A radio that takes `rate` samples a second, tuned `tuning` Hz above the transmitter's RF carrier."""

    numerology: Numerology
    rate: float
    tuning: float
    band: range
    """The subcarriers that the samples hold."""

    @classmethod
    def of(cls, numerology: Numerology, grid: ResourceGrid, rate: float, frequency: float | None = None) -> "Sampler":
        """Tuned to `frequency`, or to subcarrier K//2. Every subcarrier with a pilot must lie within its band."""
        spacing, count = numerology.subcarrier_spacing_hz, numerology.subcarriers
        used = range(grid.used_subcarriers[0], grid.used_subcarriers[-1] + 1)
        size = rate / spacing * (1 + 1e-9)
        if size < len(used):
            raise InputError(
                f"the sample rate of {rate:.10g} Hz does not hold the band of {len(used) * spacing:.10g} Hz"
            )
        centre = numerology.carrier_hz + count // 2 * spacing
        frequency = centre if frequency is None else frequency

        def holds(band: range) -> bool:
            offset = (frequency - numerology.carrier_hz) / spacing - (band[0] + band[-1]) / 2
            return size >= len(band) and abs(offset) <= (size - len(band)) / 2 + 1

        if not holds(used):
            advice = "" if numerology.centred else ": carrier_hz is the lowest subcarrier, and centre_hz the middle one"
            raise InputError(
                f"core:frequency is {frequency:.12g} Hz, which leaves part of the band unsampled; the band's centre is "
                f"{centre:.12g} Hz{advice}"
            )
        return cls(numerology, rate, frequency - numerology.rf_hz, range(count) if holds(range(count)) else used)

    @classmethod
    def for_export(cls, numerology: Numerology, grid: ResourceGrid, rate: float | None) -> "Sampler":
        """By default at the lowest rate at which every symbol and prefix is a whole number of samples."""
        count, spacing = numerology.subcarriers, numerology.subcarrier_spacing_hz
        shares = (fractions.Fraction(one).limit_denominator(10 * count) for one in set(numerology.prefixes.tolist()))
        step = math.lcm(*(share.denominator for share in shares))
        lowest = (-(-count // step) * step if step <= 10 * count else count) * spacing
        if rate is not None and rate > _MAX_OVERSAMPLING * lowest:
            raise InputError(
                f"the sample rate of {rate:.10g} Hz is past the limit of {_MAX_OVERSAMPLING * lowest:.10g} Hz"
            )
        return cls.of(numerology, grid, lowest if rate is None else rate)

    @property
    def size(self) -> int:
        """Samples that cover one useful symbol."""
        return math.ceil(self.rate / self.numerology.subcarrier_spacing_hz * (1 - 1e-9))

    @property
    def prefixes(self) -> np.ndarray:
        """Samples in each cyclic prefix; not always whole ones."""
        return self.numerology.prefixes * (self.rate / self.numerology.subcarrier_spacing_hz)

    def arrivals(self, first: float, doppler: float) -> np.ndarray:
        """The sample at which each symbol's prefix ends. The frame shrinks as the satellite closes."""
        return first + self.numerology.symbol_starts * (self.rate / (1 + doppler))

    def tones(self, values: np.ndarray, since: np.ndarray, length: int, doppler: float) -> np.ndarray:
        """Each symbol's waveform at `length` samples from the time `since` its nominal start, before tuning."""
        step, offsets, carrier = self._phases(since, length, doppler)
        return _chirp_z(values[:, self.band.start : self.band.stop] * offsets, length, step) * carrier

    def subcarriers(self, windows: np.ndarray, since: np.ndarray, doppler: float, exact: bool) -> np.ndarray:
        """The inverse of `tones`, for windows of `size` samples.

        The subcarriers are orthogonal only over a whole symbol, which the samples need not span. If `exact`, least
        squares undoes their leakage.
        """
        step, offsets, carrier = self._phases(since, self.size, doppler)
        matched = _chirp_z(windows * carrier.conj(), len(self.band), -step) / self.size
        values = np.zeros((len(windows), self.numerology.subcarriers), complex)
        values[:, self.band.start : self.band.stop] = (
            _unmixed(matched, step, self.size) if exact else matched
        ) * offsets.conj()
        return values

    def _phases(self, since: np.ndarray, length: int, doppler: float) -> tuple[float, np.ndarray, np.ndarray]:
        """Cycles a sample between subcarriers; each one's phase at a window's start; and the lowest one's waveform."""
        numerology = self.numerology
        spacing = numerology.subcarrier_spacing_hz * (1 + doppler)
        lowest = (self.band.start - numerology.rf_subcarrier) * spacing + numerology.rf_hz * doppler
        carrier = turn(lowest * since)[:, None] * turn(lowest * np.arange(length) / self.rate)
        return spacing / self.rate, turn(since[:, None] * spacing * np.arange(len(self.band))), carrier


def to_continuous(frame: Frames, sampler: Sampler) -> tuple[np.ndarray, float]:
    """One frame's IQ from its first prefix on, and the time of its first sample.

    All paths dilate as the strongest does, and the frame's noise goes with them, so each prefix repeats it.
    """
    numerology, snapshot, rate = sampler.numerology, acquire(frame), sampler.rate
    doppler, useful = float(snapshot.doppler), 1 / numerology.subcarrier_spacing_hz
    delay = math.remainder(float(snapshot.delay) + doppler * numerology.mid_time, useful)
    samples = frame.samples[0].cpu().numpy().astype(complex)
    values = np.fft.fft(samples * _fast_time(numerology, doppler).conj(), norm="forward")
    arrivals = sampler.arrivals(delay * rate, doppler)
    starts = np.ceil(np.r_[arrivals - sampler.prefixes, arrivals[-1] + useful * rate / (1 + doppler)]).astype(int)
    lengths = np.diff(starts)
    symbols = sampler.tones(values, starts[:-1] / rate - numerology.symbol_starts, lengths.max(), doppler)
    iq = symbols[np.arange(lengths.max()) < lengths[:, None]]
    return iq * turn(-sampler.tuning * np.arange(starts[0], starts[-1]) / rate), starts[0] / rate


class Windows:
    """The DFT windows of the frame whose first prefix ends at sample `first` of `iq`.

    They open in the middle of the prefix, which leaves room for echoes and for an error in the timing.
    """

    def __init__(self, iq: np.ndarray, sampler: Sampler, first: float, doppler: float) -> None:
        self.sampler = sampler
        self.starts = np.round(sampler.arrivals(first, doppler) - sampler.prefixes.min() // 2).astype(int)
        index = self.starts[:, None] + np.arange(sampler.size)
        windows = np.where((index >= 0) & (index < len(iq)), iq[index.clip(0, len(iq) - 1)], 0)
        self._windows = windows * turn(sampler.tuning * index / sampler.rate)

    def samples(self, first_window_time: float, doppler: float, exact: bool) -> np.ndarray:
        """The frame's [L, K] samples, as a receiver has them whose first window opens at this time."""
        sampler, numerology = self.sampler, self.sampler.numerology
        since = first_window_time + (self.starts - self.starts[0]) / sampler.rate - numerology.symbol_starts
        values = sampler.subcarriers(self._windows, since, doppler, exact)
        return (np.fft.ifft(values, norm="forward") * _fast_time(numerology, doppler)).astype(np.complex64)


def rough_frame(windows: Windows, doppler: float, setup: Setup, pilots: Tensor, grid: ResourceGrid) -> Frames:
    """The frame with time zero at its first window. No window then wraps, so a wrong `doppler` stays a pure shift."""
    samples = torch.from_numpy(windows.samples(0.0, doppler, exact=False)[None]).to(pilots.device)
    return Frames(samples, pilots, setup).with_grid(grid)


def from_continuous(
    iq: np.ndarray,
    arrival: Arrival,
    start_time: float | None,
    sampler: Sampler,
    setup: Setup,
    pilots: Tensor,
    grid: ResourceGrid,
) -> np.ndarray:
    """The [L, K] samples of the frame that arrives there. Without `start_time` the clock bias comes out near 0."""
    numerology, rate = sampler.numerology, sampler.rate
    windows = Windows(iq, sampler, arrival.sample, arrival.doppler)
    snapshot = acquire(narrowly_searched(rough_frame(windows, arrival.doppler, setup, pilots, grid)))
    doppler = float(snapshot.doppler)
    # A symbol on a comb repeats itself, so only the whole frame tells its timing for sure.
    late = snapshot.delay + doppler * numerology.mid_time - (arrival.sample - windows.starts[0]) / rate
    first = arrival.sample + rate * float(snapshot.bands.wrapped(late))
    windows = Windows(iq, sampler, first, doppler)
    known_delay = float(satellite_to_ris(setup)[0])
    delay = math.remainder(
        known_delay if start_time is None else start_time + first / rate, 1 / numerology.subcarrier_spacing_hz
    )
    return windows.samples(delay + (windows.starts[0] - first) / rate, doppler, exact=True)


def turn(cycles: np.ndarray) -> np.ndarray:
    """exp(j2π·cycles)."""
    return np.exp(2j * np.pi * cycles)


def _fast_time(numerology: Numerology, doppler: float) -> np.ndarray:
    return fast_time_ramp(numerology, torch.tensor(doppler, dtype=torch.float64), torch.complex128).numpy()


def _chirp_z(values: np.ndarray, length: int, step: float) -> np.ndarray:
    """Σ_k values[k]·exp(j2π·step·k·n) for n below `length`."""
    return optional_module("scipy.signal", "sigmf").czt(values, length, np.exp(2j * np.pi * step))


def _unmixed(matched: np.ndarray, step: float, size: int) -> np.ndarray:
    """Solve each row's normal equations by conjugate gradients. Their matrix is Toeplitz: the Dirichlet kernel."""
    linalg, sparse = (optional_module(name, "sigmf") for name in ("scipy.linalg", "scipy.sparse.linalg"))
    kernel = _chirp_z(np.ones(size), matched.shape[1], -step) / size

    def apply(values: np.ndarray) -> np.ndarray:
        return linalg.matmul_toeplitz(
            (kernel, kernel.conj()), values.reshape(matched.shape).T, check_finite=False
        ).T.ravel()

    if not np.isfinite(matched).all():
        return matched
    operator = sparse.LinearOperator((matched.size, matched.size), apply, dtype=complex)
    return sparse.cg(operator, matched.ravel(), x0=matched.ravel(), atol=0.0, maxiter=_MOST_SOLVER_STEPS)[0].reshape(
        matched.shape
    )
