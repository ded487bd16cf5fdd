"""Writing a file so that it is either whole or absent, and never replaces one unasked."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from torchleo.core.errors import InputError

PASS_OVERWRITE = "pass --overwrite (in Python, overwrite=True)"


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Stop early, before any work is done, if `path` could not be written."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already; choose another name, or {PASS_OVERWRITE}")


@contextlib.contextmanager
def atomic_path(path: Path, overwrite: bool) -> Iterator[Path]:
    """A hidden path beside `path` to write to; it takes the name when the block ends without error."""
    refuse_existing(path, overwrite)
    partial = path.with_name(f".{path.name[:200]}.{secrets.token_hex(4)}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        refuse_existing(path, overwrite)
        partial.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str, overwrite: bool) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path, overwrite) as partial:
        partial.write_text(text, encoding="utf-8", newline="")
