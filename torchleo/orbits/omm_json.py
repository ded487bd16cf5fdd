"""Elements as JSON: the lists of objects that catalogues serve, and the layouts that pandas' `to_json` writes."""

import json
import re
from collections.abc import Iterator
from typing import Any

from torchleo.core.errors import InputError
from torchleo.orbits.records import Record, bare, fields_of, keyword, names_an_orbit

# A choice, not a measurement: how many objects deep a table may lie, as in {"result": {"data": [...]}}.
_DEEPEST = 4
# The nesting of an OMM in XML, which a conversion to JSON keeps.
_SECTIONS = {"OMM", "BODY", "SEGMENT", "METADATA", "DATA", "MEANELEMENTS", "TLEPARAMETERS"}
_THEORY_KEYWORDS = {"MEAN_ELEMENT_THEORY", "EPHEMERIS_TYPE", "REF_FRAME", "TIME_SYSTEM"}
_NOT_SPACE = re.compile(r"\S")

# A row's label in the table's index, if it has one, and the row.
Rows = Iterator[tuple[object, Any]]


def json_records(text: str, source: str) -> Iterator[Record]:
    """One record for each row of the JSON values in `text`, which may be several, as in a file of an object a line."""
    rows = (row for value in _values(text, source) for row in _rows(value, _DEEPEST))
    for number, (label, row) in enumerate(rows, 1):
        where = f"{source}: record {number}"
        if isinstance(row, dict):
            yield Record(where, _labelled(fields_of(_texts(row)), _text(label)))
        elif isinstance(row, InputError):
            yield Record(where, {}, f"{where} {row}")
        else:
            hint = '; from pandas, save with orient="records"' if isinstance(row, list) else ""
            yield Record(where, {}, f"{where} is not an object of OMM keywords{hint}")


def _values(text: str, source: str) -> list[Any]:
    decoder, values, end = json.JSONDecoder(), [], 0
    try:
        while start := _NOT_SPACE.search(text, end):
            value, end = decoder.raw_decode(text, start.start())
            values.append(value)
    except (ValueError, RecursionError) as error:
        # With an object on each line, a broken line spoils no other.
        values = [_line_value(line) for line in text.split("\n") if line.strip()]
        if not (text.lstrip().startswith("{") and any(isinstance(one, dict) and names_an_orbit(one) for one in values)):
            raise InputError(f"{source}: not valid JSON: {error}") from None
    return values


def _line_value(line: str) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return InputError("is not valid JSON")


def _rows(value: Any, depth: int) -> Rows:
    """The rows of a table in any layout. What is no table comes back as one row, for the caller to judge."""
    if isinstance(value, list):
        if value and isinstance(value[0], list) and names_an_orbit(value[0]):
            yield from _under_header(value[0], value[1:], [])
        else:
            yield from ((None, _as_message(row) or row) for row in value)
    elif not isinstance(value, dict):
        yield None, value
    elif message := _as_message(value):
        yield None, message
    elif isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
        index = value.get("index")
        yield from _under_header(value["columns"], value["data"], index if isinstance(index, list) else [])
    elif names_an_orbit(key for key, cell in value.items() if not isinstance(cell, dict | list)):
        yield None, value
    elif names_an_orbit(key for key in value if keyword(key) != "TLE"):
        yield from _by_columns(value)
    else:
        yield from list(_nested(value, depth)) or [(None, value)]


def _under_header(header: list[Any], rows: list[Any], index: list[Any]) -> Rows:
    """pandas' "split" layout: the columns' names once, then each row as a list."""
    names = [_text(name) for name in header]
    for number, row in enumerate(rows):
        if isinstance(row, list) and len(row) == len(names):
            yield index[number] if number < len(index) else None, dict(zip(names, row, strict=True))
        else:
            yield None, InputError(f"is not a list of {len(names)} values, one for each column")


def _by_columns(table: dict[str, Any]) -> Rows:
    """pandas' "columns" layout, {keyword: {label: value}}, or a list of values under each keyword."""
    rows: dict[str | int, dict[str, Any]] = {}
    columns = {name: cells for name, cells in table.items() if keyword(name) and isinstance(cells, dict | list)}
    if len({len(cells) for cells in columns.values() if isinstance(cells, list)}) > 1:
        yield None, InputError("has columns of different lengths")
        return
    # A value given once holds for every row, and may be the one that says that these are not SGP4's elements.
    shared = fields_of((name, _text(cell)) for name, cell in table.items() if name not in columns)
    for name, cells in columns.items():
        for label, cell in cells.items() if isinstance(cells, dict) else enumerate(cells):
            rows.setdefault(label, dict(shared))[name] = cell
    yield from rows.items()


def _nested(value: dict[str, Any], depth: int) -> Rows:
    """pandas' "index" layout, {label: row}, its "table" layout, and any other object around a table."""
    shared = {key: cell for key, cell in fields_of(_texts(value)).items() if key in _THEORY_KEYWORDS}
    for key, inner in value.items() if depth else ():
        rows = list(_rows(inner, depth - 1)) if isinstance(inner, dict | list) else []
        if any(isinstance(row, dict) and names_an_orbit(row) for _, row in rows):
            for label, row in rows:
                yield key if row is inner else label, shared | row if isinstance(row, dict) else row


def _as_message(value: Any) -> dict[str, Any] | None:
    """The values of an OMM that is nested as in XML, in one object; None for anything else."""
    sections, flat = [value] if isinstance(value, dict) else [], {}
    for section in sections:
        flat.update(section)
        sections += [inner for key, inner in section.items() if isinstance(inner, dict) and bare(key) in _SECTIONS]
    return flat if len(sections) > 1 and "MEANELEMENTS" in map(bare, flat) else None


def _labelled(fields: dict[str, str], label: str) -> dict[str, str]:
    """Put back the column that was made the index, where the label shows which it was.

    A whole number may be a catalogue number or a row number, so it serves only to name a satellite with neither.
    """
    if re.match(r"\d{10}|\d{4}-\d\d-\d\d", label):
        return {"EPOCH": label} | fields
    if label and not (label.isdecimal() and "NORAD_CAT_ID" in fields) and "TLE_LINE1" not in fields:
        return {"OBJECT_NAME": label} | fields
    return fields


def _texts(row: dict[str, Any]) -> Iterator[tuple[str, str]]:
    return ((key, _text(value)) for key, value in row.items())


def _text(value: Any) -> str:
    if isinstance(value, list | dict):
        return "[...]"
    return "" if value is None else str(value)
