"""`calibrate`: check the frames, fit a rough surface to the first of them, then fit all with its help."""

import collections
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchleo.core.batch import compact
from torchleo.core.devices import chunk_size
from torchleo.core.errors import InputError, InputWarning
from torchleo.receiver.acquisition import acquire, check_snapshot
from torchleo.signal.frames import Frames, Truth
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot
from torchleo.surfaces.calibration.fitting import POSE, Estimate, Posterior, coarse_estimate, fit
from torchleo.surfaces.calibration.observations import Observations, observe
from torchleo.surfaces.calibration.pose import moved
from torchleo.surfaces.calibration.residuals import LEAST_SHARE
from torchleo.surfaces.calibration.result import Calibration, Use, has_pose, reason_of, spacing_of

Source = Callable[[], tuple[Frames | Snapshot, Tensor]]
"""Gives some frames and their positions, as often as it is called."""

# The normal equations of 64×64 elements take 0.5 GB, and the fit holds a few such matrices.
MAX_ELEMENTS = 4096
# Observations beyond this are not kept, but made again from their source at each step.
_HELD_BYTES = 2**29
# The priors of a surface whose frames do not say how well its pose is known, in metres and degrees.
_BROAD_POSITION, _BROAD_ORIENTATION_DEG = 1.0, 5.0
# A sigma of 0 is taken as this, in metres and radians.
_EXACT = 1e-8
# In standard deviations.
_ROUGH_TOLERANCE, _TOLERANCE = 2.0, 0.2
# The frames are said to disagree if their directions scatter with this many times the variance of the noise.
_DISAGREEMENT = 9.0


@torch.no_grad()
def calibrate(frames: Frames | Snapshot, truth: Any) -> Calibration:
    """Estimate a surface's pose and each element's complex gain from frames of users at known positions.

    Each frame has its own unknown clock bias, carrier frequency offset and path gains. Frames that cannot be used are
    left out with an `InputWarning`.

    Args:
        frames: frames or snapshots. Their setup gives the nominal pose. Its `ris_position_sigma` and
            `ris_orientation_sigma_deg` say how far off that may be, and are taken as 1 m and 5° if absent.
        truth: a `Truth`, of which only the position is read, or positions [frames, 3] in metres.
    """
    if not len(frames):
        raise InputError("there are no frames to calibrate on")
    if truth is None:
        raise InputError("calibration needs each frame's true position")
    given = truth.position if isinstance(truth, Truth) else truth
    position = Truth(frames.setup.ris_position).replace(position=given).position
    if len(position) != len(frames) or (isinstance(truth, Truth) and len(truth) != len(frames)):
        raise InputError(f"there are {len(frames)} frames but {len(given)} positions")
    return calibrate_from([lambda: (frames, position)])


@torch.no_grad()
def calibrate_from(sources: Sequence[Source]) -> Calibration:
    """`calibrate` on frames that come in blocks, in bounded memory."""
    first = sources[0]()[0].setup[0].clone()
    check_size(first.ris_shape)
    pose_sigma = _pose_prior(first)

    held, size, uses = [], 0, []
    for block in _observed(sources, first, None):
        uses.append(block.use)
        if (block.use == Use.USED).any():
            held.append(block)
            if (size := size + block.design.nbytes) > _HELD_BYTES:
                break
    if not held:
        raise InputError(_nothing_usable(torch.cat(uses)))
    rough = fit(held, coarse_estimate(held, pose_sigma), pose_sigma, _ROUGH_TOLERANCE).estimate
    del held
    # The flaws bias the delays that `ml` finds, and hide weak paths from it. So it looks again, knowing of them.
    blocks = _Blocks(lambda start: _observed(sources, first, rough, start))
    posterior = fit(blocks, rough, pose_sigma, _TOLERANCE)
    _check_fit(posterior)
    return _calibration(first, posterior)


def check_size(ris_shape: tuple[int, int]) -> None:
    """Refuse a surface whose normal equations are too large."""
    if math.prod(ris_shape) > MAX_ELEMENTS:
        raise InputError(
            f"the surface has {math.prod(ris_shape)} elements, past the limit of {MAX_ELEMENTS} for calibration"
        )


class _Blocks:
    """Observations that can be read many times. The first are kept, and those past the budget are made again."""

    def __init__(self, make: Callable[[int], Iterator[Observations]]) -> None:
        self._make = make
        self._held: list[Observations] = []
        self._whole, size = True, 0
        for block in make(0):
            self._held.append(block)
            if (size := size + block.design.nbytes) > _HELD_BYTES:
                self._whole = False
                break

    def __iter__(self) -> Iterator[Observations]:
        yield from self._held
        if not self._whole:
            yield from self._make(sum(map(len, self._held)))


