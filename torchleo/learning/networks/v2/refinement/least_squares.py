"""The direct path's delay under one power-delay profile of its echoes, by generalised least squares.

The echoes are Rayleigh, at the delays of a fixed grid. Given their powers, they and the noise make one Gaussian, and a
Gauss-Newton step for the direct path has a closed form. So has what the residual says of each echo.
"""

import dataclasses
import math

import torch
from jaxtyping import Complex128, Float, Float64
from torch import Tensor

from torchleo.core.constants import identity_matrix
from torchleo.core.phases import power, squared_norm
from torchleo.learning.networks.v2.refinement.channel_inputs import ChannelInputs

# In cells: a prior on the step, beyond which the linearisation would not hold.
_STEP_SIGMA = 0.3
_TINY = 1e-30


@dataclasses.dataclass(frozen=True)
class Measurement:
    """Under one profile. Only `step` and `variance` carry a gradient, by the echoes' powers."""

    step: Float64[Tensor, " frames"]
    """From the delay that was tried to the estimate, in cells."""
    variance: Float64[Tensor, " frames"]
    quadrature: Float64[Tensor, " frames"]
    """The imaginary counterpart of the step, which no delay can explain."""
    gain: Complex128[Tensor, " frames"]
    """Of the direct path."""
    misfit: Float64[Tensor, " frames"]
    """The whitened residual's energy in each band: about 1 if the profile is right."""
    quality: Complex128[Tensor, "frames grid"]
    """The whitened residual's inner product with each echo."""
    sparsity: Float64[Tensor, "frames grid"]
    """Its variance, were the profile right. Both names are those of sparse Bayesian learning."""
    on_slope: Complex128[Tensor, "frames grid"]
    """The whitened inner product of the direct path's derivative with each echo, over that derivative's norm."""


class EchoGrid:
    """A channel, and the responses of echoes at some delays."""

    def __init__(self, channel: ChannelInputs, delays: Float64[Tensor, " grid"]) -> None:
        self.channel, self.echoes = channel, channel.response(delays[None])
        noise = identity_matrix(channel.data.shape[-1], channel.device, torch.complex128)
        self._without_echoes = noise + channel.clutter.mT @ channel.clutter.conj()
        self._conjugates = self.echoes.conj_physical()

    def measure(self, delay: Float64[Tensor, " frames"], log_power: Float[Tensor, "frames grid"]) -> Measurement:
        """Linearise about this delay of the direct path, with echoes of these energies."""
        channel, powers = self.channel, log_power.double().exp()
        with torch.no_grad():
            covariance = self._without_echoes.baddbmm((self.echoes * powers[..., None]).mT, self._conjugates)
            direct = channel.response(delay[:, None])
            slope = direct * (channel.cycles[:, None] * (-1j * math.tau))
            rows = torch.cat([direct, slope, channel.data[:, None], self.echoes], 1)
            white = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(covariance)[0], rows.mT, upper=False).mT
            # The direct path's gain is free, so everything else has its part along that path taken out.
            direct_norm = squared_norm(white[:, :1]).clamp_min(_TINY)
            along = (white @ white[:, :1].mH)[..., 0] / direct_norm
            rest = white.addcmul_(along[..., None], white[:, :1].clone(), value=-1)
            with_slope, with_data = (rest @ rest[:, 1:3].mH).unbind(-1)
            norms = squared_norm(rest).clamp_min(_TINY)

        # These terms are zero, and have the exact gradient. That of a Cholesky factor would cost far more.
        change = powers - powers.detach()
        on_slope, on_data = with_slope[:, 3:], with_data[:, 3:].conj()
        gain = along[:, 2] - (change * along[:, 3:] * on_data).sum(-1)
        slope_norm = norms[:, 1] - (change * power(on_slope)).sum(-1)
        correlation = gain.conj() * (with_slope[:, 2] - (change * on_slope * on_data).sum(-1))

        variance = 1 / (2 * (power(gain) + 1 / direct_norm[:, 0]) * slope_norm + _STEP_SIGMA**-2)
        step = 2 * variance * correlation.real
        with torch.no_grad():
            moved = gain * step
            left = norms[:, 2] - 2 * step * correlation.real + power(moved) * slope_norm
            quality = on_data - moved[:, None] * on_slope.conj()
            quadrature, on_slope = 2 * variance * correlation.imag, on_slope * norms[:, 1:2].rsqrt()
        misfit = left.clamp_min(_TINY) / channel.span
        return Measurement(step, variance, quadrature, gain.detach(), misfit, quality, norms[:, 3:], on_slope)
