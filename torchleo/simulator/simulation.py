"""Scenario → Frames: the long way, through every sample."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.core.batch import compact
from torchleo.core.devices import empty_samples, in_tiled_chunks, resolve_device, row_blocks
from torchleo.core.errors import InputError
from torchleo.core.limits import MAX_FRAMES, MAX_SNR_DB, check_bytes
from torchleo.core.phases import power
from torchleo.core.streams import Stream, TabledNoise, gaussian_table
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.orbit import orbital_speed
from torchleo.scenario.scenario import Scenario
from torchleo.signal.frames import Frames, Paths, Truth
from torchleo.signal.setup import Setup
from torchleo.simulator.effects.chain import apply_effects, traced
from torchleo.simulator.effects.multipath.from_file import warn_of_missing_elevations
from torchleo.simulator.effects.prefix import warn_of_late_paths
from torchleo.simulator.effects.waveform import PhaseNoise
from torchleo.simulator.link_budget import carrier_to_noise_db
from torchleo.simulator.pilots import grid_of, mean_pilot_power, pilots_of, sent_pilots, symbol_energies
from torchleo.simulator.propagation import trace_paths
from torchleo.simulator.rendering import Renderer
from torchleo.simulator.scene import Scene, draw_scene, frame_bytes_of
from torchleo.simulator.sequence import Timeline

Level = float | int | Sequence[float | int] | np.ndarray | np.number | Tensor


@torch.no_grad()
def simulate(
    scenario: Scenario | str | os.PathLike[str],
    count: int = 1,
    snr_db: Level | None = None,
    seed: int = 0,
    device: torch.device | str | None = "cpu",
    *,
    tx_power_dbm: Level | None = None,
    start: int = 0,
    noise: bool = True,
    render: bool = True,
    out: Tensor | None = None,
) -> tuple[Frames, Truth]:
    """Simulate received frames of a scenario, and return them with their truth.

    The noise has unit variance. A frame depends only on the seed and its own number, so it is the same in any batch and
    on any device.

    Args:
        scenario: a `Scenario`, the name of a preset, or a TOML file.
        count: how many frames.
        snr_db: the whole frame's signal energy over the noise variance of one sample, in dB. For K subcarriers and L
            symbols that is 10·log10(K·L) above the SNR of a sample, or 57.1 dB for 2000 and 256. One value, or one for
            each frame.
        seed: chooses the geometries, the effects and the noise.
        device: where to make the frames. None is CUDA if there is one.
        tx_power_dbm: a transmit power in place of `snr_db`. With neither, the scenario's own power sets the level.
        start: the number of the first frame.
        noise: whether to add the noise. The signal and the truth are the same either way.
        render: whether to make the samples. If not, they are NaN and take no memory, which is enough for a bound.
        out: memory to overwrite with the samples, such as `frames.samples` of an earlier call. That is faster than
            taking fresh memory. It must be contiguous complex64 [frames, L, K] on `device`, with at least `count`
            frames.
    """
    scenario = Scenario.load(scenario)
    stream = frame_stream(count, seed, start, device)
    if out is not None and not render:
        raise InputError("out is memory for the samples, and render=False makes none")
    size = frame_bytes_of(scenario, with_samples=render)
    check_bytes(count * size, f"{count} frames", "simulate fewer at a time, moving `start` on")
    scene = draw_channel(scenario, stream, snr_db, tx_power_dbm)
    if not render:
        return without_samples(scenario, scene), scene.truth
    return render_frames(scenario, scene, stream, noise, out=out), scene.truth


def without_samples(scenario: Scenario, scene: Scene) -> Frames:
    """Frames whose samples are NaN and take no memory, which is enough for a bound."""
    pilots = pilots_of(scenario, scene.device).expand(len(scene), -1, -1)
    blank = pilots.new_full((), torch.nan).expand_as(pilots)
    return Frames(blank, pilots, scene.setup).with_grid(grid_of(scenario))


def frame_stream(count: int, seed: int, start: int, device: torch.device | str | None) -> Stream:
    """The stream of test frames. Training draws from other splits, so no seed can reach its frames."""
    if not 1 <= count <= MAX_FRAMES:
        raise InputError(f"count is {count}; it must be from 1 to the limit of {MAX_FRAMES}")
    if not 0 <= start <= 2**62:
        raise InputError(f"start is {start}; it must be from 0 to 2**62")
    return Stream(seed, "test", start, count, resolve_device(device))


def draw_channel(
    scenario: Scenario,
    stream: Stream,
    snr_db: Level | None = None,
    tx_power_dbm: Level | None = None,
    position: Tensor | None = None,
) -> Scene:
    """A scene whose truth is complete, down to the paths, at the level asked for."""
    if snr_db is not None and tx_power_dbm is not None:
        raise InputError("give snr_db or tx_power_dbm, not both")
    warn_of_late_paths(scenario, stream.split)
    warn_of_missing_elevations(scenario, stream.split)
    scene = draw_scene(scenario, stream, position)
    setup, truth = scene.setup, scene.truth
    clean = traced(setup, truth)
    energy_db = 10 * (power(clean.paths.gain).sum(1) @ symbol_energies(scenario, stream.device)).log10()
    if snr_db is None:
        dbm = _levels(scenario.link.tx_power_dbm if tx_power_dbm is None else tx_power_dbm, "tx_power_dbm", stream)
        length = torch.linalg.vector_norm(setup.sat_position - truth.position, dim=-1)
        level_db = carrier_to_noise_db(scenario.link, setup.numerology, dbm, length)
        level_db = level_db - 10 * mean_pilot_power(scenario, stream.device).log10()
    else:
        level_db = _levels(snr_db, "snr_db", stream) - energy_db
    if scenario.sequence is None:
        true = apply_effects(clean, scenario.effects, stream)
    else:
        true = Timeline(scenario, stream).with_effects(clean)
    paths, gains = true.paths, true.gains
    amplitude = 10 ** (level_db[:, None] / 20)
    truth = truth.replace(
        gains=amplitude * gains,
        noise_variance=torch.ones_like(level_db),
        snr_db=level_db + energy_db,
        paths=paths.replace(gain=amplitude[..., None] * paths.gain, doppler_spread=_doppler_spread(scenario)),
    )
    return Scene(setup, truth)


@torch.no_grad()
def render_frames(
    scenario: Scenario, scene: Scene, stream: Stream, noise: bool = True, *, out: Tensor | None = None
) -> Frames:
    """The samples of a scene that `draw_channel` made from the same stream. `out` is as for `simulate`."""
    setup, paths = scene.setup, paths_of(scene.truth)
    numerology, effects = setup.numerology, scenario.effects
    pilots, sent = pilots_of(scenario, stream.device), sent_pilots(scenario, stream.device)
    count = numerology.subcarriers
    shape = (stream.count, numerology.symbols, count)
    samples = empty_samples(shape, stream.device) if out is None else _checked_out(out, shape, pilots.device)
    table, keys = gaussian_table(stream.device) / math.sqrt(count), stream.keys("noise")
    row_bytes = max(8 * count, Renderer.table_bytes(paths, numerology))

    def fill(at: slice) -> None:
        render, chunk = Renderer(paths[at], numerology, torch.complex64), samples[at]
        white = TabledNoise(keys[at], table, count) if noise else None
        walk = PhaseNoise(numerology, effects, stream[at]) if effects.phase_noise_linewidth_hz else None
        for rows in row_blocks(numerology.symbols, len(chunk) * row_bytes, stream.device):
            render(sent[:, rows], rows, white, chunk[:, rows])
            if walk is not None:
                walk.turn(chunk, rows)

    list(in_tiled_chunks(fill, stream.count, 4 * numerology.symbols * row_bytes, stream.device))
    return Frames(samples, pilots.expand_as(samples), setup).with_grid(grid_of(scenario))


def synthesize(setup: Setup, truth: Truth, pilots: Tensor | np.ndarray, *, follow_satellite: bool = True) -> Frames:
    """Noise-free frames of a geometry of your own, differentiable in every tensor of `setup` and `truth`.

    Args:
        setup: the radio, the transmitter and the surfaces, such as `frames.setup` after `replace`.
        truth: the user's state. Without `gains`, the direct path has unit amplitude, and the RIS path follows the link
            budget.
        pilots: what is sent, [symbols, subcarriers] or [frames, symbols, subcarriers]. The samples have its precision.
        follow_satellite: whether the paths' amplitudes change through the frame as the satellite moves.
    """
    setup.check(None)
    truth.check_shapes(None)
    pilots = torch.as_tensor(pilots, device=setup.device)
    pilots = pilots.to(torch.promote_types(pilots.dtype, torch.complex64))
    grid = [setup.numerology.symbols, setup.numerology.subcarriers]
    if pilots.ndim not in (2, 3) or list(pilots.shape[-2:]) != grid:
        raise InputError(f"pilots has the shape {list(pilots.shape)}; it must be {grid}, with or without frames before")
    pilots = pilots[None] if pilots.ndim == 2 else pilots
    samples = Renderer(trace_paths(setup, truth, follow_satellite), setup.numerology, pilots.dtype)(compact(pilots))
    return Frames(samples, pilots.expand_as(samples), setup)


def paths_of(truth: Truth) -> Paths:
    """The paths of a truth that the simulator made."""
    if truth.paths is None:
        raise InputError("this truth has no paths: only the simulator gives them, and files do not keep them")
    return truth.paths


def _checked_out(out: Any, shape: tuple[int, int, int], device: torch.device) -> Tensor:
    """The first frames of a caller's memory for the samples."""
    if not isinstance(out, Tensor):
        raise InputError(f"out must be a tensor, such as frames.samples, not {type(out).__name__}")
    if out.shape[1:] != shape[1:] or len(out) < shape[0]:
        raise InputError(f"out has the shape {list(out.shape)}; it must be {list(shape)}, or have more frames")
    if out.dtype != torch.complex64 or out.device != device:
        raise InputError(f"out is {out.dtype} on {out.device}; it must be torch.complex64 on {device}")
    if not out.is_contiguous() or out.is_conj() or out.requires_grad:
        raise InputError("out must be contiguous memory of its own: no strided or conjugated view, and no gradient")
    return out[: shape[0]]


