"""The network that finds the direct path among its echoes: sparse Bayesian learning, unrolled, with learned updates.

In each stage, least squares measures the direct path under the current power-delay profile. A convolutional network
along the delays reads what that leaves, and says what the profile should be and how far to trust the measurement.
"""

import dataclasses
import math

import torch
from jaxtyping import Float, Float64
from torch import Tensor, nn
from torch.nn import functional

from torchleo.core.constants import constant
from torchleo.core.devices import constant_table
from torchleo.core.phases import power, squared_norm
from torchleo.learning.networks.gaussian import zeroed
from torchleo.learning.networks.v2.refinement.channel_inputs import ChannelInputs
from torchleo.learning.networks.v2.refinement.error_model import limited_widening, log_density
from torchleo.learning.networks.v2.refinement.least_squares import EchoGrid, Measurement

_STAGES = 5
# The grid, in cells. It starts where the direct path can be at the earliest, is finest about the strongest path, and
# widens by this share of the distance from there, up to a spacing that still spans all echoes.
_EARLIEST, _FINEST, _WIDENING, _WIDEST = -2.6, 0.07, 0.2, 0.8
_FEATURES_OF_ECHO, _FEATURES_OF_FRAME = 13, 9
# Of an echo's energy over the noise. Weaker ones change nothing, and could never grow back.
_LEAST_LOG_POWER = -5.0
# The first guess of the log odds that the direct path is elsewhere on the grid than least squares has it.
_FIRST_ODDS = -3.0


@dataclasses.dataclass(frozen=True)
class DelayEstimate:
    """The direct path's delay in cells: near the estimate of least squares, or else anywhere on the grid."""

    near: Float64[Tensor, " frames"]
    of_noise: Float64[Tensor, " frames"]
    of_echoes: Float64[Tensor, " frames"]
    """The two parts of the variance of `near`."""
    log_widening: Float64[Tensor, " frames"]
    """Of the echoes' variance, so that a Gaussian's 95% interval holds the error that often."""
    log_odds: Float64[Tensor, " frames"]
    """Of being elsewhere."""
    log_shares: Float64[Tensor, "frames grid"]
    """Of each point of the grid, in that case."""
    grid: Float64[Tensor, "2 grid"]
    """The delays, and their spacings."""
    echo_share: Float64[Tensor, " frames"]
    """The echoes' part of the channel's energy."""

    def log_density(self, delay: Float64[Tensor, " frames"], variance: Tensor) -> Float64[Tensor, " frames"]:
        """Of a label that has this variance itself."""
        noise, echoes = (self.of_noise + variance)[:, None, None], self.of_echoes[:, None, None]
        near = log_density((delay - self.near)[:, None], noise, echoes)
        spread = (self.grid[1] / 2).square() + variance[:, None]
        kernels = -((delay[:, None] - self.grid[0]).square() / spread + (math.tau * spread).log()) / 2
        elsewhere = (self.log_shares + kernels).logsumexp(-1)
        return torch.logaddexp(near, elsewhere + self.log_odds) - functional.softplus(self.log_odds)

    def moments(self) -> tuple[Float64[Tensor, " frames"], Float64[Tensor, " frames"]]:
        """The mean, and the variance that echoes add to the noise's.

        The odds are cubed. A chance of a few percent lies outside the 95% region, and would make that far too large.
        """
        shares, chance = self.log_shares.exp(), (3 * self.log_odds).sigmoid()
        apart = self.grid[0] - self.near[:, None]
        shift = chance * (shares * apart).sum(-1)
        elsewhere = (shares * (apart.square() + (self.grid[1] / 2).square())).sum(-1)
        variance = (1 - chance) * self.of_echoes + chance * elsewhere - shift.square()
        return self.near + shift, variance * self.log_widening.exp()


class DirectDelayNetwork(nn.Module):
    """All stages share their weights. Untrained, they are the fixed-point update of sparse Bayesian learning."""

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.of_echo = nn.Linear(_FEATURES_OF_ECHO, width)
        self.of_frame = nn.Sequential(nn.Linear(_FEATURES_OF_FRAME, width), nn.SiLU(), nn.Linear(width, width))
        self.blocks = nn.ModuleList(_Block(width, 3 ** (index % 2)) for index in range(depth))
        self.norm = nn.LayerNorm(width)
        self.to_echo = zeroed(nn.Linear(width, 4))
        self.to_frame = nn.Sequential(nn.Linear(3 * width, width), nn.SiLU(), zeroed(nn.Linear(width, 4)))

    def forward(self, channel: ChannelInputs) -> list[DelayEstimate]:
        """The estimate of each stage. The last is the answer."""
        grid, energy = _grid(channel.span, channel.device), channel.energy
        echoes, log_energy = EchoGrid(channel, grid[0]), energy.log().float()[:, None]
        clutter = squared_norm(echoes.echoes @ channel.clutter.mH).log1p().float()
        of_noise = 6 / math.tau**2 / energy
        log_power = (log_energy + _first_profile(channel.span, channel.device)).clamp_min(_LEAST_LOG_POWER)
        delay, hidden, estimates = torch.zeros_like(energy), constant(0.0, channel.device, torch.float32), []
        for stage in range(_STAGES):
            seen = echoes.measure(delay, log_power)
            log_evidence = (power(seen.quality) / seen.sparsity).add(1e-3).log().float()
            of_echo = _echo_features(seen, grid, delay, log_power.detach(), log_energy, [log_evidence / 3, clutter / 8])
            of_frame = self.of_frame(_frame_features(seen, channel, delay, of_noise, stage))
            hidden = hidden / 2 + self.of_echo(of_echo) + of_frame[:, None]
            for block in self.blocks:
                hidden = block(hidden)
            normed = self.norm(hidden)
            rate, change, place, attention = self.to_echo(normed).unbind(-1)
            pooled = [(attention.softmax(-1)[:, None] @ normed)[:, 0], normed.mean(1), of_frame]
            shift, log_scale, widening, log_odds = self.to_frame(torch.cat(pooled, -1)).double().unbind(-1)

            share = (log_power.detach() - log_energy).logsumexp(-1).double().exp().clamp_max(1)
            estimates.append(
                DelayEstimate(
                    near=delay + seen.step + shift * seen.variance.sqrt(),
                    of_noise=of_noise,
                    of_echoes=seen.variance * (6 * (log_scale / 3).tanh()).exp(),
                    log_widening=limited_widening(widening),
                    log_odds=2 * log_odds + _FIRST_ODDS,
                    log_shares=(2 * place.double() - grid[0].abs() + grid[1].log()).log_softmax(-1),
                    grid=grid,
                    echo_share=share,
                )
            )
            delay = _next_delay(estimates[-1])
            log_power = (log_power + (0.5 + rate) * log_evidence + 2 * change).minimum(log_energy + 2)
            log_power = _LEAST_LOG_POWER + functional.softplus(log_power - _LEAST_LOG_POWER)
        return estimates


