"""A comparison, cut into blocks of frames that any process can work out in any order."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchleo.bounds.bound import Bound, at_amplitude
from torchleo.bounds.crlb import free_and_tied_crlb
from torchleo.bounds.hybrid import hybrid_at_levels
from torchleo.bounds.mcrb import mcrb_at_levels
from torchleo.core.devices import block_size, empty_samples
from torchleo.core.phases import wrap
from torchleo.core.repeating import repeated
from torchleo.core.streams import Stream
from torchleo.estimators.fix import Fix
from torchleo.locating import Estimator, locate_each
from torchleo.model.geometry_errors import has_geometry_errors
from torchleo.model.parameters import ChannelParameters
from torchleo.scenario.scenario import Scenario
from torchleo.signal.frames import Truth
from torchleo.signal.levels import Levels
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot
from torchleo.simulator.levels import frames_at_levels, snapshots_at_levels
from torchleo.simulator.scene import Scene, frame_bytes_of, numerology_of
from torchleo.simulator.simulation import draw_channel, frame_stream, without_samples

QUANTITIES = (
    "position",
    "clock_bias",
    "cfo",
    *(field.name for field in dataclasses.fields(ChannelParameters)),
)
Record = dict[str, np.ndarray]
# A judgement: more levels in a block would save little, and an interruption would lose more.
_MOST_LEVELS = 16


class Block(NamedTuple):
    """Some frames, at some levels of the sweep."""

    levels: tuple[int, ...]
    """Indices of `Job.levels`, from the weakest signal to the strongest."""
    start: int
    frames: int

    @property
    def work(self) -> int:
        """How many frames are located."""
        return len(self.levels) * self.frames


@dataclasses.dataclass(frozen=True)
class Job:
    """The scenario's levels, for these estimators or none. Every level sees the same geometries and the same noise."""

    scenario: Scenario
    estimators: Mapping[str, Estimator]
    seed: int
    shortcut: bool
    """Whether snapshots are made straight from the paths, without frames."""
    memory: dict[torch.device, Tensor] = dataclasses.field(default_factory=dict, compare=False)
    """Where the samples of a block go. The jobs of one comparison share it."""

    @property
    def levels(self) -> list[dict[str, Any]]:
        """For each point of the sweep, the argument of `simulate` that sets its SNR or transmit power."""
        sweep = self.scenario.sweep
        name = "snr_db" if sweep.tx_power_dbm is None else "tx_power_dbm"
        return [{name: level} for level in sweep.levels]

    @property
    def blocks(self) -> list[Block]:
        """The levels of a block share its scenes, which are drawn and rendered once."""
        trials, size, decibels = self.scenario.sweep.trials, self._frames_at_once, self.scenario.sweep.levels
        rising = tuple(sorted(range(len(decibels)), key=decibels.__getitem__))
        groups = [rising[first : first + _MOST_LEVELS] for first in range(0, len(rising), _MOST_LEVELS)]
        return [Block(group, start, min(size, trials - start)) for group in groups for start in range(0, trials, size)]

    @torch.no_grad()
    def run(self, block: Block, device: torch.device) -> Record:
        """Simulate and locate one block. The arrays are those of `Results.frames`, for its levels and frames."""
        scenario, stream = self.scenario, frame_stream(block.frames, self.seed, block.start, device)
        scene = draw_channel(scenario, stream, **self.levels[block.levels[0]])
        decibels = scenario.sweep.levels
        rises_db = [decibels[level] - decibels[block.levels[0]] for level in block.levels]
        amplitudes = [10 ** (rise / 20) for rise in rises_db]
        frames, truth = without_samples(scenario, scene), scene.truth
        assert truth.snr_db is not None
        weakest = dict(zip(("crlb", "crlb_tied"), free_and_tied_crlb(frames, truth), strict=True))
        bounds = {name: [at_amplitude(one, amplitude) for amplitude in amplitudes] for name, one in weakest.items()}
        if has_geometry_errors(scene.setup):
            bounds["hybrid"] = hybrid_at_levels(frames, truth, amplitudes)
        if scenario.effects.active:
            bounds["mcrb"] = mcrb_at_levels(scenario, scene, stream, amplitudes)
        record = {name: _by_quantity(Bound.cat(levels)) for name, levels in bounds.items()}
        record["snr_db"] = torch.cat([truth.snr_db + rise for rise in rises_db])
        if self.estimators:
            fixes = locate_each(list(self.estimators.values()), self._observed(scene, stream, amplitudes))
            record |= _judged(fixes, scene.setup, truth)
        return _as_record(record, block)

    def _observed(self, scene: Scene, stream: Stream, amplitudes: Sequence[float]) -> Levels | Iterator[Snapshot]:
        """What the estimators get at each level. All blocks write their samples into the same memory."""
        if self.shortcut:
            return snapshots_at_levels(self.scenario, scene, stream, amplitudes)
        radio, total = self.scenario.radio, self.scenario.sweep.trials * self.scenario.frames_per_user
        shape = (self._copies, min(self._frames_at_once, total), radio.symbols, radio.subcarriers)
        if stream.device not in self.memory or self.memory[stream.device].shape != shape:
            self.memory.clear()
            self.memory[stream.device] = empty_samples(shape, stream.device)
        return frames_at_levels(self.scenario, scene, stream, amplitudes, self.memory[stream.device])

    @property
    def _copies(self) -> int:
        """Of a frame's samples in memory: the frame, and for further levels its signal alone."""
        return 0 if self.shortcut or not self.estimators else min(2, len(self.levels))

    @property
    def _frames_at_once(self) -> int:
        samples = self._copies * numerology_of(self.scenario).frame_bytes
        return block_size(frame_bytes_of(self.scenario, with_samples=False) + samples)


