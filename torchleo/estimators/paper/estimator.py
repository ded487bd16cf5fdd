"""Algorithm 1 of Saleh et al. with Table I's search settings: its behaviour, weaknesses included, at less cost."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchleo.core.batch import is_shared
from torchleo.core.devices import chunk_size, in_chunks, joined
from torchleo.core.errors import InputError
from torchleo.core.phases import outer_phasor, phasor, power, wrap
from torchleo.estimators.correlation import autocorrelation
from torchleo.estimators.cross_check import cross_check
from torchleo.estimators.fix import Fix, fix_in_chunks
from torchleo.estimators.ml.estimator import maximum_likelihood
from torchleo.estimators.paper.fft_peaks import at_highest, coherent_peak, noncoherent_peak, padded_size
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.directions import to_global, unit_vector
from torchleo.geometry.ranging import range_from_ris
from torchleo.geometry.surface import cosines_of, line_steering
from torchleo.model.parameters import ChannelParameters
from torchleo.model.rays import array_gain, cast_rays, satellite_to_ris
from torchleo.receiver.acquisition import acquire, check_estimable
from torchleo.receiver.demodulation import Demodulator, band_tables, input_scale
from torchleo.signal.bands import Bands
from torchleo.signal.frames import Frames
from torchleo.signal.grid import ResourceGrid
from torchleo.signal.numerology import Numerology
from torchleo.signal.ramps import block_sums, ramp, ramp_tables, table_width
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import slow_time_response

# Table I: the points, rounds and half-widths (m, m/s, rad) of the grid searches.
_GRID_POINTS = 10
_ITERATIONS = 10
_DELAY_SPAN = 5.0
_RATE_SPAN = 7.0
_ANGLE_SPAN = math.radians(45)
# Sub-bands for the refinements. Summing bends the peak by 1/64² of its distance from their centre: under 1 mm.
_REFINEMENT_BANDS = 64
# Pilots that were typed with two or three decimals still count as being of unit modulus.
_PILOT_RIPPLE = 0.01


@torch.no_grad()
def algorithm_1(frames: Frames) -> Fix:
    """The `paper` estimator.

    The algorithm has no covariance or status of its own. They come from the maximum-likelihood fix of the same frames.
    """
    fix = unchecked_fix(frames)
    return cross_check(frames.setup.numerology, fix, fix_in_chunks(maximum_likelihood, acquire(frames)))


def unchecked_fix(frames: Frames) -> Fix:
    """The algorithm's estimates, without a covariance or a status."""
    setup, numerology = frames.setup, frames.setup.numerology
    if not covers(numerology, frames.grid):
        raise InputError("the paper estimator needs a pilot of unit modulus in every cell, and equal prefixes; use ml")
    check_estimable(setup, frames.grid)
    size = setup.profile_bytes + 48 * _REFINEMENT_BANDS * numerology.symbols
    return Fix.cat(list(in_chunks(lambda chosen: _locate(frames[chosen]), len(frames), size, frames.device)))


def covers(numerology: Numerology, grid: ResourceGrid) -> bool:
    """Whether the paper's algorithm is defined for such frames."""
    return grid.ripple <= _PILOT_RIPPLE and not isinstance(numerology.cp_fraction, tuple)


