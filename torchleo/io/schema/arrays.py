"""The arrays of a frame file: their names and shapes, and their way to and from a Setup and a Truth."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchleo.core.batch import Several, compact, is_shared
from torchleo.core.limits import MAX_SURFACES
from torchleo.io.schema.transmitter import EARTH_FIXED, LOCAL, ON_GROUND
from torchleo.signal.frames import Frames, Truth
from torchleo.signal.numerology import Numerology
from torchleo.signal.setup import SIGMAS, Prior, Search, Setup
from torchleo.signal.surface import SURFACE_FIELDS, Surface, numbered, unnumbered
from torchleo.simulator.scene import UNSURE_GAIN

# Version 2 has the arrays that version 1 would have ignored. A file that needs none of them is written as version 1.
FORMAT_VERSION = 2
SEARCH = tuple(field.name for field in dataclasses.fields(Search))
_GEOMETRY = {
    "ris_position": (3,),
    "ris_rotation": (3, 3),
    **dict.fromkeys(LOCAL + SIGMAS, (3,)),
    "ground_height": (),
    **dict.fromkeys(("frame_time", "user_id", "sat_id"), ()),
}
FURTHER = range(1, MAX_SURFACES)
_TRUTH = {
    "true_position": (3,),
    "true_clock_bias": (),
    "true_cfo": (),
    "true_gains": (2,),
    "true_velocity": (3,),
    "noise_variance": (),
}
_PRIOR = {
    "prior_low": (3,),
    "prior_high": (3,),
    "prior_rough_fix": (3,),
    "prior_rough_fix_sigma": (3,),
    "prior_max_clock_bias": (),
    "prior_max_cfo": (),
    "prior_gain_uncertainty": (),
}
PER_FRAME: dict[str, tuple[int, ...]] = {
    **_GEOMETRY,
    **dict.fromkeys(EARTH_FIXED + ON_GROUND, (3,)),
    **_TRUTH,
    **_PRIOR,
    **{numbered(name, index): _GEOMETRY[name] for index in FURTHER for name in SURFACE_FIELDS if name in _GEOMETRY},
}
SIGNALS = ("samples", "spectrum")
GRIDS = (*SIGNALS, "pilots", "ris_profile")
_RADIO = ("carrier_hz", "centre_hz", "subcarrier_spacing_hz", "cp_fraction", "phase_compensation", "ici")
_SURFACE = ("ris_shape", "ris_spacing", "ris_isotropic", "near_field")
NAMES = (*GRIDS, *_SURFACE, *_RADIO, *SEARCH, *PER_FRAME, "prior_echoes", "format_version", "matlab_layout")
NAMES += tuple(numbered(name, index) for index in FURTHER for name in ("ris_profile", *_SURFACE))
# Looked for only to refuse it.
TOO_MANY = numbered("ris_profile", MAX_SURFACES)
NAMES += (TOO_MANY,)
_SINCE_VERSION_2 = {"spectrum", "centre_hz", "phase_compensation", "ris_spacing", "ris_isotropic", "tx_position"}
_SINCE_VERSION_2 |= {"near_field", "ground_height", "ris2_profile", *SIGMAS}


def setup_from(tensors: Mapping[str, Tensor], constants: Mapping[str, Any]) -> Setup:
    """From tensors that all have the frame axis, and the fields of a `Setup` that hold for all frames."""
    constants = dict(constants)
    echoes = constants.pop("prior_echoes")
    numerology, search = constants["numerology"], constants["search"]
    prior = None
    if "prior_low" in tensors or "prior_rough_fix" in tensors:
        one = torch.ones_like(tensors["sat_position"][:, 0])
        prior = Prior(
            max_clock_bias=tensors.get("prior_max_clock_bias", one * 0.5 / numerology.subcarrier_spacing_hz),
            max_cfo=tensors.get("prior_max_cfo", one * search.max_cfo_ppm * 1e-6),
            gain_uncertainty=tensors.get("prior_gain_uncertainty", one * UNSURE_GAIN),
            region=torch.stack([tensors["prior_low"], tensors["prior_high"]], 1) if "prior_low" in tensors else None,
            rough_fix=tensors.get("prior_rough_fix"),
            rough_fix_sigma=tensors.get("prior_rough_fix_sigma"),
            echoes=echoes,
        )
    geometry = {name: tensors[name] for name in (*_GEOMETRY, "ris_profile") if name in tensors}
    given = {**constants, **tensors}
    further = Several(
        Surface(**{name: given[own] for name in SURFACE_FIELDS if (own := numbered(name, index)) in given})
        for index in FURTHER
        if numbered("ris_profile", index) in given
    )
    first = {name: value for name, value in constants.items() if not unnumbered(name)[1]}
    return Setup(**{**first, **geometry}, prior=prior, further_surfaces=further)


def truth_from(tensors: Mapping[str, Tensor]) -> Truth | None:
    """None if there is no true position."""
    found = {name.removeprefix("true_"): tensors[name] for name in _TRUTH if name in tensors}
    return Truth(**found) if "position" in found else None  # type: ignore[arg-type]


def values_by_frame(setup: Setup, pilots: Tensor, truth: Truth | None) -> Iterator[tuple[str, np.ndarray, bool]]:
    """Each array that may have a frame axis: its name, its values, and whether one row stands for all frames."""
    tensors = {"pilots": pilots, **{name: getattr(setup, name) for name in (*_GEOMETRY, "ris_profile")}}
    for index, one in enumerate(setup.surfaces[1:], 1):
        tensors |= {numbered(name, index): getattr(one, name) for name in SURFACE_FIELDS if name not in _SURFACE}
    if setup.tx_on_ground:
        tensors |= {**dict.fromkeys(LOCAL), "tx_position": setup.tx_position}
    if setup.prior is not None:
        low, high = (None, None) if setup.prior.region is None else setup.prior.region.unbind(1)
        tensors |= {name: getattr(setup.prior, name.removeprefix("prior_"), None) for name in _PRIOR}
        tensors |= {"prior_low": low, "prior_high": high}
    tensors |= {name: getattr(truth, name.removeprefix("true_"), None) for name in _TRUTH}
    for name, tensor in tensors.items():
        if tensor is not None:
            once = is_shared(tensor) and name not in _TRUTH
            yield name, (compact(tensor) if once else tensor).detach().cpu().resolve_conj().numpy(), once


def in_matlab_order(name: str, values: np.ndarray) -> np.ndarray:
    """Values with the frames first, as the transpose of what MATLAB shows. It shows a grid as K×L or N×L."""
    return values if unnumbered(name)[0] in GRIDS else np.moveaxis(values.T, -1, 0)


def arrays_from(setup: Setup, pilots: Tensor, truth: Truth | None, matlab: bool = False) -> dict[str, np.ndarray]:
    """Every array but the samples. What all frames share is stored once; the truth always has its frame axis."""
    arrays = {}
    for name, values, once in values_by_frame(setup, pilots, truth):
        values = in_matlab_order(name, values).T if matlab else values
        arrays[name] = np.asarray(values.squeeze(-1 if matlab else 0) if once else values)
    scalars = _constants_of(setup)
    newer = _SINCE_VERSION_2 & {*arrays, *scalars, signal_name(setup.numerology)}
    version = 2 if newer or isinstance(setup.numerology.cp_fraction, tuple) else 1
    whole: dict[str, Any] = {numbered("ris_shape", index): one.ris_shape for index, one in enumerate(setup.surfaces)}
    whole |= {"format_version": version} | ({"matlab_layout": 1} if matlab else {})
    arrays |= {name: np.array(value, float) for name, value in scalars.items()}
    return arrays | {name: np.array(value, float if matlab else np.int64) for name, value in whole.items()}


def signal_name(numerology: Numerology) -> str:
    """The array that holds such frames. Channel estimates never were time-domain samples."""
    return "samples" if numerology.ici else "spectrum"


def samples_from_spectrum(spectrum: Tensor, numerology: Numerology) -> Tensor:
    """The time-domain samples whose unitary DFT this is, lowest subcarrier first."""
    return torch.fft.ifft(spectrum.roll(-numerology.rf_subcarrier, -1), norm="ortho")


def stored_signal(frames: Frames) -> np.ndarray:
    """What the array `signal_name` holds."""
    numerology, values = frames.setup.numerology, frames.samples.detach()
    if not numerology.ici:
        values = torch.fft.fft(values, norm="ortho").roll(numerology.rf_subcarrier, -1)
    return values.cpu().resolve_conj().numpy()


def _constants_of(setup: Setup) -> dict[str, Any]:
    numerology = setup.numerology
    optional: dict[str, Any] = {
        "phase_compensation": numerology.phase_compensation or None,
        "ici": None if numerology.ici else 0,
        "near_field": setup.near_field or None,
        "prior_echoes": None if setup.prior is None or setup.prior.echoes else 0,
    }
    for index, one in enumerate(setup.surfaces):
        optional |= {
            numbered("ris_spacing", index): one.ris_spacing,
            numbered("ris_isotropic", index): one.ris_isotropic or None,
        }
    return {
        "centre_hz" if numerology.centred else "carrier_hz": numerology.rf_hz,
        "subcarrier_spacing_hz": numerology.subcarrier_spacing_hz,
        "cp_fraction": numerology.cp_fraction,
        **dataclasses.asdict(setup.search),
        **{name: value for name, value in optional.items() if value is not None},
    }
