"""One satellite's mean elements, whatever file they came from."""

import dataclasses
import datetime
import math
import warnings
from collections.abc import Mapping

from sgp4 import omm
from sgp4.api import SGP4_ERRORS, Satrec

from torchleo.core.errors import InputError, InputWarning

_LIMITS = {
    "MEAN_MOTION": (0.01, 20.0),
    "ECCENTRICITY": (0.0, 0.9999999),
    "INCLINATION": (0.0, 180.0),
    "RA_OF_ASC_NODE": (-360.0, 360.0),
    "ARG_OF_PERICENTER": (-360.0, 360.0),
    "MEAN_ANOMALY": (-360.0, 360.0),
    "BSTAR": (-1e3, 1e3),
}
_CONVENTIONS = {"MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4"), "REF_FRAME": ("TEME",), "TIME_SYSTEM": ("UTC",)}
_ALPHA_5 = "ABCDEFGHJKLMNPQRSTUVWXYZ"


@dataclasses.dataclass(frozen=True)
class Elements:
    """A satellite that SGP4 can propagate."""

    name: str
    catalog_number: int | None
    epoch: datetime.datetime
    model: Satrec


def catalog_number(text: str) -> int:
    """A plain or an Alpha-5 catalogue number."""
    text = text.strip().upper()
    if len(text) == 5 and text[0] in _ALPHA_5 and text[1:].isdecimal():
        return (10 + _ALPHA_5.index(text[0])) * 10_000 + int(text[1:])
    whole = text.removesuffix(".0")
    if not (whole.isdecimal() and len(whole) <= 12):
        raise ValueError(f"{text!r:.30} is no catalogue number")
    return int(whole)


def parse_time(text: str) -> datetime.datetime:
    """An ISO 8601 time, by month and day or by day of the year. With no zone it is UTC."""
    text = text.strip().upper().removesuffix("UTC").strip()
    try:
        if len(text) > 8 and text[4] == "-" and text[5:8].isdecimal() and text[8] in "T ":
            day = datetime.date(int(text[:4]), 1, 1) + datetime.timedelta(int(text[5:8]) - 1)
            text = day.isoformat() + text[8:]
        time = datetime.datetime.fromisoformat(text)
        time = time.astimezone(datetime.UTC) if time.tzinfo else time.replace(tzinfo=datetime.UTC)
    except (ValueError, OverflowError):
        raise ValueError(f"{text!r:.40} is not an ISO time such as 2026-03-01T12:00:00Z") from None
    if not 1957 <= time.year <= 2200:
        raise ValueError(f"the year {time.year} is not from 1957 to 2200")
    return time


def from_fields(fields: Mapping[str, str], where: str) -> Elements:
    """Elements from the keywords of a CCSDS Orbit Mean-Elements Message."""
    fields = {key: value for key, value in fields.items() if value}
    for key, allowed in _CONVENTIONS.items():
        if fields.get(key, allowed[0]).upper() not in allowed:
            raise InputError(f"{where}: {key} is {fields[key]:.30}, and only {allowed[0]} can be propagated")
    for key in ("EPOCH", *_LIMITS):
        if key not in fields and key != "BSTAR":
            raise InputError(f"{where}: {key} is missing")
    numbers = {key: _number(fields.get(key, "0"), key, where) for key in _LIMITS}
    try:
        epoch = parse_time(fields["EPOCH"])
    except ValueError as error:
        raise InputError(f"{where}: EPOCH {error}") from None
    try:
        number = catalog_number(fields["NORAD_CAT_ID"]) if "NORAD_CAT_ID" in fields else None
    except ValueError as error:
        raise InputError(f"{where}: NORAD_CAT_ID {error}") from None
    name = fields.get("OBJECT_NAME", "unnamed" if number is None else str(number))
    if "BSTAR" not in fields:
        warnings.warn(f"{where}: {name} has no drag term BSTAR; taken as 0", InputWarning, stacklevel=2)
    # SGP4 uses none of these, and its record cannot hold the newer catalogue numbers.
    unused = (
        "EPHEMERIS_TYPE",
        "ELEMENT_SET_NO",
        "REV_AT_EPOCH",
        "MEAN_MOTION_DOT",
        "MEAN_MOTION_DDOT",
        "NORAD_CAT_ID",
    )
    fixed = {"CLASSIFICATION_TYPE": "U", "OBJECT_ID": "", "EPOCH": epoch.strftime("%Y-%m-%dT%H:%M:%S.%f")}
    model = Satrec()
    omm.initialize(model, {**dict.fromkeys(unused, 0), **fixed, **numbers})
    if model.error:
        raise InputError(f"{where}: {name} has no valid orbit: {SGP4_ERRORS[model.error]}")
    return Elements(name, number, epoch, model)


def _number(text: str, key: str, where: str) -> float:
    try:
        value = float(text.replace("\u2212", "-"))
    except ValueError:
        value = math.nan
    low, high = _LIMITS[key]
    if not low <= value <= high:
        raise InputError(f"{where}: {key} is {text!r:.30}; it must be a number from {low:g} to {high:g}")
    return value
