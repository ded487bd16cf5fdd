"""The statistics of a comparison."""

import dataclasses
import functools
import itertools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchleo.core.tables import ShownAsTable, Table
from torchleo.estimators.fix import REGION_95, Status
from torchleo.evaluation.figures.choice import Choice
from torchleo.evaluation.figures.drawing import draw
from torchleo.evaluation.job import QUANTITIES, Record
from torchleo.evaluation.labels import BOUND_NAMES, require_among
from torchleo.evaluation.statistics import STATISTICS, flagged_in_words, percentile_interval, root_mean_square
from torchleo.evaluation.summary import summary
from torchleo.evaluation.sweep import Value
from torchleo.scenario.scenario import Scenario

# Bootstrap resamples. A judgement: it leaves 25 beyond each end of a 95% interval.
_RESAMPLES = 1000
# The 97.5% quantile of the standard normal distribution.
_NORMAL_95 = 1.959963984540054
# A judgement: an error of this many standard deviations is too rare under the stated covariance to be chance.
_FAR_SIGMAS = 5.0
# What the column `estimator` holds if only the bounds were computed.
BOUND_ROW = "bound"
# Scripts read results.csv by position, so a new column goes at the end.
_COLUMNS = (
    *("scenario", "estimator", "snr_db", "quantity", "rmse", "bias", "median", "crlb", "trials", "rmse_low"),
    *("rmse_high", "p90", "mcrb", "flagged", "coverage", "coverage_all", "confident_misses", "tx_power_dbm"),
    *("hybrid", "crlb_tied", "reasons"),
)


