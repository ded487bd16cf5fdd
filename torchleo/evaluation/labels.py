"""What figures and tables call the estimators, the quantities, the bounds and the scenario's keys."""

import math
import re
from collections.abc import Collection
from typing import NamedTuple

from torchleo.core.errors import InputError
from torchleo.core.text import suggestion


class Label(NamedTuple):
    """A name, a unit, and the factor from the stored value to that unit."""

    name: str
    unit: str = ""
    factor: float = 1.0

    def __str__(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def with_unit(self, shown: str) -> str:
        """A value that is already in this unit, with the unit."""
        return f"{shown}{'' if self.unit == '°' else ' '}{self.unit}".rstrip()


SNR, POWER = Label("SNR of the whole frame", "dB"), Label("Transmit power", "dBm")
ESTIMATOR_NAMES = {
    "paper": "Algorithm 1 (Saleh et al.)",
    "ml": "Maximum likelihood",
    "bayes": "Bayesian",
    "learned": "Learned refinement",
    "regression": "Learned regression",
    "prior": "Prior alone",
    "filter": "Filter",
    "smoother": "Smoother",
    "learned-filter": "Learned filter",
    "learned-smoother": "Learned smoother",
}
BOUND_NAMES = {
    "crlb": "CRLB",
    "crlb_tied": "CRLB, tied by geometry",
    "hybrid": "Hybrid bound",
    "mcrb": "MCRB",
    "filter_bound": "Filter's bound",
    "smoother_bound": "Smoother's bound",
}
STATISTIC_NAMES = {"rmse": "RMSE", "median": "median error", "p90": "90th-percentile error"}
QUANTITY_LABELS = {
    "position": Label("Position", "m"),
    "clock_bias": Label("Clock bias", "ns", 1e9),
    "cfo": Label("CFO", "ppb", 1e9),
    "direct_delay": Label("Direct delay", "ns", 1e9),
    "ris_delay": Label("RIS delay", "ns", 1e9),
    "direct_doppler": Label("Direct Doppler", "ppb", 1e9),
    "ris_doppler": Label("RIS Doppler", "ppb", 1e9),
    "azimuth": Label("Azimuth", "°", math.degrees(1)),
    "elevation": Label("Elevation", "°", math.degrees(1)),
}
# Every key that takes a number, and some others that are often swept.
KEY_LABELS = {
    "radio.carrier_hz": Label("Carrier frequency", "GHz", 1e-9),
    "radio.centre_hz": Label("Centre frequency", "GHz", 1e-9),
    "radio.subcarrier_spacing_hz": Label("Subcarrier spacing", "kHz", 1e-3),
    "radio.subcarriers": Label("Subcarriers"),
    "radio.symbols": Label("OFDM symbols"),
    "radio.cp_fraction": Label("Cyclic prefix", "%", 100),
    "radio.pilots": Label("Pilots"),
    "radio.pilot_seed": Label("Seed of the pilots"),
    "radio.prs_comb": Label("PRS comb size"),
    "radio.prs_comb_offset": Label("PRS comb offset"),
    "radio.prs_symbols": Label("PRS symbols in a slot"),
    "radio.prs_first_symbol": Label("First PRS symbol"),
    "link.tx_power_dbm": POWER,
    "link.antenna_gain_dbi": Label("Antenna gain", "dBi"),
    "link.losses_db": Label("Losses", "dB"),
    "link.noise_density_dbm_hz": Label("Noise density", "dBm/Hz"),
    "link.noise_figure_db": Label("Noise figure", "dB"),
    "link.gain_uncertainty": Label("Uncertainty of the RIS path's gain", "%", 100),
    "satellite.altitude": Label("Satellite altitude", "km", 1e-3),
    "satellite.elevation_deg": Label("Satellite elevation", "°"),
    "satellite.azimuth_deg": Label("Satellite azimuth", "°"),
    "satellite.heading_deg": Label("Satellite heading", "°"),
    "ris.shape": Label("RIS elements"),
    "ris.spacing": Label("RIS element spacing", "mm", 1e3),
    "ris.position": Label("RIS position", "m"),
    "ris.yaw_deg": Label("RIS yaw", "°"),
    "ris.tilt_deg": Label("RIS downward tilt", "°"),
    "ris.roll_deg": Label("RIS roll", "°"),
    "ris.profile": Label("RIS profiles"),
    "ris.profile_file": Label("RIS profiles"),
    "ris.own_profile": Label("RIS profiles"),
    "ris.beam_sigma": Label("RIS beams' spread", "m"),
    "ris.phase_bits": Label("RIS phase resolution", "bits"),
    "ris": Label("RIS"),
    "user.x": Label("User's x", "m"),
    "user.y": Label("User's y", "m"),
    "user.z": Label("User's height", "m"),
    "user.position": Label("User's position", "m"),
    "user.max_clock_bias": Label("Largest clock bias", "µs", 1e6),
    "user.clock_bias": Label("Clock bias", "µs", 1e6),
    "user.max_cfo_ppm": Label("Largest CFO", "ppm"),
    "user.cfo_ppm": Label("CFO", "ppm"),
    "user.speed": Label("User's speed", "m/s"),
    "sequence.steps": Label("Steps of the sequence"),
    "sequence.interval": Label("Time between steps", "s"),
    "sequence.course_deg": Label("First course", "°"),
    "sequence.turn_rate_deg": Label("Turn rate", "°/s"),
    "sequence.turn_period": Label("Period of the turns", "s"),
    "sequence.acceleration_noise": Label("Velocity's walk in a second", "m/s"),
    "sequence.cfo_walk_ppb": Label("CFO's walk in a second", "ppb"),
    "sequence.bias_walk_ns": Label("Clock bias's walk in a second", "ns"),
    "sequence.blockage": Label("Time of the blockage", "s"),
    "sequence.satellites": Label("Satellites"),
    "sequence.handover": Label("Time between handovers", "s"),
    "sequence.min_elevation_deg": Label("Lowest elevation in view", "°"),
    "effects.sat_position_error": Label("Error of the satellite's position", "m"),
    "effects.sat_velocity_error": Label("Error of the satellite's velocity", "m/s"),
    "effects.ris_position_error": Label("Error of the RIS's position", "m"),
    "effects.ris_orientation_error_deg": Label("Error of the RIS's orientation", "°"),
    "effects.zenith_gas_loss_db": Label("Gas loss at the zenith", "dB"),
    "effects.zenith_troposphere_delay": Label("Tropospheric delay at the zenith", "m"),
    "effects.vertical_tec": Label("Vertical electron content", "TECU"),
    "effects.scintillation_index": Label("Scintillation index S4"),
    "effects.scintillation_time": Label("Scintillation's correlation time", "s"),
    "effects.tdl": Label("NTN-TDL model"),
    "effects.delay_spread": Label("Delay spread", "ns", 1e9),
    "effects.environment": Label("Environment"),
    "effects.ris_k_factor_db": Label("K-factor of the RIS path", "dB"),
    "effects.scatterers": Label("Point scatterers"),
    "effects.scatterer_rcs": Label("Scatterers' radar cross-section", "m²"),
    "effects.scatterer_distance": Label("Scatterers' distance", "m"),
    "effects.ground_reflection": Label("Ground's reflection coefficient"),
    "effects.direct_blockage_db": Label("Loss of the direct path", "dB"),
    "effects.ris_blockage_db": Label("Loss of the RIS path", "dB"),
    "effects.phase_noise_linewidth_hz": Label("Phase noise linewidth", "Hz"),
    "effects.amplifier_backoff_db": Label("Amplifier's input back-off", "dB"),
    "effects.min_amplitude": Label("Elements' least amplitude"),
    "effects.failed_pixels": Label("Failed elements", "%", 100),
    "effects.mutual_coupling": Label("Mutual coupling"),
    "effects.surface_seed": Label("Seed of the surface's flaws"),
    "sweep.snr_db": SNR,
    "sweep.tx_power_dbm": POWER,
}


def key_label(key: str) -> Label:
    """A scenario key's label. A further surface has those of the first, with its number."""
    if further := re.fullmatch(r"ris(\d)(\..*)?", key):
        first = KEY_LABELS.get(f"ris{further[2] or ''}", Label(key))
        return first._replace(name=first.name.replace("RIS", f"RIS {further[1]}"))
    return KEY_LABELS.get(key, Label(key))


def estimator_name(name: str) -> str:
    """The long name of a built-in estimator. A user's name stays as it is."""
    return ESTIMATOR_NAMES.get(name.lower(), name)


def error_label(quantity: str, statistic: str) -> Label:
    """Such as "Position RMSE" in metres. `statistic` may be any word, such as "bound"."""
    label = QUANTITY_LABELS[quantity]
    return label._replace(name=f"{label.name} {STATISTIC_NAMES.get(statistic, statistic)}")


def require_among(choices: Collection[str], *words: str) -> None:
    """Refuse a name that results do not have."""
    for word in words:
        if not isinstance(word, str) or word not in choices:
            hint = suggestion(str(word), choices) if choices else "they hold bounds alone."
            raise InputError(f"these results have no {word!r}; {hint}")
