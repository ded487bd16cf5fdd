"""Synchronising to the RIS path where there is no direct path to synchronise to.

Random profiles spread the RIS path over all Dopplers, so acquisition then finds its delay but a false Doppler. The
path's power from symbol to symbol does not depend on the Doppler, and gives a rough direction. That direction undoes
the profiles, and an FFT finds the Doppler.
"""

import math

import torch
from jaxtyping import Complex64
from torch import Tensor

from torchleo.core.phases import power, wrap
from torchleo.estimators.correlation import autocorrelation
from torchleo.estimators.ml.peaks.directions import DirectionGrid
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.surface import steering
from torchleo.model.rays import satellite_to_ris
from torchleo.model.wavefront import profile_for_search, search_curvatures
from torchleo.receiver.fine_synchronisation import cfo_limit, without_range_rate
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot, path_constant

# As for the detection of the direct path: chance passes it about once in 10⁶ searches.
_THRESHOLD = 25.0
# Symbols whose power is read. The true direction's score stands about their square root above the sidelobes.
_SYMBOLS = 64
# A larger surface has more sidelobes, and other surfaces interfere, so more of the best directions are tried.
_ELEMENTS_FOR_EACH_DIRECTION, _MOST_DIRECTIONS = 100, 16


def synchronised_to_ris_if_blocked(snapshot: Snapshot) -> Snapshot:
    """The snapshot, with the RIS path's Doppler as its reference in the frames where nothing static stands out."""
    setup, bands, device = snapshot.setup, snapshot.bands, snapshot.device
    numerology, used = setup.numerology, bands.grid.used_symbols
    weights = bands.symbol_weights(device).expand(-1, numerology.symbols).float()
    reference = snapshot.reference_response()
    matched = (bands.to_coordinates(snapshot.data) @ reference.mH.to(torch.complex64))[..., 0]
    energies = power(matched) / weights.clamp_min(1e-30)

    # Symbols near the middle, where the false Doppler has not yet moved the path off its delay.
    middle = used[max(0, (len(used) - _SYMBOLS) // 2) :][:_SYMBOLS]
    rows = slice(middle[0], middle[-1] + 1)
    share = weights[:, rows] / weights[:, rows].sum(-1, keepdim=True)
    excess = energies[:, rows] - share * energies[:, rows].sum(-1, keepdim=True)
    gain = torch.cat([_likely_gains(one, rows, excess, len(setup.surfaces)) for one in setup.surfaces], 1)

    bins, period = 2 * numerology.symbols, SPEED_OF_LIGHT / (numerology.mean_hz * numerology.symbol_period)
    known = SPEED_OF_LIGHT * (satellite_to_ris(setup)[1] - snapshot.doppler)[:, None]
    offsets = wrap(torch.arange(bins, dtype=torch.float64, device=device) * (period / bins) - known, period)
    heights = power(torch.fft.fft(matched[:, None] * gain.conj(), n=bins))
    heights = (heights / (power(gain) * weights[:, None]).sum(-1, keepdim=True)).nan_to_num(0.0, 0.0).amax(1)
    heights = heights * (offsets.abs() <= SPEED_OF_LIGHT * cfo_limit(setup) + period / bins)
    ris_energy, peak = heights.max(-1)
    range_rate = (known + offsets.gather(1, peak[:, None]))[:, 0]

    total, static_energy = energies.sum(-1), power(matched.sum(-1)) / numerology.symbols
    unseen = static_energy * (len(used) - 1) < _THRESHOLD * (total - static_energy)
    seen = ris_energy * (len(used) - 1) > _THRESHOLD * (total - ris_energy)
    range_rate = range_rate * (unseen & seen & (range_rate.abs() > numerology.rate_cell / 4))
    return snapshot.replace(
        data=without_range_rate(snapshot.data, range_rate, bands),
        doppler=snapshot.doppler + range_rate / SPEED_OF_LIGHT,
        scale=snapshot.scale * path_constant(numerology, torch.zeros_like(range_rate), range_rate),
    )


def _likely_gains(setup: Setup, rows: slice, excess: Tensor, surfaces: int) -> Complex64[Tensor, "frames _ symbols"]:
    """One surface's array gains towards the directions whose power best follows `excess` over these symbols."""
    directions, gains = DirectionGrid(setup), []
    count = min(_MOST_DIRECTIONS, math.ceil(math.prod(setup.ris_shape) / _ELEMENTS_FOR_EACH_DIRECTION) * surfaces**3)
    for curvature in search_curvatures(setup):
        profile = profile_for_search(setup, curvature)
        scores = directions.beamform(autocorrelation(profile[:, rows], setup.ris_shape, excess)).real
        cosines = directions.cosines.take_along_dim((scores * directions.visible).topk(count).indices[..., None], 1)
        gains.append(steering(setup.ris_shape, setup.spatial_frequency(cosines)) @ profile.mT)
    return torch.cat(gains, 1)
