"""Frames → Snapshot: find the direct path, remove it from the phases, and sum the subcarriers."""

import math
from collections.abc import Callable

import torch
from jaxtyping import Complex, Complex64, Float, Float64
from torch import Tensor

from torchleo.channel.centring import centred_snapshot, parabola_peak
from torchleo.channel.frames import Frames
from torchleo.channel.numerology import Numerology
from torchleo.channel.ramps import block_sums, delay_change, fast_time_ramp, ramp_from, ramp_tables, table_width
from torchleo.channel.setup import Setup
from torchleo.channel.snapshot import Bands, Snapshot, centred_times, nominal_focus
from torchleo.core.batch import compact, is_shared
from torchleo.core.devices import in_chunks, row_blocks
from torchleo.core.errors import InputError
from torchleo.core.phases import phasor, power, wrap
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.directions import dot, length_and_direction

_MIN_SIDE = 4
_MIN_SEARCHED_SAMPLES = 128_000
_SHORTLIST = 128
# In periods of the slow-time Doppler ambiguity: how far one guess reaches, and how far apart several lie.
_REACH, _SPACING = 0.45, 0.6


@torch.no_grad()
def acquire(frames: Frames) -> Snapshot:
    """The snapshot of each frame.

    The direct path is sought over all delays and the CFOs of `frames.setup.search`, in the middle quarter of the
    symbols. That succeeds from an `snr_db` of about 25 dB at Table I size, below any that gives a position.
    """
    setup = frames.setup
    check_estimable(setup)
    numerology, bands, drift = setup.numerology, Bands.covering(setup), setup.drift()
    reference_delay, reference_doppler = satellite_to_ris(setup)
    scale = input_scale(frames.samples)

    def sum_bands(chosen: slice) -> tuple[Tensor, Tensor, Tensor]:
        part, part_drift = frames[chosen], None if drift is None else drift[chosen]
        delay, doppler = _search(part, scale[chosen], reference_doppler[chosen], part_drift)
        spectrum_of = demodulator(part, scale[chosen], doppler)
        coarse, fine = band_tables(delay, doppler, part_drift, bands, nominal_focus(setup))
        blocks = row_blocks(numerology.symbols, 8 * numerology.subcarriers, frames.device)

        def sum_few(at: slice) -> Tensor:
            sums = [block_sums(spectrum_of(at, rows), coarse[at, rows], fine[at, rows]) for rows in blocks]
            return torch.cat(sums, 1)

        sums = in_chunks(sum_few, len(part), 3 * numerology.frame_bytes, frames.device, cached=True)
        return torch.cat(list(sums)), delay, doppler

    table_bytes = 64 * (numerology.symbols * (bands.width + bands.count) + numerology.subcarriers)
    parts = zip(*in_chunks(sum_bands, len(frames), table_bytes, frames.device, cached=True), strict=True)
    data, delay, doppler = (torch.cat(part) for part in parts)
    expected = reference_delay - reference_doppler * setup.numerology.mid_time
    delay = expected + wrap(delay - expected, 1 / setup.numerology.subcarrier_spacing_hz)
    return centred_snapshot(data, delay, doppler, bands, setup, scale)


def check_estimable(setup: Setup) -> None:
    """Refuse frames too small to tell noise from signal, and a search wider than the delays can tell apart."""
    numerology = setup.numerology
    if min(numerology.subcarriers, numerology.symbols) < _MIN_SIDE:
        raise InputError(
            f"estimators need at least {_MIN_SIDE} subcarriers and {_MIN_SIDE} symbols; "
            f"these frames have K = {numerology.subcarriers} and L = {numerology.symbols}"
        )
    unambiguous = SPEED_OF_LIGHT / numerology.subcarrier_spacing_hz
    if setup.search.max_extra_path > unambiguous / 2:
        raise InputError(
            f"max_extra_path is {setup.search.max_extra_path:g} m, but this subcarrier spacing tells "
            f"paths apart only within ±{unambiguous / 2:.0f} m"
        )


