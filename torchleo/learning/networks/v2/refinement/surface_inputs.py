"""What the network of the RIS path reads: the residual of the fit, seen from that path.

Vectors of three are the path's delay and its two direction cosines. Errors of those are in the standard deviations that
the noise alone gives the fit. The residual is in units of the noise, and has the phase of the path's gain taken out.
"""

import dataclasses
import math

import torch
from jaxtyping import Complex64, Float, Float64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.core.constants import constant, identity_matrix
from torchleo.core.devices import constant_table
from torchleo.core.phases import orthonormal_pair, power, squared_norm
from torchleo.estimators.ml.solution import JudgedFit
from torchleo.geometry.surface import element_offsets, line_steering
from torchleo.model.motion import profile_with_motion
from torchleo.model.state import COSINES, CURVATURE, DIRECT_DELAY, RATES, RIS_DELAY
from torchleo.model.wavefront import surface_response
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import slow_time_response

# In resolution cells from the path: the delays of the cuts along the directions, the further delays of the cut along
# the delay, and the directions of a cut.
_STEP = 0.7
_NEAR_DELAYS = (0.0, _STEP, 2 * _STEP)
_OTHER_DELAYS = tuple(_STEP * count for count in (-3, -2, -1, 3, 4, 5, 6))
_DIRECTIONS = tuple(_STEP * count for count in (-4, -3, -2, -1, 1, 2, 3, 4))
DELAY_TAPS, DIRECTION_TAPS = len(_NEAR_DELAYS + _OTHER_DELAYS), (len(_NEAR_DELAYS), len(_DIRECTIONS))
CONTEXT = 8
ENTRIES = (RIS_DELAY, COSINES.start, COSINES.start + 1)
"""Where the three numbers stand in a state."""
# A stronger path is taken to have this energy, as if the noise were larger. So none is beyond the training.
_MOST_ENERGY = 1e6
# The harmonic counts half when its energy is this many times the noise.
_HARMONIC_THRESHOLD = 6.0
LARGEST_SIDE = 12
"""Longer sides of a surface look alike to the network."""


@dataclasses.dataclass(frozen=True, eq=False)
class SurfaceInputs(Batch):
    """The evidence of echoes and flaws about one RIS path."""

    delay_taps: Complex64[Tensor, "frames delays"]
    """The residual in the path's direction, at delays about its own."""
    direction_taps: Complex64[Tensor, "frames 2 delays directions"]
    """The residual in directions about the path's, along x and along z."""
    elements: Complex64[Tensor, "frames elements"]
    """By what share each element's reflection seems to differ from the model."""
    influence: Complex64[Tensor, "frames 2 elements"]
    """The real part of its product with such shares is the error that they cause in the cosines."""
    harmonic_errors: Float[Tensor, "frames 2 3"]
    """An amplitude that depends on the phase adds a path with the squared profiles. These are the error that this
    harmonic causes in the fit, and the error that its own delay and direction reveal."""
    context: Float[Tensor, "frames features"]
    """Strengths and sizes, each of about unit size."""


