"""`locate`: every estimator, built in or the user's own, behind one call."""

import dataclasses
import functools
import importlib
import operator
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchleo.core.batch import compact
from torchleo.core.devices import chunk_size, in_chunks
from torchleo.core.errors import InputError, InputWarning
from torchleo.core.repeating import repeated
from torchleo.core.text import suggestion
from torchleo.estimators.bayes.estimator import posterior_mean
from torchleo.estimators.cross_check import cross_check
from torchleo.estimators.fix import Fix, fix_in_chunks
from torchleo.estimators.ml.estimator import maximum_likelihood
from torchleo.estimators.paper.estimator import algorithm_1, first_step, unchecked_fix
from torchleo.estimators.prior import prior_mean
from torchleo.estimators.stages import Stages
from torchleo.learning.networks.weights import TrainedNetwork, shipped_weights
from torchleo.receiver.acquisition import acquire, check_snapshot
from torchleo.scenario.scenario import Scenario
from torchleo.signal.frames import Frames
from torchleo.signal.levels import Levels
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot
from torchleo.signal.surface import numbered
from torchleo.simulator.prior import with_prior
from torchleo.surfaces.calibration.result import Calibration

EstimatorLike = str | os.PathLike[str] | Callable[[Frames], Any]
BUILT_IN = ("paper", "ml", "bayes", "learned", "regression", "prior")
# Noise takes an estimate this far past a limit that holds less than once in 10⁶.
_LIMIT_SIGMAS = 5.0


@dataclasses.dataclass(frozen=True)
class Estimator:
    """A function from frames, or from their snapshots, to fixes."""

    function: Callable[[Any], Fix]
    reads: Literal["frames", "snapshot", "setup"]
    """What `function` takes."""
    of_stages: Callable[[Stages], Fix] | None = None
    """The fix from work that other estimators share; for `paper`, the fix that it is checked against."""

    @torch.no_grad()
    def __call__(self, observed: Frames | Snapshot) -> Fix:
        """The fixes, worked out in chunks that fit the memory budget."""
        if not len(observed):
            raise InputError("there are no frames to locate")
        if isinstance(observed, Frames):
            observed.check()
        else:
            check_snapshot(observed)
        for index, surface in enumerate(observed.setup.surfaces):
            if surface.ris_profile.dtype != torch.complex64:
                single = {numbered("ris_profile", index): compact(surface.ris_profile).to(torch.complex64)}
                observed = observed.replace(setup=observed.setup.replace(**single))
        if self.reads == "setup":
            return self.function(observed.setup)
        if self.reads == "frames":
            if isinstance(observed, Snapshot) and self.function is algorithm_1:
                raise InputError("the paper estimator needs whole frames, not snapshots")
            return self.function(observed)
        return fix_in_chunks(self.function, observed if isinstance(observed, Snapshot) else acquire(observed))


def locate(
    frames: Frames | Snapshot,
    estimator: EstimatorLike | None = None,
    *,
    max_cfo_ppm: float | None = None,
    max_extra_path: float | None = None,
    max_speed: float | None = None,
    scenario: Scenario | str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    calibration: Calibration | str | os.PathLike[str] | None = None,
) -> Fix:
    """Estimate the user's position, clock bias and carrier frequency offset (CFO) from each frame.

    A frame that cannot be located gets a `Status` that says why, and never spoils the others. On the CPU, an "ok" fix
    whose CFO or clock bias is past its limit also gets an `InputWarning`.

    Args:
        frames: frames, or their snapshots from `acquire`.
        estimator: "ml" (maximum likelihood, the default), "paper", "bayes", "learned", "regression" or "prior". Or the
            path of a .safetensors file from `train`. Or your own, as a callable or as "module:name", that takes
            `Frames` and returns a `Fix` or positions [frames, 3].
        max_cfo_ppm: the largest CFO to search. This and the next two replace the limits in `frames.setup.search`.
        max_extra_path: the most metres by which the RIS path may be longer than the direct path.
        max_speed: the user's highest speed, in m/s.
        scenario: a scenario whose prior the frames are given. "bayes", "learned", "regression" and "prior" need a
            prior.
        checkpoint: your own weights for "learned", which is then the default.
        calibration: a `Calibration` of the frames' surface, or its file.

    Returns:
        A `Fix` with an estimate for each frame, on the frames' device.
    """
    chosen = choose(estimator, checkpoint)
    setup = frames.setup if calibration is None else Calibration.load(calibration).apply(frames.setup)
    setup = prepared(setup, scenario, max_cfo_ppm=max_cfo_ppm, max_extra_path=max_extra_path, max_speed=max_speed)
    fix = chosen(frames.replace(setup=setup))
    # On a GPU this would make the host wait.
    if fix.device.type == "cpu":
        warn_of_clocks_past_limits(fix, setup)
    return fix


