"""Several surfaces: each is sought alone, and then all paths are fitted together over the user's unknowns.

A surface that is too weak to be found alone still counts, since the others say where its path must lie.
"""

from collections.abc import Callable

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.estimators.ml.choice import Models, has_echoes, has_rival, squared_sigmas
from torchleo.estimators.ml.fitting import ECHO_WEIGHT, Fit, Fitter, Prediction
from torchleo.estimators.ml.joint.reconciling import position_by_curvature
from torchleo.estimators.ml.joint.user_fit import fit_of_user, fit_user
from torchleo.estimators.ml.residual.diagnosis import Diagnosis, diagnose, scaled_information
from torchleo.estimators.ml.solution import Fits, SurfaceFit
from torchleo.geometry.directions import across, dot, to_global
from torchleo.geometry.surface import direction_from
from torchleo.model.layout import surface_states
from torchleo.model.state import (
    COSINES,
    DIRECT_DELAY,
    farthest_distance,
    position_of,
    unknowns_at,
)
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot

# Of the positions that the surfaces suggest, this many are refined under each model.
_STARTS, _STEPS = 3, 5


def fit_several_surfaces(snapshot: Snapshot, fit_alone: Callable[[Snapshot, int], Fits], drift_energy: Tensor) -> Fits:
    """The joint fit. `fit_alone` fits the direct path and one surface."""
    snapshot, each = _each_alone(snapshot, fit_alone)
    alone = [one.surfaces[0] for one in each]
    setup, fitter = snapshot.setup, Fitter(snapshot)

    # Under beams each model can go wrong alone: one takes another surface's static component for its own, and the other
    # has little energy to go by. So both suggest positions, and each ranks them by its own cost.
    starts = torch.cat(
        [_suggestions(setup, [getattr(one, name) for one in each]) for name in ("two_path", "with_echoes")], 1
    )
    own = _of_the_strongest([one.diagnosis for one in each], torch.cat([one.best.energies[..., 1] for one in each], 1))
    stiffness = (own.noise / (2 * own.direct_delay_variance) * ~own.direct_missing)[:, None]
    weights = [torch.full_like(starts[..., 0], value) for value in (1.0, ECHO_WEIGHT)]
    costs = [fit_of_user(fitter, starts, one, stiffness.expand_as(one)).cost.nan_to_num(torch.inf) for one in weights]
    picked = torch.cat([cost.topk(_STARTS, largest=False).indices for cost in costs], 1)
    weight = torch.cat([one[:, :_STARTS] for one in weights], 1)
    unknowns, fits, step = fit_user(
        fitter, starts.take_along_dim(picked[..., None], 1), weight, _STEPS, stiffness.expand_as(weight)
    )

    two_path, with_echoes = (cost.argmin(1, keepdim=True) for cost in fits.cost.chunk(2, 1))
    with_echoes = with_echoes + _STARTS
    echoes = has_echoes(snapshot, Models(fits.pick(two_path), fits.pick(with_echoes)))[:, None]
    chosen, others = with_echoes.where(echoes, two_path), _STARTS * echoes + torch.arange(_STARTS, device=setup.device)
    best = fits.pick(chosen)

    diagnosis, views = diagnose_each(snapshot, best, drift_energy)
    surfaces = [SurfaceFit(*view, own.energy_table, own.bounce_error) for view, own in zip(views, alone, strict=True)]
    information = scaled_information(best, diagnosis)
    return Fits(
        snapshot=snapshot,
        best=best,
        polished=best.state,
        two_path=fits.pick(two_path),
        with_echoes=fits.pick(with_echoes),
        peaks=fits,
        of_chosen_model=others,
        diagnosis=diagnosis,
        information=information,
        surfaces=tuple(surfaces),
        squared_sigmas_to_go=squared_sigmas(step.take_along_dim(chosen[..., None], 1), information[0])[:, 0],
        rivalled=has_rival(fitter, best, information[0], diagnosis, [(fits, Prediction(fits.state, fits.cost))]),
        positions=unknowns[..., :3].take_along_dim(torch.cat([chosen, with_echoes, others], 1)[..., None], 1),
    )


