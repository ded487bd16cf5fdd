"""Frames of one user who stands still, for `fusion.py` and the tests."""

import dataclasses
from collections.abc import Collection

import torch
from torch import Tensor

from torchleo.core.streams import Stream
from torchleo.scenario.scenario import Scenario
from torchleo.signal.frames import Frames, Truth
from torchleo.signal.snapshot import Snapshot
from torchleo.simulator.scene import Scene
from torchleo.simulator.shortcut import snapshots_of
from torchleo.simulator.simulation import draw_channel, frame_stream, render_frames


@dataclasses.dataclass(frozen=True)
class _Held(Stream):
    """Every frame gets the first one's draws, but for those that are named."""

    fresh: Collection[str] = ()

    def keys(self, name: str) -> Tensor:
        keys = super().keys(name)
        return keys if name in self.fresh else keys[:1].repeat(self.count)


def standing(
    scenario: Scenario,
    count: int,
    snr_db: float | list[float],
    seed: int = 0,
    trial: int = 0,
    *,
    one_satellite: bool = False,
    time: Tensor | None = None,
    clock_error: Tensor | float = 0.0,
    position: Tensor | None = None,
    whole: bool = False,
) -> tuple[Frames | Snapshot, Truth]:
    """Each frame has its own profiles and noise, and its own satellite unless there is one for all.

    All else is drawn once: the user, the echoes, the surface's flaws, and the errors of its pose. Without a
    `time` each frame has a clock of its own. With it one clock runs on, with `clock_error` seconds added to its bias.
    """
    stream = frame_stream(count, seed, trial * count, "cpu")
    fresh = {
        "profile",
        "aims",
        *([] if one_satellite else ["satellite", "ephemeris"]),
        *(["user"] if time is None else []),
    }
    position = draw_channel(scenario, stream[:1]).truth.position if position is None else position
    scene = draw_channel(scenario, _Held(**vars(stream), fresh=fresh), snr_db, position=position)
    if time is not None:
        truth = scene.truth
        later = torch.as_tensor(clock_error) - truth.cfo * time
        paths = truth.paths.replace(delay=truth.paths.delay + later[:, None])
        scene = Scene(
            scene.setup.replace(frame_time=time), truth.replace(clock_bias=truth.clock_bias + later, paths=paths)
        )
    return (render_frames if whole else snapshots_of)(scenario, scene, stream), scene.truth
