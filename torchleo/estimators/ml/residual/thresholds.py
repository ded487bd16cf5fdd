"""Detection thresholds, as energies over the noise variance."""

import math
from typing import Any

import torch
from torch import Tensor

from torchleo.model.wavefront import search_curvatures
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot

# Rounding and the model's small approximations stand in for noise beyond an snr_db of 100.
_NOISE_FLOOR = 1e-10
# The highest of the 10⁵ cells of acquisition passes this by chance about once in 10⁶ frames.
DIRECT_THRESHOLD = 25.0
# The share of frames without a RIS path in which one may be reported.
_FALSE_ALARM = 1e-3
# With no direct path to hold it, the fit searches this far along the Doppler as well.
_FIT_REACH_IN_CELLS = 4.0


def noise_floor(snapshot: Snapshot) -> float:
    """The least noise variance to assume, in the snapshot's units."""
    return _NOISE_FLOOR * math.prod(snapshot.data.shape[1:])


def chi_square_threshold(terms: Any) -> Any:
    """What a sum of this many unit exponentials exceeds about once in 10⁵; of a number or of a tensor."""
    return terms + 4.3 * terms**0.5 + 6


def ris_threshold(setup: Setup, rate_is_free: bool = False) -> float:
    """What the highest peak of the search for the RIS path passes by chance in one frame of a thousand.

    The chance is the expected Euler characteristic of a chi-square field of D dimensions: cells·(πx/3)^(D/2)·exp(-x).
    """
    numerology, search = setup.numerology, setup.search
    # The visible directions are a disc, which fills 0.9² of the square round it.
    extents = [min(0.9 * ratio, 1.0) * side for side, ratio in zip(setup.ris_shape, setup.spacing_ratio, strict=True)]
    extents.append(search.max_extra_path / numerology.range_cell + 1)
    if setup.moving:
        extents += [4 * search.max_speed / numerology.rate_cell + 1, 1.0, 1.0]
    if setup.near_field:
        extents.append(len(search_curvatures(setup)))
    if rate_is_free:
        extents.append(_FIT_REACH_IN_CELLS)
    threshold = 15.0
    for _ in range(4):
        peaks = math.prod(max(1.0, extent * math.sqrt(math.pi * threshold / 3)) for extent in extents)
        threshold = math.log(peaks / _FALSE_ALARM)
    return threshold


def for_estimated_noise(threshold: float | Tensor, terms: float | Tensor) -> Tensor:
    """A threshold raised for a noise level that is itself the mean of this many terms, as in a cell-averaging CFAR."""
    return terms * torch.as_tensor(threshold / terms, dtype=torch.float64).expm1()