def _levels(value: Any, name: str, stream: Stream) -> Float64[Tensor, " frames"]:
    # Checking a tensor that is already on the GPU would make the host wait for it.
    on_host = not isinstance(value, Tensor) or value.device.type == "cpu"
    if on_host and not np.all(np.abs(value.detach().numpy() if isinstance(value, Tensor) else value) <= MAX_SNR_DB):
        raise InputError(f"{name} must be finite and within ±{MAX_SNR_DB:g}; for no noise, pass noise=False")
    if isinstance(value, int | float):
        return torch.full((stream.count,), value, dtype=torch.float64, device=stream.device)
    levels = torch.as_tensor(value, dtype=torch.float64, device=stream.device).flatten()
    if len(levels) not in (1, stream.count):
        raise InputError(f"{name} has {len(levels)} values; give one, or one for each of {stream.count} frames")
    return levels.expand(stream.count)


def _doppler_spread(scenario: Scenario) -> float:
    altitude, effects = scenario.satellite.altitude, scenario.effects
    if scenario.orbit is not None:
        states = None if scenario.sequence is None else scenario.schedule.states
        altitude = scenario.orbit.state[0][2] if states is None else float(states[:, 0, 2].min())
    reach = min(2, len(scenario.surfaces)) * scenario.reach + 4 * effects.ris_position_error
    reach += effects.scatterer_distance[1] if effects.scatterers and effects.scatterer_rcs else 0
    from_satellite = orbital_speed(altitude) * reach / altitude if scenario.transmitter is None else 0.0
    return (from_satellite + 2 * scenario.max_speed) / SPEED_OF_LIGHT
