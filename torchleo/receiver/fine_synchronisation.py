"""Fine synchronisation: moving the reference of the sub-band sums from a coarse estimate onto the path itself."""

import math

import torch
from jaxtyping import Complex64, Float64
from torch import Tensor

from torchleo.core.devices import constant_table
from torchleo.core.peaks import peak_of_tone
from torchleo.core.phases import outer_phasor, unit_norm
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.model.rays import satellite_to_ris
from torchleo.receiver.demodulation import uniform_bands
from torchleo.signal.bands import Bands
from torchleo.signal.numerology import Numerology
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot, centred_times, nominal_focus, path_constant, slow_time_cycles


def synchronised_snapshot(
    data: Complex64[Tensor, "frames symbols bands"],
    delay: Float64[Tensor, " frames"],
    doppler: Float64[Tensor, " frames"],
    bands: Bands,
    setup: Setup,
    input_scale: Float64[Tensor, " frames"] | float = 1.0,
) -> Snapshot:
    """The snapshot of sub-band sums whose reference is within two resolution cells of the strongest static path."""
    norm = torch.linalg.vector_norm(torch.view_as_real(data), dim=(1, 2, 3)).double()
    finite, focus = norm < math.inf, nominal_focus(setup)
    to_unit_power = (norm / math.sqrt(data[0].numel())).reciprocal_().nan_to_num_(0.0, 0.0)
    snapshot = Snapshot(
        data=torch.where(finite[:, None, None], data, 0),
        delay=delay,
        doppler=doppler,
        focus=torch.full_like(delay, focus),
        scale=torch.ones_like(delay, dtype=torch.complex128) * input_scale,
        finite=finite,
        bands=bands,
        setup=setup,
    )
    snapshot = _moved_onto_the_peak(snapshot, to_unit_power)
    # Where the pilots move in frequency from symbol to symbol, an error in the delay biases the Doppler.
    return snapshot if bands.grid.separable else _moved_onto_the_peak(snapshot, torch.ones_like(norm))


def _moved_onto_the_peak(snapshot: Snapshot, factor: Tensor) -> Snapshot:
    """Maximise the matched filter over the Doppler, then over the delay. The data is also multiplied by `factor`."""
    setup, bands, device = snapshot.setup, snapshot.bands, snapshot.device
    numerology, wavenumbers = setup.numerology, bands.wavenumbers(device)
    if bands.grid.uniform:
        template = _uniform_template(numerology, bands.width, nominal_focus(setup), device)
        along_symbols = snapshot.data @ template
    else:
        template = bands.to_sums(snapshot.reference_response()).conj().to(torch.complex64)
        along_symbols = (snapshot.data * template).sum(-1)
    range_rate = peak_of_tone(along_symbols, slow_time_cycles(numerology, device), numerology.rate_cell)
    if not numerology.ici:
        known = SPEED_OF_LIGHT * (satellite_to_ris(setup)[1] - snapshot.doppler)
        limit = SPEED_OF_LIGHT * cfo_limit(setup)
        range_rate = range_rate.clamp(known - limit, known + limit)
    data = without_range_rate(snapshot.data, range_rate, bands)
    along_bands = data.sum(1) * template if bands.grid.uniform else (data * template).sum(1)
    delay_m = -peak_of_tone(along_bands, wavenumbers, numerology.range_cell)
    shift = outer_phasor(delay_m, wavenumbers)
    factor = torch.polar(factor, -(along_bands * shift).sum(-1).angle())
    return snapshot.replace(
        data=data.mul_((shift * factor[:, None]).to(data.dtype)[:, None]),
        delay=snapshot.delay.add(delay_m, alpha=1 / SPEED_OF_LIGHT),
        doppler=snapshot.doppler.add(range_rate, alpha=1 / SPEED_OF_LIGHT),
        focus=snapshot.focus - delay_m,
        scale=snapshot.scale * factor * path_constant(numerology, delay_m, range_rate),
    )


@constant_table
def _uniform_template(numerology: Numerology, width: int, focus: float, device: torch.device) -> Tensor:
    """The conjugate response of the reference path on the paper's grid, where all frames and symbols share it."""
    zero = torch.zeros(1, dtype=torch.float64, device=device)
    return (
        unit_norm(uniform_bands(numerology, width).response(zero, zero + focus))[0].conj_physical().to(torch.complex64)
    )


def without_range_rate(
    data: Complex64[Tensor, "frames symbols bands"], range_rate: Float64[Tensor, " frames"], bands: Bands
) -> Complex64[Tensor, "frames symbols bands"]:
    """The sums with this range rate removed. Its range migration goes too, which makes each path an outer product."""
    quarter_turns, per_rate = _migration_angles(bands.numerology, bands.width, data.device)
    parts = torch.addcmul(quarter_turns, range_rate.float()[:, None, None, None], per_rate).sin_()
    return data * torch.view_as_complex(parts)


@constant_table
def _migration_angles(numerology: Numerology, width: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """[L, M, 2] each: angles whose sines are the two parts of 1, and what each m/s to be removed adds to them."""
    cycles_per_metre = uniform_bands(numerology, width).wavenumbers(device) + numerology.mean_hz / SPEED_OF_LIGHT
    angles = (-math.tau * centred_times(numerology, device)[:, None] * cycles_per_metre).float()
    zeros = torch.zeros_like(angles)
    return torch.stack([zeros + math.pi / 2, zeros], -1), torch.stack([angles, angles], -1)


def cfo_limit(setup: Setup) -> float:
    """How far the direct path's Doppler may lie from the known Doppler at the RIS."""
    return setup.search.max_cfo_ppm * 1e-6 + setup.search.max_speed / SPEED_OF_LIGHT
