"""Profiles that are given in Python, as the value of a scenario's key."""

import hashlib
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from torchleo.core.errors import InputError

_LABEL = "given in Python: "


class OwnProfile(str):
    """An array or a function. As a string it is only their label, which is all that a TOML or JSON file can hold."""

    source: np.ndarray | Callable[[Any], Any]

    @classmethod
    def of(cls, value: Any, record: bool = False) -> "OwnProfile | None":
        """The value of `ris.own_profile`. The `record` of a finished run has only the label, and gives no profiles."""
        if value is None or isinstance(value, cls):
            return value
        if isinstance(value, str):
            if value.strip().lower() == "none":
                return None
            if value.startswith(_LABEL):
                made = cls(value)
                made.source = made._refuse
                return made if record else made._refuse()
            raise ValueError("own_profile takes an array or a function, from Python; for a file, set ris.profile_file")
        if callable(value):
            name = getattr(value, "__qualname__", type(value).__qualname__)
        else:
            value = _as_array(value)
            name = f"array {list(value.shape)} {hashlib.sha256(value.tobytes()).hexdigest()[:16]}"
        made = cls(_LABEL + name)
        made.source = value
        return made

    def _refuse(self, *_: object) -> NoReturn:
        raise InputError(f'own_profile was {self}, and no file holds it; give it again, or set it to "none"')

    def __eq__(self, other: object) -> bool:
        """Two functions may have the same name."""
        if isinstance(other, OwnProfile) and callable(self.source) and self.source is not other.source:
            return False
        return str.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


def _as_array(value: Any) -> np.ndarray:
    """A copy, since a scenario never changes."""
    try:
        array = np.asarray(value.numpy(force=True) if hasattr(value, "requires_grad") else value)
    except (TypeError, ValueError, RuntimeError):
        array = np.array(None)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"own_profile must be an array of numbers or a function, not {value!r:.40}")
    if array.ndim not in (2, 3):
        raise ValueError(f"own_profile has the shape {list(array.shape)}; it must be [L, N] or [L, Nx, Nz]")
    with np.errstate(over="ignore"):
        return np.array(array, np.complex64, order="C")
