"""The other ways to read a frame, each with the advice that goes with it."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchleo.core.errors import InputError
from torchleo.core.phases import phasor
from torchleo.signal.frames import Frames
from torchleo.signal.nr import BASE_SPACING_HZ, nr_prefixes
from torchleo.signal.numerology import Numerology
from torchleo.signal.ramps import fast_time_ramp


class Reading(NamedTuple):
    """One frame, taken another way."""

    frame: Frames
    advice: str
    shifts_cfo: bool = False
    """Whether it differs by a phase for each symbol, which only inter-carrier interference tells from a CFO."""
    only_centred: bool = False
    """Whether all that it changes is to put the RF carrier in the middle of the band."""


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
                only_centred = frequency == numerology.subcarriers // 2 * numerology.subcarrier_spacing_hz and not said
                yield Reading(turned, "; and ".join([*said, *also_said]), shifts_cfo=True, only_centred=only_centred)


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
