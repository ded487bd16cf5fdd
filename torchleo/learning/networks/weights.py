"""Trained networks as estimators, and their files."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Literal

import torch
from pydantic import Field

import torchleo
from torchleo.core.errors import InputError
from torchleo.estimators.fix import Fix
from torchleo.estimators.stages import Stages
from torchleo.learning.networks.network import Network
from torchleo.learning.networks.tensor_files import TensorFile, read_tensors, write_tensors
from torchleo.learning.networks.training_range import Ranges
from torchleo.learning.networks.v1 import refinement as refinement_1
from torchleo.learning.networks.v1 import regression as regression_1
from torchleo.learning.networks.v2.refinement import network as refinement_2
from torchleo.learning.networks.v2.regression import network as regression_2
from torchleo.scenario.section import AnyCase, Section, Whole
from torchleo.signal.snapshot import Snapshot

_NETWORKS: dict[tuple[str, int], Callable[[int, int], Network]] = {
    ("refinement", 1): refinement_1.Refinement,
    ("refinement", 2): refinement_2.Refinement,
    ("regression", 1): regression_1.Regression,
    ("regression", 2): regression_2.Regression,
}
_KIND = "torchleo weights"
_PACKAGE = Path(__file__).parents[2]


class Architecture(Section):
    """Which network, and how large."""

    kind: Annotated[Literal["refinement", "regression"], AnyCase] = "refinement"
    """"refinement" corrects the classical estimate; "regression" does without it."""
    width: Whole = Field(96, ge=1, le=2048)
    """Units in each layer of the perceptron."""
    depth: Whole = Field(3, ge=0, le=16)
    """Residual blocks of the perceptron."""

    def build(self, format_version: int) -> Network:
        """A network with random weights, drawn from torch's global generator."""
        return _NETWORKS[self.kind, format_version](self.width, self.depth)


@dataclasses.dataclass(frozen=True)
class TrainedNetwork:
    """A network, with the conditions that it was trained under and the recipe that made it."""

    architecture: Architecture
    network: Network
    ranges: Ranges
    """The training range: the lowest and highest value of each condition."""
    recipe: str
    """The text of the run's recipe.json."""

    def __call__(self, snapshot: Snapshot) -> Fix:
        """The network's fix. Outside the training range it is the estimate that the network starts from, flagged."""
        return self.of_stages(Stages(snapshot))

    @torch.no_grad()
    def of_stages(self, stages: Stages) -> Fix:
        """The same, from classical stages that other estimators may have worked out already."""
        return self.on(stages.snapshot.device).fix(stages, self.ranges)

    def on(self, device: torch.device) -> Network:
        """The network, moved to this device."""
        # Weights that were moved in inference mode could never be trained again.
        with torch.inference_mode(False):
            return self.network.to(device)

    def save(self, path: Path, overwrite: bool) -> None:
        """Write a safetensors file."""
        details = {
            "architecture": self.architecture.model_dump(),
            "training_range": self.ranges,
            "recipe": self.recipe,
            "torchleo": torchleo.__version__,
        }
        content = TensorFile(self.network.state_dict(), details, self.network.format_version)
        write_tensors(path, _KIND, content, overwrite)

    @classmethod
    def load(cls, source: str | os.PathLike[str]) -> "TrainedNetwork":
        """Read a file that `save` wrote."""
        path = Path(source)
        tensors, details, format_version = read_tensors(path, _KIND)
        try:
            architecture = Architecture.parse(details["architecture"], str(path))
            ranges = {name: (float(low), float(high)) for name, (low, high) in details["training_range"].items()}
            # On the meta device nothing is drawn from the user's generator.
            with torch.device("meta"):
                network = architecture.build(format_version)
            network.load_state_dict(tensors, assign=True)
            recipe = str(details["recipe"])
        except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
            raise InputError(f"{path}: these weights do not fit the network they name: {str(error)[:200]}") from None
        if not all(tensor.isfinite().all() for tensor in tensors.values()):
            raise InputError(f"{path}: the weights hold NaN or infinity, so their training diverged")
        return cls(architecture, network.eval(), ranges, recipe)


def shipped_weights(kind: str) -> Path:
    """The file of the shipped network: inside the package once installed, beside it in a checkout."""
    name = Path("checkpoints") / f"{kind}.safetensors"
    return _PACKAGE / name if (_PACKAGE / name).exists() else _PACKAGE.parent / name
