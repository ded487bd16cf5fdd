"""`fuse`: one fix from all frames of a user who stands still, step by step."""

import dataclasses
import os
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, Literal, overload

import torch
from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from torchleo.core.batch import Batch, compact
from torchleo.core.constants import constant
from torchleo.core.errors import InputError, InputWarning
from torchleo.core.limits import check_bytes
from torchleo.estimators.fix import Fix, Status, flagged, is_one_of, nan_where_not_finite
from torchleo.estimators.ml.reporting import IMPLAUSIBLE_SIGMAS
from torchleo.estimators.ml.residual.thresholds import for_estimated_noise
from torchleo.estimators.prior import PositionPrior, prior_mean
from torchleo.fusion import voting
from torchleo.fusion.clock import CFO_WALK_PPB, RANGE_SIGMA, check_allowances
from torchleo.fusion.errors import settled
from torchleo.fusion.information import check_alike, inverse_of
from torchleo.fusion.methods import method_of
from torchleo.fusion.observations import Observation, gathered, observe
from torchleo.fusion.posterior import log_odds, prior_grid
from torchleo.fusion.refinement import JointFit, refine
from torchleo.fusion.reporting import Assumptions, report, squared_sigmas
from torchleo.fusion.search import highest_peaks, position_grids, sum_threshold
from torchleo.locating import prepared, warn_of_clocks_past_limits
from torchleo.receiver.acquisition import acquire, check_snapshot
from torchleo.scenario.scenario import Scenario
from torchleo.signal.frames import Frames
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot
from torchleo.surfaces.calibration.result import Calibration

ESTIMATORS = ("ml", "bayes", "learned")
# Peaks of the search, and own fixes of the strongest frames, that are refined.
_PEAKS, _OWN_FIXES = 5, 3
# Levenberg-Marquardt steps: with one vote for each frame; with the frames that were kept; for the best fit.
_FIRST_STEPS, _SECOND_STEPS, _LAST_STEPS = 4, 2, 2
# A peak is a rival if it is at least a hundredth as likely, as for a single frame.
_RIVAL_LOG_ODDS = 4.6

Observed = Frames | Snapshot | Iterable[Frames | Snapshot]


@dataclasses.dataclass(frozen=True, eq=False)
class FrameReport(Batch):
    """What became of each frame that was given to `fuse`. Each tensor has the shape [frames]."""

    status: Int64[Tensor, " frames"]
    """A value of `Status`, which is `OK` if the frame is part of the fix, and otherwise says why it is not."""
    score: Float64[Tensor, " frames"]
    """The energy of the RIS path at the fused position, over the noise variance. Noise alone gives about 1."""
    reference: Bool[Tensor, " frames"]
    """True for the first frame that was used. The fix's clock, channel and gains are those of this frame."""
    clock_restarts: Bool[Tensor, " frames"]
    """True where a frame's clock contradicts that of the frame before, and starts afresh. It needs `frame_time`."""

    @property
    def used(self) -> Bool[Tensor, " frames"]:
        """Which frames are part of the fix."""
        return self.status == Status.OK

    @property
    def reasons(self) -> list[str]:
        """Each frame's status in words."""
        return [Status(code).reason for code in self.status.tolist()]

    def notices(self) -> list[str]:
        """A sentence for each kind of frame that was left out, and for a clock that did not run through."""
        found, reasons = [], self.reasons
        for reason in sorted(set(reasons) - {Status.OK.reason}):
            numbers = [str(number) for number, one in enumerate(reasons) if one == reason]
            listed = ", ".join(numbers[:10] + ["..."] * (len(numbers) > 10))
            found.append(f"{len(numbers)} of {len(self)} frames left out ({reason}): {listed}")
        if breaks := int(self.clock_restarts.sum()):
            found.append(
                f"the clock does not run on into {breaks} of {len(self)} frames, so it starts afresh there; "
                "check frame_time and the transmitter's state, or raise cfo_walk_ppb or range_sigma"
            )
        return found


Reported = tuple[Fix, FrameReport]


