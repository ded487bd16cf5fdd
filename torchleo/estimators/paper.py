"""Algorithm 1 of Saleh et al. with Table I's search settings: its behaviour, weaknesses included, at less cost."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchleo.core.devices import in_chunks
from torchleo.core.errors import InputError
from torchleo.core.phases import phasor, power, power_of_spent, wrap
from torchleo.estimators.correlation import array_energy, autocorrelation
from torchleo.estimators.cross_check import cross_check
from torchleo.estimators.fix import Fix, fix_in_chunks
from torchleo.estimators.ml.estimator import maximum_likelihood
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.directions import to_global, unit_vector
from torchleo.geometry.ranging import range_from_ris
from torchleo.geometry.surface import cosines_of, steering
from torchleo.model.parameters import ChannelParameters
from torchleo.model.rays import array_gain, cast_rays, satellite_to_ris
from torchleo.receiver.acquisition import acquire
from torchleo.receiver.coarse_search import doppler_peak_heights
from torchleo.receiver.demodulation import Demodulator, band_tables, input_scale
from torchleo.signal.bands import Bands
from torchleo.signal.frames import Frames
from torchleo.signal.grid import ResourceGrid
from torchleo.signal.numerology import Numerology
from torchleo.signal.ramps import block_sums, ramp, ramp_from, ramp_tables, table_width
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import slow_time_response

# Peaks of a coarser FFT that are zoomed into; the tests show that this finds the full FFT's peak.
_ZOOMED_PEAKS = 8
# Table I: the FFT's size, and the points, rounds and half-widths (m, m/s, rad) of the grid searches.
_FFT_SIZE = 2**13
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
def algorithm_1(frames: Frames, ml_fix: Fix | None = None) -> Fix:
    """The `paper` estimator.

    The algorithm has no covariance or status of its own. They come from `ml_fix`, the maximum-likelihood fix of the
    same frames, which is worked out if it is not given.
    """
    setup, numerology = frames.setup, frames.setup.numerology
    if not covers(numerology, frames.grid):
        raise InputError("the paper estimator needs a pilot of unit modulus in every cell, and equal prefixes; use ml")
    if ml_fix is None:
        ml_fix = fix_in_chunks(maximum_likelihood, acquire(frames))
    size = setup.profile_bytes + 16 * _REFINEMENT_BANDS * numerology.symbols
    fix = Fix.cat(list(in_chunks(lambda chosen: _locate(frames[chosen]), len(frames), size, frames.device)))
    return cross_check(numerology, fix, ml_fix)


def covers(numerology: Numerology, grid: ResourceGrid) -> bool:
    """Whether the paper's algorithm is defined for such frames."""
    return grid.ripple <= _PILOT_RIPPLE and not isinstance(numerology.cp_fraction, tuple)