def satellite_to_ris(setup: Setup) -> tuple[Float64[Tensor, " frames"], Float64[Tensor, " frames"]]:
    """τ_sr and ν_sr, the known values about which the user's delays and Dopplers are unwrapped."""
    length, towards = length_and_direction(setup.to_satellite)
    return length / SPEED_OF_LIGHT, -dot(setup.sat_velocity, towards) / SPEED_OF_LIGHT


def demodulator(
    frames: Frames, scale: Float64[Tensor, " frames"], doppler: Float64[Tensor, " frames"]
) -> Callable[..., Tensor]:
    """Equation (13) for a slice of the frames: `scale` times the unitary DFT, less the pilots and one Doppler."""

    def conjugate(pilots: Tensor) -> Tensor:
        return compact(pilots).to(torch.complex64).conj().resolve_conj()

    numerology = frames.setup.numerology
    shared = conjugate(frames.pilots) if is_shared(frames.pilots) else None
    factor = fast_time_ramp(numerology, -doppler) * (scale / math.sqrt(numerology.subcarriers))[:, None]
    factor = factor[:, None].to(frames.samples.dtype)

    def spectrum_of(at: slice, symbols: slice = slice(None)) -> Tensor:
        pilots = conjugate(frames.pilots[at, symbols]) if shared is None else shared[:, symbols]
        return torch.fft.fft((frames.samples[at, symbols] * factor[at]).to(torch.complex64)).mul_(pilots)

    return spectrum_of


