"""Our TR 38.811 channel against OpenNTN's: `python eval/channel_model.py`, with `pip install openntn`.

Each row compares the distribution of one quantity, as drawn or as measured from the taps, by a two-sample
Kolmogorov-Smirnov test. OpenNTN has no rural tables, so for rural its generator is given ours.
"""

import functools
import importlib.util
import itertools
import math
import sys
from typing import Any

import numpy as np
import torch
from common import SEED, Rows, run_parts, save_rows
from scipy import stats

from torchleo.core.streams import Stream
from torchleo.geometry.directions import unit_vector
from torchleo.scenario.effects import Effects
from torchleo.simulator.effects.multipath import tr38811

CHANNELS = 4000
ENVIRONMENTS = {"dense-urban": "DenseUrban", "urban": "Urban", "suburban": "SubUrban", "rural": "SubUrban"}
CARRIERS_HZ = {"s": 2e9, "ka": 30e9}
ELEVATIONS_DEG = (20, 50, 80)
# The chance that any row fails though the two models are the same. Bonferroni's rule divides it among the rows.
LEVEL = 0.05
# From 600 km up OpenNTN turns the polarisation, as the ionosphere does. Our antennas have none.
ALTITUDE = 550e3
# Taps within this many seconds of the first arrive with it.
SAME_DELAY = 1e-15
Samples = dict[str, np.ndarray]


def measured(delay: np.ndarray, gain: np.ndarray, turned: np.ndarray) -> Samples:
    """What a sounder would find in taps [channels, taps], whose gains are `turned` after a short walk."""
    first = delay <= SAME_DELAY
    gain, turned = (np.column_stack([(one * first).sum(1), one * ~first]) for one in (gain, turned))
    delay, power = np.pad(delay, ((0, 0), (1, 0))), np.abs(gain) ** 2
    share = power / power.sum(1, keepdims=True)
    centred = delay - (share * delay).sum(1, keepdims=True)
    # The floors keep a channel of one tap finite.
    return {
        "measured lg delay spread": np.log10(np.sqrt((share * centred**2).sum(1)).clip(1e-13)),
        "measured K-factor dB": -10 * np.log10((power[:, 1:].sum(1) / power[:, 0]).clip(1e-10)),
        "measured power dB": 10 * np.log10(power.sum(1)),
        "measured change over a wavelength dB": 10
        * np.log10(((np.abs(turned - gain) ** 2).sum(1) / power.sum(1)).clip(1e-6)),
    }


def ours(environment: str, band: str, in_sight: bool, elevation_deg: float, seed: int) -> Samples:
    """Samples of our channel, for a user who walks across the satellite's direction."""
    stream = Stream(seed, "test", 0, CHANNELS, torch.device("cpu"))
    elevation = torch.full((CHANNELS,), math.radians(elevation_deg), dtype=torch.float64)
    effects = Effects.model_validate({"environment": environment, "line_of_sight": in_sight})
    channel = tr38811.draw(effects, CARRIERS_HZ[band], elevation, stream)
    clusters, amplitude = channel.clusters, 10 ** (channel.shadowing_db / 20)
    arrival = clusters.directions(unit_vector(0 * elevation, elevation), channel.azimuth, channel.zenith, stream, "a")
    gains = [(clusters.rays * torch.exp(2j * math.pi * step * arrival[..., 1])).sum(-1) for step in (0, 1)]
    for gain in gains:
        gain[:, :1] += clusters.line_of_sight
    drawn = {"drawn lg delay spread": channel.delay_spread.log10(), "drawn K-factor dB": clusters.k_factor_db}
    found = measured(clusters.delay.numpy(), *((amplitude * gain).numpy() for gain in gains))
    return {name: values[:, 0].numpy() for name, values in drawn.items()} | found


