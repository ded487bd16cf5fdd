"""The paths' basis functions and their Jacobian, in factored form.

The signal is Σ gain·s(state) ⊗ b(state) over the paths: a slow-time factor s along the symbols, by a response b
along the bands. Each derivative is such an outer product too, so none is ever formed in full. The *columns* of the
Jacobian are the basis functions (the derivatives by the gains), then the derivative by each entry of the state.
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from jaxtyping import Complex, Complex128, Float64, Int64
from torch import Tensor

from torchleo.core.batch import times_table
from torchleo.core.devices import constant_table
from torchleo.model.layout import Layout, layout, surface_states
from torchleo.model.motion import Motion
from torchleo.model.state import COSINES, CURVATURE, DELAYS, RATES
from torchleo.model.wavefront import response_and_slopes
from torchleo.signal.bands import Bands, WeightedBands
from torchleo.signal.numerology import Numerology
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import centred_times, slow_time_cycles, slow_time_response


@dataclasses.dataclass(frozen=True)
class Jacobian:
    """The distinct factors of the Jacobian's columns. Each opens with the paths themselves, the direct one first."""

    slow: Complex128[Tensor, "frames points slow symbols"]
    """The paths, then their derivatives by each entry of the state but the delays."""
    band: Complex128[Tensor, "frames points band size"]
    """The paths, then their derivatives by the delay."""

    @property
    def paths(self) -> int:
        """One more than there are surfaces."""
        return self.band.shape[-2] // 2

    @property
    def layout(self) -> Layout:
        """There are as many slow factors as entries of the state."""
        return layout(self.paths, self.slow.shape[-2], self.slow.device)

    def per_column_slow(self, values: Tensor, dim: int) -> Tensor:
        """From one entry for each slow factor along `dim`, to one for each column."""
        return values.index_select(dim, self.layout.slow_of_column)

    def per_column_band(self, values: Tensor, dim: int) -> Tensor:
        """From one entry for each band factor along `dim`, to one for each column."""
        return values.index_select(dim, self.layout.band_of_column)


def per_state(gains: Complex128[Tensor, "*batch paths"], state_size: int) -> Complex128[Tensor, "*batch state"]:
    """For each entry of the state, the gain of its path."""
    return gains[..., layout(gains.shape[-1], state_size, gains.device).path_of_entry]


def jacobian(
    setup: Setup,
    bands: Bands,
    focus: Float64[Tensor, " frames"],
    state: Float64[Tensor, "frames points state"],
) -> Jacobian:
    """The factored Jacobian at each state."""
    if setup.further_surfaces:
        states = surface_states(setup, state)
        first, *others = (jacobian(one, bands, focus, own) for one, own in zip(setup.surfaces, states, strict=True))
        slow = [first.slow[..., :2, :], *(one.slow[..., 1:2, :] for one in others)]
        slow += [first.slow[..., 2:, :], *(one.slow[..., 3:, :] for one in others)]
        pairs = [first.band.unflatten(-2, (2, 2)), *(one.band.unflatten(-2, (2, 2))[..., 1:, :] for one in others)]
        return Jacobian(torch.cat(slow, -2), torch.cat(pairs, -2).flatten(-3, -2))
    numerology, device = setup.numerology, state.device
    turning = slow_time_response(numerology, state[..., RATES])
    direct, turning = turning.split(1, -2)
    ris = _array_gains(setup, state) * turning
    paths = torch.cat([direct, ris[..., :1, :]], -2)
    slow = [paths, paths * _by_range_rate(numerology, device), ris[..., 1:3, :]]
    if setup.moving:
        slow.append(ris[..., 1:3, :] * centred_times(numerology, device))
    if setup.near_field:
        slow.append(ris[..., 3:, :])
    return Jacobian(torch.cat(slow, -2), bands.responses_then_slopes(state[..., DELAYS], focus[:, None, None]))


@constant_table
def _by_range_rate(numerology: Numerology, device: torch.device) -> Complex128[Tensor, " symbols"]:
    return 1j * math.tau * slow_time_cycles(numerology, device)


def gram(bands: Bands, factors: Jacobian) -> Complex128[Tensor, "frames points columns columns"]:
    """JᴴJ, from the factors of J."""
    if isinstance(bands, WeightedBands):
        return _coupled_gram(bands, factors)[0]
    # The inner product of two outer products is the product of their factors' inner products.
    slow, band = factors.layout.slow_of_column, factors.layout.band_of_column
    return _per_column(inner_products(factors.slow), slow) * _per_column(inner_products(factors.band), band)


