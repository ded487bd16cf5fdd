"""What every reader yields: one set of elements as unchecked text, under the keywords of an OMM."""

import re
from collections.abc import Iterable
from typing import NamedTuple

# Each OMM keyword that is used, with the other names that catalogues and tables give it.
_OTHER_NAMES = {
    "OBJECT_NAME": ("NAME", "SAT_NAME", "SATELLITE_NAME"),
    "NORAD_CAT_ID": ("NORAD", "NORAD_ID", "CATALOG_NUMBER", "OBJECT_NUMBER", "SAT_NUM", "SATELLITE_NUMBER"),
    "EPOCH": ("EPOCH_UTC",),
    "EPOCH_MICROSECONDS": (),
    "DECAY_DATE": (),
    "MEAN_MOTION": (),
    "ECCENTRICITY": (),
    "INCLINATION": (),
    "RA_OF_ASC_NODE": ("RAAN", "RIGHT_ASCENSION_OF_ASCENDING_NODE"),
    "ARG_OF_PERICENTER": ("ARG_OF_PERICENTRE", "ARG_OF_PERIGEE", "ARG_PERIGEE", "ARGUMENT_OF_PERIGEE"),
    "MEAN_ANOMALY": (),
    "BSTAR": ("B*",),
    "BTERM": (),
    "AGOM": (),
    "EPHEMERIS_TYPE": ("EPH_TYPE",),
    "MEAN_ELEMENT_THEORY": (),
    "REF_FRAME": (),
    "TIME_SYSTEM": (),
    "TLE": (),
    "TLE_LINE0": ("LINE0", "TLE0"),
    "TLE_LINE1": ("LINE1", "TLE1"),
    "TLE_LINE2": ("LINE2", "TLE2"),
}
# How pandas, R, SQL and spreadsheets write an empty cell.
_NO_VALUE = {"", "nan", "nat", "na", "<na>", "n/a", "#n/a", "null", "none", "\\n"}
_ORBIT_KEYWORDS = {"MEAN_MOTION", "ECCENTRICITY", "INCLINATION", "TLE", "TLE_LINE1"}


class Record(NamedTuple):
    """One set of elements as its file gives it."""

    where: str
    """The file and the line or record, to begin a message with."""
    fields: dict[str, str]
    fault: str = ""
    """The error message if the set is damaged. `fields` then holds at most a clue to which satellite it is."""


def bare(name: str) -> str:
    """`name` in capitals with no separators, so that MEAN_MOTION, meanMotion and "Mean motion" are equal."""
    return re.sub(r"[\W_]", "", name.replace("*", "STAR")).upper()


_KEYWORDS = {bare(name): key for key, others in _OTHER_NAMES.items() for name in (key, *others)}


def keyword(name: str) -> str | None:
    """The OMM keyword that a key or a column's name stands for, or None if it is of no use here."""
    # Flattened JSON has names like "data.EPOCH". Only the standard's units are dropped: radians must not pass.
    short = re.sub(r"(DEG|DEGREES|REVS?(PER)?DAY)$", "", bare(name.rpartition(".")[2]))
    return _KEYWORDS.get(bare(name)) or _KEYWORDS.get(short.removeprefix("USERDEFINED"))


def names_an_orbit(names: Iterable[object]) -> bool:
    """Whether these keys or column names include one that only a set of elements would have."""
    return any(isinstance(name, str) and keyword(name) in _ORBIT_KEYWORDS for name in names)


def fields_of(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """The values that are not empty, by OMM keyword. A keyword itself wins over another name for it."""
    fields: dict[str, str] = {}
    for name, text in pairs:
        key, value = keyword(name), text.strip()
        empty = value in ("", "nan", "NaN") if key == "OBJECT_NAME" else value.lower() in _NO_VALUE
        if key and not empty and (key not in fields or bare(name) == bare(key)):
            fields[key] = value
    return fields
