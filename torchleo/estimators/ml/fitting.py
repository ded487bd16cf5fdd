"""Least squares on the state of the paths: Levenberg-Marquardt, with the gains eliminated by variable projection.

The cost is ‖dynamic residual‖² + weight·‖static residual‖². A weight of 1 is the two-path model. Under the echo
model the static component holds unknown echoes, so its weight is next to nothing.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import torch
from jaxtyping import Complex64, Complex128, Float64, Int64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.core.devices import constant_table
from torchleo.core.phases import power
from torchleo.estimators.ml.peaks.directions import within_half_space
from torchleo.model.information import gain_inverse, state_information
from torchleo.model.jacobian import (
    Jacobian,
    jacobian,
    normal_equations,
    per_state,
)
from torchleo.model.layout import joined, layout, state_size
from torchleo.model.rays import cast_rays
from torchleo.model.state import COSINES, DIRECT_DELAY, DIRECT_RATE, RIS_RATE, position_of, range_rate_difference
from torchleo.model.wavefront import CURVATURE_CELL
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot

# The weight of the static component under the echo model: enough to place the direct path, and no more.
ECHO_WEIGHT = 1e-6
# One step of the search's grid; beyond it the Gauss-Newton model of the cost does not hold.
_LONGEST_STEP_IN_CELLS = 0.4
# A Tikhonov term, as a share of the information that a direction cosine has with random profiles. It keeps an
# unobservable cosine bounded, and slows the convergence of an observable one by next to nothing.
_COSINE_RIDGE = 1e-5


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
        return self._map(lambda part: part.take_along_dim(index.reshape(index.shape + (1,) * (part.ndim - 2)), 1))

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

    def best(self) -> "Fit":
        """Each frame's state of lowest cost."""
        return self.pick(self.cost.argmin(1, keepdim=True))


