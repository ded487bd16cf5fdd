"""What the last layers read beside the heatmap: the strength of the path, what it leaves unexplained, and the prior."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Float64
from torch import Tensor

from torchleo.core.constants import constant
from torchleo.core.phases import orthonormal_pair, power, squared_norm, unit_norm
from torchleo.estimators.prior import PositionPrior
from torchleo.learning.networks.gaussian import Gaussian
from torchleo.learning.networks.v2.regression.grid import Grid
from torchleo.learning.networks.v2.regression.heatmap import excess_amplitude, respond
from torchleo.learning.networks.v2.regression.matched_filter import MatchedFilter
from torchleo.model.geometry_errors import has_geometry_errors
from torchleo.signal.setup import Setup

# Where the static delay profile is read, in resolution cells after the direct path.
_ECHO_DELAYS = (-1.0, 0.0, 0.7, 1.4, 2.1, 3.0, 4.0)
# The standard deviations of the noise's energy that a residual may hold and still count as noise. A judgement.
_NOISE_ALLOWANCE = 5.0
PATH_FEATURES = 9
ECHO_FEATURES = 2 * len(_ECHO_DELAYS) + 2
PRIOR_FEATURES = 6 + 3 + 12 + 4


class Context(NamedTuple):
    """Of an estimate of both paths. The features are at about unit size."""

    path: Float[Tensor, "frames path_features"]
    echoes: Float[Tensor, "frames echo_features"]
    conditions: dict[str, Tensor]
    """Those of the training range."""

    @classmethod
    def of(cls, matched_filter: MatchedFilter, paths: Float64[Tensor, "frames 4"]) -> "Context":
        """For this delay of the direct path, followed by the RIS path's coordinates."""
        snapshot, static, noise = matched_filter.snapshot, matched_filter.static[:, None], matched_filter.noise
        setup, direct_delay = snapshot.setup, paths[:, 0]
        assert setup.prior is not None
        response = respond(matched_filter, Grid(paths[:, 1:], paths[:, 1:], (1, 1, 1)), direct_delay)[0]
        snr, expected = response.snr[:, 0, 0], response.expected_snr[:, 0, 0]

        basis = matched_filter.direct_path(direct_delay)[0]
        left = static - response.static_gain * snapshot.band_response(paths[:, 1:2])
        along = left @ basis.mH
        residual, direct_energy = left - along @ basis, power(along[:, 0, 0]) + noise
        misfit = squared_norm(residual[:, 0]) / (noise * snapshot.bands.size)
        echo_share = (misfit - 1).clamp_min(0) * snapshot.bands.size * noise / direct_energy
        delays_m = direct_delay[:, None] + constant(_ECHO_DELAYS, snapshot.device) * setup.numerology.range_cell
        profile = (residual @ unit_norm(snapshot.band_response(delays_m)).mH * along[..., :1].conj())[:, 0]

        excess = excess_amplitude(snr, expected, setup.prior.gain_uncertainty)
        unexplained, spread = _unexplained_energy(matched_filter, paths, response.dynamic_snr[:, 0, 0])
        unexplained_share = (unexplained - _NOISE_ALLOWANCE * spread).clamp_min(0) / (1 + snr)
        path = [
            snr.log1p() / 3,
            snr.clamp_max(30) / 10,
            expected.log1p() / 3,
            excess.asinh(),
            (unexplained / spread).asinh() / 2,
            (30 * unexplained_share).log1p() / 2,
            misfit.log1p() / 3,
            setup.prior.gain_uncertainty,
            torch.full_like(snr, setup.expects_echoes),
        ]
        echoes = [
            (30 * torch.view_as_real(profile / direct_energy[:, None]).flatten(1)).asinh(),
            (1e4 * echo_share).log1p()[:, None] / 3,
            setup.incidence[:, 2:],
        ]
        conditions = {
            "unexpected_misfit": misfit * (not setup.expects_echoes),
            "echo_share": echo_share,
            "unexplained_share": unexplained_share,
            "uncertain_geometry": torch.full_like(snr, has_geometry_errors(setup)),
            "ground_bounce": torch.full_like(snr, setup.ground_height is not None),
        }
        return cls(torch.stack(path, -1).float(), torch.cat(echoes, -1).float(), conditions)


def _unexplained_energy(
    matched_filter: MatchedFilter, paths: Float64[Tensor, "frames 4"], explained: Float64[Tensor, " frames"]
) -> tuple[Float64[Tensor, " frames"], float]:
    """The dynamic energy at both paths' delays that is neither the RIS path nor noise, and the noise's spread.

    Faulty elements leave such energy at the RIS path's delay, and phase noise at the direct path's.
    """
    snapshot = matched_filter.snapshot
    basis = torch.stack(orthonormal_pair(*snapshot.band_response(paths[:, :2]).unbind(1)), 1)
    # Each delay has lost two degrees of freedom: the static component, and the linear trend.
    freedom = 2 * max(1, snapshot.setup.numerology.symbols - 2)
    return matched_filter.dynamic_energy(basis).sum(1) - explained - freedom, math.sqrt(freedom)


def beyond_prior(setup: Setup, estimate: Gaussian) -> Float64[Tensor, " frames"]:
    """How far an estimate lies outside the prior's box, in its standard deviations."""
    position, deviation = estimate.mean[:, None, :3], torch.linalg.vector_norm(estimate.root[:, None, :3], dim=-1)
    return ((position - PositionPrior.of(setup).nearest(position)).abs() / deviation).amax((1, 2))


def prior_features(setup: Setup, estimate: Gaussian) -> Float[Tensor, "frames prior_features"]:
    """The prior's walls and centre as an estimate sees them: in its standard deviations, and along its own axes."""
    prior, position, root = PositionPrior.of(setup), estimate.mean[:, None, :3], estimate.root[:, :3]
    deviation = torch.linalg.vector_norm(root, dim=-1)[:, None]
    walls = torch.cat([position - prior.low, prior.high - position], 1) / deviation
    to_centre = (prior.centre - position) * deviation / (prior.sigma.square() + deviation.square())
    axes, push = root / deviation.mT, torch.nn.functional.softplus(-walls)
    pull = (push[:, :1] - push[:, 1:] + to_centre) @ axes
    return torch.cat([one.flatten(1) for one in ((walls / 2).tanh(), to_centre, axes, pull.asinh())], -1).float()
