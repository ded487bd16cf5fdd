"""The grid search for the RIS path: a matched filter over delay and direction.

It is repeated over the Doppler if the user may move, and over the wavefront's curvature in the near field.

Each point scores |⟨path, data⟩|² / ‖path‖², with the nuisance paths projected out of both. Under the *two-path model*
the nuisance is the direct path. Under the *echo model* it is the whole static component, whatever caused it.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Complex64, Float, Float64
from torch import Tensor

from torchleo.core.constants import constant, index_column
from torchleo.core.peaks import parabola_peak
from torchleo.core.phases import orthonormal_pair, power, squared_norm, unit_norm
from torchleo.estimators.correlation import Correlation, correlate, dynamic_part, energy_table_of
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


class _Peaks(NamedTuple):
    """Each [frames, peaks]."""

    score: Tensor
    direction: Tensor
    """An index into the grid of directions."""
    delay: Tensor
    """An index into the grid of delays."""
    static_amplitude: Tensor
    """Of the path's static component."""


class Tables(NamedTuple):
    """What a search over the directions reads, for the profiles as one lens focuses them."""

    profile: Complex64[Tensor, "frames symbols elements"]
    correlation: Correlation
    energy: Complex64[Tensor, "frames x_lags z_lags"]

    @classmethod
    def of(cls, snapshot: Snapshot, profile: Complex64[Tensor, "frames symbols elements"]) -> "Tables":
        """At the snapshot's own Doppler."""
        return cls(profile, correlate(snapshot, profile), energy_table_of(snapshot, profile))


def doppler_steps(setup: Setup) -> int:
    """How far the search goes to each side of the direct path's Doppler, in steps.

    A user who moves shifts the RIS path's. So does the satellite, for one who is hundreds of metres from the surface.
    """
    step = _RATE_STEP * setup.numerology.rate_cell
    from_satellite = 0.0 if setup.tx_on_ground else _FASTEST_TURN * setup.search.max_extra_path / 2
    return math.ceil(2 * setup.search.max_speed / step) + math.floor(from_satellite / step)


def grid_search(
    snapshot: Snapshot, directions: DirectionGrid, count: int, reference_may_be_later: bool = False
) -> tuple[Float64[Tensor, "frames peaks state"], Tables]:
    """`count` starts for each model, and the last tables that were searched.

    The two-path model's come first, at its highest peaks. The echo model's are at its highest peak, and then at the
    highest after weighting by the beampattern of the profiles.
    Without a direct path, the snapshot's reference may be the path of another surface, and later than this one's.
    """
    setup, device = snapshot.setup, snapshot.device
    matched_filter = MatchedFilter(snapshot, directions, reference_may_be_later)
    step, reach = _RATE_STEP * setup.numerology.rate_cell, doppler_steps(setup)
    tried, found = [], []
    for curvature in search_curvatures(setup):
        tables = Tables.of(snapshot, profile_for_search(setup, curvature))
        energy = matched_filter.beampattern(tables.energy)
        weights = _peak_weights(energy, directions)
        for range_rate in (index * step for index in range(-reach, reach + 1)):
            correlation = tables.correlation
            if range_rate:
                correlation = correlate(snapshot, tables.profile, constant(((0.0, range_rate),), device))
            tried.append((range_rate, curvature))
            found.append(matched_filter.peaks(correlation, energy, weights, count))
    peaks, chosen = found[0], constant(tuple(tried), device).expand(len(snapshot), -1, -1)
    if len(found) > 1:
        # Each kind of peak is taken at the Doppler and the focus where it is highest.
        parts = [torch.stack(part, 1) for part in zip(*found, strict=True)]
        highest = parts[0].argmax(1, keepdim=True)
        peaks, chosen = _Peaks(*(part.gather(1, highest)[:, 0] for part in parts)), chosen[0][highest[:, 0]]

    state = snapshot.focus.new_zeros(*peaks.score.shape, state_size(setup))
    cosines = within_half_space(setup, directions.cosines[index_column(len(snapshot), device), peaks.direction])
    state[..., DIRECT_DELAY] = matched_filter.direct_delay(tables.correlation.static_data, peaks)
    state[..., RIS_DELAY], state[..., COSINES] = matched_filter.delays[peaks.delay], cosines
    if reach:
        state[..., RIS_RATE] = chosen[..., 0]
    if setup.near_field:
        # Off the normal the surface is foreshortened, so the same lens focuses nearer.
        state[..., CURVATURE] = chosen[..., 1] / (1 - cosines.square().sum(-1) / 2)
    return state, tables


def _peak_weights(energy: Tensor, directions: DirectionGrid) -> Float[Tensor, "frames 3 directions"]:
    """For the two-path model's peaks, the echo model's highest, and its others.

    In the middle of a beam the dynamic component's peak is narrower than the grid. Weighting by the beampattern finds
    it all the same.
    """
    beampattern = (energy / energy.amax(-1, keepdim=True).clamp_min(1e-30)).sqrt()
    base, share = constant((((1,), (1,), (0,)), ((_TIE_BREAK,), (_TIE_BREAK,), (1,))), energy.device, energy.dtype)
    return base.addcmul(share, beampattern[:, None]) * directions.visible[:, None]


