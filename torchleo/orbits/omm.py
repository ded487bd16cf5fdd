"""Orbit Mean-Elements Messages in the two forms that the CCSDS standard defines: XML, and KVN (KEYWORD = value)."""

import re
from collections.abc import Iterator
from xml.etree import ElementTree

from torchleo.core.errors import InputError
from torchleo.orbits.records import Record, bare, fields_of, names_an_orbit


def xml_records(text: str, source: str) -> Iterator[Record]:
    """One record for each <segment>, in any namespace; in a table saved as XML, one for each row."""
    if "<!ENTITY" in text:
        raise InputError(f"{source}: XML entities are not read")
    try:
        # The text is decoded already, so whatever encoding it declares no longer holds.
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{source}: not valid XML: {error}") from None
    segments = [element for element in root.iter() if _is_segment(element)]
    for number, segment in enumerate(segments, 1):
        yield Record(f"{source}: segment {number}", fields_of(_values_in(segment)))
    # A message that has lost its <segment> is no table: its drag term and theory would be parted from its elements.
    if not segments and not any(bare(_name(element)) == "MEANELEMENTS" for element in root.iter()):
        rows = ({**row.attrib, **{_name(cell): cell.text or "" for cell in row}} for row in root.iter())
        for number, row in enumerate(filter(names_an_orbit, rows), 1):
            yield Record(f"{source}: row {number}", fields_of(row.items()))


def kvn_records(text: str, source: str) -> Iterator[Record]:
    """KEYWORD = value [unit] lines. A keyword that comes again starts the next record."""
    values: dict[str, str] = {}
    first = 1
    for number, line in enumerate(text.split("\n"), 1):
        name, equals, value = line.partition("=")
        key = bare(name)
        if not equals or key.startswith("COMMENT") or name.lstrip().startswith("#"):
            continue
        if key in values:
            yield Record(f"{source}: the record from line {first}", fields_of(values.items()))
            values, first = {}, number
        values[key] = value if key.endswith(("NAME", "LINE0")) else value.partition("[")[0]
    yield Record(f"{source}: the record from line {first}", fields_of(values.items()))


def _name(element: ElementTree.Element) -> str:
    # <USER_DEFINED parameter="DECAY_DATE"> is named by its attribute.
    return element.get("parameter") or element.tag.rpartition("}")[2]


def _is_segment(element: ElementTree.Element) -> bool:
    return _name(element).lower() == "segment"


def _values_in(segment: ElementTree.Element) -> Iterator[tuple[str, str]]:
    """The name and text of everything in a segment, but not in a segment within it, which is a record of its own."""
    waiting = [segment]
    while waiting:
        element = waiting.pop()
        yield _name(element), element.text or ""
        waiting += [child for child in reversed(element) if not _is_segment(child)]
