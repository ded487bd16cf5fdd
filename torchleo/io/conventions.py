"""Whether a file's samples follow the conventions that it states.

A transmitter of another convention can look like a sound one with another CFO or delay. So one frame of each file is
also read in the other usual ways, and the file is refused if one of those explains clearly more of its energy.
"""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchleo.core.errors import InputError, InputWarning
from torchleo.core.phases import phasor, power
from torchleo.estimators.ml.estimator import Iterations, solve
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.model.rays import satellite_to_ris
from torchleo.receiver.acquisition import acquire, check_estimable, narrowly_searched
from torchleo.receiver.fine_synchronisation import cfo_limit
from torchleo.signal.bands import Bands
from torchleo.signal.frames import Frames
from torchleo.signal.nr import BASE_SPACING_HZ, nr_prefixes
from torchleo.signal.numerology import Numerology
from torchleo.signal.ramps import fast_time_ramp

# A reading whose direct path is weaker than this share of the stated one's is not worth a full fit.
_WORTH_A_FIT = 0.97
# In units of the noise. Chance gains this much about once in 10⁶, beyond a sum over the static component.
_SIGNIFICANT = 30.0
# What a surface's flaws may leave of the RIS path's energy, for another reading to fit by chance.
_RIS_SHARE = 0.05
# The same for the direct path: an error of 1% of a subcarrier in its Doppler.
_DIRECT_SHARE = 3e-4


class Reading(NamedTuple):
    """One frame, taken another way."""

    frame: Frames
    advice: str
    shifts_cfo: bool = False
    """Whether it differs by a phase for each symbol, which only inter-carrier interference tells from a CFO."""


class _Explained(NamedTuple):
    """Energies, in the unit of the samples."""

    total: float
    """What the fit of `ml` explains, static echoes included."""
    static_residual: float
    ris: float
    noise: float


def direct_energy(frame: Frames) -> float:
    """The energy of the strongest static path, in the unit of the samples."""
    snapshot = acquire(narrowly_searched(frame))
    response = torch.nn.functional.normalize(
        snapshot.band_response(torch.zeros_like(snapshot.focus)[:, None]), dim=-1, eps=1e-100
    )
    matched = (snapshot.bands.match(snapshot.data).sum(1, keepdim=True) * response.conj()).sum()
    return float((power(matched) / power(snapshot.scale) / frame.setup.numerology.symbols).nan_to_num(0.0, 0.0))


def readings_of_samples(frame: Frames) -> Iterator[Reading]:
    """The other ways to take time-domain samples whose prefixes are gone."""
    numerology = frame.setup.numerology
    other = dataclasses.replace(numerology, centred=not numerology.centred)
    ramps = [
        fast_time_ramp(one, torch.zeros((), dtype=torch.float64, device=frame.device)) for one in (numerology, other)
    ]
    moved = frame.replace(samples=frame.samples * ramps[0] * ramps[1].conj())
    if numerology.centred:
        yield Reading(moved, "its samples have subcarrier 0 at 0 Hz; give carrier_hz in place of centre_hz")
    else:
        yield Reading(moved, "its samples are centred baseband; give centre_hz in place of carrier_hz")
    centred = frame if numerology.centred else moved
    advice = "its pilots are in the FFT's order; give them lowest subcarrier first (fftshift), with centre_hz"
    yield Reading(centred.replace(pilots=torch.fft.fftshift(frame.pilots, -1)), advice)
    in_time = torch.fft.ifft(frame.samples, norm="ortho") * ramps[0]
    yield Reading(frame.replace(samples=in_time), "its samples are in the frequency domain; name the array spectrum")
    yield from readings_of_timing(frame, lambda other: other, recorded=False)


def readings_of_timing(frame: Frames, cut: Callable[[Frames], Frames], recorded: bool) -> Iterator[Reading]:
    """The other prefixes and symbol phases that a transmitter may have. `cut` makes the samples for other prefixes."""
    numerology = frame.setup.numerology
    timings: list[tuple[Frames, list[str]]] = [(frame, [])]
    scale = numerology.subcarrier_spacing_hz / BASE_SPACING_HZ
    if scale in (1, 2, 4, 8, 16, 32, 64) and np.abs(numerology.prefixes.mean() - 0.071) < 0.01:
        nr = dataclasses.replace(
            numerology, cp_fraction=nr_prefixes(numerology.subcarrier_spacing_hz, numerology.symbols)
        )
        if not np.array_equal(nr.symbol_starts, numerology.symbol_starts):
            advice = (
                "the first prefix of each half millisecond is longer, as in NR; give each symbol's own in cp_fraction"
            )
            with contextlib.suppress(InputError):
                timings.append((cut(frame.replace(setup=frame.setup.replace(numerology=nr))), [advice]))
    for timed, said in timings:
        times = timed.setup.numerology.symbol_times(frame.device)
        for frequency, also_said in _symbol_phases(numerology, recorded):
            if frequency or said:
                turned = timed.replace(samples=timed.samples * phasor(-frequency * times, torch.complex64)[:, None])
                yield Reading(turned, "; and ".join([*said, *also_said]), shifts_cfo=True)


