"""What one frame shows: its scene, its delay profile, its direction map, and the fix with its ellipse."""

import dataclasses
import functools
from collections.abc import Sequence
from types import NoneType
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchleo.core.errors import InputError
from torchleo.core.phases import power
from torchleo.core.plotting import (
    GREEN,
    add_colour_bar,
    annotate,
    annotate_given,
    figure_of,
    given_axes,
    legend_keys,
    new_panels,
    set_panel_title,
)
from torchleo.core.text import suggestion
from torchleo.estimators.fix import Fix
from torchleo.estimators.ml.estimator import ready_to_search
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.directions import angles
from torchleo.locating import locate
from torchleo.model.rays import cast_rays
from torchleo.pictures.marks import FIX, TRUTH, colour_of, ellipse_95, surface_path
from torchleo.pictures.matched_filter import Response, delay_grid, static_profile, surface_response
from torchleo.pictures.scene import NOT_TO_SCALE, draw_scene, one_frame, require_kind
from torchleo.receiver.acquisition import acquire
from torchleo.signal.frames import Frames, Truth
from torchleo.signal.snapshot import Snapshot

PANELS = ("scene", "delay", "direction", "fix")
# The delay profile ends this far under the weakest surface's peak, and the direction map under its own.
_RANGE_DB = 25.0
_NOTES = {
    "scene": NOT_TO_SCALE,
    "delay": "The RIS changes its phases from symbol to symbol, which separates its path from the direct one. "
    "Evenly spaced humps are sidelobes.",
    "direction": "The angles are the surface's own: straight ahead is azimuth 90°, elevation 0°.",
}


@torch.no_grad()
def plot_frame(
    frames: Frames | Snapshot,
    fix: Fix | None = None,
    truth: Truth | None = None,
    *,
    frame: int = 0,
    panels: str | Sequence[str] = PANELS,
    surface: int = 0,
    ax: Any = None,
    title: str | None = None,
) -> Figure:
    """Draw what the receiver sees in one frame, and the fix that it makes of that.

    Args:
        frames: frames, or their snapshots from `acquire`.
        fix: their fixes from `locate`, or a single one from `fuse`. By default that of "ml".
        truth: their truth, to draw beside the fix.
        frame: the index of the frame to draw.
        panels: any of "scene", "delay" (the delay profile), "direction" (the direction map) and "fix" (the position
            from above, with its 95% ellipse).
        surface: whose direction map is drawn, if there are several. The first is 0.
        ax: your own Matplotlib axes, one for each panel.
        title: for the figure.
    """
    require_kind("frames", frames, Frames, Snapshot)
    require_kind("fix", fix, Fix, NoneType)
    require_kind("truth", truth, Truth, NoneType)
    names, count = [panels] if isinstance(panels, str) else list(panels), len(frames)
    for name in names or [""]:
        if name not in PANELS:
            raise InputError(f"a frame has no panel {name!r}; {suggestion(str(name), PANELS)}")
    if surface not in range(len(frames.setup.surfaces)):
        raise InputError(f"surface must be from 0 to {len(frames.setup.surfaces) - 1}, not {surface!r}")
    one = one_frame(frames, frame, count)
    snapshot = one if isinstance(one, Snapshot) else acquire(one)
    fix = locate(snapshot) if fix is None else fix.to("cpu") if len(fix) == 1 else one_frame(fix, frame, count)
    true = None if truth is None else one_frame(truth, frame, count)
    view = _View(ready_to_search(snapshot)[0], fix, true, int(surface))
    drawn = new_panels(len(names), height=2.6)[1] if ax is None else given_axes(ax, len(names))
    for axes, name in zip(drawn, names, strict=True):
        getattr(view, f"draw_{name}")(axes)
    if ax is not None:
        return annotate_given(drawn, title)
    return annotate(figure_of(drawn[0]), legend_keys(drawn), [_NOTES[name] for name in names if name in _NOTES], title)


