"""The tables of a scenario. Defaults are the `street` preset, whose radio is the paper's Table I."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, InstanceOf, PlainSerializer, ValidationInfo, model_validator

from torchleo.core.limits import MAX_FRAMES, MAX_SNR_DB
from torchleo.scenario.own_profile import OwnProfile
from torchleo.scenario.section import AnyCase, Real, Reals, Section, Span, Vector, Whole, check_span, is_record


class Link(Section):
    """The link budget. The gain and the losses are those of 3GPP TR 38.821, LEO-600 set 1."""

    tx_power_dbm: Real = Field(54.0, ge=-200, le=200)
    """Transmit power, used where no SNR is given. 54 dBm is the paper's; TR 38.821 has 48.8 dBm over 30 MHz."""
    antenna_gain_dbi: Real = Field(30.0, ge=-100, le=100)
    """Gain of the transmitter's antenna."""
    losses_db: Real = Field(5.3, ge=0, le=200)
    """Gas, shadow and scintillation loss: 0.1 + 3.0 + 2.2 dB."""
    noise_density_dbm_hz: Real = Field(-174.0, ge=-250, le=0)
    """The paper's N0, in dBm/Hz."""
    noise_figure_db: Real = Field(7.0, ge=0, le=100)
    """The paper's Nf."""
    gain_uncertainty: Annotated[Real, Field(ge=0, le=10)] | None = None
    """How far the receiver distrusts the RIS path's predicted amplitude, as a relative standard deviation.
    "none" means 0 in a clean scenario, and 0.4 once any effect is on."""
    expect_echoes: Annotated[bool, Field(strict=True)] | None = None
    """Whether the receiver's prior allows for echoes of the direct path. "none" means: if an effect makes any."""


class Satellite(Section):
    """A circular orbit. Each angle is one number, or a range to draw from uniformly."""

    altitude: Real = Field(600e3, ge=1e5, le=1e8)
    """Metres above the ground."""
    elevation_deg: Span = (30.0, 80.0)
    """Above the horizon."""
    azimuth_deg: Span = (30.0, 150.0)
    """From +x (east) towards +y (north). An unrotated RIS faces 90."""
    heading_deg: Span = (0.0, 360.0)
    """0 rises towards the zenith, 180 sets."""
    true_range: bool = False
    """Whether the paths follow the bending orbit within a frame, rather than a constant Doppler."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in ("elevation_deg", "azimuth_deg", "heading_deg"):
            check_span(name, getattr(self, name))
        low, high = self.elevation_deg
        if low <= 0:
            raise ValueError(f"elevation_deg = {low:g} puts the satellite at or under the horizon")
        if high > 90:
            raise ValueError(f"elevation_deg = {high:g} is past the zenith at 90")
        return self


class Transmitter(Section):
    """A transmitter on the ground, which stands still."""

    position: Vector
    """In metres."""


class Ris(Section):
    """The surface, and the profiles that it is told to take."""

    shape: tuple[Whole, Whole] = (10, 10)
    """Elements along the surface's own x (its width) and z (its height)."""
    spacing: Span | None = None
    """Metres between elements: one number, or two for x and z. "none" is half a wavelength."""
    element: Annotated[Literal["cosine", "isotropic"], AnyCase] = "cosine"
    """An element's gain: "cosine" is π cos(ψ)^0.57, and "isotropic" is 1 in front of the surface."""
    near_field: Annotated[bool, Field(strict=True)] = False
    """Whether each element's phase follows its exact distances. If not, the waves are plane across the surface."""
    plane_waves_intended: Annotated[bool, Field(strict=True)] = False
    """Silences the warning that plane waves are materially wrong, as when reproducing a paper that assumes them."""
    position: Vector = (0.0, 0.0, 10.0)
    """The surface's centre, in metres."""
    yaw_deg: Real = 0.0
    """Turn about the vertical, anticlockwise from above. At 0 it faces +y."""
    tilt_deg: Real = 0.0
    """Downward tilt."""
    roll_deg: Real = 0.0
    """Turn about its own facing."""
    profile: Annotated[Literal["random", "beam", "paper-beam", "fixed", "dft"], AnyCase] = "random"
    """How the elements' phases are chosen. "random": new phases each symbol. "beam": beams scattered round a rough fix,
    which the receiver is given. "paper-beam": beams scattered round the true position, which leaks it. "fixed": one
    random profile. "dft": the surface's DFT beams in turn."""
    profile_file: str | None = None
    """In place of those: a .npz or .mat file with an array `ris_profile`, or one from `torchleo design`, relative to
    the scenario's file. With profile = "beam" the receiver still gets its rough fix."""
    own_profile: Annotated[InstanceOf[OwnProfile] | None, PlainSerializer(lambda value: value)] = None
    """Likewise, but given in Python: an array of profiles, or a function from the setup to them."""
    beam_sigma: tuple[Annotated[Real, Field(gt=0, le=1e4)], ...] = Field((1.0, 1.0, 1.0), min_length=3, max_length=3)
    """Standard deviation in x, y and z, in metres, of the rough fix and of the beams round it."""
    phase_bits: Annotated[Whole, Field(ge=1, le=16)] | None = None
    """Resolution of the phases, known to the receiver; "none" is continuous."""

    @model_validator(mode="before")
    @classmethod
    def _label_own_profile(cls, table: Any, info: ValidationInfo) -> Any:
        if not isinstance(table, Mapping) or "own_profile" not in table:
            return table
        return {**table, "own_profile": OwnProfile.of(table["own_profile"], is_record(info))}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.profile_file is not None and self.own_profile is not None:
            raise ValueError('profile_file and own_profile are both set; set one to "none"')
        return self