@dataclasses.dataclass(frozen=True, eq=False)
class Results(ShownAsTable):
    """Every frame's errors, and their statistics. docs/results.md explains the columns.

    A *level* is one SNR or transmit power of the sweep, and a *trial* is one frame at that level. The nine
    *quantities* are, in order: position (m), clock_bias (s), cfo (relative to the carrier), direct_delay and
    ris_delay (s), direct_doppler and ris_doppler (relative to the carrier), azimuth and elevation (rad).
    If a `key` was swept, the level axis holds the levels of each of its `values` in turn.

    `print` and notebooks show the position's RMSE as a table.
    """

    scenario: Scenario
    """What the frames were drawn from, with the levels that were run. A swept key has its first value."""
    estimators: tuple[str, ...]
    """Their names, in the order of the arrays' estimator axis. There are none if only the bounds were computed."""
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
    - `crlb_tied` [level, trial, 9]: likewise, where the geometry ties the paths' parameters to one user.
    - `mcrb` [level, trial, 9]: likewise the misspecified bound. It is there only if an effect is on.
    - `hybrid` [level, trial, 9]: likewise the hybrid bound. It is there only if the pose or the ephemeris errs.
    """
    folder: Path | None = None
    """Where the tables and figures are, if they were written."""
    shortcut: bool = False
    """Whether the snapshots were made without frames, as if acquisition never failed."""
    provenance: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """The versions, the device, and fingerprints of the weights and files that were used, as run.json has them."""

    @staticmethod
    def load(folder: str | os.PathLike[str]) -> "Results":
        """The results that `evaluate` or `save` wrote to this folder, in this or any earlier release."""
        # That module builds on this one.
        from torchleo.evaluation.stored import read_results

        return read_results(Path(folder))

    def save(self, folder: str | os.PathLike[str], *, titles: bool = True, overwrite: bool = False) -> None:
        """Write the tables and figures, as `evaluate` does with `out`."""
        from torchleo.evaluation.stored import refuse_results, write_results

        refuse_results(Path(folder), overwrite)
        write_results(self, Path(folder), titles)

    @property
    def key(self) -> str | None:
        """The scenario key that was swept, if one was."""
        return None

    @property
    def values(self) -> tuple[Value, ...]:
        """The values of `key`, as its column of `rows` has them."""
        return ()

    @property
    def parts(self) -> tuple["Results", ...]:
        """The results at each of `values`. With no `key`, these results alone."""
        return (self,)

    @property
    def snr_db(self) -> np.ndarray:
        """The SNR in dB, [level]. In a sweep of transmit power it is the mean over the frames."""
        sweep = self.scenario.sweep
        return np.array(sweep.snr_db) if sweep.tx_power_dbm is None else self.frames["snr_db"].mean(1)

    @property
    def tx_power_dbm(self) -> np.ndarray:
        """The transmit power in dBm, [level]. NaN where the SNR was set in its place."""
        sweep = self.scenario.sweep
        return np.array(sweep.tx_power_dbm or [math.nan] * len(sweep.snr_db))

    @functools.cached_property
    def magnitudes(self) -> np.ndarray:
        """Absolute errors in each quantity's unit, [level, trial, estimator, quantity]. Infinite with no estimate."""
        errors = self.frames["errors"]
        sizes = np.concatenate([np.linalg.norm(errors[..., :3], axis=-1, keepdims=True), np.abs(errors[..., 3:])], -1)
        return np.where(np.isnan(sizes), np.inf, sizes)

    @functools.cached_property
    def rows(self) -> list[dict[str, Any]]:
        """The rows of results.csv, ready for `pandas.DataFrame`. A quantity that an estimator never gives has none."""
        if not self.estimators:
            return [self._row(None, *cell) for cell in np.ndindex(len(self.snr_db), len(QUANTITIES))]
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
                    low, high = percentile_interval(
                        self._bootstrap_rmse[:, level, first, 0] / self._bootstrap_rmse[:, level, second, 0]
                    )
                names = {"scenario": self.scenario.name, "estimator": name, "reference": other}
                numbers = {"snr_db": float(snr_db), "ratio": float(ratio), "low": low, "high": high}
                rows.append(names | numbers | {"tx_power_dbm": float(self.tx_power_dbm[level])})
        return rows

    def ratio(self, estimator: str, reference: str, statistic: str = "rmse", quantity: str = "position") -> np.ndarray:
        """One estimator's "rmse", "median" or "p90" over another's, with its 95% interval from a paired bootstrap.

        The result is [level, 3]: the ratio, and the interval's ends.
        """
        require_among(self.estimators, estimator, reference)
        require_among(STATISTICS, statistic)
        require_among(QUANTITIES, quantity)
        pair = [self.estimators.index(estimator), self.estimators.index(reference)]
        sizes = self.magnitudes[..., QUANTITIES.index(quantity)][..., pair]
        by_user = sizes.reshape(len(sizes), -1, self._frames_per_user, 2)

        def ratio_of(users: np.ndarray) -> np.ndarray:
            found = STATISTICS[statistic](by_user[:, users].reshape(sizes.shape), 1)
            return found[:, 0] / found[:, 1]

        with np.errstate(invalid="ignore", divide="ignore"):
            resampled = np.stack([ratio_of(users) for users in self._resamples()], -1)
            intervals = [percentile_interval(level) for level in resampled]
            return np.column_stack([ratio_of(np.arange(by_user.shape[1])), intervals])

    def column(self, name: str, estimator: str, quantity: str = "position") -> np.ndarray:
        """One column of `rows` for one estimator and quantity, as an array [level]."""
        require_among(self.rows[0], name)
        require_among(self.estimators or [BOUND_ROW], estimator)
        require_among(QUANTITIES, quantity)
        chosen = [row[name] for row in self.rows if (row["estimator"], row["quantity"]) == (estimator, quantity)]
        return np.array(
            chosen or [np.nan] * len(self.snr_db), dtype=str if isinstance(self.rows[0][name], str) else float
        )

    def bound(self, name: str = "crlb", quantity: str = "position") -> np.ndarray:
        """The root mean square of the frames' bounds in the quantity's unit, [level]. NaN if it was not computed.

        `name` is "crlb", "crlb_tied", "hybrid" or "mcrb"; on sequences also "filter_bound" or "smoother_bound".
        """
        require_among(BOUND_NAMES, name)
        require_among(QUANTITIES, quantity)
        return self._bounds[name][:, QUANTITIES.index(quantity)].copy()

    def to_latex(self, quantity: str = "position", statistic: str = "rmse") -> str:
        """The printed table as a LaTeX `table` that needs no package, for the "rmse", "median" or "p90"."""
        return summary(self, quantity, statistic, long_names=True).latex()

    def plot(
        self,
        kind: str = "rmse",
        *,
        ax: Any = None,
        quantity: str = "position",
        statistic: str = "rmse",
        estimators: Sequence[str] | None = None,
        bounds: Sequence[str] | None = None,
        levels: float | Sequence[float] | None = None,
        against: str | None = None,
        labels: Mapping[str, str] | None = None,
        title: str | bool = False,
        notes: bool = True,
    ) -> Figure:
        """Draw a figure at the size of a journal's column, or on your own axes. Nothing is run again.

        Args:
            kind: "rmse" for the error against the level or the swept key; "parameters" for that of all nine
                quantities; "cdf" for the error's distribution; "time" for the error along a sequence.
            ax: your own Matplotlib axes, or as many as the figure has panels. They get a legend and no notes.
            quantity: whose error is drawn.
            statistic: "rmse", "median" or "p90". The bounds hold for the RMSE, so by default only that shows them.
            estimators: the names of those to draw. By default all.
            bounds: likewise, of the names that `bound` takes.
            levels: the SNRs or transmit powers to draw. By default all, or a few if each needs its own panel.
            against: "key" or "level", for the horizontal axis if both were swept. By default a key that takes numbers.
            labels: your own names for the legend, by the estimator's or the bound's name.
            title: your own, or True for the scenario's name and the number of trials.
            notes: whether to explain under the figure what could be misread.
        """
        choice = Choice.of(self, quantity, statistic, estimators, bounds, levels, against, labels)
        return draw(choice, kind, ax, title, notes)

    def _table(self) -> Table:
        return summary(self, "position", "rmse", long_names=False)

    @property
    def _frames_per_user(self) -> int:
        return 1 if self.scenario.sequence is None else self.frames["errors"].shape[1] // self.scenario.sweep.trials

    @functools.cached_property
    def _bounds(self) -> dict[str, np.ndarray]:
        """Each as [level, quantity]."""
        lacking = np.full((len(self.snr_db), 1, len(QUANTITIES)), np.nan)
        return {name: root_mean_square(self.frames.get(name, lacking), 1) for name in BOUND_NAMES}

    @functools.cached_property
    def _rmse(self) -> np.ndarray:
        return root_mean_square(self.magnitudes, 1)

    @functools.cached_property
    def _bootstrap_rmse(self) -> np.ndarray:
        """The RMSE of bootstrap resamples of the trials, [resample, level, estimator, quantity]."""
        squares = np.moveaxis(self.magnitudes, 1, 0) ** 2
        # The frames of one user are not independent, so they are drawn together.
        squares = squares.reshape(-1, self._frames_per_user, *squares.shape[1:]).mean(1)
        trials, finite = len(squares), np.isfinite(self._rmse)
        squares = np.where(finite, squares, 0).reshape(trials, -1)
        draws = [np.bincount(users, minlength=trials) @ squares for users in self._resamples()]
        return np.where(finite, np.sqrt(np.reshape(draws, (_RESAMPLES, *finite.shape)) / trials), np.inf)

    def _resamples(self) -> Iterator[np.ndarray]:
        """The trials of each bootstrap resample. All statistics get the same."""
        generator, trials = np.random.default_rng(self.seed), self.magnitudes.shape[1] // self._frames_per_user
        return (generator.integers(trials, size=trials) for _ in range(_RESAMPLES))

    def _row(self, estimator: int | None, level: int, quantity: int) -> dict[str, Any]:
        row = {
            **dict.fromkeys(_COLUMNS, math.nan),
            "scenario": self.scenario.name,
            "estimator": BOUND_ROW if estimator is None else self.estimators[estimator],
            "snr_db": float(self.snr_db[level]),
            "quantity": QUANTITIES[quantity],
            "trials": self.frames["errors"].shape[1],
            "tx_power_dbm": float(self.tx_power_dbm[level]),
            "reasons": "",
            **{name: float(values[level, quantity]) for name, values in self._bounds.items() if name in _COLUMNS},
        }
        return row if estimator is None else row | self._statistics(estimator, level, quantity)

    def _statistics(self, estimator: int, level: int, quantity: int) -> dict[str, Any]:
        frames = self.frames
        sizes, errors = self.magnitudes[level, :, estimator, quantity], frames["errors"][level, :, estimator]
        status = frames["status"][level, :, estimator]
        ok = status == Status.OK
        low, high = percentile_interval(self._bootstrap_rmse[:, level, estimator, quantity])
        with np.errstate(invalid="ignore"):
            mean = errors.mean(0)
        row = {
            "rmse": float(self._rmse[level, estimator, quantity]),
            "bias": float(mean[quantity + 2] if quantity else np.linalg.norm(mean[:3])),
            "median": float(np.median(sizes)),
            "rmse_low": low,
            "rmse_high": high,
            "p90": float(STATISTICS["p90"](sizes, 0)),
            "flagged": float(1 - ok.mean()),
            "reasons": flagged_in_words(status),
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
