"""A covariance and a status for an estimate that came with neither, from the maximum-likelihood fix of its frame."""

import torch

from torchleo.core.phases import wrap
from torchleo.estimators.fix import Fix, Status, flagged, nan_where_not_finite
from torchleo.signal.numerology import Numerology

# In range cells. Beyond this an estimate has left the main lobe's linear part.
_FAR_IN_CELLS = 0.25


def cross_check(numerology: Numerology, fix: Fix, ml_fix: Fix) -> Fix:
    """`fix` with its estimates untouched, the status of `ml_fix`, and its covariance plus the square of their distance.

    The nearest local maximum of the likelihood would not do: an estimate on a sidelobe lies right beside one.
    """
    offset = fix.position - ml_fix.position
    far = ~(torch.linalg.vector_norm(offset, dim=-1) < _FAR_IN_CELLS * numerology.range_cell)
    clock_offset = wrap(fix.clock_bias - ml_fix.clock_bias, 1 / numerology.subcarrier_spacing_hz)
    says_nothing = ml_fix.covariance.isinf().any(-1).any(-1)[:, None, None]
    checked = fix.replace(
        covariance=(ml_fix.covariance + offset[:, :, None] * offset[:, None, :]).masked_fill(says_nothing, torch.inf),
        clock_bias_std=ml_fix.clock_bias_std.hypot(clock_offset),
        cfo_std=ml_fix.cfo_std.hypot(fix.cfo - ml_fix.cfo),
        azimuth_std=ml_fix.azimuth_std.hypot(fix.channel.azimuth - ml_fix.channel.azimuth),
        elevation_std=ml_fix.elevation_std.hypot(fix.channel.elevation - ml_fix.channel.elevation),
        status=flagged(ml_fix.status, [(far, Status.NOT_CONVERGED)]),
    )
    return nan_where_not_finite(checked)
