"""Scenario → Scene: a batch of drawn geometries."""

import dataclasses
import hashlib
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Float64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.core.constants import constant
from torchleo.core.errors import InputWarning
from torchleo.core.streams import Stream
from torchleo.geometry.orbit import circular_orbit
from torchleo.geometry.surface import fraunhofer_distance, in_half_wavelengths
from torchleo.model.wavefront import NEAREST_SEARCHED
from torchleo.scenario.effects import Effects
from torchleo.scenario.scenario import Scenario
from torchleo.signal.frames import Truth
from torchleo.signal.nr import nr_prefixes
from torchleo.signal.numerology import Numerology
from torchleo.signal.setup import SIGMAS, Prior, Search, Setup
from torchleo.simulator.pilots import grid_of
from torchleo.simulator.profiles import (
    SteeredProfile,
    beam_profiles,
    commanded,
    dft_codebook,
    own_source,
    random_profiles,
)
from torchleo.simulator.sequence import Timeline

# The gain uncertainty of a receiver that is told to expect a real surface and a real channel. It is a
# judgement: about the 3 to 5 dB that lossy elements cost.
UNSURE_GAIN = 0.4
# Within this share of the Fraunhofer distance, a plane wave misses a tenth of the RIS path's energy.
_NEAREST_PLANE = 0.25


@dataclasses.dataclass(frozen=True, eq=False)
class Scene(Batch):
    """What the receiver is told, and apart from it the user's true state."""

    setup: Setup
    truth: Truth


def shared(values: Any, count: int, device: torch.device) -> Tensor:
    """Plain numbers as a float64 tensor that `count` frames share."""
    tensor = constant(_hashable(values), device).clone()
    return tensor.expand(count, *tensor.shape)


def _hashable(values: Any) -> Any:
    return tuple(map(_hashable, values)) if isinstance(values, list | tuple | np.ndarray) else float(values)


def numerology_of(scenario: Scenario) -> Numerology:
    """The scenario's subcarriers and symbols."""
    radio = scenario.radio
    spacing = radio.subcarrier_spacing_hz
    return Numerology(
        carrier_hz=radio.lowest_subcarrier_hz,
        subcarrier_spacing_hz=spacing,
        cp_fraction=nr_prefixes(spacing, radio.symbols) if radio.cp_fraction == "nr" else radio.cp_fraction,
        subcarriers=radio.subcarriers,
        symbols=radio.symbols,
        centred=radio.centre_hz is not None,
        phase_compensation=radio.phase_compensation,
    )


def frame_bytes_of(scenario: Scenario, with_samples: bool = True) -> int:
    """About what a simulated frame takes in memory: its samples, and its profiles as commanded and as they are."""
    samples = numerology_of(scenario).frame_bytes if with_samples else 0
    return samples + 24 * scenario.radio.symbols * sum(math.prod(ris.shape) + 4 for ris in scenario.surfaces)


