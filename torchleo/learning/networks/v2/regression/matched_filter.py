"""The matched filter of the RIS path on a grid, with the direct path projected out.

Projected out of both the data and the path are: the direct path and its derivative by the delay; whatever grows
linearly over the frame, which is what an error in a Doppler leaves; and, if the receiver expects echoes, the whole
static component.
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from jaxtyping import Complex128, Float64
from torch import Tensor

from torchleo.core.batch import Batch, times_table
from torchleo.core.devices import constant_table
from torchleo.core.phases import norm, orthonormal_pair, power, squared_norm
from torchleo.estimators.correlation import Correlator, dynamic_part, energy_table_of
from torchleo.geometry.surface import cosines_of, line_steering
from torchleo.learning.networks.v2.regression.grid import Grid
from torchleo.signal.snapshot import Snapshot, centred_times, slow_time_response

# A snapshot has unit power, and float32 rounds it by about this much.
_LEAST_NOISE = 1e-13
# In resolution cells. The direct path's response is linear in its delay only this far.
_LONGEST_SHIFT = 0.25


class Response(NamedTuple):
    """The filter's output for a RIS path in each voxel."""

    snr: Float64[Tensor, "frames delays directions"]
    """|⟨path, data⟩|² / (‖path‖²·noise). Noise alone gives 1 on average."""
    dynamic_snr: Float64[Tensor, "frames delays directions"]
    """The same, of the dynamic component alone."""
    expected_snr: Float64[Tensor, "frames delays directions"]
    """What the link budget predicts for a user there."""
    static_gain: Complex128[Tensor, "frames delays directions"]
    """The path's static component, over its sub-band response."""
    direct_delay: Float64[Tensor, "frames delays directions"]
    """In metres, once that path is taken out of the data."""
    direct_variance: Float64[Tensor, "frames delays directions"]
    """What the noise causes in that delay."""


