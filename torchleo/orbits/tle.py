"""Two-line element sets, with or without names, among any other text."""

import datetime
import re
from collections.abc import Iterator

from sgp4.io import compute_checksum

from torchleo.core.errors import InputError

_FIRST = re.compile(r"1 +[0-9A-Za-z]\d{0,4}[A-Za-z]?\s.*\d\.\d{4}")
_SECOND = re.compile(r"2 +[0-9A-Za-z]\d{0,4}\s+\d+\.\d{3}")
_DECIMAL_POINTS = {"1": (23, 34), "2": (11, 20, 37, 46, 54)}
_LONGEST_NAME = 30


def holds_tle(text: str) -> bool:
    """Whether some line looks like either line of a set."""
    return any(_FIRST.match(line) or _SECOND.match(line) for line in map(str.strip, text.split("\n")))


def tle_records(text: str, source: str) -> Iterator[tuple[str, dict[str, str]]]:
    """Each set's place in the file, and its values under the keywords of an OMM."""
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    name, index = "", 0
    while index < len(lines):
        number, line = lines[index]
        where = f"{source}: line {number}"
        if _SECOND.match(line):
            raise InputError(f"{where} is the second line of a TLE whose first is missing or damaged")
        if not _FIRST.match(line):
            # A longer line, or one that leads into what follows, is prose and not a name.
            name = line.removeprefix("0 ").strip()
            name = "" if len(name) > _LONGEST_NAME or name.endswith(":") or name.startswith("#") else name
            index += 1
            continue
        if index + 1 == len(lines) or not lines[index + 1][1].startswith("2 "):
            raise InputError(f"{where} is the first line of a TLE whose second is missing")
        second = lines[index + 1][1]
        _check_line(line, where)
        _check_line(second, f"{source}: line {lines[index + 1][0]}")
        if line[2:7].strip().lstrip("0") != second[2:7].strip().lstrip("0"):
            raise InputError(f"{where} and the next line have different catalogue numbers")
        yield where, {"OBJECT_NAME": name, **_fields(line, second, where)}
        name, index = "", index + 2


def _check_line(line: str, where: str) -> None:
    if len(line) not in (68, 69) or not line.isascii() or any(line[at] != "." for at in _DECIMAL_POINTS[line[0]]):
        raise InputError(f"{where} does not keep the columns of a TLE: 69 characters, with every space in place")
    if len(line) == 69 and line[68] != str(compute_checksum(line)):
        raise InputError(f"{where} has the checksum {line[68]}, but its digits give {compute_checksum(line)}")


def _fields(first: str, second: str, where: str) -> dict[str, str]:
    try:
        year, day = int(first[18:20]), float(first[20:32])
        if not 0 <= day <= 367:
            raise ValueError
    except ValueError:
        raise InputError(f"{where}: the epoch {first[18:32]!r} is not a year and a day") from None
    epoch = datetime.datetime(year + (2000 if year < 57 else 1900), 1, 1) + datetime.timedelta(day - 1)
    drag = first[53:61]
    return {
        "NORAD_CAT_ID": first[2:7],
        "EPOCH": epoch.isoformat(),
        "BSTAR": f"{drag[0].strip()}.{drag[1:6].replace(' ', '0')}e{drag[6:].strip()}" if drag.strip() else "",
        "INCLINATION": second[8:16],
        "RA_OF_ASC_NODE": second[17:25],
        "ECCENTRICITY": "." + second[26:33].replace(" ", "0"),
        "ARG_OF_PERICENTER": second[34:42],
        "MEAN_ANOMALY": second[43:51],
        "MEAN_MOTION": second[52:63],
    }
