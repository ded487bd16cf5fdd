"""Training data, drawn on the fly."""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import torch
from torch.utils.data import IterableDataset, get_worker_info

from torchleo.core.devices import resolve_device
from torchleo.core.errors import InputError
from torchleo.core.limits import MAX_SNR_DB, check_bytes
from torchleo.core.processes import current_team
from torchleo.core.streams import Stream
from torchleo.learning.data.sources import LabelledFrames, RandomScenario
from torchleo.scenario.scenario import Scenario
from torchleo.signal.frames import Truth
from torchleo.simulator.scene import frame_bytes_of
from torchleo.simulator.sequence import by_user
from torchleo.simulator.shortcut import snapshots_of
from torchleo.simulator.simulation import draw_channel, render_frames

ScenarioLike = Scenario | str | os.PathLike[str] | RandomScenario | LabelledFrames
# A judgement: more workers than any DataLoader is given.
_MAX_WORKERS = 1024
# Each pass over an endless stream starts this many steps after the last: more than any run takes.
_ENDLESS_PASS = 2**32


class SimulatedDataset(IterableDataset):
    """Training data that is simulated on the fly. Give it to a `DataLoader` with `batch_size=None`.

    Each item is a whole batch, as a `Snapshot` or `Frames` with its `Truth`. No example repeats across workers, ranks,
    epochs or splits, and the batches do not depend on the number of workers.

    Example i of a seed and a split is always the same, and batch b holds the examples from b·batch_size on. At step s,
    rank r of w gets batch s·w + r. Each new pass goes on to new steps. The rank comes from `torch.distributed` if that
    is set up, and otherwise from the variables of torchrun or srun.

    Args:
        scenario: a `Scenario`, a preset's name or a TOML file, or several that the batches take in turn.
        snr_db: the whole frame's SNR in dB: one value, or a range that each example's is drawn from uniformly.
        batch_size: examples in a batch, for each rank.
        output: "snapshots", whose `data` is complex64 [batch_size, symbols, bands], or "frames", whose `samples` are
            complex64 [batch_size, symbols, subcarriers]. Snapshots are rendered straight from the paths, unless an
            effect acts on single samples. The `Truth` is float64; its `position` is [batch_size, 3], in metres.
        steps: batches in a pass, for each rank, which is the dataset's length; endless if None.
        seed: chooses the stream of examples.
        split: "train", "validation", or the "test" that `simulate` and `evaluate` draw from.
        first_step: where the stream starts, to resume a run.
        repeat: whether every pass gives the same examples, as validation wants.
        device: where batches are made. With workers, keep it on the CPU.
        transform: a function of the observation and the truth, whose result replaces that pair. It runs where the
            batch is made: in the worker, if there is one.
    """

    def __init__(
        self,
        scenario: ScenarioLike | Sequence[ScenarioLike],
        snr_db: float | tuple[float, float],
        batch_size: int = 64,
        *,
        output: Literal["snapshots", "frames"] = "snapshots",
        steps: int | None = None,
        seed: int = 0,
        split: Literal["train", "validation", "test"] = "train",
        first_step: int = 0,
        repeat: bool = False,
        device: torch.device | str | None = "cpu",
        transform: Callable[[Any, Truth], Any] | None = None,
    ) -> None:
        listed = scenario if isinstance(scenario, Sequence) and not isinstance(scenario, str) else [scenario]
        self.scenarios = [
            one if isinstance(one, RandomScenario | LabelledFrames) else Scenario.load(one) for one in listed
        ]
        self.snr_db = tuple(snr_db) if isinstance(snr_db, list | tuple) else (snr_db, snr_db)
        if not (len(self.snr_db) == 2 and -MAX_SNR_DB <= self.snr_db[0] <= self.snr_db[1] <= MAX_SNR_DB):
            raise InputError(f"snr_db must be a value, or a range from low to high, within ±{MAX_SNR_DB:g}")
        if not self.scenarios or batch_size < 1 or first_step < 0 or (steps is not None and steps < 1):
            raise InputError("give a scenario, a batch_size and steps of 1 or more, and a first_step of 0 or more")
        if output not in ("snapshots", "frames"):
            raise InputError(f"output is {output!r}; choose snapshots or frames")
        if split not in ("train", "validation", "test"):
            raise InputError(f"split is {split!r}; choose train, validation or test")
        self.batch_size, self.output, self.steps, self.transform = batch_size, output, steps, transform
        for one in self.scenarios:
            if isinstance(one, Scenario):
                self._check_size(one)
        self.first_step, self.repeat = first_step, repeat
        self.stream = Stream(seed, split, 0, 2**62, resolve_device(device))
        team = current_team()
        self.rank, self.ranks = _place_in_process_group() or (team.rank, team.size)
        # Workers get a copy of the dataset, so the count of passes has to live in shared memory.
        self._passes = torch.zeros(_MAX_WORKERS, dtype=torch.int64).share_memory_()

    def __iter__(self) -> Iterator[Any]:
        info = get_worker_info()
        worker, workers = (info.id, info.num_workers) if info else (0, 1)
        passes = int(self._passes[worker])
        self._passes[worker::workers] += not self.repeat
        # A process group may have been set up since; a spawned worker has none, and keeps what it was given.
        rank, ranks = _place_in_process_group() or (self.rank, self.ranks)
        own_steps = itertools.islice(self._steps_of_pass(passes), worker, None, workers)
        return (self.batch(step * ranks + rank) for step in own_steps)

    def __len__(self) -> int:
        """Batches in a whole pass, for each rank."""
        if self.steps is None:
            # DataLoader and Lightning take a TypeError to mean that there is no length.
            raise TypeError("an endless SimulatedDataset has no length; give it steps")
        return self.steps

    def __bool__(self) -> bool:
        return True

    @torch.no_grad()
    def batch(self, number: int) -> Any:
        """Make the batch with this number, counted from the start of the stream."""
        source = self.scenarios[number % len(self.scenarios)]
        stream = self.stream[number * self.batch_size : (number + 1) * self.batch_size]
        pair = source.batch(stream) if isinstance(source, LabelledFrames) else self._simulated(number, source, stream)
        return pair if self.transform is None else self.transform(*pair)

    def _simulated(self, number: int, source: Scenario | RandomScenario, stream: Stream) -> tuple[Any, Truth]:
        low, high = self.snr_db
        if isinstance(source, RandomScenario):
            (low, high), source = source.snr_db or self.snr_db, source.drawn(self.stream, number)
            self._check_size(source)
        scene = draw_channel(source, stream, by_user(source, stream).uniform("snr", low=low, high=high))
        return (render_frames if self.output == "frames" else snapshots_of)(source, scene, stream), scene.truth

    def _check_size(self, scenario: Scenario) -> None:
        size = frame_bytes_of(scenario, with_samples=self.output == "frames")
        check_bytes(self.batch_size * size, f"a batch of {self.batch_size}", "make batch_size smaller")

    def _steps_of_pass(self, passes: int) -> range:
        """The steps of the pass that follows `passes` others. A first pass that starts midway is shorter."""
        length = self.steps or _ENDLESS_PASS
        start = (self.first_step // length + passes) * length
        return range(max(start, self.first_step), start + length)


def _place_in_process_group() -> tuple[int, int] | None:
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return torch.distributed.get_rank(), torch.distributed.get_world_size()
    return None
