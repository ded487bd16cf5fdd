"""The position bound over the ground, and an estimator's error beside it."""

import dataclasses
from collections.abc import Callable

import numpy as np
import torch
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from torchleo.bounds.crlb import setup_bound
from torchleo.core.devices import block_size
from torchleo.core.errors import InputError
from torchleo.core.log_axes import label_plainly
from torchleo.core.plotting import (
    COLUMN,
    PAGE,
    RED,
    add_colour_bar,
    annotate,
    legend_keys,
    literal,
    new_figure,
    set_panel_title,
)
from torchleo.core.text import rows_of
from torchleo.evaluation.labels import estimator_name
from torchleo.locating import Estimator
from torchleo.scenario.scenario import Scenario
from torchleo.simulator.pilots import grid_of, pilots_of
from torchleo.simulator.scene import draw_scene, frame_bytes_of
from torchleo.simulator.shortcut import snapshots_of
from torchleo.simulator.simulation import draw_channel, frame_stream, render_frames

# Cells along each side. A judgement: about as many as a panel has pixels to show.
MAX_POINTS = 401


@dataclasses.dataclass(frozen=True)
class GroundMap:
    """The position bound, and an estimator's RMSE, on a grid of user positions."""

    scenario: Scenario
    """With the satellite's angles fixed at the middle of their ranges."""
    snr_db: float
    """The whole frame's SNR in dB, the same in every cell."""
    x: np.ndarray
    """The cells' centres in metres, [x]."""
    y: np.ndarray
    """The cells' centres in metres, [y]."""
    height: float
    """The user's z, in metres."""
    satellite: np.ndarray
    """The vector to the satellite, [3]. The figure shows its direction."""
    bound: np.ndarray
    """The root mean square of the Cramér-Rao bound over each cell's trials, in metres, [y, x]. NaN behind every RIS."""
    error: np.ndarray | None
    """The estimator's position RMSE, likewise; None if there is no estimator."""

    def rows(self) -> list[dict[str, float]]:
        """A row of the CSV file for each cell."""
        columns = dict(zip("xy", np.meshgrid(self.x, self.y), strict=True)) | {"crlb": self.bound}
        columns |= {} if self.error is None else {"rmse": self.error}
        return rows_of({name: values.ravel().tolist() for name, values in columns.items()})


def map_ground(
    scenario: Scenario,
    snr_db: float,
    points: int,
    trials: int,
    estimator: Estimator | None,
    seed: int,
    device: torch.device,
    progress: Callable[[int, int], None],
) -> GroundMap:
    """Map `points`×`points` cells over the user's ranges in x and y, with the satellite at the middle of its ranges."""
    if not (2 <= points <= MAX_POINTS and 1 <= trials <= 1000):
        raise InputError(f"points must be from 2 to {MAX_POINTS}, and trials from 1 to 1000")
    user = scenario.user
    if user.region is None or user.x[0] == user.x[1] or user.y[0] == user.y[1]:
        raise InputError("a map covers user.x and user.y: make both ranges, and let them hold any pinned position")
    angles = ("elevation_deg", "azimuth_deg", "heading_deg")
    scenario = Scenario.load(
        scenario, {f"satellite.{name}": sum(getattr(scenario.satellite, name)) / 2 for name in angles}
    )
    x, y = (low + (high - low) * (np.arange(points) + 0.5) / points for low, high in (user.x, user.y))
    height = user.position[2] if user.position else sum(user.z) / 2
    grid = np.stack([*np.meshgrid(x, y), np.full((points, points), height)], -1)
    ahead = [(grid - ris.position) @ scenario.with_only(ris).ris_rotation[:, 1] for ris in scenario.surfaces]
    in_front = np.max(ahead, 0) > 0
    places = torch.from_numpy(grid[in_front]).to(device)
    stream = frame_stream(len(places) * trials, seed, 0, device)
    squares = torch.zeros(2, len(places), dtype=torch.float64, device=device)
    pilots, size = pilots_of(scenario, device), block_size(frame_bytes_of(scenario))
    for start in range(0, stream.count, size):
        part = stream[start : start + size]
        cells = torch.arange(start, start + part.count, device=device) // trials
        scene = draw_channel(scenario, part, snr_db, position=places[cells])
        bound = setup_bound(scene.setup, scene.truth, pilots, grid_of(scenario))
        squares[0].index_add_(0, cells, bound.position.square())
        if estimator is not None:
            fix = estimator((render_frames if estimator.reads == "frames" else snapshots_of)(scenario, scene, part))
            squares[1].index_add_(
                0, cells, (fix.position - scene.truth.position).square().sum(-1).nan_to_num(torch.inf)
            )
        progress(start + part.count, stream.count)
    values = np.full((2, points, points), np.nan)
    values[:, in_front] = (squares / trials).sqrt().cpu().numpy()
    satellite = draw_scene(scenario, stream[:1]).setup.to_satellite[0].cpu().numpy()
    return GroundMap(scenario, snr_db, x, y, height, satellite, values[0], values[1] if estimator else None)


