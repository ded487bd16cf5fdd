"""A comparison, cut into blocks of frames that any process can work out in any order."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchleo.bounds.bound import Bound
from torchleo.bounds.crlb import crlb
from torchleo.bounds.hybrid import hybrid_bound
from torchleo.bounds.mcrb import mcrb
from torchleo.core.devices import block_size
from torchleo.core.phases import wrap
from torchleo.estimators.fix import Fix
from torchleo.locating import Estimator, locate_each
from torchleo.model.geometry_errors import has_geometry_errors
from torchleo.model.parameters import ChannelParameters
from torchleo.scenario.scenario import Scenario
from torchleo.signal.frames import Truth
from torchleo.signal.setup import Setup
from torchleo.simulator.scene import frame_bytes_of
from torchleo.simulator.simulation import simulate

QUANTITIES = (
    "position",
    "clock_bias",
    "cfo",
    *(field.name for field in dataclasses.fields(ChannelParameters)),
)
Record = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Job:
    """The scenario's sweep, for these estimators. Every level sees the same geometries and the same noise."""

    scenario: Scenario
    estimators: Mapping[str, Estimator]
    seed: int

    @property
    def levels(self) -> list[dict[str, Any]]:
        """For each point of the sweep, the argument of `simulate` that sets its SNR or transmit power."""
        sweep = self.scenario.sweep
        name = "snr_db" if sweep.tx_power_dbm is None else "tx_power_dbm"
        return [{name: level} for level in getattr(sweep, name)]

    @property
    def blocks(self) -> list[tuple[int, int, int]]:
        """Each block's level, first frame and count."""
        trials, size = self.scenario.sweep.trials, block_size(frame_bytes_of(self.scenario))
        starts = range(0, trials, size)
        return [(level, start, min(size, trials - start)) for level in range(len(self.levels)) for start in starts]

    @torch.no_grad()
    def run(self, block: tuple[int, int, int], device: torch.device) -> Record:
        """Simulate and locate one block. The arrays are those of `Results.frames`, with one leading axis of frames."""
        level, start, count = block
        which = {"count": count, "seed": self.seed, "device": device, "start": start, **self.levels[level]}
        frames, truth = simulate(self.scenario, **which)
        fixes = locate_each(list(self.estimators.values()), frames)
        assert truth.snr_db is not None
        record = {
            "snr_db": truth.snr_db,
            "crlb": _by_quantity(crlb(frames, truth)),
            "status": torch.stack([fix.status for fix in fixes], 1),
        }
        if has_geometry_errors(frames.setup):
            record["hybrid"] = _by_quantity(hybrid_bound(frames, truth))
        if self.scenario.effects.active:
            record["mcrb"] = _by_quantity(mcrb(self.scenario, **which))
        errors, sigmas = zip(*(_errors(fix, frames.setup, truth) for fix in fixes), strict=True)
        record |= {"errors": torch.stack(errors, 1), "sigmas": torch.stack(sigmas, 1)}
        return {name: values.cpu().numpy() for name, values in record.items()}


def _by_quantity(bound: Bound) -> Tensor:
    return torch.cat([torch.stack([bound.position, bound.clock_bias, bound.cfo], -1), bound.channel.stacked()], -1)


def _errors(fix: Fix, setup: Setup, truth: Truth) -> tuple[Tensor, Tensor]:
    """Errors in x, y, z and the other quantities; then the Mahalanobis distances of position, clock bias and CFO."""
    assert truth.clock_bias is not None and truth.cfo is not None
    period = 1 / setup.numerology.subcarrier_spacing_hz
    position = fix.position - truth.position
    clocks = torch.stack([wrap(fix.clock_bias - truth.clock_bias, period), fix.cfo - truth.cfo], -1)
    channel = fix.channel.minus(ChannelParameters.of_truth(setup, truth), period).stacked()
    weighed, singular = torch.linalg.solve_ex(fix.covariance, position[..., None])
    distance = (weighed[..., 0] * position).sum(-1).sqrt().masked_fill(singular != 0, torch.inf)
    distance = distance.masked_fill(fix.covariance.isinf().any(-1).any(-1), 0)
    distance = distance.masked_fill(fix.covariance.isnan().any(-1).any(-1), torch.nan)
    clock_sigmas = clocks.abs() / torch.stack([fix.clock_bias_std, fix.cfo_std], -1)
    return torch.cat([position, clocks, channel], -1), torch.cat([distance[:, None], clock_sigmas], -1)