def _locate(frames: Frames) -> Fix:
    """Two passes over the samples, a few frames at a time; the refinements run on their sums, all at once."""
    setup, numerology = frames.setup, frames.setup.numerology
    count, scale = numerology.subcarriers, input_scale(frames)
    if is_shared(frames.pilots):
        # The same pilots as a view of their conjugates, which demodulation would otherwise work out for every frame.
        frames = frames.replace(pilots=frames.pilots[:1].conj_physical().conj())
    narrow = Bands(numerology, max(1, count // _REFINEMENT_BANDS), ResourceGrid.full(numerology.symbols, count))

    known_delay, known_doppler = satellite_to_ris(setup)
    delay, doppler, sums = _coarse_direct(frames, scale, narrow, known_delay, known_doppler)
    delay, doppler = _refine_direct(sums, narrow, delay, doppler, known_doppler)
    direct_gain, ris_delay, sums = _coarse_ris(frames, scale, narrow, delay, doppler)
    azimuth, elevation = _refine_direction(sums.sum(-1), setup)
    ris_delay, ris_gain = _refine_ris(
        sums, narrow, ris_delay, array_gain(setup, unit_vector(azimuth, elevation)[:, None])
    )
    channel = ChannelParameters(delay, ris_delay, doppler, doppler, azimuth, elevation)
    gains = torch.stack([direct_gain, ris_gain], -1) / scale[:, None]
    return _position_fix(setup, channel).replace(channel=channel, gains=gains)


def _coarse_direct(
    frames: Frames, scale: Tensor, bands: Bands, known_delay: Tensor, known_doppler: Tensor
) -> list[Tensor]:
    """Lines 2 and 3: the direct path's delay and Doppler on the FFT's grid, and sub-band sums about them."""
    numerology, demodulate = bands.numerology, Demodulator(frames, scale, known_doppler)
    count, spacing = numerology.subcarriers, numerology.subcarrier_spacing_hz
    advance = -known_doppler[:, None] * numerology.symbol_times(frames.device)
    coarse, fine = ramp_tables(spacing * advance, count, table_width(count))
    doppler_period = 1 / (numerology.carrier_hz * numerology.symbol_period)

    def work(at: slice) -> tuple[Tensor, ...]:
        straight = _times_ramp(demodulate(at), coarse[at], fine[at])
        turns, cycles = coherent_peak(straight)
        delay = known_delay[at] + wrap(turns / spacing - known_delay[at], 1 / spacing)
        cfo = wrap(cycles * doppler_period - known_doppler[at], doppler_period)
        return delay, cfo, block_sums(straight, *band_tables(delay, cfo, None, bands, 0.0))

    delay, cfo, sums = _few_at_a_time(work, frames, 3 * numerology.frame_bytes)
    return [delay, known_doppler + cfo, sums * phasor(numerology.carrier_hz * advance, sums.dtype)[..., None]]


def _coarse_ris(frames: Frames, scale: Tensor, bands: Bands, delay: Tensor, doppler: Tensor) -> list[Tensor]:
    """Lines 5 to 7: the direct path's gain, the RIS path's delay on the FFT's grid, and the residual summed there."""
    # The gain is fitted after demodulating again, or the CFO's inter-carrier interference would stay behind.
    numerology, demodulate = bands.numerology, Demodulator(frames, scale, doppler)
    count, spacing = numerology.subcarriers, numerology.subcarrier_spacing_hz
    advance = -doppler[:, None] * numerology.symbol_times(frames.device)
    coarse, fine = ramp_tables(spacing * advance, count, table_width(count), offset=numerology.carrier_hz * advance)
    direct, size = ramp(-spacing * delay, count), 16 * numerology.symbols * padded_size(count)
    # All chunks share the zeros that pad their residuals.
    most = min(len(frames), chunk_size(size, frames.device, cached=True))
    room = direct.new_zeros(most, numerology.symbols, padded_size(count))

    def work(at: slice) -> tuple[Tensor, ...]:
        straight = _times_ramp(demodulate(at), coarse[at], fine[at])
        gain, padded = (straight.mean(1) * direct[at].conj()).mean(-1), room[: len(straight)]
        residual = torch.sub(straight, (gain[:, None] * direct[at])[:, None], out=padded[..., :count])
        turns = noncoherent_peak(padded, count)
        tables = (one.expand(-1, numerology.symbols, -1) for one in ramp_tables(turns[:, None], count, bands.width))
        return gain, turns, block_sums(residual, *tables)

    gain, turns, sums = _few_at_a_time(work, frames, size)
    return [gain.to(torch.complex128), delay + wrap(turns / spacing - delay, 1 / spacing), sums]


def _few_at_a_time(work: Callable[[slice], tuple[Tensor, ...]], frames: Frames, bytes_per_frame: int) -> list[Tensor]:
    return joined(in_chunks(work, len(frames), bytes_per_frame, frames.device, cached=True))


def _times_ramp(spectrum: Tensor, coarse: Tensor, fine: Tensor) -> Tensor:
    """Multiply in place by the ramp of these `ramp_tables`. One factor after the other is faster than their product."""
    width = fine.shape[-1]
    blocks, rest = divmod(spectrum.shape[-1], width)
    whole = spectrum[..., : blocks * width].unflatten(-1, (blocks, width))
    whole.mul_(coarse[..., :blocks, None]).mul_(fine[..., None, :])
    if rest:
        spectrum[..., -rest:].mul_(coarse[..., -1:] * fine[..., :rest])
    return spectrum


def _refine_direct(sums: Tensor, bands: Bands, delay: Tensor, doppler: Tensor, known_doppler: Tensor) -> list[Tensor]:
    """Equation (18), on sub-band sums."""
    numerology = bands.numerology
    # The FFT sees the delay at mid-frame, but for the known Doppler's share of the range migration.
    centre = delay + (doppler - known_doppler) * numerology.mid_time
    sums = sums.to(torch.complex128) * bands.widths(sums.device).sqrt()
    offsets = SPEED_OF_LIGHT * bands.wavenumbers(sums.device)

    def score(delays: Tensor, dopplers: Tensor) -> Tensor:
        along_band = slow_time_response(numerology, SPEED_OF_LIGHT * (doppler[:, None] - dopplers)) @ sums
        along_band = along_band * outer_phasor((doppler[:, None] - dopplers) * numerology.mid_time, offsets)
        return power(outer_phasor(delays - centre[:, None], offsets) @ along_band.mT)

    return _halving_search(score, [delay, doppler], [_DELAY_SPAN / SPEED_OF_LIGHT, _RATE_SPAN / SPEED_OF_LIGHT])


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
    return _halving_search(score, [level + math.pi / 2, level], [_ANGLE_SPAN, _ANGLE_SPAN])


def _refine_ris(sums: Tensor, bands: Bands, delay: Tensor, response: Tensor) -> tuple[Tensor, Tensor]:
    """Equation (23), on sub-band sums, and the RIS path's gain."""
    numerology = bands.numerology
    along_band = (response.conj()[:, None] @ sums).mT.to(torch.complex128)
    offsets = SPEED_OF_LIGHT * bands.wavenumbers(sums.device) + (numerology.mean_hz - numerology.carrier_hz)

    def correlation(delays: Tensor) -> Tensor:
        return (phasor((delays - delay[:, None])[..., None] * offsets) @ along_band)[..., 0]

    [best] = _halving_search(lambda delays: power(correlation(delays)), [delay], [_DELAY_SPAN / SPEED_OF_LIGHT])
    return best, correlation(best[:, None])[:, 0] / (numerology.subcarriers * power(response).sum(-1))


def _halving_search(score: Callable[..., Tensor], centres: list[Tensor], spans: list[float]) -> list[Tensor]:
    """The paper's iterative grid search: each round centres a grid half as wide on the best point so far."""
    steps = torch.linspace(-1, 1, _GRID_POINTS, dtype=torch.float64, device=centres[0].device)
    for round_ in range(_ITERATIONS):
        axes = [centre[:, None] + steps * (span / 2**round_) for centre, span in zip(centres, spans, strict=True)]
        centres = at_highest(score(*axes), axes)
    return centres


def _position_fix(setup: Setup, channel: ChannelParameters) -> Fix:
    """Line 10."""
    outward = to_global(setup.ris_rotation, unit_vector(channel.azimuth, channel.elevation))
    extra_path = SPEED_OF_LIGHT * (channel.ris_delay - channel.direct_delay)
    position = setup.ris_position + range_from_ris(extra_path, outward, setup.to_satellite)[:, None] * outward
    rays = cast_rays(setup, position[:, None])
    clock_bias = channel.direct_delay - rays.direct_length[:, 0] / SPEED_OF_LIGHT
    return Fix.from_position(
        position,
        clock_bias=wrap(clock_bias, 1 / setup.numerology.subcarrier_spacing_hz),
        cfo=channel.direct_doppler - rays.direct_rate[:, 0] / SPEED_OF_LIGHT,
    )
