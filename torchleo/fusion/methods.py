"""Which estimators can be run over many frames."""

import os
from collections.abc import Sequence

from torchleo.core.errors import InputError
from torchleo.estimators.correction import Correction, Corrector, no_correction
from torchleo.estimators.ml.solution import JudgedFit
from torchleo.learning.networks.v2.refinement.network import Refinement
from torchleo.learning.networks.weights import TrainedNetwork
from torchleo.locating import EstimatorLike, choose, is_weights_file


def method_of(
    estimator: EstimatorLike | None, checkpoint: str | os.PathLike[str] | None, job: str, allowed: Sequence[str]
) -> tuple[str, Corrector]:
    """The estimator's name, which must be `allowed` for this job, and what corrects each frame's fit."""
    name = "ml" if checkpoint is None else "learned"
    if estimator is not None:
        name = "learned" if is_weights_file(estimator) else str(estimator).strip().lower()
    if name not in allowed:
        choices = f"{', '.join(allowed[:-1])} or {allowed[-1]}"
        raise InputError(f"the estimator {estimator!r:.60} has no likelihood to add over frames; {job} with {choices}")
    trained = choose(estimator, checkpoint).function
    if not isinstance(trained, TrainedNetwork):
        return name, no_correction
    network = trained.network
    if not isinstance(network, Refinement):
        raise InputError(f'these weights serve single frames only; to {job}, train a "refinement" of format_version 2')

    def corrector(whole: JudgedFit, surfaces: Sequence[JudgedFit]) -> Correction:
        trained.on(whole.snapshot.device)
        return network.correction(trained.ranges, whole, surfaces)

    return name, corrector
