"""Likelihood-ratio tests between the stated reading of a frame and the others."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Iterable

import torch
from torch import Tensor

from torchleo.core.errors import InputError, InputWarning
from torchleo.core.phases import power
from torchleo.estimators.ml.estimator import Iterations, solve
from torchleo.estimators.ml.solution import Solution
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.io.conventions.readings import Reading
from torchleo.model.rays import satellite_to_ris
from torchleo.receiver.acquisition import acquire, check_estimable, narrowly_searched
from torchleo.receiver.fine_synchronisation import cfo_limit
from torchleo.signal.frames import Frames
from torchleo.signal.snapshot import Snapshot

# In units of the noise. Chance gains this much less than once in 10⁶.
_SIGNIFICANT = 30.0
# A reading whose direct path is weaker than this share of the stated one's is not worth a full fit.
_WORTH_A_FIT = 0.97
# Echoes let a wrong order of the subcarriers gain some of the direct path's energy, but not this factor.
_FAR_STRONGER = 1.5
# Among several paths of like strength, two readings may lock to different ones. So one path must hold this share.
_DOMINANT = 0.7
# Up to 26 dB acquisition may miss a path under one reading and find it under another. This is 30 dB.
_SURELY_ACQUIRED = 1000.0
# What a surface's flaws may leave of the RIS path's energy, for another reading to fit by chance.
_RIS_SHARE = 0.05
# In subcarrier spacings: how far phase noise may set the Doppler within the symbols apart from that between them.
_DOPPLER_SLACK = 0.01


class Evidence:
    """What one reading explains of a frame, as energies in the unit of the samples. Each is worked out when asked."""

    def __init__(self, frame: Frames) -> None:
        self.frame = frame
        snapshot = acquire(narrowly_searched(frame))
        self.direct, self.doppler = _direct_energy(snapshot), float(snapshot.doppler)
        """Of the strongest static path."""

    @functools.cached_property
    def _solution(self) -> Solution:
        return solve(self._snapshot, Iterations())

    @functools.cached_property
    def _snapshot(self) -> Snapshot:
        return acquire(self.frame)

    @property
    def noise(self) -> float:
        """The noise variance."""
        return _unscaled(self._solution.diagnosis.noise, self._snapshot)

    @property
    def echoes(self) -> float:
        """What the two paths leave of the static component, beyond the noise."""
        residual = _unscaled(power(self._solution.best.static_residual).sum(), self._snapshot)
        return max(0.0, residual - self._snapshot.bands.size * self.noise)

    @property
    def ris(self) -> float:
        """What the RIS path explains of the dynamic component."""
        snapshot, best = self._solution.snapshot, self._solution.best
        data = snapshot.data.to(torch.complex128)
        left = best.cost[0, 0] - best.weight[0, 0] * power(best.static_residual).sum()
        return _unscaled(power(data - snapshot.bands.static_part(data)).sum() - left, snapshot)

    @property
    def fluctuation(self) -> float:
        """What the two paths leave of the dynamic component, beyond the noise."""
        snapshot = self._snapshot
        data = snapshot.data.to(torch.complex128)
        noise = float(snapshot.bands.dimensions(snapshot.device).dynamic) * self.noise
        return _unscaled(power(data - snapshot.bands.static_part(data)).sum(), snapshot) - self.ris - noise

    @property
    def has_a_dominant_path(self) -> bool:
        """Whether the strongest static path holds most of the signal, and is too strong for acquisition to miss."""
        if self.direct < _SURELY_ACQUIRED * self.noise:
            return False
        snapshot = self._snapshot
        cells = float(sum(snapshot.bands.dimensions(snapshot.device)[1:]))
        return _direct_energy(snapshot) > _DOMINANT * (
            _unscaled(power(snapshot.data).sum(), snapshot) - cells * self.noise
        )


def check_conventions(frame: Frames, readings: Iterable[Reading], name: str, warn_if_unsure: bool = False) -> None:
    """Refuse a frame that another reading explains clearly better. One that cannot be located at all passes."""
    if not _is_estimable(frame):
        frame = narrowly_searched(frame)
        if not _is_estimable(frame):
            return
    stated, search = Evidence(frame), frame.setup.search
    others = [(Evidence(one.frame.replace(setup=one.frame.setup.replace(search=search))), one) for one in readings]
    for other, reading in sorted(others, key=lambda pair: -pair[0].direct):
        if (_has_the_better_doppler if reading.shifts_cfo else _has_the_better_spectrum)(other, stated):
            # A CFO past the search limit also leaves the Doppler within the symbols unexplained.
            wider = Evidence(_with_wider_cfo_search(frame))
            if not wider.direct > other.direct:
                raise InputError(f"does not fit the conventions that it states: {reading.advice}")
            message = f"{name}: its CFO is past the search limit of {search.max_cfo_ppm:g} ppm; raise max_cfo_ppm"
            warnings.warn(message, InputWarning, stacklevel=2)
            return
    if warn_if_unsure:
        _warn_if_it_may_be_centred(stated, others, name)


def _has_the_better_doppler(other: Evidence, stated: Evidence) -> bool:
    """Demodulating with a Doppler that is δ subcarriers off loses (πδ)²/3 of a path to inter-carrier interference."""
    setup, numerology = stated.frame.setup, stated.frame.setup.numerology
    # Real subcarriers each have their own Doppler shift. On average it is this far from that of subcarrier 0.
    own_error = numerology.subcarriers / 2 * abs(float(satellite_to_ris(setup)[1])) * (not numerology.centred)
    error = 1.2 * own_error + _DOPPLER_SLACK
    shift = abs(other.doppler - stated.doppler) * numerology.rf_hz / numerology.subcarrier_spacing_hz
    # The last term is for rounding, and for the error of the synchronisation.
    by_model_error = math.pi**2 / 3 * (error**2 - max(0.0, error - shift) ** 2) + 1e-4
    gained = other.direct * (1 - by_model_error) - stated.direct
    if not (gained > 0 and gained > _SIGNIFICANT * other.noise and other.has_a_dominant_path):
        return False
    # Other prefixes give the phase a pattern, which phase noise can match in part. So they must explain most of it.
    return other.frame.setup.numerology == numerology or gained > other.fluctuation


def _has_the_better_spectrum(other: Evidence, stated: Evidence) -> bool:
    """With the halves of the band swapped, a path has a jump of phase between them: it may be small for either one."""
    if not other.direct > _WORTH_A_FIT * stated.direct or not other.has_a_dominant_path:
        return False
    significant = _SIGNIFICANT * other.noise
    if other.direct > _FAR_STRONGER * stated.direct + significant:
        return True
    gained, margin = other.ris - stated.ris, significant + _RIS_SHARE * other.ris
    return gained > margin or (gained > -margin and stated.echoes > 4 * (other.echoes + significant))


def _warn_if_it_may_be_centred(stated: Evidence, others: list[tuple[Evidence, Reading]], name: str) -> None:
    """Most real transmitters are, so here the stated reading needs evidence too."""
    cell = stated.frame.setup.numerology.rate_cell / SPEED_OF_LIGHT
    for other, reading in others:
        matters = reading.only_centred and abs(other.doppler - stated.doppler) > 0.01 * cell
        if matters and other.direct > _WORTH_A_FIT * stated.direct and not _has_the_better_doppler(stated, other):
            message = f"{name}: the signal cannot tell whether {reading.advice} if so, or the CFO is wrong"
            warnings.warn(message, InputWarning, stacklevel=3)


def holds_ici(without: Frames, with_ici: Frames) -> bool:
    """Whether a spectrum holds inter-carrier interference: the direct path is then stronger if that is undone."""
    setup, numerology = with_ici.setup, with_ici.setup.numerology
    known = float(satellite_to_ris(setup)[1])
    largest_shift = (abs(known) + cfo_limit(setup)) * numerology.rf_hz / numerology.subcarrier_spacing_hz
    if largest_shift < _DOPPLER_SLACK or not _is_estimable(narrowly_searched(with_ici)):
        return False
    first, second = Evidence(without), Evidence(with_ici)
    return second.direct > first.direct and abs(second.doppler - known) <= 1.25 * cfo_limit(setup) + 1e-8


def _is_estimable(frame: Frames) -> bool:
    try:
        check_estimable(frame.setup, frame.grid)
    except InputError:
        return False
    return True


def _with_wider_cfo_search(frame: Frames) -> Frames:
    """Two subcarriers wider, beyond which no reading finds the direct path at all."""
    numerology, search = frame.setup.numerology, frame.setup.search
    limit = min(search.max_cfo_ppm + 2e6 * numerology.subcarrier_spacing_hz / numerology.rf_hz, 200.0)
    return frame.replace(setup=frame.setup.replace(search=dataclasses.replace(search, max_cfo_ppm=limit)))


def _direct_energy(snapshot: Snapshot) -> float:
    response = snapshot.reference_response()
    matched = (snapshot.bands.to_coordinates(snapshot.data).sum(1, keepdim=True) * response.conj()).sum()
    return _unscaled(power(matched) / snapshot.setup.numerology.symbols, snapshot)


def _unscaled(energy: Tensor, snapshot: Snapshot) -> float:
    return float((energy / power(snapshot.scale)).nan_to_num(0.0, 0.0, 0.0))


def warn_of_ambiguities(frames: Frames, name: str) -> None:
    """Say if the grid leaves the clock bias or the CFO known only modulo less than its limit."""
    setup, grid, numerology = frames.setup, frames.grid, frames.setup.numerology
    period = 1 / (grid.comb * numerology.subcarrier_spacing_hz)
    if grid.comb > 1 and (setup.prior is None or float(setup.prior.max_clock_bias.max()) > period / 2):
        cause = f"the pilots lie on a comb of one subcarrier in {grid.comb}"
        warnings.warn(
            f"{name}: {cause}, so the clock bias is known only modulo {period:.4g} s", InputWarning, stacklevel=2
        )
    period = grid.doppler_period / (numerology.mean_hz * numerology.symbol_period)
    if not numerology.ici and cfo_limit(setup) > period / 2:
        message = f"{name}: channel estimates at this symbol rate tell the CFO only modulo {1e6 * period:.3g} ppm"
        warnings.warn(message, InputWarning, stacklevel=2)
