"""Sharing a job among the processes that torchrun starts."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator

import torch
from torch import Tensor, distributed


def is_first_process() -> bool:
    """Whether this is the process that writes and prints."""
    return int(os.environ.get("RANK", 0)) == 0


@dataclasses.dataclass(frozen=True)
class Team:
    """This process's place among all. Only tensors pass between them, never pickles."""

    rank: int = 0
    size: int = 1

    def device(self, asked: torch.device) -> torch.device:
        """A GPU of its own for each process of a host, unless one was named."""
        if asked.type != "cuda" or asked.index is not None or self.size == 1:
            return asked
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())

    def gather(self, message: bytes) -> list[bytes]:
        """Every process's message, in order of rank."""
        if self.size == 1:
            return [message]
        lengths = [int(length) for length in self._all_gather(torch.tensor([len(message)]))]
        padded = torch.frombuffer(bytearray(message.ljust(max(lengths) + 1)), dtype=torch.uint8)
        return [part[:length].numpy().tobytes() for part, length in zip(self._all_gather(padded), lengths, strict=True)]

    def _all_gather(self, tensor: Tensor) -> list[Tensor]:
        parts = [torch.empty_like(tensor) for _ in range(self.size)]
        distributed.all_gather(parts, tensor)
        return parts


@contextlib.contextmanager
def join_team() -> Iterator[Team]:
    """The processes that torchrun started, or this one alone. Results are small, so gloo carries them."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Team()
        return
    ours = not distributed.is_initialized()
    if ours:
        distributed.init_process_group("gloo")
    try:
        yield Team(distributed.get_rank(), distributed.get_world_size())
    finally:
        if ours:
            distributed.destroy_process_group()
