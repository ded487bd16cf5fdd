"""Running a recipe: `torchleo train`."""

import contextlib
import functools
import json
import logging
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import CSVLogger

from torchleo.core.atomic import refuse_existing, write_text
from torchleo.core.devices import resolve_device
from torchleo.core.errors import InputError
from torchleo.core.processes import is_first_process
from torchleo.learning.data.datamodule import SimulatedDataModule
from torchleo.learning.networks.training_range import training_range
from torchleo.learning.networks.v1.refinement import Refinement
from torchleo.learning.networks.weights import Architecture, Network, TrainedNetwork, shipped_weights
from torchleo.learning.training.checkpoints import SafeCheckpoints
from torchleo.learning.training.learning_curve import draw_learning_curve
from torchleo.learning.training.module import Training, make_example
from torchleo.learning.training.recipe import Recipe

Progress = Callable[[int, int], None]


def train(
    recipe: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    device: torch.device | str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Path:
    """Train a network in the folder `out`, and return the path of its weights.

    A run of the same recipe that was interrupted there goes on from its last checkpoint. Under torchrun it is
    data-parallel. `progress` is told the steps done and their total.
    """
    settings, folder, out = Recipe.load(recipe, overrides), Path(recipe).parent, Path(out)
    scenarios, chosen = settings.scenarios(folder), resolve_device(device)
    weights, checkpoint = out / "weights.safetensors", out / "checkpoint.safetensors"
    architecture, network = _starting_network(settings, folder)
    ranges = training_range(scenarios, settings.snr_db, settings.seed)
    described = {
        **settings.model_dump(mode="json"),
        "scenarios": [one.model_dump(mode="json") for one in scenarios],
    }
    # The count of workers changes no example, so a run may resume with another.
    text = json.dumps({key: value for key, value in described.items() if key != "workers"}, indent=1) + "\n"
    resuming = _claim_folder(out, checkpoint, text, overwrite)
    data = SimulatedDataModule(
        scenarios,
        settings.snr_db,
        settings.batch_size,
        validation_steps=settings.validation_batches,
        workers=settings.workers,
        seed=settings.seed,
        transform=functools.partial(make_example, network.inputs),
    )
    with _quiet_lightning(), _cores_left_to(settings.workers):
        trainer = _trainer(settings, out, chosen, _Bookkeeping(checkpoint, settings.checkpoint_every, progress))
        module = Training(network, settings.learning_rate, settings.steps)
        trainer.fit(module, datamodule=data, ckpt_path=checkpoint if resuming else None)
    if trainer.is_global_zero:
        if isinstance(network, Refinement):
            examples = (example.inputs.to("cpu") for example in data.val_dataloader())
            ranges = {**ranges, **network.cpu().measured_range(examples)}
        draw_learning_curve(out / "logs", out / "learning_curve.png")
        TrainedNetwork(architecture, network, ranges, text).save(weights, overwrite)
        checkpoint.unlink(missing_ok=True)
    return weights


def _starting_network(recipe: Recipe, folder: Path) -> tuple[Architecture, Network]:
    if recipe.start_from is not None:
        shipped = recipe.start_from == "shipped"
        start = TrainedNetwork.load(shipped_weights(recipe.network.kind) if shipped else folder / recipe.start_from)
        return start.architecture, start.network
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(recipe.seed)
        return recipe.network, recipe.network.build()


def _claim_folder(out: Path, checkpoint: Path, recipe: str, overwrite: bool) -> bool:
    """Note the recipe in the run's folder, and say whether there is a checkpoint of it to go on from."""
    note = out / "recipe.json"
    for name in ("weights.safetensors", "learning_curve.png"):
        refuse_existing(out / name, overwrite or (name.endswith("png") and note.exists()))
    same = note.is_file() and note.read_bytes() == recipe.encode()
    if note.exists() and not same and not overwrite:
        raise InputError(f"{out} holds a run of another recipe; choose another folder, or pass --overwrite")
    resuming = same and checkpoint.exists()
    if is_first_process() and not resuming:
        if note.exists():
            for old in (checkpoint, *out.glob("logs/version_*/metrics.csv")):
                old.unlink(missing_ok=True)
        write_text(note, recipe, overwrite=True)
    return resuming


def _trainer(recipe: Recipe, out: Path, device: torch.device, callback: lightning.Callback) -> lightning.Trainer:
    processes = int(os.environ.get("WORLD_SIZE", 1))
    here = int(os.environ.get("LOCAL_WORLD_SIZE", processes))
    return lightning.Trainer(
        accelerator=device.type,
        devices=[device.index] if device.index is not None and processes == 1 and device.type == "cuda" else here,
        num_nodes=processes // here,
        strategy="ddp" if processes > 1 else "auto",
        max_steps=recipe.steps,
        val_check_interval=min(recipe.validate_every, recipe.steps),
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        log_every_n_steps=1,
        logger=CSVLogger(out, name="logs"),
        plugins=[SafeCheckpoints()],
        callbacks=[callback],
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )


class _Bookkeeping(lightning.Callback):
    """Checkpoints and progress."""

    def __init__(self, path: Path, every: int, progress: Progress | None) -> None:
        self.path, self.every, self.progress = path, every, progress

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if trainer.global_step % self.every == 0:
            for logger in trainer.loggers:
                logger.save()
            trainer.save_checkpoint(self.path, weights_only=False)
        if self.progress is not None:
            self.progress(trainer.global_step, trainer.max_steps)


@contextlib.contextmanager
def _cores_left_to(workers: int) -> Iterator[None]:
    """Torch's idle threads spin, and would take their time from the workers that make the data."""
    threads = torch.get_num_threads()
    torch.set_num_threads(max(1, threads - workers))
    try:
        yield
    finally:
        torch.set_num_threads(threads)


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
