"""The tracks of all users: whose frame is next, the prediction for it, and the smoother's pass back."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import torch
from jaxtyping import Bool, Float64, Int64
from torch import Tensor
from torch.nn import functional

from torchleo.core.batch import Batch
from torchleo.core.errors import InputError
from torchleo.core.limits import check_bytes
from torchleo.fusion.tracking.dynamics import USER, Dynamics
from torchleo.fusion.tracking.kalman import Belief, Transition
from torchleo.signal.setup import Setup

# A satellite that has not been heard for this many seconds gives up its slot.
_FORGOTTEN = 30.0
# Without `sat_id`, a frame is a known satellite's if it lies within these metres of a straight course, and m/s² more.
_SAME_SATELLITE, _GRAVITY = 2e3, 10.0


@dataclasses.dataclass(frozen=True, eq=False)
class Tracks(Batch):
    """All that is kept of each user between frames."""

    belief: Belief
    time: Float64[Tensor, " users"]
    """Of the last frame; -∞ before the first."""
    heard: Float64[Tensor, "users slots 8"]
    """Of each slot's last frame: the time, `sat_id`, and the satellite's position and velocity. Or else NaN."""
    score: Float64[Tensor, " users"]
    """The log odds that the track follows a real path; -∞ if there is no track."""
    presence: Float64[Tensor, " users"]
    """The probability that the last frame had the RIS path."""
    conflicts: Int64[Tensor, " users"]
    """Frames that failed the gate since the RIS path last passed it."""
    unchecked: Int64[Tensor, " users"]
    """Frames since the last search everywhere."""

    @property
    def slots(self) -> int:
        """How many satellites' errors the state has room for."""
        return self.heard.shape[1]


@dataclasses.dataclass(frozen=True)
class Step:
    """From some users' last frames to their next."""

    users: Int64[Tensor, " users"]
    setup: Setup
    before: Tracks
    predicted: Tracks
    slot: Int64[Tensor, " users"]
    forwards: Transition


