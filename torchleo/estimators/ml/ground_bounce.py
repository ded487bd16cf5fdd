"""The RIS path's bounce off level ground, for a receiver that is told the ground's height.

The bounce is the RIS path to the user's mirror image, so the position gives its delay and direction. Only its complex
gain is unknown. It usually lies within a beam and a resolution cell of the RIS path, so both are fitted together.
"""

import torch
from jaxtyping import Float64
from torch import Tensor
from torch.nn import functional

from torchleo.core.phases import power
from torchleo.estimators.ml.fitting import Fit, Fitter
from torchleo.geometry.directions import dot
from torchleo.model.information import gain_inverse, state_information
from torchleo.model.jacobian import normal_equations
from torchleo.model.layout import joined
from torchleo.model.rays import cast_rays
from torchleo.model.state import (
    COSINES,
    DELAYS,
    RATES,
    RIS_DELAY,
    RIS_RATE,
    position_of,
    sensitivity,
    state_of,
    velocity_of,
)
from torchleo.signal.setup import Setup
from torchleo.signal.snapshot import Snapshot

# The RMS of the Gaussian prior on the bounce's gain, over the RIS path's. Dry ground reflects about this at 30°.
_REFLECTION = 0.3
_STEPS = 3


def without_ground_bounce(
    snapshot: Snapshot, fit: Fit, noise: Float64[Tensor, " frames"], steps: int = _STEPS
) -> tuple[Snapshot, Float64[Tensor, "frames 1 state"], Float64[Tensor, "frames state state"]]:
    """Refit with the bounce: the snapshot less it, the new state, and the covariance that its gain's error adds."""
    fitter = _BounceFitter(snapshot, noise / (_REFLECTION**2 * power(fit.gains[:, 0, 1])).clamp_min(1e-100))
    fit = fitter.refine(fit.state, fit.weight, steps)
    cleaned = snapshot.replace(data=snapshot.data - snapshot.bands.to_sums(fit.path(2)).nan_to_num(0.0, 0.0, 0.0))
    unknown, known = (
        fitter.inverse(fit.replace(information=information))[:, 0]
        for information in (fit.information, fitter.information_with_known_bounce(fit))
    )
    return cleaned, fit.state, (unknown - known) * (noise / 2)[:, None, None]


class _BounceFitter(Fitter):
    """Fits the state of one surface, with the bounce as the path through a twin of it."""

    def __init__(self, snapshot: Snapshot, ridge: Float64[Tensor, " frames"]) -> None:
        super().__init__(snapshot)
        twins = snapshot.setup.with_surfaces([snapshot.setup] * 2)
        self.twins = Fitter(snapshot.replace(setup=twins), functional.pad(ridge[:, None], (2, 0)))

    def at(self, state: Float64[Tensor, "frames points state"], weight: Float64[Tensor, "frames points"]) -> Fit:
        both, slopes = _with_image(self.snapshot.setup, state)
        fit = self.twins.at(both, weight)
        return fit.replace(
            state=state,
            descent=(fit.descent[..., None, :] @ slopes)[..., 0, :],
            information=slopes.mT @ fit.information @ slopes,
            known_gain_information=fit.known_gain_information[..., : state.shape[-1]],
        )

    def information_with_known_bounce(self, fit: Fit) -> Float64[Tensor, "frames points state state"]:
        both, slopes = _with_image(self.snapshot.setup, fit.state)
        products = normal_equations(self.snapshot.bands, self.twins.jacobian(both), self.data, fit.weight).gram
        inverse = functional.pad(gain_inverse(products), (0, 1, 0, 1))
        return slopes.mT @ state_information(products, inverse, fit.gains)[0] @ slopes


def _with_image(setup: Setup, state: Tensor) -> tuple[Tensor, Float64[Tensor, "frames points both state"]]:
    """The state of the paths to the user and to its mirror image, and its derivatives by the user's own.

    They leave out the direct delay. Under the echo model that has next to no weight, and the bounce would drag it.
    """
    assert setup.ground_height is not None
    position = position_of(setup, state)
    image = position.clone()
    image[..., 2] = 2 * setup.ground_height[:, None] - position[..., 2]
    rays, image_rays = cast_rays(setup, position), cast_rays(setup, image)
    velocity = velocity_of(setup, state, rays).clamp(-setup.search.max_speed, setup.search.max_speed)
    # A user near the ground moves along it, and the fit's vertical speed is mostly noise.
    velocity[..., 2] = 0
    mirrored = state_of(setup, image, velocity)
    mirrored[..., DELAYS], mirrored[..., RATES] = state[..., DELAYS], state[..., RATES]
    mirrored[..., RIS_DELAY] += image_rays.distance - rays.distance
    mirrored[..., RIS_RATE] -= dot(velocity, image_rays.outward - rays.outward)

    identity = torch.eye(state.shape[-1], dtype=state.dtype, device=state.device).expand(*state.shape, -1)
    own, of_image = (
        sensitivity(setup, one, torch.zeros_like(position)).of_state[..., :3] for one in (rays, image_rays)
    )
    of_image = of_image.clone()
    of_image[..., RATES, :] = 0
    of_image[..., RIS_DELAY, :] = image_rays.outward
    of_image[..., 2] *= -1
    of_image[..., RIS_DELAY, :] -= rays.outward

    def measures(rows: Tensor) -> Tensor:
        return torch.cat([rows[..., RIS_DELAY, None, :], rows[..., COSINES, :]], -2)

    slopes = of_image @ torch.linalg.solve_ex(measures(own), measures(identity))[0].nan_to_num(0.0, 0.0, 0.0)
    slopes[..., : COSINES.start, :] += identity[..., : COSINES.start, :]
    return joined([state, mirrored]), joined([identity, slopes], -2)