class Fitter:
    """Fits states to the snapshots of a batch. A `gain_ridge` is the noise over each gain's prior variance."""

    def __init__(self, snapshot: Snapshot, gain_ridge: Float64[Tensor, "frames paths"] | None = None) -> None:
        self.snapshot, self.gain_ridge = snapshot, gain_ridge
        self.data = snapshot.bands.to_coordinates(snapshot.data.to(torch.complex128))
        self.energy = torch.linalg.vector_norm(
            torch.view_as_real(snapshot.data).flatten(1), dim=-1, keepdim=True, dtype=torch.float64
        ).square()
        self.free = free_directions(snapshot.setup)
        self.cells = joined([_resolution_cells(one) for one in snapshot.setup.surfaces])
        self._cosine_ridge = _COSINE_RIDGE / self.cells[COSINES].square()

    def jacobian(self, state: Float64[Tensor, "frames points state"]) -> Jacobian:
        """At these states."""
        return jacobian(self.snapshot.setup, self.snapshot.bands, self.snapshot.focus, state)

    def at(self, state: Float64[Tensor, "frames points state"], weight: Float64[Tensor, "frames points"]) -> Fit:
        """The best gains at these states, and the cost with its derivatives."""
        factors = self.jacobian(state)
        products, correlation, static_paths, static_data = normal_equations(
            self.snapshot.bands, factors, self.data, weight
        )
        paths = factors.paths
        if self.gain_ridge is not None:
            products[..., :paths, :paths] += self.gain_ridge.diag_embed()[:, None]
        inverse = gain_inverse(products, paths)
        gains = (inverse * correlation[..., None, :paths]).sum(-1)
        explained = (gains.conj() * correlation[..., :paths]).real.sum(-1)
        left = correlation[..., paths:] - (products[..., paths:, :paths] * gains[..., None, :]).sum(-1)
        information, known_gain_information = state_information(products, inverse, gains)
        return Fit(
            state=state,
            weight=weight,
            cost=self.energy - (1 - weight) * power(static_data).sum(-1) - explained,
            explained=explained,
            gains=gains,
            energies=power(gains) / inverse.diagonal(dim1=-2, dim2=-1).real,
            descent=(per_state(gains, state.shape[-1]).conj() * left).real,
            information=information,
            known_gain_information=known_gain_information,
            static_residual=static_data - (gains[..., None] * static_paths).sum(-2),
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
        fit = self.at(self._with_geometric_rate(state), weight)
        damping = torch.full_like(weight, 1e-4)
        for _ in range(steps):
            moved = fit.state + self._trusted(self.newton_step(fit, damping))
            moved[..., COSINES] = within_half_space(self.snapshot.setup, moved[..., COSINES])
            trial = self.at(moved, weight)
            better = trial.cost <= fit.cost + 1e-13 * self.energy
            fit = trial.where(better, fit)
            damping = torch.where(better, damping / 10, (damping * 10).clamp_min(0.3))
        return fit

    def refine_together(self, starts: Sequence[tuple[Tensor, float]], steps: int) -> list[Fit]:
        """`refine` several sets of states, each with its weight, in one batch."""
        weight = torch.cat([torch.full_like(state[..., 0], value) for state, value in starts], 1)
        fits = self.refine(torch.cat([state for state, _ in starts], 1), weight, steps)
        ends = itertools.accumulate((state.shape[1] for state, _ in starts), initial=0)
        return [fits.points(start, stop) for start, stop in itertools.pairwise(ends)]

    def newton_step(
        self, fit: Fit, damping: Tensor | float, free: Tensor | None = None
    ) -> Float64[Tensor, "frames points state"]:
        """The change of state that a Gauss-Newton step would make, along the `free` directions or the usual ones."""
        free = self.free if free is None else free
        step = torch.linalg.solve_ex(self._damped(fit, damping, free), (fit.descent @ free)[..., None])[0][..., 0]
        return step.nan_to_num(0.0, 0.0, 0.0) @ free.mT

    def inverse(self, fit: Fit) -> Float64[Tensor, "frames points state state"]:
        """The inverse of `fit.information` along the free directions."""
        inverse = torch.linalg.inv_ex(self._damped(fit, 0.0, self.free))[0]
        return self.free @ inverse.nan_to_num(0.0, 0.0, 0.0) @ self.free.mT

    def _damped(self, fit: Fit, damping: Tensor | float, free: Tensor) -> Tensor:
        information = free.mT @ fit.information @ free
        diagonal = information.diagonal(dim1=-2, dim2=-1)
        ridge = 1e-11 * fit.known_gain_information
        ridge[..., COSINES] += fit.energies[..., 1:2] * self._cosine_ridge
        ridge = ridge @ free + 1e-200
        diagonal.add_(diagonal.abs() * (damping[..., None] if isinstance(damping, Tensor) else damping) + ridge)
        return information

    def predicted(self, fit: Fit) -> tuple[Float64[Tensor, "frames points state"], Float64[Tensor, "frames points"]]:
        """The state and the cost after one more step, by the Gauss-Newton model of the cost.

        The RIS path's range rate is free here. `refine` takes it from the starting position, which may have been poor.
        """
        every_direction = torch.eye(fit.state.shape[-1], dtype=torch.float64, device=fit.device)
        step = self._trusted(self.newton_step(fit, 0.0, every_direction))
        decrease = (step * (2 * fit.descent - (fit.information * step[..., None, :]).sum(-1))).sum(-1)
        return fit.state + step, fit.cost - decrease

    def _trusted(self, step: Tensor) -> Tensor:
        if self.snapshot.setup.near_field:
            # Without a direct path its delay follows the noise, and must not hold back the rest.
            step[..., DIRECT_DELAY].clamp_(-self.cells[DIRECT_DELAY] / 4, self.cells[DIRECT_DELAY] / 4)
        return step * self.trusted_share(step)

    def trusted_share(self, step: Float64[Tensor, "frames points state"]) -> Float64[Tensor, "frames points 1"]:
        """How much of a step stays within the trust region."""
        return (_LONGEST_STEP_IN_CELLS / (step / self.cells).abs().amax(-1, keepdim=True)).clamp_max(1)

    def _with_geometric_rate(self, state: Tensor) -> Tensor:
        """For a user who stands still, the position sets the RIS path's rate against the direct path's."""
        setup = self.snapshot.setup
        if setup.moving:
            return state
        state = state.clone()
        state[..., RIS_RATE] = state[..., DIRECT_RATE] + range_rate_difference(
            cast_rays(setup, position_of(setup, state))
        )
        return state


def free_directions(setup: Setup) -> Float64[Tensor, "state free"]:
    """How the state may change: freely if the user may move, else with all rates together."""
    return _free_directions(setup.moving, 1 + len(setup.surfaces), state_size(setup), setup.device)


@constant_table
def _free_directions(moving: bool, paths: int, size: int, device: torch.device) -> Tensor:
    identity = torch.eye(size, dtype=torch.float64, device=device)
    if moving:
        return identity
    rates = layout(paths, size, torch.device("cpu")).rates.tolist()
    columns = [
        identity[rates].sum(0) if entry == rates[0] else identity[entry]
        for entry in range(size)
        if entry not in rates[1:]
    ]
    return torch.stack(columns, 1)


def _resolution_cells(setup: Setup) -> Float64[Tensor, " state"]:
    numerology = setup.numerology
    beams = [2 / (side * ratio) for side, ratio in zip(setup.ris_shape, setup.spacing_ratio, strict=True)]
    turns = [2 * beam / numerology.duration for beam in beams] if setup.moving else []
    cells = [numerology.range_cell] * 2 + [numerology.rate_cell] * 2 + beams + turns
    cells += [CURVATURE_CELL / setup.fraunhofer_distance] if setup.near_field else []
    return torch.tensor(cells, dtype=torch.float64, device=setup.device)
