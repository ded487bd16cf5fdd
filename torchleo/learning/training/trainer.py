"""Lightning's Trainer, set up from a recipe and from nothing that Lightning would detect by itself."""

import contextlib
import logging
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import ClusterEnvironment
from lightning.pytorch.utilities import rank_zero_only

from torchleo.core.processes import Team, meeting_point
from torchleo.core.progress import Progress
from torchleo.learning.training.checkpoints import SafeCheckpoints, copy_to_all
from torchleo.learning.training.recipe import Recipe
from torchleo.learning.training.stopping import StopRequest


@contextlib.contextmanager
def recipe_trainer(
    recipe: Recipe, out: Path, team: Team, device: torch.device, callback: lightning.Callback
) -> Iterator[lightning.Trainer]:
    """A Trainer for this process of `team`, which computes on `device` and logs to the folder `out`."""
    # In any SLURM job Lightning resumes from an hpc_ckpt_* file in its root folder, so that folder is an empty one.
    with _quiet_lightning(), _logging_as(team.rank), tempfile.TemporaryDirectory() as empty:
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=[device.index] if device.type == "cuda" and device.index is not None else 1,
            num_nodes=team.size,
            strategy="ddp" if team.size > 1 else "auto",
            max_steps=recipe.steps,
            val_check_interval=min(recipe.validate_every, recipe.steps),
            check_val_every_n_epoch=None,
            num_sanity_val_steps=0,
            log_every_n_steps=1,
            logger=CSVLogger(out, name="logs"),
            default_root_dir=empty,
            plugins=[SafeCheckpoints(), _TeamEnvironment(team)],
            callbacks=[callback],
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        # Lightning's handler of SIGTERM exits 0 and puts the processes out of step. No option turns it off.
        trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
        yield trainer


class Checkpointing(lightning.Callback):
    """After each step: save a checkpoint if one is due, report progress, and stop if a signal has asked for that."""

    def __init__(self, recipe: Recipe, path: Path, progress: Progress, request: StopRequest) -> None:
        self.recipe, self.path, self.progress, self.request = recipe, path, progress, request

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        step, recipe, stopping = trainer.global_step, self.recipe, self.request.agreed()
        # With a checkpoint from just before it, a validation or the final measurements can be abandoned at once.
        if stopping or step % recipe.checkpoint_every == 0 or step % recipe.validate_every == 0 or step == recipe.steps:
            for logger in trainer.loggers:
                logger.save()
            trainer.save_checkpoint(self.path, weights_only=False)
            self.request.saved_step = step
            copy_to_all(self.request.team, self.path)
        self.progress(step, recipe.steps)
        if stopping:
            self.request.stop()

    def on_validation_batch_end(self, *_: Any, **__: Any) -> None:
        if self.request.agreed():
            self.request.stop()


class _TeamEnvironment(ClusterEnvironment):
    """Our ranks, in place of those that Lightning would guess from SLURM, LSF, MPI or torchrun.

    Each process counts as a node with one device. So hosts may differ in their numbers of processes, and a process
    may see all the GPUs of its host or only its own.
    """

    def __init__(self, team: Team) -> None:
        self.team = team

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        return meeting_point()[0]

    @property
    def main_port(self) -> int:
        return meeting_point()[1]

    @staticmethod
    def detect() -> bool:
        return False

    def world_size(self) -> int:
        return self.team.size

    def global_rank(self) -> int:
        return self.team.rank

    def node_rank(self) -> int:
        return self.team.rank

    def local_rank(self) -> int:
        return 0

    def set_world_size(self, size: int) -> None:
        """The launcher has fixed it."""

    def set_global_rank(self, rank: int) -> None:
        """The launcher has fixed it."""


@contextlib.contextmanager
def _logging_as(rank: int) -> Iterator[None]:
    """Lightning logs only at rank 0, and on import takes its rank from any launcher's variable that it finds."""
    gate: Any = rank_zero_only
    guessed, gate.rank = gate.rank, rank
    try:
        yield
    finally:
        gate.rank = guessed


@contextlib.contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Lightning's advice is about settings that a recipe does not expose."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
