"""The RIS path's bounce off level ground, for a receiver that is told the ground's height.

The bounce is the RIS path to the user's mirror image, so the position gives its delay and direction. Only its complex
gain is unknown. It usually lies within a beam and a resolution cell of the RIS path, so both are fitted together.
"""

import torch
from jaxtyping import Complex128, Float64
from torch import Tensor

from torchleo.core.phases import power
from torchleo.estimators.ml.fitting import Fit, Fitter
from torchleo.geometry.directions import dot
from torchleo.model.information import gain_inverse
from torchleo.model.jacobian import Jacobian, jacobian, normal_equations, per_state
from torchleo.model.rays import cast_rays
from torchleo.model.state import DELAYS, RATES, RIS_DELAY, RIS_RATE, position_of, state_of, velocity_of
from torchleo.signal.snapshot import Snapshot

# The RMS of the Gaussian prior on the bounce's gain, over the RIS path's. Dry ground reflects about this at 30°.
_REFLECTION = 0.3


def without_ground_bounce(
    snapshot: Snapshot, fit: Fit, gain: Complex128[Tensor, " frames"], noise: Float64[Tensor, " frames"]
) -> tuple[Snapshot, Complex128[Tensor, " frames"], Float64[Tensor, "frames state state"]]:
    """One Gauss-Newton step on the bounce's gain, from a fit and the gain so far, with the fit's unknowns eliminated.

    It gives the snapshot less the bounce, the new gain, and the covariance that the gain's error adds to the state.
    """
    bands, image = snapshot.bands, _image_path(snapshot, fit.state)
    bounce = bands.to_sums(image.slow[:, 0, 1, :, None] * image.band[:, 0, 1, None])

    def less(gain: Tensor) -> Snapshot:
        return snapshot.replace(data=snapshot.data - (gain[:, None, None] * bounce).to(snapshot.data.dtype))

    fitter = Fitter(less(gain))
    fit = fitter.at(fit.state, fit.weight)
    paths = bands.to_sums((fit.slow[:, 0] * fit.gains[:, 0, :, None]).mT @ fit.band[:, 0])
    own = normal_equations(bands, image, fitter.data - bands.to_coordinates(paths), fit.weight)
    cross = normal_equations(bands, fitter.jacobian(fit.state), bands.to_coordinates(bounce), fit.weight)

    # What the two paths' gains, and then the state, would take up of the bounce's real and imaginary part.
    in_gains = (gain_inverse(cross.gram) @ cross.correlation[..., :2, None])[:, 0]
    energy = own.gram[:, 0, 1, 1].real - (cross.correlation[:, 0, :2].conj() * in_gains[..., 0]).real.sum(-1)
    left = cross.correlation[:, 0, 2:] - (cross.gram[:, 0, 2:, :2] @ in_gains)[..., 0]
    left = per_state(fit.gains[:, 0], fit.state.shape[-1]).conj() * left
    coupling = torch.stack([left.real, -left.imag], 1)
    in_state = fitter.newton_step(Fit.side_by_side(fit, fit).replace(descent=coupling), 0.0)

    identity = torch.eye(2, dtype=energy.dtype, device=energy.device)
    information = energy[:, None, None] * identity - coupling @ in_state.mT
    descent = torch.view_as_real(own.correlation[:, 0, 1]) - (in_state @ fit.descent.mT)[..., 0]
    prior = noise / (_REFLECTION**2 * power(fit.gains[:, 0, 1])).clamp_min(1e-100)
    inverse = torch.linalg.inv_ex(information + prior[:, None, None] * identity)[0]
    parts = inverse @ (information @ torch.view_as_real(gain)[..., None] + descent[..., None])
    gain = torch.view_as_complex(parts[..., 0].nan_to_num(0.0, 0.0, 0.0).contiguous())
    covariance = in_state.mT @ inverse @ in_state * (noise / 2)[:, None, None]
    return less(gain), gain, covariance.nan_to_num(0.0, 0.0, 0.0)


def _image_path(snapshot: Snapshot, state: Float64[Tensor, "frames 1 state"]) -> Jacobian:
    """The two paths, with the RIS path going to the user's mirror image."""
    setup = snapshot.setup
    assert setup.ground_height is not None
    position = position_of(setup, state)
    velocity = velocity_of(setup, state, cast_rays(setup, position))
    velocity = velocity.clamp(-setup.search.max_speed, setup.search.max_speed)
    # A user near the ground moves along it, and the fit's vertical speed is mostly noise.
    velocity[..., 2] = 0
    image = position.clone()
    image[..., 2] = 2 * setup.ground_height[:, None] - position[..., 2]
    rays, mirrored = cast_rays(setup, torch.cat([position, image], 1)), state_of(setup, image, velocity)
    mirrored[..., DELAYS], mirrored[..., RATES] = state[..., DELAYS], state[..., RATES]
    mirrored[..., RIS_DELAY] += rays.distance.diff()
    if setup.moving:
        mirrored[..., RIS_RATE] -= dot(velocity, rays.outward.diff(dim=1))
    return jacobian(setup, snapshot.bands, snapshot.focus, mirrored)