def map_figure(found: GroundMap, estimator: str | None, title: bool = True) -> Figure:
    """Heat maps on one colour scale, with the RIS and the direction of the satellite."""
    layers = {"Position bound (CRLB)": found.bound}
    if found.error is not None:
        layers[f"RMSE: {literal(estimator_name(estimator or ''))}"] = found.error
    figure, panels = new_figure(1, len(layers), size=(COLUMN, 3.6) if len(layers) == 1 else (0.85 * PAGE, 3.6))
    finite = np.concatenate([values[np.isfinite(values)] for values in layers.values()])
    # A few cells with outliers would otherwise take up most of the colours.
    low, high = np.quantile(finite, [0.0, 0.98]) if len(finite) else (1.0, 10.0)
    scale = LogNorm(max(low, 1e-9), max(high, 1.01 * low, 2e-9))
    for axes, (name, values) in zip(panels, layers.items(), strict=True):
        mesh = axes.pcolormesh(found.x, found.y, np.minimum(values, 1e30), norm=scale, cmap="viridis", rasterized=True)
        _mark_geometry(axes, found)
        axes.set(xlabel="x, east (m)", ylabel="y, north (m)", aspect="equal")
        axes.label_outer()
        set_panel_title(axes, name)
    label_plainly(add_colour_bar(mesh, panels, "Position error (m)", extend="max").yaxis)
    heading = f"{literal(found.scenario.name)} at {found.snr_db:g} dB, {found.height:g} m above the ground"
    return annotate(figure, legend_keys(panels), title=heading if title else None)


def _mark_geometry(axes: Axes, found: GroundMap) -> None:
    centre, reach = np.array(found.scenario.ris.position[:2]), 0.2 * max(np.ptp(found.x), np.ptp(found.y))
    for ris in found.scenario.surfaces:
        along = found.scenario.with_only(ris).ris_rotation[:2, 0]
        axes.plot(*(ris.position[:2] + 0.3 * reach * np.outer([-1, 1], along)).T, color=RED, linewidth=3, label="RIS")
    level = np.hypot(*found.satellite[:2])
    tip = centre + reach * found.satellite[:2] / max(level, 1e-9)
    outline = [patheffects.withStroke(linewidth=2.5, foreground="white")]
    axes.annotate("", tuple(tip), tuple(centre), arrowprops={"arrowstyle": "->", "path_effects": outline})
    source = "satellite" if found.scenario.transmitter is None else "transmitter"
    label = f"Towards the {source}, {np.degrees(np.arctan2(found.satellite[2], level)):.0f}° up"
    axes.plot([], [], color="black", linewidth=1, label=label)
    axes.update_datalim([centre - 0.3 * reach, centre + 0.3 * reach, tip])
    axes.autoscale_view()