@dataclasses.dataclass(frozen=True)
class _View:
    """One frame, and a method for each panel."""

    snapshot: Snapshot
    fix: Fix
    truth: Truth | None
    surface: int

    def draw_scene(self, axes: Axes) -> None:
        user, mark = self._users[0] if self._users else (None, {})
        draw_scene(axes, self.snapshot.setup, user, mark)
        set_panel_title(axes, "Scene")

    def draw_delay(self, axes: Axes) -> None:
        set_panel_title(axes, "Delay profile")
        axes.set(xlabel="Length beyond the first path (m)", ylabel="Energy relative to the peak (dB)")
        if not self._has_signal(axes):
            return
        delays = delay_grid(self.snapshot)
        curves = [static_profile(self.snapshot, delays), *(one.along_delay for one in self._responses)]
        static, *dynamic = _decibels(np.array(curves))
        axes.plot(delays, static, color=GREEN, linewidth=1, label="Direct path")
        for index, curve in enumerate(dynamic):
            axes.plot(delays, curve, linewidth=1, **surface_path(index, len(dynamic)))
        if self.truth is not None and (paths := self.truth.paths) is not None:
            beyond = paths.delay_at(self.snapshot.setup.numerology.mid_time) - self.snapshot.delay[:, None]
            energies = _decibels(power(paths.gain[0]).sum(-1).numpy())
            lengths = SPEED_OF_LIGHT * self.snapshot.bands.wrapped(beyond)[0]
            axes.plot(lengths, energies, ".", color="black", markersize=3, label="True paths, echoes included")
        lowest = max(-100.0, min(curve.max() for curve in dynamic)) - _RANGE_DB
        axes.set(xlim=(delays[0].item(), delays[-1].item()), ylim=(lowest, 3))

    def draw_direction(self, axes: Axes) -> None:
        setup = self.snapshot.setup.surfaces[self.surface]
        set_panel_title(
            axes, f"Direction from {f'RIS {self.surface + 1}' if self.snapshot.setup.further_surfaces else 'the RIS'}"
        )
        axes.set(xlabel="Azimuth (°)", ylabel="Elevation (°)")
        if not self._has_signal(axes):
            return
        energy = _decibels(self._responses[self.surface].over_directions)
        image = axes.imshow(
            energy, origin="lower", extent=(0, 180, -90, 90), aspect="auto", vmin=-_RANGE_DB, vmax=0, cmap="YlOrBr"
        )
        for position, mark in self._users:
            departure = cast_rays(setup, torch.from_numpy(position)[None, None]).departure[0]
            hollow: dict[str, Any] = mark | {"markerfacecolor": "none", "markersize": 9}
            axes.plot(*(angle.rad2deg() for angle in angles(departure)), **hollow)
        axes.set(xticks=range(0, 181, 45), yticks=range(-90, 91, 45), xlim=(0, 180), ylim=(-90, 90))
        add_colour_bar(image, [axes], "Energy relative to the peak (dB)")

    def draw_fix(self, axes: Axes) -> None:
        set_panel_title(axes, f"Fix from above: {self.fix.reasons[0]}")
        axes.set(xlabel="x, east (m)", ylabel="y, north (m)")
        for position, mark in self._users:
            axes.plot(*position[:2], **mark)
        covariance = self.fix.covariance[0, :2, :2].double().numpy()
        if not self._located:
            axes.text(0.5, 0.9, "No position", transform=axes.transAxes, ha="center")
        elif np.isfinite(covariance).all():
            style: dict[str, Any] = {"color": colour_of(bool(self.fix.ok)), "linewidth": 1}
            axes.add_patch(ellipse_95(self.fix.position[0, :2].numpy(), covariance, **style))
            axes.plot([], [], **style, label="95% ellipse")
        axes.ticklabel_format(useOffset=False)
        axes.locator_params(nbins=5)
        axes.margins(0.15)
        axes.set_aspect("equal", adjustable="datalim")

    @property
    def _located(self) -> bool:
        """A guess that says nothing may lie hundreds of metres off."""
        return bool(self.fix.position.isfinite().all() and not self.fix.covariance.isinf().any())

    @property
    def _users(self) -> list[tuple[np.ndarray, dict[str, Any]]]:
        """The true position and the fix, where there are any, with their styles."""
        users = [] if self.truth is None else [(self.truth.position[0].numpy(), TRUTH | {"label": "True position"})]
        style = FIX | {"color": colour_of(bool(self.fix.ok)), "label": "Fix"}
        return [*users, (self.fix.position[0].double().numpy(), style)] if self._located else users

    @functools.cached_property
    def _responses(self) -> list[Response]:
        surfaces, delays = range(len(self.snapshot.setup.surfaces)), delay_grid(self.snapshot)
        return [surface_response(self.snapshot, surface, delays) for surface in surfaces]

    def _has_signal(self, axes: Axes) -> bool:
        """If not, say so in the panel."""
        if not (found := bool(self.snapshot.data.any())):
            axes.text(0.5, 0.5, "No usable samples", transform=axes.transAxes, ha="center")
        return found


def _decibels(energy: np.ndarray) -> np.ndarray:
    """Relative to the highest."""
    return 10 * np.log10((energy / max(energy.max(), 1e-300)).clip(1e-15))
