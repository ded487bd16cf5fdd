"""The geometry of one frame, seen from above and one side."""

import itertools
import math
import os
from types import NoneType
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchleo.core.batch import Batch
from torchleo.core.errors import InputError
from torchleo.core.plotting import (
    COLUMN,
    GREEN,
    SKY,
    annotate,
    annotate_given,
    figure_of,
    given_axes,
    legend_keys,
    new_figure,
)
from torchleo.pictures.marks import TRUTH, surface_path
from torchleo.scenario.scenario import Scenario
from torchleo.signal.frames import Frames, Truth
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot
from torchleo.simulator.simulation import simulate

# The viewer stands this high, and at one of these angles from the surface's normal, so that its face shows.
_VIEW_ELEVATION, _VIEW_TURNS = math.radians(22), np.radians([-65, -50, -35, 35, 50, 65])
_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
B = TypeVar("B", bound=Batch)
NOT_TO_SCALE = "The RIS and the satellite are not to scale."


def plot_scene(
    source: Scenario | str | os.PathLike[str] | Frames | Snapshot,
    truth: Truth | None = None,
    *,
    frame: int = 0,
    ax: Any = None,
    title: str | None = None,
) -> Figure:
    """Draw the satellite, the surfaces, the user and the paths between them. Echoes are not drawn.

    Args:
        source: frames or snapshots. Or a `Scenario`, a preset's name or a TOML file, whose frames of seed 0 are taken.
        truth: that of the frames. Without it, they are drawn with no user.
        frame: the index of the frame to draw.
        ax: your own Matplotlib axes.
        title: for the figure.
    """
    require_kind("source", source, Scenario, str, os.PathLike, Frames, Snapshot)
    require_kind("truth", truth, Truth, NoneType)
    require_kind("frame", frame, int, np.integer)
    if not isinstance(source, Frames | Snapshot):
        (source, truth), frame = simulate(source, 1, start=frame, render=False), 0
    user = None if truth is None else one_frame(truth, frame, len(source)).position[0].detach().numpy()
    panels = new_figure(1, 1, size=(COLUMN, 2.9))[1] if ax is None else given_axes(ax, 1)
    draw_scene(panels[0], one_frame(source.setup, frame, len(source)), user, TRUTH | {"label": "User"})
    if ax is not None:
        return annotate_given(panels, title)
    return annotate(figure_of(panels[0]), legend_keys(panels), [NOT_TO_SCALE], title)


def require_kind(name: str, value: object, *kinds: type) -> None:
    """Refuse an argument in another's place."""
    if not isinstance(value, kinds):
        raise InputError(f"{name} takes {kinds[0].__name__}, not {type(value).__name__}; check the arguments' order")


def one_frame(batch: B, frame: int, count: int) -> B:
    """That frame of `count` alone, on the CPU."""
    if len(batch) != count:
        raise InputError(f"there are {count} frames, and the {type(batch).__name__.lower()} has {len(batch)}")
    if isinstance(frame, bool) or not isinstance(frame, int | np.integer) or not -count <= frame < count:
        raise InputError(f"frame must be a whole number from 0 to {count - 1}, not {frame!r}")
    return batch[frame % count : frame % count + 1].to("cpu")


def draw_scene(axes: Axes, setup: Setup, user: np.ndarray | None, mark: dict[str, Any]) -> None:
    """The scene of a setup of one frame. `mark` is the user's style."""
    centres = np.array([one.ris_position[0].tolist() for one in setup.surfaces])
    region = None if setup.prior is None or setup.prior.region is None else np.array(setup.prior.region[0].tolist())
    transmitter = np.array(setup.sat_position[0].tolist())
    near = np.vstack([part for part in (centres, user, region) if part is not None])
    if setup.tx_on_ground:
        near = np.vstack([near, transmitter])
    floor = min(0.0, near[:, 2].min()) if setup.ground_height is None else setup.ground_height.item()
    size = max(1.0, np.ptp(near, axis=0).max(), near[:, 2].max() - floor)
    towards = transmitter - centres[0]
    if not setup.tx_on_ground:
        transmitter = near.mean(0) + 1.15 * size * towards / np.linalg.norm(towards)
    facing = np.array(setup.ris_rotation[0, :, 1].tolist())
    view = _Canvas(
        axes, facing, np.vstack([transmitter, centres[0] + size * facing if user is None else user, centres])
    )

    low, high = near.min(0) - 0.15 * size, near.max(0) + 0.15 * size
    view.level_box(low, high, floor, color="0.94")
    if region is not None:
        view.level_box(region[0], region[1], floor, color=SKY, alpha=0.3, label="Where the user may be")
    _draw_compass(view, low, high, floor, size, centres[0])
    for index, one in enumerate(setup.surfaces):
        _draw_surface(view, one, floor, size, f"RIS {index + 1}" if setup.further_surfaces else "RIS")
        path = surface_path(index, len(centres))
        view.arrow(transmitter, centres[index], **path)
        if user is not None:
            view.arrow(centres[index], user, **path)
        if user is not None and setup.ground_height is not None and min(user[2], centres[index, 2]) > floor:
            share = (centres[index, 2] - floor) / (centres[index, 2] + user[2] - 2 * floor)
            bounce = np.append((centres[index] + share * (user - centres[index]))[:2], floor)
            view.line(
                [centres[index], bounce, user], color=path["color"], linestyle=":", linewidth=1, label="Ground bounce"
            )
    if user is not None:
        view.arrow(transmitter, user, GREEN, "Direct path")
        view.line([user, [*user[:2], floor]], color="0.3", linewidth=0.8)
        view.line([user], zorder=5, **mark)
    _draw_transmitter(view, transmitter, towards, floor if setup.tx_on_ground else None, size)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.06, 0.08)
    axes.set_axis_off()


