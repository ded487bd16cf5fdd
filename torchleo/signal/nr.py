"""5G NR: the cyclic prefixes and the positioning reference signal (PRS) of 3GPP TS 38.211."""

import math

import numpy as np

SYMBOLS_IN_A_SLOT = 14
BASE_SPACING_HZ = 15e3
# Table 7.4.1.7.3-1: the offset k' of each symbol of a PRS resource, for each comb size.
_COMB_OFFSETS = {2: (0, 1), 4: (0, 2, 1, 3), 6: (0, 3, 1, 4, 2, 5), 12: (0, 6, 3, 9, 1, 7, 4, 10, 2, 8, 5, 11)}
# Section 5.2.1: Nc, the first bits of the Gold sequence, which are dropped.
_GOLD_SKIP = 1600


def nr_prefixes(spacing_hz: float, symbols: int) -> tuple[float, ...]:
    """The normal cyclic prefixes, over the useful symbol, from the start of a subframe (section 5.3.1).

    Each is 144/2048. The first of every half millisecond is longer, by 16 samples of 30.72 MHz.
    """
    scale = round(spacing_hz / BASE_SPACING_HZ)
    return tuple((144 + 16 * scale * (symbol % (7 * scale) == 0)) / 2048 for symbol in range(symbols))


def gold_sequences(seeds: np.ndarray, length: int) -> np.ndarray:
    """The pseudo-random bits c(n) of section 5.2.1, [seeds, length], for each c_init."""
    total = _GOLD_SKIP + length
    first, second = np.zeros(total + 59, np.uint8), np.zeros((len(seeds), total + 59), np.uint8)
    first[0], second[:, :31] = 1, (seeds[:, None] >> np.arange(31)) & 1
    # A new bit reads none of the 27 before it, so 28 can be made at a time.
    for n in range(0, total, 28):
        taps = [slice(n + delay, n + delay + 28) for delay in (0, 1, 2, 3, 31)]
        first[taps[4]] = first[taps[3]] ^ first[taps[0]]
        second[:, taps[4]] = second[:, taps[3]] ^ second[:, taps[2]] ^ second[:, taps[1]] ^ second[:, taps[0]]
    return (first ^ second)[:, _GOLD_SKIP:total]


def prs_grid(
    spacing_hz: float,
    symbols: int,
    subcarriers: int,
    *,
    comb: int,
    comb_offset: int,
    first_symbol: int,
    length: int,
    sequence_id: int,
) -> np.ndarray:
    """The resource grid [L, K] of section 7.4.1.7, from the start of a radio frame, with subcarrier 0 at point A.

    Every slot holds one PRS resource of `length` symbols.
    """
    slot, within = np.divmod(np.arange(symbols), SYMBOLS_IN_A_SLOT)
    rows = np.flatnonzero((within >= first_symbol) & (within < first_symbol + length))
    slot, within = slot[rows] % (10 * round(spacing_hz / BASE_SPACING_HZ)), within[rows]
    high, low = divmod(sequence_id, 1024)
    seeds = (2**22 * high + 2**10 * (SYMBOLS_IN_A_SLOT * slot + within + 1) * (2 * low + 1) + low) % 2**31
    count = -(-subcarriers // comb)
    signs = (1 - 2.0 * gold_sequences(seeds, 2 * count)) / math.sqrt(2)
    offsets = (comb_offset + np.array(_COMB_OFFSETS[comb])[(within - first_symbol) % comb]) % comb
    grid = np.zeros((symbols, count * comb), np.complex64)
    grid[rows[:, None], np.arange(count) * comb + offsets[:, None]] = signs[:, ::2] + 1j * signs[:, 1::2]
    return grid[:, :subcarriers]
