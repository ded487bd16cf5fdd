"""The coherent search for the RIS path over delay, the whole front half-space and, if need be, Doppler."""

import math

import torch
from jaxtyping import Complex64, Float64
from torch import Tensor
from torch.nn import functional

from torchleo.core.phases import centred_range, power, wrap
from torchleo.estimators.correlation import Correlation, correlate
from torchleo.geometry.surface import cosines_of, line_steering
from torchleo.model.state import COSINES, DIRECT_DELAY, RIS_DELAY, RIS_RATE, state_size
from torchleo.receiver.fine_synchronisation import parabola_peak
from torchleo.signal.snapshot import Snapshot

_GRID_STEP = 0.4
_RATE_STEP = 0.5
MAX_SINE = 0.9999


def find_candidates(
    snapshot: Snapshot, energy_table: Complex64[Tensor, "frames x_lags z_lags"], count: int
) -> Float64[Tensor, "frames candidates state"]:
    """States at the `count` highest peaks of the likelihood, then at those of its dynamic component alone.

    The direct path is projected out of the first, and all that is static out of the others. Each score is divided
    by the energy that the projection leaves the RIS path.
    """
    setup = snapshot.setup
    grid = _Grid(snapshot, energy_table)
    step = _RATE_STEP * setup.numerology.rate_cell
    reach = math.ceil(2 * setup.search.max_speed / step)
    found = [grid.peaks(index * step, count) for index in range(-reach, reach + 1)]
    states, scores = (torch.stack(part, 1) for part in zip(*found, strict=True))
    # Each kind of peak is taken at the Doppler where it is highest.
    return states.take_along_dim(scores.argmax(1, keepdim=True)[..., None], 1)[:, 0]


def within_half_space(cosines: Float64[Tensor, "*batch 2"]) -> Float64[Tensor, "*batch 2"]:
    """The nearest cosines that a direction in front of the RIS has. Half-wavelength spacing repeats every 2."""
    cosines = wrap(cosines, 2.0)
    return cosines * (MAX_SINE / torch.linalg.vector_norm(cosines, dim=-1, keepdim=True)).clamp_max(1)


