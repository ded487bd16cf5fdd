"""The loops that Numba compiles. Each works on rows `start` to `stop` of contiguous arrays.

They stay in one file, with their constants, because Numba's cache notices changes only to a function's own file.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy import float32, ndarray, uint64


def _can_cache() -> bool:
    """Numba tries beside this file, then the user's cache folder, and refuses if it may write to neither."""
    try:
        numba.njit(cache=True)(_can_cache)
    except RuntimeError:
        return False
    return True


CACHED = _can_cache()
# Sums may be reordered, so that they can be vectorised. NaN and infinity keep their meaning.
_compiled: Callable[[Callable[..., Any]], Any] = numba.njit(
    nogil=True, cache=CACHED, error_model="numpy", fastmath={"contract", "reassoc"}
)
# Taylor series in h², highest power first, that are right to 1e-7 up to h = π/2.
_SINE = tuple(float32((-1) ** n / math.factorial(2 * n + 1)) for n in range(6, -1, -1))
_COSINE = tuple(float32((-1) ** n / math.factorial(2 * n)) for n in range(6, -1, -1))
# A ramp is made in blocks of this many values. A constant lets the compiler unroll their loop.
_BLOCK = 64


@_compiled
def _fill_with_splitmix64(words: ndarray, key: int, skipped: int) -> None:
    for index in range(len(words)):
        bits = uint64(key) + uint64(skipped + index + 1) * uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> uint64(27))) * uint64(0x94D049BB133111EB)
        words[index] = bits ^ (bits >> uint64(31))