def prepared(setup: Setup, scenario: Scenario | str | os.PathLike[str] | None, **limits: float | None) -> Setup:
    """`setup` with the prior of a scenario, and with the search limits that are given."""
    setup = setup if scenario is None else with_prior(setup, Scenario.load(scenario))
    given = {name: float(value) for name, value in limits.items() if value is not None}
    return setup.replace(search=dataclasses.replace(setup.search, **given))


def warn_of_clocks_past_limits(fix: Fix, setup: Setup) -> None:
    """An `ok` fix whose clock is not where the receiver knows it to be points to an error in the input."""

    def exceeds(value: Tensor, std: Tensor, limit: Tensor | float) -> bool:
        return bool((fix.ok & (value.abs() - _LIMIT_SIGMAS * std > limit)).cpu().numpy().any())

    advice = "check the transmitter's state and its axes, or raise"
    if exceeds(fix.cfo, fix.cfo_std, setup.search.max_cfo_ppm * 1e-6):
        message = f"a CFO is past the search limit of {setup.search.max_cfo_ppm:g} ppm; {advice} max_cfo_ppm"
        warnings.warn(message, InputWarning, stacklevel=3)
    if setup.prior is not None and exceeds(fix.clock_bias, fix.clock_bias_std, setup.prior.max_clock_bias):
        warnings.warn(f"a clock bias is past the prior's limit; {advice} max_clock_bias", InputWarning, stacklevel=3)


@torch.no_grad()
def locate_each(estimators: Sequence[Estimator], levels: Levels | Iterable[Snapshot]) -> list[Fix]:
    """Each estimator's fixes of the same scenes at one level after another. Snapshots must all have the same setup.

    The snapshots of several levels are located together, and what the estimators have in common is done once.
    """
    staged = {index: one.of_stages for index, one in enumerate(estimators) if one.of_stages is not None}
    own: list[list[Fix]] = [[] for _ in estimators]
    shared: list[dict[int, Fix]] = []
    waiting: list[Snapshot] = []
    with_paper = any(one.function is algorithm_1 for one in estimators)
    direct = first_step(levels) if with_paper and isinstance(levels, Levels) else []
    for observed in levels:
        setup = observed.setup
        for one, fixes in zip(estimators, own, strict=True):
            if one.function is algorithm_1 and isinstance(observed, Frames):
                fixes.append(unchecked_fix(observed, direct[len(fixes)]))
            elif one.reads == "setup" and fixes:
                fixes.append(fixes[0])
            elif one.reads == "frames" or one.of_stages is None:
                fixes.append(one(observed))
        if staged:
            waiting.append(observed if isinstance(observed, Snapshot) else acquire(observed))
            room = chunk_size(setup.profile_bytes + 8 * waiting[0].data[0].numel(), setup.device)
            if (len(waiting) + 1) * len(setup) > room:
                shared += _from_stages(staged, _joined(waiting))
                waiting = []
    if waiting:
        shared += _from_stages(staged, _joined(waiting))

    def whole(index: int) -> Fix:
        if index not in staged:
            return Fix.cat(own[index])
        fix = Fix.cat([chunk[index] for chunk in shared])
        return cross_check(setup.numerology, Fix.cat(own[index]), fix) if own[index] else fix

    return [whole(index) for index in range(len(estimators))]


def _joined(levels: Sequence[Snapshot]) -> Snapshot:
    """`Snapshot.cat` of batches that have the same setup and bands. What their frames share stays shared."""
    changes: dict[str, Any] = {}
    for name in (field.name for field in dataclasses.fields(Snapshot)):
        parts = [getattr(level, name) for level in levels]
        changes[name] = torch.cat(parts) if isinstance(parts[0], Tensor) else repeated(parts[0], len(parts))
    return Snapshot(**changes)


