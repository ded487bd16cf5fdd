"""Reading times: ISO 8601 where a user types one, and the other forms that an epoch takes in exported tables."""

import calendar
import datetime
import re

# From the first satellite to a year far enough ahead that a later one must be a mistake.
_FIRST_YEAR, _LAST_YEAR = 1957, 2200
_UNIX_ZERO = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_UNIX_ZERO_JULIAN_DATE = 2_440_587.5
# 1979 to 2200. The range spans less than a factor of 1000, so a count's size tells its unit.
_UNIX_SECONDS = (3e8, 7.25e9)
# 1957 to 2200.
_JULIAN_DATES = (2_435_840, 2_524_593)
# The modified Julian date of the first satellite's launch, and a spreadsheet's day number in 1998. From here up, five
# digits could be either of those as well as a TLE's YYDDD.
_FIRST_AMBIGUOUS_DAY = 36_115
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WRITTEN_OUT = re.compile(
    r"(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*,? )?"
    r"(\d{1,4}|[A-Z]{3,9})([-/. ])(\d{1,2}|[A-Z]{3,9})(?:[-/. ]|, )(\d{1,4})(?:T|,? )"
    r"(\d{1,2})(:\d\d:\d\d(?:[.,]\d+)?) ?([AP]M)? ?(?:Z|GMT|UTCG?)? ?([-+][\d:]+)?"
)


def parse_time(text: str) -> datetime.datetime:
    """An ISO 8601 time, by month and day or by day of the year. With no zone it is UTC."""
    text = text.strip().upper().removesuffix("UTC").strip()
    try:
        if ordinal := re.match(r"(\d{4})-(\d{3})(?=[T ]|$)", text):
            text = _day_of_year(int(ordinal[1]), int(ordinal[2])).date().isoformat() + text[8:]
        time = datetime.datetime.fromisoformat(text)
        time = time.astimezone(datetime.UTC) if time.tzinfo else time.replace(tzinfo=datetime.UTC)
    except (ValueError, OverflowError):
        raise ValueError(f"{text!r:.40} is not an ISO time such as 2026-03-01T12:00:00Z") from None
    if not _FIRST_YEAR <= time.year <= _LAST_YEAR:
        raise ValueError(f"the year {time.year} is not from {_FIRST_YEAR} to {_LAST_YEAR}")
    return time


def parse_epoch(text: str) -> datetime.datetime:
    """A time in any form that can mean only one instant: ISO 8601, a date written out, or a number."""
    text = " ".join(text.upper().split())
    if re.fullmatch(r"\d{14}(\.\d+)?", text):
        return parse_time(f"{text[:8]}T{text[8:]}")
    # Eight digits are an ISO date with no hyphens.
    if re.fullmatch(r"(?!\d{8}$)\d+(\.\d*)?(E\+?\d+)?", text):
        return _from_number(text)
    written = _WRITTEN_OUT.fullmatch(text)
    return parse_time(_as_iso(written) if written else text)


def tle_epoch(year: int, day: float) -> datetime.datetime:
    """The time given by a TLE's two-digit year, which runs from 1957 to 2056, and its day, 1.0 at the New Year."""
    # Day 0 and a day past the year's end are let through, as SGP4's own reader lets them.
    if year < 0 or not 0 <= day <= 367:
        raise ValueError(f"{day:g} is not a day of the year")
    new_year = datetime.datetime(year + (2000 if year < 57 else 1900), 1, 1, tzinfo=datetime.UTC)
    return new_year + datetime.timedelta(day - 1)


def _day_of_year(year: int, day: float) -> datetime.datetime:
    if not 1 <= day < 366 + calendar.isleap(year):
        raise ValueError(f"{year} has no day {day:g}")
    return datetime.datetime(year, 1, 1, tzinfo=datetime.UTC) + datetime.timedelta(day - 1)


def _from_number(text: str) -> datetime.datetime:
    """Unix time in s, ms, µs or ns, a Julian date, or a year and a day as YYDDD.ddd or YYYYDDD.ddd."""
    value = float(text)
    for per_second in (1, 1e3, 1e6, 1e9):
        if _UNIX_SECONDS[0] <= value / per_second <= _UNIX_SECONDS[1]:
            return _UNIX_ZERO + datetime.timedelta(seconds=value / per_second)
    if _JULIAN_DATES[0] <= value <= _JULIAN_DATES[1]:
        return _UNIX_ZERO + datetime.timedelta(value - _UNIX_ZERO_JULIAN_DATE)
    if _FIRST_YEAR <= value / 1000 < _LAST_YEAR + 1:
        return _day_of_year(int(value // 1000), value % 1000)
    if re.fullmatch(r"\d{5}\.\d+", text) and value < _FIRST_AMBIGUOUS_DAY:
        return tle_epoch(int(text[:2]), float(text[2:]))
    raise ValueError(
        f"{text!r:.40} does not say which count of days or seconds it is; write an ISO time, as in 2026-03-01T12:00:00Z"
    )


def _as_iso(written: re.Match[str]) -> str:
    """The ISO spelling of a date such as 2026/03/01, 1 Mar 2026 or 13/03/2026, with its time of day."""
    first, separator, second, third, hour, rest, half, zone = written.groups("")
    if first.isdecimal() and len(first) == 4:
        year, month, day = first, second, third
    elif len(third) != 4:
        return written[0]
    elif first.isalpha():
        month, day, year = first, second, third
    elif second.isalpha() or separator == "." or int(first) > 12 or int(first) == int(second):
        day, month, year = first, second, third
    elif int(second) > 12:
        month, day, year = first, second, third
    else:
        raise ValueError(f"{written[0]!r:.40} could have the day or the month first; write it as YYYY-MM-DD")
    if month[:3] in _MONTHS:
        month = str(_MONTHS.index(month[:3]) + 1)
    if half and int(hour) <= 12:
        hour = str(int(hour) % 12 + 12 * (half == "PM"))
    return f"{year}-{month:0>2}-{day:0>2}T{hour:0>2}{rest}{zone}"