@dataclasses.dataclass(frozen=True, eq=False)
class MatchedFilter(Batch):
    """The tables of a snapshot with one surface. A strong path's peak is too flat for single precision."""

    snapshot: Snapshot
    dynamic: Complex128[Tensor, "frames size elements"]
    static: Complex128[Tensor, "frames size"]
    """These two are as in `Correlation`."""
    trends: Complex128[Tensor, "frames 2 elements"]
    """The profiles' constant and linear parts over the frame."""
    energy_table: Complex128[Tensor, "frames x_lags z_lags"]
    noise: Float64[Tensor, " frames"]
    """The variance of one sum of the snapshot."""
    dynamic_covariance: Complex128[Tensor, "frames size size"]
    """Σ yᴴy over the symbols y of the data's dynamic component."""

    @classmethod
    def of(cls, snapshot: Snapshot, range_rate: Float64[Tensor, " frames"]) -> "MatchedFilter":
        """For a RIS path whose range rate exceeds the direct path's by this much."""
        numerology, profile = snapshot.setup.numerology, snapshot.setup.ris_profile
        times = centred_times(numerology, snapshot.device)
        ramp = (times / torch.linalg.vector_norm(times).clamp_min(1e-30)).to(torch.complex64)
        data = snapshot.data - ramp[:, None] * (ramp @ snapshot.data)[:, None]
        tables = Correlator(snapshot.replace(data=data))(profile, range_rate)
        linear = times_table((ramp * slow_time_response(numerology, range_rate).to(ramp.dtype))[:, None], profile)
        dynamic = data - snapshot.bands.static_part(data)
        coordinates = snapshot.bands.to_coordinates(dynamic).to(torch.complex128)
        return cls(
            snapshot,
            tables.dynamic.to(torch.complex128),
            tables.static_data,
            torch.cat([tables.static_profile[:, None], linear], 1).to(torch.complex128),
            energy_table_of(snapshot, profile).to(torch.complex128),
            _noise_floor(dynamic),
            coordinates.mH @ coordinates,
        )

    def direct_path(self, delay_m: Float64[Tensor, " frames"]) -> tuple[Tensor, Tensor, Tensor]:
        """An orthonormal basis [frames, 2, size] of its response and derivative, and their lengths along it."""
        response, slope = self.snapshot.bands.response_and_slope(delay_m, self.snapshot.focus)
        first, second = orthonormal_pair(response, slope)
        return torch.stack([first, second], 1), norm(response), torch.linalg.vecdot(second, slope).real

    def dynamic_energy(self, basis: Complex128[Tensor, "frames count size"]) -> Float64[Tensor, "frames count"]:
        """The dynamic component's energy along each of these unit responses, over the noise."""
        return torch.linalg.vecdot(basis, basis @ self.dynamic_covariance).real / self.noise[:, None]

    def __call__(
        self,
        grid: Grid,
        direct_delay: Float64[Tensor, " frames"],
        amplitude: Float64[Tensor, "frames delays directions"],
    ) -> Response:
        """With the direct path near this delay. `amplitude` is the link budget's, over that of the direct path."""
        numerology, noise = self.snapshot.setup.numerology, self.noise[:, None, None]
        responses = self.snapshot.band_response(grid.axis(0))
        steered = self._steered(grid, torch.cat([responses @ self.dynamic, self.trends], 1))
        correlation, static_gain = steered[:, :-2], steered[:, -2:-1]
        trend_energy, lengths = power(steered[:, -2:]), squared_norm(responses)[..., None]
        beampattern = self._beamformed(grid, self.energy_table[:, None]).real
        energy = lengths * dynamic_part(beampattern, trend_energy.sum(1, keepdim=True)) + 1e-30
        dynamic_snr = power(correlation) / (energy * noise)

        basis, length, slope = self.direct_path(direct_delay)
        of_data, of_paths = self.static[:, None] @ basis.mH, responses @ basis.mH
        if not self.snapshot.setup.expects_echoes:
            correlation = correlation.addcmul(responses @ (self.static[:, None] - of_data @ basis).mH, static_gain)
            energy = energy.addcmul((lengths - squared_norm(of_paths)[..., None]).clamp_min(0), trend_energy[:, :1])

        direct_energy = power(of_data[..., :1]) + noise
        gain_power = amplitude.square() * (direct_energy / (numerology.symbols * length.square()[:, None, None]))
        expected_snr = gain_power * energy / noise
        # The gain is a Wiener estimate, so that a voxel which the data says little about moves the direct path little.
        gain_variance = gain_power / (1 + expected_snr)
        path = correlation.conj() * static_gain * (gain_variance / noise)
        direct, derivative = (of_data[..., i, None] - path * of_paths[..., i, None] for i in (0, 1))
        metres, limit = (length / slope.clamp_min(1e-30))[:, None, None], _LONGEST_SHIFT * numerology.range_cell
        shift = metres * (derivative * direct.conj()).real / (power(direct) + noise)
        doubt = noise + gain_variance * trend_energy[:, :1] * power(of_paths[..., 1:])
        return Response(
            power(correlation) / (energy * noise),
            dynamic_snr,
            expected_snr,
            path,
            direct_delay[:, None, None] + shift.clamp(-limit, limit),
            (doubt * (metres.square() / (2 * direct_energy))).clamp_max(limit**2),
        )

    def _steered(self, grid: Grid, rows: Complex128[Tensor, "frames rows elements"]) -> Tensor:
        return self._beamformed(grid, rows.unflatten(-1, self.snapshot.setup.ris_shape))

    def _beamformed(self, grid: Grid, tables: Complex128[Tensor, "frames rows x z"]) -> Tensor:
        """Each table times the steering vector of each of the grid's directions: [frames, rows, directions]."""
        setup = self.snapshot.setup
        incidence = cosines_of(setup.incidence)
        along_x, along_z = (
            line_steering(side, (grid.axis(1 + i) + incidence[:, i, None]) * setup.spacing_ratio[i], tables.dtype)
            for i, side in enumerate(tables.shape[2:])
        )
        return torch.einsum("fxi,friz->frxz", along_x, torch.einsum("frij,fzj->friz", tables, along_z)).flatten(2)


def _noise_floor(dynamic: Tensor) -> Float64[Tensor, " frames"]:
    """The median of the dynamic component's delay profile. A window keeps a strong RIS path within a few bins."""
    symbols, bands = dynamic.shape[1:]
    profile = power(torch.fft.fft(dynamic * _hann_window(bands, dynamic.device))).sum(1, dtype=torch.float64)
    # The RIS path fills about four bins, so the median of the others lies two ranks lower.
    median = profile.sort(-1).values[:, max(0, bands // 2 - 2)]
    return (median / max(1, symbols - 2)).clamp_min(_LEAST_NOISE)


@constant_table
def _hann_window(count: int, device: torch.device) -> Tensor:
    """Of unit energy, and with no zero at its ends."""
    window = (torch.arange(1, count + 1, dtype=torch.float32, device=device) * (math.pi / (count + 1))).sin().square()
    return window / torch.linalg.vector_norm(window)
