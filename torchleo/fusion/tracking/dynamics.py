"""The filter's state, and how it moves on. It is a float64 vector of:

    0 to 2   the position at the middle of the frame, in metres
    3, 4     c times the clock bias at the first sample, and c times the CFO
    5 to 7   the velocity, in m/s
    then     if the setup states their sigmas, the errors of the surface's pose, each over its sigma
    then     for each *slot*, one satellite's errors: the delay that the atmosphere adds, in metres, and if the setup
             states their sigmas, the errors of its position and its velocity

Errors that frames share are states, so that no number of frames can average them away.
"""

import dataclasses
import math

import torch
from jaxtyping import Bool, Float64, Int64
from torch import Tensor
from torch.nn import functional

from torchleo.core.errors import InputError
from torchleo.fusion.tracking.kalman import Belief, Transition
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.model.geometry_errors import geometry_errors
from torchleo.model.layout import state_size
from torchleo.model.rays import Rays, cast_rays
from torchleo.scenario.sequence import BIAS_WALK_NS, CFO_WALK_PPB, VERTICAL_SHARE
from torchleo.signal.setup import Setup

POSITION, CLOCK, VELOCITY, USER = slice(0, 3), slice(3, 5), slice(5, 8), 8
BIAS, DRIFT = 3, 4
# The columns of `geometry_errors` that are the satellite's.
_ORBIT = slice(6, 12)
# Metres, for position and clock bias, and m/s for the drift: a first belief so wide that it says nothing.
DIFFUSE, _DIFFUSE_DRIFT = 1e3, 1e2
# The steepest slope that is usual on a road.
_SLOPE = 0.05
# Seconds in which the atmosphere's delay changes by its own size, as a low satellite crosses the sky.
_ATMOSPHERE_SECONDS = 300.0
# In m/s, for frames that state no limit: a fast car.
_USUAL_MAX_SPEED = 30.0


@dataclasses.dataclass(frozen=True)
class Motion:
    """What `track` assumes of the user's motion, the receiver's clock and the atmosphere."""

    max_speed: float | None = None
    """The user's highest speed in m/s, or 0 for one who stands still.

    By default it is the frames' search limit, or 30 if that is 0.
    """
    acceleration_noise: float | None = None
    """The standard deviation of each horizontal velocity's random walk after a second, in m/s.

    The vertical velocity has a tenth of it. By default it is half the square root of `max_speed`.
    """
    cfo_walk_ppb: float = CFO_WALK_PPB
    """The standard deviation of the carrier frequency offset's random walk after a second, in parts per billion.

    The default is that of a temperature-compensated crystal.
    """
    bias_walk_ns: float = BIAS_WALK_NS
    """The same for the clock bias, in nanoseconds, beyond what the frequency offset explains."""
    atmosphere_sigma: float = 5.0
    """The standard deviation of each satellite's unknown delay, in metres. A transmitter on the ground has none."""

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if value is not None and not 0 <= value <= (limit := 100 if name == "max_speed" else 1000):
                raise InputError(f"{name} is {value:g}; it must be from 0 to {limit}")

    def applied_to(self, setup: Setup) -> Setup:
        """A copy of `setup` whose search covers speeds up to `max_speed`."""
        speed = (setup.search.max_speed or _USUAL_MAX_SPEED) if self.max_speed is None else float(self.max_speed)
        if not speed and self.acceleration_noise:
            raise InputError("a user with a max_speed of 0 stands still, so acceleration_noise must be 0")
        return setup.replace(search=dataclasses.replace(setup.search, max_speed=speed))


