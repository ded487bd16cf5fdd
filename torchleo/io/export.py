"""Simulating straight into files."""

from collections.abc import Callable, Iterator
from pathlib import Path

import torch

from torchleo.core.devices import block_size
from torchleo.core.errors import InputError
from torchleo.core.streams import Stream
from torchleo.io.writing import Destination
from torchleo.scenario.scenario import Scenario
from torchleo.signal.frames import Frames, Truth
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
    """Write the frames of `stream`, holding only a block or two of them in memory."""
    # A first block of one frame could not show which arrays the frames share.
    size = max(2, block_size(frame_bytes_of(scenario)))

    def blocks() -> Iterator[tuple[Frames, Truth]]:
        for start in range(0, stream.count, size):
            part = stream[start : start + size]
            scene = draw_channel(scenario, part, snr_db, tx_power_dbm)
            yield render_frames(scenario, scene, part, noise), scene.truth
            progress(part.start + part.count)

    destination.write(numerology_of(scenario), stream.count, blocks())