def _as_record(tensors: Mapping[str, Tensor], block: Block) -> Record:
    """Tensors that hold one level after another, as arrays [level, frame, ...]."""
    record = {name: values.unflatten(0, (-1, block.frames)).cpu().numpy() for name, values in tensors.items()}
    nobody = (len(block.levels), block.frames, 0)
    return {
        "status": np.empty(nobody, int),
        "errors": np.empty((*nobody, 11)),
        "sigmas": np.empty((*nobody, 3)),
    } | record


def _judged(fixes: Sequence[Fix], setup: Setup, truth: Truth) -> dict[str, Tensor]:
    """`status`, `errors` and `sigmas` of each estimator's fixes, which hold the frames of one level after another."""
    levels, period = len(fixes[0]) // len(truth), 1 / setup.numerology.subcarrier_spacing_hz
    channel = repeated(ChannelParameters.of_truth(setup, truth), levels)
    truth = repeated(truth.replace(paths=None), levels)
    errors, sigmas = zip(*(_errors(fix, truth, channel, period) for fix in fixes), strict=True)
    status = [fix.status for fix in fixes]
    return {"status": torch.stack(status, 1), "errors": torch.stack(errors, 1), "sigmas": torch.stack(sigmas, 1)}


def _by_quantity(bound: Bound) -> Tensor:
    return torch.cat([torch.stack([bound.position, bound.clock_bias, bound.cfo], -1), bound.channel.stacked()], -1)


def _errors(fix: Fix, truth: Truth, true_channel: ChannelParameters, period: float) -> tuple[Tensor, Tensor]:
    """Errors in x, y, z and the other quantities; then the Mahalanobis distances of position, clock bias and CFO."""
    assert truth.clock_bias is not None and truth.cfo is not None
    position = fix.position - truth.position
    clocks = torch.stack([wrap(fix.clock_bias - truth.clock_bias, period), fix.cfo - truth.cfo], -1)
    channel = fix.channel.minus(true_channel, period).stacked()
    weighed, singular = torch.linalg.solve_ex(fix.covariance, position[..., None])
    distance = (weighed[..., 0] * position).sum(-1).sqrt().masked_fill(singular != 0, torch.inf)
    distance = distance.masked_fill(fix.covariance.isinf().any(-1).any(-1), 0)
    distance = distance.masked_fill(fix.covariance.isnan().any(-1).any(-1), torch.nan)
    clock_sigmas = clocks.abs() / torch.stack([fix.clock_bias_std, fix.cfo_std], -1)
    return torch.cat([position, clocks, channel], -1), torch.cat([distance[:, None], clock_sigmas], -1)
