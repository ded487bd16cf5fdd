"""Fine synchronisation: moving the reference of the sub-band sums from a coarse estimate onto the path itself."""

import math

import torch
from jaxtyping import Complex64, Float64
from torch import Tensor

from torchleo.core.peaks import peak_of_tone
from torchleo.core.phases import phasor, power
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.model.rays import satellite_to_ris
from torchleo.signal.bands import Bands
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
    energy = power(data).sum((1, 2))
    finite = energy.isfinite()
    to_unit_power = (energy.double() / data[0].numel()).rsqrt().nan_to_num(0.0, 0.0)
    snapshot = Snapshot(
        data=torch.where(finite[:, None, None], data, 0),
        delay=delay,
        doppler=doppler,
        focus=torch.full_like(delay, nominal_focus(setup)),
        scale=torch.ones_like(delay, dtype=torch.complex128) * input_scale,
        finite=finite,
        bands=bands,
        setup=setup,
    )
    snapshot = _moved_onto_the_peak(snapshot, to_unit_power)
    # Where the pilots move in frequency from symbol to symbol, an error in the delay biases the Doppler.
    return snapshot if bands.grid.separable else _moved_onto_the_peak(snapshot, 1.0)


def _moved_onto_the_peak(snapshot: Snapshot, factor: Tensor | float) -> Snapshot:
    """Maximise the matched filter over the Doppler, then over the delay. The data is also multiplied by `factor`."""
    setup, bands, device = snapshot.setup, snapshot.bands, snapshot.device
    numerology, wavenumbers = setup.numerology, bands.wavenumbers(device)
    template = bands.to_sums(snapshot.reference_response()).conj().to(torch.complex64)
    along_symbols = (snapshot.data * template).sum(-1)
    range_rate = peak_of_tone(along_symbols, slow_time_cycles(numerology, device), numerology.rate_cell)
    if not numerology.ici:
        known = SPEED_OF_LIGHT * (satellite_to_ris(setup)[1] - snapshot.doppler)
        limit = SPEED_OF_LIGHT * cfo_limit(setup)
        range_rate = range_rate.clamp(known - limit, known + limit)
    data = without_range_rate(snapshot.data, range_rate, bands)
    along_bands = data.sum(1) * template[:, 0] if bands.grid.uniform else (data * template).sum(1)
    delay_m = peak_of_tone(along_bands, -wavenumbers, numerology.range_cell)
    shift = phasor(delay_m[:, None] * wavenumbers)
    factor = factor * phasor(-(along_bands * shift).sum(-1).angle() / math.tau)
    return snapshot.replace(
        data=data * (shift * factor[:, None]).to(data.dtype)[:, None],
        delay=snapshot.delay + delay_m / SPEED_OF_LIGHT,
        doppler=snapshot.doppler + range_rate / SPEED_OF_LIGHT,
        focus=snapshot.focus - delay_m,
        scale=snapshot.scale * factor * path_constant(numerology, delay_m, range_rate),
    )


def without_range_rate(
    data: Complex64[Tensor, "frames symbols bands"], range_rate: Float64[Tensor, " frames"], bands: Bands
) -> Complex64[Tensor, "frames symbols bands"]:
    """The sums with this range rate removed. Its range migration goes too, which makes each path an outer product."""
    numerology, device = bands.numerology, data.device
    cycles_per_metre = bands.wavenumbers(device) + numerology.mean_hz / SPEED_OF_LIGHT
    migration = -(range_rate[:, None] * centred_times(numerology, device)).float()
    angle = migration[..., None] * (math.tau * cycles_per_metre).float()
    return data * torch.complex(angle.cos(), angle.sin())


def cfo_limit(setup: Setup) -> float:
    """How far the direct path's Doppler may lie from the known Doppler at the RIS."""
    return setup.search.max_cfo_ppm * 1e-6 + setup.search.max_speed / SPEED_OF_LIGHT
