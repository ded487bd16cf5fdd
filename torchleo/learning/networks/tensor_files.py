"""Safetensors files that say what they are and notice damage. Nothing in them is executed."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchleo.core.atomic import atomic_path
from torchleo.core.errors import InputError
from torchleo.core.limits import MAX_WEIGHTS_BYTES
from torchleo.core.text import require_file

FORMAT_VERSIONS = (1, 2)


class TensorFile(NamedTuple):
    """What a file holds."""

    tensors: dict[str, Tensor]
    details: Any
    """Anything that JSON can hold."""
    format_version: int = 1


def write_tensors(path: Path, kind: str, content: TensorFile, overwrite: bool) -> None:
    """Write atomically."""
    plain = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in content.tensors.items()}
    text = json.dumps(content.details)
    header = {
        "format": kind,
        "format_version": str(content.format_version),
        "details": text,
        "sha256": _digest(plain, text),
    }
    with atomic_path(path, overwrite) as partial:
        partial.write_bytes(safetensors.torch.save(plain, header))


def read_tensors(path: Path, kind: str) -> TensorFile:
    """What `write_tensors` wrote as this `kind`."""
    require_file(path, MAX_WEIGHTS_BYTES)
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{path}: damaged, or not a safetensors file; pickles are never loaded ({error})") from None
    if header.get("format") != kind:
        raise InputError(f"{path}: holds {header.get('format') or 'tensors from another program'}, not {kind}")
    version = header.get("format_version")
    if version not in [str(one) for one in FORMAT_VERSIONS]:
        raise InputError(f"{path}: format_version {version} is not from 1 to {FORMAT_VERSIONS[-1]}; upgrade torchleo")
    text = header.get("details", "")
    if header.get("sha256") != _digest(tensors, text):
        raise InputError(f"{path}: damaged: its contents do not match its checksum")
    try:
        return TensorFile(tensors, json.loads(text), int(header["format_version"]))
    except (ValueError, RecursionError):
        raise InputError(f"{path}: damaged: its details are not JSON") from None


def _digest(tensors: Mapping[str, Tensor], text: str) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
