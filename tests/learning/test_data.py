"""Training data: no example twice, and the same stream after a restart."""

import itertools
import json

import lightning
import pytest
import torch
from helpers import python, small
from torch.utils.data import DataLoader

import torchleo

TINY = small("street", {"radio.subcarriers": 16, "radio.symbols": 8, "ris.shape": [2, 2]})
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def marks(batches):
    return [x for _, truth in batches for x in truth.position[:, 0].tolist()]


@pytest.mark.parametrize("persistent", [False, True])
@pytest.mark.slow
def test_workers_change_nothing_and_epochs_never_repeat(persistent):
    expected = marks(itertools.islice(torchleo.SimulatedDataset(TINY, (30, 60), 2), 15))
    dataset = torchleo.SimulatedDataset(TINY, (30, 60), 2, steps=5)
    loader = DataLoader(dataset, batch_size=None, num_workers=2, persistent_workers=persistent)
    assert marks(loader) + marks(loader) + marks(dataset) == expected
    assert len(set(expected)) == 30


def test_splits_share_nothing_and_only_the_test_split_is_what_simulate_gives():
    found = {
        split: marks(torchleo.SimulatedDataset(TINY, 50, 8, steps=1, split=split))
        for split in ("train", "validation", "test")
    }
    assert len({mark for split in found.values() for mark in split}) == 24
    assert found["test"] == marks([torchleo.simulate(TINY, 8, 50)])


def test_frames_come_with_float64_labels_over_the_snr_range():
    frames, truth = next(iter(torchleo.SimulatedDataset(TINY, (30, 60), 200, output="frames")))
    assert frames.samples.shape == (200, 8, 16) and truth.position.dtype == truth.cfo.dtype == torch.float64
    assert 30 < truth.snr_db.min() < 32 and 58 < truth.snr_db.max() < 60


RANKS = """
import json, pathlib, torch, torchleo
torch.distributed.init_process_group("gloo")
scenario = torchleo.Scenario.load("street", {"radio.subcarriers": 16, "radio.symbols": 8, "ris.shape": [2, 2]})
dataset = torchleo.SimulatedDataset(scenario, 50, 2, steps=3)
loader = torch.utils.data.DataLoader(dataset, batch_size=None, num_workers=2, multiprocessing_context="fork")
seen = [x for _ in range(2) for _, truth in loader for x in truth.position[:, 0].tolist()]
pathlib.Path(f"{torch.distributed.get_rank()}.json").write_text(json.dumps(seen))
torch.distributed.destroy_process_group()
"""


@pytest.mark.slow
def test_real_ranks_with_real_workers_share_the_stream_out(tmp_path):
    (tmp_path / "ranks.py").write_text(RANKS)
    python("ranks.py", processes=2, cwd=tmp_path, preload="torchleo.learning.data.dataset")
    seen = [mark for rank in (0, 1) for mark in json.loads((tmp_path / f"{rank}.json").read_text())]
    assert sorted(seen) == sorted(marks(torchleo.SimulatedDataset(TINY, 50, 24, steps=1)))


class Recorder(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight, self.seen = torch.nn.Parameter(torch.ones(1)), []

    def training_step(self, batch, index):
        self.seen += marks([batch])
        return self.weight.square().sum()

    def validation_step(self, batch, index):
        assert not set(marks([batch])) & set(self.seen)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


@pytest.mark.parametrize(("steps_per_epoch", "stop", "workers"), [(None, 3, 2), (3, 3, 0), (3, 4, 0)])
@pytest.mark.slow
def test_a_resumed_lightning_run_continues_the_same_stream(steps_per_epoch, stop, workers, tmp_path):
    seen, checkpoint = [], None
    for steps in (stop, 8):
        data = torchleo.SimulatedDataModule(
            TINY, 50, 2, steps_per_epoch=steps_per_epoch, validation_steps=1, workers=workers
        )
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer, model = lightning.Trainer(max_steps=steps, accelerator="cpu", **quiet), Recorder()
        trainer.fit(model, datamodule=data, ckpt_path=checkpoint)
        trainer.save_checkpoint(checkpoint := tmp_path / "last.ckpt")
        seen += model.seen
    assert seen == marks(torchleo.SimulatedDataset(TINY, 50, 2, steps=8))


def fit(model, options, **settings):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "num_sanity_val_steps": 0}
    trainer = lightning.Trainer(accelerator="cpu", enable_model_summary=False, **quiet, **options)
    trainer.fit(model, datamodule=torchleo.SimulatedDataModule(TINY, 50, 2, validation_steps=2, **settings))
    return trainer


