"""The same frames in the same noise, at several levels of the signal."""

import dataclasses
import itertools
from collections.abc import Iterator

import torch

from torchleo.signal.frames import Frames


@dataclasses.dataclass(frozen=True)
class Levels:
    """Samples are linear in the signal's amplitude, so each level lies on the line between the two at its ends."""

    ends: tuple[Frames, ...]
    """The weakest level and the strongest, or a single one."""
    shares: tuple[float, ...] = (0.0,)
    """How far along that line each level is. They start at 0 and never fall."""

    def __iter__(self) -> Iterator[Frames]:
        """Each level's frames. They overwrite the weakest, so this can be done only once."""
        frames, strongest = self.ends[0], self.ends[-1]
        yield frames
        for before, share in itertools.pairwise(self.shares):
            if before < share < 1:
                step = (share - before) / (1 - before)
                torch.view_as_real(frames.samples).lerp_(torch.view_as_real(strongest.samples), step)
            yield frames if share < 1 else strongest