def _symbol_phases(numerology: Numerology, recorded: bool) -> list[tuple[float, list[str]]]:
    """Frequencies f such that symbol l of another transmitter is exp(j2π f t_l) times the stated one's."""
    if numerology.phase_compensation:
        others = [(numerology.rf_hz, "its symbols have no phase compensation; leave out phase_compensation")]
    else:
        others = [
            (-numerology.rf_hz, "each symbol's carrier phase starts afresh, as in NR; add phase_compensation = 1")
        ]
    half_band = numerology.subcarriers // 2 * numerology.subcarrier_spacing_hz
    if recorded and not numerology.phase_compensation:
        if numerology.centred:
            others.append(
                (-half_band, "its transmitter's carrier is subcarrier 0; give carrier_hz in place of centre_hz")
            )
        else:
            centre = f"centre_hz = {numerology.carrier_hz + half_band:.12g}"
            others.append(
                (half_band, f"its transmitter is centred on its carrier; give {centre} in place of carrier_hz")
            )
    return [(0.0, []), *((frequency, [advice]) for frequency, advice in others)]


def check_conventions(stated: Frames, readings: Iterator[Reading], name: str, warn_if_unsure: bool = False) -> None:
    """Refuse a frame that another reading explains clearly better. One that cannot be located at all passes."""
    try:
        check_estimable(stated.setup, stated.grid)
    except InputError:
        stated = narrowly_searched(stated)
        try:
            check_estimable(stated.setup, stated.grid)
        except InputError:
            return
    direct = direct_energy(stated)
    own = functools.cache(lambda: _explained(stated))
    scored = sorted(((direct_energy(one.frame), one) for one in readings), key=lambda pair: -pair[0])
    for energy, reading in scored:
        if not energy > _WORTH_A_FIT * direct:
            return
        other = _explained(reading.frame.replace(setup=reading.frame.setup.replace(search=stated.setup.search)))
        margin = _margin(stated, other, reading.shifts_cfo)
        gained = other.total - own().total
        fewer_echoes = own().static_residual > max(4 * other.static_residual, other.static_residual + margin)
        if gained > margin or (fewer_echoes and gained > -margin):
            raise InputError(f"does not fit the conventions that it states: {reading.advice}")
        if (
            warn_if_unsure
            and "centre_hz =" in reading.advice
            and gained > -margin
            and _moves_cfo(stated, reading.frame)
        ):
            message = f"{name}: its CFO is wrong if {reading.advice}. The signal cannot tell"
            warnings.warn(message, InputWarning, stacklevel=2)
            warn_if_unsure = False


def _explained(frame: Frames) -> _Explained:
    solution = solve(acquire(frame), Iterations())
    snapshot, best = solution.snapshot, solution.best
    energies = [
        power(snapshot.data.to(torch.complex128)).sum() - best.cost[0, 0],
        power(best.static_residual).sum(),
        best.energies[0, 0, 1],
        solution.diagnosis.noise[0],
    ]
    return _Explained(*(torch.stack(energies) / power(snapshot.scale)).nan_to_num(0.0, 0.0, 0.0).tolist())


def _margin(stated: Frames, other: _Explained, shifts_cfo: bool) -> float:
    """How much more a wrong reading may explain, by chance and through the model's own errors."""
    numerology = stated.setup.numerology
    bands = Bands.covering(stated.setup, stated.grid, stated.pilots)
    margin = (_SIGNIFICANT + 2 * bands.size) * other.noise + _RIS_SHARE * other.ris
    if not shifts_cfo:
        return margin
    # Real subcarriers each have their own Doppler shift. On average it is this many spacings from subcarrier 0's.
    offset = numerology.subcarriers / 2 * float(satellite_to_ris(stated.setup)[1]) * (not numerology.centred)
    return margin + other.total * (_DIRECT_SHARE + (math.pi * offset) ** 2 / 2)


def _moves_cfo(stated: Frames, other: Frames) -> bool:
    """Whether two readings' Dopplers differ by over a hundredth of a resolution cell."""
    first, second = (float(acquire(narrowly_searched(frame)).doppler) for frame in (stated, other))
    return SPEED_OF_LIGHT * abs(first - second) > 0.01 * stated.setup.numerology.rate_cell


def warn_of_ambiguities(frames: Frames, name: str) -> None:
    """Say if the grid leaves the clock bias or the CFO known only modulo less than its limit."""
    setup, grid, numerology = frames.setup, frames.grid, frames.setup.numerology
    period = 1 / (grid.comb * numerology.subcarrier_spacing_hz)
    if grid.comb > 1 and (setup.prior is None or float(setup.prior.max_clock_bias.max()) > period / 2):
        cause = f"the pilots lie on a comb of one subcarrier in {grid.comb}"
        warnings.warn(
            f"{name}: {cause}, so the clock bias is known only modulo {period:.4g} s", InputWarning, stacklevel=2
        )
    period = grid.doppler_period / (numerology.mean_hz * numerology.symbol_period)
    if not numerology.ici and cfo_limit(setup) > period / 2:
        message = f"{name}: channel estimates at this symbol rate tell the CFO only modulo {1e6 * period:.3g} ppm"
        warnings.warn(message, InputWarning, stacklevel=2)
