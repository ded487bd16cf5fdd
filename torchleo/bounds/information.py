"""What a frame or a snapshot tells of the paths: the Fisher information from which the bounds are made."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import torch
from jaxtyping import Bool, Complex, Complex128, Float64
from torch import Tensor

from torchleo.bounds.bound import channel_gradients
from torchleo.core.batch import is_shared
from torchleo.core.devices import in_chunks
from torchleo.core.errors import InputError
from torchleo.core.phases import centred_range
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.model.geometry_errors import geometry_errors
from torchleo.model.information import InverseInformation, gain_inverse, state_information
from torchleo.model.jacobian import Jacobian, gram, inner_products, jacobian
from torchleo.model.layout import layout_of
from torchleo.model.rays import cast_rays, check_gains, delays_and_dopplers
from torchleo.model.state import Sensitivity, sensitivity, state_of
from torchleo.signal.bands import Bands
from torchleo.signal.frames import Frames, Truth
from torchleo.signal.grid import ResourceGrid
from torchleo.signal.ramps import delay_change, fast_time_ramp, ramp
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot, centred_times, nominal_focus, path_constant

# With fewer symbols, what the pilots do within a symbol changes the bound by over 0.2%.
_FEW_SYMBOLS = 16


@dataclasses.dataclass(frozen=True)
class Information:
    """The Fisher information on the state of the paths, for users at some points, with both gains unknown."""

    of_state: Float64[Tensor, "frames points state state"]
    """(2/σ²)·Re(JᴴJ), with the gains eliminated."""
    with_known_gains: Float64[Tensor, "frames points state"]
    """The diagonal that it would have were the gains known."""
    slopes: Sensitivity
    channel_slopes: Float64[Tensor, "frames points 6 state"]
    """Derivatives of the channel parameters by the state."""
    path_missing: Bool[Tensor, "frames points"]
    geometry_errors: Callable[[], Sensitivity]
    """Works out the Jacobians by the errors that the setup's sigmas describe."""

    @classmethod
    def at(
        cls,
        setup: Setup,
        position: Float64[Tensor, "frames points 3"],
        velocity: Float64[Tensor, "frames points 3"],
        gains: Complex128[Tensor, "frames points paths"],
        products_at: Callable[[Tensor], Tensor],
    ) -> "Information":
        """`gains` are α over the noise's standard deviation. `products_at` gives JᴴJ at a state."""
        numerology, state = setup.numerology, state_of(setup, position, velocity)
        products, rays, entries = products_at(state), cast_rays(setup, position), layout_of(setup)
        gains = math.sqrt(2) * gains * path_constant(numerology, state[..., entries.delays], state[..., entries.rates])
        channel_slopes = channel_gradients(rays.departure.flatten(0, 1), numerology.mid_time, state.shape[-1])
        return cls(
            *state_information(products, gain_inverse(products, gains.shape[-1]), gains),
            slopes=sensitivity(setup, rays, velocity),
            channel_slopes=channel_slopes.unflatten(0, state.shape[:2]),
            path_missing=((gains[..., :2].abs() * products.diagonal(dim1=-2, dim2=-1)[..., :2].real) == 0).any(-1),
            geometry_errors=functools.partial(geometry_errors, setup, rays),
        )

    def user_covariance(self) -> Float64[Tensor, "frames points 5 5"]:
        """The bound on the position, c·clock bias and c·CFO."""
        return self._of_user.covariance(self.slopes.of_user)

    def channel_covariance(self) -> Float64[Tensor, "frames points 6 6"]:
        """The bound on the channel parameters, with all taken as free."""
        return InverseInformation.of(self.of_state, self.with_known_gains).covariance(self.channel_slopes)

    def tied_channel_covariance(self) -> Float64[Tensor, "frames points 6 6"]:
        """The same, with all taken as functions of the user's position, clock and velocity."""
        return self._of_user.covariance(self.channel_slopes @ self.slopes.of_state)

    @functools.cached_property
    def _of_user(self) -> InverseInformation:
        return InverseInformation.of(self.of_state, self.with_known_gains, self.slopes.of_state)


def information_of(frames: Frames | Snapshot, truth: Truth) -> Iterator[Information]:
    """The information at the true user, for one chunk of frames after another."""
    if len(frames) != len(truth):
        raise InputError(f"there are {len(frames)} frames but the truth of {len(truth)}")
    truth.check_shapes(len(frames))
    if isinstance(frames, Snapshot):
        frames.setup.check(len(frames))
        return _snapshot_information(frames, truth)
    frames.check()
    return setup_information(frames.setup, truth, frames.pilots, frames.grid)


