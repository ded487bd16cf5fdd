"""Running a recipe: `torchleo train`."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from torchleo.core.atomic import PASS_OVERWRITE, refuse_existing, write_text
from torchleo.core.batch import Batch
from torchleo.core.devices import resolve_device
from torchleo.core.errors import InputError
from torchleo.core.processes import Team, join_team
from torchleo.core.progress import Progress, reporting
from torchleo.learning.data.datamodule import SimulatedDataModule
from torchleo.learning.networks.network import Network
from torchleo.learning.networks.training_range import Ranges
from torchleo.learning.networks.weights import Architecture, TrainedNetwork, shipped_weights
from torchleo.learning.training.checkpoints import copy_to_all, saved_step
from torchleo.learning.training.coverage import training_range
from torchleo.learning.training.learning_curve import draw_learning_curve
from torchleo.learning.training.module import Training
from torchleo.learning.training.recipe import Recipe, describe_run, same_run
from torchleo.learning.training.stopping import StopRequest, leave_signals_to_parent
from torchleo.learning.training.trainer import Checkpointing, recipe_trainer


def train(
    recipe: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    device: torch.device | str | None = None,
    overwrite: bool = False,
    progress: Progress | bool | None = None,
) -> Path:
    """Train a network by a recipe, and return the path of its weights.

    An interrupted run of the same recipe in `out` goes on from its last checkpoint. SIGTERM and Ctrl-C save a
    checkpoint, and then raise `SystemExit(143)` and `KeyboardInterrupt`. Under torchrun or srun it is data-parallel.

    Args:
        recipe: a TOML file that describes the network and its data. The manual's page on training lists the keys.
        out: the folder for the weights, checkpoints and logs.
        overrides: changes to the recipe, such as `{"steps": 100}`.
        device: where to train. By default CUDA if there is one.
        overwrite: whether to replace a finished run, or one of another recipe.
        progress: True for a bar, or a function that is told the steps done and their total.
    """
    reporter = reporting(progress, "steps")
    settings, folder, out = Recipe.load(recipe, overrides), Path(recipe).parent, Path(out)
    sources, chosen = settings.opened(folder), resolve_device(device)
    weights, checkpoint = out / "weights.safetensors", out / "checkpoint.safetensors"
    architecture, network, earlier = _starting_network(settings, folder)
    ranges = training_range(network, sources, settings, earlier)
    description = describe_run(settings, sources)
    data = SimulatedDataModule(
        sources,
        settings.snr_db,
        settings.batch_size,
        validation_steps=settings.validation_batches,
        workers=settings.workers,
        seed=settings.seed,
        transform=type(network).example,
    )
    data.worker_init_fn = leave_signals_to_parent
    with join_team("nccl" if chosen.type == "cuda" else "gloo") as team, reporter as report:
        team.require_same(description)
        resuming = _claim_folder(team, out, checkpoint, description, overwrite)
        request = StopRequest(team)
        callback = Checkpointing(settings, checkpoint, report, request)
        with (
            request.deferring(),
            _cores_left_to(settings.workers),
            recipe_trainer(settings, out, team, team.device(chosen), callback) as trainer,
        ):
            module = Training(network, settings.learning_rate, settings.steps)
            trainer.fit(module, datamodule=data, ckpt_path=checkpoint if resuming else None)
        if team.rank == 0:
            ranges = {**ranges, **network.cpu().measured_range(_validation_examples(data))}
            draw_learning_curve(out / "logs", out / "learning_curve.png")
            TrainedNetwork(architecture, network, ranges, description).save(weights, overwrite)
        copy_to_all(team, weights)
        checkpoint.unlink(missing_ok=True)
        team.gather(b"ended")
    return weights


def _validation_examples(data: SimulatedDataModule) -> Iterator[Batch]:
    for example in data.val_dataloader():
        yield example.to("cpu")


def _starting_network(recipe: Recipe, folder: Path) -> tuple[Architecture, Network, Ranges]:
    """With the range that it has been trained on so far."""
    if recipe.start_from is not None:
        shipped = recipe.start_from == "shipped"
        start = TrainedNetwork.load(shipped_weights(recipe.network.kind) if shipped else folder / recipe.start_from)
        return start.architecture, start.network, start.ranges
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(recipe.seed)
        return recipe.network, recipe.network.build(recipe.format_version), {}


def _claim_folder(team: Team, out: Path, checkpoint: Path, description: str, overwrite: bool) -> bool:
    """Note the recipe in the run's folder, and say whether there is a checkpoint of it to go on from.

    The processes may or may not share a disk. All get the newest checkpoint that any of them has.
    """
    note = out / "recipe.json"
    for name in ("weights.safetensors", "learning_curve.png"):
        refuse_existing(out / name, overwrite or (name.endswith("png") and note.exists()))
    noted, same = note.exists(), note.is_file() and same_run(note.read_bytes(), description)
    if noted and not same and not overwrite:
        raise InputError(f"{out} holds a run of another recipe; choose another folder, or {PASS_OVERWRITE}")
    # This also makes every process look at the folder before any writes to it.
    steps = team.gather_number(saved_step(checkpoint) if same and checkpoint.exists() else 0)
    resuming = max(steps) > 0
    if not (same and resuming):
        if noted:
            for old in (checkpoint, *out.glob("logs/version_*/metrics.csv")):
                old.unlink(missing_ok=True)
        write_text(note, description, overwrite=True)
    if resuming:
        copy_to_all(team, checkpoint, steps.index(max(steps)))
    team.gather(b"claimed")
    return resuming


@contextlib.contextmanager
def _cores_left_to(workers: int) -> Iterator[None]:
    """Torch's idle threads spin, and would take their time from the workers that make the data."""
    threads = torch.get_num_threads()
    torch.set_num_threads(max(1, threads - workers))
    try:
        yield
    finally:
        torch.set_num_threads(threads)