def openntn_model(environment: str, band: str, in_sight: bool, elevation_deg: float, shadowing: bool = True) -> Any:
    """OpenNTN's downlink between single isotropic antennas, without path loss, for a user who walks at 1 m/s."""
    import openntn

    carrier = CARRIERS_HZ[band]
    antenna = openntn.Antenna("single", "V", "omni", carrier, precision="double")
    kind = getattr(openntn, ENVIRONMENTS[environment])
    model = kind(carrier, antenna, antenna, "downlink", elevation_deg, False, shadowing, precision="double")
    if environment == "rural":
        _give_rural_tables(model._scenario, band)
    each = functools.partial(torch.tensor, dtype=torch.float64)
    satellite = [ALTITUDE / math.tan(math.radians(elevation_deg)), 0, ALTITUDE]
    vectors = [each(one).repeat(CHANNELS, 1, 1) for one in ([0, 0, 1.5], satellite, [0] * 3, [0] * 3, [0, 1, 0])]
    model.set_topology(*vectors, torch.zeros(CHANNELS, 1, dtype=torch.bool), in_sight)
    return model


def theirs(environment: str, band: str, in_sight: bool, elevation_deg: float) -> Samples:
    """Samples of OpenNTN's channel."""
    model = openntn_model(environment, band, in_sight, elevation_deg)
    # Two samples, a wavelength of walking apart. The satellite's own Doppler turns all taps alike, and is left out.
    model._scenario._doppler_enabled = False
    gain, delay = model(2, CARRIERS_HZ[band] / 299_792_458.0)
    gain, delay = gain.reshape(CHANNELS, -1, 2).numpy(), delay.reshape(CHANNELS, -1).numpy()
    drawn = {"drawn lg delay spread": model._lsp.ds.log10(), "drawn K-factor dB": 10 * model._lsp.k_factor.log10()}
    return {name: one.flatten().numpy() for name, one in drawn.items()} | measured(delay, gain[..., 0], gain[..., 1])


def _give_rural_tables(scenario: Any, band: str) -> None:
    names = {"rTau": "delay_scaling", "numClusters": "clusters"}
    names |= {f"c{one}": f"cluster_{one.lower()}" for one in ("DS", "ASA", "ZSA")}
    for one in ("DS", "K", "ASA", "ZSA"):
        names |= {f"mu{one}": f"{one.lower()}_mean", f"sigma{one}": f"{one.lower()}_sigma"}
    for first, second in itertools.combinations(("SF", "K", "DS", "ASA", "ZSA"), 2):
        names |= dict.fromkeys((f"corr{first}vs{second}", f"corr{second}vs{first}"), f"{first}_{second}".lower())
    table = tr38811.parameters_of("rural", band)
    for row, held in enumerate((scenario._params_nlos, scenario._params_los)):
        for (name, key), (column, angle) in itertools.product(names.items(), enumerate(tr38811.ELEVATIONS_DEG)):
            if (entry := f"{name}_{angle}") in held:
                held[entry] = held[entry] * 0 + (int if key == "clusters" else float)(table[key][row, column])


def against_openntn() -> None:
    """Every environment, band and state of sight, at three elevations."""
    if importlib.util.find_spec("openntn") is None:
        print("openntn is not installed, so results/channel_model.csv is left as it is", file=sys.stderr)
        return
    from sionna.phy import config

    config.seed = SEED
    rows: Rows = []
    for number, case in enumerate(itertools.product(ENVIRONMENTS, CARRIERS_HZ, (True, False), ELEVATIONS_DEG)):
        print(*case, file=sys.stderr, flush=True)
        own, other = ours(*case, SEED + number), theirs(*case)
        for quantity in (name for name in own if case[2] or name != "drawn K-factor dB"):
            test = stats.ks_2samp(own[quantity], other[quantity])
            row = dict(zip(("environment", "band", "line_of_sight", "elevation_deg"), case, strict=True))
            row |= {"quantity": quantity, "channels": CHANNELS}
            for name, values in (("ours", own[quantity]), ("openntn", other[quantity])):
                row |= {f"{name}_median": float(np.median(values)), f"{name}_std": float(values.std())}
            rows.append(row | {"ks_statistic": float(test.statistic), "p_value": float(test.pvalue)})
    rows = [row | {"passes": row["p_value"] > LEVEL / len(rows)} for row in rows]
    print(f"{sum(row['passes'] for row in rows)} of {len(rows)} comparisons pass", file=sys.stderr)
    save_rows("channel_model", rows)


PARTS = [against_openntn]

if __name__ == "__main__":
    run_parts(PARTS)
