"""Least squares on the state of the paths: Levenberg-Marquardt, with the gains eliminated by variable projection.

The cost is ‖dynamic residual‖² + weight·‖static residual‖². A weight of 1 is the two-path model. Under the echo
model the static component holds unknown echoes, so its weight is next to nothing.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Complex64, Complex128, Float64, Int64
from torch import Tensor

from torchleo.core.batch import Batch, less_product
from torchleo.core.constants import constant, identity_matrix, index_column
from torchleo.core.devices import constant_table
from torchleo.core.phases import power, squared_norm
from torchleo.estimators.ml.peaks.directions import within_half_space
from torchleo.geometry.directions import dot
from torchleo.model.information import gain_inverse, with_gains_eliminated
from torchleo.model.jacobian import (
    Jacobian,
    jacobian,
    normal_equations,
)
from torchleo.model.layout import joined, layout, state_size
from torchleo.model.state import (
    COSINES,
    DIRECT_DELAY,
    at_rest,
)
from torchleo.model.wavefront import CURVATURE_CELL
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot

# The weight of the static component under the echo model: enough to place the direct path, and no more.
ECHO_WEIGHT = 1e-6
# One step of the search's grid; beyond it the Gauss-Newton model of the cost does not hold.
LONGEST_STEP_IN_CELLS = 0.4
# A Tikhonov term, as a share of the information that a direction cosine has with random profiles. It keeps an
# unobservable cosine bounded, and slows the convergence of an observable one by next to nothing.
_COSINE_RIDGE = 1e-5
_FIRST_DAMPING = 1e-4


@dataclasses.dataclass(frozen=True, eq=False)
class Fit(Batch):
    """How well each of some states explains a snapshot. Energies are in the snapshot's units."""

    state: Float64[Tensor, "frames points state"]
    """As model/state.py lays it out."""
    weight: Float64[Tensor, "frames points"]
    """Of the static component in the cost: 1, or `ECHO_WEIGHT`."""
    cost: Float64[Tensor, "frames points"]
    """Weighted energy of the residual."""
    explained: Float64[Tensor, "frames points"]
    """Weighted energy of the paths."""
    gains: Complex128[Tensor, "frames points paths"]
    """The least-squares gains of the direct path and of each RIS path."""
    energies: Float64[Tensor, "frames points paths"]
    """By how much the cost would grow without each path."""
    descent: Float64[Tensor, "frames points state"]
    """Minus half the cost's gradient."""
    information: Float64[Tensor, "frames points state state"]
    """σ²/2 times the Fisher information on the state, with the gains unknown."""
    known_gain_information: Float64[Tensor, "frames points state"]
    """The diagonal of `information`, were the gains known."""
    static_residual: Complex128[Tensor, "frames points size"]
    """The residual's static component, in orthonormal coordinates."""
    slow: Complex128[Tensor, "frames points paths symbols"]
    band: Complex128[Tensor, "frames points paths size"]
    """With `slow`, the factors of the paths."""

    def pick(self, index: Int64[Tensor, "frames picks"]) -> "Fit":
        """Some of each frame's states."""
        frames = index_column(len(index), index.device)
        return self._map(lambda part: part[frames, index])

    def points(self, start: int, stop: int) -> "Fit":
        """The same range of states of every frame."""
        return self._map(lambda part: part[:, start:stop])

    @staticmethod
    def side_by_side(*fits: "Fit") -> "Fit":
        """All their states, for each frame."""
        return Fit(**{name: torch.cat([getattr(fit, name) for fit in fits], 1) for name, _ in fits[0]._parts()})

    def path(self, index: int) -> Complex64[Tensor, "frames symbols size"]:
        """One path of the first state, with its gain, in the coordinates of the bands."""
        slow = self.slow[:, 0, index] * self.gains[:, 0, index, None]
        return slow.to(torch.complex64)[..., None] * self.band[:, 0, index, None].to(torch.complex64)


class Prediction(NamedTuple):
    """Of each fit, after one more step."""

    state: Float64[Tensor, "frames points state"]
    cost: Float64[Tensor, "frames points"]


