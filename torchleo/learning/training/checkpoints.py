"""Lightning's checkpoints as safetensors files, so that resuming loads no pickle."""

import hashlib
from pathlib import Path
from typing import Any

from lightning.pytorch.plugins import CheckpointIO
from torch import Tensor

from torchleo.core.atomic import atomic_path
from torchleo.core.processes import Team
from torchleo.learning.networks.tensor_files import TensorFile, read_tensors, write_tensors

_KIND = "torchleo training state"


class SafeCheckpoints(CheckpointIO):
    """Tensors go into the file's body, and the structure round them into its header."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        """Write atomically, replacing the last."""
        tensors: dict[str, Tensor] = {}
        write_tensors(Path(path), _KIND, TensorFile(tensors, _encode(checkpoint, tensors)), overwrite=True)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        """Read onto the CPU."""
        tensors, structure, _ = read_tensors(Path(path), _KIND)
        return _decode(structure, tensors)

    def remove_checkpoint(self, path: Any) -> None:
        """Delete the file."""
        Path(path).unlink(missing_ok=True)


def saved_step(path: Path) -> int:
    """The step of a checkpoint."""
    return SafeCheckpoints().load_checkpoint(path)["global_step"]


def copy_to_all(team: Team, path: Path, source: int = 0) -> None:
    """Give every process the file that the process `source` has at `path`. On a shared disk nothing is sent."""
    if team.size == 1:
        return
    # The others must not look before the source has written.
    team.gather(b"written")
    content = path.read_bytes() if path.exists() else b""
    digests = team.gather(hashlib.sha256(content).digest())
    if len(set(digests)) > 1:
        content = team.broadcast(content, source)
        if digests[team.rank] != digests[source]:
            with atomic_path(path, overwrite=True) as partial:
                partial.write_bytes(content)
        team.gather(b"copied")


def _encode(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, Tensor):
        tensors[str(len(tensors))] = value
        return {"tensor": str(len(tensors) - 1)}
    if isinstance(value, dict):
        return {"items": [[key, _encode(item, tensors)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_encode(item, tensors) for item in value]
    return value


def _decode(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, dict):
        if "tensor" in value:
            return tensors[value["tensor"]]
        return {key: _decode(item, tensors) for key, item in value["items"]}
    return [_decode(item, tensors) for item in value] if isinstance(value, list) else value
