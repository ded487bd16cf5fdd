"""Sources of batches besides a fixed scenario: one whose settings are drawn anew, or a file of labelled frames."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

from torchleo.core.errors import InputError
from torchleo.core.limits import check_bytes
from torchleo.core.streams import Stream
from torchleo.io.reading import FrameFile
from torchleo.receiver.acquisition import acquire
from torchleo.scenario.scenario import Scenario
from torchleo.signal.frames import Truth
from torchleo.signal.snapshot import Snapshot
from torchleo.simulator.prior import with_prior

_DRAWS = ("uniform", "log_uniform", "choice")
# One frame of a file in this many is kept for validation.
_VALIDATION_STRIDE = 10


@dataclasses.dataclass(frozen=True)
class RandomScenario:
    """A scenario that is drawn for each batch. Its tables may hold draws, such as {"uniform": [64, 256]}."""

    load: Callable[..., Scenario]
    """Makes a scenario of the tables, once they are drawn."""
    tables: tuple[Mapping[str, Any], ...]
    snr_db: tuple[float, float] | None
    """In place of the dataset's."""

    def drawn(self, stream: Stream, batch: int) -> Scenario:
        """That of a batch of this stream, whatever its size."""
        own = Stream(stream.seed, stream.split, batch, 1, torch.device("cpu"))
        return self.load(*(drawn(table, own, f"table {index}") for index, table in enumerate(self.tables)))


def has_draws(value: Any) -> bool:
    """Whether a setting, or any within a table or a list, is drawn."""
    if isinstance(value, Mapping):
        return any(key in _DRAWS or has_draws(part) for key, part in value.items())
    return isinstance(value, list | tuple) and any(map(has_draws, value))


def drawn(value: Any, stream: Stream, name: str) -> Any:
    """`value` with each of its draws made. Each takes its random number by its own place, so none moves another."""
    if not has_draws(value):
        return value
    if not isinstance(value, Mapping):
        return [drawn(part, stream, f"{name}.{index}") for index, part in enumerate(value)]
    if not any(key in _DRAWS for key in value):
        return {key: drawn(part, stream, f"{name}.{key}") for key, part in value.items()}
    key, (kind, among), share = name.partition(".")[2], next(iter(value.items())), float(stream.uniform(name))
    if len(value) > 1 or not isinstance(among, list | tuple) or not among:
        raise InputError(f"{key}: a draw is one of {', '.join(_DRAWS)} with a list, as in {{ uniform = [1, 2] }}")
    if kind == "choice":
        return drawn(among[int(share * len(among))], stream, f"{name}.choice")
    if (
        len(among) != 2
        or any(type(end) not in (int, float) for end in among)
        or not -math.inf < among[0] <= among[1] < math.inf
    ):
        raise InputError(f"{key}: {kind} takes two finite numbers, the lower first, not {among!r:.60}")
    whole = all(isinstance(end, int) for end in among)
    low, high = among[0], among[1] + whole
    if kind == "log_uniform" and low <= 0:
        raise InputError(f"{key}: log_uniform takes numbers above 0, not {among!r:.60}")
    number = low + share * (high - low) if kind == "uniform" else low * (high / low) ** share
    return min(math.floor(number), among[1]) if whole else number


@dataclasses.dataclass(frozen=True)
class LabelledFrames:
    """The snapshots of a frame file and their truth, in memory."""

    snapshot: Snapshot
    truth: Truth

    @classmethod
    def read(cls, path: Path, scenario: Scenario | None) -> "LabelledFrames":
        """A scenario gives the frames its prior, as in `locate`."""
        snapshots, truths = [], []
        with FrameFile(path) as file:
            if len(file) < _VALIDATION_STRIDE:
                raise InputError(f"{path}: training needs {_VALIDATION_STRIDE} frames or more, not {len(file)}")
            for block in file.blocks():
                frames, truth = file.read(block)
                if truth is None:
                    raise InputError(f"{path}: has no labels to train on: the array true_position is missing")
                snapshots.append(
                    acquire(
                        frames.replace(setup=frames.setup if scenario is None else with_prior(frames.setup, scenario))
                    )
                )
                truths.append(truth)
                size = frames.setup.profile_bytes + 8 * snapshots[0].data[0].numel()
                check_bytes(len(file) * size, f"the snapshots of {path}", "split it into several sources")
        return cls(Snapshot.cat(snapshots), Truth.cat(truths))

    def batch(self, stream: Stream) -> tuple[Snapshot, Truth]:
        """One frame at random for each of the stream's, from the stream's own part of the file."""
        share, held = stream.uniform("frame of the file").cpu(), len(self.truth) // _VALIDATION_STRIDE
        if stream.split == "train":
            index = (share * (len(self.truth) - held)).long()
            index += index // (_VALIDATION_STRIDE - 1)
        else:
            index = ((share * held).long() + 1) * _VALIDATION_STRIDE - 1
        return self.snapshot[index].to(stream.device), self.truth[index].to(stream.device)