class _Grid:
    """What stays the same from one Doppler to the next. Directions are a grid of summed cosines, period 2."""

    def __init__(self, snapshot: Snapshot, energy_table: Tensor) -> None:
        setup, device = snapshot.setup, snapshot.device
        self.snapshot = snapshot
        sizes = [max(8, math.ceil(side / _GRID_STEP)) for side in setup.ris_shape]
        axes = [centred_range(size, device) * (2 / size) for size in sizes]
        self.steer_x, self.steer_z = (
            line_steering(side, axis, torch.complex64) for side, axis in zip(setup.ris_shape, axes, strict=True)
        )
        lag_x, lag_z = (line_steering(energy_table.shape[1 + i], axes[i], torch.complex64) for i in (0, 1))
        self.energy = (lag_x @ energy_table @ lag_z.mT).real.flatten(1).clamp_min(0)
        self.sizes = sizes
        self.brightness = (self.energy / self.energy.amax(-1, keepdim=True).clamp_min(1e-30)).sqrt()
        summed = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, 1)
        self.cosines = wrap(summed - cosines_of(setup.incidence)[:, None], 2.0)
        self.visible = self.cosines.square().sum(-1) <= (1 + 1 / min(sizes)) ** 2

        self.delay_step = _GRID_STEP * setup.numerology.range_cell
        steps = math.ceil(setup.search.max_extra_path / self.delay_step)
        # A large surface can outshine the direct path and become the reference, so delays start below zero.
        self.delays_m = (torch.arange(-1, steps + 2, dtype=torch.float64, device=device) - 0.5) * self.delay_step
        self.responses = functional.normalize(snapshot.band_response(self.delays_m[None]), dim=-1)
        self.direct_delays = torch.arange(-steps - 1, 3, dtype=torch.float64, device=device) * self.delay_step
        self.direct_responses = functional.normalize(snapshot.band_response(self.direct_delays[None]), dim=-1)
        direct = self.direct_responses[:, steps + 1]
        # The direct path's delay is not known exactly either, so its derivative is projected out with it.
        slope = direct * snapshot.bands.wavenumbers(device)
        slope = functional.normalize(slope - direct * (direct.conj() * slope).sum(-1, keepdim=True), dim=-1, eps=1e-30)
        spanned = torch.stack([direct, slope], 1)
        self.projected = self.responses - (self.responses @ spanned.mH) @ spanned
        self.kept = power(self.projected).sum(-1).float()

    def over_directions(self, table: Tensor) -> Tensor:
        """[frames, rows, elements] → [frames, rows, directions]."""
        along_z = table.unflatten(-1, self.snapshot.setup.ris_shape) @ self.steer_z.mT
        return (along_z.mT.contiguous() @ self.steer_x.mT).mT.flatten(-2)

    def peaks(self, range_rate: float, count: int) -> tuple[Tensor, Tensor]:
        """States and scores of both kinds of peak, for a RIS path of this rate."""
        snapshot = self.snapshot
        range_rates = snapshot.focus.new_zeros(len(snapshot), 2)
        range_rates[:, 1] = range_rate
        tables = correlate(snapshot, snapshot.setup.ris_profile, range_rates)
        rows = torch.cat([self.responses.to(torch.complex64) @ tables.dynamic, tables.static_profile[:, None]], 1)
        dynamic, static_gain = self.over_directions(rows).split([len(self.delays_m), 1], 1)
        static_energy = power(static_gain)
        # The floor stands above float32's rounding of the difference, which is all that a fixed profile leaves.
        dynamic_energy = (self.energy[:, None] - static_energy).clamp_min(
            1e-5 * self.energy.mean(-1)[:, None, None] + 1e-30
        )
        static = (self.projected @ tables.static_data.conj()[..., None]).to(torch.complex64)
        whole = self._best(
            torch.addcmul(dynamic, static, static_gain),
            torch.addcmul(dynamic_energy, self.kept[..., None], static_energy),
            count,
        )
        # At the heart of a beam the dynamic component's peak is narrower than the grid, so a second look favours it.
        highest = self._best(dynamic, dynamic_energy, 1)
        brightest = self._best(dynamic, dynamic_energy, count - 1, self.brightness)
        score, direction, delay_m, gain = (torch.cat(part, 1) for part in zip(whole, highest, brightest, strict=True))
        state = snapshot.focus.new_zeros(*score.shape, state_size(snapshot.setup))
        state[..., DIRECT_DELAY] = self._direct_delay(tables, gain * static_gain[:, 0].gather(1, direction), delay_m)
        state[..., RIS_DELAY] = self.delays_m[delay_m]
        state[..., RIS_RATE] = range_rate
        state[..., COSINES] = within_half_space(self.cosines.take_along_dim(direction[..., None], 1))
        return state, score

    def _best(
        self, correlation: Tensor, energy: Tensor, count: int, favour: Tensor | float = 1.0
    ) -> tuple[Tensor, ...]:
        """Score, direction index, delay index and gain of the highest peaks in distinct directions."""
        scores = power(correlation).div_(energy)
        best = scores.amax(1) * self.visible * favour
        padded = functional.pad(best.unflatten(-1, self.sizes)[:, None], (1, 1, 1, 1), mode="circular")[:, 0]
        across = torch.maximum(torch.maximum(padded[:, :-2], padded[:, 1:-1]), padded[:, 2:])
        around = torch.maximum(torch.maximum(across[..., :-2], across[..., 1:-1]), across[..., 2:])
        best = best * (best >= around.flatten(1))
        score, direction = best.topk(count)
        delay_m = scores.take_along_dim(direction[:, None], 2).argmax(1)
        at_peaks = correlation.take_along_dim(direction[:, None], 2) / energy.take_along_dim(direction[:, None], 2)
        return score, direction, delay_m, at_peaks.gather(1, delay_m[:, None])[:, 0].conj()

    def _direct_delay(self, tables: Correlation, static_gain: Tensor, delay_m: Tensor) -> Tensor:
        """Where the static component peaks once each candidate is taken out of it."""
        rest = tables.static_data[:, None] - static_gain[..., None] * self.responses.take_along_dim(
            delay_m[..., None], 1
        )
        heights = power(rest @ self.direct_responses.mH).sqrt()
        peak = heights.argmax(-1)
        return self.direct_delays[peak] + parabola_peak(heights, peak) * self.delay_step
