"""A covariance and a status for an estimate that came with neither."""

import torch

from torchleo.channel.snapshot import Snapshot
from torchleo.core.phases import wrap
from torchleo.estimators.diagnosis import diagnose
from torchleo.estimators.fitting import Fitter
from torchleo.estimators.fix import Fix, Status, flagged
from torchleo.estimators.reporting import blanked, report
from torchleo.estimators.search import within_half_space
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.directions import unit_vector
from torchleo.geometry.surface import cosines_of
from torchleo.model.state import COSINES, LAGS, RATES, state_size

_STEPS = 6
_FAR_IN_CELLS = 0.25


def vet(snapshot: Snapshot, fix: Fix) -> Fix:
    """`fix` with its estimates untouched, judged by the nearest maximum of the likelihood.

    It gets that maximum's status, and its covariance plus the square of the distance to it.
    """
    setup, channel = snapshot.setup, fix.channel
    numerology = setup.numerology
    doppler = torch.stack([channel.direct_doppler, channel.ris_doppler], -1)
    delay = torch.stack([channel.direct_delay, channel.ris_delay], -1) - doppler * numerology.mid_time
    state = delay.new_zeros(len(fix), state_size(setup))
    state[:, LAGS] = SPEED_OF_LIGHT * (delay - snapshot.delay[:, None])
    state[:, RATES] = SPEED_OF_LIGHT * (doppler - snapshot.doppler[:, None])
    state[:, COSINES] = within_half_space(cosines_of(unit_vector(channel.azimuth, channel.elevation)))
    state = state.nan_to_num(0.0, 0.0, 0.0)[:, None]
    fitter = Fitter(snapshot)
    fit = fitter.polish(state, torch.ones_like(state[..., 0]), _STEPS)
    nearest = report(snapshot, fit, diagnose(snapshot, fit), fitter.newton_step(fit, 0.0))
    offset = fix.position - nearest.position
    far = ~(torch.linalg.vector_norm(offset, dim=-1) < _FAR_IN_CELLS * numerology.range_cell)
    clock_offset = wrap(fix.clock_bias - nearest.clock_bias, 1 / numerology.subcarrier_spacing_hz)
    return blanked(
        fix.replace(
            covariance=nearest.covariance + offset[:, :, None] * offset[:, None, :],
            clock_bias_std=nearest.clock_bias_std.hypot(clock_offset),
            cfo_std=nearest.cfo_std.hypot(fix.cfo - nearest.cfo),
            status=flagged(nearest.status, [(far, Status.NOT_CONVERGED)]),
        )
    )
