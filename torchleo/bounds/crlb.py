"""The Cramér-Rao lower bound."""

import math

import torch
from torch import Tensor

from torchleo.bounds.bound import Bound, bound_from, channel_gradients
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
    if isinstance(frames, Snapshot):
        return setup_bound(frames.setup, truth, bands=frames.bands)
    return setup_bound(frames.setup, truth, pilots=frames.pilots)


def setup_bound(setup: Setup, truth: Truth, pilots: Tensor | None = None, bands: Bands | None = None) -> Bound:
    """`crlb` without the samples, which it does not read. With `bands`, the bound of the sub-band sums."""
    numerology = setup.numerology
    if numerology.symbols >= _FEW_SYMBOLS:
        pilots = None
    size = setup.profile_bytes * (3 if setup.moving else 1) + 200 * (numerology.subcarriers + numerology.symbols)
    size += 0 if pilots is None else 80 * numerology.frame_bytes

    def work(chosen: slice) -> Bound:
        return _bound(setup[chosen], truth[chosen], None if pilots is None else pilots[chosen], bands)

    return Bound.cat(list(in_chunks(work, len(setup), size, setup.device)))


def _bound(setup: Setup, truth: Truth, pilots: Tensor | None, bands: Bands | None) -> Bound:
    if truth.gains is None or truth.noise_variance is None:
        raise InputError("the bound needs true_gains and noise_variance, and this truth lacks one")
    numerology, position = setup.numerology, truth.position[:, None]
    velocity = torch.zeros_like(position) if truth.velocity is None else truth.velocity[:, None]
    state = state_of(setup, position, velocity)
    focus = torch.full_like(truth.noise_variance, nominal_focus(setup))
    factors = jacobian(setup, bands or Bands(numerology, 1), focus, state)
    if pilots is not None:
        products = _sample_gram(setup, truth, factors, pilots)
    else:
        products = gram(inner_products(factors.slow), factors.band)
        if bands is None:
            products[..., 4:6, 4:6] += _doppler_within_symbols(setup) * products[..., :2, :2]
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
    silent = ((gains.abs() * products.diagonal(dim1=-2, dim2=-1)[..., :2].real) == 0).any(-1)[:, 0]
    return bound_from(user, channel, silent)


def _doppler_within_symbols(setup: Setup) -> float:
    """What fast-time and inter-subcarrier Doppler add to a rate column's energy, for each unit of its path's.

    Both are orthogonal to every other column, given a flat envelope.
    """
    numerology = setup.numerology
    subcarriers, spacing = numerology.subcarriers, numerology.subcarrier_spacing_hz
    fast = (numerology.carrier_hz / spacing) ** 2 * (1 - subcarriers**-2) / 12
    walk = (spacing * numerology.symbol_period) ** 2 * (subcarriers**2 - 1) * (numerology.symbols**2 - 1) / 144
    return (math.tau / SPEED_OF_LIGHT) ** 2 * (fast + walk)


def _sample_gram(setup: Setup, truth: Truth, factors: Jacobian, pilots: Tensor) -> Tensor:
    """Inner products of the columns as time-domain frames, with the pilots' own envelope."""
    numerology, device = setup.numerology, setup.device
    count, spacing = numerology.subcarriers, numerology.subcarrier_spacing_hz
    delay, doppler = delays_and_dopplers(setup, truth)
    slope = -spacing * (delay[:, :1] + delay_change(numerology, doppler[:, :1], None)[:, 0])
    slow = per_column_slow(factors.slow[:, 0], 1)
    band = per_column_band(factors.band[:, 0], 1, factors.slow.shape[2])
    spectra = slow[..., None] * band[..., None, :] * (pilots * ramp(slope, count, torch.complex128))[:, None]
    index, per_rate = centred_range(count, device), 1j * math.tau / SPEED_OF_LIGHT
    spectra[:, 4:6] += spectra[:, :2] * (per_rate * spacing * index * centred_times(numerology, device)[:, None])
    samples = torch.fft.ifft(spectra, norm="ortho")
    samples[:, 4:6] += samples[:, :2] * (per_rate * numerology.carrier_hz / (count * spacing) * index)
    ramps = fast_time_ramp(numerology, doppler - doppler[:, :1])
    ramps = ramps * ramps.mean(-1, keepdim=True).sgn().conj()
    of_column = torch.cat([ramps, ramps, ramps, ramps[:, 1:].expand(-1, samples.shape[1] - 6, -1)], 1)
    return inner_products((samples * of_column[:, :, None]).flatten(2))[:, None]
