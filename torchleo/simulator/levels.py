"""One scene at several signal levels. Every effect is linear in the level, so the scene is drawn and rendered once."""

from collections.abc import Iterator, Sequence

import torch
from jaxtyping import Complex64
from torch import Tensor

from torchleo.core.streams import Stream
from torchleo.scenario.scenario import Scenario
from torchleo.signal.levels import Levels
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
) -> Levels:
    """The scene's frames in the same noise, with the signal multiplied by each amplitude. They rise from 1.

    The samples go into `memory`, whose second copy is needed only if the amplitudes differ.
    """
    weakest, rise = render_frames(scenario, scene, stream, out=memory[0]), amplitudes[-1] - 1
    if not rise:
        return Levels((weakest,), (0.0,) * len(amplitudes))
    strongest = render_frames(scenario, scene, stream, noise=False, out=memory[1])
    torch.add(weakest.samples, strongest.samples, alpha=rise, out=strongest.samples)
    return Levels((weakest, strongest), tuple((amplitude - 1) / rise for amplitude in amplitudes))


def snapshots_at_levels(
    scenario: Scenario, scene: Scene, stream: Stream, amplitudes: Sequence[float]
) -> Iterator[Snapshot]:
    """Likewise the scene's snapshots, by the shortcut."""
    paths = paths_of(scene.truth)
    for amplitude in amplitudes:
        truth = scene.truth.replace(paths=paths.replace(gain=amplitude * paths.gain))
        yield snapshots_of(scenario, Scene(scene.setup, truth), stream)
