"""From a frame to its RIS path: series = α·design·(steering ∘ gains) + white noise.

`ml` finds the path's delay and Doppler, which disposes of the frame's clock bias and CFO. Only the dynamic component
is kept, so the direct path and its echoes drop out whatever they are.
"""

import dataclasses
import math

import torch
from jaxtyping import Bool, Complex64, Complex128, Float64, Int64
from torch import Tensor

from torchleo.core.batch import Batch, compact
from torchleo.core.phases import squared_norm, unit_norm
from torchleo.estimators.fix import Status
from torchleo.estimators.ml.estimator import Iterations, solve
from torchleo.estimators.ml.residual.thresholds import chi_square_threshold, for_estimated_noise
from torchleo.estimators.ml.solution import Solution
from torchleo.geometry.surface import per_axis
from torchleo.model.motion import profile_with_motion
from torchleo.model.rays import cast_rays
from torchleo.model.state import COSINES, DIRECT_DELAY, RATES, RIS_DELAY
from torchleo.signal.bands import Bands
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot, slow_time_response
from torchleo.surfaces.calibration.result import Use

# A combination of symbols that keeps less than this share of its energy in the dynamic component is static.
_STATIC = 1e-4
# A direction from `ml` is a start for the pose if it explains this share of the path. A scrambled surface gives less.
_MAIN_LOBE_SHARE = 0.3
# Profiles tell no direction along an axis if they differ along it by less than this share of their energy.
_LEAST_VARIATION = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class Observations(Batch):
    """All that calibration needs of some frames. Energies are in the snapshots' units."""

    setup: Setup
    """With the nominal pose, and without the profiles."""
    position: Float64[Tensor, "frames 3"]
    use: Int64[Tensor, " frames"]
    """`Use.USED`, or why the frame cannot serve whatever the surface is."""
    series: Complex128[Tensor, "frames symbols"]
    design: Complex64[Tensor, "frames symbols elements"]
    noise: Float64[Tensor, " frames"]
    """The variance of the thermal noise."""
    terms: Float64[Tensor, " frames"]
    """How many dimensions of the series hold noise."""
    steered: Bool[Tensor, "frames 2"]
    """Whether the profiles vary along the surface's x and z. A surface that is wired in columns has no z."""
    path: Float64[Tensor, "frames 3"]
    """What `ml` found: the extra path and the two spatial frequencies."""
    path_variance: Float64[Tensor, "frames 3"]
    """Infinite for what it did not find."""
    path_energy: Float64[Tensor, " frames"]
    """What `ml` explains of the series, in whichever direction fits best."""
    echoes: Bool[Tensor, " frames"]
    """Whether the direct path has echoes, which move its delay."""
    echo_variance: Float64[Tensor, " frames"]
    """How far they may have moved it, in m²."""


