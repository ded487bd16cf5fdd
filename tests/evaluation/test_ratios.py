"""Paired ratios of any statistic, against SciPy's bootstrap."""

import numpy as np
import pytest
from scipy import stats

import torchleo

STATISTICS = {
    "rmse": lambda values, axis: np.sqrt(np.mean(values**2, axis)),
    "median": np.median,
    "p90": lambda values, axis: np.quantile(values, 0.9, axis),
}


@pytest.fixture(scope="module")
def results():
    random = np.random.default_rng(0)
    errors = random.normal(size=(2, 500, 1, 11)) * [[0.8], [1.0]] + 0.3 * random.normal(size=(2, 500, 2, 11))
    frames = {"errors": errors, "snr_db": np.zeros((2, 500))}
    return torchleo.Results(torchleo.Scenario.load("street", {"sweep.snr_db": [50, 60]}), ("a", "b"), 0, frames)


@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.parametrize(("quantity", "entries"), [("position", slice(0, 3)), ("direct_delay", slice(5, 6))])
def test_a_ratio_has_the_interval_of_a_paired_bootstrap(results, statistic, quantity, entries):
    def ratio(first, second, axis=-1):
        return STATISTICS[statistic](first, axis) / STATISTICS[statistic](second, axis)

    sizes = np.linalg.norm(results.frames["errors"][1, :, :, entries], axis=-1).T
    low, high = stats.bootstrap(
        sizes, ratio, paired=True, n_resamples=2000, method="percentile", rng=1
    ).confidence_interval
    found = results.ratio("a", "b", statistic, quantity)
    assert found.shape == (2, 3) and found[1] == pytest.approx([ratio(*sizes), low, high], abs=0.12 * (high - low))


def test_the_ratio_of_rmse_is_that_of_paired_csv(results):
    rows = [[row[key] for key in ("ratio", "low", "high")] for row in results.pairs if row["estimator"] == "a"]
    assert np.allclose(results.ratio("a", "b"), rows)
    with pytest.raises(torchleo.InputError, match="no 'mean'"):
        results.ratio("a", "b", "mean")
