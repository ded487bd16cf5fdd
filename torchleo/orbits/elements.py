"""Checking one satellite's mean elements, whatever file they came from, and starting SGP4 on them."""

import contextlib
import dataclasses
import datetime
import math
import re
from collections.abc import Mapping

from sgp4 import omm
from sgp4.api import SGP4_ERRORS, Satrec

from torchleo.core.errors import InputError
from torchleo.core.text import printable
from torchleo.orbits.records import Record
from torchleo.orbits.times import parse_epoch
from torchleo.orbits.tle import name_in, tle_fields

# Loose bounds that catch a wrong column. Mean motion is in revolutions a day, and an orbit that grazes the ground makes
# 17. The eccentricity's is the largest that a TLE can hold. Angles are in degrees, and BSTAR is per Earth radius.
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
# Catalogues publish type 0. Older lists number SGP, SGP4 and SDP4 from 1 to 3, and some write the model's name.
_SGP4_TYPES = re.compile(r"\+?0*[0-3](\.0*)?|SGP|SGP4|SDP4|SGP/SGP4|SGP4/SDP4", re.IGNORECASE)
# The first character of an Alpha-5 number counts from 10, skipping I and O.
_ALPHA_5 = "ABCDEFGHJKLMNPQRSTUVWXYZ"


@dataclasses.dataclass(frozen=True)
class Elements:
    """A satellite that SGP4 can propagate."""

    name: str
    catalog_number: int | None
    epoch: datetime.datetime
    """The instant that the elements describe."""
    model: Satrec
    drag_given: bool = True
    """False if the file has no drag term, which is then taken as 0."""
    decay_date: datetime.date | None = None
    """The day on which the satellite came down, if the catalogue says so."""


def catalog_number(text: str) -> int:
    """A catalogue number written as 25544, as a float like 25544.0, or in Alpha-5, where A0001 is 100001."""
    text = text.strip().upper()
    if len(text) == 5 and text[0] in _ALPHA_5 and text[1:].isdecimal():
        return (10 + _ALPHA_5.index(text[0])) * 10_000 + int(text[1:])
    # 25.000 may be twenty-five thousand.
    if re.fullmatch(r"(?!\d{1,3}\.\d{3}$)\d+(\.\d*)?(E\+?\d+)?", text):
        value = float(text)
        if value < 1e12 and value.is_integer():
            return int(value)
    raise ValueError(f"{text!r:.30} is no catalogue number")


def identity(record: Record) -> tuple[str, int | None]:
    """A record's name and catalogue number, as far as they can be read: "" and None where they cannot."""
    *title, first, _ = _embedded_lines(record.fields) or ("", "")
    name = record.fields.get("OBJECT_NAME") or name_in(record.fields.get("TLE_LINE0", "".join(title)))
    try:
        return name, catalog_number(record.fields.get("NORAD_CAT_ID", first[2:7]))
    except ValueError:
        return name, None


def from_record(record: Record) -> Elements:
    """The elements of a record, or an InputError that says what is wrong with it.

    Space-Track's rows hold the elements twice, under keywords and as the lines of a TLE. The keywords can have more
    digits and come first; the lines are used if a keyword is missing or spoilt.
    """
    if record.fault:
        raise InputError(record.fault)
    (name, number), where = identity(record), record.where
    fields = {key: value for key, value in {**record.fields, "OBJECT_NAME": name}.items() if value}
    _check_theory(fields, where)
    lines = _embedded_lines(fields)
    if not lines:
        return _from_fields(fields, where)
    if number is not None:
        fields["NORAD_CAT_ID"] = str(number)
    try:
        written = tle_fields(lines[-2], lines[-1], f"{where}: TLE_LINE1", f"{where}: TLE_LINE2")
    except InputError:
        if "MEAN_MOTION" not in fields:
            raise
        return _from_fields(fields, where)
    written = {key: value for key, value in written.items() if value}
    _check_theory(written, where)
    if "BSTAR" in fields:
        with contextlib.suppress(InputError):
            return _from_fields(fields, where)
    kept = {key: fields[key] for key in ("OBJECT_NAME", "NORAD_CAT_ID", "DECAY_DATE") if key in fields}
    return _from_fields(written | kept, where)


