"""Reading text files as people save them, and showing users' text without acting on it."""

import codecs
import csv
import difflib
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchleo.core.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path, limit: int | None = None) -> None:
    """Refuse a path that is no file, or a file of more than `limit` bytes."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'is not a regular file' if path.exists() else 'no such file'}")
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if limit is not None and size > limit:
        raise InputError(f"{path}: {size} bytes is past the limit of {limit // 2**20} MiB for such a file")


def read_text(path: Path, limit: int) -> str:
    """The text of a Unicode file, or of XML in the encoding that it declares, with plain newlines and spaces."""
    require_file(path, limit)
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:2].count(0) == 1:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    elif declared := re.match(rb"<\?xml[^>]{0,100}encoding=[\"']((?!utf)[\w.-]+)", raw, re.IGNORECASE):
        encoding = declared[1].decode()
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise InputError(f"{path}: declares the unknown encoding {encoding}; save the file as UTF-8") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{path}: line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8") from None
    except UnicodeError:
        raise InputError(f"{path}: is not in the encoding that it declares; save the file as UTF-8") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\u00a0", " ")
    # Files joined end to end keep their byte-order marks, and DOS tools end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def printable(text: str) -> str:
    """`text` on one line, with control characters spelt out so that a terminal does not obey them."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def rows_of(columns: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    """A table by rows, from one by columns."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def csv_text(rows: Sequence[Mapping[str, Any]], header: bool = True) -> str:
    """Rows as CSV. NaN and None are left empty, and no text can be taken for a formula by a spreadsheet."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            text = printable(value)
            return "'" + text if text.lstrip()[:1] in ("=", "+", "-", "@") else text
        return "" if isinstance(value, float) and math.isnan(value) else value

    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerows([list(rows[0])] if header and rows else [])
    writer.writerows(map(cell, row.values()) for row in rows)
    return buffer.getvalue()


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of an error message: the nearest of `choices`, or all of them."""
    names = {name.lower(): name for name in choices}
    nearest = difflib.get_close_matches(word.lower(), names, n=1)
    return f"did you mean {names[nearest[0]]}?" if nearest else f"choose from {', '.join(names.values())}."


def shares_in_words(counts: Mapping[str, int], total: int) -> str:
    """Such as "12% RIS path not detected; 0.5% model does not fit", with the commonest first."""
    ranked = sorted(counts.items(), key=lambda item: -item[1])
    return "; ".join(f"{100 * count / total:.3g}% {words}" for words, count in ranked if count)
