"""Removing what changes slowly over a frame: phase noise, scintillation, and the echoes of a user who moves.

This is a high-pass filter along the symbols. A random profile spreads the RIS path evenly over all slow-time
frequencies, so it loses only a small share with the lowest few. With directional profiles the RIS path lies in
those itself, and nothing is removed.
"""

import math

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.core.batch import compact, may_apply
from torchleo.core.devices import constant_table
from torchleo.core.phases import norm, squared_norm
from torchleo.estimators.ml.residual.thresholds import chi_square_threshold, noise_floor
from torchleo.signal.snapshot import Snapshot

# Polynomials that hold nine tenths of a Wiener phase's variation. They cost the RIS path 3% of its own at Table I.
_FEWEST_MODES = 8
# The static share of the profiles' energy is 1/L if they are random, and over a half for beams.
_MAX_STATIC_SHARE = 0.15
# So that the RIS path never loses more than an eighth of its energy.
_SYMBOLS_FOR_EACH_MODE = 8


def without_phase_drift(snapshot: Snapshot) -> tuple[Snapshot, Float64[Tensor, " frames"]]:
    """The snapshot less its slowest modes in the frames where they stand out, and the energy that they held."""
    setup, bands, data = snapshot.setup, snapshot.bands, snapshot.data
    used, cycles = bands.grid.used_symbols, 2 * setup.search.max_speed / setup.numerology.rate_cell
    modes = min(_FEWEST_MODES + math.ceil(math.pi * cycles), len(used) // _SYMBOLS_FOR_EACH_MODE)
    if modes == 0:
        return snapshot, torch.zeros_like(snapshot.focus)
    dynamic = data - bands.static_part(data)
    slow, slow_terms = _projection_on_slow_modes(snapshot, dynamic, modes)
    slow_energy, energy = (squared_norm(part.flatten(1)) for part in (slow, dynamic))
    other_terms = bands.dimensions(snapshot.device).dynamic - slow_terms
    noise = ((energy - slow_energy) / other_terms).clamp_min(noise_floor(snapshot))
    # The RIS path is correlated across the bands, so each mode counts as one degree of freedom.
    chosen = slow_energy > noise * (slow_terms * (chi_square_threshold(modes) / modes))
    if not may_apply(chosen):
        return snapshot, torch.zeros_like(snapshot.focus)
    for surface in setup.surfaces:
        profile = compact(surface.ris_profile)[..., :: max(1, surface.ris_profile.shape[-1] // 16)].contiguous()
        limit = math.sqrt(_MAX_STATIC_SHARE * profile.shape[1])
        chosen = chosen & (norm(profile.sum(1)) < limit * norm(profile.flatten(1)))
    cleaned = data.addcmul(slow, chosen[:, None, None], value=-1)
    return snapshot.replace(data=cleaned), (slow_energy * chosen).double()


def _projection_on_slow_modes(snapshot: Snapshot, dynamic: Tensor, modes: int) -> tuple[Tensor, Tensor | int]:
    """On the direct path times the polynomials of degree 1 to `modes` in each band; and its dimension."""
    bands, device = snapshot.bands, snapshot.device
    used = bands.grid.used_symbols
    polynomials = _polynomials(dynamic.shape[1], used[0], used[-1], modes, device)
    if bands.grid.uniform:
        basis = polynomials[:, 1:].float()
        basis = basis.expand(len(dynamic), -1, -1)
        slow = basis @ (basis.mT @ torch.view_as_real(dynamic).flatten(2))
        return torch.view_as_complex(slow.unflatten(-1, (-1, 2))), modes * bands.count
    direct = bands.to_sums(snapshot.reference_response()).mT
    # The direct path's phase in each cell is taken out, so that one real basis serves all frames.
    phase, norms = direct.sgn().to(dynamic.dtype), bands.pilot_norms(device).mT
    # A band that few symbols use has room for fewer modes.
    kept = torch.arange(modes, device=device) < (norms > 0).sum(-1, keepdim=True) // _SYMBOLS_FOR_EACH_MODE
    basis = torch.linalg.qr(norms[..., None] * polynomials)[0][..., 1:].float() * kept[:, :, None]
    slow = basis @ (basis.mT @ torch.view_as_real(dynamic.mT * phase.conj()))
    slow = (torch.view_as_complex(slow) * phase).mT
    return slow - bands.static_part(slow), kept.sum((1, 2))


@constant_table
def _polynomials(symbols: int, first: int, last: int, degree: int, device: torch.device) -> Tensor:
    """Orthonormal over the symbols, [symbols, degree + 1]. They are constant outside the span that has pilots."""
    place = (2 * (torch.arange(symbols, dtype=torch.float64, device=device) - first) / (last - first) - 1).clamp(-1, 1)
    chebyshev = (place.acos()[:, None] * torch.arange(degree + 1, device=device)).cos()
    return torch.linalg.qr(chebyshev)[0]