def _locate(frames: Frames) -> Fix:
    """Two passes over the samples, a few frames at a time; the refinements run on their sums, all at once."""
    setup, numerology = frames.setup, frames.setup.numerology
    count, scale = numerology.subcarriers, input_scale(frames)
    narrow = Bands(numerology, max(1, count // _REFINEMENT_BANDS), ResourceGrid.full(numerology.symbols, count))

    def each_chunk(work: Callable[[slice], tuple[Tensor, ...]]) -> list[Tensor]:
        size = 12 * _coarse_size(numerology.symbols) * _coarse_size(count)
        return [
            torch.cat(part)
            for part in zip(*in_chunks(work, len(frames), size, frames.device, cached=True), strict=True)
        ]

    known_delay, known_doppler = satellite_to_ris(setup)
    first_spectrum = Demodulator(frames, scale, known_doppler)
    delay, doppler, sums = each_chunk(
        lambda at: _coarse_direct(first_spectrum(at), narrow, known_delay[at], known_doppler[at])
    )
    delay, doppler = _refine_direct(sums, narrow, delay, doppler, known_doppler)

    # The gain is fitted after demodulating again, or the CFO's inter-carrier interference would stay behind.
    second_spectrum = Demodulator(frames, scale, doppler)
    direct_gain, ris_delay, sums = each_chunk(
        lambda at: _coarse_ris(second_spectrum(at), narrow, delay[at], doppler[at])
    )
    azimuth, elevation = _refine_direction(sums.sum(-1), setup)
    ris_delay, ris_gain = _refine_ris(
        sums, narrow, ris_delay, array_gain(setup, unit_vector(azimuth, elevation)[:, None])
    )
    channel = ChannelParameters(delay, ris_delay, doppler, doppler, azimuth, elevation)
    gains = torch.stack([direct_gain, ris_gain], -1) / scale[:, None]
    return _position_fix(setup, channel).replace(channel=channel, gains=gains)


def _coarse_direct(spectrum: Tensor, bands: Bands, known_delay: Tensor, known_doppler: Tensor) -> tuple[Tensor, ...]:
    """Lines 2 and 3: the direct path's delay and Doppler on the FFT's grid, and sub-band sums about them."""
    numerology = bands.numerology
    spacing, times = numerology.subcarrier_spacing_hz, numerology.symbol_times(spectrum.device)
    straight = ramp(-spacing * known_doppler[:, None] * times, numerology.subcarriers).mul_(spectrum)
    delay, doppler = _fft_peak(straight, numerology)
    delay = known_delay + wrap(delay - known_delay, 1 / spacing)
    doppler = known_doppler + wrap(doppler - known_doppler, 1 / (numerology.carrier_hz * numerology.symbol_period))
    tables = band_tables(delay - known_doppler * numerology.mid_time, doppler, None, bands, 0.0)
    return delay, doppler, block_sums(spectrum, *tables)


def _coarse_ris(spectrum: Tensor, bands: Bands, delay: Tensor, doppler: Tensor) -> tuple[Tensor, ...]:
    """Lines 5 to 7: the direct path's gain, the RIS path's delay on the FFT's grid, and the residual summed there."""
    numerology = bands.numerology
    count, spacing = numerology.subcarriers, numerology.subcarrier_spacing_hz
    advance = -doppler[:, None] * numerology.symbol_times(spectrum.device)
    coarse, fine = ramp_tables(spacing * advance, count, table_width(count))
    coarse = coarse * phasor(numerology.carrier_hz * advance, torch.complex64)[..., None]
    residual = spectrum.mul_(ramp_from(coarse, fine, count))
    direct = ramp(-spacing * delay, count)
    gain = (residual.mean(1) * direct.conj()).mean(-1)
    residual.sub_((gain[:, None] * direct)[:, None])
    ris_delay = delay + wrap(_noncoherent_peak(residual) / spacing - delay, 1 / spacing)
    sums = block_sums(residual, *ramp_tables(spacing * ris_delay[:, None].expand_as(advance), count, bands.width))
    return gain.to(torch.complex128), ris_delay, sums


def _fft_size(count: int) -> int:
    return max(_FFT_SIZE, 1 << (count - 1).bit_length())


def _coarse_size(count: int) -> int:
    return min(_fft_size(count), 1 << (2 * count - 1).bit_length())


def _noncoherent_peak(residual: Tensor) -> Tensor:
    """Equation (21) on the 8192-point grid, in periods of 1/Δf: a coarser FFT, and a zoom on its highest points."""
    count = residual.shape[-1]
    size, coarse = _fft_size(count), _coarse_size(count)
    heights = power_of_spent(torch.fft.ifft(residual, n=coarse, norm="forward")).sqrt_().sum(1)
    ratio = size // coarse
    bins = ratio * heights.topk(min(_ZOOMED_PEAKS, count)).indices[..., None]
    turns = (bins + torch.arange(1 - ratio, ratio, device=bins.device)).flatten(1).double() / size
    return _at_highest(power(ramp(turns, count) @ residual.mT).sqrt_().sum(-1), [turns])[0]


def _fft_peak(spectrum: Tensor, numerology: Numerology) -> tuple[Tensor, Tensor]:
    """Equation (17): the peak of the 8192×8192 FFT, from a twice oversampled one and a zoom onto its grid."""
    counts = spectrum.shape[1:]
    fine = [_fft_size(count) for count in counts]
    coarse = [_coarse_size(count) for count in counts]
    profiles = torch.fft.ifft(spectrum, n=coarse[1], norm="forward")
    rough = torch.cat([doppler_peak_heights(torch.fft.fft(part, dim=1).mT) for part in profiles.split(1024, -1)], -1)
    columns = rough.topk(min(4 * _ZOOMED_PEAKS, coarse[1])).indices
    heights = power(torch.fft.fft(profiles.mT.take_along_dim(columns[..., None], 1), n=coarse[0]))
    column, row = _at_highest(
        heights, [columns, torch.arange(coarse[0], device=columns.device).expand(len(columns), -1)]
    )
    zooms = []
    for index, size, points in zip((row, column), fine, coarse, strict=True):
        ratio = size // points
        bins = ratio * index[:, None] + torch.arange(-2 * ratio, 2 * ratio + 1, device=index.device)
        zooms.append(bins.double() / size)
    cycles, turns = zooms
    zoomed = power(ramp(-cycles, counts[0]) @ (ramp(turns, counts[1]) @ spectrum.mT).mT)
    cycles, turns = _at_highest(zoomed, zooms)
    return turns / numerology.subcarrier_spacing_hz, cycles / (numerology.carrier_hz * numerology.symbol_period)


def _refine_direct(sums: Tensor, bands: Bands, delay: Tensor, doppler: Tensor, known_doppler: Tensor) -> list[Tensor]:
    """Equation (18), on sub-band sums."""
    numerology = bands.numerology
    # The FFT sees the delay at mid-frame, but for the known Doppler's share of the range walk.
    mid_delay = delay - known_doppler * numerology.mid_time
    sums = sums.to(torch.complex128) * bands.widths(sums.device).sqrt()
    wavenumbers = bands.wavenumbers(sums.device)

    def score(delays: Tensor, dopplers: Tensor) -> Tensor:
        along_band = slow_time_response(numerology, SPEED_OF_LIGHT * (doppler[:, None] - dopplers)) @ sums
        delays_m = delays[:, :, None] - dopplers[:, None, :] * numerology.mid_time - mid_delay[:, None, None]
        return power((phasor(SPEED_OF_LIGHT * delays_m[..., None] * wavenumbers) * along_band[:, None]).sum(-1))

    return _halving_search(score, [delay, doppler], [_DELAY_SPAN / SPEED_OF_LIGHT, _RATE_SPAN / SPEED_OF_LIGHT])


def _refine_direction(along_symbols: Tensor, setup: Setup) -> list[Tensor]:
    """Equation (22), starting from boresight."""
    on_elements = (along_symbols.conj()[:, None] @ setup.ris_profile).mT.to(torch.complex128)
    energy_table = autocorrelation(setup.ris_profile, setup.ris_shape)

    def score(azimuths: Tensor, elevations: Tensor) -> Tensor:
        direction = unit_vector(*torch.broadcast_tensors(azimuths[:, :, None], elevations[:, None, :]))
        frequency = setup.spatial_frequency(cosines_of(direction).flatten(1, 2))
        matched = power(steering(setup.ris_shape, frequency, torch.complex128) @ on_elements)[..., 0]
        return (matched / array_energy(energy_table, frequency)).unflatten(1, (_GRID_POINTS, _GRID_POINTS))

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
        centres = _at_highest(score(*axes), axes)
    return centres


def _at_highest(scores: Tensor, axes: list[Tensor]) -> list[Tensor]:
    """The value on each axis at which a frame's grid of scores is highest."""
    index = scores.flatten(1).argmax(-1, keepdim=True)
    found = []
    for axis in reversed(axes):
        found.append(axis.gather(1, index % axis.shape[1])[:, 0])
        index = index // axis.shape[1]
    return found[::-1]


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