class _Block(nn.Module):
    """A residual, gated convolution over three points of the grid, which also sees the mean of all."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.dilation, self.norm = dilation, nn.LayerNorm(width)
        self.local, self.overall = nn.Linear(3 * width, 2 * width), nn.Linear(width, 2 * width)
        self.last = nn.Linear(width, width)

    def forward(self, hidden: Float[Tensor, "frames grid width"]) -> Float[Tensor, "frames grid width"]:
        normed, step = self.norm(hidden), self.dilation
        padded = functional.pad(normed, (0, 0, step, step))
        neighbours = torch.cat([padded[:, : -2 * step], normed, padded[:, 2 * step :]], -1)
        return hidden + self.last(functional.glu(self.local(neighbours) + self.overall(normed.mean(1, keepdim=True))))


@torch.no_grad()
def _next_delay(estimate: DelayEstimate) -> Float64[Tensor, " frames"]:
    delay = estimate.near.where(estimate.log_odds < 0, estimate.grid[0][estimate.log_shares.argmax(-1)])
    return delay.nan_to_num(0.0).clamp(_EARLIEST, -_EARLIEST)


@torch.no_grad()
def _echo_features(
    seen: Measurement, grid: Tensor, delay: Tensor, log_power: Tensor, log_energy: Tensor, others: list[Tensor]
) -> Float[Tensor, "frames grid features"]:
    """The divisors only bring each to about unit size."""
    powers, behind = log_power.double().exp(), grid[0] - (delay + seen.step)[:, None]
    quality = seen.quality * seen.gain.sgn().conj()[:, None]
    phase = quality.sgn()
    features = [
        (behind / 0.05).asinh() / 3,
        (behind / 0.1).tanh(),
        grid[1].log().expand_as(behind) + 1.5,
        log_power / 8,
        (log_power - log_energy) / 5 + 1.5,
        (powers * seen.sparsity).add(1e-4).log() / 3 + 1,
        (power(quality) / seen.sparsity.square()).add(1e-2).log().sub(log_energy) / 5 + 1,
        phase.real,
        phase.imag,
        # What the echo adds to the variance of the step, and how far it has moved the step.
        (powers * power(seen.on_slope)).sqrt() * 3,
        (powers * (seen.on_slope * quality).real * 4).asinh(),
    ]
    return torch.stack([one.float() for one in (*features, *others)], -1).nan_to_num(0.0).clamp(-10, 10)


@torch.no_grad()
def _frame_features(
    seen: Measurement, channel: ChannelInputs, delay: Tensor, of_noise: Tensor, stage: int
) -> Float[Tensor, "frames features"]:
    sigma, energy = seen.variance.sqrt(), channel.energy
    features = [
        energy.log() / 4 - 3.5,
        (seen.variance / of_noise).log() / 4 - 1,
        (seen.step / sigma).asinh(),
        (seen.quadrature / sigma).asinh(),
        seen.misfit.log(),
        (power(seen.gain) / energy).add(1e-3).log(),
        ((delay + seen.step) / 0.05).asinh(),
        torch.full_like(sigma, math.log(channel.span / 25) * 2),
        torch.full_like(sigma, stage - (_STAGES - 1) / 2),
    ]
    return torch.stack(features, -1).float().nan_to_num(0.0).clamp(-10, 10)


@constant_table
def _grid(span: int, device: torch.device) -> Float64[Tensor, "2 grid"]:
    """Delays over one period of the channel, and their spacings."""
    points = [(_EARLIEST, 0.0)]
    while points[-1][0] < max(span, 8) + _EARLIEST:
        spacing = min(math.hypot(_FINEST, _WIDENING * points[-1][0]), _WIDEST)
        points.append((points[-1][0] + spacing, spacing))
    return torch.tensor(points[1:], dtype=torch.float64, device=device).mT


@constant_table
def _first_profile(span: int, device: torch.device) -> Float[Tensor, " grid"]:
    """The log share of the channel's energy: 10% just behind the strongest path, and a little everywhere."""
    delays, spacings = _grid(span, device)
    return (spacings * (0.1 * (delays > 0) * (-delays.abs()).exp() + 1e-4)).log().float()
