"""Sharing a job among the processes that torchrun or SLURM's srun starts."""

import contextlib
import dataclasses
import functools
import os
import re
import secrets
import time
from collections.abc import Iterator

import torch
from torch import Tensor, distributed

from torchleo.core.errors import InputError

# SLURM numbers its own steps (the batch script, the shell of salloc) from here up.
_FIRST_RESERVED_STEP = 0xFFFFFFF0
# A judgement: clear of well-known services, of torchrun's 29500, and of the ports from 32768 that Linux hands out.
_PORTS = range(15000, 29000)
# A judgement: this many steps of one job can run side by side without taking the port of the next job.
_PORTS_PER_JOB = 13
# The first process waits for the others as long as torch lets them wait for it.
_PATIENCE_SECONDS, _POLL_SECONDS = 1800, 0.02


@dataclasses.dataclass(frozen=True)
class Team:
    """This process's place among all that share a job. Only tensors pass between them, never pickles."""

    rank: int = 0
    size: int = 1
    local_rank: int = 0
    """Its number among the processes of its own host."""
    group: "distributed.ProcessGroup | None" = None
    """The gloo group that carries messages, if that is not torch's default group."""

    def device(self, asked: torch.device) -> torch.device:
        """A GPU of its own for each process of a host, unless one was named."""
        if asked.type != "cuda" or asked.index is not None or self.size == 1:
            return asked
        return torch.device("cuda", self.local_rank % torch.cuda.device_count())

    def gather(self, message: bytes) -> list[bytes]:
        """Every process's message, in order of rank. It returns only once all have called it."""
        if self.size == 1:
            return [message]
        lengths = self.gather_number(len(message))
        padded = torch.frombuffer(bytearray(message.ljust(max(lengths) + 1)), dtype=torch.uint8)
        return [part[:length].numpy().tobytes() for part, length in zip(self._all_gather(padded), lengths, strict=True)]

    def gather_number(self, number: int) -> list[int]:
        """Every process's number, in order of rank."""
        return [number] if self.size == 1 else [int(one) for one in self._all_gather(torch.tensor([number]))]

    def broadcast(self, message: bytes, source: int) -> bytes:
        """The message of the process `source`. Those of the others are ignored."""
        length = self.gather_number(len(message))[source]
        if self.size == 1 or not length:
            return message[:length]
        buffer = bytearray(message if self.rank == source else length)
        try:
            distributed.broadcast(torch.frombuffer(buffer, dtype=torch.uint8), source, group=self.group)
        except RuntimeError as error:
            raise self.lost_contact() from error
        return bytes(buffer)

    def lost_contact(self) -> InputError:
        """The error for a process that is left on its own."""
        return InputError(
            f"process {self.rank} lost contact with another, which was killed or whose own message says why it ended; "
            "start the same command again on every node"
        )

    def require_same(self, job: str) -> None:
        """Refuse to pool the work of processes that were given different jobs, as in a task farm."""
        if len(set(self.gather(job.encode()))) > 1:
            raise InputError(
                f"the {self.size} processes that were started together have different settings; "
                "set RANK=0 and WORLD_SIZE=1 for each to work alone"
            )

    def _all_gather(self, tensor: Tensor) -> list[Tensor]:
        parts = [torch.empty_like(tensor) for _ in range(self.size)]
        try:
            distributed.all_gather(parts, tensor, group=self.group)
        except RuntimeError as error:
            raise self.lost_contact() from error
        return parts


def current_team() -> Team:
    """This process's place, without contacting the others.

    torchrun's variables come before SLURM's, since torchrun may itself be a task of srun.
    """
    local_rank = _variable("LOCAL_RANK", "SLURM_LOCALID") or 0
    if (_variable("WORLD_SIZE") or 1) > 1 and distributed.is_available() and distributed.is_initialized():
        return Team(distributed.get_rank(), distributed.get_world_size(), local_rank)
    if _has_torchrun_variables():
        rank_name, size_name = "RANK", "WORLD_SIZE"
    elif _is_task_of_srun():
        rank_name = "SLURM_PROCID"
        size_name = "SLURM_STEP_NUM_TASKS" if os.environ.get("SLURM_STEP_NUM_TASKS") else "SLURM_NTASKS"
    else:
        return Team()
    rank, size = _variable(rank_name) or 0, _variable(size_name)
    if size is None or rank >= size:
        raise InputError(f"{rank_name} is {rank}, so {size_name} must be set to more than that")
    return Team(rank, size, local_rank)


def is_first_process() -> bool:
    """Whether this is the process that writes and prints."""
    return current_team().rank == 0