class MatchedFilter:
    """The grids of delays and directions, and all else that stays the same from one Doppler or focus to the next."""

    def __init__(self, snapshot: Snapshot, directions: DirectionGrid, reference_may_be_later: bool) -> None:
        setup, self.directions = snapshot.setup, directions
        self.shape, self.delay_step = setup.ris_shape, GRID_STEP * setup.numerology.range_cell
        steps = math.ceil(setup.search.max_extra_path / self.delay_step)
        # A large surface can outshine the direct path and become the reference, so delays start below zero.
        # So can an echo, within the two cells that fine synchronisation reaches.
        first = -steps if reference_may_be_later else -5 if setup.expects_echoes else -1
        of_ris, of_direct = [index - 0.5 for index in range(first, steps + 2)], range(-steps - 1, 3)
        both = constant(tuple(index * self.delay_step for index in (*of_ris, *of_direct)), snapshot.device)
        sizes, zero = [len(of_ris), len(of_direct)], len(of_ris) + of_direct.index(0)
        responses, slopes = snapshot.bands.response_and_slope(both.expand(len(snapshot), -1), snapshot.focus[:, None])
        self.delays, self.direct_delays = both.split(sizes)
        self.responses, self.direct_responses = unit_norm(responses).split(sizes, 1)
        self._single_responses = self.responses.to(torch.complex64)
        # The direct path's delay is not known exactly either, so its derivative is projected out with it.
        nuisance = torch.stack(orthonormal_pair(responses[:, zero], slopes[:, zero]), 1)
        self.projected = self.responses.baddbmm(self.responses @ nuisance.mH, nuisance, alpha=-1)
        self.projected_energy = squared_norm(self.projected).float()[..., None]

    def beampattern(self, energy_table: Tensor) -> Float[Tensor, "frames directions"]:
        """The energy that the profiles send in each direction."""
        return self.directions.beamform(energy_table).real.clamp_min(0)

    def outputs(
        self, tables: Correlation, energy: Tensor
    ) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor], Tensor]:
        """Each model's correlation and energy, [frames, delays, directions]; and the paths' static gains."""
        rows = torch.cat([self._single_responses @ tables.dynamic, tables.static_profile[:, None]], 1)
        dynamic, static_gain = self.directions.beamform(rows.unflatten(-1, self.shape)).split(len(self.delays), 1)
        static_energy = power(static_gain)
        dynamic_energy = dynamic_part(energy[:, None], static_energy)
        static = (self.projected @ tables.static_data.conj()[..., None]).to(torch.complex64)
        whole = dynamic_energy.addcmul(self.projected_energy, static_energy)
        return (dynamic.addcmul(static, static_gain), whole), (dynamic, dynamic_energy), static_gain

    def peaks(self, tables: Correlation, energy: Tensor, weights: Tensor, count: int) -> _Peaks:
        """`count` peaks of each model in distinct directions, by the `_peak_weights`."""
        (whole, whole_energy), (dynamic, dynamic_energy), static_gain = self.outputs(tables, energy)
        of_two_paths = power(whole).div_(whole_energy).amax(1)
        with_echoes = power(dynamic).amax(1).div_(dynamic_energy[:, 0])
        maps = self.directions.local_maxima(torch.stack([of_two_paths, with_echoes, with_echoes], 1).mul_(weights))
        wanted = constant((*range(count + 1), *range(2 * count, 3 * count - 1)), energy.device, torch.int64)
        score, direction = (part.flatten(1).index_select(1, wanted) for part in maps.topk(count))

        def along_delay(of_two_paths: Tensor, with_echoes: Tensor) -> Tensor:
            pairs = zip((of_two_paths, with_echoes), direction[:, None].chunk(2, -1), strict=True)
            return torch.cat(
                [one.expand_as(whole).gather(2, at.expand(-1, whole.shape[1], -1)) for one, at in pairs], 2
            )

        correlations = along_delay(whole, dynamic)
        gains = correlations.conj() / along_delay(whole_energy, dynamic_energy)
        delay = (gains * correlations).real.argmax(1)
        gain = gains.gather(1, delay[:, None])[:, 0]
        return _Peaks(score, direction, delay, gain * static_gain[:, 0].gather(1, direction))

    def direct_delay(self, static_data: Tensor, peaks: _Peaks) -> Tensor:
        """Delay of the direct path in metres: the peak of the static delay profile, less each candidate's RIS path."""
        ris_response = self.responses[index_column(len(static_data), static_data.device), peaks.delay]
        left = static_data[:, None].addcmul(peaks.static_amplitude[..., None], ris_response, value=-1)
        heights = (left @ self.direct_responses.mH).abs()
        peak = heights.argmax(-1)
        return self.direct_delays[peak].add(parabola_peak(heights, peak), alpha=self.delay_step)
