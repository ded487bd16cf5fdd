"""Effects on single samples. A snapshot cannot express them, so they take the long way."""

import math

import torch
from jaxtyping import Complex64
from torch import Tensor

from torchleo.core.phases import power
from torchleo.core.streams import Stream
from torchleo.scenario.effects import Effects
from torchleo.signal.numerology import Numerology

# Distortion up to the seventh order then does not alias back into the band.
_OVERSAMPLING = 4


def amplified(
    pilots: Complex64[Tensor, "frames symbols subcarriers"], effects: Effects
) -> Complex64[Tensor, "frames symbols subcarriers"]:
    """What leaves a Rapp amplifier (p = 2) on the subcarriers, at the same power. The rest is filtered away."""
    if effects.amplifier_backoff_db is None:
        return pilots
    count = pilots.shape[-1]
    signal = torch.fft.ifft(pilots, n=_OVERSAMPLING * count, norm="forward")
    # The back-off is from the mean power of the symbols that carry anything.
    energies = power(pilots).sum(-1, keepdim=True)
    mean_power = energies.sum(1, keepdim=True) / (energies > 0).sum(1, keepdim=True)
    drive = power(signal) * (10 ** (-effects.amplifier_backoff_db / 10) / mean_power)
    sent = torch.fft.fft(signal * (1 + drive.square()) ** -0.25, norm="forward")[..., :count]
    return sent * (energies.sum(1, keepdim=True) / power(sent).sum((1, 2), keepdim=True)).sqrt()


def add_phase_noise(
    samples: Complex64[Tensor, "frames symbols samples"],
    numerology: Numerology,
    effects: Effects,
    stream: Stream,
) -> None:
    """Turn the samples, in place, by a Wiener phase whose variance grows by 2π·linewidth each second."""
    if not effects.phase_noise_linewidth_hz:
        return
    symbols, count = samples.shape[1:]
    steps = torch.view_as_real(stream.complex_normal("phase noise", symbols, -(-count // 2))).flatten(2)[..., :count]
    # The walk goes on through each cyclic prefix.
    gaps = numerology.symbol_times(samples.device).diff() * numerology.subcarrier_spacing_hz - 1
    steps[:, 1:, 0] *= (1 + gaps * count).sqrt()
    sample_period = 1 / (count * numerology.subcarrier_spacing_hz)
    within = steps.cumsum(-1).mul_(math.sqrt(2 * math.tau * effects.phase_noise_linewidth_hz * sample_period))
    ends = within[..., -1].double()
    angle = within.add_((ends.cumsum(-1) - ends).remainder(math.tau).float()[..., None])
    samples.mul_(torch.complex(angle.cos(), angle.sin()))