def input_scale(samples: Complex[Tensor, "frames symbols samples"]) -> Float64[Tensor, " frames"]:
    """A factor that brings the samples near 1, so that no square of them leaves the range of float32."""
    probe = torch.view_as_real(samples[:, :: max(1, samples.shape[1] // 4)].resolve_conj())
    return probe.abs().amax((1, 2, 3)).double().reciprocal().nan_to_num(1.0, 1.0)


def band_tables(
    delay: Float64[Tensor, " frames"],
    doppler: Float64[Tensor, " frames"],
    drift: Float64[Tensor, "frames symbols"] | None,
    bands: Bands,
    focus: float,
) -> tuple[Complex64[Tensor, "frames symbols bands"], Complex64[Tensor, "frames symbols width"]]:
    """For `block_sums`: to remove a path of this mid-frame delay and Doppler, and sum in phase at lag `focus`."""
    numerology, device = bands.numerology, delay.device
    change = delay_change(numerology, doppler[:, None], drift)[:, 0]
    start = delay + doppler * numerology.mid_time + focus / SPEED_OF_LIGHT
    slope = numerology.subcarrier_spacing_hz * (start[:, None] + change)
    coarse, fine = ramp_tables(slope, numerology.subcarriers, bands.width)
    half_band = (numerology.centre_hz - numerology.carrier_hz) / SPEED_OF_LIGHT
    along_bands = phasor(-focus * (bands.wavenumbers(device) + half_band)) * bands.widths(device).rsqrt()
    return coarse * phasor(numerology.carrier_hz * change, fine.dtype)[..., None] * along_bands.to(fine.dtype), fine


def searched_symbols(numerology: Numerology) -> int:
    """How many symbols the coarse search reads."""
    wanted = max(numerology.symbols // 4, _MIN_SEARCHED_SAMPLES // numerology.subcarriers, 16)
    return min(numerology.symbols, wanted)


def _search(frames: Frames, scale: Tensor, doppler: Tensor, drift: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mid-frame delay, modulo 1/Δf, and the Doppler of the highest peak of the delay-Doppler map."""
    setup, numerology, device = frames.setup, frames.setup.numerology, frames.device
    count, subcarriers = searched_symbols(numerology), numerology.subcarriers
    rows = slice((numerology.symbols - count) // 2, (numerology.symbols + count) // 2)
    times = centred_times(numerology, device)[rows]
    known_change = -doppler[:, None] * times + (0 if drift is None else drift[:, rows] / SPEED_OF_LIGHT)
    period = 1 / (numerology.centre_hz * numerology.symbol_period)

    def peak_for(cfo: float) -> Tensor:
        slope = numerology.subcarrier_spacing_hz * (known_change - cfo * times)
        # About the middle subcarrier, so that every guess of the CFO sees the same slow-time frequency.
        turn = phasor(numerology.centre_hz * known_change - slope * ((subcarriers - 1) / 2), torch.complex64)
        coarse, fine = ramp_tables(slope, subcarriers, table_width(subcarriers))
        coarse, spectrum_of = coarse * turn[..., None], demodulator(frames, scale, doppler + cfo)

        def work(at: slice) -> tuple[Tensor, Tensor]:
            return _round_highest_peak(spectrum_of(at, rows).mul_(ramp_from(coarse[at], fine[at], subcarriers)))

        parts = zip(*in_chunks(work, len(frames), 48 * count * subcarriers, device, cached=True), strict=True)
        height, place, cycles = _interpolated(*(torch.cat(part) for part in parts))
        return torch.stack([height, place / subcarriers, cfo + wrap(cycles * period - cfo, period)], -1)

    limit = (setup.search.max_cfo_ppm * 1e-6 + setup.search.max_speed / SPEED_OF_LIGHT) / period
    guesses = 1 if limit <= _REACH else math.ceil(2 * limit / _SPACING)
    peaks = [peak_for((index - (guesses - 1) / 2) * _SPACING * period) for index in range(guesses)]
    found = torch.stack(peaks, 1).nan_to_num(0.0, 0.0, 0.0)
    best = found.take_along_dim(found[..., :1].argmax(1, keepdim=True), 1)[:, 0]
    return best[:, 1] / numerology.subcarrier_spacing_hz, doppler + best[:, 2]


def doppler_peak_heights(bins: Complex64[Tensor, "frames delays dopplers"]) -> Float[Tensor, "frames delays"]:
    """For each delay, the height of its highest Doppler bin, to within 2 dB of the peak between the bins."""
    # The difference of two neighbours stands in for the bin between them, at no cost of a longer FFT.
    return torch.maximum(power(bins).amax(-1), power(bins.roll(1, -1).sub_(bins)).amax(-1) / 2)


def _round_highest_peak(spectrum: Tensor) -> tuple[Tensor, Tensor]:
    """The delay bin of the highest peak, and the inverse DFT of the symbols at it and at its two neighbours."""
    symbols, subcarriers = spectrum.shape[1:]
    bins = torch.fft.ifft2(spectrum, norm="forward")
    # The largest real or imaginary part is cheap to find, and close enough to draw up a shortlist of delays.
    parts = torch.view_as_real(bins).flatten(-2)
    rough = torch.maximum(parts.amax(1), -parts.amin(1))
    shortlist = torch.maximum(rough[:, ::2], rough[:, 1::2]).topk(min(_SHORTLIST, subcarriers), sorted=False).indices
    heights = doppler_peak_heights(bins.gather(2, shortlist[:, None].expand(-1, symbols, -1)).mT)
    column = shortlist.gather(1, heights.argmax(-1, keepdim=True))
    around = (column + torch.arange(-1, 2, device=column.device)) % subcarriers
    return column[:, 0], bins.mT.take_along_dim(around[..., None], 1)


def _interpolated(column: Tensor, bins: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The peak's height, its delay in bins, and its Doppler in cycles a symbol."""
    near = torch.fft.fft(torch.fft.fft(bins, norm="forward"), n=4 * bins.shape[-1]).abs()
    row = near[:, 1].argmax(-1)
    before, at, after = near.take_along_dim(row[:, None, None], 2)[..., 0].double().unbind(-1)
    # Between two samples of a sinc, their heights are inversely as their distances from the peak.
    beside = torch.maximum(before, after)
    place = column + torch.sign(after - before) * beside / (at + beside)
    return at, place, (row + parabola_peak(near[:, 1], row)) / near.shape[-1]
