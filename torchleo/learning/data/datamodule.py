"""The dataset for Lightning."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import lightning
import torch
from lightning.fabric.utilities.apply_func import apply_to_collection
from torch import Tensor
from torch.utils.data import DataLoader

from torchleo.core.batch import Batch
from torchleo.core.errors import InputError, InputWarning
from torchleo.learning.data.dataset import ScenarioLike, SimulatedDataset
from torchleo.signal.frames import Truth


class SimulatedDataModule(lightning.LightningDataModule):
    """A Lightning data module of fresh training batches and fixed validation batches, from `SimulatedDataset`.

    A run that resumes from a checkpoint goes on with the batch after the last that it trained on. The Trainer's
    `precision` never changes a Snapshot, Frames, a Truth or a float64 tensor: in bfloat16 a satellite's position
    would be kilometres off. It does cast the other real tensors that a `transform` returns.

    Args:
        scenario, snr_db, batch_size, output, seed, transform: as for `SimulatedDataset`.
        steps_per_epoch: training batches in an epoch, for each rank. Without it the one epoch is endless, unless the
            Trainer's options give it a length; see the manual's page on training.
        validation_steps: batches in each validation, for each rank.
        workers: processes that make the batches, on the CPU. With none, the training device makes them.

    Attributes:
        steps_taken: training batches that this rank has used, which is its place in the stream.
        worker_init_fn: a function that is passed to each `DataLoader`, or None unless you set it.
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
        self.worker_init_fn: Callable[[int], None] | None = None
        self._settings: dict[str, Any] = {
            "scenario": scenario,
            "snr_db": snr_db,
            "batch_size": batch_size,
            "output": output,
            "seed": seed,
            "transform": transform,
        }

    def setup(self, stage: str) -> None:
        """Stop the Trainer's `precision` from casting snapshots, frames, truths and float64 tensors."""
        if self.trainer is None:
            return
        # Lightning casts a batch before any hook sees it, so the cast itself has to be replaced.
        plugin = self.trainer.precision_plugin
        if getattr(plugin.convert_input, "func", None) is not _cast_features:
            plugin.convert_input = functools.partial(_cast_features, plugin.convert_input)  # type: ignore[method-assign]
        # That warning is about workers that each yield the whole length. Ours share it out.
        warnings.filterwarnings("ignore", "Your `IterableDataset` has `__len__` defined")

    def teardown(self, stage: str) -> None:
        """Undo `setup`."""
        if self.trainer is not None:
            plugin = self.trainer.precision_plugin
            if isinstance(cast := plugin.convert_input, functools.partial) and cast.func is _cast_features:
                plugin.convert_input = cast.args[0]  # type: ignore[method-assign]

    def train_dataloader(self) -> DataLoader:
        """A loader of batches that no step has seen."""
        return _ContinuingLoader(self._dataset(_Epochs, steps=self._epoch_length()), self)

    def val_dataloader(self) -> DataLoader:
        """A loader of the same batches each time, from a split of their own."""
        dataset = self._dataset(SimulatedDataset, steps=self.validation_steps, split="validation")
        return DataLoader(dataset, batch_size=None, num_workers=self.workers, worker_init_fn=self.worker_init_fn)

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Count the batches that were used, not those that the workers have made ahead."""
        self.steps_taken += self.trainer is not None and self.trainer.training
        return batch

    def state_dict(self) -> dict[str, Any]:
        """The place in the stream of batches, for a checkpoint."""
        return {"steps_taken": self.steps_taken}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from the place that `state_dict` gave."""
        self.steps_taken = state_dict["steps_taken"]

    def _dataset(self, kind: type[SimulatedDataset], **settings: Any) -> SimulatedDataset:
        device = self.trainer.strategy.root_device if self.trainer is not None and not self.workers else "cpu"
        return kind(**self._settings, **settings, repeat=True, device=device)

    def _epoch_length(self) -> int | None:
        """`steps_per_epoch`, or else the length that the Trainer's options imply or need; None for endless."""
        trainer = self.trainer
        if self.steps_per_epoch is not None or trainer is None:
            return self.steps_per_epoch
        if isinstance(trainer.limit_train_batches, int):
            return trainer.limit_train_batches or None
        for name in ("val_check_interval", "limit_train_batches"):
            if isinstance(share := getattr(trainer, name), float) and share < 1:
                if trainer.max_steps < 1:
                    raise InputError(f"{name}={share} is a share of an endless epoch; give steps_per_epoch")
                return trainer.max_steps * trainer.accumulate_grad_batches
        if trainer.max_steps == -1 and trainer.max_epochs != -1:
            message = "the first epoch is endless, so max_epochs is never reached; give steps_per_epoch or max_steps"
            warnings.warn(message, InputWarning, stacklevel=2)
        return None


def _cast_features(cast: Callable[[Any], Any], batch: Any) -> Any:
    """`batch` with `cast` applied to its tensors, except those that are float64 or belong to one of our classes."""
    return apply_to_collection(
        batch,
        (Batch, Tensor),
        lambda part: part if isinstance(part, Batch) or part.dtype == torch.float64 else cast(part),
    )


class _Epochs(SimulatedDataset):
    """Every pass has the full length wherever it starts, since the Trainer may have cut the one before it short."""

    def _steps_of_pass(self, passes: int) -> range:
        if self.steps is None:
            return super()._steps_of_pass(passes)
        start = self.first_step + passes * self.steps
        return range(start, start + self.steps)


class _ContinuingLoader(DataLoader):
    """Each pass starts at the step that training has reached. Counting passes would not do: Lightning drops some."""

    dataset: SimulatedDataset

    def __init__(self, dataset: SimulatedDataset, data: SimulatedDataModule, **_: Any) -> None:
        # For `overfit_batches` Lightning makes the loader anew, with sampler options that a stream has no use for.
        super().__init__(dataset, batch_size=None, num_workers=data.workers, worker_init_fn=data.worker_init_fn)
        self._data = data

    def __iter__(self) -> Any:
        trainer = self._data.trainer
        self.dataset.first_step = 0 if getattr(trainer, "overfit_batches", 0) else self._data.steps_taken
        # Outside a Trainer nothing counts the steps, so the dataset has to move on by itself.
        self.dataset.repeat = trainer is not None
        return super().__iter__()
