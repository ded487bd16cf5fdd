"""Damped Gauss-Newton on the state of both paths, with their gains eliminated."""

import dataclasses
import math
from typing import NamedTuple

import torch
from jaxtyping import Complex128, Float64, Int64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.core.phases import power
from torchleo.estimators.ml.search import within_half_space
from torchleo.model.information import gain_inverse, state_information
from torchleo.model.jacobian import Jacobian, gram, jacobian, per_column_band, per_column_slow, per_state
from torchleo.model.rays import cast_rays
from torchleo.model.state import COSINES, DIRECT_RATE, RIS_RATE, position_of, range_rate_difference
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot

# The weight of the static component once echoes have spoilt it: enough to place the direct path, and no more.
ECHO_WEIGHT = 1e-6
_LONGEST_STEP_IN_CELLS = 0.4


@dataclasses.dataclass(frozen=True, eq=False)
class Fit(Batch):
    """How well each of some states explains a snapshot. Energies are in the snapshot's units."""

    state: Float64[Tensor, "frames points state"]
    weight: Float64[Tensor, "frames points"]
    """Of the static component in the cost: 1, or `ECHO_WEIGHT`."""
    cost: Float64[Tensor, "frames points"]
    """Weighted energy of the residual."""
    explained: Float64[Tensor, "frames points"]
    """Weighted energy of the two paths."""
    gains: Complex128[Tensor, "frames points 2"]
    energies: Float64[Tensor, "frames points 2"]
    """By how much the cost would grow without each path."""
    descent: Float64[Tensor, "frames points state"]
    """Minus half the cost's gradient."""
    information: Float64[Tensor, "frames points state state"]
    known_gain_information: Float64[Tensor, "frames points state"]
    """With `information`, what `state_information` returns."""
    static_residual: Complex128[Tensor, "frames points bands"]
    slow: Complex128[Tensor, "frames points 2 symbols"]
    band: Complex128[Tensor, "frames points 2 bands"]
    """With `slow`, the factors of the two paths."""

    def pick(self, index: Int64[Tensor, "frames picks"]) -> "Fit":
        """Some of each frame's states."""
        return self._map(lambda part: part.take_along_dim(index.reshape(index.shape + (1,) * (part.ndim - 2)), 1))


class InnerProducts(NamedTuple):
    """Of the columns with each other and with the data; and of the direct path's turning with both."""

    gram: Tensor
    correlation: Tensor
    factors: Jacobian
    static_slow: Tensor
    static_data: Tensor


class Fitter:
    """Fits states to the snapshots of a batch."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.data = snapshot.data.mT.to(torch.complex128, memory_format=torch.contiguous_format)
        self.energy = torch.linalg.vector_norm(torch.view_as_real(self.data).flatten(1), dim=-1, keepdim=True).square()
        self.free = free_directions(snapshot.setup)
        self.cells = _resolution_cells(snapshot.setup)

    def inner_products(
        self, state: Float64[Tensor, "frames points state"], weight: Float64[Tensor, "frames points"]
    ) -> InnerProducts:
        """Of the columns at these states, with the static component weighted."""
        snapshot, size = self.snapshot, state.shape[-1]
        symbols = snapshot.setup.numerology.symbols
        factors = jacobian(snapshot.setup, snapshot.bands, snapshot.focus, state)
        conjugate = factors.slow.conj().resolve_conj()
        slow_gram = conjugate @ factors.slow.mT
        on_data = (conjugate.flatten(1, 2) @ self.data.mT).unflatten(1, (-1, size))
        # Row 0 is the direct path's turning, along which everything static lies.
        static_slow, static_data = slow_gram[..., :1, :], on_data[..., :1, :]
        removed = (1 - weight) / symbols
        share = static_slow.mH * removed[..., None, None]
        products = gram(slow_gram - share * static_slow, factors.band)
        weighted = per_column_slow(on_data - share * static_data, -2)
        correlation = (weighted * per_column_band(factors.band.conj(), -2, size)).sum(-1)
        return InnerProducts(products, correlation, factors, static_slow, static_data)

    def at(self, state: Float64[Tensor, "frames points state"], weight: Float64[Tensor, "frames points"]) -> Fit:
        """The best gains at these states, and the cost with its derivatives."""
        size, symbols = state.shape[-1], self.snapshot.setup.numerology.symbols
        products, correlation, factors, static_slow, static_data = self.inner_products(state, weight)
        inverse = gain_inverse(products)
        gains = (inverse * correlation[..., None, :2]).sum(-1)
        explained = (gains.conj() * correlation[..., :2]).real.sum(-1)
        left = correlation[..., 2:] - (products[..., 2:, :2] * gains[..., None, :]).sum(-1)
        information, known_gain_information = state_information(products, inverse, gains)
        band = factors.band[..., :2, :]
        static_signal = ((gains * static_slow[..., 0, :2])[..., None] * band).sum(-2)
        return Fit(
            state=state,
            weight=weight,
            cost=self.energy - (1 - weight) / symbols * power(static_data).sum((-2, -1)) - explained,
            explained=explained,
            gains=gains,
            energies=power(gains) / inverse.diagonal(dim1=-2, dim2=-1).real,
            descent=(per_state(gains, size).conj() * left).real,
            information=information,
            known_gain_information=known_gain_information,
            static_residual=(static_data[..., 0, :] - static_signal) / math.sqrt(symbols),
            slow=factors.slow[..., :2, :],
            band=band,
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
            step = self.newton_step(fit, damping)
            step = step * (_LONGEST_STEP_IN_CELLS / (step / self.cells).abs().amax(-1, keepdim=True)).clamp_max(1)
            moved = fit.state + step
            moved[..., COSINES] = within_half_space(moved[..., COSINES])
            trial = self.at(moved, weight)
            better = trial.cost <= fit.cost + 1e-13 * self.energy
            fit = trial.where(better, fit)
            damping = torch.where(better, damping / 10, (damping * 10).clamp_min(0.3))
        return fit

    def newton_step(self, fit: Fit, damping: Tensor | float) -> Float64[Tensor, "frames points state"]:
        """The change of state that a Gauss-Newton step would make."""
        information = self.free.mT @ fit.information @ self.free
        diagonal = information.diagonal(dim1=-2, dim2=-1)
        ridge = 1e-11 * (fit.known_gain_information @ self.free) + 1e-200
        diagonal.add_(diagonal.abs() * (damping[..., None] if isinstance(damping, Tensor) else damping) + ridge)
        step = torch.linalg.solve_ex(information, (fit.descent @ self.free)[..., None])[0][..., 0]
        return step.nan_to_num(0.0, 0.0, 0.0) @ self.free.mT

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
    """How the state may change: freely if the user may move, else with both rates together."""
    identity = torch.eye(8, dtype=torch.float64, device=setup.device)
    if setup.moving:
        return identity
    return torch.cat([identity[:6, :2], identity[:6, 2:3] + identity[:6, 3:4], identity[:6, 4:6]], 1)


def _resolution_cells(setup: Setup) -> Float64[Tensor, " state"]:
    numerology = setup.numerology
    beams = [2 / side for side in setup.ris_shape]
    turns = [2 * beam / (numerology.symbols * numerology.symbol_period) for beam in beams] if setup.moving else []
    cells = [numerology.range_cell] * 2 + [numerology.rate_cell] * 2 + beams + turns
    return torch.tensor(cells, dtype=torch.float64, device=setup.device)
