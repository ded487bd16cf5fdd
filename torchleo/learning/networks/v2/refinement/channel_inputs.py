"""What the network of the direct path's delay reads: the static channel, in resolution cells and units of the noise."""

import dataclasses
import math
from collections.abc import Sequence

import torch
from jaxtyping import Complex128, Float64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.core.phases import phasor, squared_norm
from torchleo.estimators.bayes.static_channel import StaticChannel, bands_joined
from torchleo.estimators.correlation import Correlator
from torchleo.estimators.ml.solution import JudgedFit
from torchleo.geometry.directions import dot
from torchleo.model.state import DIRECT_DELAY, DIRECT_RATE
from torchleo.signal.bands import Bands

# A stronger channel is scaled down to this energy, as if its noise were larger. So none is beyond the training.
_MOST_ENERGY = 1e9
# A real surface also reflects specularly: typically this share of its path's energy.
_SPECULAR_SHARE = 0.03


@dataclasses.dataclass(frozen=True, eq=False)
class ChannelInputs(Batch):
    """The direct path and its echoes as a frequency response in white noise of unit variance."""

    data: Complex128[Tensor, "frames bands"]
    """With the fitted RIS paths subtracted. Delays count from the strongest path, about."""
    weights: Float64[Tensor, "frames bands"]
    """A path's amplitude in each band, of unit norm."""
    cycles: Float64[Tensor, "frames bands"]
    """Each band's phase for one cell of delay: from -1/2 to 1/2 if the spectrum is flat."""
    clutter: Complex128[Tensor, "frames rows bands"]
    """Square roots of the covariance of what the subtraction has left."""
    span: int
    """Delays repeat after this many cells."""

    @property
    def energy(self) -> Float64[Tensor, " frames"]:
        """Of `data`."""
        return squared_norm(self.data).clamp_min(1.0)

    def response(self, delay: Float64[Tensor, "#frames delays"]) -> Complex128[Tensor, "frames delays bands"]:
        """Of paths of unit energy at these delays."""
        return phasor(-delay[..., None] * self.cycles[:, None]) * self.weights[:, None]


@dataclasses.dataclass(frozen=True)
class DelayAxis:
    """From the cells of `ChannelInputs` to a state's metres."""

    origin: Float64[Tensor, " frames"]
    cell: Float64[Tensor, " frames"]


def channel_inputs(whole: JudgedFit, surfaces: Sequence[JudgedFit]) -> tuple[ChannelInputs, DelayAxis]:
    """Of frames with these fits. Where no RIS path was detected, the fit is noise and is not used."""
    snapshot, anchor = whole.snapshot, whole.fit.state[:, 0] * whole.diagnosis.detected[:, None]
    static = StaticChannel.of(whole, surfaces, anchor, Correlator(snapshot, anchor[:, DIRECT_RATE]).static)
    shares = static.direct.square()
    wavenumbers = (static.wavenumbers - dot(shares, static.wavenumbers)[:, None]) * (shares > 0)
    # The cell of the flat spectrum that has the same RMS bandwidth.
    cell = (12 * dot(shares, wavenumbers.square())).clamp_min(1e-100).rsqrt()
    scale = (_MOST_ENERGY / static.energy).clamp_max(1).sqrt()[:, None]
    clutter = torch.cat([math.sqrt(_SPECULAR_SHARE) * static.ris_paths, static.ris_error], 1)
    inputs = ChannelInputs(
        data=(static.data - static.ris) * scale,
        weights=static.direct,
        cycles=wavenumbers * cell[:, None],
        clutter=clutter * scale[..., None],
        span=delay_span(snapshot.bands),
    )
    return inputs._map(lambda part: part.nan_to_num(0.0, 0.0, 0.0)), DelayAxis(anchor[:, DIRECT_DELAY], cell)


def delay_span(bands: Bands) -> int:
    """How many whole bands of the static channel lie between the first pilot and the last."""
    used = bands.grid.used_subcarriers
    return (used[-1] - used[0] + bands.grid.combs[0]) // (bands.width * bands_joined(bands))
