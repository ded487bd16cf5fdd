"""Between frames and the continuous IQ of a radio: cyclic prefixes, the band's centre, and time that dilates.

With u the time since symbol l's nominal start, the exact waveform of equations (1) to (3) is
Σ_k H[l,k]·exp(j2πkΔf(1 + ν)u)·exp(j2π fc ν u), where H are the compact model's subcarrier values. Time zero lies
within half a symbol of the first sample's arrival, so delays count modulo 1/Δf, as everywhere else.
"""

import dataclasses
import fractions
import math

import numpy as np
import torch

from torchleo.core.errors import InputError
from torchleo.io.stored import optional_module
from torchleo.receiver.acquisition import acquire, satellite_to_ris
from torchleo.signal.frames import Frames
from torchleo.signal.numerology import Numerology
from torchleo.signal.setup import Setup

_MAX_OVERSAMPLING = 64
_SYMBOLS_FOR_TIMING = 48
_CFO_STEP_IN_SUBCARRIERS = 0.6
_TIMING_BLOCK = 2**18


@dataclasses.dataclass(frozen=True)
class Sampler:
    """A sample rate of `size`·Δf, tuned `tuning` Hz above subcarrier 0."""

    numerology: Numerology
    size: int
    tuning: float

    @classmethod
    def of(cls, numerology: Numerology, rate: float | None = None, frequency: float | None = None) -> "Sampler":
        """By default the lowest rate that fits, tuned to subcarrier K/2."""
        spacing, count = numerology.subcarrier_spacing_hz, numerology.subcarriers
        step = fractions.Fraction(numerology.cp_fraction).limit_denominator(10 * count).denominator
        lowest = -(-count // step) * step
        size = lowest if rate is None else round(rate / spacing)
        fits = rate is None or abs(size * spacing - rate) <= 1e-9 * rate
        if not (fits and size % step == 0 and lowest <= size <= _MAX_OVERSAMPLING * lowest):
            raise InputError(
                f"the sample rate of {rate:.10g} Hz does not fit: the rate needed is {lowest * spacing:.10g} Hz, or "
                f"more in steps of {step * spacing:.10g} Hz, so that a symbol and its prefix are whole samples"
            )
        tuning = count // 2 * spacing if frequency is None else frequency - numerology.carrier_hz
        if not abs(tuning / spacing - (count - 1) / 2) <= (size - count) / 2 + 1:
            centre = numerology.carrier_hz + count // 2 * spacing
            raise InputError(
                f"core:frequency is {frequency:.12g} Hz, which leaves part of the band unsampled: carrier_hz is the "
                f"lowest subcarrier, so the band's centre is {centre:.12g} Hz"
            )
        return cls(numerology, size, tuning)

    @property
    def rate(self) -> float:
        """Samples a second."""
        return self.size * self.numerology.subcarrier_spacing_hz

    @property
    def prefix(self) -> int:
        """Samples in a cyclic prefix."""
        return round(self.numerology.cp_fraction * self.size)

    def arrivals(self, first: float, doppler: float) -> np.ndarray:
        """When each symbol's prefix ends, and one more, in samples: the frame shrinks as the satellite closes."""
        return first + np.arange(self.numerology.symbols + 1) * self.numerology.symbol_period * self.rate / (
            1 + doppler
        )

    def tones(self, values: np.ndarray, since: np.ndarray, length: int, doppler: float) -> np.ndarray:
        """Each symbol's waveform at `length` samples from the time `since` its nominal start, before tuning."""
        step, offsets, carrier = self._phases(since, length, doppler)
        return _chirp_z(values * offsets, length, step) * carrier

    def subcarriers(self, windows: np.ndarray, since: np.ndarray, doppler: float) -> np.ndarray:
        """The inverse of `tones`, for windows of one symbol's length."""
        step, offsets, carrier = self._phases(since, self.size, doppler)
        return _chirp_z(windows * carrier.conj(), self.numerology.subcarriers, -step) * offsets.conj() / self.size

    def _phases(self, since: np.ndarray, length: int, doppler: float) -> tuple[float, np.ndarray, np.ndarray]:
        numerology = self.numerology
        frequencies = np.arange(numerology.subcarriers) * numerology.subcarrier_spacing_hz * (1 + doppler)
        shift = numerology.carrier_hz * doppler
        carrier = _turn(shift * since)[:, None] * _turn(shift * np.arange(length) / self.rate)
        return (1 + doppler) / self.size, _turn(since[:, None] * frequencies), carrier


def to_continuous(frame: Frames, sampling: Sampler) -> tuple[np.ndarray, float]:
    """One frame's IQ from its first prefix on, and the time of its first sample.

    All paths dilate as the strongest does, and the frame's noise goes with them, so each prefix repeats it.
    """
    numerology, snapshot = sampling.numerology, acquire(frame)
    doppler = float(snapshot.doppler)
    delay = math.remainder(float(snapshot.delay) + doppler * numerology.mid_time, 1 / numerology.subcarrier_spacing_hz)
    samples = frame.samples[0].cpu().numpy().astype(complex)
    values = np.fft.fft(samples * _fast_time(numerology, -doppler), norm="forward")
    starts = np.ceil(sampling.arrivals(delay * sampling.rate, doppler) - sampling.prefix).astype(int)
    lengths = np.diff(starts)
    symbols = sampling.tones(values, _since(starts[:-1] / sampling.rate, numerology), lengths.max(), doppler)
    iq = symbols[np.arange(lengths.max()) < lengths[:, None]]
    return iq * _turn(-sampling.tuning * np.arange(starts[0], starts[-1]) / sampling.rate), starts[0] / sampling.rate


def from_continuous(
    iq: np.ndarray, start_time: float | None, setup: Setup, pilots: torch.Tensor, sampling: Sampler
) -> np.ndarray:
    """The [L, K] samples of the one frame somewhere in `iq`. Without `start_time` the clock bias comes out near 0."""
    numerology, rate = sampling.numerology, sampling.rate
    known_delay, doppler = (float(value) for value in satellite_to_ris(setup))
    first, doppler = _frame_start(iq, pilots[0].cpu().numpy(), sampling, doppler, setup.search.max_cfo_ppm * 1e-6)
    # Windows open in the middle of the prefix, which leaves room for echoes and for an error in the timing.
    starts = np.round(sampling.arrivals(first, doppler)[:-1]).astype(int) - sampling.prefix // 2
    index = starts[:, None] + np.arange(sampling.size)
    windows = np.where((index >= 0) & (index < len(iq)), iq[index.clip(0, len(iq) - 1)], 0)
    windows = windows * _turn(sampling.tuning * index / rate)

    def frame_for(first_window_time: float, doppler: float) -> np.ndarray:
        since = _since(first_window_time + (starts - starts[0]) / rate, numerology)
        values = sampling.subcarriers(windows, since, doppler)
        return np.fft.ifft(values, norm="forward") * _fast_time(numerology, doppler)

    # A CFO left in the windows would jump in phase where they wrap, unless they start at time zero: so measure it so.
    rough = torch.from_numpy(frame_for(0.0, doppler)[None]).to(pilots.device)
    doppler = float(acquire(Frames(rough, pilots, setup)).doppler)
    arrival = math.remainder(
        known_delay if start_time is None else start_time + first / rate, 1 / numerology.subcarrier_spacing_hz
    )
    return frame_for(arrival + (starts[0] - first) / rate, doppler).astype(np.complex64)


def _frame_start(
    iq: np.ndarray, pilots: np.ndarray, sampling: Sampler, doppler: float, max_cfo: float
) -> tuple[int, float]:
    """The sample at which the first prefix ends, and a rough Doppler.

    The first and the last symbols are each matched to their pilots, and the energies added.
    """
    numerology, size = sampling.numerology, sampling.size
    needed = round(sampling.arrivals(0, doppler)[-2]) + size
    if len(iq) < needed - 2:
        raise InputError(f"a capture has {len(iq)} samples, and one frame needs {needed + sampling.prefix}")
    signal = optional_module("scipy.signal", "sigmf")
    count = min(_SYMBOLS_FOR_TIMING, numerology.symbols)
    chosen = np.r_[: count // 2, numerology.symbols - (count - count // 2) : numerology.symbols]
    step = _CFO_STEP_IN_SUBCARRIERS * numerology.subcarrier_spacing_hz / numerology.carrier_hz
    reach = math.ceil(max_cfo / step - 0.75)
    scale = np.abs(iq[np.isfinite(iq)]).max(initial=0) or 1
    padded = np.pad(np.nan_to_num(iq / scale, nan=0, posinf=0, neginf=0), (0, 2 * size))
    last = len(iq) - needed + size // 2
    best = (-1.0, 0, doppler)
    for guess in doppler + step * np.arange(-reach, reach + 1):
        replicas = sampling.tones(pilots[chosen], np.zeros(count), size, guess) * _turn(
            -sampling.tuning * np.arange(size) / sampling.rate
        )
        offsets = np.round(sampling.arrivals(0, guess)[chosen]).astype(int)
        for begin in range(0, last + 1, _TIMING_BLOCK):
            span = min(_TIMING_BLOCK, last + 1 - begin)
            energy = np.zeros(span)
            for offset, replica in zip(offsets + begin, replicas.astype(np.complex64), strict=True):
                matched = signal.oaconvolve(padded[offset : offset + span + size - 1], replica[::-1].conj(), "valid")
                energy[: len(matched)] += np.abs(matched[:span]) ** 2
            best = max(best, (float(energy.max()), begin + int(energy.argmax()), float(guess)))
    return best[1:]


def _turn(cycles: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi * cycles)


def _since(times: np.ndarray, numerology: Numerology) -> np.ndarray:
    return times - np.arange(numerology.symbols) * numerology.symbol_period


def _fast_time(numerology: Numerology, doppler: float) -> np.ndarray:
    count = numerology.subcarriers
    return _turn(numerology.carrier_hz * doppler * np.arange(count) / (count * numerology.subcarrier_spacing_hz))


def _chirp_z(values: np.ndarray, length: int, step: float) -> np.ndarray:
    """Σ_k values[k]·exp(j2π·step·k·n) for n below `length`."""
    return optional_module("scipy.signal", "sigmf").czt(values, length, np.exp(2j * np.pi * step))
