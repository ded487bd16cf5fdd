"""The dataset for Lightning."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import lightning
from torch.utils.data import DataLoader

from torchleo.learning.data.dataset import ScenarioLike, SimulatedDataset
from torchleo.signal.frames import Truth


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
        return _Continuing(self._dataset(steps=self.steps_per_epoch), self)

    def val_dataloader(self) -> DataLoader:
        """The same batches each time, from a split of their own."""
        dataset = self._dataset(steps=self.validation_steps, split="validation")
        return DataLoader(dataset, batch_size=None, num_workers=self.workers)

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

    def _dataset(self, **settings: Any) -> SimulatedDataset:
        device = self.trainer.strategy.root_device if self.trainer is not None and not self.workers else "cpu"
        return SimulatedDataset(**self._settings, **settings, repeat=True, device=device)


class _Continuing(DataLoader):
    """Each pass starts at the step that training has reached. Counting passes would not do: Lightning drops some."""

    dataset: SimulatedDataset

    def __init__(self, dataset: SimulatedDataset, data: SimulatedDataModule) -> None:
        super().__init__(dataset, batch_size=None, num_workers=data.workers)
        self._data = data

    def __iter__(self) -> Any:
        self.dataset.first_step = self._data.steps_taken
        # Outside a Trainer nothing counts the steps, so the dataset has to move on by itself.
        self.dataset.repeat = self._data.trainer is not None
        return super().__iter__()
