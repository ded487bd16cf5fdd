"""Which estimators a comparison runs, and under which names."""

import os
import warnings
from collections.abc import Mapping, Sequence

from torchleo.core.errors import InputError, InputWarning
from torchleo.estimators.paper.estimator import covers
from torchleo.evaluation.sequences import TRACKERS
from torchleo.evaluation.sweep import KeySweep
from torchleo.locating import EstimatorLike, is_weights_file
from torchleo.scenario.scenario import Scenario
from torchleo.simulator.pilots import grid_of
from torchleo.simulator.scene import numerology_of

_WITH_PRIOR = ("bayes", "learned", "regression", "prior")
_WITH_CHECKPOINT = ("learned", *(f"learned-{name}" for name in TRACKERS))


def estimators_by_name(
    estimators: EstimatorLike | Sequence[EstimatorLike] | Mapping[str, EstimatorLike] | None,
    scenarios: Sequence[Scenario],
    checkpoint: str | os.PathLike[str] | None,
    shortcut: bool,
) -> dict[str, EstimatorLike]:
    """What the user gave, or the default, under the names that the results will have."""
    if estimators is None:
        first, *others = (_usual_estimators(scenario, shortcut) for scenario in scenarios)
        estimators = [name for name in first if all(name in other for other in others)]
    if not isinstance(estimators, Mapping):
        listed = [estimators] if isinstance(estimators, str | os.PathLike) or callable(estimators) else list(estimators)
        names = [name_of(one) for one in listed]
        if len(set(names)) < len(names):
            raise InputError(f"two estimators have the same name among {', '.join(names)}")
        estimators = dict(zip(names, listed, strict=True))
    if not estimators:
        raise InputError("name at least one estimator")
    if checkpoint is not None and not any(str(one).strip().lower() in _WITH_CHECKPOINT for one in estimators.values()):
        raise InputError("a checkpoint holds weights for the learned estimator, which is not among those chosen")
    return {str(name): one for name, one in estimators.items()}


def _has_prior(scenario: Scenario) -> bool:
    return scenario.user.region is not None or any(ris.profile == "beam" for ris in scenario.surfaces)


def check_priors(swept: KeySweep, given: Mapping[str, EstimatorLike], by_default: bool) -> None:
    """Before any value is run, say so if one of them leaves the receiver without a prior."""
    lacking = [value for value, one in zip(swept.values, swept.scenarios, strict=True) if not _has_prior(one)]
    if not lacking:
        return
    cause = f"at {swept.key} = {lacking[0]!s:.60} the user is outside user.x, user.y and user.z, so there is no prior"
    for name, one in given.items():
        if is_weights_file(one) or str(one).strip().lower() in _WITH_PRIOR:
            raise InputError(f"{cause}, which {name} needs")
    if by_default and len(lacking) < len(swept.values):
        warnings.warn(f"{cause}; the estimators that need one are left out", InputWarning, stacklevel=3)


def _usual_estimators(scenario: Scenario, shortcut: bool) -> list[str]:
    if scenario.sequence is not None:
        return ["ml", *TRACKERS]
    names = ["paper", "ml", "bayes", "learned", "prior"] if _has_prior(scenario) else ["paper", "ml"]
    return names[1:] if shortcut or not covers(numerology_of(scenario), grid_of(scenario)) else names


def name_of(estimator: EstimatorLike) -> str:
    """Its name in the results, unless the user gives another."""
    if isinstance(estimator, str | os.PathLike):
        name = os.fspath(estimator).strip()
        # `train` gives all weights one name, so their folder tells them apart.
        return name.removesuffix(".safetensors").removesuffix(f"{os.sep}weights")
    return getattr(estimator, "__name__", type(estimator).__name__)
