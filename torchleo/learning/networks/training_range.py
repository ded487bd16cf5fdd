"""The training range: the conditions that a network has seen, and whether a frame is among them."""

from collections.abc import Iterable, Mapping

import torch
from jaxtyping import Bool
from torch import Tensor

from torchleo.core.phases import power
from torchleo.core.streams import Stream
from torchleo.estimators.prior import PositionPrior
from torchleo.geometry.directions import angles, length_and_direction
from torchleo.scenario.scenario import Scenario
from torchleo.signal.grid import ResourceGrid
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot
from torchleo.simulator.pilots import grid_of
from torchleo.simulator.scene import draw_scene

Ranges = Mapping[str, tuple[float, float]]

# Geometries drawn from each scenario and from all, and the share of each span that is added at its ends: judgements.
_PROBES, _MOST_PROBES, _PROBES_AT_ONCE = 2048, 32768, 128
_MARGIN = 0.03
# Fading moves a frame's own SNR about the nominal one. The allowance is a judgement.
_SNR_MARGIN_DB = 6.0
# Weights that do not state these conditions were trained on the paper's surface, transmitter and grid.
_UNSTATED = {
    "ris_column_spacing": (0.999, 1.001),
    "ris_row_spacing": (0.999, 1.001),
    "ris_isotropic": (0.0, 0.0),
    "tx_on_ground": (0.0, 0.0),
    "near_field": (0.0, 0.0),
    "surfaces": (1.0, 1.0),
    "other_grid": (0.0, 0.0),
}


def conditions(setup: Setup, grid: ResourceGrid) -> dict[str, Tensor | float]:
    """The quantities in which the training range is stated. The receiver knows all of them."""
    assert setup.prior is not None
    numerology = setup.numerology
    mean, variance = PositionPrior.of(setup).moments()
    return {
        "carrier_hz": numerology.carrier_hz,
        "bandwidth_hz": numerology.subcarriers * numerology.subcarrier_spacing_hz,
        "symbols": numerology.symbols,
        "ris_columns": setup.ris_shape[0],
        "ris_rows": setup.ris_shape[1],
        "ris_column_spacing": setup.spacing_ratio[0],
        "ris_row_spacing": setup.spacing_ratio[1],
        "ris_isotropic": setup.ris_isotropic,
        "tx_on_ground": setup.tx_on_ground,
        "near_field": setup.near_field,
        "surfaces": len(setup.surfaces),
        "other_grid": grid.ripple > 0.01,
        "max_speed": setup.search.max_speed,
        "gain_uncertainty": setup.prior.gain_uncertainty,
        "sat_elevation_deg": angles(length_and_direction(setup.to_satellite)[1])[1].rad2deg(),
        "sat_off_boresight_deg": setup.incidence[:, 1].acos().rad2deg(),
        "prior_distance": torch.linalg.vector_norm(mean - setup.ris_position, dim=-1),
        "prior_spread": variance.sum(-1).sqrt(),
    }


def range_of_scenarios(scenarios: Iterable[Scenario], snr_db: tuple[float, float], seed: int) -> Ranges:
    """The span of each condition over draws from the scenarios, with a small margin."""
    stream = Stream(seed, "range", 0, _PROBES, torch.device("cpu"))
    seen: dict[str, list[Tensor]] = {}
    distinct = dict.fromkeys(scenarios)
    for scenario in distinct:
        for start in range(0, min(_PROBES, _MOST_PROBES // len(distinct) + 1), _PROBES_AT_ONCE):
            setup = draw_scene(scenario, stream[start : start + _PROBES_AT_ONCE]).setup
            for name, value in conditions(setup, grid_of(scenario)).items():
                seen.setdefault(name, []).append(torch.as_tensor(value, dtype=torch.float64).flatten())
    ranges = {"snr_db": (snr_db[0] - _SNR_MARGIN_DB, snr_db[1] + _SNR_MARGIN_DB)}
    for name, values in seen.items():
        low, high = (float(end) for end in torch.cat(values).aminmax())
        margin = _MARGIN * (high - low) + 1e-9 * abs(high)
        ranges[name] = (low - margin, high + margin)
    return ranges


def within(ranges: Ranges, snapshot: Snapshot, measured: Mapping[str, Tensor]) -> Bool[Tensor, " frames"]:
    """Which frames meet every condition that `ranges` states, those that the network `measured` included."""
    inside = snapshot.finite
    for name, value in {
        **conditions(snapshot.setup, snapshot.bands.grid),
        "snr_db": _snr_db(snapshot),
        **measured,
    }.items():
        low, high = ranges.get(name, _UNSTATED.get(name, (-torch.inf, torch.inf)))
        inside = inside & (value >= low) & (value <= high)
    return inside


def _snr_db(snapshot: Snapshot) -> Tensor:
    """The static component's energy over the noise: the lower quartile of the dynamic component's delay profile."""
    static = snapshot.bands.static_part(snapshot.data)
    noise = power(torch.fft.fft(snapshot.data - static, norm="ortho")).mean(1).sort(-1).values
    energy = power(static).sum(-1).mean(-1) * snapshot.data.shape[1]
    return 10 * (energy / noise[:, noise.shape[1] // 4]).log10()
