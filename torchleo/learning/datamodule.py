"""The dataset for Lightning."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import lightning
from torch.utils.data import DataLoader

from torchleo.channel.frames import Truth
from torchleo.learning.dataset import ScenarioLike, SimulatedDataset


class SimulatedDataModule(lightning.LightningDataModule):
    """Fresh training batches and fixed validation batches, as `SimulatedDataset` makes them.

    With no workers they are made on the training device. A run that resumes from a checkpoint goes on with the
    batch after the last that it trained on. Without `steps_per_epoch`, the one epoch is endless.
    """

    def __init__(
        self,
        scenario: ScenarioLike | Sequence[ScenarioLike],
        snr_db: float | tuple[float, float],
        batch_size: int = 64,
        *,
        output: Literal["snapshots", "frames"] = "snapshots",
        steps_per_epoch: int | None = None,
        validation_steps: int = 8,
        workers: int = 0,
        seed: int = 0,
        transform: Callable[[Any, Truth], Any] | None = None,
    ) -> None:
        super().__init__()
        self.steps_per_epoch, self.validation_steps, self.workers = steps_per_epoch, validation_steps, workers
        self.steps_taken = 0
        self._settings: dict[str, Any] = {
            "scenario": scenario,
            "snr_db": snr_db,
            "batch_size": batch_size,
            "output": output,
            "seed": seed,
            "transform": transform,
        }

    def train_dataloader(self) -> DataLoader:
        """Batches that no step has seen."""
        return self._loader(steps=self.steps_per_epoch, first_step=self.steps_taken)

    def val_dataloader(self) -> DataLoader:
        """The same batches each time, from a split of their own."""
        return self._loader(steps=self.validation_steps, split="validation", repeat=True)

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Count the batches that were used, not those that the workers have made ahead."""
        self.steps_taken += self.trainer is not None and self.trainer.training
        return batch

    def state_dict(self) -> dict[str, Any]:
        """The place in the stream."""
        return {"steps_taken": self.steps_taken}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go back to a place in the stream."""
        self.steps_taken = state_dict["steps_taken"]

    def _loader(self, **settings: Any) -> DataLoader:
        device = self.trainer.strategy.root_device if self.trainer is not None and not self.workers else "cpu"
        dataset = SimulatedDataset(**self._settings, **settings, device=device)
        return DataLoader(dataset, batch_size=None, num_workers=self.workers)
