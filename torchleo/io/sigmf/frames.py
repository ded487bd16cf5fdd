"""The frames of a recording: where each lies in its capture, and which row of the geometry's arrays describes it."""

import dataclasses
import math
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchleo.core.errors import InputError, InputWarning
from torchleo.io.sigmf.recording import START_TIME, Recording
from torchleo.io.sigmf.timing import find_frames, follows, frame_length, has_room_for_two
from torchleo.io.sigmf.waveform import Arrival, Sampler, Windows, from_continuous, rough_frame
from torchleo.model.rays import satellite_to_ris
from torchleo.receiver.fine_synchronisation import cfo_limit
from torchleo.signal.frames import Frames
from torchleo.signal.setup import Setup

# Frames that have pilots of their own are sought one by one, each within this many frame lengths of the last.
_LONGEST_GAP = 8
# NR and LTE send their pilots a whole number of these subframes apart.
_SUBFRAME_SECONDS = 1e-3


@dataclasses.dataclass(frozen=True)
class Place:
    """One frame of a recording."""

    capture: int
    row: int
    """Its index in the arrays that have a frame axis."""
    arrival: Arrival | None = None
    """None until it is read, if its capture has room for one frame only."""
    elapsed: float = 0.0
    """Seconds since the first frame of its capture arrived."""


class RecordedFrames:
    """`rows` is the length of the arrays' frame axis: 1, one for each capture, or one for each frame.

    `describe` gives a row as one frame whose samples are not used.
    """

    def __init__(self, recording: Recording, rows: int, pilots_differ: bool, describe: Callable[[int], Frames]) -> None:
        self.recording, self._describe = recording, describe
        self.row_for_each_frame = rows > len(recording)
        self.places: list[Place] = []
        if 1 < rows < len(recording):
            raise InputError(f"its arrays describe {rows} frames, and the recording has {len(recording)} captures")
        first = describe(0)
        for capture in range(len(recording)):
            row = len(self.places) if self.row_for_each_frame else min(capture, rows - 1)
            arrivals: list[Arrival] = []
            if row < rows and has_room_for_two(recording.length(capture), self._sampler(capture, first)):
                arrivals = self._scan(capture, range(row, rows if self.row_for_each_frame and pilots_differ else row))
            self.places += [
                Place(
                    capture, row + at * self.row_for_each_frame, one, (one.sample - arrivals[0].sample) / recording.rate
                )
                for at, one in enumerate(arrivals)
            ] or [Place(capture, row)]
        if self.row_for_each_frame and len(self.places) != rows:
            raise InputError(f"its arrays describe {rows} frames, and {len(self.places)} were found in the recording")

    def samples(self, places: list[Place], frames: Frames) -> Tensor:
        """The samples at these places, for `frames` that have all else."""
        found, iq, capture = [], np.empty(0), None
        for at, place in enumerate(places):
            frame = frames[at]
            if place.capture != capture:
                iq, capture = self.recording.iq(place.capture), place.capture
            sampler = self._sampler(place.capture, frame)
            arrival = place.arrival or self._arrivals(iq, sampler, frame)[0]
            start_time = self._start_time(place, arrival, frame.setup)
            with np.errstate(all="ignore"):
                found.append(from_continuous(iq, arrival, start_time, sampler, frame.setup, frame.pilots, frames.grid))
        return torch.from_numpy(np.stack(found)).to(frames.device)

    def rough(self, place: Place, frame: Frames) -> Frames:
        """The frame there, cut out by the numerology of `frame`, without any correction that presumes it right."""
        iq, sampler = self.recording.iq(place.capture), self._sampler(place.capture, frame)
        if place.arrival is not None:
            length = frame_length(sampler, place.arrival.doppler)
            iq = iq[max(0, place.arrival.sample - length // 4) : place.arrival.sample + 5 * length // 4]
        arrival = self._arrivals(iq, sampler, frame)[0]
        with np.errstate(all="ignore"):
            windows = Windows(iq, sampler, arrival.sample, arrival.doppler)
            return rough_frame(windows, arrival.doppler, frame.setup, frame.pilots, frame.grid)

    def _sampler(self, capture: int, frame: Frames) -> Sampler:
        return Sampler.of(frame.setup.numerology, frame.grid, self.recording.rate, self.recording.frequencies[capture])

    def _arrivals(self, iq: np.ndarray, sampler: Sampler, frame: Frames) -> list[Arrival]:
        doppler = float(satellite_to_ris(frame.setup)[1])
        with np.errstate(all="ignore"):
            return find_frames(iq, frame.pilots[0].cpu().numpy(), sampler, doppler, cfo_limit(frame.setup))

    def _scan(self, capture: int, rows: range) -> list[Arrival]:
        """All frames of a capture. They have the pilots of each of `rows` in turn, or if it is empty of its start."""
        iq, frame = self.recording.iq(capture), self._describe(rows.start)
        sampler = self._sampler(capture, frame)
        found = self._arrivals(iq, sampler, frame)
        if not rows:
            return found
        found, length = found[:1], frame_length(sampler, found[0].doppler)
        for row in rows[1:]:
            begin = found[-1].sample + length - sampler.size // 2
            if len(iq) - begin < length + sampler.size // 4:
                break
            arrival = self._arrivals(iq[begin : begin + _LONGEST_GAP * length], sampler, self._describe(row))[0]
            if not follows(arrival, found[-1]):
                break
            found.append(arrival._replace(sample=begin + arrival.sample))
        return found

    def _start_time(self, place: Place, arrival: Arrival, setup: Setup) -> float | None:
        """The receiver's clock at the capture's first sample, counted from when this frame was sent."""
        start_time, name = self.recording.start_times[place.capture], self.recording.geometry_path.name
        if start_time is None:
            message = f"{name}: the recording has no {START_TIME}, so its clock bias means nothing"
            warnings.warn(message, InputWarning, stacklevel=2)
            return None
        numerology, sent = setup.numerology, place.elapsed * (1 + arrival.doppler)
        # Each arrival is known to a sample of the band, and the Doppler to half a subcarrier.
        spacing = numerology.subcarrier_spacing_hz
        tolerance = 2 / (spacing * numerology.subcarriers) + sent * spacing / (2 * numerology.rf_hz)
        for period in (numerology.duration, _SUBFRAME_SECONDS):
            if abs(math.remainder(sent, period)) < tolerance:
                return start_time - round(sent / period) * period
        message = (
            f"{name}: frames of one capture lie no whole number of frames or milliseconds apart, so the clock bias of "
            "all but the first means nothing"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        return None
