"""The static component of a snapshot: the part that is constant over the frame, with the direct path and its echoes."""

import dataclasses
import math

from jaxtyping import Complex128, Float64
from torch import Tensor
from torch.nn import functional

from torchleo.core.batch import Batch
from torchleo.core.phases import phasor, power
from torchleo.estimators.bayes.estimator import Posterior
from torchleo.geometry.directions import angles, length_and_direction
from torchleo.model.state import DIRECT_DELAY, RIS_DELAY
from torchleo.signal.snapshot import Snapshot

# A judgement: a fixed size, with room for the 25 sub-bands of the street.
BANDS = 32
# A real surface also reflects specularly, whatever its profile. The share of its path's energy is a judgement.
_SPECULAR_SHARE = 0.03


@dataclasses.dataclass(frozen=True, eq=False)
class StaticChannel(Batch):
    """The static component's frequency response, with the fitted RIS path subtracted, padded to `BANDS` sub-bands."""

    data: Complex128[Tensor, "frames bands"]
    """In noise standard deviations, with the fitted direct path at delay 0."""
    shape: Float64[Tensor, "frames bands"]
    """A path's magnitude in each band, of unit norm; zero in the padding."""
    wavenumbers: Float64[Tensor, "frames bands"]
    """Each band's frequency offset over c, in cycles per metre of delay."""
    elevation: Float64[Tensor, " frames"]
    """Of the satellite, in radians."""
    ris_delay: Float64[Tensor, " frames"]
    """Of the RIS path, in metres after the direct path."""
    ris_power: Float64[Tensor, " frames"]
    """The expected energy of the RIS path that the subtraction leaves, over the noise variance."""


def static_channel(snapshot: Snapshot, posterior: Posterior) -> StaticChannel:
    """The echo layer's input, from the snapshot and the maximum-likelihood fit inside `posterior`."""
    best, diagnosis, likelihood = posterior.solution.best, posterior.solution.diagnosis, posterior.likelihood
    anchor_delay, noise, energy = likelihood.anchor[:, DIRECT_DELAY], diagnosis.noise, best.energies[:, 0, 1]
    bands = snapshot.bands
    relative = best.slow[:, 0, 1] * best.slow[:, 0, 0].conj() * bands.symbol_weights(snapshot.device)
    static_gain = relative.sum(-1) / math.sqrt(snapshot.data.shape[1])
    # The layer reads one number for each band: the first of its coordinates, which holds nearly all of a path.
    first = slice(None, None, bands.size // bands.count)
    ris = (best.gains[:, 0, 1] * static_gain * diagnosis.detected)[:, None] * best.band[:, 0, 1, first]
    # The RIS gain's relative variance is 1/SNR, plus a judged 10% in amplitude for a flawed surface.
    gain_variance = 0.01 + noise / energy.clamp_min(noise)
    direct = snapshot.band_response(anchor_delay[:, None])[:, 0, first]
    wavenumbers = snapshot.bands.wavenumbers(snapshot.device)
    data = (
        (likelihood.static_data[:, first] - ris) * phasor(anchor_delay[:, None] * wavenumbers) * noise[:, None].rsqrt()
    )
    return StaticChannel(
        *_padded(data, direct.abs(), wavenumbers),
        elevation=angles(length_and_direction(snapshot.setup.to_satellite)[1])[1],
        ris_delay=best.state[:, 0, RIS_DELAY] - anchor_delay,
        ris_power=(gain_variance * power(ris).sum(-1) + _SPECULAR_SHARE * energy * diagnosis.detected) / noise,
    )


def _padded(data: Tensor, shape: Tensor, wavenumbers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The first three fields, from any number of bands. Neighbours are merged if there are too many."""
    group = -(-data.shape[-1] // BANDS)

    def merged(values: Tensor) -> Tensor:
        return functional.pad(values, (0, group * BANDS - values.shape[-1])).unflatten(-1, (BANDS, group)).sum(-1)

    energy = merged(shape.square())
    weight = energy.clamp_min(1e-300)
    centres = merged(shape.square() * wavenumbers) / weight
    return merged(shape * data) * weight.rsqrt(), functional.normalize(energy.sqrt(), dim=-1), centres
