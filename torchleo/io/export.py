"""Simulating straight into files."""

from collections.abc import Callable, Iterator
from pathlib import Path

import torch

from torchleo.core.devices import block_size
from torchleo.core.errors import InputError
from torchleo.core.limits import check_bytes
from torchleo.core.streams import Stream
from torchleo.io.writing import Destination
from torchleo.scenario.scenario import Scenario
from torchleo.signal.frames import Frames
from torchleo.simulator.pilots import pilots_of
from torchleo.simulator.scene import frame_bytes_of, numerology_of
from torchleo.simulator.simulation import draw_channel, render_frames

_MAX_SHARDS = 100_000


def shards(path: Path, stream: Stream, size: int | None) -> list[tuple[Path, Stream]]:
    """The files and their frames: `path` alone, or numbered files of `size` frames."""
    if size is None:
        return [(path, stream)]
    if size < 1 or stream.count > size * _MAX_SHARDS:
        raise InputError(f"the shard size must be 1 or more, and make at most {_MAX_SHARDS} files")
    starts = enumerate(range(0, stream.count, size))
    return [(path.with_stem(f"{path.stem}-{number:05}"), stream[start : start + size]) for number, start in starts]


@torch.no_grad()
def export(
    scenario: Scenario,
    stream: Stream,
    destination: Destination,
    snr_db: float | None,
    tx_power_dbm: float | None,
    noise: bool,
    progress: Callable[[int], None],
) -> None:
    """Write the frames of `stream`. Their profiles are held in memory, but only a block of their samples."""
    beside_samples = frame_bytes_of(scenario) - numerology_of(scenario).frame_bytes
    check_bytes(stream.count * beside_samples, f"the profiles of {stream.count} frames", "pass --shard-size")
    scene, size = draw_channel(scenario, stream, snr_db, tx_power_dbm), block_size(frame_bytes_of(scenario))

    def blocks() -> Iterator[Frames]:
        for start in range(0, stream.count, size):
            at = slice(start, start + size)
            yield render_frames(scenario, scene[at], stream[at], noise)
            progress(stream.start + min(start + size, stream.count))

    destination.write(scene.setup, pilots_of(scenario, stream.device), scene.truth, blocks())
