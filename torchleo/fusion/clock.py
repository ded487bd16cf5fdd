"""One receiver clock that runs through the frames: bias(t) = bias - cfo·t, and both wander as random walks.

The frames then form a Markov chain. It is reduced to the first frame by joining neighbours in pairs, as in a parallel
Kalman filter. That takes time in proportion to the frames, and holds for a clock that does not wander at all.
"""

import dataclasses
import math

import torch
from jaxtyping import Bool, Float64
from torch import Tensor
from torch.nn import functional

from torchleo.core.errors import InputError
from torchleo.core.phases import wrap
from torchleo.estimators.ml.residual.thresholds import chi_square_threshold
from torchleo.fusion.information import CLOCK, POSITION, eliminated, inverse_of, minimum, with_own_clocks, with_prior
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.signal.snapshot import Snapshot

# A judgement, meant to cover a plain crystal whose temperature changes.
CFO_WALK_PPB = 10.0
# Metres. At 2 GHz the troposphere and an ionosphere of 50 TECU add 7 m overhead, and twice that at 30°.
RANGE_SIGMA = 10.0
# White frequency noise: in a second the bias walks by the CFO's walk times this many seconds.
_WHITE_NOISE_SECONDS = 0.1
# The variance, in m² and (m/s)², across a link that is cut.
_CUT = 1e8
# Of the links, this share may fail, besides the two of one bad frame.
_FAILING_SHARE = 0.1


def check_allowances(cfo_walk_ppb: float = CFO_WALK_PPB, range_sigma: float = RANGE_SIGMA) -> None:
    """Refuse values that no clock and no atmosphere has."""
    if not 0 <= cfo_walk_ppb <= 1e5:
        raise InputError(f"cfo_walk_ppb is {cfo_walk_ppb:g}; it must be from 0 to 100000")
    if not 0 <= range_sigma <= 1e4:
        raise InputError(f"range_sigma is {range_sigma:g}; it must be from 0 to 10000 m")


def delay_period(snapshot: Snapshot) -> Float64[Tensor, " frames"]:
    """The metres after which delays, and so the clock bias, repeat on the sparsest comb of the pilots."""
    spacing = snapshot.setup.numerology.subcarrier_spacing_hz * snapshot.bands.grid.comb
    return torch.full_like(snapshot.delay, SPEED_OF_LIGHT / spacing)


@dataclasses.dataclass(frozen=True)
class Links:
    """From each frame's clock to the next one's: next = transition·this + offset + noise."""

    transition: Float64[Tensor, "links 2 2"]
    offset: Float64[Tensor, "links 2"]
    noise: Float64[Tensor, "links 2 2"]

    @classmethod
    def of(cls, time: Float64[Tensor, " frames"], cfo_walk_ppb: float) -> "Links":
        """For frames in the order of their times. The walk is the standard deviation after one second."""
        gap = time.diff()
        one = torch.ones_like(gap)
        transition = torch.stack([one, -gap, 0 * one, one], -1).unflatten(-1, (2, 2))
        cross = -gap.square() / 2
        noise = torch.stack([gap**3 / 3 + _WHITE_NOISE_SECONDS**2 * gap, cross, cross, gap], -1).unflatten(-1, (2, 2))
        return cls(transition, gap.new_zeros(len(gap), 2), noise * (SPEED_OF_LIGHT * 1e-9 * cfo_walk_ppb) ** 2)

    def about(self, clocks: Float64[Tensor, "frames 2"], period: Float64[Tensor, " frames"]) -> "Links":
        """For unknowns that count from these clocks, whose biases are known modulo a period in metres."""
        bias, cfo = ((self.transition @ clocks[:-1, :, None])[..., 0] - clocks[1:]).unbind(-1)
        return dataclasses.replace(self, offset=torch.stack([wrap(bias, period[:-1].minimum(period[1:])), cfo], -1))

    def only(self, held: Bool[Tensor, " links"]) -> "Links":
        """With the others cut, so that the clock starts afresh after them."""
        identity, held = torch.eye(2, dtype=torch.float64, device=held.device), held[:, None, None]
        return Links(self.transition * held, self.offset * held[:, 0], self.noise.where(held, _CUT * identity))


def with_one_clock(costs: Float64[Tensor, "frames size size"], links: Links) -> Float64[Tensor, "size size"]:
    """The sum of the costs of linked frames. The clock that is left is the first's."""
    size = costs.shape[-1]
    identity = torch.eye(size, dtype=costs.dtype, device=costs.device)
    # A run of frames is its cost, and the step from its first frame's unknowns to those of the frame after it.
    step, noise = identity.repeat(len(costs), 1, 1), torch.zeros_like(costs)
    step[:-1, CLOCK, CLOCK], step[:-1, CLOCK, -1], noise[:-1, CLOCK, CLOCK] = (
        links.transition,
        links.offset,
        links.noise,
    )
    while len(costs) > 1:
        paired = len(costs) // 2 * 2
        early, late = slice(0, paired, 2), slice(1, paired, 2)
        update = torch.linalg.inv_ex(identity + noise[early] @ costs[late])[0]
        updated = update @ step[early]
        joined = costs[early] + step[early].mT @ costs[late] @ updated
        costs = torch.cat([(joined + joined.mT) / 2, costs[paired:]])
        noise = torch.cat([step[late] @ update @ noise[early] @ step[late].mT + noise[late], noise[paired:]])
        step = torch.cat([step[late] @ updated, step[paired:]])
    return costs[0]


def links_that_hold(
    costs: Float64[Tensor, "frames size size"], links: Links, usable: Bool[Tensor, " links"]
) -> Bool[Tensor, " links"]:
    """Which of the usable links the frames bear out.

    A jump of the clock, or a frame with the wrong satellite, fails the test of its own links. A clock that wanders
    more than is allowed for fails many, or the test of all links together, and then none holds.
    """
    own = with_prior(with_own_clocks(costs), 1.0, POSITION.stop)
    shared = eliminated(own, CLOCK.stop)[0]
    by_shared, spread = eliminated(costs, CLOCK.stop)[1], inverse_of(costs[:, CLOCK, CLOCK])
    slopes = links.transition @ by_shared[:-1] - by_shared[1:]
    least, best = minimum(shared)
    innovation = slopes @ functional.pad(best, (0, 1), value=1.0) + links.offset
    covariance = links.transition @ spread[:-1] @ links.transition.mT + spread[1:] + links.noise
    covariance = covariance + slopes[..., :-1] @ inverse_of(shared[:-1, :-1]) @ slopes[..., :-1].mT
    distance = (innovation[:, None] @ inverse_of(covariance) @ innovation[..., None])[:, 0, 0]
    held = usable & (distance < 2 * (chi_square_threshold(1) + math.log(len(costs))))
    linked = with_prior(with_one_clock(costs, links.only(held)), 1.0, POSITION.stop)
    # Where many links fail, the others have passed by chance, and the position would bend to fit them.
    failed = (usable & ~held).sum()
    few_failed = (failed <= 2 + _FAILING_SHARE * usable.sum()) & (2 * failed <= held.sum())
    return held & few_failed & (minimum(linked)[0] - least < 2 * chi_square_threshold(held.sum()))
