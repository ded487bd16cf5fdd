"""The grid search for the RIS path: a matched filter over delay and direction.

It is repeated over the Doppler if the user may move, and over the wavefront's curvature in the near field.

Each point scores |⟨path, data⟩|² / ‖path‖², with the nuisance paths projected out of both. Under the *two-path model*
the nuisance is the direct path. Under the *echo model* it is the whole static component, whatever caused it.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Complex64, Float64
from torch import Tensor
from torch.nn import functional

from torchleo.core.peaks import parabola_peak
from torchleo.core.phases import orthonormal_pair, power, unit_norm
from torchleo.estimators.correlation import Correlation, correlate, energy_table_of
from torchleo.estimators.ml.peaks.directions import GRID_STEP, DirectionGrid, within_half_space
from torchleo.model.layout import state_size
from torchleo.model.state import COSINES, CURVATURE, DIRECT_DELAY, RIS_DELAY, RIS_RATE
from torchleo.model.wavefront import profile_for_search, search_curvatures
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot

# In resolution cells. A path midway between two Dopplers loses 0.9 dB.
_RATE_STEP = 0.5
# Radians a second at which a satellite 500 km up crosses the sky. Times a distance, it is a difference of range rates.
_FASTEST_TURN = 0.0153
# Among directions that fit equally well, the one that gets the most energy wins by this share of its score.
_TIE_BREAK = 1e-3


class Starts(NamedTuple):
    """States from which to fit each model."""

    two_path: Float64[Tensor, "frames peaks state"]
    """At the highest peaks."""
    with_echoes: Float64[Tensor, "frames peaks state"]
    """At the highest peak, then at the highest after weighting by the beampattern of the profiles."""


class _Peaks(NamedTuple):
    """Each [frames, peaks]."""

    score: Tensor
    direction: Tensor
    """An index into the grid of directions."""
    delay: Tensor
    """An index into the grid of delays."""
    gain: Tensor


class Tables(NamedTuple):
    """What a search over the directions reads, for the profiles as one lens focuses them."""

    profile: Complex64[Tensor, "frames symbols elements"]
    correlation: Correlation
    energy: Complex64[Tensor, "frames x_lags z_lags"]

    @classmethod
    def of(cls, snapshot: Snapshot, profile: Complex64[Tensor, "frames symbols elements"]) -> "Tables":
        """At the snapshot's own Doppler."""
        correlation = correlate(snapshot, profile, snapshot.focus.new_zeros(len(snapshot), 2))
        return cls(profile, correlation, energy_table_of(snapshot, profile))


def doppler_steps(setup: Setup) -> int:
    """How far the search goes to each side of the direct path's Doppler, in steps.

    A user who moves shifts the RIS path's. So does the satellite, for one who is hundreds of metres from the surface.
    """
    step = _RATE_STEP * setup.numerology.rate_cell
    from_satellite = 0.0 if setup.tx_on_ground else _FASTEST_TURN * setup.search.max_extra_path / 2
    return math.ceil(2 * setup.search.max_speed / step) + math.floor(from_satellite / step)


def grid_search(snapshot: Snapshot, count: int, reference_may_be_later: bool = False) -> tuple[Starts, Tables]:
    """`count` starts for each model, and the last tables that were searched.

    Without a direct path, the snapshot's reference may be the path of another surface, and later than this one's.
    """
    setup, step = snapshot.setup, _RATE_STEP * snapshot.setup.numerology.rate_cell
    reach, found = doppler_steps(setup), []
    for curvature in search_curvatures(setup):
        tables = Tables.of(snapshot, profile_for_search(setup, curvature))
        matched_filter = MatchedFilter(snapshot, tables.energy, reference_may_be_later)
        for range_rate in (index * step for index in range(-reach, reach + 1)):
            correlation = tables.correlation
            if range_rate:
                range_rates = functional.pad(torch.full_like(snapshot.focus, range_rate)[:, None], (1, 0))
                correlation = correlate(snapshot, tables.profile, range_rates)
            state, score = matched_filter.peaks(correlation, range_rate, count)
            if setup.near_field:
                # Off the normal the surface is foreshortened, so the same lens focuses nearer.
                state[..., CURVATURE] = curvature / (1 - state[..., COSINES].square().sum(-1) / 2)
            found.append((state, score))
    states, scores = (torch.stack(part, 1) for part in zip(*found, strict=True))
    # Each kind of peak is taken at the Doppler and the focus where it is highest.
    return Starts(*states.take_along_dim(scores.argmax(1, keepdim=True)[..., None], 1)[:, 0].chunk(2, 1)), tables