def _from_stages(staged: dict[int, Callable[[Stages], Fix]], snapshot: Snapshot) -> list[dict[int, Fix]]:
    """For each chunk of the snapshots, the fixes that these functions make of its stages."""

    def work(at: slice) -> dict[int, Fix]:
        stages = Stages(snapshot[at])
        return {index: of_stages(stages) for index, of_stages in staged.items()}

    return list(in_chunks(work, len(snapshot), snapshot.working_bytes, snapshot.device))


def choose(estimator: EstimatorLike | None, checkpoint: str | os.PathLike[str] | None) -> Estimator:
    """The one estimator to run: "ml" by default, or "learned" if there is a checkpoint."""
    default = "ml" if checkpoint is None else "learned"
    if checkpoint is not None and estimator is not None and str(estimator).strip().lower() != "learned":
        raise InputError("a checkpoint holds weights for the learned estimator, and another was chosen")
    return resolve(default if estimator is None else estimator, checkpoint)


def resolve(estimator: EstimatorLike, checkpoint: str | os.PathLike[str] | None = None) -> Estimator:
    """The estimator that a name or a callable stands for. `checkpoint` replaces the weights of "learned"."""
    if isinstance(estimator, Estimator):
        return estimator
    if isinstance(estimator, str | os.PathLike) and is_weights_file(estimator):
        return _of_network(TrainedNetwork.load(os.fspath(estimator).strip()))
    if not isinstance(estimator, str) or ":" in estimator:
        function = imported(estimator) if isinstance(estimator, str) else estimator
        if not callable(function):
            raise InputError(f"the estimator {estimator!r:.80} is not callable")
        return Estimator(functools.partial(_run_foreign, function), "frames")
    match estimator.strip().lower():
        case "paper":
            return Estimator(algorithm_1, "frames", operator.attrgetter("ml"))
        case "ml":
            return Estimator(maximum_likelihood, "snapshot", operator.attrgetter("ml"))
        case "bayes":
            return Estimator(posterior_mean, "snapshot", operator.attrgetter("bayes"))
        case "learned":
            return _of_network(_shipped("refinement") if checkpoint is None else TrainedNetwork.load(checkpoint))
        case "regression":
            return _of_network(_shipped("regression"))
        case "prior":
            return Estimator(prior_mean, "setup")
    raise InputError(f"unknown estimator {estimator!r}; {suggestion(estimator, BUILT_IN)} Your own is module:name")


def is_weights_file(estimator: object) -> bool:
    """Whether an estimator is given by the path of its weights."""
    return isinstance(estimator, os.PathLike) or (
        isinstance(estimator, str) and estimator.strip().lower().endswith(".safetensors")
    )


def _of_network(network: TrainedNetwork) -> Estimator:
    return Estimator(network, "snapshot", network.of_stages)


@functools.cache
def _shipped(kind: str) -> TrainedNetwork:
    return TrainedNetwork.load(shipped_weights(kind))


def imported(name: str, what: str = "the estimator") -> Any:
    """What `module:name` names; an instance, if that is a class."""
    module_name, _, attribute = name.partition(":")
    # An installed command does not have the current folder on its path, as `python` does.
    sys.path.append(folder := str(Path.cwd()))
    try:
        found = functools.reduce(getattr, attribute.split("."), importlib.import_module(module_name))
    except (ImportError, AttributeError, SyntaxError, ValueError, TypeError) as error:
        raise InputError(f"cannot load {what} {name}: {error}") from None
    finally:
        # The last copy is ours; the folder may also stand at the front.
        del sys.path[-1 - sys.path[::-1].index(folder)]
    return found() if isinstance(found, type) else found


def _run_foreign(function: Callable[[Frames], Any], frames: Frames) -> Fix:
    """Run a user's estimator on a copy, so that nothing it does reaches the others, and check its answer."""
    modes = {part: part.training for part in function.modules()} if isinstance(function, torch.nn.Module) else {}
    try:
        answer = (function.eval() if isinstance(function, torch.nn.Module) else function)(frames.clone())
    finally:
        for part, training in modes.items():
            part.training = training
    position = answer.position if isinstance(answer, Fix) else answer
    if not isinstance(position, Tensor | np.ndarray) or tuple(position.shape) != (len(frames), 3):
        got = list(position.shape) if hasattr(position, "shape") else type(position).__name__
        raise InputError(f"an estimator must return a Fix or positions of shape [{len(frames)}, 3], not {got}")
    return (answer if isinstance(answer, Fix) else Fix.from_position(torch.as_tensor(position))).to(frames.device)
