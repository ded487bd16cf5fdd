"""Sequences: which user, time and satellite each frame of a stream has, and what the receiver is told of them.

Users follow one another: with n = `Scenario.frames_per_user`, frame i is frame i mod n of user i // n.
"""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchleo.core.phases import wrap
from torchleo.core.streams import Stream
from torchleo.geometry.passage import along_circular_orbit
from torchleo.scenario.scenario import Scenario
from torchleo.signal.frames import Truth
from torchleo.signal.setup import Prior, Setup
from torchleo.simulator.effects.chain import apply_effects
from torchleo.simulator.effects.state import Propagation
from torchleo.simulator.sequence_motion import clock_errors, trajectories

# Words in the names of the draws that belong to the installation, to a satellite, and to a moment.
_OF_SURFACE, _OF_SATELLITE, _OF_MOMENT = ("mounting", "failed pixels"), ("ephemeris",), ("scintillation",)


class Timeline:
    """The frames of `stream` as parts of the scenario's sequences."""

    def __init__(self, scenario: Scenario, stream: Stream) -> None:
        assert scenario.sequence is not None
        self.scenario, self.sequence, self.stream = scenario, scenario.sequence, stream
        schedule = scenario.schedule
        user, row = np.divmod(np.arange(stream.count) + stream.start, scenario.frames_per_user)
        self._user, self._step, self._sat_id = map(self._tensor, (user, schedule.step[row], schedule.sat_id[row]))
        self._link = self._tensor(user * (schedule.satellite.max() + 1) + schedule.satellite[row])
        self._age = self._tensor(schedule.age[row])[:, None]
        self._states = None if schedule.states is None else self._tensor(schedule.states[row])
        self.time = self._step.double() * self.sequence.interval
        self.users = dataclasses.replace(stream, start=int(user[0]), count=int(user[-1] - user[0]) + 1)
        """A stream with one entry for each user among the frames."""
        self.by_user = stream.shared(lambda name: self._user)
        """A stream that gives all frames of a user the same draws."""
        self.by_satellite = stream.shared(lambda name: self._link)
        """Likewise for all frames that a user gets from one satellite."""

    def truth(self, first: Truth) -> Truth:
        """Each frame's, from that of each of `users` at the first step."""
        assert first.clock_bias is not None and first.cfo is not None
        user, step = self._user - self.users.start, self._step
        position, velocity = trajectories(self.sequence, first, self.users)
        bias, cfo = clock_errors(self.sequence, first.clock_bias, first.cfo, self.users)
        return Truth(
            position=position[user, step],
            clock_bias=wrap(bias[user, step], 1 / self.scenario.radio.subcarrier_spacing_hz),
            cfo=cfo[user, step],
            velocity=velocity[user, step] if self.scenario.max_speed > 0 else None,
        )

    def transmitter(self, first: tuple[Tensor, Tensor, Tensor | None]) -> tuple[Tensor, Tensor, Tensor | None]:
        """Its state in each frame, from that at its first frame."""
        if self._states is not None:
            return self._states[:, 0], self._states[:, 1], self._states[:, 2]
        if self.scenario.transmitter is not None:
            return first
        position, velocity, acceleration = along_circular_orbit(first[0], first[1], self._age)
        return position, velocity, None if first[2] is None else acceleration

    def told(self, setup: Setup) -> Setup:
        """`setup` with each frame's time, user and satellite, and with doubts that have grown since the start."""
        changes: dict[str, Any] = {"frame_time": self.time, "user_id": self._user, "sat_id": self._sat_id}
        if setup.prior is not None:
            changes["prior"] = self._widened(setup.prior)
        if (effects := self.scenario.effects).sat_velocity_error:
            variance = effects.sat_position_error**2 + (effects.sat_velocity_error * self._age).square()
            changes["sat_position_sigma"] = variance.sqrt().expand(-1, 3)
        return setup.replace(**changes)

    def with_effects(self, clean: Propagation) -> Propagation:
        """`apply_effects`, with each error drawn once for as long as it lasts, and with the blockage."""
        effects, sequence, stream = self.scenario.effects, self.sequence, self.stream.shared(self._owner)
        if effects.sat_velocity_error:
            # An error of the velocity adds up in the position.
            crept = effects.sat_velocity_error * stream.normal("ephemeris", 2, 3)[:, 1] * self._age
            clean = dataclasses.replace(clean, setup=clean.setup.replace(sat_position=clean.setup.sat_position + crept))
        free = apply_effects(clean, effects, stream)
        if sequence.blockage is None:
            return free
        begin, end = (time - 1e-9 * sequence.interval for time in sequence.blockage)
        clear = (self.time < begin) | (self.time >= end)
        if sequence.blocked == "all":
            gain, gains = free.paths.gain * 0, free.gains * 0
        else:
            loss = {f"{sequence.blocked}_blockage_db": torch.inf}
            blocked = apply_effects(clean, effects.model_copy(update=loss), stream)
            gain, gains = blocked.paths.gain, blocked.gains
        paths = free.paths.replace(gain=free.paths.gain.where(clear[:, None, None], gain))
        return dataclasses.replace(free, paths=paths, gains=free.gains.where(clear[:, None], gains))

    def _owner(self, name: str) -> Tensor | None:
        """Whose draw this is. Echoes last while the user stands, and are new in each frame of one who moves."""
        if any(word in name for word in _OF_SURFACE):
            return self._user
        lasts = self.scenario.max_speed == 0 and not any(word in name for word in _OF_MOMENT)
        return self._link if lasts or any(word in name for word in _OF_SATELLITE) else None

    def _widened(self, prior: Prior) -> Prior:
        """What the prior of the start says of each frame by itself."""
        region, max_cfo = prior.region, prior.max_cfo + self.sequence.cfo_gain_ppm() * 1e-6
        if region is not None:
            climb = self.scenario.max_climb
            speed = region.new_tensor([self.scenario.max_speed] * 2 + [climb])
            region = region + torch.stack([-speed, speed]) * self.time[:, None, None]
        half_period = 0.5 / self.scenario.radio.subcarrier_spacing_hz
        max_clock_bias = (prior.max_clock_bias + max_cfo * self.time).clamp_max(half_period)
        return prior.replace(region=region, max_cfo=max_cfo, max_clock_bias=max_clock_bias)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self.stream.device)


def by_user(scenario: Scenario, stream: Stream) -> Stream:
    """`stream`, with the same draws for all frames of a user."""
    return stream if scenario.sequence is None else Timeline(scenario, stream).by_user