@overload
def fuse(
    frames: Observed, estimator: str | None = None, *, return_report: Literal[True], **options: Any
) -> Reported: ...
@overload
def fuse(
    frames: Observed, estimator: str | None = None, *, return_report: Literal[False] = False, **options: Any
) -> Fix: ...
def fuse(  # type: ignore[misc]
    frames: Observed,
    estimator: str | None = None,
    *,
    max_cfo_ppm: float | None = None,
    max_extra_path: float | None = None,
    scenario: Scenario | str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    calibration: Calibration | str | os.PathLike[str] | None = None,
    cfo_walk_ppb: float = CFO_WALK_PPB,
    range_sigma: float = RANGE_SIGMA,
    return_report: bool = False,
) -> Fix | Reported:
    """Estimate one position from all frames of a user who stands still, by summing their log-likelihoods.

    Frames too weak to be located alone count too. A bad frame is left out, and on the CPU an `InputWarning` names it.
    With `setup.frame_time`, one receiver clock runs through the frames, and all help to estimate it. Without, each
    frame has its own clock bias and carrier frequency offset (CFO).

    Args:
        frames: frames or snapshots, or any iterable of them, such as the blocks of a file. No samples are kept.
        estimator: "ml" (the default); "bayes", which also uses the first frame's prior on the position; or "learned",
            which also corrects each frame for its echoes and flaws.
        max_cfo_ppm, max_extra_path, scenario, checkpoint, calibration: as for `locate`.
        cfo_walk_ppb: the standard deviation of the CFO's random walk after one second, in parts per billion. It is used
            only with `frame_time`.
        range_sigma: the standard deviation of each satellite's unmodelled delay, as from the atmosphere, in metres. It
            is used only with `frame_time`.
        return_report: whether to return a `FrameReport` as well, in place of the warnings.

    Returns:
        A `Fix` of length 1, or that and the report. Its clock bias, CFO, channel and gains are those at the first frame
        that was used.
    """
    name, corrector = method_of(estimator, checkpoint, "fuse", ESTIMATORS)
    with_prior = name != "ml"
    check_allowances(cfo_walk_ppb, range_sigma)
    settings, parts, count = None if scenario is None else Scenario.load(scenario), list[Observation](), 0
    surface = None if calibration is None else Calibration.load(calibration)
    with torch.no_grad():
        for block in [frames] if isinstance(frames, Frames | Snapshot) else frames:
            if not isinstance(block, Frames | Snapshot):
                raise InputError(f"fuse takes frames or snapshots, not {type(block).__name__}")
            if len(block):
                block = block if surface is None else block.replace(setup=surface.apply(block.setup))
                parts += observe(_snapshot_of(block, settings, with_prior, max_cfo_ppm, max_extra_path), corrector)
                check_alike(parts[0].snapshot.setup, parts[-1].snapshot.setup)
                count += len(block)
                size = parts[0].snapshot.setup.profile_bytes + 16 * parts[0].with_bounce[0].numel()
                check_bytes(count * size, f"the snapshots of {count} frames", "fuse fewer at a time")
        if not parts:
            raise InputError("there are no frames to fuse")
        setup = parts[0].snapshot.setup[0]
        prior = PositionPrior.of(setup) if with_prior else None
        fix, frame_report = _fuse(parts, Assumptions(cfo_walk_ppb, range_sigma, prior))
    # On a GPU this would make the host wait.
    if fix.device.type == "cpu":
        warn_of_clocks_past_limits(fix, setup)
        for notice in [] if return_report else frame_report.notices():
            warnings.warn(notice, InputWarning, stacklevel=2)
    return (fix, frame_report) if return_report else fix


def _snapshot_of(
    block: Frames | Snapshot, scenario: Scenario | None, with_prior: bool, cfo: float | None, extra_path: float | None
) -> Snapshot:
    setup = prepared(block.setup, scenario, max_cfo_ppm=cfo, max_extra_path=extra_path, max_speed=0.0)
    if with_prior:
        # A missing prior is refused before any work is done.
        PositionPrior.of(setup)
    single = [one.replace(ris_profile=compact(one.ris_profile).to(torch.complex64)) for one in setup.surfaces]
    block = block.replace(setup=setup.with_surfaces(single))
    if isinstance(block, Frames):
        return acquire(block)
    check_snapshot(block)
    return block


