"""Algorithm 1 of Saleh et al., from frames to a fix."""

import torch

from torchleo.core.devices import in_chunks
from torchleo.core.errors import InputError
from torchleo.core.phases import wrap
from torchleo.estimators.cross_check import cross_check
from torchleo.estimators.fix import Fix, fix_in_chunks
from torchleo.estimators.ml.estimator import maximum_likelihood
from torchleo.estimators.paper.direct_path import DirectPath, direct_paths
from torchleo.estimators.paper.grid_search import working_bytes
from torchleo.estimators.paper.ris_path import both_paths
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.directions import to_global, unit_vector
from torchleo.geometry.ranging import range_from_ris
from torchleo.model.parameters import ChannelParameters
from torchleo.model.rays import cast_rays
from torchleo.receiver.acquisition import acquire, check_estimable
from torchleo.signal.frames import Frames
from torchleo.signal.grid import ResourceGrid
from torchleo.signal.levels import Levels
from torchleo.signal.numerology import Numerology
from torchleo.signal.setup import Setup

# Pilots that were typed with two or three decimals still count as being of unit modulus.
_PILOT_RIPPLE = 0.01


@torch.no_grad()
def algorithm_1(frames: Frames) -> Fix:
    """The `paper` estimator.

    The algorithm has no covariance or status of its own. They come from the maximum-likelihood fix of the same frames.
    """
    fix = unchecked_fix(frames, *first_step(Levels((frames,))))
    return cross_check(frames.setup.numerology, fix, fix_in_chunks(maximum_likelihood, acquire(frames)))


def first_step(levels: Levels) -> list[DirectPath]:
    """Each level's direct path, for `unchecked_fix`. Frames that the algorithm does not cover are refused."""
    frames = levels.ends[0]
    if not covers(frames.setup.numerology, frames.grid):
        raise InputError("the paper estimator needs a pilot of unit modulus in every cell, and equal prefixes; use ml")
    check_estimable(frames.setup, frames.grid)
    return direct_paths(levels)


def unchecked_fix(frames: Frames, direct: DirectPath) -> Fix:
    """The algorithm's estimates, without a covariance or a status."""

    def work(at: slice) -> Fix:
        channel, gains = both_paths(frames[at], DirectPath(direct.delay[at], direct.doppler[at]))
        return _position_fix(frames.setup[at], channel).replace(channel=channel, gains=gains)

    size = frames.setup.profile_bytes + working_bytes(frames.setup.numerology)
    return Fix.cat(list(in_chunks(work, len(frames), size, frames.device)))


def covers(numerology: Numerology, grid: ResourceGrid) -> bool:
    """Whether the paper's algorithm is defined for such frames."""
    return grid.ripple <= _PILOT_RIPPLE and not isinstance(numerology.cp_fraction, tuple)


def _position_fix(setup: Setup, channel: ChannelParameters) -> Fix:
    """Line 10."""
    outward = to_global(setup.ris_rotation, unit_vector(channel.azimuth, channel.elevation))
    extra_path = SPEED_OF_LIGHT * (channel.ris_delay - channel.direct_delay)
    position = setup.ris_position + range_from_ris(extra_path, outward, setup.to_satellite)[:, None] * outward
    rays = cast_rays(setup, position[:, None])
    clock_bias = channel.direct_delay - rays.direct_length[:, 0] / SPEED_OF_LIGHT
    return Fix.from_position(
        position,
        clock_bias=wrap(clock_bias, 1 / setup.numerology.subcarrier_spacing_hz),
        cfo=channel.direct_doppler - rays.direct_rate[:, 0] / SPEED_OF_LIGHT,
    )
