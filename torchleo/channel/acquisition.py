"""Frames → Snapshot: find the direct path, remove it from the phases, and sum the subcarriers."""

import math
from collections.abc import Callable

import torch
from jaxtyping import Complex, Complex64, Float, Float64
from torch import Tensor

from torchleo.channel.centring import centred_snapshot, parabola_peak
from torchleo.channel.frames import Frames
from torchleo.channel.numerology import Numerology
from torchleo.channel.ofdm import demodulate
from torchleo.channel.ramps import block_sums, delay_change, ramp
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
# In periods of the slow-time Doppler ambiguity: how far one guess reaches, and how far apart several lie.
_REACH, _SPACING = 0.45, 0.6


@torch.no_grad()
def acquire(frames: Frames) -> Snapshot:
    """The snapshot of each frame.

    The direct path is sought over all delays and the CFOs of `frames.setup.search`, in the middle quarter of the
    symbols. That succeeds from an `snr_db` of about 27 dB at Table I size, below any that gives a position.
    """
    setup = frames.setup
    check_estimable(setup)
    numerology, bands, drift = setup.numerology, Bands.covering(setup), setup.drift()
    reference_delay, reference_doppler = satellite_to_ris(setup)
    scale = input_scale(frames.samples)
    spectrum_of = demodulator(frames, scale)
    delay, doppler = _search(spectrum_of, setup, reference_doppler, drift)

    def compress(at: slice) -> Tensor:
        chosen_drift = None if drift is None else drift[at]
        reference = (delay[at], doppler[at], chosen_drift, bands, nominal_focus(setup))
        blocks = row_blocks(numerology.symbols, 8 * numerology.subcarriers, frames.device)
        return torch.cat([sum_bands(spectrum_of(at, doppler[at], rows), *reference, rows) for rows in blocks], 1)

    data = torch.cat(list(in_chunks(compress, len(frames), 2 * numerology.frame_bytes, frames.device, cached=True)))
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


def demodulator(frames: Frames, scale: Float64[Tensor, " frames"]) -> Callable[..., Tensor]:
    """A function that takes a slice of the frames to their subcarriers, given their Doppler."""

    def conjugate(pilots: Tensor) -> Tensor:
        return compact(pilots).to(torch.complex64).conj().resolve_conj()

    shared = conjugate(frames.pilots) if is_shared(frames.pilots) else None

    def spectrum_of(at: slice, doppler: Tensor, symbols: slice = slice(None)) -> Tensor:
        pilots = conjugate(frames.pilots[at, symbols]) if shared is None else shared[:, symbols]
        return demodulate(frames.samples[at, symbols], pilots, frames.setup.numerology, doppler, scale[at])

    return spectrum_of


