"""`evaluate` on sequences: a trial is one user's whole sequence, and the filter and the smoother are estimators."""

import dataclasses
import os

import torch

from torchleo.bounds.crlb import free_and_tied_crlb
from torchleo.core.errors import InputError
from torchleo.estimators.fix import Fix
from torchleo.evaluation.job import Block, Job, Record, _as_record, _by_quantity, _judged
from torchleo.fusion.tracking.bound import posterior_bounds
from torchleo.fusion.tracking.dynamics import Motion
from torchleo.fusion.tracking.tracker import Tracker
from torchleo.learning.networks.weights import shipped_weights
from torchleo.locating import Estimator, locate_each
from torchleo.receiver.acquisition import acquire
from torchleo.scenario.scenario import Scenario
from torchleo.signal.frames import Truth
from torchleo.signal.levels import Levels
from torchleo.signal.snapshot import Snapshot
from torchleo.simulator.simulation import draw_channel, frame_stream, simulate

TRACKERS = ("filter", "smoother")
# About this many frames make a block, whose users are tracked side by side.
_BLOCK_FRAMES = 320


@dataclasses.dataclass(frozen=True)
class Tracking:
    """The settings of a tracker among a job's estimators. The job runs it, since it needs whole sequences."""

    smooth: bool
    checkpoint: str | os.PathLike[str] | None
    """The weights of the network that corrects each frame, if one does."""

    def __call__(self, _: object) -> Fix:
        raise InputError("filter and smoother need a scenario with a sequence, such as drive")


def tracker_named(name: object, checkpoint: str | os.PathLike[str] | None) -> Estimator | None:
    """For "filter", "smoother", "learned-filter" and "learned-smoother"."""
    prefix, _, kind = str(name).strip().lower().rpartition("-")
    if prefix not in ("", "learned") or kind not in TRACKERS:
        return None
    weights = (checkpoint or shipped_weights("refinement")) if prefix else None
    return Estimator(Tracking(kind == "smoother", weights), "snapshot")


def motion_of(scenario: Scenario) -> Motion:
    """What a scenario tells the filter: the speed limit, the clock's and the motion's noise, and any delays."""
    sequence, effects = scenario.sequence, scenario.effects
    assert sequence is not None
    delayed = effects.zenith_troposphere_delay or effects.vertical_tec or effects.has_echoes
    return Motion(
        max_speed=scenario.max_speed,
        acceleration_noise=sequence.acceleration_noise if sequence.motion == "white-acceleration" else None,
        cfo_walk_ppb=sequence.cfo_walk_ppb,
        bias_walk_ns=sequence.bias_walk_ns,
        atmosphere_sigma=Motion.atmosphere_sigma if delayed else 0.0,
    )


class SequenceJob(Job):
    """Blocks of whole sequences. Their samples are held only a few frames at a time."""

    @property
    def blocks(self) -> list[Block]:
        """Each has one level, since a tracker holds on to what it has seen."""
        length = self.scenario.frames_per_user
        total, size = self.scenario.sweep.trials * length, max(1, _BLOCK_FRAMES // length) * length
        levels, starts = range(len(self.levels)), range(0, total, size)
        return [Block((level,), start, min(size, total - start)) for level in levels for start in starts]

    @property
    def _copies(self) -> int:
        return 0 if self.shortcut else 1

    @torch.no_grad()
    def run(self, block: Block, device: torch.device) -> Record:
        """As `Job.run`, without `mcrb` and `hybrid`, and with what `SequenceResults` adds."""
        scenario, level = self.scenario, self.levels[block.levels[0]]
        frames, truth = simulate(
            scenario, block.frames, seed=self.seed, device=device, start=block.start, render=False, **level
        )
        assert truth.snr_db is not None
        bounds = [*free_and_tied_crlb(frames, truth), *posterior_bounds(frames, truth, motion_of(scenario), True)]
        names = ("crlb", "crlb_tied", "filter_bound", "smoother_bound")
        record = dict(zip(names, map(_by_quantity, bounds), strict=True)) | {"snr_db": truth.snr_db}
        record["step"] = torch.tensor(scenario.schedule.step).repeat(block.frames // scenario.frames_per_user)
        if self.estimators:
            fixes = self._located(block, device)
            record["bounds"] = torch.stack([record[_bound_of(one)] for one in self.estimators.values()], 1)
            record["velocity_errors"] = torch.stack([fix.velocity - _velocity(truth) for fix in fixes], 1)
            record |= _judged(fixes, frames.setup, truth)
        return _as_record(record, block)

    def _located(self, block: Block, device: torch.device) -> list[Fix]:
        level, stream = self.levels[block.levels[0]], frame_stream(block.frames, self.seed, block.start, device)
        tracked = {name: one.function for name, one in self.estimators.items() if isinstance(one.function, Tracking)}
        singles = {name: one for name, one in self.estimators.items() if name not in tracked}
        motion, size = motion_of(self.scenario), self._frames_at_once
        trackers = {one.checkpoint: Tracker(motion, smooth=True, checkpoint=one.checkpoint) for one in tracked.values()}
        on_frames = any(one.reads == "frames" for one in singles.values())
        located, snapshots, filtered = [], [], {key: list[Fix]() for key in trackers}
        for first in range(0, block.frames, size):
            part = stream[first : first + size]
            observed = self._observed(draw_channel(self.scenario, part, **level), part, [1.0])
            if tracked:
                snapshots.append(acquire(observed.ends[0]) if isinstance(observed, Levels) else next(observed))
            given = snapshots[-1:] if tracked and not on_frames else observed
            located.append(locate_each(list(singles.values()), given))
            if snapshots and (size * len(snapshots) >= _BLOCK_FRAMES or first + size >= block.frames):
                for key, tracker in trackers.items():
                    filtered[key].append(tracker.update(Snapshot.cat(snapshots)))
                snapshots = []
        found = {name: Fix.cat(parts) for name, parts in zip(singles, zip(*located, strict=True), strict=True)}
        for name, one in tracked.items():
            found[name] = trackers[one.checkpoint].smoothed() if one.smooth else Fix.cat(filtered[one.checkpoint])
        return [found[name] for name in self.estimators]


def _bound_of(estimator: Estimator) -> str:
    if not isinstance(estimator.function, Tracking):
        return "crlb"
    return "smoother_bound" if estimator.function.smooth else "filter_bound"


def _velocity(truth: Truth) -> torch.Tensor:
    return torch.zeros_like(truth.position) if truth.velocity is None else truth.velocity
