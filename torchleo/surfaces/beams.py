"""A picture of where designed profiles send their energy."""

import math

import numpy as np
import torch
from matplotlib.figure import Figure

from torchleo.core.plotting import COLUMN, RED, annotate, legend_keys, literal, new_figure, set_panel_title
from torchleo.core.streams import Stream
from torchleo.estimators.correlation import array_energy, autocorrelation
from torchleo.estimators.prior import PositionPrior
from torchleo.geometry.directions import angles, unit_vector
from torchleo.geometry.surface import cosines_of
from torchleo.model.rays import cast_rays
from torchleo.scenario.scenario import Scenario
from torchleo.simulator.profiles import SteeredProfile, commanded
from torchleo.simulator.scene import draw_scene

_SINGLE_SYMBOLS, _USERS, _PIXELS = 3, 150, 180
# The colours run from a perfect beam to this far under random profiles.
_FLOOR_DB = -10.0


def beams_figure(scenario: Scenario, designed: SteeredProfile) -> Figure:
    """The array gain over the half-space in one frame: its mean over the symbols, and that of the first few."""
    stream = Stream(0, "picture", 0, 1, torch.device("cpu"))
    setup, elements = draw_scene(scenario, stream).setup, math.prod(scenario.ris.shape)
    profile = commanded(designed, setup, scenario.ris.phase_bits)
    centres = (torch.arange(_PIXELS, dtype=torch.float64) + 0.5) * (math.pi / _PIXELS)
    directions = unit_vector(*torch.meshgrid(centres, centres - math.pi / 2, indexing="xy"))
    frequency = setup.spatial_frequency(cosines_of(directions).flatten(0, 1)[None])
    users = PositionPrior.of(setup).quantiles(stream.uniform("users", _USERS, 3)[0])
    azimuths, elevations = (angle.rad2deg().numpy() for angle in angles(cast_rays(setup, users).departure[0]))
    layers = {"Mean of all symbols": profile}
    layers |= {f"Symbol {index}": profile[:, index : index + 1] for index in range(_SINGLE_SYMBOLS)}

    figure, panels = new_figure(2, 2, size=(COLUMN, 3.9))
    for axes, (title, rows) in zip(panels, layers.items(), strict=True):
        gain = array_energy(autocorrelation(rows, setup.ris_shape), frequency) / (rows.shape[1] * elements)
        image = axes.imshow(
            10 * np.log10(gain.clamp_min(1e-6).reshape(_PIXELS, _PIXELS).numpy()),
            origin="lower",
            extent=(0, 180, -90, 90),
            vmin=_FLOOR_DB,
            vmax=10 * math.log10(elements),
        )
        axes.set(xlabel="Azimuth (°)", ylabel="Elevation (°)", xticks=range(0, 181, 45), yticks=range(-90, 91, 45))
        axes.label_outer()
        set_panel_title(axes, title)
    panels[0].scatter(azimuths, elevations, s=1, color=RED, linewidths=0)
    panels[0].plot([], [], ".", color=RED, label="Users")
    bar = figure.colorbar(image, ax=panels, extend="min", location="bottom", aspect=30)
    bar.set_label("Array gain over that of random profiles (dB)", fontsize=axes.xaxis.label.get_fontsize())
    bar.ax.tick_params(labelsize=axes.xaxis.label.get_fontsize())
    about = ", about one rough fix" if designed.towards_rough_fix else ""
    title = f"Beams designed for {literal(scenario.name)}{about}"
    return annotate(figure, legend_keys(panels), ["The angles are the surface's own."], title)
