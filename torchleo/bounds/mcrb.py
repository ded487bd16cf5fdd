"""The misspecified bound, for a receiver whose model is not the true one."""

import os
from collections.abc import Sequence

import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.bounds.bound import Bound, at_amplitude, bound_from, channel_gradients
from torchleo.bounds.crlb import crlb
from torchleo.core.devices import in_chunks
from torchleo.core.phases import power, wrap
from torchleo.core.streams import Stream
from torchleo.estimators.ml.fitting import Fit, Fitter
from torchleo.estimators.ml.joint.user_fit import fit_user
from torchleo.estimators.reporting import channel_parameters, clocks
from torchleo.geometry.constants import SPEED_OF_LIGHT
from torchleo.model.jacobian import gram, normal_equations, per_state
from torchleo.model.parameters import ChannelParameters
from torchleo.model.rays import cast_rays
from torchleo.model.state import sensitivity
from torchleo.scenario.scenario import Scenario
from torchleo.signal.frames import Truth
from torchleo.signal.snapshot import Snapshot
from torchleo.simulator.scene import Scene
from torchleo.simulator.shortcut import snapshots_of
from torchleo.simulator.simulation import Level, draw_channel, frame_stream, paths_of

# From the truth, the fit of a noise-free frame converges in far fewer.
_STEPS = 12
# A step for finite differences: truncation and complex64 rounding then each cost about 1e-4.
_DIFFERENCE_IN_CELLS = 3e-3


@torch.no_grad()
def mcrb(
    scenario: Scenario | str | os.PathLike[str],
    count: int = 1,
    snr_db: Level | None = None,
    seed: int = 0,
    device: torch.device | str | None = "cpu",
    *,
    tx_power_dbm: Level | None = None,
    start: int = 0,
) -> Bound:
    """The misspecified Cramér-Rao bound, with its bias, for a receiver that ignores the scenario's real-world effects.

    The arguments are those of `simulate`, and the result has a bound for each frame that `simulate` would give.

    The receiver assumes only the direct and RIS paths in white noise. It trusts the stated satellite, RIS pose and
    profiles, and has the unknowns of `crlb`. The true signal has all the scenario's effects, as each frame drew them.

    The mean-square error is A⁻¹BA⁻¹ + bbᵀ. The bias b leads from the truth to the nearest best fit of the noise-free
    frame. At that fit, A is the log-likelihood's mean Hessian and B the covariance of its gradient. An estimator that
    learns or removes what the model lacks can do better than this bound.
    """
    scenario = Scenario.load(scenario)
    stream = frame_stream(count, seed, start, device)
    return mcrb_at_levels(scenario, draw_channel(scenario, stream, snr_db, tx_power_dbm), stream, [1.0])[0]


def mcrb_at_levels(scenario: Scenario, scene: Scene, stream: Stream, amplitudes: Sequence[float]) -> list[Bound]:
    """`mcrb` of a scene with its signal multiplied by each amplitude. The bias, and so the fit, is the same at all."""
    snapshot = snapshots_of(scenario, scene, stream, noise=False)
    size = 2 * snapshot.working_bytes
    parts = in_chunks(lambda at: _bounds(snapshot[at], scene.truth[at], amplitudes), len(scene), size, stream.device)
    return [Bound.cat(level) for level in zip(*parts, strict=True)]