@pytest.mark.parametrize(
    ("precision", "dtype"), [("64-true", torch.float64), ("bf16-true", torch.bfloat16), ("bf16-mixed", torch.float32)]
)
@pytest.mark.parametrize("output", ["snapshots", "frames"])
def test_precision_casts_features_and_never_geometry_or_labels(precision, dtype, output):
    expected, truth = torchleo.SimulatedDataset(TINY, 50, 2, output=output).batch(0)
    batches = []

    class Keeper(Recorder):
        def training_step(self, batch, index):
            batches.append(batch)
            return self.weight.square().sum()

        def validation_step(self, batch, index):
            batches.append(batch)

    def transform(observed, truth):
        return {"pair": (observed, truth), "label": truth.position, "feature": truth.snr_db.float()}

    options = {"precision": precision, "max_epochs": 1}
    trainer = fit(Keeper(), options, steps_per_epoch=1, output=output, transform=transform)
    assert [(one["feature"].dtype, one["label"].dtype) for one in batches] == [(dtype, torch.float64)] * 3
    observed, labels = batches[0]["pair"]
    assert torch.equal(observed.setup.sat_position, expected.setup.sat_position)
    assert torch.equal(labels.position, truth.position) and torch.equal(batches[0]["label"], truth.position)
    assert trainer.precision_plugin.convert_input.__self__ is trainer.precision_plugin


class Scheduled(Recorder):
    def __init__(self):
        super().__init__()
        self.validated = []

    def validation_step(self, batch, index):
        self.validated.append(self.global_step)

    def configure_optimizers(self):
        optimizer, self.planned = super().configure_optimizers(), self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=self.planned)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


@pytest.mark.parametrize(
    ("steps_per_epoch", "options", "batches", "validated"),
    [
        (4, {"max_epochs": 2, "val_check_interval": 0.5, "limit_val_batches": 0.5}, 8, [2, 4, 6, 8]),
        (5, {"max_epochs": 3, "limit_train_batches": 0.4, "limit_val_batches": 1}, 6, [2, 4, 6]),
        (4, {"max_epochs": 2, "accumulate_grad_batches": 2, "reload_dataloaders_every_n_epochs": 1}, 8, [2, 2, 4, 4]),
        (None, {"max_steps": 4, "val_check_interval": 0.5}, 4, [2, 2, 4, 4]),
        (None, {"max_epochs": 2, "limit_train_batches": 3}, 6, [3, 3, 6, 6]),
    ],
)
@pytest.mark.slow
def test_schedules_and_shares_of_an_epoch_work(steps_per_epoch, options, batches, validated):
    trainer = fit(model := Scheduled(), options, steps_per_epoch=steps_per_epoch)
    assert (model.planned, model.validated) == (trainer.global_step, validated)
    assert model.seen == marks(torchleo.SimulatedDataset(TINY, 50, 2, steps=batches))


def test_overfitting_repeats_its_batches():
    fit(model := Recorder(), {"max_epochs": 2, "overfit_batches": 2, "limit_val_batches": 0}, steps_per_epoch=5)
    assert model.seen == 2 * marks(torchleo.SimulatedDataset(TINY, 50, 2, steps=2))


def test_an_endless_epoch_has_no_length_and_says_what_would_give_it_one():
    endless = torchleo.SimulatedDataset(TINY, 50, 2)
    assert endless and len(DataLoader(torchleo.SimulatedDataset(TINY, 50, 2, steps=3), batch_size=None)) == 3
    with pytest.raises(TypeError, match="give it steps"):
        len(endless)
    with pytest.raises(torchleo.InputError, match="steps_per_epoch"):
        fit(Recorder(), {"max_epochs": 2, "val_check_interval": 0.5})
    with pytest.warns(torchleo.InputWarning, match="steps_per_epoch"), pytest.raises(ValueError, match="total_steps"):
        fit(Scheduled(), {"max_epochs": 2})