class User(Section):
    """Where the user may be. The receiver is told the ranges, never a pinned value."""

    x: Span = (-8.0, 8.0)
    """The range of the user's x (east), in metres."""
    y: Span = (6.0, 22.0)
    """The range of the user's y (north), in metres."""
    z: Span = (1.0, 2.0)
    """The range of the user's z (height), in metres."""
    position: Vector | None = None
    """Pins the user. Outside the ranges above, the receiver gets no region at all."""
    max_clock_bias: Real = Field(1e-6, ge=0, le=1)
    """The clock bias is uniform within ± this many seconds."""
    clock_bias: Annotated[Real, Field(ge=-1, le=1)] | None = None
    """Pins the clock bias, in seconds."""
    max_cfo_ppm: Real = Field(2.0, ge=0, le=100)
    """The carrier frequency offset is uniform within ± this."""
    cfo_ppm: Annotated[Real, Field(ge=-100, le=100)] | None = None
    """Pins the carrier frequency offset."""
    speed: Span = (0.0, 0.0)
    """In m/s, level and on any course. The receiver is told the upper end."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in ("x", "y", "z", "speed"):
            check_span(name, getattr(self, name))
        if self.speed[0] < 0 or self.speed[1] > 100:
            raise ValueError("speed must be from 0 to 100 m/s")
        return self

    @property
    def region(self) -> tuple[tuple[float, float], ...] | None:
        """The box that the receiver is told, or None if the user is pinned outside it."""
        spans = (self.x, self.y, self.z)
        pinned = zip(self.position or (), spans, strict=False)
        return spans if all(low <= value <= high for value, (low, high) in pinned) else None

    @property
    def corners(self) -> list[tuple[float, float, float]]:
        """The corners of the ranges."""
        return [(x, y, z) for x in self.x for y in self.y for z in self.z]

    def farthest_from(self, origin: tuple[float, float, float]) -> float:
        """The farthest that the user is ever drawn from `origin`."""
        return max(math.dist(point, origin) for point in ([self.position] if self.position else self.corners))

    def nearest_to(self, origin: tuple[float, float, float]) -> float:
        """The nearest that the user is ever drawn to `origin`."""
        spans = zip(origin, (self.x, self.y, self.z), strict=True)
        return math.dist(self.position or [min(max(value, low), high) for value, (low, high) in spans], origin)

    def reach(self, origin: tuple[float, float, float]) -> float:
        """The farthest that the receiver may be from `origin`, by what it is told."""
        points = self.corners if self.region or self.position is None else [self.position]
        farthest = max(math.dist(point, origin) for point in points)
        return farthest if self.region else 25.0 * math.ceil(farthest / 25.0)


class Sweep(Section):
    """What `torchleo evaluate` runs unless told otherwise."""

    snr_db: Reals = (30.0, 40.0, 45.0, 50.0, 55.0, 60.0, 65.0, 70.0)
    """The whole frame's signal energy over one sample's noise variance: 10 log10(K L) above the SNR of a sample."""
    tx_power_dbm: Reals | None = None
    """Transmit powers to sweep, in place of SNRs."""
    trials: Whole = Field(120, ge=1, le=MAX_FRAMES)
    """Frames at each point."""

    @property
    def levels(self) -> tuple[float, ...]:
        """The transmit powers if there are any, and otherwise the SNRs."""
        return self.tx_power_dbm or self.snr_db

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in ("snr_db", "tx_power_dbm"):
            levels = getattr(self, name)
            if levels is not None and not (0 < len(levels) <= 1000 and max(map(abs, levels)) <= MAX_SNR_DB):
                raise ValueError(f"{name} needs 1 to 1000 values, each within ±{MAX_SNR_DB:g}")
        return self
