"""Synchronising to the RIS path where there is no direct path to synchronise to.

Random profiles spread the RIS path over all Dopplers, so acquisition then finds its delay but a false Doppler. The
path's power from symbol to symbol does not depend on the Doppler, and gives a rough direction. That direction undoes
the profiles, and an FFT finds the Doppler.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from jaxtyping import Complex64
from torch import Tensor

from torchleo.core.batch import may_apply, times_table
from torchleo.core.constants import constant, index_column
from torchleo.core.phases import power, wrap
from torchleo.estimators.correlation import autocorrelation
from torchleo.estimators.ml.peaks.directions import DirectionGrid
from torchleo.estimators.ml.residual.thresholds import DIRECT_THRESHOLD
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.surface import steering
from torchleo.model.wavefront import profile_for_search, search_curvatures
from torchleo.receiver.fine_synchronisation import cfo_limit, without_range_rate
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot, path_constant

# Symbols whose power is read. The true direction's score stands about their square root above the sidelobes.
_SYMBOLS = 64
# A larger surface has more sidelobes, and other surfaces interfere, so more of the best directions are tried.
_ELEMENTS_FOR_EACH_DIRECTION, _MOST_DIRECTIONS = 100, 16


def synchronised_to_ris_if_blocked(snapshot: Snapshot, directions: Sequence[DirectionGrid]) -> Snapshot:
    """The snapshot, with the RIS path's Doppler as its reference in the frames where nothing static stands out.

    `directions` are those of each surface.
    """
    setup, bands, device = snapshot.setup, snapshot.bands, snapshot.device
    numerology, used = setup.numerology, bands.grid.used_symbols
    weights = bands.symbol_weights(device).float().expand(-1, numerology.symbols)
    reference = snapshot.reference_response().to(torch.complex64)
    matched = (bands.to_coordinates(snapshot.data) @ reference.mH)[..., 0]
    energies = power(matched) / weights.clamp_min(1e-30)
    # A component stands out if it holds this share of the energy.
    threshold = energies.sum(-1) * (DIRECT_THRESHOLD / (DIRECT_THRESHOLD + len(used) - 1))
    unseen = matched.sum(-1).abs() < (threshold * numerology.symbols).sqrt()
    if not may_apply(unseen):
        return snapshot

    # Symbols near the middle, where the false Doppler has not yet moved the path off its delay.
    middle = used[max(0, (len(used) - _SYMBOLS) // 2) :][:_SYMBOLS]
    rows = slice(middle[0], middle[-1] + 1)
    level = energies[:, rows].sum(-1, keepdim=True) / weights[:, rows].sum(-1, keepdim=True)
    excess, pairs = (
        energies[:, rows].addcmul(weights[:, rows], level, value=-1),
        zip(setup.surfaces, directions, strict=True),
    )
    gain = torch.cat(
        [part for one, grid in pairs for part in _likely_gains(one, grid, rows, excess, len(directions))], 1
    )

    bins, period = 2 * numerology.symbols, SPEED_OF_LIGHT / (numerology.mean_hz * numerology.symbol_period)
    known = setup.inbound.range_rate.sub(snapshot.doppler[:, None], alpha=SPEED_OF_LIGHT)
    offsets = wrap(known.sub(index_column(bins, device).mT, alpha=period / bins), period)
    heights = power(torch.fft.fft(matched[:, None] * gain.conj(), n=bins))
    heights = (heights / times_table(power(gain), weights[..., None])).nan_to_num(0.0, 0.0).amax(1)
    ris_energy, peak = (heights * (offsets.abs() <= SPEED_OF_LIGHT * cfo_limit(setup) + period / bins)).max(-1)
    range_rate = (known - offsets.gather(1, peak[:, None]))[:, 0]

    range_rate = range_rate * (unseen & (ris_energy > threshold) & (range_rate.abs() > numerology.rate_cell / 4))
    return snapshot.replace(
        data=without_range_rate(snapshot.data, range_rate, bands),
        doppler=snapshot.doppler.add(range_rate, alpha=1 / SPEED_OF_LIGHT),
        scale=snapshot.scale * path_constant(numerology, constant(0.0, device).expand_as(range_rate), range_rate),
    )


def _likely_gains(
    setup: Setup, directions: DirectionGrid, rows: slice, excess: Tensor, surfaces: int
) -> Iterator[Complex64[Tensor, "frames _ symbols"]]:
    """One surface's array gains towards the directions whose power best follows `excess` over these symbols."""
    count = min(_MOST_DIRECTIONS, math.ceil(math.prod(setup.ris_shape) / _ELEMENTS_FOR_EACH_DIRECTION) * surfaces**3)
    for curvature in search_curvatures(setup):
        profile = profile_for_search(setup, curvature)
        scores = directions.beamform(autocorrelation(profile[:, rows], setup.ris_shape, excess)).real
        best = (scores * directions.visible).topk(count).indices
        cosines = directions.cosines[index_column(len(best), best.device), best]
        yield times_table(steering(setup.ris_shape, setup.spatial_frequency(cosines)), profile.mT)
