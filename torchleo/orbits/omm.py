"""Orbit Mean-Elements Messages as JSON, CSV, XML and KVN. Each reader yields a record's place and keywords."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any
from xml.etree import ElementTree

from torchleo.core.errors import InputError

Records = Iterator[tuple[str, dict[str, str]]]
_DELIMITERS = ",;\t|"


def json_records(text: str, source: str) -> Records:
    """A list of objects, one object, or an object a line."""
    decoder, items, end = json.JSONDecoder(), [], 0
    try:
        while start := re.compile(r"\S").search(text, end):
            value, end = decoder.raw_decode(text, start.start())
            items += value if isinstance(value, list) else [value]
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: not valid JSON: {error}") from None
    for number, item in enumerate(items, 1):
        if not isinstance(item, dict):
            raise InputError(f"{source}: record {number} is not an object of OMM keywords")
        yield f"{source}: record {number}", _keywords(item.items())


def csv_header(text: str) -> int | None:
    """The index of the line that names the columns, if there is one."""
    for index, line in enumerate(text.split("\n", 50)[:50]):
        if {"EPOCH", "MEAN_MOTION", "ECCENTRICITY"} & set(map(_keyword, re.split(f"[{_DELIMITERS}]", line)[1:])):
            return index
    return None


def csv_records(text: str, source: str) -> Records:
    """Any of four delimiters. Beside any but the comma, numbers may have a decimal comma."""
    skipped = csv_header(text) or 0
    body = text.split("\n", skipped)[-1]
    delimiter = max(_DELIMITERS, key=body.partition("\n")[0].count)
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
    try:
        header = next(reader)
        for row in reader:
            where = f"{source}: line {reader.line_num + skipped}"
            if not any(cell.strip() for cell in row) or row == header or row[0].startswith("#"):
                continue
            if any(cell.strip() for cell in row[len(header) :] + header[len(row) :]):
                raise InputError(f"{where} has {len(row)} cells, and the header {len(header)}")
            cells = [
                cell.replace(",", ".") if re.fullmatch(r"\s*[-+]?\d*,\d+([eE][-+]?\d+)?\s*", cell) else cell
                for cell in row
            ]
            yield where, _keywords(zip(header, cells, strict=False))
    except csv.Error as error:
        raise InputError(f"{source}: not valid CSV: {error}") from None


def xml_records(text: str, source: str) -> Records:
    """One record for each segment, in any namespace."""
    if "<!ENTITY" in text:
        raise InputError(f"{source}: XML entities are not read")
    try:
        # The text is decoded already, so whatever encoding it declares no longer holds.
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{source}: not valid XML: {error}") from None
    segments = (element for element in root.iter() if element.tag.rpartition("}")[2].lower() == "segment")
    for number, segment in enumerate(segments, 1):
        yield (
            f"{source}: segment {number}",
            _keywords((leaf.tag.rpartition("}")[2], leaf.text) for leaf in segment.iter()),
        )


def kvn_records(text: str, source: str) -> Records:
    """KEYWORD = value [unit] lines. A keyword that comes again starts the next record."""
    fields: dict[str, str] = {}
    first = 1
    for number, line in enumerate(text.split("\n"), 1):
        key, equals, value = line.partition("=")
        key = _keyword(key)
        if not equals or key.startswith(("COMMENT", "#")):
            continue
        if key in fields:
            yield f"{source}: the record from line {first}", fields
            fields, first = {}, number
        fields[key] = value.strip() if key == "OBJECT_NAME" else value.partition("[")[0].strip()
    yield f"{source}: the record from line {first}", fields


def _keyword(text: str) -> str:
    return re.sub(r"[\s-]+", "_", text.strip().strip('"').strip()).upper()


def _keywords(pairs: Iterable[tuple[str, Any]]) -> dict[str, str]:
    return {_keyword(key): "" if value is None else str(value).strip() for key, value in pairs}
