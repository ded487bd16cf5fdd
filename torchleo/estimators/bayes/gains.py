"""Integrating over the gains of the RIS paths. Every inner product here is over the noise variance."""

import dataclasses
import itertools
from typing import Any

import torch
from torch import Tensor

from torchleo.core.phases import power


@dataclasses.dataclass(frozen=True)
class GainEquations:
    """The normal equations of the gains, as lists over the surfaces of tensors over the points."""

    correlations: list[Tensor]
    """Each path's inner product with the data."""
    energies: list[Tensor]
    overlaps: dict[tuple[int, int], Tensor]
    """The inner product of each path with each later one."""

    def solved(self, amplitudes: list[Tensor] | None = None) -> list[Tensor]:
        """The least-squares gains, or those under Gaussian priors of these RMS amplitudes, by Gaussian elimination.

        Written out over the surfaces, it is far faster than a solver for so many tiny matrices.
        """
        ridges: list[Any] = (
            [1e-100] * len(self.energies) if amplitudes is None else [one.clamp_min(1e-100) ** -2 for one in amplitudes]
        )
        pivots = [energy + ridge for energy, ridge in zip(self.energies, ridges, strict=True)]
        right, upper, count = list(self.correlations), dict(self.overlaps), len(pivots)
        for first, row in itertools.combinations(range(count), 2):
            factor = upper[first, row].conj() / pivots[first]
            right[row] = right[row] - factor * right[first]
            pivots[row] = (pivots[row] - (factor * upper[first, row]).real).maximum(1e-9 * pivots[row])
            for column in range(row + 1, count):
                upper[row, column] = upper[row, column] - factor * upper[first, column]
        for row in reversed(range(count)):
            right[row] = (
                right[row] - sum(upper[row, later] * right[later] for later in range(row + 1, count))
            ) / pivots[row]
        return right

    def marginal(self, amplitudes: list[Tensor], relative_variance: Tensor) -> tuple[Tensor, Tensor]:
        """`rician_marginal` of all paths: each given the others' estimated gains, which is exact for one."""
        correlations, crossed = list(self.correlations), []
        if self.overlaps:
            gains = self.solved(amplitudes)
            for (first, second), overlap in self.overlaps.items():
                correlations[first] = correlations[first] - overlap * gains[second]
                correlations[second] = correlations[second] - overlap.conj() * gains[first]
                crossed.append(2 * (gains[first].conj() * overlap * gains[second]).real)
        each = zip(correlations, self.energies, amplitudes, strict=True)
        explained, prices = zip(
            *(
                rician_marginal(power(one).sqrt(), energy, amplitude, relative_variance)
                for one, energy, amplitude in each
            ),
            strict=True,
        )
        return total([*explained, *crossed]), total(list(prices))


def total(terms: list[Tensor]) -> Tensor:
    """Their sum."""
    return sum(terms[1:], terms[0])


def rician_marginal(
    correlation: Tensor, energy: Tensor, amplitude: Tensor, relative_variance: Tensor
) -> tuple[Tensor, Tensor]:
    """A path's log-likelihood ratio, integrated over a gain of uniform phase about this amplitude; in two terms.

    The first is the energy that the path explains. The second is the logarithmic price of not knowing its gain.
    `correlation` is the magnitude of the path's inner product with the data. It and `energy` are over the noise.
    """
    variance = relative_variance * amplitude.square()
    spread, coherent = 1 + variance * energy, 2 * amplitude * correlation
    explained = (variance * correlation.square() - amplitude.square() * energy + coherent) / spread
    return explained, (torch.special.i0e(coherent / spread) / spread).log()
