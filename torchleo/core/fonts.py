"""Fonts for users' names in scripts that Matplotlib's own font lacks."""

import contextlib
import warnings
import weakref
from collections.abc import Iterable, Iterator

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from torchleo.core.errors import InputWarning

_WITH_FONTS: "weakref.WeakSet[Figure]" = weakref.WeakSet()


@contextlib.contextmanager
def quiet_about_glyphs() -> Iterator[None]:
    """Matplotlib warns for each missing letter each time that it is drawn. `choose_fonts` says it once."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not support")
        yield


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