def surface_inputs(judged: JudgedFit) -> tuple[SurfaceInputs, Float64[Tensor, "frames 3 3"]]:
    """The inputs, and the covariance that the noise gives the three numbers, in a state's units."""
    snapshot, fit, diagnosis, setup = judged.snapshot, judged.fit, judged.diagnosis, judged.snapshot.setup
    noise = diagnosis.noise.maximum(diagnosis.dynamic_energy / _MOST_ENERGY)
    cells = _resolution_cells(setup)
    covariance = _noise_covariance(fit.information[:, 0] * (2 / noise)[:, None, None], cells)
    sigmas = (covariance.diagonal(dim1=-2, dim2=-1).sqrt() / cells).float()
    series, amplitude, bandwidth = _residual_series(judged, noise)
    weights = snapshot.bands.symbol_weights(snapshot.device).float()[:, None]

    # The path's dynamic component and its derivatives by the cosines, then the same of its harmonic.
    state = fit.state
    profile = profile_with_motion(setup, state)[:, 0] if setup.moving else setup.ris_profile
    turning = slow_time_response(setup.numerology, state[:, 0, RATES].diff()).to(torch.complex64)
    steering = surface_response(setup, state[..., COSINES], state[..., CURVATURE])
    tapers = steering * _tapers(setup.ris_shape, snapshot.device)
    modes = torch.cat([tapers @ profile.mT, tapers @ (profile * setup.ris_profile).mT], 1) * turning
    whole_energy = (weights * power(modes[:, :1])).sum(-1)
    modes = modes - (weights * modes).mean(-1, keepdim=True)
    path = modes[:, :1]
    path_energy = (weights * power(path)).sum(-1).clamp_min(1e-20)
    others = modes[:, 1:] - (modes[:, 1:] @ (weights * path).mH) / path_energy[..., None] * path
    slopes, harmonic, harmonic_slopes = others[:, :2], others[:, 2:3], others[:, 3:]

    # Fit the harmonic, and take it out. The ridge leaves out the harmonic of one bit, which is static.
    harmonic_energy = (weights * power(harmonic)).sum(-1) + 1e-3 * path_energy
    on_harmonic, on_its_slope = (torch.cat([series[:, :1], series[:, -1:]], 1) @ harmonic.mH).unbind(1)
    harmonic_snr = power(on_harmonic) / harmonic_energy
    gain = on_harmonic / harmonic_energy * harmonic_snr.square() / (harmonic_snr.square() + _HARMONIC_THRESHOLD**2)
    fitted = gain[..., None] * weights * harmonic
    series = torch.cat([series[:, :1] - fitted, series[:, 1:-1]], 1)

    def information(derivatives: Tensor, energy: Tensor) -> Tensor:
        return energy[..., None] * (derivatives @ (weights * derivatives).mH).real

    of_path = information(slopes, amplitude.square()) + identity_matrix(2, snapshot.device, torch.float32)
    to_error = torch.linalg.inv_ex(of_path)[0].to(torch.complex64) @ (amplitude[..., None] * slopes.conj())
    caused = (to_error @ fitted.mT).real[..., 0]
    of_both = of_path + information(harmonic_slopes, power(gain))
    score = (gain.conj()[..., None] * (harmonic_slopes.conj() @ series[:, :1].mT)).real
    in_direction = -torch.linalg.solve_ex(of_both, score)[0][..., 0]
    energy = amplitude.square() * path_energy
    in_delay = -(gain.conj() * on_its_slope).real / (bandwidth * (energy + power(gain) * harmonic_energy + 1))
    errors = torch.stack(
        [torch.cat([torch.zeros_like(in_delay), caused], -1), torch.cat([in_delay, in_direction], -1)], 1
    )

    # Project the residual back on the elements, and from there on directions.
    rows = torch.cat([series[:, : len(_NEAR_DELAYS)].conj(), to_error * weights], 1) * turning
    residual, influence = ((rows @ profile) * steering).split([len(_NEAR_DELAYS), 2], 1)
    residual, scale = residual.conj(), path_energy.rsqrt()
    count, mean_energy = residual.shape[-1], power(profile[:, :8]).mean((1, 2))[:, None] * profile[0].numel()
    context = [
        energy.clamp_min(1).log() / 3 - 2.5,
        (path_energy / mean_energy).log() / 2,
        (path_energy / whole_energy).log(),
        harmonic_snr.log1p() / 3,
        (power(gain) * harmonic_energy / (energy + 1)).sqrt() * 3,
        (fit.weight < 1).float(),
        torch.full_like(energy, float(setup.expects_echoes)),
        torch.full_like(energy, min(2.0, max(-4.0, math.log(count / setup.numerology.symbols))) / 2),
    ]
    inputs = SurfaceInputs(
        delay_taps=(series @ path.mH)[..., 0] * scale,
        direction_taps=_direction_cuts(residual, setup.ris_shape) * scale[..., None, None],
        elements=residual[:, 0] * (count / (amplitude.clamp_min(1e-20) * path_energy)),
        influence=influence * (amplitude[..., None] / sigmas[:, 1:, None]),
        harmonic_errors=errors / sigmas[:, None],
        context=torch.cat(context, -1),
    )
    return inputs._map(
        lambda part: part.nan_to_num(0.0, 0.0, 0.0) * diagnosis.detected.view(-1, *[1] * (part.ndim - 1))
    ), covariance


