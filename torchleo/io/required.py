"""Which arrays a frame file cannot do without.

The schema names those that are missing. The MATLAB reader looks inside structs only while some are.
"""

from collections.abc import Set


def transmitter_arrays(names: Set[str]) -> list[str]:
    """The arrays that give the transmitter of a file with these. The satellite in local axes comes first."""
    if "sat_position" not in names and "tx_position" in names:
        return ["tx_position"]
    if "sat_position" not in names and "sat_position_ecef" in names:
        return ["sat_position_ecef", "sat_velocity_ecef", "site"]
    return ["sat_position", "sat_velocity"]


def signal_array(names: Set[str], beside_recording: bool) -> str | None:
    """The array that holds what was received. A file beside a SigMF recording has none."""
    if beside_recording:
        return None
    return "spectrum" if "spectrum" in names and "samples" not in names else "samples"


def missing_arrays(names: Set[str], beside_recording: bool) -> list[str]:
    """What a file with these arrays still needs."""
    signal, transmitter = signal_array(names, beside_recording), transmitter_arrays(names)
    needed = [] if signal is None else [signal]
    needed += [] if signal == "spectrum" else ["pilots"]
    needed += ["ris_profile", "ris_shape", "ris_position", "ris_rotation", *transmitter]
    needed += ["centre_hz" if "centre_hz" in names else "carrier_hz", "subcarrier_spacing_hz"]
    # A channel that was swept from a transmitter on the ground need not have a time axis.
    needed += [] if signal == "spectrum" and "tx_position" in transmitter else ["cp_fraction"]
    return [name for name in needed if name not in names]


def is_unused(name: str, names: Set[str]) -> bool:
    """Whether a file with these arrays makes no use of `name`, an everyday word that may well mean something else."""
    return (name == "site" and "sat_position_ecef" not in names) or (name == "spectrum" and "samples" in names)
