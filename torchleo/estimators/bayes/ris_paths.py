"""The path through one surface to any point, and its inner products with a snapshot."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float64
from torch import Tensor

from torchleo.core.phases import power, squared_norm
from torchleo.estimators.correlation import array_energy, correlate, energy_table_of
from torchleo.estimators.ml.solution import SurfaceFit
from torchleo.geometry.surface import cosines_of
from torchleo.model.motion import profile_with_motion
from torchleo.model.rays import cast_rays, relative_amplitude
from torchleo.model.state import COSINES, RIS_DELAY, extra_path_at_mid_frame
from torchleo.model.wavefront import surface_response
from torchleo.signal.bands import WeightedBands
from torchleo.signal.snapshot import slow_time_response


class RisPath(NamedTuple):
    """The RIS path of unit gain to each of some points, in the snapshot's units."""

    dynamic_correlation: Complex[Tensor, "frames points"]
    """The inner product of the data's dynamic component with it."""
    energy: Float64[Tensor, "frames points"]
    static: Complex[Tensor, "frames points size"]
    """Its static component."""
    amplitude: Float64[Tensor, "frames points"]
    """The gain that the link budget expects, over the direct path's."""

    @property
    def dynamic_energy(self) -> Float64[Tensor, "frames points"]:
        """What the static component leaves of its energy."""
        return (self.energy - squared_norm(self.static)).clamp_min(0)


class RisPaths:
    """The tables of one surface, at the range rates of the direct path and its own."""

    def __init__(
        self, surface: SurfaceFit, rates: Float64[Tensor, "frames 2"], detected: Bool[Tensor, "frames 1"]
    ) -> None:
        self.snapshot, self.rates, setup = surface.snapshot, rates, surface.snapshot.setup
        self.profile, self.energy_table = setup.ris_profile, surface.energy_table
        self.bias: Float64[Tensor, "frames 1 state"] | None = None
        """By how much the path's delay and cosines seem to exceed the true ones."""
        if setup.moving:
            self.profile = profile_with_motion(setup, surface.fit.state)[:, 0].where(detected[..., None], self.profile)
            self.energy_table = energy_table_of(self.snapshot, self.profile)
        self.tables = correlate(self.snapshot, self.profile, rates)
        self.rows = torch.cat([self.tables.dynamic, self.tables.static_profile[:, None]], 1).mT

    @property
    def static_share(self) -> Float64[Tensor, "frames 1"]:
        """Of the profiles' energy: near 1/L if they are random, and near 1 for beams."""
        table = self.energy_table
        total = table[:, table.shape[1] // 2, table.shape[2] // 2].real.clamp_min(1e-30)
        return (power(self.tables.static_profile).sum(-1) / total).double()[:, None]

    def to(self, points: Float64[Tensor, "frames points 4"], dtype: torch.dtype) -> RisPath:
        """The path that each point would have."""
        snapshot, setup = self.snapshot, self.snapshot.setup
        rays = cast_rays(setup, points[..., :3])
        cosines, delay_m = cosines_of(rays.departure), points[..., 3] + extra_path_at_mid_frame(setup, rays)
        if self.bias is not None:
            cosines, delay_m = cosines + self.bias[..., COSINES], delay_m + self.bias[..., RIS_DELAY]
        ris = snapshot.band_response(delay_m, dtype)
        steering_vector = surface_response(setup, cosines, rays.distance.reciprocal(), dtype)
        steered = steering_vector @ self.rows.to(dtype)
        if isinstance(snapshot.bands, WeightedBands):
            energy, static = self._energy_on_any_grid(snapshot.bands, steering_vector, ris)
        else:
            if setup.near_field:
                energy = squared_norm(steering_vector @ self.profile.mT.to(dtype)).double()
            else:
                energy = array_energy(self.energy_table, setup.spatial_frequency(cosines), dtype)
            energy, static = energy * squared_norm(ris), steered[..., -1:] * ris
        return RisPath((steered[..., :-1] * ris).sum(-1), energy, static, relative_amplitude(setup, rays))

    def _energy_on_any_grid(
        self, bands: WeightedBands, steering_vector: Tensor, response: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The path's energy and its static component, where they are not products of a slow and a band factor."""
        numerology, dtype = bands.numerology, response.dtype
        doppler = slow_time_response(numerology, self.rates.diff()).to(dtype)
        gain = steering_vector @ self.profile.mT.to(dtype) * doppler
        total = (response.conj() * bands.coupled(bands.coupling(power(gain)), response)).real.sum(-1)
        return total, bands.coupled(bands.coupling(gain), response) / math.sqrt(numerology.symbols)