def input_scale(samples: Complex[Tensor, "frames symbols samples"]) -> Float64[Tensor, " frames"]:
    """A factor that brings the samples near 1, so that no square of them leaves the range of float32."""
    probe = torch.view_as_real(samples[:, :: max(1, samples.shape[1] // 4)].resolve_conj())
    return probe.abs().amax((1, 2, 3)).double().reciprocal().nan_to_num(1.0, 1.0)


def sum_bands(
    spectrum: Complex64[Tensor, "frames symbols subcarriers"],
    delay: Float64[Tensor, " frames"],
    doppler: Float64[Tensor, " frames"],
    drift: Float64[Tensor, "frames all_symbols"] | None,
    bands: Bands,
    focus: float,
    symbols: slice = slice(None),
) -> Complex64[Tensor, "frames symbols bands"]:
    """Remove a path of this mid-frame delay and Doppler from the phases, and sum each band for the lag `focus`."""
    numerology, device = bands.numerology, spectrum.device
    change = delay_change(numerology, doppler[:, None], drift)[:, 0, symbols]
    start = delay + doppler * numerology.mid_time + focus / SPEED_OF_LIGHT
    sums = block_sums(spectrum, numerology.subcarrier_spacing_hz * (start[:, None] + change), bands.width)
    half_band = (numerology.centre_hz - numerology.carrier_hz) / SPEED_OF_LIGHT
    along_bands = phasor(-focus * (bands.wavenumbers(device) + half_band)) * bands.widths(device).rsqrt()
    return sums * phasor(numerology.carrier_hz * change, sums.dtype)[..., None] * along_bands.to(sums.dtype)


def searched_symbols(numerology: Numerology) -> int:
    """How many symbols the coarse search reads."""
    wanted = max(numerology.symbols // 4, _MIN_SEARCHED_SAMPLES // numerology.subcarriers, 16)
    return min(numerology.symbols, wanted)


def _search(
    spectrum_of: Callable[..., Tensor], setup: Setup, doppler: Tensor, drift: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The mid-frame delay, modulo 1/Δf, and the Doppler of the highest peak of the delay-Doppler map."""
    numerology, device = setup.numerology, setup.device
    count, subcarriers = searched_symbols(numerology), numerology.subcarriers
    rows = slice((numerology.symbols - count) // 2, (numerology.symbols + count) // 2)
    times = centred_times(numerology, device)[rows]
    known_change = -doppler[:, None] * times + (0 if drift is None else drift[:, rows] / SPEED_OF_LIGHT)
    period = 1 / (numerology.centre_hz * numerology.symbol_period)

    def peak_for(cfo: float) -> Tensor:
        slope = numerology.subcarrier_spacing_hz * (known_change - cfo * times)
        # About the middle subcarrier, so that every guess of the CFO sees the same slow-time frequency.
        turn = phasor(numerology.centre_hz * known_change - slope * ((subcarriers - 1) / 2), torch.complex64)

        def work(at: slice) -> tuple[Tensor, Tensor]:
            spectrum = spectrum_of(at, doppler[at] + cfo, rows).mul_(ramp(slope[at], subcarriers))
            return _round_highest_peak(spectrum, turn[at])

        parts = zip(*in_chunks(work, len(setup), 40 * count * subcarriers, device, cached=True), strict=True)
        height, place, cycles = _interpolated(*(torch.cat(part) for part in parts))
        return torch.stack([height, place / subcarriers, cfo + wrap(cycles * period - cfo, period)], -1)

    limit = (setup.search.max_cfo_ppm * 1e-6 + setup.search.max_speed / SPEED_OF_LIGHT) / period
    guesses = 1 if limit <= _REACH else math.ceil(2 * limit / _SPACING)
    peaks = [peak_for((index - (guesses - 1) / 2) * _SPACING * period) for index in range(guesses)]
    found = torch.stack(peaks, 1).nan_to_num(0.0, 0.0, 0.0)
    best = found.take_along_dim(found[..., :1].argmax(1, keepdim=True), 1)[:, 0]
    return best[:, 1] / numerology.subcarrier_spacing_hz, doppler + best[:, 2]


def doppler_peak_heights(profiles: Complex64[Tensor, "frames symbols delays"]) -> Float[Tensor, "frames delays"]:
    """For each delay, the height of its highest Doppler bin, to within 2 dB of the peak between the bins."""
    bins = torch.fft.fft(profiles, dim=1).mT
    # The difference of two neighbours stands in for the bin between them, at no cost of a longer FFT.
    return torch.maximum(power(bins).amax(-1), power(bins.roll(1, -1).sub_(bins)).amax(-1) / 2)


def _round_highest_peak(spectrum: Tensor, turn: Tensor) -> tuple[Tensor, Tensor]:
    """The delay bin of the highest peak, and the symbols at it and at its two neighbours."""
    subcarriers = spectrum.shape[-1]
    profiles = torch.fft.ifft(spectrum, norm="forward").mul_(turn[..., None])
    column = doppler_peak_heights(profiles).argmax(-1)
    around = (column[:, None] + torch.arange(-1, 2, device=column.device)) % subcarriers
    return column, profiles.mT.take_along_dim(around[..., None], 1)


def _interpolated(column: Tensor, symbols: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The peak's height, its delay in bins, and its Doppler in cycles a symbol."""
    near = torch.fft.fft(symbols, n=4 * symbols.shape[-1]).abs()
    row = near[:, 1].argmax(-1)
    before, at, after = near.take_along_dim(row[:, None, None], 2)[..., 0].double().unbind(-1)
    # Between two samples of a sinc, their heights are inversely as their distances from the peak.
    beside = torch.maximum(before, after)
    place = column + torch.sign(after - before) * beside / (at + beside)
    return at, place, (row + parabola_peak(near[:, 1], row)) / near.shape[-1]
