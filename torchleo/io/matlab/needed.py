"""Which arrays a frame file cannot do without, so that the search leaves a file's unrelated contents alone.

torchleo.io.schema enforces these rules and cannot be imported from here; a test keeps the two in step.
"""

from collections.abc import Set

_ALWAYS = {"ris_profile", "ris_shape", "ris_position", "ris_rotation", "subcarrier_spacing_hz"}


def is_complete(names: Set[str], beside_recording: bool) -> bool:
    """Whether these arrays are enough for a frame file. One beside a SigMF recording needs no samples."""
    on_ground = "tx_position" in names and "sat_position" not in names
    if beside_recording or "samples" in names:
        signal = {"pilots", "cp_fraction"}
    else:
        signal = {"spectrum"} if on_ground else {"spectrum", "cp_fraction"}
    if "sat_position" in names:
        transmitter = {"sat_velocity"}
    else:
        transmitter = set() if on_ground else {"sat_position_ecef", "sat_velocity_ecef", "site"}
    return names >= _ALWAYS | signal | transmitter and bool(names & {"carrier_hz", "centre_hz"})


def is_unused(name: str, names: Set[str]) -> bool:
    """Whether a file with these arrays makes no use of `name`, an everyday word that may well mean something else."""
    return (name == "site" and "sat_position_ecef" not in names) or (name == "spectrum" and "samples" in names)
