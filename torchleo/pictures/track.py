"""The picture of a track: the path from above, with its error ellipses."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchleo.core.plotting import annotate, literal, new_panels, set_panel_title
from torchleo.estimators.fix import Fix, Status
from torchleo.pictures.marks import colour_of, ellipse_95

_MOST_POINTS, _MOST_ELLIPSES, _MOST_USERS = 4096, 50, 4
_OK, _FLAGGED = colour_of(True), colour_of(False)


class Sketch:
    """What the picture needs of the first few users' fixes. It thins them out as they come, so it stays small."""

    def __init__(self) -> None:
        self._points: dict[float, np.ndarray] = {}
        self._seen: dict[float, int] = {}
        self._surface = np.zeros(2)

    def add(self, fix: Fix, time: np.ndarray, user: np.ndarray, truth: np.ndarray, surface: np.ndarray) -> None:
        """More fixes, with each one's time, user and true position (NaN if unknown); and the position of the RIS."""
        status, position, covariance = (part.cpu().numpy() for part in (fix.status, fix.position, fix.covariance))
        rows = np.column_stack([time, status, position[:, :2], truth[:, :2], covariance[:, :2, :2].reshape(-1, 4)])
        self._surface = surface[:2]
        for one in np.unique(user)[:_MOST_USERS].tolist():
            if one in self._seen or len(self._seen) < _MOST_USERS:
                own, first = rows[user == one], self._seen.get(one, 0)
                self._seen[one] = first + len(own)
                own = np.column_stack([own, np.arange(first, self._seen[one])])
                own = np.concatenate([self._points.get(one, own[:0]), own])
                stride = 1 << (self._seen[one] // _MOST_POINTS).bit_length()
                self._points[one] = own[own[:, -1] % stride == 0]

    def figure(self, title: str) -> Figure:
        """A panel for each user."""
        figure, panels = new_panels(len(self._points), height=2.6)
        for axes, (user, points) in zip(panels, self._points.items(), strict=True):
            self._draw(axes, points[points[:, 0].argsort(kind="stable")])
            set_panel_title(axes, f"User {user:.15g}" if len(self._points) > 1 else "")
        keys = {
            "Fix, with 95% ellipse": Line2D([], [], color=_OK, marker=".", linewidth=0.7),
            "Flagged": Line2D([], [], color=_FLAGGED, marker=".", linestyle=""),
            "RIS": Line2D([], [], color="black", marker="s", linestyle=""),
            "Start": Line2D([], [], color="black", marker=">", linestyle="", fillstyle="none"),
        }
        if any(np.isfinite(points[:, 4]).any() for points in self._points.values()):
            keys["Truth"] = Line2D([], [], color="black", linestyle="--", linewidth=0.8)
        return annotate(figure, keys, title=literal(title))

    def _draw(self, axes: Axes, points: np.ndarray) -> None:
        axes.plot(*points[:, 4:6].T, color="black", linestyle="--", linewidth=0.8, zorder=3)
        axes.plot(*self._surface, color="black", marker="s")
        # A guess that says nothing may lie hundreds of metres off.
        points = points[np.isfinite(points[:, 6:10]).all(1)]
        colours = np.where(points[:, 1] == Status.OK, _OK, _FLAGGED)
        axes.plot(*points[:, 2:4].T, color=_OK, linewidth=0.7)
        axes.plot(*points[:1, 2:4].T, color="black", marker=">", fillstyle="none", markersize=9)
        axes.scatter(points[:, 2], points[:, 3], s=3, c=colours, zorder=2)
        every = len(points) // _MOST_ELLIPSES + 1
        for point, colour in zip(points[::every], colours[::every], strict=True):
            axes.add_patch(ellipse_95(point[2:4], point[6:10].reshape(2, 2), color=colour, linewidth=0.5))
        axes.set(xlabel="x, east (m)", ylabel="y, north (m)")
        axes.set_aspect("equal", adjustable="datalim")