def diagnose_each(
    snapshot: Snapshot, fit: Fit, drift_energy: Tensor
) -> tuple[Diagnosis, list[tuple[Snapshot, Fit, Diagnosis]]]:
    """The strongest surface's diagnosis; and each surface's snapshot without the others' paths, fit and diagnosis."""
    setup = snapshot.setup
    if not setup.further_surfaces:
        diagnosis = diagnose(snapshot, fit, drift_energy)
        return diagnosis, [(snapshot, fit, diagnosis)]
    paths = [snapshot.bands.to_sums(fit.path(index + 1)) for index in range(len(setup.surfaces))]
    residual, views = snapshot.data - torch.stack(paths).sum(0), []
    for surface, path, state in zip(setup.surfaces, paths, surface_states(setup, fit.state), strict=True):
        view = snapshot.replace(setup=surface, data=residual + path)
        own = Fitter(view).at(state, fit.weight)
        views.append((view, own, diagnose(view, own, drift_energy, needs_direct_path=False)))
    return _of_the_strongest([one for *_, one in views], fit.energies[:, 0, 1:]), views


def _of_the_strongest(diagnoses: list[Diagnosis], energies: Float64[Tensor, "frames surfaces"]) -> Diagnosis:
    chosen, strongest = diagnoses[0], energies.argmax(-1)
    for index, diagnosis in enumerate(diagnoses[1:], 1):
        chosen = diagnosis.where(strongest == index, chosen)
    return chosen


def _each_alone(snapshot: Snapshot, fit_alone: Callable[[Snapshot, int], Fits]) -> tuple[Snapshot, list[Fits]]:
    """The snapshot less the ground bounces, and each surface's own fit, by successive interference cancellation.

    A second round gives the earlier surfaces a snapshot without the later ones' paths.
    """
    setups, zero = snapshot.setup.surfaces, torch.zeros_like(snapshot.data)
    paths, bounces, found = [zero] * len(setups), [zero] * len(setups), {}
    for index in (*range(len(setups)), *range(len(setups) - 1)):
        paths[index] = bounces[index] = zero
        view = snapshot.replace(setup=setups[index], data=snapshot.data - torch.stack(paths + bounces).sum(0))
        found[index] = own = fit_alone(view, index)
        paths[index] = view.bands.to_sums(own.with_echoes.path(1)) * own.diagnosis.has_direction[:, None, None]
        bounces[index] = view.data - own.snapshot.data
    return snapshot.replace(data=snapshot.data - torch.stack(bounces).sum(0)), list(found.values())


def _suggestions(whole: Setup, alone: list[Fit]) -> Float64[Tensor, "frames starts 9"]:
    """Unknowns from each surface's own position, and from where its ray passes that of the strongest other one.

    The direct path has a delay of its own, since it may be missing, or among echoes.
    """
    setups, states = whole.surfaces, [one.state for one in alone]
    origins = torch.stack([setup.ris_position for setup in setups], 1)
    pairs = zip(setups, states, strict=True)
    rays = torch.cat([to_global(one.ris_rotation[:, None], direction_from(own[..., COSINES])) for one, own in pairs], 1)
    first, second = torch.cat([one.energies[..., 1] for one in alone], 1).topk(2).indices.split(1, -1)
    partner = second.where(first == torch.arange(len(alone), device=first.device), first)[..., None]
    other = rays.take_along_dim(partner, 1)
    sideways = across(rays, other)
    distance = dot(origins.take_along_dim(partner, 1) - origins, sideways) / dot(sideways, sideways)
    crossings = origins + distance.nan_to_num(1.0).clamp(0.1, farthest_distance(setups[0]))[..., None] * rays

    starts = []
    for setup, state, crossing in zip(setups, states, crossings.split(1, 1), strict=True):
        own = [position_by_curvature(setup, state)] if setup.near_field else []
        positions = torch.cat([position_of(setup, state), crossing, *own], 1)
        state = state.expand(-1, positions.shape[1], -1)
        starts.append(torch.cat([unknowns_at(setup, positions, state), state[..., DIRECT_DELAY, None]], -1))
    return torch.cat(starts, 1)
