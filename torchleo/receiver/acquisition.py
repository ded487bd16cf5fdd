"""Frames → Snapshot: synchronise to the direct path, remove it from the phases, and sum the subcarriers."""

import dataclasses

import torch

from torchleo.core.devices import empty_samples, in_tiled_chunks, row_blocks
from torchleo.core.errors import InputError
from torchleo.model.rays import satellite_to_ris
from torchleo.receiver.coarse_search import coarse_search
from torchleo.receiver.demodulation import Demodulator, band_ramp, band_weights, input_scale
from torchleo.receiver.fine_synchronisation import synchronised_snapshot
from torchleo.signal.bands import Bands
from torchleo.signal.frames import Frames
from torchleo.signal.grid import ResourceGrid
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot, nominal_focus

# Two paths use up two dimensions along each axis, and the noise level needs some more.
_MIN_SIDE = 4
# Where the pilots move about, the static component takes three dimensions along the symbols, not one.
_MIN_SYMBOLS_OF_A_CHANGING_GRID = 8


@torch.no_grad()
def acquire(frames: Frames) -> Snapshot:
    """Synchronise to the direct path of each frame, and reduce the frames to a `Snapshot`.

    The search covers all delays, and the carrier frequency offsets that `frames.setup.search` allows. It uses the
    middle quarter of the symbols. With 2000 subcarriers and 256 symbols it succeeds from an `snr_db` of about 25 dB,
    which is less than a position needs.
    """
    setup, numerology = frames.setup, frames.setup.numerology
    frames.check()
    check_estimable(setup, frames.grid)
    bands, scale = Bands.covering(setup, frames.grid, frames.pilots), input_scale(frames)
    known_delay, known_doppler = satellite_to_ris(setup)
    drift, focus = setup.drift(), nominal_focus(setup)
    delay, doppler = coarse_search(frames, scale, known_doppler, drift)
    demodulate = Demodulator(frames, scale, doppler)
    slope, offset = band_ramp(delay, doppler, drift, numerology, focus)
    data = empty_samples((len(frames), numerology.symbols, bands.count), frames.device)

    def sum_bands(at: slice) -> None:
        for rows in row_blocks(numerology.symbols, 8 * len(data[at]) * numerology.subcarriers, frames.device):
            data[at, rows] = demodulate.summed(at, rows, slope[at, rows], offset[at, rows], bands.width)

    list(in_tiled_chunks(sum_bands, len(frames), 3 * numerology.frame_bytes, frames.device))
    data.mul_(band_weights(bands, focus, frames.device))
    # Delays repeat, so take the one nearest to the known delay of the RIS.
    expected = known_delay.sub(known_doppler, alpha=numerology.mid_time)
    delay = expected + bands.wrapped(delay - expected)
    return synchronised_snapshot(data, delay, doppler, bands, setup, scale)


def check_estimable(setup: Setup, grid: ResourceGrid) -> None:
    """Refuse frames too small to tell noise from signal, and a search wider than the delays can tell apart."""
    subcarriers, symbols = len(grid.used_subcarriers), len(grid.used_symbols)
    if min(subcarriers, symbols) < _MIN_SIDE:
        raise InputError(
            f"estimators need pilots on at least {_MIN_SIDE} subcarriers and {_MIN_SIDE} symbols; "
            f"these frames have K = {subcarriers} and L = {symbols} with pilots"
        )
    if not grid.separable and symbols < _MIN_SYMBOLS_OF_A_CHANGING_GRID:
        raise InputError(
            f"where the pilots' energies move between subcarriers, estimators need at least "
            f"{_MIN_SYMBOLS_OF_A_CHANGING_GRID} symbols with pilots; these frames have {symbols}"
        )
    reach = grid.unambiguous_path(setup.numerology.subcarrier_spacing_hz)
    if setup.search.max_extra_path > reach:
        cause = (
            f"the pilots' grid, a comb of one subcarrier in {grid.comb},"
            if grid.comb > 1
            else "this subcarrier spacing"
        )
        raise InputError(
            f"max_extra_path is {setup.search.max_extra_path:g} m, but {cause} tells paths apart only within "
            f"±{reach:.0f} m; delays beyond that are ambiguous"
        )


def narrowly_searched(frames: Frames) -> Frames:
    """The frames with the shortest search for the RIS path, for when only the direct path is wanted."""
    search = dataclasses.replace(frames.setup.search, max_extra_path=1.0)
    return frames.replace(setup=frames.setup.replace(search=search))


def check_snapshot(snapshot: Snapshot) -> None:
    """Refuse a snapshot whose setup was changed so that it no longer fits the sums."""
    snapshot.setup.check(len(snapshot))
    wanted, bands = snapshot.setup.search.max_extra_path, snapshot.bands
    # The search runs a few steps past both of its ends, and must not meet its own alias.
    reach = max(bands.longest_delay_m - 2 * bands.numerology.range_cell, bands.longest_delay_m / 2)
    if wanted > reach:
        raise InputError(
            f"max_extra_path is {wanted:g} m, but this snapshot's sub-bands tell paths apart only up to {reach:.0f} m; "
            "locate the frames themselves, or set the limit before `acquire`"
        )
