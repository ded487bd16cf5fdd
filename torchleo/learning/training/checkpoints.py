"""Lightning's checkpoints as safetensors files, so that resuming loads no pickle."""

from pathlib import Path
from typing import Any

from lightning.pytorch.plugins import CheckpointIO
from torch import Tensor

from torchleo.learning.networks.tensor_files import read_tensors, write_tensors

_KIND = "torchleo training state"


class SafeCheckpoints(CheckpointIO):
    """Tensors go into the file's body, and the structure round them into its header."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        """Write atomically, replacing the last."""
        tensors: dict[str, Tensor] = {}
        write_tensors(Path(path), _KIND, tensors, _encode(checkpoint, tensors), overwrite=True)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        """Read onto the CPU."""
        tensors, structure = read_tensors(Path(path), _KIND)
        return _decode(structure, tensors)

    def remove_checkpoint(self, path: Any) -> None:
        """Delete the file."""
        Path(path).unlink(missing_ok=True)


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
