"""What training and `locate` ask of a network, and the part that is alike in those which answer with a Gaussian."""

import abc
import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar

import torch
from jaxtyping import Float64
from torch import Tensor, nn

from torchleo.bounds.crlb import crlb
from torchleo.core.batch import Batch
from torchleo.estimators.fix import REGION_95, Fix, Status, flagged
from torchleo.estimators.stages import Stages
from torchleo.learning.networks.training_range import Ranges, within
from torchleo.signal.frames import Truth
from torchleo.signal.snapshot import Snapshot
from torchleo.simulator.simulation import paths_of


class Network(nn.Module, abc.ABC):
    """A learned estimator."""

    format_version: ClassVar[int]
    """Of the files that hold its weights. It fixes the network's inputs."""

    @classmethod
    @abc.abstractmethod
    def example(cls, snapshot: Snapshot, truth: Truth) -> Batch:
        """Inputs and labels. Nothing in this is learned, so training leaves it to its workers."""

    @abc.abstractmethod
    def training_loss(self, example: Any) -> Tensor:
        """The mean over the examples."""

    @abc.abstractmethod
    def measures(self, example: Any) -> dict[str, Tensor]:
        """What validation logs, by the names that the learning curve knows."""

    @abc.abstractmethod
    def fix(self, stages: Stages, ranges: Ranges) -> Fix:
        """Outside the training range it is the estimate that the network starts from, flagged."""

    def measured_range(self, examples: Iterable[Any]) -> Ranges:
        """The span of the conditions that only the trained network can measure."""
        return {}


@dataclasses.dataclass(frozen=True, eq=False)
class Example(Batch):
    """A network's inputs, and the labels that it must not see."""

    inputs: Batch
    target: Float64[Tensor, "frames 4"]
    """The true x, y, z and delay of the direct path, in metres."""
    bound: Float64[Tensor, " frames"]
    """The Cramér-Rao bound on the position RMSE, in metres."""


class GaussianNetwork(Network):
    """Called with its inputs, it gives a `Gaussian` over the position and the direct path's delay."""

    @staticmethod
    @abc.abstractmethod
    def inputs(snapshot: Snapshot) -> Batch:
        """All that the network reads."""

    @abc.abstractmethod
    def loss(self, inputs: Any, target: Float64[Tensor, "frames 4"]) -> Tensor:
        """The mean over the frames."""

    @abc.abstractmethod
    def estimates(self, stages: Stages) -> tuple[Fix, Fix, dict[str, Tensor]]:
        """The network's fix, the one that it started from, and the conditions that only it can measure."""

    @classmethod
    def example(cls, snapshot: Snapshot, truth: Truth) -> Example:
        delay_m = snapshot.direct_path_of(paths_of(truth))[0]
        target = torch.cat([truth.position, delay_m[:, None]], -1)
        return Example(cls.inputs(snapshot), target, crlb(snapshot, truth).position)

    def training_loss(self, example: Example) -> Tensor:
        return self.loss(example.inputs, example.target)

    def measures(self, example: Example) -> dict[str, Tensor]:
        """The position error in units of each frame's bound, and how often the 95% region holds the truth."""
        answer = self(example.inputs)
        error = (answer.mean - example.target)[:, :3, None]
        distance = (error * torch.linalg.solve_ex(answer.covariance[:, :3, :3], error)[0]).sum((1, 2))
        return {
            "validation_loss": answer.negative_log_likelihood(example.target).mean(),
            "mse_over_bound": (error.square().sum((1, 2)) / example.bound.square()).mean(),
            "coverage": (distance <= REGION_95).double().mean(),
        }

    def fix(self, stages: Stages, ranges: Ranges) -> Fix:
        refined, start, measured = self.estimates(stages)
        inside = within(ranges, stages.snapshot, measured)
        fix = refined.where(inside, start)
        return fix.replace(status=flagged(fix.status, [(~inside, Status.OUTSIDE_TRAINING)]))
