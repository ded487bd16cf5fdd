"""Finding the frames in a capture: a matched filter for some symbols, whose energies are added."""

import math

import numpy as np

from torchleo.core.errors import InputError
from torchleo.io.sigmf.waveform import Arrival, Sampler, turn
from torchleo.io.stored import optional_module

# Symbols that are matched, half at each end of the frame. Their spread fixes its length as well as its start.
_SYMBOLS = 48
# A CFO midway between two guesses costs 1.3 dB.
_CFO_STEP_IN_SUBCARRIERS = 0.6
_BLOCK = 2**18
# A further frame counts if it has this share of the strongest one's energy. Falling between two samples leaves 0.4.
_WEAKEST_SHARE = 0.2


def frame_length(sampler: Sampler, doppler: float) -> int:
    """Samples from the end of a frame's first prefix to the frame's end."""
    return round(sampler.arrivals(0, doppler)[-1]) + sampler.size


def has_room_for_two(length: int, sampler: Sampler) -> bool:
    """Whether a capture of this many samples may hold more than one frame."""
    return length >= 2 * frame_length(sampler, 0.0) - sampler.size


def find_frames(iq: np.ndarray, pilots: np.ndarray, sampler: Sampler, doppler: float, max_cfo: float) -> list[Arrival]:
    """The best match to these pilots, and every other clear one that overlaps no better one, in order of time."""
    length = frame_length(sampler, doppler)
    if len(iq) < length - 2:
        raise InputError(f"a capture has {len(iq)} samples, and one frame needs {length + round(sampler.prefixes[0])}")
    used = np.flatnonzero(pilots.any(1))
    count = min(_SYMBOLS, len(used))
    chosen = np.r_[used[: count // 2], used[len(used) - (count - count // 2) :]]
    step = _CFO_STEP_IN_SUBCARRIERS * sampler.numerology.subcarrier_spacing_hz / sampler.numerology.rf_hz
    reach = math.ceil(max_cfo / step - 0.75)
    scale = np.abs(iq[np.isfinite(iq)]).max(initial=0) or 1
    padded = np.pad(np.nan_to_num(iq / scale, nan=0, posinf=0, neginf=0), (0, 2 * sampler.size))
    energy = np.zeros(len(iq) - length + sampler.size // 2 + 1, np.float32)
    best_guess, sent = np.zeros(len(energy), np.int32), pilots[chosen] / np.abs(pilots).max()
    for guess in range(-reach, reach + 1):
        matched = _matched_energy(padded, len(energy), sent, chosen, sampler, doppler + guess * step)
        best_guess[matched > energy] = guess
        energy = np.maximum(energy, matched)

    floor = float(np.median(energy))
    # Six standard deviations of a sum of exponentials, with room for its skew.
    least = max(floor * (6 * math.sqrt(count) + 12) / count, _WEAKEST_SHARE * (float(energy.max()) - floor))
    found: list[Arrival] = []
    while energy[peak := int(energy.argmax())] - floor > least or not found:
        found.append(Arrival(peak, doppler + int(best_guess[peak]) * step, (float(energy[peak]) - floor) * scale**2))
        energy[max(0, peak - length + sampler.size // 2) : peak + length - sampler.size // 2] = 0
    return sorted(found)


def follows(later: Arrival, earlier: Arrival) -> bool:
    """Whether a match that was sought by itself is strong enough to be a frame, beside one that is."""
    return later.strength > _WEAKEST_SHARE * earlier.strength


def _matched_energy(
    iq: np.ndarray, count: int, pilots: np.ndarray, symbols: np.ndarray, sampler: Sampler, doppler: float
) -> np.ndarray:
    """For each of the first `count` samples: the energy of these symbols' matches, were the frame to start there."""
    signal, size = optional_module("scipy.signal", "sigmf"), sampler.size
    replicas = sampler.tones(pilots, np.zeros(len(symbols)), size, doppler)
    replicas = (replicas * turn(-sampler.tuning * np.arange(size) / sampler.rate)).astype(np.complex64)
    offsets = np.round(sampler.arrivals(0, doppler)[symbols]).astype(int)
    energy = np.zeros(count, np.float32)
    for begin in range(0, count, _BLOCK):
        span = min(_BLOCK, count - begin)
        for offset, replica in zip(offsets + begin, replicas, strict=True):
            matched = signal.oaconvolve(iq[offset : offset + span + size - 1], replica[::-1].conj(), "valid")[:span]
            energy[begin : begin + len(matched)] += np.abs(matched) ** 2
    return energy
