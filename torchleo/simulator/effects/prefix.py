"""The simulator takes every path to arrive within the cyclic prefix. This says when one may not."""

import functools
import warnings

import numpy as np

from torchleo.core.errors import InputWarning
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.scenario.channel_file import Channels, channels_for
from torchleo.scenario.scenario import Scenario
from torchleo.simulator.effects.multipath import ris_leg, tr38811
from torchleo.simulator.effects.multipath.clusters import energy_past
from torchleo.simulator.effects.multipath.tdl import last_tap_delay
from torchleo.simulator.scene import numerology_of

# A path that overruns the prefix by some share of a symbol turns twice that share of its energy into interference.
_TOLERATED_INTERFERENCE = 0.01


def warn_of_late_paths(scenario: Scenario, split: str) -> None:
    """Warn if the paths that the scenario draws for this split would interfere with the next symbol."""
    effects, numerology = scenario.effects, numerology_of(scenario)
    # A detour over a point is at most twice the way to that point.
    delays = {
        "the RIS path": 2 * max(scenario.user.farthest_from(ris.position) for ris in scenario.surfaces) / SPEED_OF_LIGHT
    }
    if effects.scatterers and effects.scatterer_rcs:
        delays["a scatterer's echo"] = 2 * effects.scatterer_distance[1] / SPEED_OF_LIGHT
    if effects.tdl != "none":
        delays["the last tap of the TDL"] = last_tap_delay(effects, scenario.elevation_span_deg[0])
    name, latest = max(delays.items(), key=lambda item: item[1])
    useful = 1 / numerology.subcarrier_spacing_hz
    prefix = float(numerology.prefixes.min()) * useful
    if 2 * (latest - prefix) / useful > _TOLERATED_INTERFERENCE:
        cause = f"{name} may arrive {1e6 * latest:.3g} µs after the direct path"
    elif (share := _mean_interference(scenario, split, prefix, useful)) > _TOLERATED_INTERFERENCE:
        cause = f"late echoes put about {share:.0%} of the energy into the next symbol"
    else:
        return
    message = (
        f"{cause}, and the cyclic prefix lasts {1e6 * prefix:.3g} µs; the interference between symbols is not "
        "simulated, so results are too good"
    )
    warnings.warn(message, InputWarning, stacklevel=3)


def _mean_interference(scenario: Scenario, split: str, prefix: float, useful: float) -> float:
    """The share of energy that random echoes turn into interference. They have no latest one, so the mean counts."""
    effects, carrier_hz = scenario.effects, numerology_of(scenario).rf_hz
    shares = [0.0]
    if effects.environment != "none":
        shares.append(tr38811.mean_interference(effects, carrier_hz, scenario.elevation_span_deg, prefix, useful))
    if effects.has_ris_echoes:
        shares.append(energy_past(prefix, useful, *ris_leg.delay_statistics(effects, carrier_hz)))
    if effects.channel_files:
        shares.append(_in_file(channels_for(effects.channel_file, effects.test_channel_file, split), prefix, useful))
    return max(shares)


@functools.lru_cache(maxsize=16)
def _in_file(channels: Channels, prefix: float, useful: float) -> float:
    energy = np.abs(channels.gain) ** 2
    lost = (2 * (channels.extra_path / SPEED_OF_LIGHT - prefix) / useful).clip(0, 1)
    return float(((energy * lost).sum(1) / energy.sum(1).clip(1e-30)).mean())
