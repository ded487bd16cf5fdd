"""The hybrid Cramér-Rao bound, for a receiver that knows the geometry only to within its sigmas."""

import dataclasses
from collections.abc import Sequence

import torch
from torch.nn import functional

from torchleo.bounds.bound import Bound, bound_from
from torchleo.bounds.information import Information, information_of
from torchleo.model.information import InverseInformation
from torchleo.signal.frames import Frames, Truth
from torchleo.signal.snapshot import Snapshot


def hybrid_bound(frames: Frames | Snapshot, truth: Truth) -> Bound:
    """The Cramér-Rao bound of each frame when the surfaces' pose and the transmitter's state are uncertain.

    These are Gaussian unknowns, beside those of `crlb`. Their standard deviations are the setup's `ris_position_sigma`,
    `ris_orientation_sigma_deg`, `sat_position_sigma` and `sat_velocity_sigma`. If it has none, the result is that of
    `crlb`.

    The error is a mean over the noise and, to first order, over those unknowns. The bounds in `channel` stay those of
    `crlb`, since an uncertain geometry does not change how well a frame measures its own paths.
    """
    return hybrid_at_levels(frames, truth, [1.0])[0]


def hybrid_at_levels(frames: Frames | Snapshot, truth: Truth, amplitudes: Sequence[float]) -> list[Bound]:
    """`hybrid_bound` with the signal multiplied by each amplitude. The frame's information is worked out once."""

    def at_level(part: Information, energy: float) -> Bound:
        of_state, with_known_gains = energy * part.of_state, energy * part.with_known_gains
        return hybrid_of(dataclasses.replace(part, of_state=of_state, with_known_gains=with_known_gains))

    parts = ([at_level(part, amplitude**2) for amplitude in amplitudes] for part in information_of(frames, truth))
    return [Bound.cat(level) for level in zip(*parts, strict=True)]


def hybrid_of(information: Information) -> Bound:
    """The inverse of the frame's information plus the prior's, over the user's unknowns and the errors together."""
    slopes, errors = information.slopes, information.geometry_errors()
    size, count = errors.of_state.shape[-2:]
    # Each error's prior is one more measurement: of that error alone, with unit information.
    identity = torch.eye(count, dtype=torch.float64, device=errors.of_state.device)
    priors = functional.pad(identity, (slopes.of_state.shape[-1], 0)).expand(*errors.of_state.shape[:2], -1, -1)
    inverse = InverseInformation.of(
        functional.pad(information.of_state, (0, count, 0, count)) + functional.pad(identity, (size, 0, size, 0)),
        functional.pad(information.with_known_gains, (0, count), value=1.0),
        torch.cat([torch.cat([slopes.of_state, errors.of_state], -1), priors], -2),
    )
    user = inverse.covariance(torch.cat([slopes.of_user, errors.of_user], -1))
    return bound_from(user[:, 0], information.channel_covariance()[:, 0], information.path_missing[:, 0])