def _observed(
    sources: Sequence[Source], first: Setup, estimate: Estimate | None, start: int = 0
) -> Iterator[Observations]:
    """The frames from `start` on, in chunks that fit the memory budget."""
    for source in sources:
        frames, position = source()
        frames.check() if isinstance(frames, Frames) else check_snapshot(frames)
        _check_one_surface(frames.setup, first)
        skipped, start = min(start, len(frames)), max(0, start - len(frames))
        if skipped == len(frames):
            continue
        snapshot = frames[skipped:] if isinstance(frames, Snapshot) else acquire(frames[skipped:])
        position = position[skipped:]
        # A step holds a chunk's profiles several times over, in double precision.
        size = chunk_size(8 * frames.setup.profile_bytes + snapshot.working_bytes, frames.device)
        for at in range(0, len(snapshot), size):
            part = snapshot[at : at + size]
            profile = compact(part.setup.ris_profile).to(torch.complex64)
            believed = nominal = part.setup.replace(ris_profile=profile)
            if estimate is not None:
                believed = moved(nominal, estimate.geometry[POSE])
                believed = believed.replace(ris_profile=profile * estimate.gains.to(profile))
            yield observe(part.replace(setup=nominal), position[at : at + size], believed)


def _check_one_surface(setup: Setup, first: Setup) -> None:
    if setup.further_surfaces:
        raise InputError("the frames hold several surfaces; calibrate each from frames in which it alone changes")

    def described(one: Setup) -> tuple[object, ...]:
        return one.ris_shape, one.numerology.rf_hz, spacing_of(one), one.near_field

    if described(setup) != described(first):
        raise InputError("the frames are of different surfaces: their shape, spacing, carrier or near_field differs")
    if not has_pose(setup, first.ris_position, first.ris_rotation):
        raise InputError("the frames are of different surfaces: ris_position or ris_rotation changes between them")


def _pose_prior(setup: Setup) -> Tensor:
    """The standard deviations of the pose error."""
    one, shift, turn = torch.ones_like(setup.ris_position), setup.ris_position_sigma, setup.ris_orientation_sigma_deg
    shift = one * _BROAD_POSITION if shift is None else shift
    turn = one * _BROAD_ORIENTATION_DEG if turn is None else turn
    return torch.cat([shift[0], turn[0].deg2rad()]).clamp_min(_EXACT)


def _counted(use: Tensor) -> str:
    counts = collections.Counter(use[use != Use.USED].tolist())
    return ", ".join(f"{count} for {reason_of(reason)!r}" for reason, count in counts.most_common())


def _nothing_usable(use: Tensor) -> str:
    if (use == Use.FIXED_PROFILE).all():
        return "each frame has one fixed profile, so nothing tells the surface from an echo; the profile must change"
    return f"no frame can serve for calibration; left out are {_counted(use)}"


def _check_fit(posterior: Posterior) -> None:
    """Refuse a fit that explains too little, and warn of one that is doubtful."""
    use, residuals = posterior.verdict.use, posterior.residuals
    used, wrong = use == Use.USED, use == Use.WRONG_POSITION
    if used.sum() <= wrong.sum() or residuals.share[used].median() < LEAST_SHARE:
        raise InputError(
            "the RIS path of most frames is not where their true position puts it; check the positions' order and "
            "axes, the surface's pose and the order of its elements, and that all frames are of one surface"
        )
    doubts = []
    if not used.all():
        doubts.append(f"{int((~used).sum())} of {len(use)} frames were left out: {_counted(use)}")
    if (posterior.verdict.excess[1:] > _DISAGREEMENT * residuals.variance[used, 1:].median(0).values).any():
        doubts.append(
            "the frames' directions disagree by far more than their noise: the positions are inexact, the RIS path "
            "has echoes, or the surface changes between frames (to simulate one surface, set effects.surface_seed)"
        )
    if not posterior.converged:
        doubts.append("the calibration did not converge, so its uncertainty may be too small")
    for doubt in doubts:
        warnings.warn(doubt, InputWarning, stacklevel=6)


def _calibration(nominal: Setup, posterior: Posterior) -> Calibration:
    estimate, (pose_covariance, gain_variance) = posterior.estimate, posterior.covariances()
    surface = moved(nominal, estimate.geometry[POSE])
    # Most elements are sound, and the link budget holds for those.
    scale = (estimate.gains.sum().angle() * -1j).exp() / estimate.gains.abs().median()
    return Calibration(
        ris_position=surface.ris_position[0],
        ris_rotation=surface.ris_rotation[0],
        pose_covariance=pose_covariance,
        gains=(estimate.gains * scale).reshape(nominal.ris_shape),
        gain_std=(gain_variance.sqrt() * scale.abs()).reshape(nominal.ris_shape),
        nominal_position=nominal.ris_position[0],
        nominal_rotation=nominal.ris_rotation[0],
        carrier_hz=float(nominal.numerology.rf_hz),
        ris_spacing=spacing_of(nominal),
        near_field=nominal.near_field,
        frame_use=posterior.verdict.use,
    )
