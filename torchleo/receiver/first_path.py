"""First-path detection: an echo may be stronger than the direct path, but it cannot be earlier."""

import torch
from jaxtyping import Float, Int64
from torch import Tensor
from torch.nn import functional

from torchleo.core.batch import compact
from torchleo.core.phases import power
from torchleo.signal.frames import Frames

# A path counts if it has this share of the strongest one's amplitude, -9 dB. A sidelobe has up to a third.
FIRST_PATH_SHARE = 0.36
# And it must pass that by this many times the median peak, which noise does about once in 10⁵ frames.
_NOISE_MARGIN = 1.2
# The search goes back over this share of a symbol: a usual cyclic prefix, and short of any comb's aliases.
_SHARE_OF_SYMBOL = 0.075


def sidelobe_envelope(frames: Frames, symbols: slice, delay_bins: int) -> Float[Tensor, "#frames lags"]:
    """The amplitude that a unit path may leave in each delay bin before its own, from 1 bin back."""
    lags = max(2, int(delay_bins * _SHARE_OF_SYMBOL))
    if frames.grid.uniform:
        return (torch.arange(lags, device=frames.device) == 0).float()[None]
    ambiguity = torch.fft.fft(power(compact(frames.pilots)[:, symbols]).sum(1), delay_bins).abs().float()
    return functional.max_pool1d(ambiguity[:, None, : lags + 2] / ambiguity[:, None, :1], 3, 1)[:, 0]


def bins_to_first_path(
    heights: Float[Tensor, "frames delays"], envelope: Float[Tensor, "#frames lags"]
) -> Int64[Tensor, " frames"]:
    """How far the first path lies before the strongest, from the powers at the strongest and each bin before it."""
    strongest, earlier = heights.sqrt().tensor_split([1], -1)
    threshold = (FIRST_PATH_SHARE + envelope) * strongest + _NOISE_MARGIN * earlier.median(-1, keepdim=True).values
    return ((earlier > threshold) * torch.arange(1, heights.shape[-1], device=heights.device)).amax(-1)
