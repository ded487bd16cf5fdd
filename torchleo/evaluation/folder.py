"""The folder of a comparison while it runs: which job it belongs to, and its finished blocks."""

import contextlib
import io
import json
import os
import re
import tomllib
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

import torchleo
from torchleo.core.atomic import PASS_OVERWRITE, atomic_path, write_text
from torchleo.core.errors import InputError
from torchleo.evaluation.job import Job, Record
from torchleo.evaluation.stored import refuse_results
from torchleo.scenario.scenario import Scenario


def pack(record: Record) -> bytes:
    """Arrays as the bytes of an .npz file."""
    buffer = io.BytesIO()
    np.savez(buffer, **record)  # type: ignore[arg-type]
    return buffer.getvalue()


def unpack(packed: bytes) -> Record:
    """The arrays that `pack` was given."""
    with np.load(io.BytesIO(packed), allow_pickle=False) as file:
        return dict(file)


def describe_job(job: Job, details: dict[str, Any]) -> str:
    """The text of progress/job.json: all that the blocks depend on. `details` names the estimators and weights."""
    return json.dumps([torchleo.__version__, job.seed, details, job.scenario.to_toml(), job.blocks[0]])


def _same_job(stored: bytes, description: str) -> bool:
    """Whether a job.json means what `description` does. A scenario key that it lacks has its default value."""

    def meaning(text: str | bytes) -> tuple[Any, ...]:
        version, seed, details, scenario, first_block = json.loads(text)
        return version, seed, details, Scenario.model_validate(tomllib.loads(scenario)), first_block

    try:
        return stored == description.encode() or meaning(stored) == meaning(description)
    except (ValueError, TypeError, AttributeError, RecursionError):
        return False


class Folder:
    """The folder at `path`, as used by the job that `describe_job` has described as `job`."""

    def __init__(self, path: Path, job: str) -> None:
        self.path, self.job = path, job
        self._progress = path / "progress"
        self._note = self._progress / "job.json"

    @classmethod
    def unused(cls, parent: Path, name: str, job: str) -> "Folder":
        """A folder named after `name` that is new, or in which this job was interrupted."""
        stem = re.sub(r"[^\w-]+", "_", name)[:60]
        folder, number = cls(parent / stem, job), 1
        while folder.path.exists() and not folder.interrupted:
            number += 1
            folder = cls(parent / f"{stem}-{number}", job)
        return folder

    @property
    def interrupted(self) -> bool:
        """Whether this job was under way here."""
        return os.path.isfile(self._note) and _same_job(self._note.read_bytes(), self.job)  # noqa: PTH113

    def check(self, overwrite: bool) -> None:
        """Refuse, before any work is done, to replace what another job left."""
        if self.interrupted or overwrite:
            return
        if self._note.exists():
            raise InputError(f"{self.path} holds another, interrupted run; choose another folder, or {PASS_OVERWRITE}")
        refuse_results(self.path, overwrite)

    def begin(self, resume: bool) -> None:
        """Make the folder this job's."""
        if not (resume and self.interrupted):
            self._forget_blocks()
            write_text(self._note, self.job, overwrite=True)

    def finished_blocks(self) -> dict[int, bytes]:
        """The packed records that are here and whole."""
        found = {}
        for path in self._progress.glob("block-*.npz"):
            try:
                packed = path.read_bytes()
                unpack(packed)
                found[int(path.stem.removeprefix("block-"))] = packed
            except (OSError, ValueError, EOFError, zipfile.BadZipFile):
                continue
        return found

    def keep_block(self, number: int, packed: bytes) -> None:
        """Save one block's record."""
        with atomic_path(self._progress / f"block-{number}.npz", overwrite=True) as partial:
            partial.write_bytes(packed)

    def end(self) -> None:
        """Clear away the blocks. Several processes may do so at once."""
        self._note.unlink(missing_ok=True)
        self._forget_blocks()
        with contextlib.suppress(OSError):
            self._progress.rmdir()

    def _forget_blocks(self) -> None:
        for pattern in ("block-*.npz", ".block-*.partial"):
            for path in self._progress.glob(pattern):
                path.unlink(missing_ok=True)
