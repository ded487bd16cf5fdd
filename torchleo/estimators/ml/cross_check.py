"""A covariance and a status for an estimate that came with neither."""

import torch

from torchleo.core.phases import wrap
from torchleo.estimators.fix import Fix, Status, fix_in_chunks, flagged
from torchleo.estimators.ml.estimator import maximum_likelihood
from torchleo.estimators.ml.reporting import nan_where_not_finite
from torchleo.signal.snapshot import Snapshot

_FAR_IN_CELLS = 0.25


def cross_check(snapshot: Snapshot, fix: Fix) -> Fix:
    """`fix` with its estimates untouched, judged by the likelihood's maximum.

    It gets that maximum's status, and its covariance plus the square of the distance to it. The nearest local
    maximum would not do: an estimate on a sidelobe lies right beside one.
    """
    numerology = snapshot.setup.numerology
    best = fix_in_chunks(maximum_likelihood, snapshot)
    offset = fix.position - best.position
    far = ~(torch.linalg.vector_norm(offset, dim=-1) < _FAR_IN_CELLS * numerology.range_cell)
    clock_offset = wrap(fix.clock_bias - best.clock_bias, 1 / numerology.subcarrier_spacing_hz)
    return nan_where_not_finite(
        fix.replace(
            covariance=best.covariance + offset[:, :, None] * offset[:, None, :],
            clock_bias_std=best.clock_bias_std.hypot(clock_offset),
            cfo_std=best.cfo_std.hypot(fix.cfo - best.cfo),
            status=flagged(best.status, [(far, Status.NOT_CONVERGED)]),
        )
    )
