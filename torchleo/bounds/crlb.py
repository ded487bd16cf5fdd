"""The Cramér-Rao lower bound."""

import functools
import math
from collections.abc import Callable

import torch
from jaxtyping import Complex
from torch import Tensor

from torchleo.bounds.bound import Bound, bound_from, channel_gradients
from torchleo.core.batch import is_shared
from torchleo.core.devices import in_chunks
from torchleo.core.errors import InputError
from torchleo.core.phases import centred_range
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.model.information import InverseInformation, gain_inverse, state_information
from torchleo.model.jacobian import Jacobian, gram, inner_products, jacobian, per_column_band, per_column_slow
from torchleo.model.rays import cast_rays, delays_and_dopplers
from torchleo.model.state import DELAYS, RATES, sensitivity, state_of
from torchleo.signal.bands import Bands
from torchleo.signal.frames import Frames, Truth
from torchleo.signal.grid import ResourceGrid
from torchleo.signal.ramps import delay_change, fast_time_ramp, ramp
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot, centred_times, nominal_focus, path_constant

# With fewer symbols, what the pilots do within a symbol changes the bound by over 0.2%.
_FEW_SYMBOLS = 16


@torch.no_grad()
def crlb(frames: Frames | Snapshot, truth: Truth) -> Bound:
    """The least root-mean-square error of any unbiased estimator, for each frame or snapshot.

    Unknown: the position, the clock bias, the CFO, both complex gains, and the velocity if the user may move.
    Known: the satellite, the RIS's pose and profiles, the pilots, and that there are two paths in white noise.
    The prior is not used, so an estimator that has it can do better.

    The bound depends on the paths' relative phase where they overlap: compare an RMSE with the root mean square
    of the frames' bounds.
    """
    if len(frames) != len(truth):
        raise InputError(f"there are {len(frames)} frames but the truth of {len(truth)}")
    truth.check_shapes(len(frames))
    if isinstance(frames, Snapshot):
        frames.setup.check(len(frames))
        return _snapshot_bound(frames, truth)
    frames.check()
    return setup_bound(frames.setup, truth, frames.pilots, frames.grid)


def setup_bound(
    setup: Setup, truth: Truth, pilots: Complex[Tensor, "#frames symbols subcarriers"], grid: ResourceGrid
) -> Bound:
    """`crlb` of whole frames without their samples, which it does not read."""
    numerology, pilots = setup.numerology, pilots.expand(len(setup), -1, -1)
    size = setup.profile_bytes * (3 if setup.moving else 1) + 400 * (numerology.subcarriers + numerology.symbols)
    few_symbols = len(grid.used_symbols) < _FEW_SYMBOLS
    if few_symbols:
        size += 80 * numerology.frame_bytes
    elif not grid.uniform:
        size += 4000 * numerology.subcarriers + (0 if is_shared(pilots) else 8 * numerology.frame_bytes)

    def work(at: slice) -> Bound:
        part, part_truth = setup[at], truth[at]
        if few_symbols:
            return _bound(part, part_truth, functools.partial(_sample_gram, part, part_truth, pilots[at]))
        return _bound(part, part_truth, functools.partial(_cell_gram, part, Bands.of(numerology, 1, grid, pilots[at])))

    return Bound.cat(list(in_chunks(work, len(setup), size, setup.device)))