def setup_information(
    setup: Setup, truth: Truth, pilots: Complex[Tensor, "#frames symbols subcarriers"], grid: ResourceGrid
) -> Iterator[Information]:
    """`information_of` whole frames without their samples, which it does not read."""
    if pilots.requires_grad and pilots.is_leaf:
        # Its gradient has an entry for each frame, even if the frames view the same memory.
        pilots = pilots.contiguous()
    numerology, pilots = setup.numerology, pilots.expand(len(setup), -1, -1)
    size = setup.profile_bytes * (3 if setup.moving else 1) + 400 * (numerology.subcarriers + numerology.symbols)
    few_symbols = len(grid.used_symbols) < _FEW_SYMBOLS
    if few_symbols:
        size += 80 * numerology.frame_bytes
    elif not grid.uniform or pilots.requires_grad:
        size += 4000 * numerology.subcarriers + (0 if is_shared(pilots) else 8 * numerology.frame_bytes)

    def work(at: slice) -> Information:
        part, part_truth = setup[at], truth[at]
        if few_symbols:
            return _at_truth(part, part_truth, functools.partial(_sample_gram, part, part_truth, pilots[at]))
        cells = Bands.of(numerology, 1, grid, pilots[at])
        return _at_truth(part, part_truth, functools.partial(_cell_gram, part, cells))

    return in_chunks(work, len(setup), size, setup.device)


def band_gram(setup: Setup, bands: Bands, state: Tensor) -> Tensor:
    """The Gram matrix of the Jacobian of the sub-band sums."""
    return gram(bands, _jacobian(setup, bands, state))


def _snapshot_information(snapshot: Snapshot, truth: Truth) -> Iterator[Information]:
    def work(at: slice) -> Information:
        setup = snapshot.setup[at]
        return _at_truth(setup, truth[at], functools.partial(band_gram, setup, snapshot.bands[at]))

    return in_chunks(work, len(snapshot), snapshot.working_bytes // 4, snapshot.device)


def _at_truth(setup: Setup, truth: Truth, products_at: Callable[[Tensor], Tensor]) -> Information:
    if truth.gains is None or truth.noise_variance is None:
        raise InputError("the bound needs true_gains and noise_variance, and this truth lacks one")
    check_gains(setup, truth)
    velocity = torch.zeros_like(truth.position) if truth.velocity is None else truth.velocity
    gains = truth.gains * truth.noise_variance.rsqrt()[:, None]
    return Information.at(setup, truth.position[:, None], velocity[:, None], gains[:, None], products_at)


def _jacobian(setup: Setup, bands: Bands, state: Tensor) -> Jacobian:
    return jacobian(setup, bands, torch.full_like(state[:, 0, 0], nominal_focus(setup)), state)


def _cell_gram(setup: Setup, cells: Bands, state: Tensor) -> Tensor:
    """The Gram matrix over all cells of the grid, for pilots whose envelope in time is flat."""
    products = band_gram(setup, cells, state)
    paths = 1 + len(setup.surfaces)
    rates = paths + layout_of(setup).rates
    products[..., rates[:, None], rates] += _doppler_within_symbols(setup) * products[..., :paths, :paths]
    return products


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
    slow, band = factors.per_column_slow(factors.slow[:, 0], 1), factors.per_column_band(factors.band[:, 0], 1)
    paths, rates = factors.paths, factors.paths + factors.layout.rates
    spectra = slow[..., None] * band[..., None, :] * (pilots * ramp(slope, count, torch.complex128))[:, None]
    index, per_rate = centred_range(count, device), 1j * math.tau / SPEED_OF_LIGHT
    spectra[:, rates] += spectra[:, :paths] * (per_rate * spacing * index * centred_times(numerology, device)[:, None])
    samples = torch.fft.ifft(spectra, norm="ortho")
    samples[:, rates] += samples[:, :paths] * (per_rate * numerology.fast_time_hz / (count * spacing) * index)
    ramps = fast_time_ramp(numerology, doppler)
    ramps = ramps * ramps[:, :1].conj()
    ramps = ramps * ramps.mean(-1, keepdim=True).sgn().conj()
    of_column = torch.cat([ramps, ramps[:, factors.layout.path_of_entry]], 1)
    return inner_products((samples * of_column[:, :, None]).flatten(2))[:, None]
