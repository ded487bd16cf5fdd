"""The statistics of a comparison."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchleo.core.errors import InputError
from torchleo.core.text import suggestion
from torchleo.estimators.fix import REGION_95, Status
from torchleo.evaluation.job import QUANTITIES, Record
from torchleo.scenario.scenario import Scenario

# Bootstrap resamples. A judgement: it leaves 25 beyond each end of a 95% interval.
_RESAMPLES = 1000
# The 97.5% quantile of the standard normal distribution.
_NORMAL_95 = 1.959963984540054
# A judgement: an error of this many standard deviations is too rare under the stated covariance to be chance.
_FAR_SIGMAS = 5.0


@dataclasses.dataclass(frozen=True, eq=False)
class Results:
    """Every frame's errors, and their statistics. docs/evaluation.md explains the columns.

    A *level* is one SNR or transmit power of the sweep, and a *trial* is one frame at that level. The nine
    *quantities* are, in order: position (m), clock_bias (s), cfo (relative to the carrier), direct_delay and
    ris_delay (s), direct_doppler and ris_doppler (relative to the carrier), azimuth and elevation (rad).
    """

    scenario: Scenario
    """What the frames were drawn from, with the sweep that was run."""
    estimators: tuple[str, ...]
    """Their names, in the order of the arrays' estimator axis."""
    seed: int
    """Of the frames, and of the bootstrap."""
    frames: Record
    """NumPy arrays by name:

    - `errors` [level, trial, estimator, 11]: estimate less truth, for x, y, z and the other eight quantities, in
      their units. NaN where the estimator gives no value.
    - `sigmas` [level, trial, estimator, 3]: the errors of position, clock bias and CFO in the estimator's own
      standard deviations (Mahalanobis distances).
    - `status` [level, trial, estimator]: values of `Status`.
    - `snr_db` [level, trial]: the whole frame's SNR, in dB.
    - `crlb` [level, trial, 9]: the Cramér-Rao bound on each quantity's RMSE, in its unit.
    - `mcrb` [level, trial, 9]: likewise the misspecified bound. It is there only if an effect is on.
    - `hybrid` [level, trial, 9]: likewise the hybrid bound. It is there only if the pose or the ephemeris errs.
    """
    folder: Path | None = None
    """Where the tables and figures are, if they were written."""
    shortcut: bool = False
    """Whether the snapshots were made without frames, as if acquisition never failed."""

    @property
    def snr_db(self) -> np.ndarray:
        """The SNR in dB, [level]. In a sweep of transmit power it is the mean over the frames."""
        sweep = self.scenario.sweep
        return np.array(sweep.snr_db) if sweep.tx_power_dbm is None else self.frames["snr_db"].mean(1)

    @functools.cached_property
    def magnitudes(self) -> np.ndarray:
        """Absolute errors in each quantity's unit, [level, trial, estimator, quantity]. Infinite with no estimate."""
        errors = self.frames["errors"]
        sizes = np.concatenate([np.linalg.norm(errors[..., :3], axis=-1, keepdims=True), np.abs(errors[..., 3:])], -1)
        return np.where(np.isnan(sizes), np.inf, sizes)

    @functools.cached_property
    def rows(self) -> list[dict[str, Any]]:
        """The rows of results.csv. A quantity that an estimator never gives has none."""
        given = np.count_nonzero(~np.isnan(self.frames["errors"][..., 2:]), axis=(0, 1)) > 0
        given[:, 0] = True
        cells = itertools.product(range(len(self.estimators)), range(len(self.snr_db)), range(len(QUANTITIES)))
        return [self._row(*cell) for cell in cells if given[cell[0], cell[2]]]

    @functools.cached_property
    def pairs(self) -> list[dict[str, Any]]:
        """The rows of paired.csv: ratios of position RMSE, with 95% intervals from a paired bootstrap."""
        rows = []
        for (first, name), (second, other) in itertools.permutations(enumerate(self.estimators), 2):
            for level, snr_db in enumerate(self.snr_db):
                with np.errstate(invalid="ignore", divide="ignore"):
                    ratio = self._rmse[level, first, 0] / self._rmse[level, second, 0]
                    low, high = _percentile_interval(
                        self._bootstrap_rmse[:, level, first, 0] / self._bootstrap_rmse[:, level, second, 0]
                    )
                names = {"scenario": self.scenario.name, "estimator": name, "reference": other}
                rows.append({**names, "snr_db": float(snr_db), "ratio": float(ratio), "low": low, "high": high})
        return rows

    def ratio(self, estimator: str, reference: str, statistic: str = "rmse", quantity: str = "position") -> np.ndarray:
        """One estimator's "rmse", "median" or "p90" over another's, with its 95% interval from a paired bootstrap.

        The result is [level, 3]: the ratio, and the interval's ends.
        """
        _require_among(self.estimators, estimator, reference)
        _require_among(_STATISTICS, statistic)
        _require_among(QUANTITIES, quantity)
        pair = [self.estimators.index(estimator), self.estimators.index(reference)]
        sizes = self.magnitudes[..., QUANTITIES.index(quantity)][..., pair]
        by_user = sizes.reshape(len(sizes), -1, self.scenario.frames_per_user, 2)

        def ratio_of(users: np.ndarray) -> np.ndarray:
            found = _STATISTICS[statistic](by_user[:, users].reshape(sizes.shape), 1)
            return found[:, 0] / found[:, 1]

        with np.errstate(invalid="ignore", divide="ignore"):
            resampled = np.stack([ratio_of(users) for users in self._resamples()], -1)
            intervals = [_percentile_interval(level) for level in resampled]
            return np.column_stack([ratio_of(np.arange(by_user.shape[1])), intervals])

    def column(self, name: str, estimator: str, quantity: str = "position") -> np.ndarray:
        """One column of `rows` for one estimator and quantity, as an array [level]."""
        _require_among(self.rows[0], name)
        _require_among(self.estimators, estimator)
        _require_among(QUANTITIES, quantity)
        chosen = [row[name] for row in self.rows if (row["estimator"], row["quantity"]) == (estimator, quantity)]
        return np.array(chosen or [np.nan] * len(self.snr_db), dtype=float)

    @functools.cached_property
    def _rmse(self) -> np.ndarray:
        return _root_mean_square(self.magnitudes, 1)

    @functools.cached_property
    def _bootstrap_rmse(self) -> np.ndarray:
        """The RMSE of bootstrap resamples of the trials, [resample, level, estimator, quantity]."""
        squares = np.moveaxis(self.magnitudes, 1, 0) ** 2
        # The frames of one user are not independent, so they are drawn together.
        squares = squares.reshape(-1, self.scenario.frames_per_user, *squares.shape[1:]).mean(1)
        trials, finite = len(squares), np.isfinite(self._rmse)
        squares = np.where(finite, squares, 0).reshape(trials, -1)
        draws = [np.bincount(users, minlength=trials) @ squares for users in self._resamples()]
        return np.where(finite, np.sqrt(np.reshape(draws, (_RESAMPLES, *finite.shape)) / trials), np.inf)

    def _resamples(self) -> Iterator[np.ndarray]:
        """The trials of each bootstrap resample. All statistics get the same."""
        generator, trials = np.random.default_rng(self.seed), self.magnitudes.shape[1] // self.scenario.frames_per_user
        return (generator.integers(trials, size=trials) for _ in range(_RESAMPLES))

    def _row(self, estimator: int, level: int, quantity: int) -> dict[str, Any]:
        frames, sweep = self.frames, self.scenario.sweep
        sizes, errors = self.magnitudes[level, :, estimator, quantity], frames["errors"][level, :, estimator]
        ok = frames["status"][level, :, estimator] == Status.OK
        low, high = _percentile_interval(self._bootstrap_rmse[:, level, estimator, quantity])
        with np.errstate(invalid="ignore"):
            mean = errors.mean(0)

        def bound(name: str) -> float:
            return float(_root_mean_square(frames[name][level, :, quantity], 0)) if name in frames else math.nan

        row = {
            "scenario": self.scenario.name,
            "estimator": self.estimators[estimator],
            "snr_db": float(self.snr_db[level]),
            "quantity": QUANTITIES[quantity],
            "rmse": float(self._rmse[level, estimator, quantity]),
            "bias": float(mean[quantity + 2] if quantity else np.linalg.norm(mean[:3])),
            "median": float(np.median(sizes)),
            "crlb": bound("crlb"),
            "trials": len(sizes),
            "rmse_low": low,
            "rmse_high": high,
            "p90": float(_ninetieth_percentile(sizes, 0)),
            "mcrb": bound("mcrb"),
            "flagged": float(1 - ok.mean()),
            "coverage": math.nan,
            "coverage_all": math.nan,
            "confident_misses": math.nan,
            "tx_power_dbm": math.nan if sweep.tx_power_dbm is None else sweep.tx_power_dbm[level],
            "hybrid": bound("hybrid"),
        }
        if (
            quantity < frames["sigmas"].shape[-1]
            and not np.isnan(frames["sigmas"][level, :, estimator, quantity]).all()
        ):
            sigmas = frames["sigmas"][level, :, estimator, quantity]
            inside = sigmas <= (_NORMAL_95 if quantity else math.sqrt(REGION_95))
            row["coverage"] = float(inside[ok].mean()) if ok.any() else math.nan
            row["coverage_all"] = float(inside.mean())
            row["confident_misses"] = float((ok & ~(sigmas <= _FAR_SIGMAS)).mean())
        return row


def _root_mean_square(values: np.ndarray, axis: int) -> np.ndarray:
    return np.sqrt(np.mean(values**2, axis))


def _ninetieth_percentile(values: np.ndarray, axis: int) -> np.ndarray:
    return np.quantile(values, 0.9, axis, method="inverted_cdf")


_STATISTICS: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "rmse": _root_mean_square,
    "median": np.median,
    "p90": _ninetieth_percentile,
}


def _require_among(choices: Collection[str], *words: str) -> None:
    for word in words:
        if word not in choices:
            raise InputError(f"these results have no {word!r}; {suggestion(word, choices)}")


def _percentile_interval(resampled: np.ndarray) -> tuple[float, float]:
    """The 95% interval of the percentile bootstrap."""
    low, high = np.quantile(resampled, [0.025, 0.975], method="inverted_cdf")
    return float(low), float(high)