def _snapshot_bound(snapshot: Snapshot, truth: Truth) -> Bound:
    """The bound of the sub-band sums."""

    def work(at: slice) -> Bound:
        setup, bands = snapshot.setup[at], snapshot.bands[at]
        return _bound(setup, truth[at], lambda state: gram(bands, _jacobian(setup, bands, state)))

    return Bound.cat(list(in_chunks(work, len(snapshot), snapshot.working_bytes // 4, snapshot.device)))


def _jacobian(setup: Setup, bands: Bands, state: Tensor) -> Jacobian:
    return jacobian(setup, bands, torch.full_like(state[:, 0, 0], nominal_focus(setup)), state)


def _cell_gram(setup: Setup, cells: Bands, state: Tensor) -> Tensor:
    """The Gram matrix over all cells of the grid, for pilots whose envelope in time is flat."""
    products = gram(cells, _jacobian(setup, cells, state))
    products[..., 4:6, 4:6] += _doppler_within_symbols(setup) * products[..., :2, :2]
    return products


def _bound(setup: Setup, truth: Truth, products_at: Callable[[Tensor], Tensor]) -> Bound:
    """From the Gram matrix of the Jacobian at the true state: FIM = (2/σ²)·Re(JᴴJ), with the gains eliminated."""
    if truth.gains is None or truth.noise_variance is None:
        raise InputError("the bound needs true_gains and noise_variance, and this truth lacks one")
    numerology, position = setup.numerology, truth.position[:, None]
    velocity = torch.zeros_like(position) if truth.velocity is None else truth.velocity[:, None]
    state = state_of(setup, position, velocity)
    products = products_at(state)
    gains = truth.gains[:, None] * path_constant(numerology, state[..., DELAYS], state[..., RATES])
    gains = gains * (2 / truth.noise_variance).sqrt()[:, None, None]
    information, known_gain_information = state_information(products, gain_inverse(products), gains)
    information, known_gain_information = information[:, 0], known_gain_information[:, 0]
    rays = cast_rays(setup, position)
    slopes = sensitivity(setup, rays, velocity)
    user = InverseInformation.of(information, known_gain_information, slopes.of_state[:, 0]).covariance(
        slopes.of_user[:, 0]
    )
    gradients = channel_gradients(rays.departure[:, 0], numerology.mid_time, state.shape[-1])
    channel = InverseInformation.of(information, known_gain_information).covariance(gradients)
    path_missing = ((gains.abs() * products.diagonal(dim1=-2, dim2=-1)[..., :2].real) == 0).any(-1)[:, 0]
    return bound_from(user, channel, path_missing)


def _doppler_within_symbols(setup: Setup) -> float:
    """The information on a range rate that the slow-time phase leaves out, for each unit of the path's energy.

    It comes from the fast-time and the inter-subcarrier Doppler. If the pilots' envelope is flat, both derivatives are
    orthogonal to every other column of the Jacobian.
    """
    numerology = setup.numerology
    subcarriers, spacing = numerology.subcarriers, numerology.subcarrier_spacing_hz
    fast = (numerology.fast_time_hz / spacing) ** 2 * (1 - subcarriers**-2) / 12
    walk = (spacing * numerology.symbol_period) ** 2 * (subcarriers**2 - 1) * (numerology.symbols**2 - 1) / 144
    return (math.tau / SPEED_OF_LIGHT) ** 2 * (fast + walk)


def _sample_gram(setup: Setup, truth: Truth, pilots: Tensor, state: Tensor) -> Tensor:
    """The Gram matrix of the Jacobian's columns as time-domain frames, with the pilots' own envelope."""
    numerology, device = setup.numerology, setup.device
    count, spacing = numerology.subcarriers, numerology.subcarrier_spacing_hz
    delay, doppler = delays_and_dopplers(setup, truth)
    factors = _jacobian(setup, Bands(numerology, 1, ResourceGrid.full(numerology.symbols, count)), state)
    slope = -spacing * (delay[:, :1] + delay_change(numerology, doppler[:, :1], None)[:, 0])
    slow = per_column_slow(factors.slow[:, 0], 1)
    band = per_column_band(factors.band[:, 0], 1, factors.slow.shape[2])
    spectra = slow[..., None] * band[..., None, :] * (pilots * ramp(slope, count, torch.complex128))[:, None]
    index, per_rate = centred_range(count, device), 1j * math.tau / SPEED_OF_LIGHT
    spectra[:, 4:6] += spectra[:, :2] * (per_rate * spacing * index * centred_times(numerology, device)[:, None])
    samples = torch.fft.ifft(spectra, norm="ortho")
    samples[:, 4:6] += samples[:, :2] * (per_rate * numerology.fast_time_hz / (count * spacing) * index)
    ramps = fast_time_ramp(numerology, doppler)
    ramps = ramps * ramps[:, :1].conj()
    ramps = ramps * ramps.mean(-1, keepdim=True).sgn().conj()
    of_column = torch.cat([ramps, ramps, ramps, ramps[:, 1:].expand(-1, samples.shape[1] - 6, -1)], 1)
    return inner_products((samples * of_column[:, :, None]).flatten(2))[:, None]