def observe(snapshot: Snapshot, position: Float64[Tensor, "frames 3"], believed: Setup) -> Observations:
    """Reduce snapshots. `believed` is their setup with what is known of the surface so far, and serves the search."""
    nominal = snapshot.setup
    solution = solve(snapshot.replace(setup=believed), Iterations())
    fit, diagnosis, bands = solution.best, solution.diagnosis, snapshot.bands
    direct, ris = fit.slow[:, 0, 0], fit.band[:, :, 1]
    profile = profile_with_motion(nominal, fit.state)[:, 0] if nominal.moving else nominal.ris_profile
    data = solution.snapshot.data * direct.conj()[..., None]
    turning = slow_time_response(nominal.numerology, fit.state[:, 0, RATES].diff()[:, 0]).to(profile.dtype)
    series, design, terms = _whitened(bands, data - bands.static_part(data), ris, profile * turning[..., None])

    energy = squared_norm(series)
    threshold = for_estimated_noise(chi_square_threshold(terms), bands.dimensions(snapshot.device).dynamic)
    present = diagnosis.has_direction | (energy > threshold * diagnosis.noise)
    in_main_lobe = diagnosis.dynamic_energy > _MAIN_LOBE_SHARE * (energy - terms * diagnosis.noise)
    ahead = cast_rays(nominal, position[:, None]).departure[:, 0, 1] > 0
    commanded = compact(nominal.ris_profile)
    use = torch.zeros_like(diagnosis.status)
    for condition, reason in (
        (~present, Use.NO_RIS_PATH),
        ((commanded == commanded[:, :1]).flatten(1).all(-1), Use.FIXED_PROFILE),
        (~ahead, Use.WRONG_POSITION),
        (~snapshot.finite | ~position.isfinite().all(-1), Use.NON_FINITE),
    ):
        use = use.masked_fill(condition, reason)

    used = use == Use.USED
    path, variance = _found_path(solution)
    has_delay = used & (diagnosis.status != Status.NO_DIRECT_PATH)
    has_direction = used & diagnosis.has_direction & in_main_lobe
    steered = _steered(commanded.unflatten(-1, nominal.ris_shape)).expand(len(use), -1)
    found = (
        torch.cat([has_delay[:, None], has_direction[:, None] & steered], -1) & variance.isfinite() & path.isfinite()
    )
    # Frames that are left out stay in the batch with no weight, so all that they hold must be finite.
    boresight = nominal.ris_position + nominal.ris_rotation[..., 1]
    return Observations(
        setup=nominal.replace(ris_profile=design.new_zeros(1, 1)),
        position=position.where(used[:, None], boresight),
        use=use,
        series=series.where(used[:, None], 0),
        design=design.where(used[:, None, None], 0),
        noise=diagnosis.noise.where(used, 1.0),
        terms=terms.where(used, 1.0),
        steered=steered,
        path=path.where(found, 0.0),
        path_variance=variance.where(found, torch.inf),
        path_energy=diagnosis.dynamic_energy.where(used, 0.0),
        echoes=diagnosis.echoes,
        echo_variance=diagnosis.direct_delay_variance.where(diagnosis.echoes & found[:, 0], 0.0),
    )


def _steered(profile: Complex64[Tensor, "frames symbols nx nz"]) -> Bool[Tensor, "frames 2"]:
    variation = [squared_norm((profile - profile.mean(axis, keepdim=True)).flatten(1)) for axis in (2, 3)]
    return torch.stack(variation, -1) > _LEAST_VARIATION * squared_norm(profile.flatten(1))[:, None]


def _whitened(
    bands: Bands, dynamic: Tensor, response: Complex128[Tensor, "frames 1 size"], profile: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The matched filter's output in each symbol and the profiles, both whitened; and the dimensions that are left.

    Without its static component the output has the covariance I - U·Uᴴ. On the paper's grid U is one constant column.
    """
    template = bands.to_sums(response).expand_as(dynamic)
    norm = squared_norm(template).sqrt()
    inverse = torch.where(norm > 0, 1 / norm, 0)
    series = (template.conj() * dynamic).sum(-1, keepdim=True) * inverse[..., None]
    if bands.grid.separable:
        static = unit_norm(norm.to(series.dtype))[..., None]
    else:
        static = bands.to_coordinates(template).conj() * (inverse[..., None] / math.sqrt(dynamic.shape[1]))
    basis, values, _ = torch.linalg.svd(static.nan_to_num(0.0), full_matrices=False)
    share = (1 - values.square())[..., None]
    kept = share > _STATIC
    root = share.clamp_min(_STATIC).sqrt()
    series = series + basis @ ((kept / root - 1) * (basis.mH @ series))
    design = profile * norm.float()[..., None]
    basis = basis.to(design.dtype)
    design = design + basis @ ((kept * root - 1).float() * (basis.mH @ design))
    return series[..., 0], design, ((norm > 0).sum(-1) - (~kept).sum((1, 2))).double()


def _found_path(solution: Solution) -> tuple[Float64[Tensor, "frames 3"], Float64[Tensor, "frames 3"]]:
    """The extra path and the spatial frequencies of the fit, and their variances by the dynamic component."""
    setup, state, diagnosis = solution.snapshot.setup, solution.best.state, solution.diagnosis
    extra_path = state[..., RIS_DELAY] - state[..., DIRECT_DELAY]
    information = solution.with_echoes.information[:, 0].diagonal(dim1=-2, dim2=-1).clamp_min(0)
    variance = diagnosis.noise[:, None] / (2 * information)
    of_delay = variance[:, RIS_DELAY] + diagnosis.direct_delay_variance
    of_frequencies = per_axis(variance[:, COSINES].sqrt(), setup.spacing_ratio).square()
    path = torch.cat([extra_path, setup.spatial_frequency(state[..., COSINES])[:, 0]], -1)
    return path, torch.cat([of_delay[:, None], of_frequencies], -1)
