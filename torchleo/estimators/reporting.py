"""From the state of the two paths to the quantities that users read."""

from jaxtyping import Float64
from torch import Tensor

from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.directions import angles, dot
from torchleo.geometry.surface import direction_from
from torchleo.model.parameters import ChannelParameters
from torchleo.model.rays import Rays
from torchleo.model.state import COSINES, DELAYS, DIRECT_DELAY, DIRECT_RATE, RATES
from torchleo.signal.snapshot import Snapshot


def clocks(
    snapshot: Snapshot, state: Float64[Tensor, "frames points state"], rays: Rays, velocity: Tensor
) -> tuple[Float64[Tensor, "frames points"], Float64[Tensor, "frames points"]]:
    """Clock bias and CFO: what the direct path shows beyond its geometry."""
    numerology = snapshot.setup.numerology
    range_rate = state[..., DIRECT_RATE] - dot(velocity, rays.skyward)
    doppler = snapshot.doppler[:, None].add(range_rate, alpha=1 / SPEED_OF_LIGHT)
    delay = snapshot.delay[:, None].add(state[..., DIRECT_DELAY] - rays.direct_length, alpha=1 / SPEED_OF_LIGHT)
    clock_bias = snapshot.bands.wrapped(delay.add(doppler, alpha=numerology.mid_time))
    return clock_bias, doppler.sub(rays.direct_rate, alpha=1 / SPEED_OF_LIGHT)


def channel_parameters(snapshot: Snapshot, state: Float64[Tensor, "frames state"]) -> ChannelParameters:
    """A state in the units that users read."""
    doppler = snapshot.doppler[:, None].add(state[:, RATES], alpha=1 / SPEED_OF_LIGHT)
    delay = snapshot.delay[:, None].add(state[:, DELAYS], alpha=1 / SPEED_OF_LIGHT)
    delay = delay.add(doppler, alpha=snapshot.setup.numerology.mid_time)
    azimuth, elevation = angles(direction_from(state[:, COSINES]))
    return ChannelParameters(delay[:, 0], delay[:, 1], doppler[:, 0], doppler[:, 1], azimuth, elevation)