class _Canvas:
    """Axes that take points in space, in the parallel projection that best keeps some landmarks apart."""

    def __init__(self, axes: Axes, facing: np.ndarray, landmarks: np.ndarray) -> None:
        def projection(turn: float) -> np.ndarray:
            level, rise = math.cos(_VIEW_ELEVATION), math.sin(_VIEW_ELEVATION)
            right = [-math.sin(turn), math.cos(turn), 0]
            return np.column_stack([right, np.cross([level * math.cos(turn), level * math.sin(turn), rise], right)])

        def openness(projection: np.ndarray) -> float:
            flat = landmarks @ projection
            closest = min(math.dist(one, other) for one, other in itertools.combinations(flat, 2))
            return closest * math.sqrt(abs(np.linalg.det(flat[1:3] - flat[0])))

        self.axes = axes
        self._projection = max(map(projection, math.atan2(facing[1], facing[0]) + _VIEW_TURNS), key=openness)
        self._points = axes.xaxis.label.get_fontsize()

    def flat(self, points: Any) -> np.ndarray:
        return np.asarray(points, float) @ self._projection

    def line(self, points: Any, **style: Any) -> None:
        self.axes.plot(*self.flat(points).T, **style)

    def level_box(self, low: np.ndarray, high: np.ndarray, height: float, **style: Any) -> None:
        corners = np.column_stack([np.where(_CORNERS < 0, low[:2], high[:2]), np.full(4, height)])
        self.axes.fill(*self.flat(corners).T, linewidth=0, zorder=0, **style)

    def arrow(self, start: Any, end: Any, color: str, label: str | None = None, width: float = 1.2) -> None:
        shape = {"arrowstyle": "-|>", "color": color, "linewidth": width, "shrinkA": 0, "shrinkB": 3 if label else 0}
        head, tail = map(tuple, self.flat([end, start]))
        self.axes.annotate("", head, tail, arrowprops={**shape, "mutation_scale": 4 + 4 * width}, annotation_clip=False)
        if label:
            self.axes.plot([], [], color=color, linewidth=width, label=label)

    def text(self, words: str, at: np.ndarray, offset: tuple[float, float], **style: Any) -> None:
        options: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": float(self._points) - 1} | style
        self.axes.annotate(words, tuple(at), offset, textcoords="offset points", annotation_clip=False, **options)


def _draw_surface(view: _Canvas, setup: Setup, floor: float, size: float, name: str) -> None:
    """Enlarged until it shows, with its true proportions and turn."""
    centre, sides = np.array(setup.ris_position[0].tolist()), np.multiply(setup.ris_shape, setup.spacing_ratio)
    halves = np.array(setup.ris_rotation[0].tolist()).T[::2] * (0.11 * size * sides / sides.max())[:, None]
    outline = view.flat(centre + _CORNERS @ halves)
    view.line([centre, [*centre[:2], floor]], color="0.3", linewidth=0.8, zorder=1)
    view.axes.fill(*outline.T, facecolor="0.8", edgecolor="0.2", linewidth=0.8, zorder=2)
    for (along, across), elements in zip((halves, halves[::-1]), setup.ris_shape, strict=True):
        for share in np.linspace(-1, 1, min(elements, 6) + 1):
            view.line(centre + share * along + [-across, across], color="0.2", linewidth=0.3, zorder=2)
    view.text(name, np.array([outline[:, 0].mean(), outline[:, 1].max()]), (0, 5), zorder=6)


def _draw_transmitter(view: _Canvas, place: np.ndarray, towards: np.ndarray, floor: float | None, size: float) -> None:
    at = view.flat(place)
    if floor is not None:
        view.line([place, [*place[:2], floor]], color="0.3", linewidth=0.8)
        view.line([place], marker="^", color="black", zorder=5)
        view.text("Transmitter", at, (0, 9))
        return
    for shift, halves, colour in ((-0.08, (0.05, 0.018), SKY), (0.08, (0.05, 0.018), SKY), (0, (0.025, 0.03), "0.3")):
        part = at + size * (_CORNERS * halves + (shift, 0))
        view.axes.fill(*part.T, facecolor=colour, edgecolor="0.2", linewidth=0.6, zorder=5)
    distance = np.linalg.norm(towards)
    words = f"Satellite\n{distance / 1e3:.0f} km away, {math.degrees(math.asin(towards[2] / distance)):.0f}° up"
    view.text(words, at + np.array([0, 0.03 * size]), (0, 3), va="bottom")
    view.axes.update_datalim([at + size * np.array([side * 0.35, 0.2]) for side in (-1, 1)])


def _draw_compass(
    view: _Canvas, low: np.ndarray, high: np.ndarray, floor: float, size: float, avoid: np.ndarray
) -> None:
    """The global axes at a far corner of the ground, as long as a round number of metres."""
    corners = np.column_stack([np.where(_CORNERS < 0, low[:2], high[:2]), np.full(4, floor)])
    origin = corners[np.abs(view.flat(corners - avoid)[:, 0]).argmax()]
    decade = 10 ** math.floor(math.log10(0.3 * size))
    length = decade * max(step for step in (1, 2, 5) if step * decade <= 0.3 * size * (1 + 1e-9))
    for name, step in zip(("x", "y", f"z ({length:g} m)"), length * np.eye(3), strict=True):
        view.arrow(origin, origin + step, "0.4", width=0.6)
        outwards = view.flat(step) / np.linalg.norm(view.flat(step))
        view.text(name, view.flat(origin + step), tuple(5 * outwards), color="0.3")
        view.axes.update_datalim([view.flat(origin + 1.4 * step)])
