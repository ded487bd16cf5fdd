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


def free_and_tied_crlb(frames: Frames, truth: Truth) -> tuple[Bound, Bound]:
    """`crlb`; and the same with channel parameters that the geometry ties to the user, as a joint fit does."""
    free, tied = zip(*((_bound(part), _bound(part, tied=True)) for part in information_of(frames, truth)), strict=True)
    return Bound.cat(free), Bound.cat(tied)


def setup_bound(
    setup: Setup, truth: Truth, pilots: Complex[Tensor, "#frames symbols subcarriers"], grid: ResourceGrid
) -> Bound:
    """`crlb` of whole frames without their samples, which it does not read."""
    return Bound.cat([_bound(part) for part in setup_information(setup, truth, pilots, grid)])


def _bound(information: Information, tied: bool = False) -> Bound:
    channel = information.tied_channel_covariance() if tied else information.channel_covariance()
    return bound_from(information.user_covariance()[:, 0], channel[:, 0], information.path_missing[:, 0])
