"""The simulator takes every path to arrive within the cyclic prefix. This says when one may not."""

import math
import warnings

from torchleo.core.errors import InputWarning
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.scenario.scenario import Scenario
from torchleo.simulator.effects.multipath import last_tap_delay
from torchleo.simulator.scene import numerology_of

# A path this share of a symbol past the prefix turns 1% of its energy into interference.
_TOLERATED_OVERRUN = 0.005


def warn_of_late_paths(scenario: Scenario) -> None:
    """Warn if the latest path that the scenario can draw would interfere with the next symbol."""
    effects, numerology = scenario.effects, numerology_of(scenario)
    # A detour over a point is at most twice the way to that point.
    delays = {"the RIS path": 2 * scenario.user.farthest_from(scenario.ris.position) / SPEED_OF_LIGHT}
    if effects.scatterers and effects.scatterer_rcs:
        delays["a scatterer's echo"] = 2 * effects.scatterer_distance[1] / SPEED_OF_LIGHT
    if effects.tdl != "none":
        delays["the last tap of the TDL"] = last_tap_delay(effects, _lowest_elevation_deg(scenario))
    name, latest = max(delays.items(), key=lambda item: item[1])
    useful = 1 / numerology.subcarrier_spacing_hz
    prefix = float(numerology.prefixes.min()) * useful
    if latest > prefix + _TOLERATED_OVERRUN * useful:
        message = (
            f"{name} may arrive {1e6 * latest:.3g} µs after the direct path, and the cyclic prefix lasts "
            f"{1e6 * prefix:.3g} µs; the interference between symbols is not simulated, so results are too good"
        )
        warnings.warn(message, InputWarning, stacklevel=3)


def _lowest_elevation_deg(scenario: Scenario) -> float:
    if scenario.transmitter is not None:
        x, y, z = scenario.transmitter.position
    elif scenario.orbit is not None:
        x, y, z = scenario.orbit.state[0]
    else:
        return scenario.satellite.elevation_deg[0]
    return math.degrees(math.atan2(z, math.hypot(x, y)))
