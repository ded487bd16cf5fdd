"""The search over positions: the sum of the frames' matched-filter scores, on a grid of directions and distances."""

import math
from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float, Float64, Int64
from torch import Tensor
from torch.nn import functional

from torchleo.core.batch import is_shared
from torchleo.core.phases import centred_range, wrap
from torchleo.estimators.ml.peaks.directions import GRID_STEP, DirectionGrid, inside_unit_circle
from torchleo.estimators.ml.peaks.search import MatchedFilter, Tables
from torchleo.estimators.ml.residual.thresholds import ris_threshold
from torchleo.fusion.observations import Observation, alongside
from torchleo.geometry.directions import to_global
from torchleo.geometry.ranging import range_from_ris
from torchleo.geometry.surface import cosines_of, direction_from
from torchleo.model.layout import surface_states
from torchleo.model.rays import cast_rays
from torchleo.model.state import DIRECT_DELAY, RIS_DELAY, farthest_distance
from torchleo.model.wavefront import profile_for_search, search_curvatures
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot

# Grids are laid about at most this many of the surface's poses, the most different first.
_MOST_POSES = 4
# Where the poses differ, the grids start at this share of the search's reach.
_NEAREST = 0.01
_POINTS_AT_A_TIME = 2**12
_THRESHOLD_STEPS = 2048


def surface_scores(
    snapshot: Snapshot,
    setup: Setup,
    points: Float64[Tensor, "points 3"],
    echoes: Bool[Tensor, " frames"],
    direct_delay: Float64[Tensor, " frames"],
    blocked: Bool[Tensor, " frames"],
    ris_delay: Float64[Tensor, " frames"],
) -> Float[Tensor, "frames points"]:
    """The energy that the path through the one surface of `setup` explains, for a user at each point.

    It is read off the matched filter of `ml`, under the echo model where `echoes`. The path lies the point's extra path
    behind `direct_delay`. Where the direct path is `blocked`, it lies at `ris_delay` for every point.
    """
    # Without a direct path, the snapshot's reference may be the path of another surface.
    among_others = bool(snapshot.setup.further_surfaces)
    snapshot, lenses, maps = snapshot.replace(setup=setup), search_curvatures(setup), []
    matched = MatchedFilter(snapshot, DirectionGrid(setup), among_others)
    for curvature in lenses:
        tables = Tables.of(snapshot, profile_for_search(setup, curvature))
        two_path, with_echoes = matched.scores(
            matched.along_delay(tables.correlation), matched.beampattern(tables.energy)
        )
        scores = with_echoes.where(echoes[:, None, None], two_path).unflatten(-1, matched.directions.sizes)
        # The spatial frequency is periodic.
        maps.append(functional.pad(scores, (1, 1, 1, 1), mode="circular"))
    table, sizes = torch.stack(maps, 1), matched.directions.sizes
    first, last = matched.delays[0], matched.delays[-1]

    def read(some: Tensor) -> Tensor:
        rays = cast_rays(setup, some.expand(len(setup), -1, -1))
        cosines = cosines_of(rays.departure)
        x, z = wrap(setup.spatial_frequency(cosines), 2.0).unbind(-1)
        delay = ris_delay[:, None].where(blocked[:, None], direct_delay[:, None] + rays.extra_path)
        place = [z * sizes[1] / (sizes[1] + 1), x * sizes[0] / (sizes[0] + 1), 2 * (delay - first) / (last - first) - 1]
        found = functional.grid_sample(table, torch.stack(place, -1).float()[:, None, None], align_corners=True)
        found = found[:, :, 0, 0]
        if len(lenses) > 1:
            # Off the normal the surface is foreshortened, so the same lens focuses nearer.
            wanted = (1 - cosines.square().sum(-1) / 2) / rays.distance
            found = found.gather(1, torch.stack([(wanted - lens).abs() for lens in lenses], 1).argmin(1, keepdim=True))
        return (found[:, 0] * (rays.departure[..., 1] > 0)).nan_to_num(0.0, 0.0, 0.0)

    return torch.cat([read(some) for some in points.split(_POINTS_AT_A_TIME)], 1)


def summed_scores(
    parts: Sequence[Observation], weights: Float64[Tensor, " frames"], points: Float64[Tensor, "points 3"]
) -> Float64[Tensor, " points"]:
    """The frames' scores at each point, weighted and summed."""
    total = torch.zeros_like(points[:, 0])
    for part, weight in alongside(parts, weights):
        snapshot, echoes, weight = part.snapshot, part.weight < 1, (weight / part.noise).nan_to_num(0.0, 0.0, 0.0)
        for setup, state in zip(snapshot.setup.surfaces, surface_states(snapshot.setup, part.state), strict=True):
            direct, ris = state[:, DIRECT_DELAY], state[:, RIS_DELAY]
            total += weight @ surface_scores(snapshot, setup, points, echoes, direct, part.direct_missing, ris).double()
    return total