class Fitter:
    """Fits states to the snapshots of a batch. A `gain_ridge` is the noise over each gain's prior variance."""

    def __init__(self, snapshot: Snapshot, gain_ridge: Float64[Tensor, "frames paths"] | None = None) -> None:
        self.snapshot, self.gain_ridge = snapshot, gain_ridge
        # The products with it are faster if each band's symbols are neighbours in memory.
        data = snapshot.data.mT.to(torch.complex128, memory_format=torch.contiguous_format)
        self.data = snapshot.bands.to_coordinates(data.mT)
        self.energy = squared_norm(data.flatten(1))[:, None]
        self.free = free_directions(snapshot.setup)
        cells = [_resolution_cells(one) for one in snapshot.setup.surfaces]
        self.cells = joined([constant(one, snapshot.device) for one in cells])
        self._longest_step = LONGEST_STEP_IN_CELLS * self.cells
        self._cosine_ridge = _cosine_ridge(cells[0][COSINES], len(self.cells), snapshot.device)

    def jacobian(self, state: Float64[Tensor, "frames points state"]) -> Jacobian:
        """At these states."""
        return jacobian(self.snapshot.setup, self.snapshot.bands, self.snapshot.focus, state)

    def at(self, state: Float64[Tensor, "frames points state"], weight: Float64[Tensor, "frames points"]) -> Fit:
        """The best gains at these states, and the cost with its derivatives."""
        factors = self.jacobian(state)
        products, static_paths, static_data = normal_equations(self.snapshot.bands, factors, self.data, weight)
        paths = factors.paths
        if self.gain_ridge is not None:
            products[..., :paths, :paths] += self.gain_ridge.diag_embed()[:, None]
        inverse = gain_inverse(products, paths)
        solved = inverse @ products[..., :paths, paths:]
        gains = solved[..., -1]
        information, known_gain_information, descent = with_gains_eliminated(products, solved, gains)
        explained = (torch.view_as_real(gains) * torch.view_as_real(products[..., :paths, -1])).sum((-2, -1))
        return Fit(
            state=state,
            weight=weight,
            cost=(self.energy - explained).addcmul(weight - 1, squared_norm(static_data)),
            explained=explained,
            gains=gains,
            energies=power(gains) / inverse.diagonal(dim1=-2, dim2=-1).real,
            descent=descent[..., 0],
            information=information,
            known_gain_information=known_gain_information,
            static_residual=less_product(static_data[..., None, :], gains[..., None, :], static_paths)[..., 0, :],
            slow=factors.slow[..., :paths, :],
            band=factors.band[..., :paths, :],
        )

    def refine(
        self,
        state: Float64[Tensor, "frames points state"],
        weight: Float64[Tensor, "frames points"],
        steps: int,
    ) -> Fit:
        """Levenberg-Marquardt from these states. The count of steps is fixed, so the host never waits to look."""
        setup, damping = self.snapshot.setup, constant(_FIRST_DAMPING, state.device)
        fit = self.at(state if setup.moving else at_rest(setup, state), weight)
        for left in reversed(range(steps)):
            trial = self.at(self.moved(fit.state, self.newton_step(fit, damping)), weight)
            better = trial.cost <= fit.cost.add(self.energy, alpha=1e-13)
            fit = trial.where(better, fit)
            if left:
                damping = torch.where(better, damping / 10, (damping * 10).clamp_min(0.3))
        return fit

    def moved(self, state: Float64[Tensor, "frames points state"], step: Tensor) -> Tensor:
        """The state after as much of a step as the trust region allows, with its direction in front of the surface."""
        return self._in_half_space(state + self._trusted(step))

    def _in_half_space(self, state: Tensor) -> Tensor:
        state[..., COSINES] = within_half_space(self.snapshot.setup, state[..., COSINES])
        return state

    def _trusted(self, step: Tensor) -> Tensor:
        if self.snapshot.setup.near_field:
            # Without a direct path its delay follows the noise, and must not hold back the rest.
            step, limit = step.clone(), self.cells[DIRECT_DELAY] / 4
            step[..., DIRECT_DELAY].clamp_(-limit, limit)
        return step / self.overshoot(step)

    def overshoot(self, step: Float64[Tensor, "frames points state"]) -> Float64[Tensor, "frames points 1"]:
        """How many times a step exceeds the trust region, and at least 1."""
        return torch.linalg.vector_norm(step / self._longest_step, torch.inf, -1, keepdim=True).clamp_min(1)

    def refine_together(self, starts: Sequence[tuple[Tensor, float]], steps: int) -> list[Fit]:
        """`refine` several sets of states, each with its weight, in one batch."""
        weight = self.weights(*(value for state, value in starts for _ in range(state.shape[1])))
        fits = self.refine(torch.cat([state for state, _ in starts], 1), weight, steps)
        ends = itertools.accumulate((state.shape[1] for state, _ in starts), initial=0)
        return [fits.points(start, stop) for start, stop in itertools.pairwise(ends)]

    def weights(self, *values: float) -> Float64[Tensor, "frames points"]:
        """The same weights for every frame."""
        return constant(values, self.energy.device).expand(len(self.energy), -1)

    def newton_step(self, fit: Fit, damping: Tensor | None = None) -> Float64[Tensor, "frames points state"]:
        """The change of state that a Gauss-Newton step would make along the free directions."""
        return _solved(self._damped(fit, self.free, damping), fit.descent @ self.free) @ self.free.mT

    def inverse(self, fit: Fit) -> Float64[Tensor, "frames points state state"]:
        """The inverse of `fit.information` along the free directions."""
        inverse = torch.linalg.inv_ex(self._damped(fit, self.free))[0]
        return self.free @ inverse.nan_to_num(0.0, 0.0, 0.0) @ self.free.mT

    def _damped(self, fit: Fit, free: Tensor | None = None, damping: Tensor | None = None) -> Tensor:
        """The information with its Tikhonov terms, along these directions or along all."""
        ridge = constant(1e-200, fit.device).addcmul(fit.energies[..., 1:2], self._cosine_ridge)
        ridge = ridge.add_(fit.known_gain_information, alpha=1e-11)
        information = fit.information.addcmul(ridge[..., None], identity_matrix(ridge.shape[-1], fit.device))
        if free is not None:
            information = free.mT @ information @ free
        if damping is not None:
            diagonal = information.diagonal(dim1=-2, dim2=-1)
            diagonal.addcmul_(diagonal.abs(), damping[..., None])
        return information

    def predicted(self, fit: Fit) -> Prediction:
        """Where one more step would lead, by the Gauss-Newton model of the cost.

        The RIS path's range rate is free here. `refine` takes it from the starting position, which may have been poor.
        """
        step = self._trusted(_solved(self._damped(fit), fit.descent))
        slope = (step[..., None, :] @ fit.information)[..., 0, :].sub(fit.descent, alpha=2)
        return Prediction(self._in_half_space(fit.state + step), fit.cost + dot(step, slope))


