"""Figures made without pyplot, so that no window opens and no global setting changes."""

import contextlib
import warnings
import weakref
from collections.abc import Iterable
from pathlib import Path

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from torchleo.core.atomic import atomic_path
from torchleo.core.errors import InputWarning
from torchleo.core.text import printable

_WITH_FONTS: "weakref.WeakSet[Figure]" = weakref.WeakSet()


def new_figure(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """A figure of this size in inches, and its panels in reading order."""
    figure = Figure(figsize=size, dpi=160, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in panels:
        axes.grid(alpha=0.25, linewidth=0.5)
        axes.set_axisbelow(True)
    return figure, panels


def literal(text: str) -> str:
    """A user's text as a label: not read as mathematics, and not hidden from a legend by an underscore."""
    text = printable(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def save_figure(figure: Figure, path: Path, overwrite: bool) -> None:
    """Write in the format of the suffix. PDFs embed TrueType fonts, as publishers ask."""
    kind = path.suffix[1:].lower()
    choose_fonts([figure])
    with warnings.catch_warnings():
        # Matplotlib warns for each letter each time that it is drawn; `choose_fonts` has said it once.
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not support")
        # With an engine, every save would lay the figure out anew and draw it twice.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)
        with atomic_path(path, overwrite) as partial, matplotlib.rc_context({"pdf.fonttype": 42}):
            metadata = {"CreationDate": None} if kind == "pdf" else None
            figure.savefig(partial, format=kind, dpi="figure", metadata=metadata)


def choose_fonts(figures: Iterable[Figure]) -> None:
    """Give each text installed fonts for the letters that its own font lacks. One warning names any that none has."""
    new = [figure for figure in figures if figure not in _WITH_FONTS]
    _WITH_FONTS.update(new)
    texts = [text for figure in new for text in figure.findobj(Text) if not text.get_text().isascii()]
    lacking = {text: letters for text in texts if (letters := _lacking(text))}
    if not lacking:
        return
    families, missing = _fallback_families(set().union(*lacking.values()))
    for text in lacking:
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if missing:
        warnings.warn(
            f"no installed font has the letters {''.join(sorted(missing))[:20]}, so the figures show boxes for them; "
            "install one that does, such as a Noto font",
            InputWarning,
            stacklevel=2,
        )


def _lacking(text: Text) -> set[str]:
    letters = set(filter(str.isprintable, text.get_text()))
    return letters - _letters_in(font_manager.findfont(text.get_fontproperties()), letters)


def _fallback_families(letters: set[str]) -> tuple[list[str], set[str]]:
    """Few font families that cover `letters` (greedy set cover), and the letters that none of them has."""
    fonts = font_manager.fontManager
    # Matplotlib lists the fonts once and keeps that list, so it misses any that were installed since.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in fonts.ttflist}:
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            fonts.addfont(path)
    covered: dict[str, set[str]] = {}
    # Of each family, the upright face nearest to the regular weight. Last Resort has only a box for every letter.
    for font in sorted(fonts.ttflist, key=lambda font: (font.style != "normal", font.weight != 400, font.name)):
        if font.name not in covered and not font.name.replace(" ", "").lstrip(".").startswith("LastResort"):
            covered[font.name] = _letters_in(font.fname, letters)
    families, missing = [], letters
    while covered[best := max(covered, key=lambda name: len(covered[name] & missing))] & missing:
        families.append(best)
        missing = missing - covered[best]
    return families, missing


def _letters_in(path: str, letters: set[str]) -> set[str]:
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}
