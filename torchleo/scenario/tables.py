"""TOML in and out, and `key=value` overrides."""

import datetime
import json
import re
import textwrap
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from torchleo.core.errors import InputError
from torchleo.core.limits import MAX_SCENARIO_BYTES
from torchleo.core.text import read_text
from torchleo.scenario.section import Section, lower_keys

# The deepest key that means anything, in a recipe's source, is five levels down.
_MAX_DEPTH = 16


def _shallow(table: Any) -> Any:
    """`table`, unless its tables and lists are nested so deeply that no recursive step could follow them."""
    level = [table]
    for _ in range(_MAX_DEPTH):
        inner = (one.values() if isinstance(one, Mapping) else one for one in level)
        level = [part for parts in inner for part in parts if isinstance(part, Mapping | list | tuple)]
    if level:
        raise InputError(f"a key or a list is nested more than {_MAX_DEPTH} levels deep")
    return table


def read_table(path: Path) -> dict[str, Any]:
    """A TOML file, with its keys in lower case."""
    text = read_text(path, MAX_SCENARIO_BYTES)
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    try:
        return lower_keys(_shallow(tomllib.loads(text)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, table by table."""
    result = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if both_tables else value
    return result


def overridden(table: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """`table` with values set by dotted keys, such as `radio.symbols`."""
    result = dict(table)
    for key, value in overrides.items():
        for part in reversed(key.split(".")):
            value = {part: value}
        result = merged(result, lower_keys(_shallow(value)))
    return result


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """`key=value` strings as overrides. A value is TOML, a bare list such as `1,2,3`, or a bare word."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set takes key=value, as in radio.symbols=64, not {assignment!r}")
        overrides[key] = _parse_value(text.strip())
    return overrides


def parse_sweep(assignment: str) -> dict[str, list[Any]]:
    """`key=a,b,c` as the key and its values. Commas within brackets, braces or quotes belong to one value."""
    key, _, text = assignment.partition("=")
    values, depth = [""], 0
    for piece in re.findall(r"""\"[^"]*"|'[^']*'|.""", text, re.DOTALL):
        depth += (piece in "[{") - (piece in "]}")
        if piece == "," and not depth:
            values.append("")
        else:
            values[-1] += piece
    if depth or not key.strip() or not all(value.strip() for value in values):
        raise InputError(f"--sweep takes key=a,b,c, as in radio.symbols=64,128,256, not {assignment!r:.80}")
    return {key: [_parse_value(value.strip()) for value in values]}


def _parse_value(text: str) -> Any:
    for attempt in (text, f"[{text}]"):
        try:
            return tomllib.loads(f"value = {attempt}")["value"]
        except (ValueError, RecursionError):
            continue
    return text


def to_toml(section: Section) -> str:
    """Every setting, each under its explanation."""
    lines: list[str] = []
    tables: list[str] = []
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        if isinstance(value, Section):
            tables.append(f"\n[{name}]\n{to_toml(value)}")
            continue
        lines += textwrap.wrap(field.description or "", 108, initial_indent="# ", subsequent_indent="# ")
        lines.append(f"{name} = {_format_value(value)}")
    return "\n".join(lines) + "\n" + "".join(tables)


def flattened(section: Section, prefix: str = "") -> Iterator[tuple[str, str, str]]:
    """Each setting's dotted key, its value as TOML, and the first sentence of its explanation."""
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        if isinstance(value, Section):
            yield from flattened(value, f"{prefix}{name}.")
        else:
            meaning = " ".join((field.description or "").split()).split(". ")[0].removesuffix(".")
            yield prefix + name, textwrap.shorten(_format_value(value), 200), meaning


def _format_value(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(_format_value(item) for item in value)}]"
    if isinstance(value, datetime.datetime):
        return value.isoformat()
    if isinstance(value, float):
        return repr(value)
    return json.dumps("none" if value is None else value, ensure_ascii=False).replace("\x7f", "\\u007f")
