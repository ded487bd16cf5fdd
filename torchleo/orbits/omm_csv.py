"""Tables of elements as CSV: a header of OMM keywords, and a satellite in each row."""

import csv
import re
from collections.abc import Iterator

from torchleo.core.errors import InputError
from torchleo.orbits.records import Record, fields_of, keyword

_DELIMITERS = ",;\t|"
# A choice, not a measurement: room for a title and notes above the header.
_HEADER_LINES = 50


def csv_header(text: str) -> tuple[int, set[str]]:
    """The index of the line that names the most OMM keywords, and those keywords: none if the text is no such table."""
    best: tuple[int, set[str]] = (0, set())
    for index, line in enumerate(text.split("\n", _HEADER_LINES)[:_HEADER_LINES]):
        cells = re.split(f"[{_DELIMITERS}]", line)
        found = {key for key in map(keyword, cells) if key}
        if len(cells) > 1 and len(found) > len(best[1]) and found & {"EPOCH", "MEAN_MOTION", "TLE_LINE1"}:
            best = index, found
    return best


def csv_records(text: str, source: str) -> Iterator[Record]:
    """One record for each row. Commas, semicolons, tabs or bars part the cells; numbers may have a decimal comma."""
    skipped, _ = csv_header(text)
    title, *lines = text.split("\n")[skipped:]
    delimiter = max(_DELIMITERS, key=title.count)
    header = _cells(title, delimiter)
    if not header:
        raise InputError(f"{source}: line {skipped + 1} is not a valid CSV header")
    rows = [
        (index, row)
        for index, row in _rows(lines, delimiter, header)
        if row is None or (any(map(str.strip, row)) and row != header and not row[0].startswith("#"))
    ]
    # R's write.table numbers the rows but leaves that column out of the header.
    if all(row and len(row) == len(header) + 1 and row[0].isdecimal() and row[-1].strip() for _, row in rows):
        header = ["", *header]
    used = [(column, name) for column, name in enumerate(header) if keyword(name)]
    width = _filled(header)
    for index, row in rows:
        where = f"{source}: line {skipped + index + 2}"
        if row is None:
            yield Record(where, {}, f"{where} is not valid CSV")
            continue
        fields = fields_of((name, _with_point(row[column])) for column, name in used[: len(row)] if column < len(row))
        fits = len(row) >= width and _filled(row) <= len(header)
        yield Record(where, fields, "" if fits else f"{where} has {len(row)} cells, and the header {len(header)}")


def _rows(lines: list[str], delimiter: str, header: list[str]) -> Iterator[tuple[int, list[str] | None]]:
    """The index of each row's first line, and its cells, or None if they cannot be told apart."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    while (start := reader.line_num) < len(lines):
        try:
            row = next(reader)
        except csv.Error:
            row = []
        cells_span_lines = reader.line_num > start + 1
        if len(row) == len(header) and not (cells_span_lines and _hides_a_row(row, delimiter)):
            yield start, row
        else:
            # A quote that is never closed must not swallow the rows after it.
            yield from ((index, _cells(lines[index], delimiter)) for index in range(start, reader.line_num))


def _hides_a_row(row: list[str], delimiter: str) -> bool:
    return any("\n" in cell and cell.count(delimiter) >= len(row) - 1 for cell in row)


def _cells(line: str, delimiter: str) -> list[str] | None:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return None


def _filled(cells: list[str]) -> int:
    """How many cells there are, up to the last that is not blank."""
    return max((count for count, cell in enumerate(cells, 1) if cell.strip()), default=0)


def _with_point(cell: str) -> str:
    return cell.replace(",", ".") if re.fullmatch(r"\s*[-+]?\d*,\d+([eE][-+]?\d+)?\s*", cell) else cell
