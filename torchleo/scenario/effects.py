"""The real-world effects that a scenario can switch on. All are off by default."""

import warnings
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from torchleo.core.errors import InputWarning
from torchleo.scenario.channel_file import read_channels
from torchleo.scenario.section import AnyCase, Real, Section, Span, Whole, check_span, is_record

_Loss = Annotated[float, Field(ge=0, allow_inf_nan=True, strict=True)]
_Flag = Annotated[bool, Field(strict=True)]
# Keys that only shape an effect which another key switches on.
_PARAMETERS = {
    "scintillation_time",
    "delay_spread",
    "tap_fading",
    "band",
    "line_of_sight",
    "shadowing",
    "ris_k_factor_db",
    "scatterer_rcs",
    "scatterer_distance",
    "surface_seed",
}


def _flag_as_word(value: Any) -> Any:
    return ("always" if value else "never") if isinstance(value, bool) else value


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
    tap_fading: _Flag = True
    """Whether a moving user's TDL taps fade within the frame. If false, each is one wave of constant strength."""
    environment: Annotated[Literal["none", "dense-urban", "urban", "suburban", "rural"], AnyCase] = "none"
    """Multipath round the direct path, drawn anew for each frame: the stochastic channel of 3GPP TR 38.811 section
    6.7.2 for "dense-urban", "urban", "suburban" or "rural"."""
    band: Annotated[Literal["s", "ka"], AnyCase] | None = None
    """Whose tables the stochastic channel takes: "s" or "ka". "none" is "s" under 10 GHz, and "ka" from there on."""
    line_of_sight: Annotated[Literal["always", "never", "drawn"], AnyCase, BeforeValidator(_flag_as_word)] = "always"
    """Whether the stochastic channel's user sees the satellite: "always", "never", or "drawn" by its probability."""
    shadowing: _Flag = True
    """Whether the stochastic channel has its log-normal shadowing."""
    channel_file: str | None = None
    """Multipath round the direct path, from another tool: a .npz or .mat file with the arrays `extra_path` and `gain`,
    relative to the scenario's file, or the shipped "munich" or "florence". It is split for training, validation and
    test."""
    test_channel_file: str | None = None
    """Another such file, all of which is the test split that `simulate` and `evaluate` draw from."""
    ris_echoes: _Flag | None = None
    """Whether the leg from the RIS to the user has the echoes of 3GPP TR 38.901's street canyon. "none" means: if
    environment is set."""
    ris_k_factor_db: Annotated[Real, Field(ge=-30, le=60)] | None = None
    """Power of the RIS path over that of its echoes; "none" draws it for each frame, as 9 ± 5 dB."""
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
    """Loss of the RIS path, its bounce and its echoes; inf removes them."""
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
    surface_seed: Annotated[Whole, Field(ge=0, lt=2**63)] | None = None
    """Makes all frames see one surface: its pose error and its failed pixels are drawn once, from this seed. "none"
    draws them anew for each frame."""

    @model_validator(mode="after")
    def _check(self, info: ValidationInfo) -> Self:
        check_span("scatterer_distance", self.scatterer_distance)
        if self.scatterer_distance[0] < 1 or self.scatterer_distance[1] > 1e3:
            raise ValueError("scatterer_distance must be from 1 to 1000 m")
        sources = {
            "tdl": self.tdl != "none",
            "environment": self.environment != "none",
            "channel_file" if self.channel_file is not None else "test_channel_file": bool(self.channel_files),
        }
        chosen = [f"effects.{key}" for key, is_set in sources.items() if is_set]
        if len(chosen) > 1:
            raise ValueError(f'{" and ".join(chosen)} each give the direct path\'s channel; set all but one to "none"')
        for source in [] if is_record(info) else self.channel_files:
            if doubt := read_channels(source).doubt:
                warnings.warn(f"{source}: {doubt}", InputWarning, stacklevel=2)
        return self

    @property
    def channel_files(self) -> list[str]:
        """Those of `channel_file` and `test_channel_file` that are set."""
        return [source for source in (self.channel_file, self.test_channel_file) if source is not None]

    @property
    def has_ris_echoes(self) -> bool:
        """Whether the leg from the RIS to the user has echoes."""
        return self.environment != "none" if self.ris_echoes is None else self.ris_echoes

    @property
    def active(self) -> bool:
        """Whether the receiver's model differs from the true one."""
        return self.has_ris_echoes or bool(self.model_dump(exclude_defaults=True, exclude={*_PARAMETERS, "ris_echoes"}))

    @property
    def has_echoes(self) -> bool:
        """Whether some effect gives the direct path echoes."""
        modelled = self.tdl != "none" or self.environment != "none"
        return modelled or bool(self.channel_files) or bool(self.scatterers and self.scatterer_rcs)

    @property
    def on_waveform(self) -> bool:
        """Whether some effect acts on single samples, which a snapshot cannot express."""
        return self.phase_noise_linewidth_hz > 0 or self.amplifier_backoff_db is not None
