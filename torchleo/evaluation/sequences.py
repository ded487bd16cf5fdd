"""`evaluate` on sequences: a trial is one user's whole sequence, and the filter and the smoother are estimators."""

import dataclasses
import functools
import os
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from torchleo.bounds.crlb import crlb
from torchleo.core.errors import InputError
from torchleo.core.plotting import literal, new_figure
from torchleo.estimators.fix import REGION_95, Fix, Status
from torchleo.evaluation.figures import add_title, styles
from torchleo.evaluation.job import Block, Job, Record, _as_record, _by_quantity, _judged
from torchleo.evaluation.results import Results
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
        """As `Job.run`, without `mcrb`, and with what `SequenceResults` adds."""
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
        fixes = [found[name] for name in self.estimators]

        frames, truth = simulate(
            self.scenario, block.frames, seed=self.seed, device=device, start=block.start, render=False, **level
        )
        assert truth.snr_db is not None
        alone, *along = map(_by_quantity, [crlb(frames, truth), *posterior_bounds(frames, truth, motion, True)])
        record = {
            "snr_db": truth.snr_db,
            "crlb": alone,
            "bounds": torch.stack(
                [along[tracked[name].smooth] if name in tracked else alone for name in self.estimators], 1
            ),
            "velocity_errors": torch.stack([fix.velocity - _velocity(truth) for fix in fixes], 1),
        }
        return _as_record(record | _judged(fixes, frames.setup, truth), block)


class SequenceResults(Results):
    """`Results` whose trial axis holds each user's frames in turn. Intervals come from resampling whole users.

    `frames` also has `bounds` [level, trial, estimator, 9], which is the posterior bound for the filter and the
    smoother, and `velocity_errors` [level, trial, estimator, 3].
    """

    @functools.cached_property
    def over_time(self) -> list[dict[str, Any]]:
        """The rows of time.csv: the position's statistics over the users, at each step's last frame."""
        assert self.scenario.sequence is not None
        step, rows = self.scenario.schedule.step, []
        for last in np.flatnonzero(np.diff(step, append=step[-1] + 1)):
            at = {name: values[:, last :: len(step)] for name, values in self.frames.items()}
            columns = {
                "rmse": np.sqrt(np.mean(self.magnitudes[:, last :: len(step), :, 0] ** 2, 1)),
                "bound": np.sqrt(np.mean(at["bounds"][..., 0] ** 2, 1)),
                "velocity_rmse": np.sqrt(np.mean(np.sum(at["velocity_errors"] ** 2, -1), 1)),
                "flagged": np.mean(at["status"] != Status.OK, 1),
                "coverage_all": np.mean(at["sigmas"][..., 0] ** 2 <= REGION_95, 1),
            }
            time = round(float(step[last]) * self.scenario.sequence.interval, 9)
            for level, index in np.ndindex(columns["rmse"].shape):
                names = {"estimator": self.estimators[index], "snr_db": float(self.snr_db[level]), "time": time}
                rows.append(names | {name: float(values[level, index]) for name, values in columns.items()})
        return sorted(rows, key=lambda row: (self.estimators.index(row["estimator"]), row["snr_db"]))

    def _row(self, estimator: int, level: int, quantity: int) -> dict[str, Any]:
        bound = np.sqrt(np.mean(self.frames["bounds"][level, :, estimator, quantity] ** 2))
        return super()._row(estimator, level, quantity) | {"crlb": float(bound)}


def time_figure(results: SequenceResults) -> Figure:
    """Position RMSE against time with each estimator's bound, at the lowest, a middle and the highest level."""
    levels = np.unique(results.snr_db)
    levels = levels[np.unique(np.linspace(0, len(levels) - 1, 3).round().astype(int))]
    figure, panels = new_figure(1, len(levels), size=(3.0 + 3.4 * len(levels), 4.0))
    sequence = results.scenario.sequence
    for axes, level in zip(panels, levels, strict=True):
        for name, style in styles(results.estimators).items():
            rows = [row for row in results.over_time if (row["estimator"], row["snr_db"]) == (name, level)]
            time, rmse, bound = np.array([[row[key] for row in rows] for key in ("time", "rmse", "bound")])
            marks = {"markersize": 3, "markevery": len(time) // 50 + 1, "linewidth": 1.2}
            axes.plot(time, rmse, label=literal(name), **style, **marks)  # type: ignore[arg-type]
            axes.plot(time, bound, color=style["color"], linestyle="--", linewidth=0.9)
        axes.plot([], [], color="black", linestyle="--", linewidth=0.9, label="its bound")
        if sequence is not None and sequence.blockage is not None and sequence.blockage[0] <= sequence.duration:
            begin, end = sequence.blockage
            axes.axvspan(begin, min(end, sequence.duration), color="0.9", zorder=0, label="blockage")
        axes.set(xlabel="Time (s)", yscale="log", title=f"{level:.4g} dB")
    panels[0].set_ylabel("Position RMSE (m)")
    add_title(figure, results, "users")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    return figure


def _velocity(truth: Truth) -> torch.Tensor:
    return torch.zeros_like(truth.position) if truth.velocity is None else truth.velocity
