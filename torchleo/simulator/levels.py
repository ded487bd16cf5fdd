"""One scene at several signal levels. Every effect is linear in the level, so the scene is drawn and rendered once."""

import itertools
from collections.abc import Iterator, Sequence

import torch
from jaxtyping import Complex64
from torch import Tensor

from torchleo.core.streams import Stream
from torchleo.scenario.scenario import Scenario
from torchleo.signal.frames import Frames
from torchleo.signal.snapshot import Snapshot
from torchleo.simulator.scene import Scene
from torchleo.simulator.shortcut import snapshots_of
from torchleo.simulator.simulation import paths_of, render_frames


def frames_at_levels(
    scenario: Scenario,
    scene: Scene,
    stream: Stream,
    amplitudes: Sequence[float],
    memory: Complex64[Tensor, "copies frames symbols subcarriers"],
) -> Iterator[Frames]:
    """The scene's frames in the same noise, with the signal multiplied by each amplitude in turn.

    The amplitudes start at 1 and do not fall, so that no rounding error of a strong signal stays behind in a weak one.
    Each level overwrites the one before in `memory`, whose second copy is needed only if there are several.
    """
    frames = render_frames(scenario, scene, stream, out=memory[0])
    yield frames
    if len(amplitudes) > 1:
        signal = render_frames(scenario, scene, stream, noise=False, out=memory[1]).samples
        for before, amplitude in itertools.pairwise(amplitudes):
            torch.view_as_real(frames.samples).add_(torch.view_as_real(signal), alpha=amplitude - before)
            yield frames


def snapshots_at_levels(
    scenario: Scenario, scene: Scene, stream: Stream, amplitudes: Sequence[float]
) -> Iterator[Snapshot]:
    """Likewise the scene's snapshots, by the shortcut."""
    paths = paths_of(scene.truth)
    for amplitude in amplitudes:
        truth = scene.truth.replace(paths=paths.replace(gain=amplitude * paths.gain))
        yield snapshots_of(scenario, Scene(scene.setup, truth), stream)
