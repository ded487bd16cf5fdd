"""Sub-bands: blocks of neighbouring subcarriers that the receiver sums, and what a path leaves in those sums.

A path with the slow-time factor s[l] and the delay d leaves `to_sums(s ⊗ response(d))` in the sums [L, M]. The
response has `size` coordinates. On the paper's grid those are the M bands themselves, and `to_sums` changes nothing.
On any other, `WeightedBands` has up to three coordinates for each band, and `to_sums` maps them to its symbols.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import torch
from jaxtyping import Complex, Complex128, Float, Float64
from torch import Tensor
from torch.nn import functional

from torchleo.core.batch import Batch, compact, times_table
from torchleo.core.constants import constant
from torchleo.core.devices import constant_table
from torchleo.core.phases import Tones, outer_phasor, phasor, power, wrap
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.signal.grid import ResourceGrid
from torchleo.signal.numerology import Numerology
from torchleo.signal.setup import Setup

# A path that turns through this many cycles across a sub-band loses 1.7% of its amplitude in the sum.
_MAX_TURN = 0.101
# With this many, the sums keep 99.6% of the information on a delay.
_MIN_BANDS = 16
# Terms of the Taylor series of a path's phase across a band. The next would be 60 dB under the path, or more.
_MOMENTS = 3
# A moment that adds less than this to those before it is the rounding of complex64 pilots.
_DEPENDENT = 1e-5
# An energy below that of any complex64 pilot.
_TINY = 1e-150


class Dimensions(NamedTuple):
    """How many complex numbers of a snapshot hold noise."""

    symbols: Float64[Tensor, " #frames"] | float
    """Symbols that carry pilots."""
    static: Float64[Tensor, " #frames"] | float
    """Those that a channel which never changes can fill."""
    dynamic: Float64[Tensor, " #frames"] | float
    """The others."""


@dataclasses.dataclass(frozen=True, eq=False)
class Bands(Batch):
    """Blocks of `width` subcarriers of the paper's grid; the last may be shorter.

    Each sum is scaled so that its noise has the variance of one cell's.
    """

    numerology: Numerology
    width: int
    grid: ResourceGrid

    @staticmethod
    def of(
        numerology: Numerology,
        width: int,
        grid: ResourceGrid,
        pilots: Complex[Tensor, "frames symbols subcarriers"] | None,
    ) -> "Bands":
        """Bands of this width, weighted by the pilots' energies unless those are all 1 and need no gradient."""
        bands = Bands(numerology, width, grid)
        if pilots is None or (grid.uniform and not (pilots.requires_grad and torch.is_grad_enabled())):
            return bands
        return WeightedBands.weighing(bands, pilots)

    @staticmethod
    def covering(
        setup: Setup, grid: ResourceGrid, pilots: Complex[Tensor, "frames symbols subcarriers"] | None
    ) -> "Bands":
        """The fewest bands that keep every path within the setup's search, when summed in phase for the middle one."""
        numerology, used = setup.numerology, grid.used_subcarriers
        cycles_per_subcarrier = numerology.subcarrier_spacing_hz * setup.search.max_extra_path / 2 / SPEED_OF_LIGHT
        widest = max(1, min(int(_MAX_TURN / cycles_per_subcarrier), len(used) * grid.combs[0] // _MIN_BANDS))
        even = (width for width in range(widest, widest * 3 // 4, -1) if numerology.subcarriers % width == 0)
        return Bands.of(numerology, next(even, widest), grid, pilots)

    @property
    def count(self) -> int:
        """M, the number of bands."""
        return -(-self.numerology.subcarriers // self.width)

    @property
    def size(self) -> int:
        """The number of coordinates of a response. Those of one band are neighbours."""
        return self.count

    @property
    def longest_delay_m(self) -> float:
        """The sums repeat for a path that is this many metres longer."""
        return SPEED_OF_LIGHT / (self.width * self.numerology.subcarrier_spacing_hz)

    def wrapped(self, delay: Float64[Tensor, "frames ..."]) -> Float64[Tensor, "frames ..."]:
        """Of all the delays in seconds that each frame's pilots cannot tell from these, the nearest to zero."""
        return wrap(delay, 1 / self.numerology.subcarrier_spacing_hz)

    def widths(self, device: torch.device) -> Float64[Tensor, " #bands"]:
        """Subcarriers in each band; a single number if all are alike."""
        return _widths(self.numerology.subcarriers, self.width, device)

    def wavenumbers(self, device: torch.device) -> Float64[Tensor, " bands"]:
        """Each band's mean frequency less the frame's, over c: cycles for each metre of delay."""
        return _wavenumbers(self.numerology.subcarriers, self.width, self.numerology.subcarrier_spacing_hz, device)

    def pilot_norms(self, device: torch.device) -> Float64[Tensor, "#frames #symbols #bands"]:
        """The root of the pilots' energy in each sum."""
        return self.widths(device).sqrt()[None, None]

    def symbol_weights(self, device: torch.device) -> Float64[Tensor, "#frames #symbols"]:
        """The pilots' energy in each symbol, over its mean."""
        return constant(((1.0,),), device)

    def response(
        self,
        delay_m: Float64[Tensor, "frames ..."],
        focus: Float64[Tensor, "#frames ..."],
        dtype: torch.dtype = torch.complex128,
    ) -> Complex[Tensor, "frames ... size"]:
        """What a unit path at this delay leaves in bands that were summed in phase for the delay `focus`."""
        tables = _response_tables(self.numerology, self.width, delay_m.device)
        amplitude = tables.dirichlet(delay_m - focus) * tables.norms
        return tables.tones(delay_m, dtype) * (amplitude if dtype == torch.complex128 else amplitude.float())

    def response_and_slope(self, delay_m: Tensor, focus: Tensor) -> tuple[Complex128[Tensor, "..."], Tensor]:
        """`response`, and its derivative by the delay, omitting a term along the response, which the gain absorbs."""
        both = self.responses_then_slopes(delay_m[..., None], focus[..., None])
        return both[..., 0, :], both[..., 1, :]

    def responses_then_slopes(self, delay_m: Tensor, focus: Tensor) -> Complex128[Tensor, "..."]:
        """`response_and_slope` of the delays along the last axis, as the rows of one matrix."""
        tables = _response_tables(self.numerology, self.width, delay_m.device)
        response = tables.tones(delay_m) * tables.dirichlet(delay_m - focus)
        return (response.unsqueeze(-3) * tables.factors).flatten(-3, -2)

    def to_sums(self, coordinates: Complex[Tensor, "frames #symbols size"]) -> Complex[Tensor, "frames _ bands"]:
        """Synthesis: from the coordinates of a response, in each symbol or in all, to the sums."""
        return coordinates

    def to_coordinates(self, sums: Complex[Tensor, "frames symbols bands"]) -> Complex[Tensor, "frames symbols size"]:
        """Analysis, the adjoint of `to_sums`: inner products with paths can be taken in these coordinates."""
        return sums

    def static_part(self, sums: Complex[Tensor, "frames symbols bands"]) -> Complex[Tensor, "frames _ bands"]:
        """The projection of the sums on what a channel that never changes can leave in them."""
        return self.to_sums(self.to_coordinates(sums).mean(1, keepdim=True))

    def dynamic_noise(self, device: torch.device) -> Float64[Tensor, "#frames #symbols #bands"]:
        """The share of each sum's noise variance that is left once the static part is removed."""
        return constant(1 - 1 / self.numerology.symbols, device).view(1, 1, 1)

    def dimensions(self, device: torch.device) -> Dimensions:
        """The degrees of freedom of the noise."""
        symbols = float(self.numerology.symbols)
        return Dimensions(symbols, float(self.count), (symbols - 1) * self.count)


@dataclasses.dataclass(frozen=True, eq=False)
class WeightedBands(Bands):
    """Bands of any resource grid. Each sum is a matched filter, Σ X*·Y / √(Σ|X|²), so its noise stays white.

    A path leaves Σ|X|²·exp(-j2πfτ) / √(Σ|X|²) there. That differs from symbol to symbol, as the pilots' energy and
    its place within the band do. It is a combination of the first few moments of that energy over frequency, so an
    orthogonal basis of the moments, taken along the symbols, holds the response at every delay.
    """

    basis: Float64[Tensor, "frames symbols bands moments"]
    """Each column has a mean square of 1 over the symbols, or is zero."""
    subcarrier_weights: Float64[Tensor, "frames width size"]
    """From the phasors of a band's subcarriers to the coordinates in that basis."""
    norms: Float64[Tensor, "frames symbols bands"]
    """√(Σ|X|²)."""
    comb: Float64[Tensor, " frames"]
    """Each frame's own entry of `grid.combs`."""

    @classmethod
    def weighing(cls, bands: Bands, pilots: Complex[Tensor, "frames symbols subcarriers"]) -> "WeightedBands":
        """Build the basis by Gram-Schmidt. Bands of one subcarrier are differentiable in every pilot."""
        width, symbols = bands.width, bands.numerology.symbols
        energy = power(compact(pilots).to(torch.complex128))
        used, comb = energy.sum(1) > 0, energy.new_ones(len(energy))
        for size in bands.grid.combs:
            offsets = functional.pad(used, (0, -used.shape[-1] % size)).unflatten(-1, (-1, size)).any(1)
            comb = comb.masked_fill(offsets.sum(-1) == 1, size)
        energy = functional.pad(energy, (0, bands.count * width - energy.shape[-1])).unflatten(-1, (-1, width))
        # The floors keep the gradient of an unused cell at 0, where the root's slope is infinite.
        totals = energy.sum(-1)
        norms = totals.clamp_min(_TINY).sqrt()
        weights, norms = energy / norms[..., None], norms * (totals > 0)
        place = torch.linspace(-1, 1, width, dtype=torch.float64, device=pilots.device)
        floor = _DEPENDENT * norms.detach().square().mean(1, keepdim=True).sqrt() + 2 * _TINY**0.5
        columns: list[Tensor] = []
        for order in range(1 if bands.grid.separable else min(_MOMENTS, width)):
            column = weights @ place**order
            for earlier in columns:
                column = column - earlier * (earlier * column).mean(1, keepdim=True)
            scale = column.square().mean(1, keepdim=True).clamp_min(_TINY).sqrt()
            columns.append(torch.where(scale > floor, column / scale, 0))
        basis = torch.stack(columns, -1)
        subcarrier_weights = torch.einsum("flms,flmr->fsmr", weights, basis).flatten(-2) / symbols
        shared = (part.expand(len(pilots), *part.shape[1:]) for part in (basis, subcarrier_weights, norms, comb))
        return cls(bands.numerology, width, bands.grid, *shared)

    @property
    def moments(self) -> int:
        """Coordinates for each band."""
        return self.basis.shape[-1]

    @property
    def size(self) -> int:
        return self.count * self.moments

    def wrapped(self, delay: Float64[Tensor, "frames ..."]) -> Float64[Tensor, "frames ..."]:
        period = 1 / (self.numerology.subcarrier_spacing_hz * self.comb)
        return wrap(delay, period.reshape(-1, *[1] * (delay.ndim - 1)))

    def pilot_norms(self, device: torch.device) -> Float64[Tensor, "#frames #symbols #bands"]:
        return compact(self.norms)

    def symbol_weights(self, device: torch.device) -> Float64[Tensor, "#frames #symbols"]:
        energy = compact(self.norms).square().sum(-1)
        return energy / energy.mean(-1, keepdim=True)

    def response(
        self,
        delay_m: Float64[Tensor, "frames ..."],
        focus: Float64[Tensor, "#frames ..."],
        dtype: torch.dtype = torch.complex128,
    ) -> Complex[Tensor, "frames ... size"]:
        within, between = self._phasors(delay_m, focus, dtype)
        return self._weighted(within) * between

    def responses_then_slopes(self, delay_m: Tensor, focus: Tensor) -> Complex128[Tensor, "..."]:
        within, between = self._phasors(delay_m, focus, torch.complex128)
        steps, starts = self._subcarrier_wavenumbers(delay_m.device)
        response = self._weighted(within) * between
        slope = self._weighted(within * steps) * between + response * starts.repeat_interleave(self.moments)
        return torch.cat([response, -1j * math.tau * slope], -2)

    def to_sums(self, coordinates: Complex[Tensor, "frames #symbols size"]) -> Complex[Tensor, "frames _ bands"]:
        parts = coordinates.unflatten(-1, (-1, self.moments))
        return _inner(parts, compact(self.basis).to(parts.dtype))

    def to_coordinates(self, sums: Complex[Tensor, "frames symbols bands"]) -> Complex[Tensor, "frames symbols size"]:
        return (sums[..., None] * compact(self.basis).to(sums.dtype)).flatten(-2)

    def dynamic_noise(self, device: torch.device) -> Float64[Tensor, "#frames #symbols #bands"]:
        leverage = compact(self.basis).square().sum(-1) / self.numerology.symbols
        return (compact(self.norms) > 0).double() - leverage

    def dimensions(self, device: torch.device) -> Dimensions:
        used = compact(self.norms) > 0
        static = (compact(self.basis) != 0).any(1).sum((1, 2)).double()
        return Dimensions(used.any(-1).sum(-1).double(), static, used.sum((1, 2)) - static)

    def coupling(self, slow: Tensor) -> Tensor:
        """Σ_l slow[l]·q·qᵀ for each band's basis q: [frames, ..., L] → [frames, ..., M, moments, moments].

        With slow = a*·b, it is the matrix between the responses of two paths whose slow-time factors are a and b.
        """
        if slow.is_complex():
            return torch.complex(self.coupling(slow.real), self.coupling(slow.imag))
        sums = times_table(slow.contiguous(), self._basis_products.to(slow.dtype))
        return sums.unflatten(-1, (-1, self.moments, self.moments))

    def coupled(self, coupling: Tensor, response: Complex[Tensor, "... size"]) -> Complex[Tensor, "... size"]:
        """A `coupling` times a response."""
        return _inner(coupling, response.unflatten(-1, (-1, 1, self.moments))).flatten(-2)

    @functools.cached_property
    def _basis_products(self) -> Float[Tensor, "#frames symbols products"]:
        basis = compact(self.basis)
        return (basis[..., :, None] * basis[..., None, :]).flatten(2)

    def _subcarrier_wavenumbers(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Cycles a metre: of each subcarrier from its band's first, and of each band's first from the frame's mean."""
        total, unit = self.numerology.subcarriers, self.numerology.subcarrier_spacing_hz / SPEED_OF_LIGHT
        index = torch.arange(total, dtype=torch.float64, device=device)
        return index[: self.width] * unit, (index[:: self.width] - (total - 1) / 2) * unit

    def _phasors(self, delay_m: Tensor, focus: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """A path's phase on the subcarriers within a band, and on each coordinate's band."""
        steps, starts = self._subcarrier_wavenumbers(delay_m.device)
        offset = delay_m - focus
        between = phasor(-offset[..., None] * starts - focus[..., None] * self.wavenumbers(delay_m.device), dtype)
        return outer_phasor(offset, -steps, dtype), between.repeat_interleave(self.moments, -1)

    def _weighted(self, phasors: Tensor) -> Tensor:
        return times_table(phasors, compact(self.subcarrier_weights).to(phasors.dtype))


class _ResponseTables(NamedTuple):
    tones: Tones
    turns: Float64[Tensor, "2 #bands"]
    """Cycles for each metre from the focus: across a band, and from one subcarrier to the next."""
    norms: Float64[Tensor, " #bands"]
    factors: Complex128[Tensor, "2 1 bands"]
    """The `norms`, and the same times what turns a response into its derivative."""

    def dirichlet(self, offset: Tensor) -> Tensor:
        """The mean of a band's phasors, which fan out for a path this many metres from the focus."""
        return torch.div(*(offset[..., None, None] * self.turns).sinc().unbind(-2))


@constant_table
def _response_tables(numerology: Numerology, width: int, device: torch.device) -> _ResponseTables:
    count, spacing = numerology.subcarriers, numerology.subcarrier_spacing_hz
    widths, wavenumbers = _widths(count, width, device), _wavenumbers(count, width, spacing, device)
    turns = torch.stack([widths, torch.ones_like(widths)]) * (spacing / SPEED_OF_LIGHT)
    factors = torch.stack([torch.ones_like(wavenumbers), -1j * math.tau * wavenumbers]) * widths.sqrt()
    return _ResponseTables(Tones.of(-wavenumbers), turns, widths.sqrt(), factors[:, None])


@constant_table
def _widths(subcarriers: int, width: int, device: torch.device) -> Tensor:
    starts = torch.arange(0, subcarriers if subcarriers % width else 1, width, dtype=torch.float64, device=device)
    return (subcarriers - starts).clamp_max(width)


@constant_table
def _wavenumbers(subcarriers: int, width: int, spacing_hz: float, device: torch.device) -> Tensor:
    starts = torch.arange(0, subcarriers, width, dtype=torch.float64, device=device)
    return (starts + (_widths(subcarriers, width, device) - subcarriers) / 2) * (spacing_hz / SPEED_OF_LIGHT)


def _inner(first: Tensor, second: Tensor) -> Tensor:
    """Σ first·second over the moments. Torch is slow to sum an axis so short."""
    terms = zip(first.unbind(-1), second.unbind(-1), strict=True)
    return functools.reduce(lambda total, pair: total.addcmul(*pair), terms, torch.mul(*next(terms)))
