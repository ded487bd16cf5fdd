"""One user over time, in place of a new user in each frame."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from torchleo.scenario.section import AnyCase, Real, Section, Span, Whole, check_span

# A temperature-compensated crystal: the Allan coefficients h₋₂ = 2e-20 and h₀ = 2e-19, rounded.
CFO_WALK_PPB, BIAS_WALK_NS = 0.6, 0.3
# Roads and pavements are nearly level, so the vertical acceleration is taken as this share of the level one.
VERTICAL_SHARE = 0.1
# A random walk is taken to stay within this many standard deviations.
_WALK_SIGMAS = 3.0


class Sequence(Section):
    """A scenario's `sequence` table. The `user` table then gives the start: its place, speed and clock."""

    steps: Whole = Field(30, ge=1, le=100_000)
    """Times at which the receiver listens. At each it gets a frame from every satellite."""
    interval: Real = Field(0.1, gt=0, le=3600)
    """Seconds from one step to the next."""
    motion: Annotated[Literal["turns", "white-acceleration"], AnyCase] = "turns"
    """"turns": level, at the constant user.speed, on a course that bends; at a speed of 0 the user stands.
    "white-acceleration": the velocity is a random walk, as the filter of `track` assumes."""
    course_deg: Span = (0.0, 360.0)
    """The first course, from +x (east) towards +y (north): one number, or a range to draw from."""
    turn_rate_deg: Span = (0.0, 0.0)
    """For "turns": degrees a second, to the left. One number, or a range to draw from."""
    turn_period: Annotated[Real, Field(gt=0)] | None = None
    """Seconds in which the turn rate swings to the other side and back, as a cosine. "none" keeps it constant."""
    acceleration_noise: Real = Field(1.0, ge=0, le=100)
    """For "white-acceleration": the m/s by which each level velocity walks in a second. The vertical has a tenth."""
    cfo_walk_ppb: Real = Field(CFO_WALK_PPB, ge=0, le=1e3)
    """Standard deviation of the CFO's random walk after a second."""
    bias_walk_ns: Real = Field(BIAS_WALK_NS, ge=0, le=1e3)
    """That of the clock bias, beyond what the CFO explains."""
    blockage: Span | None = None
    """Seconds from the start at which a blockage begins and ends."""
    blocked: Annotated[Literal["all", "direct", "ris"], AnyCase] = "all"
    """What the blockage removes: "all" paths, the "direct" path, or the "ris" path with its echoes."""
    satellites: Annotated[Whole, Field(ge=1, le=64)] | None = None
    """How many are heard at each step: each on a circular orbit of its own, or the highest of an orbit file.
    "none" is one circular orbit, or all of the file's that are in view."""
    handover: Annotated[Real, Field(gt=0)] | None = None
    """Seconds after which satellites on circular orbits give way to new ones, again and again."""
    min_elevation_deg: Real = Field(10.0, gt=0, lt=90)
    """A satellite of an orbit file is in view above this, while it is in front of the RIS."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in ("course_deg", "turn_rate_deg", "blockage"):
            check_span(name, getattr(self, name) or (0, 0))
        if self.handover is not None and self.handover < self.interval:
            raise ValueError("handover must be at least the interval")
        return self

    @property
    def duration(self) -> float:
        """Seconds from the first step to the last."""
        return (self.steps - 1) * self.interval

    @property
    def level_walk(self) -> float:
        """The m/s by which each level velocity walks in a second; 0 unless the motion is random."""
        return self.acceleration_noise if self.motion == "white-acceleration" else 0.0

    def speed_gain(self) -> float:
        """The m/s that random motion may add to the user's first speed."""
        return _WALK_SIGMAS * self.level_walk * math.sqrt(self.duration)

    def cfo_gain_ppm(self) -> float:
        """How far the CFO may walk."""
        return _WALK_SIGMAS * self.cfo_walk_ppb * 1e-3 * math.sqrt(self.duration)
