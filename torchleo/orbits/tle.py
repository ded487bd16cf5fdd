"""Two-line element sets (TLEs), with or without names, among any other text."""

import re
from collections.abc import Iterator

from torchleo.core.errors import InputError
from torchleo.core.text import printable
from torchleo.orbits.notices import warn_of_each
from torchleo.orbits.records import Record
from torchleo.orbits.times import tle_epoch

_FIRST = re.compile(r"1 +[0-9A-Za-z]\d{0,4}[A-Za-z]?\s.*\d\.\d{4}")
_SECOND = re.compile(r"2 +[0-9A-Za-z]\d{0,4}\s+\d+\.\d{3}")
# The format's columns, counted from 0. The space after the drag term shows that its exponent has not spilt over.
_MARKS = {"1": {23: ".", 34: ".", 61: " "}, "2": dict.fromkeys((11, 20, 37, 46, 54), ".")}
# A first line in which an exponent of two digits has pushed the later columns to the right.
_WIDENED = re.compile(r"1 .{21}\..{10}\..{8} [-+ ]\d{5}[-+]\d\d? ([-+ ]\d{5}[-+]\d\d?) (\d) [ \d]{4}\d", re.ASCII)
# The format gives a name 24 characters. A line of up to this many is taken whole, whatever it looks like.
_SHORT_NAME = 30


def holds_tle(text: str) -> bool:
    """Whether some line looks like either line of a set."""
    return any(_FIRST.match(line) or _SECOND.match(line) for line in map(str.strip, text.split("\n")))


def tle_records(text: str, source: str) -> Iterator[Record]:
    """One record for each set, damaged or not. A set's name is the line above it."""
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    name, index, dropped = "", 0, []
    while index < len(lines):
        number, line = lines[index]
        index += 1
        where = f"{source}: line {number}"
        if not (_FIRST.match(line) or _SECOND.match(line) or _is_mangled(line)):
            name = "" if line.endswith(":") or line.startswith("#") else name_in(line)
            continue
        if _is_sentence(name):
            dropped.append(f"{where}: the line above, {name!r:.60}, is taken for a sentence and not for a name")
            name = ""
        fields = {"OBJECT_NAME": name, "NORAD_CAT_ID": line[2:7]}
        next_number, second = lines[index] if index < len(lines) else (0, "")
        second_is_spoilt = _is_mangled(second) and not _FIRST.match(second)
        if _SECOND.match(line):
            yield Record(where, fields, f"{where} is the second line of a TLE whose first is missing or damaged")
        elif not _FIRST.match(line):
            if _SECOND.match(second):
                # The second line reports the damage, under this name and its own catalogue number.
                continue
            index += 1 if second_is_spoilt else 0
            yield Record(where, fields, f"{where} looks like a line of a TLE, but does not begin as one")
        elif not second.startswith("2 "):
            index += 1 if second_is_spoilt else 0
            yield Record(where, fields, f"{where} is the first line of a TLE whose second is missing")
        else:
            index += 1
            try:
                yield Record(where, fields | tle_fields(line, second, where, f"{source}: line {next_number}"))
            except InputError as error:
                yield Record(where, fields, str(error))
        name = ""
    warn_of_each(dropped, "lines are taken for sentences")


def name_in(line: str) -> str:
    """The name on a title line, without the "0 " before it or the sizes and magnitude that observers put after it."""
    name = line.removeprefix("0 ").strip()
    sizes = re.search(r"\s\d+\.\d+(\s+-?\d+\.\d+){2}", name) if len(name) > _SHORT_NAME else None
    return name[: sizes.start()].strip() if sizes else name


def tle_fields(first: str, second: str, where: str, where_second: str) -> dict[str, str]:
    """The values of two lines under the keywords of an OMM. An error begins with the place of the line at fault."""
    if len(first) > 69 and (widened := _WIDENED.fullmatch(first)):
        _check_sum(first, where)
        drag, kind = widened.groups()
    else:
        _check_line(first, "1", where)
        # A minus sign with no room in the drag term's columns stands in the space before them.
        drag, kind = first[52 if first[52] == "-" else 53 : 61], first[62]
    _check_line(second, "2", where_second)
    if first[2:7].strip().lstrip("0") != second[2:7].strip().lstrip("0"):
        raise InputError(f"{where} and the next line have different catalogue numbers")
    try:
        epoch = tle_epoch(int(first[18:20]), float(first[20:32]))
    except ValueError:
        raise InputError(f"{where}: the epoch {first[18:32]!r} is not a year and a day") from None
    return {
        "NORAD_CAT_ID": first[2:7],
        "EPOCH": epoch.isoformat(),
        "BSTAR": _drag_term(drag),
        "EPHEMERIS_TYPE": kind.strip(),
        "INCLINATION": second[8:16],
        "RA_OF_ASC_NODE": second[17:25],
        "ECCENTRICITY": "." + second[26:33].replace(" ", "0"),
        "ARG_OF_PERICENTER": second[34:42],
        "MEAN_ANOMALY": second[43:51],
        "MEAN_MOTION": second[52:63],
    }


def _is_mangled(line: str) -> bool:
    """Whether a line is mostly digits and nearly as long as a line of elements, and so cannot be a name."""
    return len(line) >= 60 and not line.startswith("#") and 2 * sum(map(str.isdecimal, line)) > len(line)


def _is_sentence(name: str) -> bool:
    return len(name) > _SHORT_NAME and name[-1] in ".!?" and sum(map(str.islower, name.split())) > 2


def _check_line(line: str, which: str, where: str) -> None:
    # Some lists add notes after a space, past the last column.
    line = line[:69] if line[69:70].isspace() and line[68].isdecimal() else line
    marks = {0: which, **_MARKS[which]}
    if len(line) not in (68, 69) or not line.isascii() or any(line[at] != mark for at, mark in marks.items()):
        raise InputError(f"{where} does not keep the columns of a TLE: 69 characters, with every space in place")
    if len(line) == 69:
        _check_sum(line, where)


def _check_sum(line: str, where: str) -> None:
    total = (sum(digit * line[:-1].count(str(digit)) for digit in range(10)) + line[:-1].count("-")) % 10
    if line[-1] != str(total):
        raise InputError(f"{where} has the checksum {printable(line[-1])}, but its digits give {total}")


def _drag_term(text: str) -> str:
    """The drag term as an ordinary number. The format leaves out the point and the "e": -12345-3 is -.12345e-3."""
    if "." in text or text.isspace():
        return text.strip()
    if not text.strip(" +-0"):
        return "0"
    if wide := re.fullmatch(r"([-+ ]?)(\d{4,5})([-+]\d\d)", text):
        return f"{wide[1].strip()}.{wide[2]}e{wide[3]}"
    return f"{text[0].strip()}.{text[1:6].replace(' ', '0')}e{text[6:].strip()}"
