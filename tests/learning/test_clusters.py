"""Ranks under SLURM, whose variables are set by hand here, and the exit codes of commands that are cut short."""

import json
import os
import signal
import socket
import subprocess
import sys

import pytest
import safetensors.torch
import torch
from helpers import DATA, command, python

import torchleo
from torchleo.core.processes import current_team, meeting_point

RECIPE, SCENARIO, FRAMES = (DATA / "v1" / name for name in ("recipe.toml", "scenario.toml", "frames.npz"))
JOB = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0", "SLURM_JOB_NODELIST": "127.0.0.1"}
TASK = JOB | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "1", "SLURM_LOCALID": "1"}


@pytest.fixture
def environment(monkeypatch):
    def replace(variables):
        kept = {name: value for name, value in os.environ.items() if not name.startswith(("SLURM_", "MASTER_"))}
        monkeypatch.setattr(os, "environ", kept | variables)

    return replace


@pytest.mark.parametrize(
    ("variables", "place"),
    [
        (JOB, (0, 1)),
        (JOB | {"WORLD_SIZE": "4"}, (0, 1)),
        (JOB | {"SLURM_STEP_ID": "4294967290", "SLURM_STEP_NUM_TASKS": "4"}, (0, 1)),
        (TASK, (1, 2)),
        (TASK | {"WORLD_SIZE": "4"}, (1, 2)),
        (TASK | {"RANK": "5", "WORLD_SIZE": "8"}, (5, 8)),
        (TASK | {"RANK": "0", "WORLD_SIZE": "1"}, (0, 1)),
    ],
)
def test_only_the_tasks_of_a_step_share_the_stream(variables, place, environment):
    environment(variables)
    dataset = torchleo.SimulatedDataset(SCENARIO, 50, 1)
    assert (current_team().rank, current_team().size) == (dataset.rank, dataset.ranks) == place
    assert torch.equal(next(iter(dataset))[1].position, dataset.batch(place[0])[1].position)


@pytest.mark.parametrize(("terminal", "size"), [(True, 1), (False, 2)])
def test_the_shell_of_srun_pty_is_alone_and_tasks_started_from_it_are_not(terminal, size, environment, monkeypatch):
    environment(TASK | {"SLURM_PTY_PORT": "1"})
    monkeypatch.setattr(os, "isatty", lambda descriptor: terminal)
    assert current_team().size == size


@pytest.mark.parametrize(
    ("nodes", "host"),
    [
        ("localhost,127.0.0.1", "localhost"),
        ("127.0.0.[1,1],localhost", "127.0.0.1"),
        ("127.0.[0-0].[1-1]", "127.0.0.1"),
    ],
)
def test_tasks_meet_on_the_first_node_at_a_port_of_their_step(nodes, host, environment):
    points = set()
    for changes in ({}, {"SLURM_PROCID": "0"}, {"SLURM_STEP_ID": "1"}, {"SLURM_JOB_ID": "8"}):
        environment(TASK | {"SLURM_STEP_NODELIST": nodes} | changes)
        points.add(meeting_point())
    assert len(points) == 3 and {point[0] for point in points} == {host}
    environment(TASK | {"MASTER_ADDR": "localhost", "MASTER_PORT": "1234"})
    assert meeting_point() == ("localhost", 1234)


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        (TASK | {"SLURM_PROCID": "2"}, "SLURM_STEP_NUM_TASKS"),
        (TASK | {"SLURM_PROCID": "one"}, "SLURM_PROCID"),
        ({"RANK": "0", "WORLD_SIZE": "2"}, "MASTER_ADDR"),
    ],
)
def test_variables_that_make_no_sense_are_named(variables, cause, environment):
    environment(variables)
    with pytest.raises(torchleo.InputError, match=cause):
        torchleo.evaluate(SCENARIO, "prior")


