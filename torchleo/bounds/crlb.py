"""The Cramér-Rao lower bound."""

from jaxtyping import Complex
from torch import Tensor

from torchleo.bounds.bound import Bound, bound_from
from torchleo.bounds.information import Information, information_of, setup_information
from torchleo.signal.frames import Frames, Truth
from torchleo.signal.grid import ResourceGrid
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot


def crlb(frames: Frames | Snapshot, truth: Truth) -> Bound:
    """The least root-mean-square error of any unbiased estimator, for each frame or snapshot.

    Unknown: the position, the clock bias, the CFO, both complex gains, and the velocity if the user may move.
    Known: the satellite, the RIS's pose and profiles, the pilots, and that there are two paths in white noise.
    The prior is not used, so an estimator that has it can do better. The samples are not read.

    The bound depends on the paths' relative phase where they overlap: compare an RMSE with the root mean square
    of the frames' bounds.

    It is differentiable in the profiles, the RIS's pose, the user's position, the gains and a frame's pilots.
    `truth.gains` stay as given when the geometry changes; `link_gains` makes gains that follow it.
    An infinite bound has a gradient of zero.
    """
    return Bound.cat([_bound(part) for part in information_of(frames, truth)])


def setup_bound(
    setup: Setup, truth: Truth, pilots: Complex[Tensor, "#frames symbols subcarriers"], grid: ResourceGrid
) -> Bound:
    """`crlb` of whole frames without their samples, which it does not read."""
    return Bound.cat([_bound(part) for part in setup_information(setup, truth, pilots, grid)])


def _bound(information: Information) -> Bound:
    user, channel = information.user_covariance(), information.channel_covariance()
    return bound_from(user[:, 0], channel[:, 0], information.path_missing[:, 0])
