"""Effects on single samples. A snapshot cannot express them, so they take the long way."""

import math

import torch
from jaxtyping import Complex64
from torch import Tensor
from torch.nn import functional

from torchleo.core.devices import constant_table
from torchleo.core.fused.switch import fused_passes
from torchleo.core.phases import power
from torchleo.core.streams import Stream, gaussian_parts
from torchleo.scenario.effects import Effects
from torchleo.signal.numerology import Numerology

# Distortion up to the seventh order then does not alias back into the band.
_OVERSAMPLING = 4


def amplified(
    pilots: Complex64[Tensor, "frames symbols subcarriers"], backoff_db: float
) -> Complex64[Tensor, "frames symbols subcarriers"]:
    """What leaves a Rapp amplifier (p = 2) on the subcarriers, at the same power. The rest is filtered away."""
    count = pilots.shape[-1]
    signal = torch.fft.ifft(pilots, n=_OVERSAMPLING * count, norm="forward")
    # The back-off is from the mean power of the symbols that carry anything.
    energies = power(pilots).sum(-1, keepdim=True)
    mean_power = energies.sum(1, keepdim=True) / (energies > 0).sum(1, keepdim=True)
    drive = power(signal) * (10 ** (-backoff_db / 10) / mean_power)
    sent = torch.fft.fft(signal * (1 + drive.square()) ** -0.25, norm="forward")[..., :count]
    return sent * (energies.sum(1, keepdim=True) / power(sent).sum((1, 2), keepdim=True)).sqrt()


class PhaseNoise:
    """A Wiener phase for each frame, whose variance grows by 2π·linewidth each second."""

    def __init__(self, numerology: Numerology, effects: Effects, stream: Stream) -> None:
        sample_period = 1 / (numerology.subcarriers * numerology.subcarrier_spacing_hz)
        self.step = math.sqrt(2 * math.tau * effects.phase_noise_linewidth_hz * sample_period)
        self.keys, self.first_steps = stream.keys("phase noise"), _first_steps(numerology, stream.device)
        self.reached = torch.zeros(stream.count, 1, dtype=torch.float64, device=stream.device)

    def turn(self, samples: Complex64[Tensor, "frames symbols samples"], symbols: slice) -> None:
        """Turn these symbols of whole frames in place. Each call takes the symbols that follow those of the last."""
        _, rows, count = samples[:, symbols].shape
        pairs = -(-count // 2)
        steps = gaussian_parts(self.keys, rows * pairs, symbols.start * pairs).unflatten(1, (rows, -1))[..., :count]
        steps[..., 0] *= self.first_steps[symbols]
        within = steps.cumsum_(-1)
        gained = self.step * within[..., -1].double()
        ends = self.reached + gained.cumsum(-1)
        self.reached = ends[:, -1:]
        begin = (ends - gained).remainder(math.tau)
        if fused := fused_passes(within.numel(), samples, within):
            fused.turn(samples, symbols.start, begin, within, self.step)
        else:
            angle = torch.add(begin.float()[..., None], within, alpha=self.step, out=within)
            samples[:, symbols].mul_(torch.complex(angle.cos(), angle.sin_()))


@constant_table
def _first_steps(numerology: Numerology, device: torch.device) -> Tensor:
    """How much larger each symbol's first step is, since the walk goes on through the cyclic prefix."""
    gaps = numerology.symbol_times(device).diff() * numerology.subcarrier_spacing_hz - 1
    return (1 + functional.pad(gaps, (1, 0)) * numerology.subcarriers).sqrt().float()
