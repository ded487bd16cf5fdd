"""How the truth, a fix and its uncertainty look in every picture."""

import math
from typing import Any

import numpy as np
from matplotlib.patches import Ellipse

from torchleo.core.plotting import BLUE, ORANGE, PINK, RED, SKY

TRUTH: dict[str, Any] = {"marker": "o", "markersize": 5, "color": "black", "markerfacecolor": "white", "linestyle": ""}
FIX: dict[str, Any] = {"marker": "+", "markersize": 7, "markeredgewidth": 1.3, "linestyle": ""}
# The squared Mahalanobis distance that bounds 95% in a plane.
_REGION_95 = -2 * math.log(0.05)


def colour_of(ok: bool) -> str:
    """Of a fix that is ok, or flagged."""
    return BLUE if ok else RED


def surface_path(surface: int, surfaces: int) -> dict[str, Any]:
    """The colour and the label of the path through one of the surfaces."""
    name = "the RIS" if surfaces == 1 else f"RIS {surface + 1}"
    return {"color": (ORANGE, PINK, SKY, RED)[surface], "label": f"Path through {name}"}


def ellipse_95(centre: np.ndarray, covariance: np.ndarray, **style: Any) -> Ellipse:
    """The region that holds 95% of a Gaussian in a plane."""
    variances, directions = np.linalg.eigh(covariance)
    width, height = 2 * np.sqrt(_REGION_95 * variances.clip(0))
    angle = math.degrees(math.atan2(directions[1, 0], directions[0, 0]))
    return Ellipse(tuple(centre), width, height, angle=angle, fill=False, **style)