def _bounds(snapshot: Snapshot, truth: Truth, amplitudes: Sequence[float]) -> list[Bound]:
    assert truth.clock_bias is not None and truth.cfo is not None and truth.noise_variance is not None
    setup, paths, numerology = snapshot.setup, paths_of(truth), snapshot.setup.numerology
    period = 1 / (numerology.subcarrier_spacing_hz * snapshot.bands.grid.comb)
    velocity = torch.zeros_like(truth.position) if truth.velocity is None else truth.velocity
    delay_m, range_rate = snapshot.direct_path_of(paths)
    start = torch.cat([truth.position, delay_m[:, None], range_rate[:, None], velocity], -1)[:, None]
    fitter = Fitter(snapshot)
    unknowns, fit, _ = fit_user(fitter, start, torch.ones_like(start[..., 0]), _STEPS)
    position, velocity = unknowns[..., :3], unknowns[..., 5:]
    rays = cast_rays(setup, position)
    slopes = sensitivity(setup, rays, velocity)
    free = slopes.of_state[:, 0]
    spread = _sandwich(fitter, fit, free) * (truth.noise_variance * power(snapshot.scale) / 2)[:, None, None]
    clock_bias, cfo = clocks(snapshot, fit.state, rays, velocity)
    clock_errors = torch.stack([wrap(clock_bias[:, 0] - truth.clock_bias, period), cfo[:, 0] - truth.cfo], -1)
    bias = torch.cat([position[:, 0] - truth.position, SPEED_OF_LIGHT * clock_errors], -1)
    errors = channel_parameters(snapshot, fit.state[:, 0]).minus(ChannelParameters.of_truth(setup, truth), period)
    gradients = channel_gradients(rays.departure[:, 0], numerology.mid_time, fit.state.shape[-1]) @ free
    matched = crlb(snapshot, truth)

    def at_level(amplitude: float) -> Bound:
        user = _mean_square(slopes.of_user[:, 0], spread / amplitude**2, bias)
        channel = _mean_square(gradients, spread / amplitude**2, errors.stacked())
        bound = bound_from(user, channel, torch.zeros_like(snapshot.finite))
        return bound.where(matched.cause == 0, at_amplitude(matched, amplitude))

    return [at_level(amplitude) for amplitude in amplitudes]


def _mean_square(gradients: Tensor, spread: Tensor, bias: Tensor) -> Tensor:
    return (gradients @ spread @ gradients.mT + bias[:, :, None] * bias[:, None, :]).nan_to_num(torch.inf, torch.inf)


def _sandwich(
    fitter: Fitter, fit: Fit, free: Float64[Tensor, "frames state free"]
) -> Float64[Tensor, "frames free free"]:
    """A⁻¹BA⁻¹ for σ² = 2, along these directions of the state. The gains' two parts are parameters too."""
    size, bands, gains = fit.state.shape[-1], fitter.snapshot.bands, fit.gains[:, 0]
    paths = gains.shape[-1]
    parts, own = torch.eye(paths, dtype=gains.dtype, device=gains.device), 2 * paths
    parts = torch.cat([parts, 1j * parts], -1)
    to_columns = gains.new_zeros(len(gains), paths + size, own + free.shape[-1])
    to_columns[:, :paths, :own] = parts
    to_columns[:, paths:, own:] = per_state(gains, size)[..., None] * free
    outer = (to_columns.mH @ gram(bands, fitter.jacobian(fit.state))[:, 0] @ to_columns).real

    # A differs from B by the model's curvature along the residual.
    signal = bands.to_sums((fit.slow[:, 0] * gains[..., None]).mT @ fit.band[:, 0])
    residual = bands.to_coordinates(fitter.snapshot.data - signal)
    steps = _DIFFERENCE_IN_CELLS / (free.mT / fitter.cells).abs().amax(-1, keepdim=True)
    moves = free.mT * steps
    states = fit.state + torch.cat([torch.zeros_like(moves[:, :1]), moves, -moves], 1)
    weight = fit.weight.expand(-1, states.shape[1])
    correlation = normal_equations(bands, fitter.jacobian(states), residual, weight).correlation
    ahead, behind = (correlation[:, 1:] @ to_columns[..., own:].conj()).real.chunk(2, 1)
    curvature = torch.zeros_like(outer)
    curvature[:, own:, own:] = (ahead - behind) / (2 * steps)
    curvature[:, :own, own:] = (
        2 * (per_state(parts.mT.contiguous(), size).conj() * correlation[:, :1, paths:]).real @ free
    )
    inverse = torch.linalg.inv_ex(outer - (curvature + curvature.mT) / 2)[0]
    return (inverse @ outer @ inverse.mT)[:, own:, own:]
