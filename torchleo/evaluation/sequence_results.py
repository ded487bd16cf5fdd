"""The statistics of a comparison on sequences."""

import functools
import itertools
from typing import Any

import numpy as np

from torchleo.estimators.fix import REGION_95, Status
from torchleo.evaluation.results import BOUND_ROW, Results
from torchleo.evaluation.statistics import root_mean_square
from torchleo.scenario.scenario import Scenario


class SequenceResults(Results):
    """`Results` whose trial axis holds each user's frames in turn. Intervals come from resampling whole users.

    `frames` also has each frame's `step` [level, trial], the posterior bounds `filter_bound` and `smoother_bound`
    [level, trial, 9], each estimator's own bound in `bounds` [level, trial, estimator, 9], and `velocity_errors`
    [level, trial, estimator, 3].
    """

    @property
    def times(self) -> np.ndarray:
        """Seconds from the start, [step]."""
        assert self.scenario.sequence is not None
        return (self.at_steps(self.frames["step"])[0, 0] * self.scenario.sequence.interval).round(9)

    def at_steps(self, values: np.ndarray) -> np.ndarray:
        """[level, trial, ...] as [level, user, step, ...], with the last frame of each step."""
        step = self.frames["step"][0, : self._frames_per_user]
        by_user = values.reshape(len(values), self.scenario.sweep.trials, len(step), *values.shape[2:])
        return by_user[:, :, np.diff(step, append=step[-1] + 1) != 0]

    @functools.cached_property
    def over_time(self) -> list[dict[str, Any]]:
        """The rows of time.csv: the position's statistics over the users, at each step's last frame."""
        at = {name: self.at_steps(values) for name, values in self.frames.items()}
        if self.estimators:
            columns = {
                "rmse": root_mean_square(self.at_steps(self.magnitudes[..., 0]), 1),
                "bound": root_mean_square(at["bounds"][..., 0], 1),
                "velocity_rmse": root_mean_square(np.linalg.norm(at["velocity_errors"], axis=-1), 1),
                "flagged": np.mean(at["status"] != Status.OK, 1),
                "coverage_all": np.mean(at["sigmas"][..., 0] ** 2 <= REGION_95, 1),
            }
        else:
            names = ("crlb", "filter_bound", "smoother_bound")
            columns = {name: root_mean_square(at[name][..., :1], 1) for name in names}
        snr_db, power = self.snr_db, self.tx_power_dbm
        cells = itertools.product(enumerate(self.estimators or [BOUND_ROW]), np.argsort(snr_db), enumerate(self.times))
        return [
            {"estimator": name, "snr_db": float(snr_db[level]), "time": float(time)}
            | {column: float(values[level, step, index]) for column, values in columns.items()}
            | {"tx_power_dbm": float(power[level])}
            for (index, name), level, (step, time) in cells
        ]

    def _row(self, estimator: int | None, level: int, quantity: int) -> dict[str, Any]:
        row = super()._row(estimator, level, quantity)
        if estimator is not None:
            row["crlb"] = float(root_mean_square(self.frames["bounds"][level, :, estimator, quantity], 0))
        return row | {name: float(self._bounds[name][level, quantity]) for name in ("filter_bound", "smoother_bound")}


def results_kind(scenario: Scenario) -> type[Results]:
    """The class of this scenario's results."""
    return Results if scenario.sequence is None else SequenceResults