def search_of(scenario: Scenario, numerology: Numerology) -> Search:
    """Search limits that cover all that the scenario can draw, as far as this numerology tells delays apart."""
    user, origins = scenario.user, [ris.position for ris in scenario.surfaces]
    farthest = max(map(user.farthest_from, origins))
    cfo_ppm = max(user.max_cfo_ppm, abs(user.cfo_ppm or 0.0))
    unambiguous = grid_of(scenario).unambiguous_path(numerology.subcarrier_spacing_hz)
    if 2 * farthest > unambiguous:
        message = (
            f"the user may be {farthest:.0f} m from the RIS, but this spacing and grid tell paths "
            f"apart only up to an extra path of {unambiguous:.0f} m; a longer one is missed, or taken for its alias"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return Search(
        max_cfo_ppm=max(Search.max_cfo_ppm, float(math.ceil(1.25 * cfo_ppm))),
        max_extra_path=max(1.0, min(2 * scenario.reach, unambiguous)),
        max_speed=scenario.max_speed,
    )


def prior_of(scenario: Scenario, count: int, device: torch.device) -> Prior:
    """What the scenario tells every receiver, whatever the frame."""
    user, doubt, echoes = scenario.user, scenario.link.gain_uncertainty, scenario.link.expect_echoes
    return Prior(
        max_clock_bias=shared(user.max_clock_bias, count, device),
        max_cfo=shared(user.max_cfo_ppm * 1e-6, count, device),
        gain_uncertainty=shared(UNSURE_GAIN * scenario.effects.active if doubt is None else doubt, count, device),
        region=None if user.region is None else shared(user.region, count, device).mT,
        echoes=scenario.effects.has_echoes if echoes is None else echoes,
    )


def warn_of_wavefronts(scenario: Scenario) -> None:
    """Warn if plane waves are far from the truth, or spherical ones more curved than the estimators search for."""
    ris, wavelength = scenario.ris, numerology_of(scenario).wavelength
    limit = fraunhofer_distance(ris.shape, in_half_wavelengths(ris.spacing, wavelength), wavelength)
    name, nearest = "the user", scenario.user.nearest_to(ris.position)
    if not ris.near_field and scenario.transmitter is not None:
        name, nearest = min(
            (name, nearest),
            ("the transmitter", math.dist(scenario.transmitter.position, ris.position)),
            key=lambda item: item[1],
        )
    if nearest >= limit * (NEAREST_SEARCHED if ris.near_field else _NEAREST_PLANE * (not ris.plane_waves_intended)):
        return
    message = f"{name} may be {nearest:.3g} m from the RIS, whose Fraunhofer distance is {limit:.3g} m; "
    if ris.near_field:
        message += f"the estimators search only from {NEAREST_SEARCHED * limit:.3g} m on, and may miss a nearer user"
    else:
        message += "plane waves are materially wrong there, so set ris.near_field = true"
    warnings.warn(message, InputWarning, stacklevel=3)


def told_of_errors(effects: Effects, count: int, device: torch.device) -> dict[str, Any]:
    """The fields of a `Setup` that say how large the errors of the geometry are. Their draws stay unknown."""
    sigmas = (
        effects.ris_position_error,
        effects.ris_orientation_error_deg,
        effects.sat_position_error,
        effects.sat_velocity_error,
    )
    told = {name: shared([sigma] * 3, count, device) for name, sigma in zip(SIGMAS, sigmas, strict=True) if sigma}
    return told | ({"ground_height": shared(0.0, count, device)} if effects.ground_reflection else {})


def draw_scene(scenario: Scenario, stream: Stream, position: Tensor | None = None) -> Scene:
    """One geometry, one set of profiles and one user for each frame of `stream`; at `position` if it is given."""
    if len(scenario.surfaces) == 1:
        return _with_one_surface(scenario, stream, position, 0)
    scenes = [
        _with_one_surface(scenario.with_only(ris), stream, position, index)
        for index, ris in enumerate(scenario.surfaces)
    ]
    setup = scenes[0].setup.with_surfaces([scene.setup for scene in scenes])
    # All beams scatter round one rough fix.
    priors = [scene.setup.prior for scene, ris in zip(scenes, scenario.surfaces, strict=True) if ris.profile == "beam"]
    prior = priors[0] if priors else setup.prior
    return Scene(setup.replace(prior=prior, search=search_of(scenario, setup.numerology)), scenes[0].truth)


def _with_one_surface(scenario: Scenario, stream: Stream, position: Tensor | None, index: int) -> Scene:
    ris, count, device, own = scenario.ris, stream.count, stream.device, dataclasses.replace(stream, surface=index)
    warn_of_wavefronts(scenario)
    if scenario.sequence is None:
        timeline, truth, transmitter = None, _draw_user(scenario, stream), _draw_transmitter(scenario, stream)
    else:
        timeline = Timeline(scenario, stream)
        truth = timeline.truth(_draw_user(scenario, timeline.users))
        transmitter = timeline.transmitter(_draw_transmitter(scenario, timeline.by_satellite))
    truth = truth if position is None else truth.replace(position=position)
    sat_position, sat_velocity, sat_acceleration = transmitter
    ris_position = shared(ris.position, count, device)
    ris_rotation = shared(scenario.ris_rotation.tolist(), count, device)
    numerology, prior = numerology_of(scenario), prior_of(scenario, count, device)
    symbols, sigma, centre = numerology.symbols, shared(ris.beam_sigma, count, device), truth.position
    if ris.profile == "beam":
        centre = centre + sigma * stream.normal("rough fix", 3)
        prior = prior.replace(rough_fix=centre, rough_fix_sigma=sigma)
    source = own_source(ris, symbols)
    if source is None and ris.profile == "dft":
        source = _whole_dft(ris.shape, symbols, device)
    beams = source is None and ris.profile in ("beam", "paper-beam")
    if beams or isinstance(source, Tensor | SteeredProfile):
        profile = torch.ones((), dtype=torch.complex64, device=device).expand(count, symbols, math.prod(ris.shape))
    else:
        # A function is shown random profiles, to draw on. The paper's beams would show it the truth.
        profile = random_profiles(ris, symbols, own)
    setup = Setup(
        numerology=numerology,
        ris_shape=ris.shape,
        ris_position=ris_position,
        ris_rotation=ris_rotation,
        ris_profile=profile,
        sat_position=sat_position,
        sat_velocity=sat_velocity,
        sat_acceleration=sat_acceleration,
        prior=prior,
        search=search_of(scenario, numerology),
        ris_spacing=ris.spacing,
        ris_isotropic=ris.element == "isotropic",
        tx_on_ground=scenario.transmitter is not None,
        near_field=ris.near_field,
        **told_of_errors(scenario.effects, count, device),
    )
    setup = setup if timeline is None else timeline.told(setup)
    if beams:
        to_aims = (centre - ris_position)[:, None] + sigma[:, None] * own.normal("aims", symbols, 3)
        setup = setup.replace(ris_profile=beam_profiles(setup, to_aims, ris.phase_bits))
    if source is not None:
        setup = setup.replace(ris_profile=commanded(source, setup, ris.phase_bits))
    return Scene(setup, truth)


def profile_fingerprint(scenario: Scenario) -> str | None:
    """A text that changes when the user's own profiles do, though the name of their file or function stays."""
    if len(scenario.surfaces) > 1:
        each = [profile_fingerprint(scenario.with_only(ris)) for ris in scenario.surfaces]
        return str(each) if any(each) else None
    source = own_source(scenario.ris, scenario.radio.symbols)
    if source is None:
        return None
    if isinstance(source, Tensor | SteeredProfile):
        values, kind = (source, None) if isinstance(source, Tensor) else (source.pattern, source.towards_rough_fix)
        return hashlib.sha256(values.numpy(force=True).tobytes() + str(kind).encode()).hexdigest()[:16]
    # A function is known by what it gives. Hosts round that differently, so a few digits of random sums stand for it.
    stream = Stream(0, "fingerprint", 0, 4, torch.device("cpu"))
    profile = draw_scene(scenario, stream).setup.ris_profile
    sums = (profile * stream.phasors("weights", *profile.shape[1:])).sum((1, 2), dtype=torch.complex128)
    return " ".join(f"{value:.4g}" for value in sums.abs().tolist())


def _whole_dft(shape: tuple[int, int], symbols: int, device: torch.device) -> Tensor:
    if symbols < math.prod(shape):
        message = f"the DFT codebook has {math.prod(shape)} beams, and {symbols} symbols leave some directions unlit"
        warnings.warn(message, InputWarning, stacklevel=2)
    return dft_codebook(shape, symbols, device)


def _within(stream: Stream, name: str, spans: Sequence[tuple[float, float]]) -> Float64[Tensor, "frames spans"]:
    low, high = shared(spans, 1, stream.device).unbind(-1)
    return low + (high - low) * stream.uniform(name, len(spans))


def _draw_user(scenario: Scenario, stream: Stream) -> Truth:
    user = scenario.user

    def span(pinned: float | None, limit: float) -> tuple[float, float]:
        return (-limit, limit) if pinned is None else (pinned, pinned)

    place = [(value, value) for value in user.position] if user.position else [user.x, user.y, user.z]
    clocks = [span(user.clock_bias, user.max_clock_bias), span(user.cfo_ppm, user.max_cfo_ppm)]
    drawn = _within(stream, "user", [*place, *clocks, user.speed, (0.0, math.tau)])
    speed, course = drawn[:, 5:6], drawn[:, 6]
    velocity = speed * torch.stack([course.cos(), course.sin(), torch.zeros_like(course)], -1)
    return Truth(
        position=drawn[:, :3],
        clock_bias=drawn[:, 3],
        cfo=drawn[:, 4] * 1e-6,
        velocity=velocity if user.speed[1] > 0 else None,
    )


def _draw_transmitter(scenario: Scenario, stream: Stream) -> tuple[Tensor, Tensor, Tensor | None]:
    """Its position and velocity, and its acceleration if the paths follow the true range."""
    if scenario.transmitter is not None:
        states = shared([scenario.transmitter.position, (0.0, 0.0, 0.0)], stream.count, stream.device)
        return states[:, 0], states[:, 1], None
    if scenario.orbit is not None:
        position, velocity, acceleration = shared(scenario.orbit.state, stream.count, stream.device).unbind(1)
        return position, velocity, acceleration
    satellite = scenario.satellite
    spans = [satellite.azimuth_deg, satellite.elevation_deg, satellite.heading_deg]
    drawn = _within(stream, "satellite", spans).deg2rad().unbind(-1)
    position, velocity, acceleration = circular_orbit(satellite.altitude, *drawn)
    return position, velocity, acceleration if satellite.true_range else None
