"""Statistics over trials."""

from collections.abc import Callable

import numpy as np

from torchleo.core.text import shares_in_words
from torchleo.estimators.fix import Status


def root_mean_square(values: np.ndarray, axis: int) -> np.ndarray:
    """Along one axis."""
    return np.sqrt(np.mean(values**2, axis))


STATISTICS: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "rmse": root_mean_square,
    "median": np.median,
    "p90": lambda values, axis: np.quantile(values, 0.9, axis, method="inverted_cdf"),
}


def percentile_interval(resampled: np.ndarray) -> tuple[float, float]:
    """The 95% interval of the percentile bootstrap."""
    low, high = np.quantile(resampled, [0.025, 0.975], method="inverted_cdf")
    return float(low), float(high)


def flagged_in_words(status: np.ndarray) -> str:
    """Each reason for a flag, with its share of all these frames. Empty if none is flagged."""
    values, counts = np.unique(status[status != Status.OK], return_counts=True)
    reasons = {Status(value).reason: int(count) for value, count in zip(values, counts, strict=True)}
    return shares_in_words(reasons, status.size)
