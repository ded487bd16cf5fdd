"""Reading an orbit file of any format, and choosing satellites from it."""

import os
import re
from pathlib import Path

from torchleo.core.errors import InputError
from torchleo.core.limits import MAX_ORBIT_FILE_BYTES
from torchleo.core.text import read_text, suggestion
from torchleo.orbits import omm
from torchleo.orbits.elements import Elements, catalog_number, from_fields
from torchleo.orbits.tle import holds_tle, tle_records


def read_orbits(source: str | os.PathLike[str], satellite: str | int | None = None) -> list[Elements]:
    """The satellites of a TLE or OMM file, or those of one name or catalogue number. The content tells the format."""
    path = Path(source)
    text = read_text(path, MAX_ORBIT_FILE_BYTES)
    if re.match(r"\s*(\{|\[\s*[{\]])", text):
        reader = omm.json_records
    elif holds_tle(text):
        reader = tle_records
    elif text.lstrip().startswith("<"):
        reader = omm.xml_records
    elif re.search(r"^[ \t]*(EPOCH|MEAN_MOTION)[ \t]*=", text, re.MULTILINE | re.IGNORECASE):
        reader = omm.kvn_records
    elif omm.csv_header(text) is not None:
        reader = omm.csv_records
    else:
        raise InputError(f"{path}: holds no TLE, and no OMM as JSON, CSV, XML or KVN")
    records = list(reader(text, str(path)))
    if not records:
        raise InputError(f"{path}: holds no satellite")
    if satellite is not None:
        names = [fields.get("OBJECT_NAME", "") for _, fields in records]
        records = [(where, fields) for where, fields in records if _is_named(fields, str(satellite))]
        if not records:
            hint = suggestion(str(satellite), filter(None, names)) if any(names) else "give a catalogue number"
            raise InputError(f"{path}: holds no satellite {satellite}; {hint:.200}")
    return [from_fields(fields, where) for where, fields in records]


def _is_named(fields: dict[str, str], wanted: str) -> bool:
    if fields.get("OBJECT_NAME", "").casefold() == wanted.strip().casefold():
        return True
    try:
        return catalog_number(fields.get("NORAD_CAT_ID", "")) == catalog_number(wanted)
    except ValueError:
        return False