@_compiled
def _choose(out: ndarray, table: ndarray, key: int, skipped: int, words: ndarray) -> None:
    """Draws from 2**16 entries after `skipped` others, four to a word. `words` is room for the hash."""
    _fill_with_splitmix64(words, key, skipped // 4)
    choices = words.view(np.uint16)[skipped % 4 :]
    for index in range(len(out)):
        out[index] = table[choices[index]]


@_compiled
def _phasor(cycles: float) -> complex:
    """exp(j2π·cycles) in complex64, as the square of half the turn. A library's sine would not be vectorised."""
    half = float32((cycles - np.rint(cycles)) * math.pi)
    square, sine, cosine = half * half, float32(0), float32(0)
    for order in range(len(_SINE)):
        sine, cosine = sine * square + _SINE[order], cosine * square + _COSINE[order]
    root = np.complex64(complex(cosine, sine * half))
    return root * root


@_compiled
def _room_for_ramps(count: int) -> tuple[ndarray, ndarray, ndarray]:
    """The arrays of `_add_ramp` for `count` values, in whole blocks."""
    blocks = -(-count // _BLOCK)
    return np.empty(blocks * _BLOCK, np.complex64), np.empty(blocks, np.complex64), np.empty((2, _BLOCK), np.complex64)


@_compiled
def _fill_with_ramp(out: ndarray, gain: complex, offset: float, slope: float) -> None:
    for index in range(len(out)):
        out[index] = np.complex64(gain) * _phasor(offset + slope * np.int32(index))


@_compiled
def _add_ramp(line: ndarray, coarse: ndarray, fine: ndarray, gain: complex, offset: float, slope: float) -> None:
    """Add gain·exp(j2π·(offset + slope·k)) to the line. With j times the fine table too, the products are all real."""
    _fill_with_ramp(coarse, gain, offset, slope * _BLOCK)
    _fill_with_ramp(fine[0], 1, 0, slope)
    for index in range(_BLOCK):
        fine[1, index] = complex(-fine[0, index].imag, fine[0, index].real)
    parts, steps = line.view(float32), fine.view(float32)
    for block in range(len(coarse)):
        first, real, imaginary = uint64(2 * _BLOCK * block), coarse[block].real, coarse[block].imag
        for index in range(uint64(2 * _BLOCK)):
            parts[first + index] += real * steps[0, index] + imaginary * steps[1, index]


@_compiled
def _to_the_1_6(value: float) -> float:
    """(x·r)² for r = x^(-1/5), by Newton's method from a guess that takes a float's bits for its logarithm."""
    root = np.int32(float32(1.2 * 126.94 * 2**23) - float32(0.2) * float32(float32(value).view(np.int32))).view(float32)
    for _ in range(4):
        root *= float32(1.2) - float32(0.2) * value * root * (root * root) * (root * root)
    return (value * root) * (value * root)


@_compiled
def splitmix64(start: int, stop: int, out: ndarray, keys: ndarray, skipped: int) -> None:
    for row in range(start, stop):
        _fill_with_splitmix64(out[row], keys[row], skipped)


@_compiled
def choose(start: int, stop: int, out: ndarray, keys: ndarray, table: ndarray) -> None:
    words = np.empty(out.shape[1] // 4 + 2, uint64)
    for row in range(start, stop):
        _choose(out[row], table, keys[row], 0, words)


@_compiled
def received(
    start: int,
    stop: int,
    out: ndarray,
    slope: ndarray,
    gain: ndarray,
    pilots: ndarray,
    keys: ndarray,
    table: ndarray,
    first_symbol: int,
) -> None:
    frames, _, count = out.shape
    channel, coarse, fine = _room_for_ramps(count)
    drawn, words = np.zeros((count + 1) // 2, np.complex128), np.empty(count // 8 + 2, uint64)
    noise = drawn.view(np.complex64)
    for row in range(start, stop):
        # All frames take a symbol in turn, while its pilots are in the nearest cache.
        symbol, frame = divmod(row, frames)
        channel[:] = 0
        for path in range(gain.shape[2]):
            _add_ramp(channel, coarse, fine, gain[frame, symbol, path], 0, slope[frame, symbol, path])
        if len(keys):
            _choose(drawn, table, keys[frame], (first_symbol + symbol) * len(drawn), words)
        line, sent = out[frame, symbol], pilots[frame % len(pilots), symbol]
        for index in range(count):
            line[index] = channel[index] * sent[index] + noise[index]


@_compiled
def turn(
    start: int, stop: int, samples: ndarray, first_symbol: int, begin: ndarray, walk: ndarray, step: float
) -> None:
    for row in range(start, stop):
        frame, symbol = divmod(row, walk.shape[1])
        line, steps, first = samples[frame, first_symbol + symbol], walk[frame, symbol], begin[frame, symbol]
        for index in range(len(line)):
            line[index] *= _phasor(first + step * steps[index])


@_compiled
def align(start: int, stop: int, spectrum: ndarray, pilots: ndarray, slope: ndarray, offset: ndarray) -> None:
    ramp, coarse, fine = _room_for_ramps(spectrum.shape[2])
    for row in range(start, stop):
        symbol, frame = divmod(row, len(spectrum))
        ramp[:] = 0
        _add_ramp(ramp, coarse, fine, 1, offset[frame, symbol], slope[frame, symbol])
        line, sent = spectrum[frame, symbol], pilots[frame % len(pilots), symbol]
        for index in range(len(line)):
            line[index] *= sent[index].conjugate() * ramp[index]


@_compiled
def matched_sums(
    start: int, stop: int, out: ndarray, spectrum: ndarray, pilots: ndarray, slope: ndarray, offset: ndarray, width: int
) -> None:
    fine = np.empty(width, np.complex64)
    for row in range(start, stop):
        symbol, frame = divmod(row, len(spectrum))
        sums, line, sent = out[frame, symbol], spectrum[frame, symbol], pilots[frame % len(pilots), symbol]
        _fill_with_ramp(sums, 1, offset[frame, symbol], slope[frame, symbol] * width)
        _fill_with_ramp(fine, 1, 0, slope[frame, symbol])
        for band in range(len(sums)):
            # An unsigned index needs no test for a negative one, which would keep the loop from being vectorised.
            first = uint64(band * width)
            real = imaginary = float32(0)
            for index in range(uint64(min(width, len(line) - band * width))):
                term = line[first + index] * sent[first + index].conjugate() * fine[index]
                real, imaginary = real + term.real, imaginary + term.imag
            sums[band] *= complex(real, imaginary)


@_compiled
def largest_magnitudes(start: int, stop: int, out: ndarray, bits: ndarray) -> None:
    """Without their signs, the bits of floats are in the order of their sizes, with NaN the largest."""
    for frame in range(start, stop):
        largest = out[frame]
        largest[:] = 0
        for row in range(bits.shape[1]):
            line = bits[frame, row]
            for index in range(len(line)):
                largest[index] = max(largest[index], np.int32(line[index] & 0x7FFFFFFF))


@_compiled
def lossy_elements(start: int, stop: int, out: ndarray, profile: ndarray, offset: float, least: float) -> None:
    cosine, sine = float32(math.cos(offset) / 2), float32(math.sin(offset) / 2)
    floor, rise = float32(least), float32(1 - least)
    for row in range(start, stop):
        line, commanded = out[row], profile[row]
        for index in range(len(line)):
            one = commanded[index]
            shape = max(one.imag * cosine - one.real * sine + float32(0.5), float32(1e-12))
            amplitude = floor + rise * _to_the_1_6(shape)
            line[index] = complex(one.real * amplitude, one.imag * amplitude)