class NormalEquations(NamedTuple):
    """JᴴWJ and JᴴW·data, where W multiplies the static component by a weight; and that component itself.

    The static component is what turns from symbol to symbol as the direct path does. It is in orthonormal coordinates.
    """

    products: Complex128[Tensor, "frames points columns columns+1"]
    """The two side by side."""
    static_paths: Complex128[Tensor, "frames points paths size"]
    static_data: Complex128[Tensor, "frames points size"]

    @property
    def gram(self) -> Complex128[Tensor, "frames points columns columns"]:
        """JᴴWJ."""
        return self.products[..., :-1]

    @property
    def correlation(self) -> Complex128[Tensor, "frames points columns"]:
        """JᴴW·data."""
        return self.products[..., -1]


def normal_equations(
    bands: Bands,
    factors: Jacobian,
    matched_data: Complex128[Tensor, "frames symbols size"],
    weight: Float64[Tensor, "frames points"],
) -> NormalEquations:
    """For the data after `Bands.to_coordinates`."""
    slow, band, entries, paths = factors.slow, factors.band, factors.layout, factors.paths
    size, root = slow.shape[-2], math.sqrt(slow.shape[-1])
    conjugate, removed = slow.conj_physical(), (1 - weight)[..., None, None]
    on_data = times_table(conjugate, matched_data)
    if isinstance(bands, WeightedBands):
        static_data, (products, static) = on_data[..., :1, :] / root, _coupled_gram(bands, factors)
        products = products - removed * (static.conj() @ static.mT)
        terms = factors.per_column_slow(on_data, -2) * factors.per_column_band(band, -2).conj()
        terms = terms - removed * static.conj() * static_data
        products = torch.cat([products, terms.sum(-1, keepdim=True)], -1)
        return NormalEquations(products, static[..., :paths, :], static_data[..., 0, :])
    # Here W acts on the slow factors alone, which is cheaper. The data's bands are further columns beside them.
    along_symbols = torch.cat([conjugate @ slow.mT, on_data], -1)
    static = along_symbols[..., :1, :] * (1 / root)
    weighted = along_symbols.addcmul(along_symbols[..., :1] * removed, static, value=-1 / root)
    along_bands = band.conj_physical() @ torch.cat([band, weighted[..., size:]], -2).mT
    products = along_bands[..., entries.band_of_column[:, None], _bands_then_data(paths, size, slow.device)]
    products[..., :-1].mul_(_per_column(weighted, entries.slow_of_column))
    return NormalEquations(products, static[..., :paths].mT * band[..., :paths, :], static[..., 0, size:])


@constant_table
def _bands_then_data(paths: int, size: int, device: torch.device) -> Int64[Tensor, "columns columns+1"]:
    """What each column's band factor meets: every column's, then the data as its own slow factor sums it."""
    entries = layout(paths, size, device)
    bands = entries.band_of_column.expand(paths + size, -1)
    return torch.cat([bands, 2 * paths + entries.slow_of_column[:, None]], -1)


def _per_column(products: Tensor, factor_of_column: Tensor) -> Tensor:
    return products[..., factor_of_column[:, None], factor_of_column]


def _coupled_gram(bands: WeightedBands, factors: Jacobian) -> tuple[Tensor, Tensor]:
    """JᴴJ on any grid, and the static component of each column."""
    slow, band = factors.slow, factors.per_column_band(factors.band, -2)
    coupling = bands.coupling(slow.conj()[..., :, None, :] * slow[..., None, :, :])
    coupled = factors.per_column_slow(bands.coupled(factors.per_column_slow(coupling, 3), band[:, :, None]), 2)
    return (band.conj()[..., None, :] * coupled).sum(-1), coupled[:, :, 0] / math.sqrt(slow.shape[-1])


def inner_products(rows: Complex[Tensor, "*batch rows length"]) -> Complex[Tensor, "*batch rows rows"]:
    """Entry (i, j) is row i, conjugated, times row j."""
    return (rows @ rows.mH).mT


def _array_gains(setup: Setup, state: Tensor) -> Complex[Tensor, "frames points rows symbols"]:
    """The array gain g[l] = Σ_n ω[l,n]·a_n, and its derivatives as `response_and_slopes` lists them."""
    weights = response_and_slopes(setup, state[..., COSINES], state[..., CURVATURE])
    if not setup.moving:
        return times_table(weights, setup.ris_profile.mT)
    motion = Motion.of(setup, state)
    at_nodes = times_table(weights[..., None, :] * motion.at_nodes[:, :, None], setup.ris_profile.mT)
    # Torch sums real numbers several times faster than complex ones.
    gains = torch.view_as_complex(torch.view_as_real(at_nodes * motion.basis).sum(-3))
    return gains * motion.common[:, :, None]
