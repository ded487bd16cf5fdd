"""Lines 5 to 9 of Algorithm 1: subtract the direct path, then find the RIS path's delay and direction."""

import math

import torch
from jaxtyping import Complex128
from torch import Tensor

from torchleo.core.devices import chunk_size, in_chunks, joined
from torchleo.core.phases import phasor, power, wrap
from torchleo.estimators.correlation import autocorrelation
from torchleo.estimators.paper.direct_path import DirectPath
from torchleo.estimators.paper.fft_peaks import noncoherent_peak, padded_size
from torchleo.estimators.paper.grid_search import DELAY_SPAN, halving_search, refinement_bands
from torchleo.estimators.paper.straightening import Straightener
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.directions import unit_vector
from torchleo.geometry.surface import cosines_of, line_steering
from torchleo.model.parameters import ChannelParameters
from torchleo.model.rays import array_gain
from torchleo.signal.bands import Bands
from torchleo.signal.frames import Frames
from torchleo.signal.ramps import block_sums, ramp, ramp_tables
from torchleo.signal.setup import Setup

# Table I: the half-width of the first round's angles.
_ANGLE_SPAN = math.radians(45)


def both_paths(frames: Frames, direct: DirectPath) -> tuple[ChannelParameters, Complex128[Tensor, "frames 2"]]:
    """The channel parameters and the gains, given the direct path's delay and Doppler."""
    setup, bands = frames.setup, refinement_bands(frames.setup.numerology)
    # The gain is fitted after demodulating again, or the CFO's inter-carrier interference would stay behind.
    straighten = Straightener(frames, direct.doppler, keep_carrier=False)
    direct_gain, delay, sums = _on_fft_grid(straighten, bands, direct.delay)
    azimuth, elevation = _refine_direction(sums.sum(-1), setup)
    delay, gain = _refine_delay(sums, bands, delay, array_gain(setup, unit_vector(azimuth, elevation)[:, None]))
    channel = ChannelParameters(direct.delay, delay, direct.doppler, direct.doppler, azimuth, elevation)
    return channel, torch.stack([direct_gain, gain], -1) / straighten.scale[:, None]


def _on_fft_grid(straighten: Straightener, bands: Bands, direct_delay: Tensor) -> list[Tensor]:
    """The direct path's gain, the RIS path's delay on the FFT's grid, and the residual summed there."""
    numerology, frames, device = bands.numerology, len(direct_delay), direct_delay.device
    count, symbols, spacing = numerology.subcarriers, numerology.symbols, numerology.subcarrier_spacing_hz
    direct, size = ramp(-spacing * direct_delay, count), 16 * symbols * padded_size(count)
    # All chunks share the zeros that pad their residuals.
    room = direct.new_zeros(min(frames, chunk_size(size, device, cached=True)), symbols, padded_size(count))

    def work(at: slice) -> tuple[Tensor, ...]:
        straight = straighten(at)
        gain, padded = (straight @ direct[at, :, None].conj()).mean((1, 2)) / count, room[: len(straight)]
        torch.sub(straight, (gain[:, None] * direct[at])[:, None], out=padded[..., :count])
        turns = noncoherent_peak(padded, count)
        tables = (one.expand(-1, symbols, -1) for one in ramp_tables(turns[:, None], count, bands.width))
        return gain, turns, block_sums(padded[..., :count], *tables)

    gain, turns, sums = joined(in_chunks(work, frames, size, device, cached=True))
    return [gain.to(torch.complex128), direct_delay + wrap(turns / spacing - direct_delay, 1 / spacing), sums]


def _refine_direction(along_symbols: Tensor, setup: Setup) -> list[Tensor]:
    """Equation (22), starting from boresight."""
    columns, rows = setup.ris_shape
    on_elements = (along_symbols.conj()[:, None] @ setup.ris_profile).to(torch.complex128).view(-1, columns, rows)
    energy_table = autocorrelation(setup.ris_profile, setup.ris_shape).to(torch.complex128)

    def score(azimuths: Tensor, elevations: Tensor) -> Tensor:
        direction = unit_vector(*torch.broadcast_tensors(azimuths[:, :, None], elevations[:, None, :]))
        frequency = setup.spatial_frequency(cosines_of(direction).flatten(1, 2)).unflatten(1, direction.shape[1:3])
        # The steering along z depends on the elevation alone. That of the elements is a part of that of their lags.
        along_x = line_steering(2 * columns - 1, frequency[..., 0], torch.complex128)
        along_z = line_steering(2 * rows - 1, frequency[:, 0, :, 1], torch.complex128)
        matched = (along_x[..., :columns] * (along_z[..., :rows] @ on_elements.mT)[:, None]).sum(-1)
        return power(matched) / (along_x * (along_z @ energy_table.mT)[:, None]).sum(-1).real

    level = torch.zeros_like(setup.ris_position[:, 0])
    return halving_search(score, [level + math.pi / 2, level], [_ANGLE_SPAN, _ANGLE_SPAN])


def _refine_delay(sums: Tensor, bands: Bands, delay: Tensor, response: Tensor) -> tuple[Tensor, Tensor]:
    """Equation (23), on sub-band sums, and the RIS path's gain."""
    numerology = bands.numerology
    along_band = (response.conj()[:, None] @ sums).mT.to(torch.complex128)
    offsets = SPEED_OF_LIGHT * bands.wavenumbers(sums.device) + (numerology.mean_hz - numerology.carrier_hz)

    def correlation(delays: Tensor) -> Tensor:
        return (phasor((delays - delay[:, None])[..., None] * offsets) @ along_band)[..., 0]

    [best] = halving_search(lambda delays: power(correlation(delays)), [delay], [DELAY_SPAN])
    return best, correlation(best[:, None])[:, 0] / (numerology.subcarriers * power(response).sum(-1))
