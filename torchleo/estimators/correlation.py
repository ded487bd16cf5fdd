"""Tables from which the RIS path's correlation with a snapshot follows, for any direction and delay.

They split the snapshot into its static component, where the direct path and its echoes are, and its dynamic component,
which only the RIS can cause.
"""

import dataclasses
import math

import torch
from jaxtyping import Complex, Complex64, Complex128, Float, Float64
from torch import Tensor

from torchleo.core.batch import Batch, compact, times_table
from torchleo.core.constants import constant
from torchleo.core.devices import constant_table
from torchleo.core.phases import centred_range, phasor
from torchleo.geometry.surface import row_steering
from torchleo.signal.snapshot import Snapshot, slow_time_response


@dataclasses.dataclass(frozen=True, eq=False)
class Correlation(Batch):
    """Sufficient statistics for a RIS path (Ωa) ⊗ b.

    Ω holds the profiles, a is the steering vector of a direction, and b the sub-band response of a delay.
    """

    dynamic: Complex64[Tensor, "frames size elements"]
    """bᵀ·dynamic·a is the inner product of the data's dynamic component with the path."""
    static_data: Complex128[Tensor, "frames size"]
    """The data's static component, in orthonormal coordinates."""
    static_profile: Complex64[Tensor, "frames elements"]
    """(static_profile·a)·b is the path's static component; only roughly so, unless the grid is separable."""


class Correlator:
    """A snapshot, split into its components for a direct path of this range rate, or of the snapshot's own."""

    def __init__(self, snapshot: Snapshot, direct_rate: Float64[Tensor, " frames"] | None = None) -> None:
        self.numerology, bands, data = snapshot.setup.numerology, snapshot.bands, snapshot.data
        root = math.sqrt(self.numerology.symbols)
        if direct_rate is not None:
            data = data * self._doppler(-direct_rate)
        self.static = bands.to_coordinates(data).sum(1, dtype=torch.complex128) * (1 / root)
        dynamic = bands.to_coordinates(data.sub(bands.to_sums(self.static.to(data.dtype)[:, None]), alpha=1 / root))
        weights = (bands.symbol_weights(data.device) / root).float()[..., None].expand(*data.shape[:2], 1)
        self._columns = torch.cat([dynamic.conj_physical_(), weights], -1)

    def __call__(
        self,
        profile: Complex64[Tensor, "frames symbols elements"],
        range_rate: Float64[Tensor, " #frames"] | None = None,
    ) -> Correlation:
        """The tables for a RIS path whose range rate exceeds the direct path's by this much, or equals it."""
        columns = self._columns if range_rate is None else self._columns * self._doppler(range_rate)
        tables = times_table(columns.mT, profile)
        return Correlation(tables[:, :-1], self.static, tables[:, -1])

    def _doppler(self, range_rate: Tensor) -> Tensor:
        return slow_time_response(self.numerology, range_rate).to(torch.complex64)[..., None]


def correlate(
    snapshot: Snapshot, profile: Complex64[Tensor, "frames symbols elements"], range_rates: Float64[Tensor, "frames 2"]
) -> Correlation:
    """The tables for a direct path and a RIS path of these range rates."""
    direct_rate, ris_rate = range_rates.unbind(-1)
    return Correlator(snapshot, direct_rate)(profile, ris_rate - direct_rate)


def autocorrelation(
    profile: Complex64[Tensor, "frames symbols elements"],
    shape: tuple[int, int],
    weights: Float[Tensor, "#frames #symbols"] | None = None,
) -> Complex64[Tensor, "frames x_lags z_lags"]:
    """The profiles' autocorrelation over the surface, summed over the symbols with these weights.

    Its Fourier transform is Σ_l weights[l]·|g[l]|² for every direction (Wiener-Khinchin). A DFT along z first makes it
    cost N^1.5 a symbol, where the profiles' Gram matrix would cost N².
    """
    columns, rows = shape
    dtype, device, frames, profile = profile.dtype, profile.device, len(profile), compact(profile)
    spectra = _dft(2 * rows - 1, rows, dtype, device) @ profile.reshape(len(profile), -1, rows).mT
    # For matrices this narrow a real product is twice as fast as a complex one.
    parts = torch.view_as_real(spectra).flatten(-2).unflatten(-1, (-1, 2 * columns))
    pairs = parts.mT @ (parts if weights is None else parts * weights.to(parts.dtype)[:, None, :, None])
    real = pairs[..., ::2, ::2] + pairs[..., 1::2, 1::2]
    products = torch.complex(real, pairs[..., ::2, 1::2] - pairs[..., 1::2, ::2]).flatten(-2)
    along_x = products @ _diagonal_sums(columns, dtype, device)
    return (along_x.mT @ _inverse_dft(2 * rows - 1, dtype, device)).expand(frames, -1, -1)


@constant_table
def _dft(bins: int, length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The matrix [bins, length] of a DFT whose input is centred on zero."""
    frequencies = torch.arange(bins, dtype=torch.float64, device=device)[:, None] / bins
    return phasor(frequencies * centred_range(length, device), dtype)


@constant_table
def _inverse_dft(bins: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return _dft(bins, bins, dtype, device).conj() / bins


@constant_table
def _diagonal_sums(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The matrix that sums a flattened square matrix along each of its diagonals."""
    index = torch.arange(size, device=device)
    separation = (index - index[:, None]).flatten()
    return (separation[:, None] == torch.arange(1 - size, size, device=device)).to(dtype)


def energy_table_of(
    snapshot: Snapshot, profile: Complex64[Tensor, "frames symbols elements"]
) -> Complex64[Tensor, "frames x_lags z_lags"]:
    """`autocorrelation`, with each symbol weighted by its pilots' energy."""
    weights = None if snapshot.bands.grid.uniform else snapshot.bands.symbol_weights(snapshot.device)
    return autocorrelation(profile, snapshot.setup.ris_shape, weights)


def array_energy(
    table: Complex[Tensor, "frames x_lags z_lags"],
    frequency: Float64[Tensor, "frames points 2"],
    dtype: torch.dtype = torch.complex128,
) -> Float64[Tensor, "frames points"]:
    """‖g‖², the energy that the profiles send towards each spatial frequency, from their `autocorrelation`."""
    along_x, along_z = row_steering((table.shape[1], table.shape[2]), frequency, dtype)
    return ((along_x @ table.to(dtype)) * along_z).sum(-1).real.double()


def dynamic_part(energy: Tensor, static_energy: Tensor) -> Tensor:
    """What the static component leaves of the energy towards each direction, along the last axis."""
    # The floor stands above float32's rounding of the difference, which is all that a fixed profile leaves.
    floor = constant(1e-30, energy.device, energy.dtype).add(energy.mean(-1, keepdim=True), alpha=1e-5)
    return (energy - static_energy).maximum(floor)
