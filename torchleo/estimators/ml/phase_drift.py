"""Taking out what changes slowly over a frame: a moving user's echoes, phase noise and scintillation.

A random profile spreads the RIS path evenly over all slow-time frequencies, so it loses only a small share with
the lowest few. Under beams it lives in those itself, and nothing is taken out.
"""

import math

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.core.phases import power
from torchleo.estimators.ml.diagnosis import NOISE_FLOOR, chi_square_threshold
from torchleo.signal.snapshot import Snapshot

_FEWEST_MODES = 8
_MAX_STATIC_SHARE = 0.15


def without_phase_drift(snapshot: Snapshot) -> tuple[Snapshot, Float64[Tensor, " frames"]]:
    """The snapshot less its slowest modes in the frames where they stand out, and the energy that they held."""
    setup, data = snapshot.setup, snapshot.data
    symbols, bands = data.shape[1:]
    cycles = 2 * setup.search.max_speed / setup.numerology.rate_cell
    modes = min(_FEWEST_MODES + math.ceil(math.pi * cycles), symbols // 8)
    if modes == 0:
        return snapshot, torch.zeros_like(snapshot.focus)
    place = torch.linspace(-1, 1, symbols, dtype=torch.float64, device=data.device)
    chebyshev = (place.acos()[:, None] * torch.arange(modes + 1, device=data.device)).cos()
    basis = torch.linalg.qr(chebyshev)[0][:, 1:].float()
    dynamic = torch.view_as_real(data - data.mean(1, keepdim=True)).flatten(2)
    slow = basis.mT @ dynamic
    slow_energy = slow.square().sum((1, 2))
    each_other_mode = (dynamic.square().sum((1, 2)) - slow_energy) / (symbols - 1 - modes)
    # The RIS path may rule every mode, so each counts as one random term and not as one for each band.
    stands_out = slow_energy > chi_square_threshold(modes) * each_other_mode.clamp_min(NOISE_FLOOR * symbols * bands**2)
    profile = setup.ris_profile[..., :: max(1, setup.ris_profile.shape[-1] // 16)]
    spread_out = power(profile.mean(1)).sum(-1) < _MAX_STATIC_SHARE * power(profile).mean(1).sum(-1)
    chosen = stands_out & spread_out
    removed = torch.view_as_complex((basis @ (slow * chosen[:, None, None])).unflatten(-1, (bands, 2)))
    return snapshot.replace(data=data - removed), (slow_energy * chosen).double()
