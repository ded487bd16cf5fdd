"""The work that several estimators have in common, done once for all that ask for it."""

import dataclasses
import functools

from torchleo.estimators.bayes.estimator import Posterior, bayes_fix, posterior
from torchleo.estimators.bayes.likelihood import Likelihood
from torchleo.estimators.bayes.sampling import Sampling
from torchleo.estimators.fix import Fix, nan_where_not_finite
from torchleo.estimators.ml.estimator import Iterations, solve
from torchleo.estimators.ml.solution import Solution
from torchleo.estimators.model_error import has_model_error
from torchleo.estimators.prior import PositionPrior
from torchleo.signal.snapshot import Snapshot


@dataclasses.dataclass(frozen=True)
class Stages:
    """The stages of the classical estimators on one chunk of snapshots. Each is worked out when it is first read."""

    snapshot: Snapshot

    @functools.cached_property
    def solution(self) -> Solution:
        """The fits of `ml`."""
        return solve(self.snapshot, Iterations())

    @functools.cached_property
    def ml(self) -> Fix:
        """The fix of `ml`."""
        return nan_where_not_finite(self.solution.fix)

    @functools.cached_property
    def plain_posterior(self) -> Posterior:
        """The posterior without the mixture over echoes and the model's error, whose place a network takes."""
        # A missing prior is refused before any work is done.
        PositionPrior.of(self.snapshot.setup)
        return posterior(Likelihood(self.solution), Sampling(with_model_error=False))

    @functools.cached_property
    def bayes(self) -> Fix:
        """The fix of `bayes`."""
        if not has_model_error(self.snapshot.setup):
            return nan_where_not_finite(self.plain_posterior.fix)
        PositionPrior.of(self.snapshot.setup)
        return bayes_fix(self.solution)
