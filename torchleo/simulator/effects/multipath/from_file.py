"""The direct path's channel from `effects.channel_file`."""

import math
import warnings

import numpy as np
import torch
from jaxtyping import Int64
from torch import Tensor

from torchleo.core.devices import constant_table
from torchleo.core.errors import InputWarning
from torchleo.core.phases import phasor
from torchleo.core.streams import Stream
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.scenario.channel_file import Channels, channels_for
from torchleo.scenario.effects import Effects
from torchleo.scenario.scenario import Scenario
from torchleo.simulator.effects.multipath.taps import level_dopplers, with_taps
from torchleo.simulator.effects.state import Propagation

# A frame draws from the channels within this many degrees of its satellite's elevation, or else from the nearest.
_WINDOW_DEG = 2.5
# Half the step of the standard's tables.
_TOLERATED_GAP_DEG = 5.0


def channel_from_file(state: Propagation, effects: Effects, stream: Stream) -> Propagation:
    """One channel of the stream's split for each frame, in place of the direct path."""
    if not effects.channel_files:
        return state
    channels = channels_for(effects.channel_file, effects.test_channel_file, stream.split)
    chosen, numerology = _choose(channels, state.elevation.rad2deg(), stream), state.setup.numerology
    delay = _on_device(channels, "extra_path", stream.device)[chosen] / SPEED_OF_LIGHT
    # A file's phases are those at the RF carrier, and a path's is that at the lowest subcarrier.
    to_lowest = phasor((numerology.rf_hz - numerology.carrier_hz) * delay)
    gain = _on_device(channels, "gain", stream.device)[chosen] * to_lowest
    moving = state.truth.velocity is not None
    doppler = level_dopplers(state, stream, "echo bearings", delay.shape[1]) if moving else None
    return with_taps(state, delay, gain[..., None], doppler)


def warn_of_missing_elevations(scenario: Scenario, split: str) -> None:
    """Warn if the scenario can draw an elevation that no channel of this split is near."""
    effects = scenario.effects
    if not effects.channel_files:
        return
    held = channels_for(effects.channel_file, effects.test_channel_file, split).elevation_deg
    if held is None:
        return
    # The farthest from any channel is an end of the span, or midway between two channels.
    borders = np.concatenate([[-math.inf], (held[1:] + held[:-1]) / 2, [math.inf]])
    low, high = scenario.elevation_span_deg
    serving = (borders[1:] >= low) & (borders[:-1] <= high)
    ends = np.stack([borders[:-1], borders[1:]]).clip(low, high)[:, serving]
    gaps = np.abs(ends - held[serving])
    if gaps.max() > _TOLERATED_GAP_DEG + 1e-3:
        message = (
            f"a frame at {ends.flat[gaps.argmax()]:.3g}° of elevation gets a channel from {gaps.max():.3g}° away; the "
            f"{split} split of the channel file has elevation_deg from {held[0]:.3g} to {held[-1]:.3g}"
        )
        warnings.warn(message, InputWarning, stacklevel=3)


def _choose(channels: Channels, elevation_deg: Tensor, stream: Stream) -> Int64[Tensor, " frames"]:
    share, count = stream.uniform("channel of the file"), len(channels.gain)
    if channels.elevation_deg is None:
        return (share * count).long()
    held = _on_device(channels, "elevation_deg", stream.device)
    above = torch.searchsorted(held, elevation_deg)
    neighbours = held[torch.stack([above - 1, above]).clamp(0, count - 1)]
    reach = (neighbours - elevation_deg).abs().amin(0).clamp_min(_WINDOW_DEG) + 1e-6
    first, end = torch.searchsorted(held, elevation_deg - reach), torch.searchsorted(held, elevation_deg + reach)
    return first + (share * (end - first)).long()


@constant_table
def _on_device(channels: Channels, name: str, device: torch.device) -> Tensor:
    return torch.tensor(getattr(channels, name), device=device)
