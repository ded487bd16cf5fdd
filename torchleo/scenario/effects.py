"""The real-world effects that a scenario can switch on. All are off by default."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from torchleo.scenario.section import AnyCase, Real, Section, Span, Whole, check_span

_Loss = Annotated[float, Field(ge=0, allow_inf_nan=True, strict=True)]


class Effects(Section):
    """What is true though the receiver is not told. docs/effects.md gives each model."""

    sat_position_error: Real = Field(0.0, ge=0, le=1e4)
    """Ephemeris error: standard deviation along each axis, in metres."""
    sat_velocity_error: Real = Field(0.0, ge=0, le=100)
    """Ephemeris error: standard deviation along each axis, in m/s."""
    ris_position_error: Real = Field(0.0, ge=0, le=100)
    """Standard deviation along each axis, in metres."""
    ris_orientation_error_deg: Real = Field(0.0, ge=0, le=30)
    """Standard deviation of the turn about each axis."""
    zenith_gas_loss_db: Real = Field(0.0, ge=0, le=100)
    """Grows as 1/sin(elevation), on top of link.losses_db. 0.035 at 2 GHz."""
    zenith_troposphere_delay: Real = Field(0.0, ge=0, le=100)
    """In metres, and grows as 1/sin(elevation). About 2.4 at sea level."""
    vertical_tec: Real = Field(0.0, ge=0, le=1e3)
    """The ionosphere's electron content, in units of 1e16 per m²."""
    scintillation_index: Real = Field(0.0, ge=0, le=1)
    """S4: standard deviation of the received power over its mean."""
    scintillation_time: Real = Field(0.1, ge=1e-3, le=1e3)
    """Seconds over which the scintillation's correlation falls to 1/e."""
    tdl: Annotated[Literal["none", "a", "b", "c", "d"], AnyCase] = "none"
    """Multipath round the direct path: NTN-TDL-A to D of 3GPP TR 38.811. A and B have no line of sight."""
    delay_spread: Annotated[Real, Field(ge=0, le=1e-5)] | None = None
    """Of the TDL, in seconds; "none" takes the dense-urban S-band value for the satellite's elevation."""
    scatterers: Whole = Field(0, ge=0, le=64)
    """Point scatterers round the user."""
    scatterer_rcs: Real = Field(10.0, ge=0, le=1e6)
    """Their radar cross-section, in m²."""
    scatterer_distance: Span = (5.0, 30.0)
    """Their distance from the user, in metres."""
    ground_reflection: Real = Field(0.0, ge=-1, le=1)
    """Reflection coefficient of the ground at z = 0, for the RIS path's bounce."""
    direct_blockage_db: _Loss = 0.0
    """Loss of the direct path; inf removes it. Its echoes stay."""
    ris_blockage_db: _Loss = 0.0
    """Loss of the RIS path and its bounce; inf removes them."""
    phase_noise_linewidth_hz: Real = Field(0.0, ge=0, le=1e6)
    """Full 3 dB width of the receiver's free-running oscillator."""
    amplifier_backoff_db: Annotated[Real, Field(ge=-20, le=100)] | None = None
    """Input back-off of the satellite's amplifier (Rapp, p = 2); "none" is linear."""
    min_amplitude: Real = Field(1.0, ge=0, le=1)
    """βmin of the elements' phase-dependent amplitude; 1 is lossless. Not in dB."""
    failed_pixels: Real = Field(0.0, ge=0, le=1)
    """Chance that an element has failed, from 0 to 1."""
    mutual_coupling: Real = Field(0.0, ge=0, le=0.2)
    """Magnitude of the scattering parameter between neighbouring elements, not in dB."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_span("scatterer_distance", self.scatterer_distance)
        if self.scatterer_distance[0] < 1 or self.scatterer_distance[1] > 1e3:
            raise ValueError("scatterer_distance must be from 1 to 1000 m")
        return self

    @property
    def active(self) -> bool:
        """Whether the receiver's model differs from the true one."""
        parameters = {"scintillation_time", "delay_spread", "scatterer_rcs", "scatterer_distance"}
        return bool(self.model_dump(exclude_defaults=True, exclude=parameters))

    @property
    def has_echoes(self) -> bool:
        """Whether some effect gives the direct path echoes."""
        return self.tdl != "none" or bool(self.scatterers and self.scatterer_rcs)

    @property
    def on_waveform(self) -> bool:
        """Whether some effect acts on single samples, which a snapshot cannot express."""
        return self.phase_noise_linewidth_hz > 0 or self.amplifier_backoff_db is not None