def meeting_point() -> tuple[str, int]:
    """The host and port at which the processes find each other: MASTER_ADDR and MASTER_PORT, or else from SLURM."""
    host, port = os.environ.get("MASTER_ADDR"), _variable("MASTER_PORT")
    if _is_task_of_srun():
        names = ("SLURM_STEP_NODELIST", "SLURM_JOB_NODELIST", "SLURM_NODELIST")
        nodes = next(filter(None, map(os.environ.get, names)), "")
        # In a list such as node[03-05,09],gpu1 the first host has the first number of each bracket.
        host = host or re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).split(",")[0]
        job, step = _variable("SLURM_JOB_ID", "SLURM_JOBID") or 0, _variable("SLURM_STEP_ID", "SLURM_STEPID") or 0
        port = port or _PORTS[(job * _PORTS_PER_JOB + step) % len(_PORTS)]
    if not host or port is None or port > 65535:
        raise InputError("several processes need MASTER_ADDR and MASTER_PORT: the first one's host, and a free port")
    return host, port


@contextlib.contextmanager
def join_team(backend: str = "gloo") -> Iterator[Team]:
    """Connect to the processes that were started with this one, if any. `backend` is for torch's default group."""
    team = current_team()
    if team.size == 1:
        yield team
        return
    with contextlib.ExitStack() as stack:
        if not distributed.is_initialized():
            _connect(team, backend)
            stack.callback(distributed.destroy_process_group)
        if "gloo" not in distributed.get_backend():
            # Our messages are on the CPU, which NCCL cannot send from.
            team = dataclasses.replace(team, group=distributed.new_group(backend="gloo"))
            stack.callback(distributed.destroy_process_group, team.group)
        try:
            yield team
        except RuntimeError as error:
            # Training also sends gradients and measures. Gloo's failures are plain errors that name its source files.
            if isinstance(error, distributed.DistError) or "gloo/transport" in str(error):
                raise team.lost_contact() from error
            raise


def _connect(team: Team, backend: str) -> None:
    host, port = meeting_point()
    try:
        store = _store(host, port, team.rank, team.size)
        # Each connection has keys of its own, or it could read the addresses that an earlier one left in the store.
        store = distributed.PrefixStore(_fresh_name(distributed.PrefixStore("torchleo", store), team), store)
        distributed.init_process_group(backend, store=store, rank=team.rank, world_size=team.size)
    except distributed.DistError as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{team.size} processes could not meet at {host}:{port}; set MASTER_ADDR and MASTER_PORT ({cause})"
        ) from None


def _fresh_name(store: "distributed.Store", team: Team) -> str:
    """A name that all processes now running agree on, and no earlier ones have used.

    torchrun's store outlives its workers, and a node that was started again counts its restarts from 0 while the others
    count on. So each process asks the first under a random key, and only a living one confirms the answer.
    """
    name = f"torchleo-{secrets.token_hex(8)}"
    if team.rank:
        store.set(f"question/{team.rank}", name)
        name = store.get(f"answer/{name}").decode()
        store.set(f"{name}/{team.rank}", "confirmed")
        return name
    waiting, deadline = list(range(1, team.size)), time.monotonic() + _PATIENCE_SECONDS
    while waiting := [rank for rank in waiting if not store.check([f"{name}/{rank}"])]:
        if time.monotonic() > deadline:
            raise distributed.DistStoreError(f"process {waiting[0]} did not come in time")
        for question in (f"question/{rank}" for rank in waiting):
            if store.check([question]):
                store.set(f"answer/{store.get(question).decode()}", name)
        time.sleep(_POLL_SECONDS)
    return name


@functools.cache
def _store(host: str, port: int, rank: int, size: int) -> "distributed.Store":
    """Where the processes swap addresses. It stays open, so that one script can train and then evaluate."""
    address = f"[{host}]" if ":" in host else host
    return next(distributed.rendezvous(f"tcp://{address}:{port}", rank, size))[0]


def _has_torchrun_variables() -> bool:
    # Job scripts often export WORLD_SIZE alone, which says nothing of this process.
    return bool(os.environ.get("RANK") and os.environ.get("WORLD_SIZE"))


def _is_task_of_srun() -> bool:
    """A batch script or a shell also has SLURM_NTASKS and SLURM_PROCID, but would wait for the others in vain."""
    step = _variable("SLURM_STEP_ID", "SLURM_STEPID")
    in_step = bool(os.environ.get("SLURM_STEP_NUM_TASKS")) if step is None else step < _FIRST_RESERVED_STEP
    # Tasks started from the shell of `srun --pty` may inherit its variable, but not its terminal.
    in_shell = "SLURM_PTY_PORT" in os.environ and any(map(os.isatty, range(3)))
    return in_step and not in_shell and bool(os.environ.get("SLURM_PROCID"))


def _variable(*names: str) -> int | None:
    """The whole number in the first of these environment variables that is set."""
    for name in names:
        if text := os.environ.get(name, "").strip():
            # LOCAL_RANK=-1 is a common way to say that there is no launcher.
            if text == "-1":
                continue
            if not text.isdecimal():
                raise InputError(f"the environment variable {name} must be a whole number, not {text!r}")
            return int(text)
    return None
