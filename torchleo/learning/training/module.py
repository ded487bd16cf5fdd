"""The Lightning module that trains any of the networks."""

import math
from typing import Any

import lightning
import torch
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.learning.networks.network import Network

# The share of the steps over which the learning rate rises, and how much faster the echo layer learns. Like the
# weight decay and the clipping norm below, both are judgements.
_WARM_UP = 0.03
_ECHO_RATE_FACTOR = 3.0


class Training(lightning.LightningModule):
    """AdamW with a warm-up and a cosine decay."""

    def __init__(self, network: Network, learning_rate: float, steps: int) -> None:
        super().__init__()
        self.network, self.learning_rate, self.steps = network.train(), learning_rate, steps

    def training_step(self, example: Batch, index: int) -> Tensor:
        """The network's own loss."""
        loss = self.network.training_loss(example)
        self.log("loss", loss.float(), batch_size=len(example))
        return loss

    def validation_step(self, example: Batch, index: int) -> None:
        """The network's own measures."""
        measures = self.network.measures(example)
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
