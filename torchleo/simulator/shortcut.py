"""Paths → Snapshot without a frame between: what makes training data cheap."""

import math

import torch
from jaxtyping import Complex64, Float64
from torch import Tensor

from torchleo.core.devices import in_chunks
from torchleo.core.phases import power
from torchleo.core.streams import Stream
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.receiver.acquisition import acquire, check_estimable
from torchleo.receiver.coarse_search import searched_symbols
from torchleo.receiver.fine_synchronisation import synchronised_snapshot
from torchleo.receiver.first_path import FIRST_PATH_SHARE
from torchleo.scenario.scenario import Scenario
from torchleo.signal.bands import Bands
from torchleo.signal.frames import Paths
from torchleo.signal.numerology import Numerology
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot, centred_times, nominal_focus, path_constant, slow_time_response
from torchleo.simulator.pilots import grid_of, pilots_of
from torchleo.simulator.scene import Scene
from torchleo.simulator.simulation import paths_of, render_frames

# The coarse search's errors in its own resolution cells, as its interpolation leaves them without noise.
_DELAY_FLOOR, _RATE_FLOOR = 0.02, 0.002
# Its errors in noise, over the Cramér-Rao bound of the symbols that it reads.
_DELAY_EXCESS, _RATE_EXCESS = 2.0, 1.2


def snapshots_of(scenario: Scenario, scene: Scene, stream: Stream, noise: bool = True) -> Snapshot:
    """The scene's snapshots: by the shortcut, or the long way if an effect acts on single samples."""
    if not scenario.effects.on_waveform:
        return render_snapshot(scene.setup, paths_of(scene.truth), bands_of(scenario, scene.setup), stream, noise)

    spent: Tensor | None = None

    def long_way(at: slice) -> Snapshot:
        # No chunk is longer than the one before it, so each fits the memory of the last.
        nonlocal spent
        memory, spent = spent, None
        frames = render_frames(scenario, scene[at], stream[at], noise, out=memory)
        snapshot, spent = acquire(frames), frames.samples
        return snapshot

    return Snapshot.cat(list(in_chunks(long_way, len(scene), scene.setup.numerology.frame_bytes, stream.device)))


def bands_of(scenario: Scenario, setup: Setup) -> Bands:
    """Those that `acquire` would choose for the scenario's frames."""
    grid = grid_of(scenario)
    check_estimable(setup, grid)
    # The paper's grid weighs every cell alike, so its pilots need not be made.
    pilots = None if grid.uniform else pilots_of(scenario, setup.device).expand(len(setup), -1, -1)
    return Bands.covering(setup, grid, pilots)


def render_snapshot(setup: Setup, paths: Paths, bands: Bands, stream: Stream, noise: bool = True) -> Snapshot:
    """What `acquire` would make of these paths in unit noise, were its coarse search never to fail.

    The reference is set off the path that it finds by the errors of that search. The same centring as on the long way
    then refines it, so the final reference errs as it does there.
    """
    numerology, norms = setup.numerology, bands.pilot_norms(stream.device)
    searched = searched_symbols(numerology, bands.grid)
    share = len(searched) / len(bands.grid.used_symbols)
    found = _acquired_path(paths, numerology, slice(searched[0], searched[-1] + 1), setup.expects_echoes)
    pilot_energies = norms.square().mean(-1) * bands.count
    energy = share * (pilot_energies * power(found.gain[:, 0])).sum(-1)
    bound = math.sqrt(1.5) / math.pi * energy.clamp_min(100.0).rsqrt() * noise
    delay_error, rate_error = stream.normal("acquisition", 2).unbind(-1)
    delay_error = delay_error * (_DELAY_FLOOR**2 + (_DELAY_EXCESS * bound).square()).sqrt() * numerology.range_cell
    rate_error = rate_error * (_RATE_FLOOR**2 + (_RATE_EXCESS * bound).square()).sqrt() * numerology.rate_cell / share
    delay = found.delay_at(numerology.mid_time)[:, 0] + delay_error / SPEED_OF_LIGHT
    doppler = found.doppler[:, 0] + rate_error / SPEED_OF_LIGHT
    data = band_signal(paths, delay, doppler, bands, nominal_focus(setup))
    if noise:
        data = data.addcmul_(stream.complex_normal("snapshot noise", *data.shape[1:]), (norms > 0).to(data.dtype))
    return synchronised_snapshot(data, delay, doppler, bands, setup)


def _acquired_path(paths: Paths, numerology: Numerology, searched: slice, first: bool) -> Paths:
    """Paths whose first is what the coarse search finds: the strongest path, or if asked the `first` strong one."""
    if paths.delay.shape[1] == 2:
        return paths
    delay_m, range_rate = (
        SPEED_OF_LIGHT * (values - values[:, :1]) for values in (paths.delay_at(numerology.mid_time), paths.doppler)
    )
    static = paths.gain[..., searched].mean(-1) * path_constant(numerology, delay_m, range_rate)
    cells = delay_m / numerology.range_cell
    cycles = range_rate / numerology.rate_cell * (searched.stop - searched.start) / numerology.symbols
    overlap = (cells[..., None] - cells[:, None]).sinc() * (cycles[..., None] - cycles[:, None]).sinc()
    frames = torch.arange(len(paths), device=paths.device)[:, None]
    heights = power((overlap * static[:, None]).sum(-1))
    strong = heights >= (FIRST_PATH_SHARE**2 if first else 1) * heights.amax(1, keepdim=True)
    best = cells.masked_fill(~strong, torch.inf).argmin(1, keepdim=True)
    best = best * (cells[frames, best].abs() > 1)
    return Paths(paths.delay[frames, best], paths.doppler[frames, best], paths.gain[frames, best])


def band_signal(
    paths: Paths,
    delay: Float64[Tensor, " frames"],
    doppler: Float64[Tensor, " frames"],
    bands: Bands,
    focus: float,
) -> Complex64[Tensor, "frames symbols bands"]:
    """The noise-free sub-band sums about a reference of this mid-frame delay and Doppler."""
    numerology, device = bands.numerology, paths.device
    offset = paths.doppler - doppler[:, None]
    range_rate = SPEED_OF_LIGHT * offset
    delay_m = SPEED_OF_LIGHT * (paths.delay_at(numerology.mid_time) - delay[:, None])
    # A Doppler left in fast time leaks a little of the path into other subcarriers.
    kept = (offset * (numerology.fast_time_hz / numerology.subcarrier_spacing_hz)).sinc()
    constant = path_constant(numerology, delay_m, range_rate) * kept
    slow = (paths.gain * slow_time_response(numerology, range_rate) * constant[..., None]).to(torch.complex64)
    along = bands.response(delay_m, torch.full_like(delay_m, focus), torch.complex64)
    # The range migration within the frame is a small phase, which two more outer products render to its square.
    walk = (range_rate[..., None] * centred_times(numerology, device)).float()
    turn = (1j * math.tau * bands.wavenumbers(device)).to(torch.complex64)
    turn = turn.repeat_interleave(bands.size // bands.count)
    slow = torch.cat([slow, slow * walk, slow * (walk.square() / 2)], 1)
    return bands.to_sums(slow.mT @ torch.cat([along, along * turn, along * turn.square()], 1))