def _fuse(parts: Sequence[Observation], given: Assumptions) -> Reported:
    setups = [part.snapshot.setup for part in parts]
    own_status, peak = gathered(parts, "status"), gathered(parts, "peak")
    setup, sound = setups[0], own_status == Status.OK
    vote = sum_threshold(setup, own_status.new_ones(()))
    # If no frame is sound, those that misfit still give a best guess.
    usable = sound.where(sound.any(), own_status == Status.MODEL_MISFIT)

    def favoured(fit: JointFit, weights: Tensor) -> Tensor | float:
        if given.prior is None:
            return 0.0
        return log_odds(given.prior, fit.points, inverse_of(fit.summed(weights)[0][:, :3, :3]))

    # 1. Search the sum of the scores with one vote for each frame, and refine its peaks.
    weights, (grids, searches) = usable * voting.tempered(peak, vote), position_grids(setups)
    grids += [] if given.prior is None else [prior_grid(given.prior)]
    strongest = (peak * usable).topk(min(_OWN_FIXES, len(peak))).indices
    starts = torch.cat([highest_peaks(parts, weights, grids, _PEAKS), gathered(parts, "position")[strongest]])
    fits = refine(parts, JointFit.at(parts, starts.nan_to_num(1.0, 1.0, 1.0)), weights, _FIRST_STEPS)

    # 2. Elect a peak, of those that are detected if any is, and leave out the frames that contradict it.
    score = fits.frames.score
    agree = usable[:, None] & ~voting.elsewhere(score, peak, vote)
    votes = usable.double() @ voting.votes(score, peak, vote) + favoured(fits, usable.double())
    detected = (score * agree).sum(0) > sum_threshold(setup, agree.sum(0), searches)
    elected = votes.masked_fill(~detected & detected.any(), -torch.inf).argmax()
    kept = voting.without_outliers(parts, fits.pick(elected), agree.index_select(1, elected[None])[:, 0], vote)
    outvoted = usable & ~kept

    # 3. Refine all peaks by the likelihood of the frames that are left, and take the best.
    fits = refine(parts, fits, kept.double(), _SECOND_STEPS)
    totals = kept.double() @ fits.frames.score + favoured(fits, kept.double())
    best = fits.pick(totals.argmax())

    # 4. Measure the errors of the model there, and report the position with its covariance.
    parts, fit, errors = settled(parts, best, kept, _LAST_STEPS)
    fix, *of_clock = report(parts, fit, errors, kept, given)

    # 5. Test whether the sum stands out of the noise, and whether another position fits as well or fits other frames.
    score, threshold = fit.frames.score[:, 0], _threshold(parts, kept, searches)
    far = squared_sigmas(fits.points - best.points, fix.covariance[0]) > IMPLAUSIBLE_SIGMAS**2
    rivalled = (far & (totals > totals.max() - _RIVAL_LOG_ODDS)).any()
    divided = voting.divided((score - 1) * kept, peak * outvoted, vote)
    undetected = ~((score * kept).sum() > threshold)
    status = flagged(
        torch.zeros_like(fix.status),
        [
            ((own_status == Status.NON_FINITE).all(), Status.NON_FINITE),
            (~usable.any(), Status.NO_SIGNAL),
            (~sound.any(), Status.MODEL_MISFIT),
            (divided | voting.at_two_places(setup, fits, best, kept, vote, searches), Status.FRAMES_DISAGREE),
            (undetected, Status.NO_RIS_PATH),
        ],
    )
    status = status.where(status != Status.OK, fix.status)
    has_lobes = all(max(one.spacing_ratio) > 1.001 for one in setup.surfaces)
    uncorrected = torch.cat([part.correction.outside_training for part in parts]) & kept
    status = flagged(
        status,
        [
            (rivalled, Status.GRATING_LOBES if has_lobes else Status.AMBIGUOUS),
            (uncorrected.any(), Status.OUTSIDE_TRAINING),
        ],
    )
    frame_status = own_status.masked_fill(outvoted, int(Status.OUTVOTED))
    fix = _without_empty_claims(fix.replace(status=status), undetected, None if given.prior is None else setup[0])
    return fix, FrameReport(frame_status, score, *of_clock)


def _threshold(parts: Sequence[Observation], kept: Tensor, searches: int) -> Tensor:
    """`sum_threshold`, raised for noise levels that are themselves estimates."""
    snapshot = parts[0].snapshot
    sizes, paths = snapshot.bands.dimensions(kept.device), kept.sum().clamp_min(1) * len(snapshot.setup.surfaces)
    terms = (constant((0.0,), kept.device) + sizes.dynamic - 2 * sizes.symbols).clamp_min(2.0)[:1]
    each = sum_threshold(snapshot.setup, kept.sum(), searches) / paths
    return (for_estimated_noise(each, terms) * terms / (terms - 1))[0] * paths


def _without_empty_claims(fix: Fix, undetected: Tensor, setup_of_prior: Setup | None) -> Fix:
    """Where the best guess says nothing, the covariance is infinite; `bayes` falls back on the prior."""
    no_direction = undetected | is_one_of(fix.status, Status.FRAMES_DISAGREE)
    no_position = no_direction | is_one_of(fix.status, Status.DEGENERATE, Status.NO_DIRECT_PATH)
    blank = fix.replace(
        covariance=torch.full_like(fix.covariance, torch.inf),
        **{name: torch.full_like(fix.cfo, torch.inf) for name in ("clock_bias_std", "cfo_std")},
        **{name: getattr(fix, name).masked_fill(no_direction, torch.inf) for name in ("azimuth_std", "elevation_std")},
    )
    if setup_of_prior is not None:
        blank = prior_mean(setup_of_prior).replace(status=fix.status).where(undetected[None], blank)
    return nan_where_not_finite(blank.where(no_position, fix))