@dataclasses.dataclass(frozen=True)
class Dynamics:
    """The layout of the state, and its noise. Each walk is a standard deviation after a second, in m/s or metres."""

    max_speed: float
    level_walk: float
    drift_walk: float
    bias_walk: float
    atmosphere: float
    pose_size: int
    slot_size: int
    path_size: int
    """Of the state of the paths. The considered errors are as many."""

    @classmethod
    def of(cls, motion: Motion, setup: Setup) -> "Dynamics":
        """For a setup to which `motion` has been applied."""
        speed, first = setup.search.max_speed, setup[:1]
        errors = geometry_errors(first, cast_rays(first, first.ris_position[:, None] + 1)).of_user.shape[-1]
        has_pose = any(
            one.ris_position_sigma is not None or one.ris_orientation_sigma_deg is not None for one in setup.surfaces
        )
        has_orbit = setup.sat_position_sigma is not None or setup.sat_velocity_sigma is not None
        return cls(
            max_speed=speed,
            level_walk=math.sqrt(speed) / 2 if motion.acceleration_noise is None else motion.acceleration_noise,
            drift_walk=motion.cfo_walk_ppb * 1e-9 * SPEED_OF_LIGHT,
            bias_walk=motion.bias_walk_ns * 1e-9 * SPEED_OF_LIGHT,
            atmosphere=0.0 if setup.tx_on_ground else motion.atmosphere_sigma,
            pose_size=(errors - 6) * has_pose,
            slot_size=7 if has_orbit else 1,
            path_size=state_size(setup),
        )

    @property
    def pose(self) -> slice:
        """The errors of the surface's pose. The filter allows for them, but leaves them at 0.

        Frames hardly tell them from the position, so an extended filter would learn them from its own linearisation.
        """
        return slice(USER, USER + self.pose_size)

    def size(self, slots: int) -> int:
        """Of the state."""
        return USER + self.pose_size + slots * self.slot_size

    def transition(
        self, belief: Belief, seconds: Float64[Tensor, " users"], setup: Setup, new: Bool[Tensor, "users slots"]
    ) -> Transition:
        """Over these seconds, forwards or backwards. The slots that are `new` start afresh with this setup's sigmas."""
        slopes, walks = self._continuous(belief.mean, new.shape[1])
        time = seconds[:, None, None]
        matrix = torch.eye(len(walks), dtype=time.dtype, device=time.device) + time * slopes
        # The slopes' square is zero, so this is the exact integral of the noise.
        driven = slopes * walks
        noise = time.abs() * (walks.diag() + time / 2 * (driven + driven.mT) + time.square() / 3 * driven @ slopes.mT)
        fresh = functional.pad(new.repeat_interleave(self.slot_size, 1), (USER + self.pose_size, 0))
        kept = ~fresh[..., None]
        noise = noise * kept * kept.mT + (self._first_variances(setup, new.shape[1]) * fresh).diag_embed()
        return Transition.with_noise(matrix * kept, noise, belief)

    def first_belief(self, setup: Setup, user: Float64[Tensor, "users 8"], slot: Tensor, slots: int) -> Belief:
        """One that knows only the limit on the speed and the sigmas of the setup."""
        mean = functional.pad(user, (0, self.size(slots) - USER))
        root = self._first_variances(setup, slots).sqrt().diag_embed()
        # What is diffuse is the clock as this satellite shows it, so that the belief says nothing of its errors.
        shifts = self.error_slopes(setup, cast_rays(setup, user[:, None, POSITION]), slot, slots)[1]
        root[:, CLOCK, USER:] = shifts @ root[:, USER:, USER:]
        return Belief(mean, root @ root.mT, mean.new_zeros(*mean.shape, self.path_size))

    def error_slopes(
        self, setup: Setup, rays: Rays, slot: Int64[Tensor, " users"], slots: int
    ) -> tuple[Float64[Tensor, "users state errors"], Float64[Tensor, "users 2 errors"]]:
        """Derivatives by the entries after the user's: of the paths' state, and of the clock that the frame implies."""
        atmosphere = rays.distance.new_zeros(len(slot), self.path_size + 2, 1)
        atmosphere[:, -2] = -1
        pose, own = atmosphere[..., :0], atmosphere
        if self.pose_size or self.slot_size > 1:
            one = torch.ones_like(setup.sat_position)
            errors = geometry_errors(dataclasses.replace(setup, sat_position_sigma=one, sat_velocity_sigma=one), rays)
            both = torch.cat([errors.of_state[:, 0], errors.of_user[:, 0, CLOCK]], 1)
            pose = torch.cat([both[..., : _ORBIT.start], both[..., _ORBIT.stop :]], -1)[..., : self.pose_size]
            own = torch.cat([atmosphere, both[..., _ORBIT]], -1)[..., : self.slot_size]
        heard = slot[:, None] == torch.arange(slots, device=slot.device)
        slopes = torch.cat([pose, (own[:, :, None] * heard[:, None, :, None]).flatten(2)], -1)
        return slopes[:, :-2], slopes[:, -2:]

    def _continuous(self, like: Tensor, slots: int) -> tuple[Tensor, Tensor]:
        """A and the spectral densities q of dx/dt = A·x + white noise."""
        size = self.size(slots)
        slopes, three = like.new_zeros(size, size), torch.eye(3, dtype=like.dtype, device=like.device)
        slopes[POSITION, VELOCITY] = three
        # A positive CFO shortens the delays.
        slopes[BIAS, DRIFT] = -1
        for first in range(self.size(0), size, self.slot_size) if self.slot_size > 1 else ():
            slopes[first + 1 : first + 4, first + 4 : first + 7] = three
        level = self.level_walk
        user = [0, 0, 0, self.bias_walk, self.drift_walk, level, level, VERTICAL_SHARE * level]
        own = [self.atmosphere / math.sqrt(_ATMOSPHERE_SECONDS)] + [0] * (self.slot_size - 1)
        return slopes, like.new_tensor(user + [0] * self.pose_size + own * slots).square()

    def _first_variances(self, setup: Setup, slots: int) -> Float64[Tensor, "users size"]:
        zero, level = torch.zeros_like(setup.sat_position), self.max_speed / math.sqrt(2)
        climb = max(_SLOPE * self.max_speed, VERTICAL_SHARE * self.level_walk)
        common = zero.new_tensor([DIFFUSE] * 4 + [_DIFFUSE_DRIFT, level, level, climb] + [1.0] * self.pose_size)
        orbit = (zero if sigma is None else sigma for sigma in (setup.sat_position_sigma, setup.sat_velocity_sigma))
        own = torch.cat([zero[:, :1] + self.atmosphere, *orbit], -1)[:, : self.slot_size]
        return torch.cat([common.expand(len(zero), -1), own.repeat(1, slots)], -1).square()
