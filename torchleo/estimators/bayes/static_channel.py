"""The static component of a snapshot as a frequency response: the direct path, its echoes, and part of each RIS path.

Everything here is in noise standard deviations, and delays are in metres from the direct path of the fit.
"""

import dataclasses
import math
from collections.abc import Sequence

import torch
from jaxtyping import Complex, Complex128, Float64
from torch import Tensor
from torch.nn import functional

from torchleo.core.phases import phasor, power, squared_norm, unit_norm
from torchleo.estimators.ml.solution import JudgedFit
from torchleo.model.layout import layout_of
from torchleo.signal.bands import Bands

# The cost grows as the cube of the bands. This many tell delays apart over as many resolution cells.
_MOST_BANDS = 40
# The static part of the fitted RIS path errs by its gain, its direction and its delay: about four real numbers.
_FITTED_NUMBERS = 4.0


@dataclasses.dataclass(frozen=True)
class StaticChannel:
    """One number for each band, with the phase of the fitted direct path taken out."""

    data: Complex128[Tensor, "frames bands"]
    direct: Float64[Tensor, "frames bands"]
    """The direct path's response, of unit norm."""
    wavenumbers: Float64[Tensor, "frames bands"]
    """The frequency of each band's pilots less the frame's, over c: cycles for each metre of delay."""
    ris: Complex128[Tensor, "frames bands"]
    """The fitted RIS paths' part of `data`; zero if none was detected."""
    ris_error: Complex128[Tensor, "frames errors bands"]
    """Square roots of the covariance of that part: for the errors of each path's gain and delay."""
    ris_paths: Complex128[Tensor, "frames surfaces bands"]
    """Each RIS path's response, with the energy of its static and its dynamic component together."""
    combiner: Complex128[Tensor, "frames bands group"]
    """The matched filters that make each band from the snapshot's coordinates."""

    @classmethod
    def of(
        cls,
        whole: JudgedFit,
        surfaces: Sequence[JudgedFit],
        anchor: Float64[Tensor, "frames state"],
        static_data: Tensor,
    ) -> "StaticChannel":
        """From the static component in the snapshot's coordinates. `anchor` holds the paths' delays."""
        snapshot, best, diagnosis = whole.snapshot, whole.fit, whole.diagnosis
        bands, delays = snapshot.bands, anchor[:, layout_of(snapshot.setup).delays]
        group = bands.size // bands.count * bands_joined(bands)
        response, slope = (_grouped(part, group) for part in bands.response_and_slope(delays, snapshot.focus[:, None]))
        matched = unit_norm(response[:, 0]).conj()
        response, slope = ((part * matched[:, None]).sum(-1) for part in (response, slope))
        direct = response[:, 0].real
        combiner = matched * diagnosis.noise.rsqrt()[:, None, None]
        data = (_grouped(static_data, group) * combiner).sum(-1)

        relative = best.slow[:, 0, 1:] * best.slow[:, 0, :1].conj() * bands.symbol_weights(snapshot.device)[:, None]
        scale = (diagnosis.detected * diagnosis.noise.rsqrt())[:, None]
        ris = (scale * best.gains[:, 0, 1:] * relative.sum(-1) / math.sqrt(relative.shape[-1]))[..., None] * response[
            :, 1:
        ]
        dynamic_energy = torch.stack([one.diagnosis.dynamic_energy for one in surfaces], 1)
        doubt = (_FITTED_NUMBERS * diagnosis.effective_noise[:, None] / dynamic_energy.clamp_min(1e-100)).clamp_max(1)
        axes, static_energy = unit_norm(torch.stack([response[:, 1:], slope[:, 1:]], 1)), squared_norm(ris)
        return cls(
            data=data,
            direct=functional.normalize(direct, dim=-1),
            wavenumbers=-slope[:, 0].imag / (math.tau * direct.clamp_min(1e-200)),
            ris=ris.sum(1),
            ris_error=(axes * (doubt * static_energy).sqrt()[:, None, :, None]).flatten(1, 2),
            ris_paths=axes[:, 0] * (static_energy + dynamic_energy * scale.square()).sqrt()[..., None],
            combiner=combiner,
        )

    @property
    def energy(self) -> Float64[Tensor, " frames"]:
        """Of the direct path and its echoes together, over the noise variance."""
        return squared_norm(self.data - self.ris).clamp_min(1.0)

    @property
    def fading(self) -> Float64[Tensor, " frames"]:
        """`energy` over that at the delay of the direct path."""
        return self.energy / power(((self.data - self.ris) * self.direct).sum(-1)).clamp_min(1.0)

    def combined(self, coordinates: Complex[Tensor, "frames points size"]) -> Complex[Tensor, "frames points bands"]:
        """Other vectors of the snapshot's coordinates, in these bands and units."""
        terms = _grouped(coordinates, self.combiner.shape[-1]) * self.combiner[:, None].to(coordinates.dtype)
        return terms[..., 0] if terms.shape[-1] == 1 else terms.sum(-1)

    def advance(
        self, delay_m: Float64[Tensor, "#frames delays"], dtype: torch.dtype = torch.complex128
    ) -> Complex[Tensor, "frames delays bands"]:
        """The phasors that move a path at each of these delays to zero."""
        return phasor(delay_m[..., None] * self.wavenumbers[:, None], dtype)


def bands_joined(bands: Bands) -> int:
    """How many of a snapshot's bands make one of its static channel."""
    return math.ceil(bands.count / _MOST_BANDS)


def _grouped(coordinates: Tensor, group: int) -> Tensor:
    return functional.pad(coordinates, (0, -coordinates.shape[-1] % group)).unflatten(-1, (-1, group))
