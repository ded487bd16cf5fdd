"""The Lightning module that trains either network."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import lightning
import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.bounds.crlb import crlb
from torchleo.core.batch import Batch
from torchleo.estimators.fix import REGION_95
from torchleo.learning.networks.weights import Network
from torchleo.signal.frames import Truth
from torchleo.signal.snapshot import Snapshot
from torchleo.simulator.simulation import paths_of

# The share of the steps over which the learning rate rises, and how much faster the echo layer learns. Like the
# weight decay and the clipping norm below, both are judgements.
_WARM_UP = 0.03
_ECHO_RATE_FACTOR = 3.0


@dataclasses.dataclass(frozen=True, eq=False)
class Example(Batch):
    """A network's inputs, and the labels that it must not see."""

    inputs: Batch
    target: Float64[Tensor, "frames 4"]
    """The true x, y, z and delay of the direct path, in metres."""
    bound: Float64[Tensor, " frames"]
    """The Cramér-Rao bound on the position RMSE, in metres."""


def make_example(inputs: Callable[[Snapshot], Batch], snapshot: Snapshot, truth: Truth) -> Example:
    """Turn a simulated batch into inputs and labels. It runs in the data's workers, if there are any."""
    delay_m = snapshot.direct_path_of(paths_of(truth))[0]
    return Example(inputs(snapshot), torch.cat([truth.position, delay_m[:, None]], -1), crlb(snapshot, truth).position)


class Training(lightning.LightningModule):
    """AdamW with a warm-up and a cosine decay."""

    def __init__(self, network: Network, learning_rate: float, steps: int) -> None:
        super().__init__()
        self.network, self.learning_rate, self.steps = network.train(), learning_rate, steps

    def training_step(self, example: Example, index: int) -> Tensor:
        """The network's own loss."""
        loss = self.network.loss(example.inputs, example.target)  # type: ignore[arg-type]
        self.log("loss", loss.float(), batch_size=len(example))
        return loss

    def validation_step(self, example: Example, index: int) -> None:
        """The position error in units of each frame's bound, and how often the 95% region holds the truth."""
        answer = self.network(example.inputs)
        error = (answer.mean - example.target)[:, :3, None]
        distance = (error * torch.linalg.solve_ex(answer.covariance[:, :3, :3], error)[0]).sum((1, 2))
        measures = {
            "validation_loss": answer.negative_log_likelihood(example.target).mean(),
            "mse_over_bound": (error.square().sum((1, 2)) / example.bound.square()).mean(),
            "coverage": (distance <= REGION_95).double().mean(),
        }
        self.log_dict(
            {name: value.float() for name, value in measures.items()}, batch_size=len(example), sync_dist=True
        )

    def configure_optimizers(self) -> Any:
        """The echo layer has few weights and far to go, so it steps faster and does not decay."""
        named = list(self.network.named_parameters())
        echoes = [weight for name, weight in named if name.startswith("echoes.")]
        groups: list[dict[str, Any]] = [
            {"params": [weight for name, weight in named if not name.startswith("echoes.")]}
        ]
        if echoes:
            groups.append({"params": echoes, "lr": _ECHO_RATE_FACTOR * self.learning_rate, "weight_decay": 0.0})
        optimizer = torch.optim.AdamW(groups, lr=self.learning_rate, weight_decay=0.05)

        def share(step: int) -> float:
            return min(1.0, (step + 1) / (_WARM_UP * self.steps)) * (1 + math.cos(math.pi * step / self.steps)) / 2

        return [optimizer], [{"scheduler": torch.optim.lr_scheduler.LambdaLR(optimizer, share), "interval": "step"}]

    def configure_gradient_clipping(self, optimizer: torch.optim.Optimizer, *_: Any, **__: Any) -> None:
        """Clip each group by itself, so that the echo layer's large gradients do not silence the perceptron's."""
        for group in optimizer.param_groups:
            for weight in group["params"]:
                weight.grad.nan_to_num_(0.0, 0.0, 0.0)
            torch.nn.utils.clip_grad_norm_(group["params"], 1.0)