def _embedded_lines(fields: Mapping[str, str]) -> list[str]:
    """The two lines of a TLE held in a record's fields, after the title line if one field holds all three."""
    if "TLE_LINE1" in fields or "TLE_LINE2" in fields:
        return [fields.get("TLE_LINE1", ""), fields.get("TLE_LINE2", "")]
    lines = [line.strip() for line in fields.get("TLE", "").splitlines() if line.strip()]
    return lines if len(lines) in (2, 3) else []


def _check_theory(fields: Mapping[str, str], where: str) -> None:
    """Refuse elements fitted for another model, frame or time scale. SGP4 would take them and be silently wrong."""
    for key, allowed in _CONVENTIONS.items():
        if fields.get(key, allowed[0]).upper() not in allowed:
            raise InputError(f"{where}: {key} is {printable(fields[key]):.30}, and only {allowed[0]} can be propagated")
    kind = fields.get("EPHEMERIS_TYPE", "0")
    if not _SGP4_TYPES.fullmatch(kind):
        model = " (SGP4-XP)" if re.fullmatch(r"0*4(\.0*)?", kind) else ""
        raise InputError(
            f"{where}: the ephemeris type is {printable(kind):.30}{model}, and only SGP4 (type 0) can be propagated"
        )
    if "BSTAR" not in fields and ("BTERM" in fields or "AGOM" in fields):
        raise InputError(f"{where}: BTERM and AGOM belong to SGP4-XP, and only SGP4 can be propagated")


def _from_fields(fields: Mapping[str, str], where: str) -> Elements:
    for key in ("EPOCH", *_LIMITS):
        if key not in fields and key != "BSTAR":
            raise InputError(f"{where}: {key} is missing")
    numbers = {key: _number(fields.get(key, "0"), key, where) for key in _LIMITS}
    try:
        epoch = parse_epoch(fields["EPOCH"])
    except ValueError as error:
        raise InputError(f"{where}: EPOCH {error}") from None
    # Space-Track's older tables keep the fraction of a second in a column of its own.
    if not epoch.microsecond and (fraction := re.fullmatch(r"(\d{1,6})(\.0*)?", fields.get("EPOCH_MICROSECONDS", ""))):
        epoch = epoch.replace(microsecond=int(fraction[1]))
    try:
        number = catalog_number(fields["NORAD_CAT_ID"]) if "NORAD_CAT_ID" in fields else None
    except ValueError as error:
        raise InputError(f"{where}: NORAD_CAT_ID {error}") from None
    name = fields.get("OBJECT_NAME", "unnamed" if number is None else str(number))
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
        raise InputError(f"{where}: {printable(name):.80} has no valid orbit: {SGP4_ERRORS[model.error]}")
    return Elements(name, number, epoch, model, "BSTAR" in fields, _decay_date(fields.get("DECAY_DATE", ""), epoch))


def _decay_date(text: str, epoch: datetime.datetime) -> datetime.date | None:
    """The catalogue's day of decay. One that is unreadable, or that later elements disprove, is not used."""
    try:
        day = parse_epoch(text).date()
    except ValueError:
        return None
    return day if day >= epoch.date() else None


def _number(text: str, key: str, where: str) -> float:
    # A typographic minus sign, and Fortran's exponent.
    plain = text.replace("\u2212", "-").upper().replace("D", "E")
    if key == "BSTAR" and (packed := re.fullmatch(r"([-+]?)(\d{5})([-+]\d\d?)", plain)):
        plain = f"{packed[1]}.{packed[2]}E{packed[3]}"
    try:
        value = float(plain)
    except ValueError:
        value = math.nan
    low, high = _LIMITS[key]
    if not low <= value <= high:
        raise InputError(f"{where}: {key} is {text!r:.30}; it must be a number from {low:g} to {high:g}")
    return value