# The tasks are forked from one process, so that the imports are paid for once.
STEP = f"""
import json, multiprocessing, os, pathlib, signal, sys
import torch._dynamo, torchleo, torchleo.evaluation.comparison, torchleo.cli.streaming, torchleo.learning.training.run
from torchleo.cli.main import run
from torchleo.learning.training.module import Training

torchleo.learning.training.run.draw_learning_curve = torchleo.learning.training.run.training_range = lambda *_: {{}}

def task(rank):
    os.environ.update({TASK}, SLURM_PROCID=str(rank), SLURM_LOCALID=str(rank), MASTER_PORT=sys.argv[1])
    Training.on_after_backward = lambda self: (rank, self.global_step) == (1, 0) and signal.raise_signal(signal.SIGTERM)
    train = ["train", {str(RECIPE)!r}, "--out", "run", "--set", "batch_size=4", "--set", "steps=2"]
    codes = [run(train), run(train), run(["locate", *[{str(FRAMES)!r}] * 2, "--out", "fixes.jsonl"])]
    codes.append(run(["evaluate", {str(SCENARIO)!r}, "--seed", str(rank)]))
    counts, torchleo.core.devices._BLOCK_FRAMES = [], 2
    results = torchleo.evaluate(
        {str(SCENARIO)!r}, "ml", snr_db=[60, 70], trials=4, progress=lambda _, total: counts.append(total)
    )
    pathlib.Path(f"{{rank}}.json").write_text(json.dumps([codes, counts[-1], results.column("rmse", "ml").tolist()]))

tasks = [multiprocessing.get_context("fork").Process(target=task, args=(rank,), daemon=True) for rank in (0, 1)]
for one in tasks: one.start()
for one in tasks: one.join(200)
sys.exit(any(one.exitcode != 0 for one in tasks))
"""


@pytest.mark.slow
def test_two_tasks_of_srun_stop_together_resume_and_give_what_one_process_does(tmp_path, capsys, monkeypatch):
    for name in ("draw_learning_curve", "training_range"):
        monkeypatch.setattr(f"torchleo.learning.training.run.{name}", lambda *_: {})
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    assert python("-c", STEP, port, cwd=tmp_path).count("weights.safetensors") == 1
    rmse = torchleo.evaluate(SCENARIO, "ml", snr_db=[60, 70], trials=4).column("rmse", "ml")
    for rank in (0, 1):
        assert json.loads((tmp_path / f"{rank}.json").read_text()) == [[143, 0, 0, 2], 4, pytest.approx(rmse, rel=1e-3)]
    shared, alone = (
        [value for line in text.splitlines() for value in json.loads(line)["position"]]
        for text in ((tmp_path / "fixes.jsonl").read_text(), command(capsys, "locate", FRAMES, FRAMES, "--json")[1])
    )
    assert len(alone) == 12 and shared == pytest.approx(alone, abs=1e-3)
    paths = tmp_path / "run" / "weights.safetensors", torchleo.train(RECIPE, tmp_path / "one", overrides={"steps": 2})
    shared, alone = (safetensors.torch.load_file(path)["perceptron.last.weight"] for path in paths)
    assert (shared - alone).abs().median() < 0.01 * alone.abs().median()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("disguise", [None, ImportError, torchleo.InputError])
def test_a_signal_gives_its_code_and_leaves_no_file(number, disguise, tmp_path, capsys, monkeypatch):
    def interrupted(*_, **__):
        try:
            signal.raise_signal(number)
        except BaseException as error:
            raise disguise() if disguise else error from None

    monkeypatch.setattr("torchleo.locating.maximum_likelihood", interrupted)
    code, out, _ = command(capsys, "locate", FRAMES, "--out", tmp_path / "fixes.csv")
    assert (code, out, list(tmp_path.iterdir())) == (128 + number, "", [])


@pytest.mark.parametrize(
    ("flags", "arguments", "closed"),
    [
        ([], ["--version"], "stdout"),
        (["-u"], ["--version"], "stdout"),
        ([], ["--help"], "stdout"),
        ([], ["?"], "stderr"),
    ],
)
def test_a_closed_pipe_gives_141_in_silence(flags, arguments, closed):
    reader, writer = os.pipe()
    os.close(reader)
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, closed: writer}
    done = subprocess.run([sys.executable, *flags, "-m", "torchleo", *arguments], **streams, timeout=240)
    os.close(writer)
    assert (done.returncode, done.stdout or b"", done.stderr or b"") == (141, b"", b"")
