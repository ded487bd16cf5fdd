"""A smooth prediction of the squared position error of `ml`: the bound, plus the outliers of its grid search.

Both terms use only the dynamic component of the RIS path, since echoes hide the static one.
"""

import functools

import torch
from jaxtyping import Float, Float64
from torch import Tensor

from torchleo.bounds.information import Information, band_gram
from torchleo.core.phases import power, wrap
from torchleo.estimators.correlation import autocorrelation
from torchleo.estimators.ml.peaks.directions import DirectionGrid, inside_unit_circle
from torchleo.geometry.surface import cosines_of, direction_from, per_axis, steering
from torchleo.model.rays import Rays, cast_rays, relative_amplitude
from torchleo.signal.bands import Bands
from torchleo.signal.setup import Setup

# Smaller odds count for nothing, and their exponentials would be denormal numbers, which are slow.
_LEAST_LOG_ODDS = -40.0


def predicted_error(
    setup: Setup,
    bands: Bands,
    users: Float64[Tensor, "frames points 3"],
    direct_snr: Float64[Tensor, "frames points"],
    levels: Float64[Tensor, " levels"],
) -> tuple[Float64[Tensor, "levels frames points"], Float64[Tensor, "levels frames points"]]:
    """The bound's and the outliers' parts of the mean square error in m², differentiable in the profiles.

    `direct_snr` is |α|²/σ² of the direct path, and each of `levels` is a factor on the transmit power.
    """
    weights = bands.symbol_weights(setup.device).float()
    static = (setup.ris_profile * weights[..., None]).mean(1, keepdim=True)
    setup, rays = setup.replace(ris_profile=setup.ris_profile - static), cast_rays(setup, users)
    ratio = relative_amplitude(setup, rays)
    # The dynamic component is orthogonal to the direct path, so the phase between the two does not matter.
    gains = direct_snr.sqrt()[..., None] * torch.stack([torch.ones_like(ratio), ratio], -1).to(torch.complex128)
    products_at = functools.partial(band_gram, setup, bands)
    covariance = Information.at(setup, users, torch.zeros_like(users), gains, products_at).user_covariance()
    bound = covariance.diagonal(dim1=-2, dim2=-1)[..., :3].sum(-1)
    symbol_energy = bands.pilot_norms(setup.device).square().mean((1, 2)) * bands.count
    element_snr = levels[:, None, None] * power(gains[..., 1]) * symbol_energy[:, None]
    return bound / levels[:, None, None], _outliers(setup, weights, rays, element_snr.float()).double()


def _outliers(
    setup: Setup, weights: Tensor, rays: Rays, element_snr: Float[Tensor, "levels frames points"]
) -> Float[Tensor, "levels frames points"]:
    """Σ P(the search ends in a cell)·(that cell's distance from the user)², over its delays and directions.

    A path of SNR E loses to a rival whose correlation with it is ρ with odds of about exp(-E(1 - |ρ|)/2), as in
    non-coherent detection. Normalising the odds over all cells keeps the sum finite under the threshold. The user's
    own direction is not among the cells, so a peak that is too narrow for the grid loses to its sidelobes, as it would.
    """
    grid = DirectionGrid(setup)
    energy, correlation = _correlations(setup, grid, weights, rays)
    scores = (element_snr * energy / 2)[..., None] * correlation.masked_fill(~grid.visible[:, None], 0)
    top = scores.detach().amax(-1)
    odds = (scores - top[..., None]).clamp_min(_LEAST_LOG_ODDS).exp()
    # At the other delays there is only noise: ρ is 0, and the error is about half of the search's length.
    reach = setup.search.max_extra_path
    noise_cells = grid.visible.sum(-1, keepdim=True) * (reach / setup.numerology.range_cell)
    noise_odds = noise_cells * (-top).clamp_min(_LEAST_LOG_ODDS).exp()
    misses = (odds * _squared_misses(setup, grid, rays)).sum(-1) + noise_odds * (reach / 2) ** 2
    return misses / (odds.sum(-1) + noise_odds)


def _correlations(
    setup: Setup, grid: DirectionGrid, weights: Tensor, rays: Rays
) -> tuple[Float[Tensor, "frames points"], Float[Tensor, "frames points directions"]]:
    """‖g‖² of each user's array gain, and |ρ|: its normalised correlation with that of each direction of the grid."""
    profile, shape = setup.ris_profile, setup.ris_shape
    gain = steering(shape, setup.spatial_frequency(cosines_of(rays.departure))) @ profile.mT
    energy = (power(gain) * weights[:, None]).sum(-1)
    products = grid.beamform(((gain.conj() * weights[:, None]) @ profile).unflatten(-1, shape))
    rivals = grid.beamform(autocorrelation(profile, shape, weights)).real
    # The floors stand above float32's rounding, and keep the root's slope finite.
    rivals = rivals.clamp_min(1e-5 * rivals.mean(-1, keepdim=True))
    return energy, (power(products) / (energy[..., None] * rivals[:, None] + 1e-12) + 1e-12).sqrt()


def _squared_misses(setup: Setup, grid: DirectionGrid, rays: Rays) -> Float[Tensor, "frames points directions"]:
    """From each user to the point at the same distance in each direction; 0 for the four cells about the user.

    From those the fit reaches the true peak, and the bound covers its error.
    """
    chords = (2 - 2 * rays.departure @ direction_from(inside_unit_circle(grid.cosines)).mT).clamp_min(0)
    apart = per_axis(grid.cosines[:, None] - cosines_of(rays.departure)[:, :, None], setup.spacing_ratio)
    # Grating lobes count as the user's own cell: no profile can tell them from it.
    steps = per_axis(wrap(apart, 2.0), (grid.sizes[0] / 2, grid.sizes[1] / 2))
    return (rays.distance[..., None].square() * chords * (steps.abs().amax(-1) > 1)).float()