def _residual_series(judged: JudgedFit, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The dynamic residual of each symbol at each tap's delay, and last along the path's derivative by its delay.

    Then come the path's amplitude, and its RMS bandwidth in radians a cell.
    """
    snapshot, fit, bands = judged.snapshot, judged.fit, judged.snapshot.bands
    cell, delay = snapshot.setup.numerology.range_cell, fit.state[..., RIS_DELAY]
    slow, paths = fit.slow[:, 0].to(torch.complex64), (fit.band[:, 0] * fit.gains[:, 0, :, None]).to(torch.complex64)
    residual = (snapshot.data - bands.to_sums(slow.mT @ paths)) * slow[:, 0, :, None].conj()
    residual = bands.to_coordinates(residual - bands.static_part(residual))
    response, slope = bands.response_and_slope(delay, snapshot.focus[:, None])
    along, across = orthonormal_pair(response, slope)
    bandwidth = cell * (across.conj() * slope).sum(-1).real / squared_norm(response).sqrt()
    taps = snapshot.band_response(delay + cell * constant(_NEAR_DELAYS + _OTHER_DELAYS, snapshot.device))
    # Flaws show at the path's own delay alone. With that taken out of the other taps, those show only echoes.
    for known in range(1, len(_NEAR_DELAYS)):
        taps = torch.cat([taps[:, :known], orthonormal_pair(taps[:, known - 1 : known], taps[:, known:])[1]], 1)
    gain = fit.gains[:, 0, 1:] * (squared_norm(response) / noise[:, None]).sqrt()
    filters = torch.cat([along, taps[:, 1:], across], 1) * (gain.sgn() * noise.rsqrt()[:, None])[..., None]
    series = filters.conj().to(torch.complex64) @ residual.mT
    return series, gain.abs().float(), bandwidth.float()


def _direction_cuts(
    residual: Complex64[Tensor, "frames delays elements"], shape: tuple[int, int]
) -> Complex64[Tensor, "frames 2 delays directions"]:
    on_surface = residual.unflatten(-1, shape)
    cuts = [on_surface.sum(-1 - axis) @ _beams(side, residual.device) for axis, side in enumerate(shape)]
    return torch.stack(cuts, 1)


def _noise_covariance(information: Tensor, cells: Tensor) -> Float64[Tensor, "frames 3 3"]:
    """With the direct path's delay unknown too. A prior of one cell keeps what the frame cannot tell finite."""
    entries = constant((DIRECT_DELAY, *ENTRIES), cells.device, torch.int64)
    block = information[:, entries[:, None], entries].nan_to_num(0.0, 0.0, 0.0)
    return torch.linalg.inv_ex(block + torch.cat([cells[:1], cells]).pow(-2).diag())[0][:, 1:, 1:]


def _resolution_cells(setup: Setup) -> Float64[Tensor, "3"]:
    beams = (2 / (side * ratio) for side, ratio in zip(setup.ris_shape, setup.spacing_ratio, strict=True))
    return constant((setup.numerology.range_cell, *beams), setup.device)


@constant_table
def _tapers(shape: tuple[int, int], device: torch.device) -> Complex64[Tensor, "3 elements"]:
    """What turns a steering vector into itself, and into its derivatives by a cell along x and along z."""
    slopes = 1j * math.tau * element_offsets(shape, device) / constant(shape, device)[:, None]
    return torch.cat([torch.ones_like(slopes[:1]), slopes]).to(torch.complex64)


@constant_table
def _beams(side: int, device: torch.device) -> Complex64[Tensor, "side directions"]:
    """The matched filters of a cut. A short side has none beyond half its period."""
    cells = constant(_DIRECTIONS, device)
    return (line_steering(side, 2 * cells / side, torch.complex64).conj() * (cells.abs() <= side / 2)[:, None]).mT
