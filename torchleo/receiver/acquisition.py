"""Frames → Snapshot: find the direct path, remove it from the phases, and sum the subcarriers."""

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.core.devices import in_chunks, row_blocks
from torchleo.core.errors import InputError
from torchleo.core.phases import wrap
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.directions import dot, length_and_direction
from torchleo.receiver.coarse_search import coarse_search
from torchleo.receiver.demodulation import band_tables, demodulator, input_scale
from torchleo.receiver.fine_synchronisation import synchronised_snapshot
from torchleo.signal.bands import Bands
from torchleo.signal.frames import Frames
from torchleo.signal.ramps import block_sums
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot, nominal_focus

_MIN_SIDE = 4


@torch.no_grad()
def acquire(frames: Frames) -> Snapshot:
    """The snapshot of each frame.

    The direct path is sought over all delays and the CFOs of `frames.setup.search`, in the middle quarter of the
    symbols. That succeeds from an `snr_db` of about 25 dB at Table I size, below any that gives a position.
    """
    setup = frames.setup
    check_estimable(setup)
    numerology, bands, drift = setup.numerology, Bands.covering(setup), setup.drift()
    reference_delay, reference_doppler = satellite_to_ris(setup)
    scale = input_scale(frames.samples)

    def sum_bands(chosen: slice) -> tuple[Tensor, Tensor, Tensor]:
        part, part_drift = frames[chosen], None if drift is None else drift[chosen]
        delay, doppler = coarse_search(part, scale[chosen], reference_doppler[chosen], part_drift)
        spectrum_of = demodulator(part, scale[chosen], doppler)
        coarse, fine = band_tables(delay, doppler, part_drift, bands, nominal_focus(setup))
        blocks = row_blocks(numerology.symbols, 8 * numerology.subcarriers, frames.device)

        def sum_few(at: slice) -> Tensor:
            sums = [block_sums(spectrum_of(at, rows), coarse[at, rows], fine[at, rows]) for rows in blocks]
            return torch.cat(sums, 1)

        sums = in_chunks(sum_few, len(part), 3 * numerology.frame_bytes, frames.device, cached=True)
        return torch.cat(list(sums)), delay, doppler

    table_bytes = 64 * (numerology.symbols * (bands.width + bands.count) + numerology.subcarriers)
    parts = zip(*in_chunks(sum_bands, len(frames), table_bytes, frames.device, cached=True), strict=True)
    data, delay, doppler = (torch.cat(part) for part in parts)
    expected = reference_delay - reference_doppler * setup.numerology.mid_time
    delay = expected + wrap(delay - expected, 1 / setup.numerology.subcarrier_spacing_hz)
    return synchronised_snapshot(data, delay, doppler, bands, setup, scale)


def check_estimable(setup: Setup) -> None:
    """Refuse frames too small to tell noise from signal, and a search wider than the delays can tell apart."""
    numerology = setup.numerology
    if min(numerology.subcarriers, numerology.symbols) < _MIN_SIDE:
        raise InputError(
            f"estimators need at least {_MIN_SIDE} subcarriers and {_MIN_SIDE} symbols; "
            f"these frames have K = {numerology.subcarriers} and L = {numerology.symbols}"
        )
    unambiguous = SPEED_OF_LIGHT / numerology.subcarrier_spacing_hz
    if setup.search.max_extra_path > unambiguous / 2:
        raise InputError(
            f"max_extra_path is {setup.search.max_extra_path:g} m, but this subcarrier spacing tells "
            f"paths apart only within ±{unambiguous / 2:.0f} m"
        )


def satellite_to_ris(setup: Setup) -> tuple[Float64[Tensor, " frames"], Float64[Tensor, " frames"]]:
    """τ_sr and ν_sr, the known values about which the user's delays and Dopplers are unwrapped."""
    length, towards = length_and_direction(setup.to_satellite)
    return length / SPEED_OF_LIGHT, -dot(setup.sat_velocity, towards) / SPEED_OF_LIGHT
