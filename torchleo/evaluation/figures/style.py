"""How the curves of estimators and bounds look, and how one is kept from hiding another."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchleo.core.log_axes import label_plainly
from torchleo.core.plotting import BLUE, GREEN, ORANGE, PINK, RED, SKY

# Markers tell the curves apart in print too.
_ESTIMATORS = {
    "paper": (RED, "s"),
    "ml": (BLUE, "o"),
    "bayes": (GREEN, "^"),
    "learned": (PINK, "v"),
    "regression": (ORANGE, "D"),
    "prior": ("#888888", "x"),
    "filter": (GREEN, "^"),
    "smoother": (ORANGE, "D"),
}
PALETTE = (
    (BLUE, "o"),
    (RED, "s"),
    (GREEN, "^"),
    (ORANGE, "D"),
    (PINK, "v"),
    (SKY, "P"),
    ("#332288", "<"),
    ("#999933", ">"),
)
BOUND_LINES: dict[str, Any] = {
    "crlb": (0, (4, 2)),
    "crlb_tied": (0, (5, 1.5, 1, 1.5, 1, 1.5)),
    "hybrid": (0, (5, 1.5, 1, 1.5)),
    "mcrb": (0, (1, 1.5)),
    "filter_bound": (0, (5, 1.5, 1, 1.5)),
    "smoother_bound": (0, (1, 1.5)),
}
BOUND_LEGENDS = {"mcrb": "MCRB (effects ignored)"}
# The share of a panel's range that a line covers.
_LINE_SHARE = 0.012
WIDER = "A wider curve is one that another partly covers."


def styles(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Colour and marker of each estimator. A built-in one has the same in every figure, unless another has taken it."""
    chosen: dict[str, tuple[str, str]] = {}
    for name in names:
        if (usual := _ESTIMATORS.get(name.lower())) and usual not in chosen.values():
            chosen[name] = usual
    spare = [one for one in PALETTE if one not in chosen.values()]
    # Past the palette, the colours return with other markers.
    others = itertools.cycle(spare + [(colour, marker) for marker in "*hp" for colour, _ in PALETTE])
    return {name: dict(zip(("color", "marker"), chosen.get(name) or next(others), strict=True)) for name in names}


def layers(curves: Sequence[np.ndarray]) -> list[dict[str, Any]]:
    """Line and marker sizes for curves on a logarithmic axis, drawn in this order.

    A curve that a later one covers for a third of its length is made wider, so that it shows on both sides.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = [np.log(curve) for curve in curves]
        finite = np.concatenate([[], *(one[np.isfinite(one)] for one in logs)])
        reach = _LINE_SHARE * (np.ptp(finite) if len(finite) else 0) + 1e-9
        depths = [0] * len(logs)
        for under, over in reversed(list(itertools.combinations(range(len(logs)), 2))):
            # Curves that share a single point only cross there.
            if np.sum(np.abs(logs[under] - logs[over]) <= reach) >= max(2, len(logs[under]) / 3):
                depths[under] = max(depths[under], depths[over] + 1)
    hollow = {"fillstyle": "none", "markeredgewidth": 0.8}
    step = min(1.1, 3 / max([1, *depths]))
    return [{"linewidth": 1 + step * depth, "markersize": 4 + 1.6 * step * depth, **hollow} for depth in depths]


def widened(sizes: Sequence[dict[str, Any]]) -> bool:
    """Whether `layers` has made any curve wider."""
    return any(size["linewidth"] > 1 for size in sizes)


def drawable(values: np.ndarray) -> np.ndarray:
    """With gaps for what a logarithmic axis cannot show."""
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def scale_errors(axes: Axes) -> None:
    """Make the vertical axis logarithmic, if anything was drawn."""
    if np.isfinite(axes.dataLim.intervaly).all():
        axes.set_yscale("log")
        label_plainly(axes.yaxis)