def free_directions(setup: Setup) -> Float64[Tensor, "state free"]:
    """How the state may change: freely if the user may move, else with all rates together."""
    return _free_directions(setup.moving, 1 + len(setup.surfaces), state_size(setup), setup.device)


@constant_table
def _free_directions(moving: bool, paths: int, size: int, device: torch.device) -> Tensor:
    rows = identity_matrix(size, device)
    if moving:
        return rows
    rates = layout(paths, size, torch.device("cpu")).rates.tolist()
    columns = [
        rows[rates].sum(0) if entry == rates[0] else rows[entry] for entry in range(size) if entry not in rates[1:]
    ]
    return torch.stack(columns, 1)


def _solved(information: Tensor, descent: Tensor) -> Tensor:
    return torch.linalg.solve_ex(information, descent[..., None])[0][..., 0].nan_to_num(0.0, 0.0, 0.0)


@constant_table
def _cosine_ridge(cells: tuple[float, ...], size: int, device: torch.device) -> Tensor:
    """For each entry of the state, as a share of the RIS path's energy."""
    ridge = torch.zeros(size, dtype=torch.float64, device=device)
    ridge[COSINES] = _COSINE_RIDGE / constant(cells, device).square()
    return ridge


def _resolution_cells(setup: Setup) -> tuple[float, ...]:
    numerology = setup.numerology
    beams = [2 / (side * ratio) for side, ratio in zip(setup.ris_shape, setup.spacing_ratio, strict=True)]
    turns = [2 * beam / numerology.duration for beam in beams] if setup.moving else []
    cells = [numerology.range_cell] * 2 + [numerology.rate_cell] * 2 + beams + turns
    cells += [CURVATURE_CELL / setup.fraunhofer_distance] if setup.near_field else []
    return tuple(cells)