def position_grids(setups: Sequence[Setup]) -> tuple[list[Float64[Tensor, "x z distances 3"]], int]:
    """Grids on which no frame's direction or delay steps by more than in `ml`; and how many of its grids they make."""
    surfaces = zip(*(setup.surfaces for setup in setups), strict=True)
    poses, reach = [pose for one in surfaces for pose in _distinct_poses(one)], setups[0].search.max_extra_path
    step = GRID_STEP * setups[0].numerology.range_cell
    steps = math.ceil(reach / step) + 1
    extra_paths = (torch.arange(steps, dtype=torch.float64, device=poses[0].device) + 0.5) * step
    grids = []
    for pose in poses:
        outward = _directions(pose)
        distances = outward.new_full((*outward.shape[:2], steps), farthest_distance(pose))
        # Along each direction, the frame whose extra path grows fastest sets the steps.
        for setup in setups:
            to_satellite = (setup.sat_position - pose.ris_position)[:, None, None, None]
            shape = (len(setup), *distances.shape)
            own = range_from_ris(extra_paths.expand(shape), outward[:, :, None].expand(*shape, 3), to_satellite)
            distances = distances.minimum(own.where(own > 0, torch.inf).amin(0))
        if len(poses) > 1:
            # Seen from another pose, a step along the distance is one across the direction.
            growth = math.log1p(2 / max(outward.shape[:2]))
            shares = (-growth * torch.arange(math.ceil(-math.log(_NEAREST) / growth), device=pose.device)).exp()
            distances = torch.cat([distances, distances[..., -1:] * shares], -1).sort().values
        grids.append(pose.ris_position + distances[..., None] * outward[:, :, None])
    return grids, sum(math.ceil(grid.shape[2] / steps) for grid in grids)


def highest_peaks(
    parts: Sequence[Observation], weights: Float64[Tensor, " frames"], grids: Sequence[Tensor], count: int
) -> Float64[Tensor, "peaks 3"]:
    """The best `count` local maxima of the summed scores on each grid."""
    points = [grid.reshape(-1, 3) for grid in grids]
    totals, peaks = summed_scores(parts, weights, torch.cat(points)).split([len(some) for some in points]), []
    for grid, some, total in zip(grids, points, totals, strict=True):
        around = functional.max_pool3d(total.reshape(1, *grid.shape[:3]), 3, 1, 1).flatten()
        peaks.append(some[(total * (total >= around)).topk(min(count, len(total))).indices])
    return torch.cat(peaks)


def sum_threshold(setup: Setup, frames: Int64[Tensor, "*batch"], searches: float = 1.0) -> Float64[Tensor, "*batch"]:
    """What the highest peak of the summed scores passes by chance once in a thousand, with no RIS path in any frame.

    This is `ris_threshold` for a chi-square field of 2n degrees of freedom, with n RIS paths in all frames. The chance
    is a gamma distribution's tail times the number of peaks, which grows with the roughness (x - n + 1)²/x at level x.
    """
    single = max(ris_threshold(one) for one in setup.surfaces)
    count = len(setup.surfaces) * frames.clamp_min(1).double()[..., None]
    shares = torch.linspace(0.25, 2, _THRESHOLD_STEPS, dtype=torch.float64, device=frames.device)
    excess = shares * (single + (2 * single * (count - 1)).sqrt())
    levels = count - 1 + excess
    peaks = math.log(searches) + (3 + setup.near_field) / 2 * (excess.square() / (levels * single)).log()
    too_likely = peaks + torch.special.gammaincc(count.expand_as(levels), levels).log() > -single
    return levels.masked_fill(too_likely, torch.inf).amin(-1)


def _directions(pose: Setup) -> Float64[Tensor, "x z 3"]:
    """Global unit vectors on an even grid of cosines. Grating lobes are directions of their own here."""
    sides = zip(pose.ris_shape, pose.spacing_ratio, strict=True)
    sizes = [max(8, math.ceil(side * ratio / GRID_STEP)) for side, ratio in sides]
    axes = [centred_range(size, pose.device) * (2 / size) for size in sizes]
    cosines = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
    return to_global(pose.ris_rotation, direction_from(inside_unit_circle(cosines)))


def _distinct_poses(setups: Sequence[Setup]) -> list[Setup]:
    """Frames whose poses differ by over a step of the grid. Like the pilots' layout, this is measured once."""
    first = setups[0]
    if len(setups) == 1 and is_shared(first.ris_position) and is_shared(first.ris_rotation):
        return [first[0]]
    nearest = 10 * _NEAREST * first.search.max_extra_path
    poses = torch.cat(
        [torch.cat([one.ris_position / nearest, one.ris_rotation.flatten(1)], -1) for one in setups]
    ).cpu()
    chosen, apart = [0], (poses - poses[0]).norm(dim=-1)
    while len(chosen) < _MOST_POSES and apart.max() > 2 * GRID_STEP / max(first.ris_shape):
        chosen.append(int(apart.argmax()))
        apart = apart.minimum((poses - poses[chosen[-1]]).norm(dim=-1))
    return [_frame_of(setups, index) for index in chosen]


def _frame_of(setups: Sequence[Setup], index: int) -> Setup:
    """One frame, by its number among all chunks."""
    for setup in setups:
        if index < len(setup):
            break
        index -= len(setup)
    return setup[index]
