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

from torchleo.core.batch import less_product
from torchleo.core.constants import constant, index_column
from torchleo.core.peaks import parabola_peak
from torchleo.core.phases import orthonormal_pair, power, power_of_spent, squared_norm, unit_norm
from torchleo.estimators.correlation import Correlation, Correlator, dynamic_part, energy_table_of
from torchleo.estimators.ml.peaks.directions import GRID_STEP, DirectionGrid, inside_unit_circle
from torchleo.geometry.surface import steering
from torchleo.model.layout import state_size
from torchleo.model.state import COSINES, CURVATURE, DELAYS, RIS_RATE
from torchleo.model.wavefront import profile_for_search, search_curvatures
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot

# In resolution cells. A path midway between two Dopplers loses 0.9 dB.
_RATE_STEP = 0.5
# Radians a second at which a satellite 500 km up crosses the sky. Times a distance, it is a difference of range rates.
_FASTEST_TURN = 0.0153
# Among directions that fit equally well, the one that gets the most energy wins by this share of its score.
_TIE_BREAK = 1e-3


class Tables(NamedTuple):
    """What a search over the directions reads, for the profiles as one lens focuses them."""

    profile: Complex64[Tensor, "frames symbols elements"]
    correlation: Correlation
    energy: Complex64[Tensor, "frames x_lags z_lags"]

    @classmethod
    def of(cls, snapshot: Snapshot, profile: Complex64[Tensor, "frames symbols elements"]) -> "Tables":
        """At the snapshot's own Doppler."""
        return cls(profile, Correlator(snapshot)(profile), energy_table_of(snapshot, profile))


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
    setup, device, frames = snapshot.setup, snapshot.device, index_column(len(snapshot), snapshot.device)
    matched_filter = MatchedFilter(snapshot, directions, reference_may_be_later)
    correlator = matched_filter.correlator
    step, reach = _RATE_STEP * setup.numerology.rate_cell, doppler_steps(setup)
    tried, found = [], []
    for curvature in search_curvatures(setup):
        profile = profile_for_search(setup, curvature)
        tables = Tables(profile, correlator(profile), energy_table_of(snapshot, profile))
        energy = matched_filter.beampattern(tables.energy)
        weights = _peak_weights(energy, directions)
        for range_rate in (index * step for index in range(-reach, reach + 1)):
            correlation = correlator(profile, constant((range_rate,), device)) if range_rate else tables.correlation
            rows = matched_filter.along_delay(correlation)
            tried.append((range_rate, curvature))
            found.append((matched_filter.maps(rows, energy).mul_(weights), rows, energy))

    # Each direction is taken at the Doppler and the focus where it is highest.
    maps, rows, energy = (
        torch.stack(part, 1) if len(found) > 1 else part[0][:, None] for part in zip(*found, strict=True)
    )
    of_peak = constant((0,) * count + (1,) + (2,) * (count - 1), device, torch.int64)
    rank = constant((*range(count), 0, *range(count - 1)), device, torch.int64)
    direction = directions.local_maxima(maps.amax(1)).topk(count).indices[:, of_peak, rank]
    chosen = maps[frames, :, of_peak, direction].argmax(-1)

    state = snapshot.focus.new_zeros(*direction.shape, state_size(setup))
    cosines = directions.cosines[frames, direction]
    steered = rows[frames, chosen] @ steering(setup.ris_shape, setup.spatial_frequency(cosines))[..., None]
    state[..., DELAYS] = matched_filter.delays_of(steered[..., 0], energy[frames, chosen, direction], count)
    state[..., COSINES] = inside_unit_circle(cosines)
    if len(tried) > 1:
        state[..., RIS_RATE], curvatures = constant(tuple(tried), device)[chosen].unbind(-1)
        if setup.near_field:
            # Off the normal the surface is foreshortened, so the same lens focuses nearer.
            state[..., CURVATURE] = curvatures / (1 - state[..., COSINES].square().sum(-1) / 2)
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
        projected = less_product(self.responses, self.responses @ nuisance.mH, nuisance)
        self.correlator = Correlator(snapshot)
        self.static_data = self.correlator.static
        self.static = (projected @ self.static_data.conj()[..., None])[..., 0].to(torch.complex64)
        self.static_share = squared_norm(projected).float()
        """The energy that a unit static component at each delay has beside the nuisance; `static`, its correlation."""

    def beampattern(self, energy_table: Tensor) -> Float[Tensor, "frames directions"]:
        """The energy that the profiles send in each direction."""
        return self.directions.beamform(energy_table).real.clamp_min(0)

    def along_delay(self, tables: Correlation) -> Complex64[Tensor, "frames rows elements"]:
        """The dynamic component's correlation with each element at each delay; then the profiles' static component."""
        return torch.cat([self._single_responses @ tables.dynamic, tables.static_profile[:, None]], 1)

    def scores(self, rows: Tensor, energy: Float[Tensor, "frames directions"]) -> tuple[Tensor, Tensor]:
        """Under the two-path model and the echo model, [frames, delays, directions], from `along_delay`."""
        dynamic, static_gain = self.directions.beamform(rows.unflatten(-1, self.shape)).split(len(self.delays), 1)
        static_energy = power(static_gain)
        dynamic_energy = dynamic_part(energy[:, None], static_energy)
        whole = dynamic.addcmul(self.static[..., None], static_gain)
        whole_energy = dynamic_energy.addcmul(self.static_share[..., None], static_energy)
        return power_of_spent(whole).div_(whole_energy), power_of_spent(dynamic).div_(dynamic_energy)

    def maps(self, rows: Tensor, energy: Tensor) -> Float[Tensor, "frames 3 directions"]:
        """The highest score over the delays, for each of the `_peak_weights`."""
        of_two_paths, with_echoes = (one.amax(1) for one in self.scores(rows, energy))
        return torch.stack([of_two_paths, with_echoes, with_echoes], 1)

    def delays_of(
        self, steered: Complex64[Tensor, "frames peaks rows"], energy: Float[Tensor, "frames peaks"], count: int
    ) -> Float64[Tensor, "frames peaks 2"]:
        """Of both paths, from `along_delay` in each peak's direction. The first `count` are the two-path model's.

        The direct path's is the peak of the static delay profile, less the candidate's RIS path.
        """
        dynamic, static_gain = steered.split(len(self.delays), -1)
        static_energy = power(static_gain)
        of_two_paths = constant(((1,),) * count + ((0,),) * count, energy.device, energy.dtype)
        correlation = dynamic.addcmul(self.static[:, None], static_gain * of_two_paths)
        dynamic_energy = dynamic_part(energy[..., None], static_energy)
        gains = correlation.conj() / dynamic_energy.addcmul(self.static_share[:, None], static_energy * of_two_paths)
        delay = (gains * correlation).real.argmax(-1)

        ris_response = self.responses[index_column(len(delay), delay.device), delay]
        static_amplitude = gains.gather(-1, delay[..., None]) * static_gain
        left = self.static_data[:, None].addcmul(static_amplitude, ris_response, value=-1)
        heights = (left @ self.direct_responses.mH).abs()
        peak = heights.argmax(-1)
        direct_delay = self.direct_delays[peak].add(parabola_peak(heights, peak), alpha=self.delay_step)
        return torch.stack([direct_delay, self.delays[delay]], -1)
