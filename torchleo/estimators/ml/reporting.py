"""From a fitted state to a Fix."""

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.core.phases import wrap
from torchleo.estimators.fix import Fix, Status, flagged
from torchleo.estimators.ml.diagnosis import Diagnosis
from torchleo.estimators.ml.fitting import Fit
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.geometry.directions import angles, dot
from torchleo.geometry.surface import direction_from
from torchleo.model.information import InverseInformation
from torchleo.model.parameters import ChannelParameters
from torchleo.model.rays import Rays, cast_rays
from torchleo.model.state import (
    COSINES,
    DELAYS,
    DIRECT_DELAY,
    DIRECT_RATE,
    RATES,
    RIS_DELAY,
    position_of,
    sensitivity,
    velocity_of,
)
from torchleo.signal.snapshot import Snapshot, path_constant


def scaled_information(fit: Fit, diagnosis: Diagnosis) -> tuple[Tensor, Tensor]:
    """Fisher information on each state of `fit`, and its diagonal were the gains known."""
    scale = (2 / diagnosis.effective_noise)[:, None, None]
    added = torch.zeros_like(fit.known_gain_information)
    added[..., DIRECT_DELAY] = (fit.weight < 1) / diagnosis.direct_delay_variance[:, None]
    return fit.information * scale[..., None] + added.diag_embed(), fit.known_gain_information * scale + added


def clocks(
    snapshot: Snapshot, state: Float64[Tensor, "frames points state"], rays: Rays, velocity: Tensor
) -> tuple[Float64[Tensor, "frames points"], Float64[Tensor, "frames points"]]:
    """Clock bias and CFO: what the direct path shows beyond its geometry."""
    numerology = snapshot.setup.numerology
    doppler = snapshot.doppler[:, None] + (state[..., DIRECT_RATE] - dot(velocity, rays.skyward)) / SPEED_OF_LIGHT
    delay = snapshot.delay[:, None] + (state[..., DIRECT_DELAY] - rays.direct_length) / SPEED_OF_LIGHT
    clock_bias = wrap(delay + doppler * numerology.mid_time, 1 / numerology.subcarrier_spacing_hz)
    return clock_bias, doppler - rays.direct_rate / SPEED_OF_LIGHT


def channel_parameters(snapshot: Snapshot, state: Float64[Tensor, "frames state"]) -> ChannelParameters:
    """A state in the units that users read."""
    doppler = snapshot.doppler[:, None] + state[:, RATES] / SPEED_OF_LIGHT
    delay = snapshot.delay[:, None] + state[:, DELAYS] / SPEED_OF_LIGHT + doppler * snapshot.setup.numerology.mid_time
    azimuth, elevation = angles(direction_from(state[:, COSINES]))
    return ChannelParameters(delay[:, 0], delay[:, 1], doppler[:, 0], doppler[:, 1], azimuth, elevation)


def report(snapshot: Snapshot, fit: Fit, diagnosis: Diagnosis, newton_step: Tensor) -> Fix:
    """The fix of each frame's single fit, with the inverse Fisher information there as its covariance."""
    setup, state = snapshot.setup, fit.state
    position = position_of(setup, state)
    rays = cast_rays(setup, position)
    velocity = velocity_of(setup, state, rays)
    slopes = sensitivity(setup, rays, velocity)
    information, known_gain_information = scaled_information(fit, diagnosis)
    covariance = InverseInformation.of(information, known_gain_information, slopes.of_state).covariance(slopes.of_user)[
        :, 0
    ]
    spread = covariance.diagonal(dim1=-2, dim2=-1)[:, :3].sum(-1).sqrt()
    extra_path = (state[..., RIS_DELAY] - state[..., DIRECT_DELAY])[:, 0]
    # Past half the distance, the linear picture behind the covariance no longer holds.
    degenerate = ~(spread < 0.5 * rays.distance[:, 0]) | (
        (rays.extra_path[:, 0] - extra_path).abs() > 0.05 * extra_path
    )
    sigmas_to_go = (newton_step[..., None, :] @ information @ newton_step[..., None])[:, 0, 0, 0]
    status = flagged(diagnosis.status, [(degenerate, Status.DEGENERATE), (sigmas_to_go > 1, Status.NOT_CONVERGED)])
    says_nothing = ~diagnosis.detected | (status == Status.NO_DIRECT_PATH) | (status == Status.DEGENERATE)
    covariance = covariance.masked_fill(says_nothing[:, None, None], torch.inf)
    clock_bias, cfo = clocks(snapshot, state, rays, velocity)
    constant = path_constant(setup.numerology, state[:, 0, DELAYS], state[:, 0, RATES])
    return Fix(
        position=position[:, 0],
        clock_bias=clock_bias[:, 0],
        cfo=cfo[:, 0],
        covariance=covariance[:, :3, :3],
        clock_bias_std=covariance[:, 3, 3].sqrt() / SPEED_OF_LIGHT,
        cfo_std=(covariance[:, 4, 4] + diagnosis.drift_rate_variance).sqrt() / SPEED_OF_LIGHT,
        status=status,
        channel=channel_parameters(snapshot, state[:, 0]),
        gains=fit.gains[:, 0] / (constant * snapshot.scale[:, None]),
    )


def nan_where_not_finite(fix: Fix) -> Fix:
    """`fix`, with NaN for the frames whose samples were not finite."""
    blank = Fix.from_position(torch.full_like(fix.position, torch.nan), torch.full_like(fix.covariance, torch.inf))
    return fix.where(fix.status != Status.NON_FINITE, blank.replace(status=fix.status))
