"""Reading an orbit file of any format, and choosing satellites from it."""

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from torchleo.core.errors import InputError
from torchleo.core.limits import MAX_ORBIT_FILE_BYTES
from torchleo.core.text import printable, read_text, suggestion
from torchleo.orbits.elements import Elements, catalog_number, from_record, identity
from torchleo.orbits.notices import warn_of_each
from torchleo.orbits.omm import kvn_records, xml_records
from torchleo.orbits.omm_csv import csv_header, csv_records
from torchleo.orbits.omm_json import json_records
from torchleo.orbits.records import Record
from torchleo.orbits.tle import holds_tle, name_in, tle_records


def read_orbits(source: str | os.PathLike[str], satellite: str | int | None = None) -> list[Elements]:
    """The sets of elements in a TLE or OMM file: all of them, or those of one name or catalogue number.

    The content tells the format. A set that cannot be used is left out with a warning; if that leaves none, its fault
    is raised as an InputError.
    """
    path = Path(source)
    text = read_text(path, MAX_ORBIT_FILE_BYTES)
    records = list(_reader(text, path)(text, str(path)))
    if not records:
        raise InputError(f"{path}: holds no satellite")
    if satellite is not None:
        records = _chosen(records, str(satellite), path)
    usable, faults, no_drag = [], [], []
    for record in records:
        try:
            usable.append(from_record(record))
        except InputError as error:
            faults.append((record, str(error)))
            continue
        if not usable[-1].drag_given:
            no_drag.append(f"{record.where}: {_label(record)} has no drag term BSTAR; taken as 0")
    if not usable:
        others = f"; none of the {len(faults)} sets can be used" if len(faults) > 1 else ""
        raise InputError(faults[0][1] + others)
    warn_of_each([f"{fault}; {_label(record)} is left out" for record, fault in faults], f"sets of {path} are left out")
    warn_of_each(no_drag, f"sets of {path} have no drag term")
    return usable


def _reader(text: str, path: Path) -> Callable[[str, str], Iterator[Record]]:
    if re.match(r"\s*(\{|\[\s*[{\[\]])", text):
        return json_records
    _, columns = csv_header(text)
    # A row that holds both lines of a TLE may begin as a TLE file does, but no line of it is a second line alone.
    if {"TLE_LINE1", "TLE_LINE2"} <= columns and not re.search(r"^2 [ .\w]{66,67} *$", text, re.MULTILINE):
        return csv_records
    if holds_tle(text):
        return tle_records
    if text.lstrip().startswith("<"):
        return xml_records
    if re.search(r"^[ \t]*(EPOCH|MEAN_MOTION|TLE_LINE1)[ \t]*=", text, re.MULTILINE | re.IGNORECASE):
        return kvn_records
    if columns:
        return csv_records
    raise InputError(f"{path}: holds no TLE, and no OMM as JSON, CSV, XML or KVN")


def _chosen(records: list[Record], wanted: str, path: Path) -> list[Record]:
    """The records with that name or number; failing those, the ones whose name is followed by further columns."""
    try:
        wanted_number = catalog_number(wanted)
    except ValueError:
        wanted_number = None
    known = [(record, *identity(record)) for record in records]
    found = [
        record
        for record, name, number in known
        if (name and _folded(name) == _folded(wanted)) or (number is not None and number == wanted_number)
    ] or [
        record
        for record, name, _ in known
        if name and _folded(name_in(wanted)) in (_folded(name), _folded(re.split(r"  |\t", name)[0]))
    ]
    if found:
        return found
    names = [printable(name[:80]) for _, name, _ in known if name]
    hint = suggestion(wanted, names) if names else "give a catalogue number"
    # A damaged set may be the one that was asked for.
    damage = next((f" ({record.fault})" for record in records if record.fault), "")
    raise InputError(f"{path}: holds no satellite {wanted}; {hint:.200}{damage}")


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())


def _label(record: Record) -> str:
    name, number = identity(record)
    return printable(name[:80]) or ("that set" if number is None else str(number))