class MatchedFilter:
    """The grids of delays and directions, and all else that stays the same from one Doppler to the next."""

    def __init__(self, snapshot: Snapshot, energy_table: Tensor, reference_may_be_later: bool) -> None:
        setup, device = snapshot.setup, snapshot.device
        self.snapshot, self.directions = snapshot, DirectionGrid(setup)
        self.energy = self.directions.beamform(energy_table).real.clamp_min(0)
        self.beampattern = (self.energy / self.energy.amax(-1, keepdim=True).clamp_min(1e-30)).sqrt()

        self.delay_step = GRID_STEP * setup.numerology.range_cell
        steps = math.ceil(setup.search.max_extra_path / self.delay_step)
        # A large surface can outshine the direct path and become the reference, so delays start below zero.
        # So can an echo, within the two cells that fine synchronisation reaches.
        first = -steps if reference_may_be_later else -5 if setup.expects_echoes else -1
        self.delays = (torch.arange(first, steps + 2, dtype=torch.float64, device=device) - 0.5) * self.delay_step
        self.responses = unit_norm(snapshot.band_response(self.delays[None]))
        self.direct_delays = torch.arange(-steps - 1, 3, dtype=torch.float64, device=device) * self.delay_step
        self.direct_responses = unit_norm(snapshot.band_response(self.direct_delays[None]))
        # The direct path's delay is not known exactly either, so its derivative is projected out with it.
        direct, slope = snapshot.bands.response_and_slope(torch.zeros_like(snapshot.focus), snapshot.focus)
        nuisance = torch.stack(orthonormal_pair(direct, slope), 1)
        self.projected = self.responses - (self.responses @ nuisance.mH) @ nuisance
        self.projected_energy = power(self.projected).sum(-1).float()

    def outputs(self, tables: Correlation) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor], Tensor]:
        """Each model's correlation and energy, [frames, delays, directions]; and the paths' static gains."""
        setup = self.snapshot.setup
        rows = torch.cat([self.responses.to(torch.complex64) @ tables.dynamic, tables.static_profile[:, None]], 1)
        dynamic, static_gain = self.directions.beamform(rows.unflatten(-1, setup.ris_shape)).split(len(self.delays), 1)
        static_energy = power(static_gain)
        # The floor stands above float32's rounding of the difference, which is all that a fixed profile leaves.
        floor = 1e-5 * self.energy.mean(-1)[:, None, None] + 1e-30
        dynamic_energy = (self.energy[:, None] - static_energy).clamp_min(floor)
        static = (self.projected @ tables.static_data.conj()[..., None]).to(torch.complex64)
        energy = torch.addcmul(dynamic_energy, self.projected_energy[..., None], static_energy)
        return (torch.addcmul(dynamic, static, static_gain), energy), (dynamic, dynamic_energy), static_gain

    def peaks(self, tables: Correlation, range_rate: float, count: int) -> tuple[Tensor, Tensor]:
        """The states and the scores of both models' peaks, for a RIS path of this range rate."""
        setup, (whole, (dynamic, dynamic_energy), static_gain) = self.snapshot.setup, self.outputs(tables)
        favour = 1 + _TIE_BREAK * self.beampattern
        two_path = self._highest(*whole, [(count, favour)])
        # In the middle of a beam the dynamic component's peak is narrower than the grid. Weighting by the
        # beampattern finds it all the same.
        with_echoes = self._highest(dynamic, dynamic_energy, [(1, favour), (count - 1, self.beampattern)])
        peaks = _Peaks(*(torch.cat(part, 1) for part in zip(two_path, with_echoes, strict=True)))

        state = self.snapshot.focus.new_zeros(*peaks.score.shape, state_size(setup))
        static_amplitude = peaks.gain * static_gain[:, 0].gather(1, peaks.direction)
        state[..., DIRECT_DELAY] = self._direct_delay(tables, static_amplitude, peaks.delay)
        state[..., RIS_DELAY] = self.delays[peaks.delay]
        state[..., RIS_RATE] = range_rate
        cosines = self.directions.cosines.take_along_dim(peaks.direction[..., None], 1)
        state[..., COSINES] = within_half_space(setup, cosines)
        return state, peaks.score

    def _highest(self, correlation: Tensor, energy: Tensor, picks: list[tuple[int, Tensor]]) -> _Peaks:
        """The highest peaks in distinct directions. Each pick is how many, and a weight for each direction."""
        scores = power(correlation).div_(energy)
        best = scores.amax(1) * self.directions.visible
        picked = [self.directions.local_maxima(best * weight).topk(count) for count, weight in picks]
        score, direction = (torch.cat(part, 1) for part in zip(*picked, strict=True))
        along_delay = direction[:, None]
        delay = scores.take_along_dim(along_delay, 2).argmax(1)
        gains = correlation.take_along_dim(along_delay, 2) / energy.take_along_dim(along_delay, 2)
        return _Peaks(score, direction, delay, gains.gather(1, delay[:, None])[:, 0].conj())

    def _direct_delay(self, tables: Correlation, static_amplitude: Tensor, delay: Tensor) -> Tensor:
        """Delay of the direct path in metres: the peak of the static delay profile, less each candidate's RIS path."""
        ris_path = static_amplitude[..., None] * self.responses.take_along_dim(delay[..., None], 1)
        heights = power((tables.static_data[:, None] - ris_path) @ self.direct_responses.mH).sqrt()
        peak = heights.argmax(-1)
        return self.direct_delays[peak] + parabola_peak(heights, peak) * self.delay_step