class Bank:
    """Its memory does not grow with the frames, unless it is to `smooth`."""

    def __init__(self, dynamics: Dynamics, device: torch.device, smooth: bool) -> None:
        self.dynamics, self._device = dynamics, device
        self._ids = np.empty(0)
        self._tracks = self._blank(0, 1)
        self._steps: list[tuple[Tensor, Transition, Tensor]] | None = [] if smooth else None
        self._bytes = 0

    def rounds(self, setup: Setup, sort: bool) -> Iterator[tuple[Int64[Tensor, " users"], Int64[Tensor, " users"]]]:
        """Each user's first frame, then each one's second, and so on: the frames' indices, and their users'."""
        assert setup.frame_time is not None
        time = setup.frame_time.cpu().numpy()
        ids = np.zeros_like(time) if setup.user_id is None else setup.user_id.cpu().numpy()
        if len(new := np.setdiff1d(ids, self._ids)):
            self._ids = np.concatenate([self._ids, new])
            self._tracks = Tracks.cat([self._tracks, self._blank(len(new), self._tracks.slots)])
        by_id = self._ids.argsort()
        user = by_id[self._ids.searchsorted(ids, sorter=by_id)]
        order = np.lexsort((time, user)) if sort else user.argsort(kind="stable")
        user, time = user[order], time[order]
        rank = np.arange(len(user)) - user.searchsorted(user)
        earlier = np.where(rank > 0, np.roll(time, 1), self._tracks.time.cpu().numpy()[user])
        if (back := np.flatnonzero(time < earlier)).size:
            raise InputError(
                f"frame_time goes back from {earlier[back[0]]:.12g} s to {time[back[0]]:.12g} s; sort the frames by "
                "time, or give each receiver a user_id"
            )
        for at in np.split(rank.argsort(kind="stable"), np.bincount(rank).cumsum()[:-1]):
            yield torch.tensor(order[at], device=self._device), torch.tensor(user[at], device=self._device)

    def predict(self, users: Int64[Tensor, " users"], setup: Setup) -> Step:
        """For one frame of each of these users."""
        assert setup.frame_time is not None
        time = setup.frame_time
        sat_id = torch.zeros_like(time) if setup.sat_id is None else setup.sat_id
        now = torch.cat([time[:, None], sat_id[:, None], setup.sat_position, setup.sat_velocity], -1)[:, None]
        same, free = _matches(self._tracks.heard[users], now, by_orbit=setup.sat_id is None)
        if _stands_still(self._tracks.heard[users], now):
            raise InputError("sat_position stays the same as frame_time goes on; give each frame its own")
        if not (same | free).any(-1).all():
            self._add_slot()
            return self.predict(users, setup)
        before, slot = self._tracks[users], (2 * same + free).argmax(-1)
        chosen = slot[:, None] == torch.arange(before.slots, device=slot.device)
        forwards = self.dynamics.transition(before.belief, _elapsed(before, time), setup, chosen & ~same)
        heard = now.where(chosen[..., None], before.heard)
        predicted = before.replace(belief=forwards(before.belief), time=time, heard=heard)
        return Step(users, setup, before, predicted, slot, forwards)

    def commit(self, step: Step, after: Tracks, held: Tensor, holds: Tensor, restarted: Tensor) -> None:
        """Keep the result of a step. `held` and `holds` are whether there was a track to trust, before and after it."""
        if self._steps is not None:
            self._steps.append((step.users, self._backwards(step, held, holds & ~restarted), held))
            self._bytes += 3 * 8 * after.belief.covariance.numel()
            check_bytes(self._bytes, "the smoother's records", "smooth fewer frames at a time")
        _assign(self._tracks, step.users, after)

    def smoothed(self, holds: Bool[Tensor, " users"]) -> tuple[Belief, Bool[Tensor, " frames"]]:
        """Of the user in each committed frame, given all frames; and whether a track reaches that frame."""
        assert self._steps is not None
        table, reached, found = self._tracks.belief.clone(), holds.clone(), []
        for users, backwards, held in reversed(self._steps):
            table = table.resized(backwards.matrix.shape[-1])
            later = table[users]
            found.append((later.resized(USER), reached[users]))
            _assign(table, users, backwards(later))
            reached[users] |= held
        beliefs, flags = zip(*reversed(found), strict=True)
        return Belief.cat(beliefs), torch.cat(flags)

    @property
    def score(self) -> Float64[Tensor, " users"]:
        """Of every track."""
        return self._tracks.score

    def _backwards(self, step: Step, held: Tensor, goes_on: Tensor) -> Transition:
        """A track that ends learns nothing from later frames. Before one begins, it is predicted backwards."""
        belief, none = step.before.belief, torch.zeros_like(step.before.heard[..., 0], dtype=torch.bool)
        ended = Transition(torch.zeros_like(belief.covariance), belief)
        unborn = self.dynamics.transition(belief, -_elapsed(step.before, step.predicted.time), step.setup, none)
        return step.forwards.reversed_for(belief).where(goes_on, ended).where(held, unborn)

    def _blank(self, count: int, slots: int) -> Tracks:
        size, zero = self.dynamics.size(slots), torch.zeros(count, dtype=torch.float64, device=self._device)
        belief = Belief(*(zero.new_zeros(count, size, *more) for more in ((), (size,), (self.dynamics.path_size,))))
        heard = zero.new_full((count, slots, 8), torch.nan)
        return Tracks(belief, zero - torch.inf, heard, zero - torch.inf, zero, zero.long(), zero.long())

    def _add_slot(self) -> None:
        tracks = self._tracks
        heard = functional.pad(tracks.heard, (0, 0, 0, 1), value=torch.nan)
        self._tracks = tracks.replace(belief=tracks.belief.resized(self.dynamics.size(tracks.slots + 1)), heard=heard)


def require_times(setup: Setup) -> None:
    """Refuse frames that have no time."""
    if setup.frame_time is None:
        raise InputError(
            "a track needs frame_time, the seconds of each frame's first sample; add that array to the file, or "
            "simulate a scenario with a sequence, such as drive"
        )


def _elapsed(tracks: Tracks, time: Tensor) -> Tensor:
    return (time - tracks.time).nan_to_num(0.0, 0.0)


def _stands_still(heard: Tensor, now: Tensor) -> bool:
    unmoved = (heard[..., 2:] == now[..., 2:]).all(-1) & (now[..., 5:] != 0).any(-1)
    return bool((unmoved & (heard[..., 0] < now[..., 0])).any())


def _matches(heard: Tensor, now: Tensor, by_orbit: bool) -> tuple[Tensor, Tensor]:
    """Which slots hold the satellite of each frame, and which are free."""
    age = now[..., 0] - heard[..., 0]
    free = ~(age <= _FORGOTTEN)
    if not by_orbit:
        return heard[..., 1] == now[..., 1], free
    miss = torch.linalg.vector_norm(now[..., 2:5] - heard[..., 2:5] - age[..., None] * heard[..., 5:], dim=-1)
    return ~free & (miss < _SAME_SATELLITE + _GRAVITY / 2 * age.square()), free


def _assign(table: Batch, index: Tensor, values: Batch) -> None:
    for name, part in table._parts():
        if isinstance(part, Batch):
            _assign(part, index, getattr(values, name))
        else:
            assert isinstance(part, Tensor)
            part[index] = getattr(values, name)
