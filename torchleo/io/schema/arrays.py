"""The arrays of a frame file: their names and shapes, and their way to and from a Setup and a Truth."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchleo.core.batch import compact, is_shared
from torchleo.signal.frames import Truth
from torchleo.signal.numerology import Numerology
from torchleo.signal.setup import Prior, Search, Setup
from torchleo.simulator.scene import UNSURE_GAIN

FORMAT_VERSION = 1
RADIO = ("carrier_hz", "subcarrier_spacing_hz", "cp_fraction")
SEARCH = tuple(field.name for field in dataclasses.fields(Search))
_GEOMETRY = {
    "ris_position": (3,),
    "ris_rotation": (3, 3),
    "sat_position": (3,),
    "sat_velocity": (3,),
    "sat_acceleration": (3,),
}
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
PER_FRAME: dict[str, tuple[int, ...]] = {**_GEOMETRY, **_TRUTH, **_PRIOR}
GRIDS = ("samples", "pilots", "ris_profile")
REQUIRED = ("pilots", "ris_profile", "ris_shape", *list(_GEOMETRY)[:4], *RADIO)
NAMES = (*GRIDS, "ris_shape", *RADIO, *SEARCH, *PER_FRAME, "format_version", "matlab_layout")


def setup_from(tensors: Mapping[str, Tensor], numerology: Numerology, shape: tuple[int, int], search: Search) -> Setup:
    """From tensors that all have the frame axis."""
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
        )
    geometry = {name: tensors[name] for name in (*_GEOMETRY, "ris_profile") if name in tensors}
    return Setup(numerology, shape, prior=prior, search=search, **geometry)


def truth_from(tensors: Mapping[str, Tensor]) -> Truth | None:
    """None if there is no true position."""
    found = {name.removeprefix("true_"): tensors[name] for name in _TRUTH if name in tensors}
    return Truth(**found) if "position" in found else None  # type: ignore[arg-type]


def arrays_from(setup: Setup, pilots: Tensor, truth: Truth | None, matlab: bool = False) -> dict[str, np.ndarray]:
    """Every array but the samples. What all frames share is stored once; the truth always has its frame axis."""
    tensors = {"pilots": pilots, **{name: getattr(setup, name) for name in (*_GEOMETRY, "ris_profile")}}
    if setup.prior is not None:
        low, high = (None, None) if setup.prior.region is None else setup.prior.region.unbind(1)
        tensors |= {name: getattr(setup.prior, name.removeprefix("prior_"), None) for name in _PRIOR}
        tensors |= {"prior_low": low, "prior_high": high}
    tensors |= {name: getattr(truth, name.removeprefix("true_"), None) for name in _TRUTH}
    arrays = {}
    for name, tensor in tensors.items():
        if tensor is None:
            continue
        once = is_shared(tensor) and name not in _TRUTH
        values = (compact(tensor) if once else tensor).detach().cpu().resolve_conj().numpy()
        if matlab:
            values = np.moveaxis(values.swapaxes(1, 2) if name in GRIDS else values, 0, -1)
        arrays[name] = np.asarray(values.squeeze(-1 if matlab else 0) if once else values)
    scalars = {name: getattr(setup.numerology, name) for name in RADIO} | dataclasses.asdict(setup.search)
    whole = {"ris_shape": setup.ris_shape, "format_version": FORMAT_VERSION} | ({"matlab_layout": 1} if matlab else {})
    arrays |= {name: np.array(value, float) for name, value in scalars.items()}
    return arrays | {name: np.array(value, float if matlab else np.int64) for name, value in whole.items()}
