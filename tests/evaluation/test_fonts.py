"""Names in scripts that the figures' font lacks."""

import warnings

import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from helpers import small
from matplotlib import font_manager, get_data_path
from matplotlib.figure import Figure
from matplotlib.image import imread

import torchleo
from torchleo.core.plotting import new_figure, save_figure


@pytest.fixture
def installed(monkeypatch):
    """The files of the system's fonts: none, whatever this computer has."""
    paths = []
    own = [font for font in font_manager.fontManager.ttflist if font.fname.startswith(get_data_path())]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: paths)
    return paths


def font_of_solid_squares(path, letters):
    pen, builder = TTGlyphPen(None), FontBuilder(1000)
    pen.moveTo((0, 0))
    for corner in ((0, 1000), (1000, 1000), (1000, 0)):
        pen.lineTo(corner)
    pen.closePath()
    glyphs = {".notdef": TTGlyphPen(None).glyph(), "square": pen.glyph()}
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap({ord(letter): "square" for letter in letters})
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    builder.setupHorizontalHeader(ascent=1000, descent=0)
    builder.setupNameTable({"familyName": path.stem, "styleName": "Regular", "psName": path.stem})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    return str(path)


@pytest.mark.filterwarnings("error")
def test_installed_fonts_draw_the_letters_that_the_usual_one_lacks(installed, tmp_path):
    for name, letters in (("Han", "屋上"), ("Hangul", "옥")):
        installed.append(font_of_solid_squares(tmp_path / f"{name}.ttf", letters))
    figure, [axes] = new_figure(1, 1, size=(2, 1))
    axes.set_axis_off()
    figure.text(0.1, 0.3, "屋上옥", size=36)
    for kind in ("png", "pdf"):
        save_figure(figure, tmp_path / f"name.{kind}", overwrite=False)
    side = 36 / 72 * figure.dpi
    assert (1 - imread(tmp_path / "name.png")[..., 0]).sum() == pytest.approx(3 * side**2, rel=0.05)


def test_without_such_a_font_a_comparison_warns_once(installed, tmp_path, monkeypatch):
    def names_alone(results, kind, title):
        figure = Figure(figsize=(1, 1))
        figure.suptitle(f"{results.scenario.name} {results.estimators[0]}")
        return figure

    # The real figures take seconds to draw.
    monkeypatch.setattr(torchleo.Results, "plot", names_alone)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        torchleo.evaluate(small("street", {"name": "屋上"}), {"छत": "prior"}, snr_db=60, trials=2, out=tmp_path)
    assert [one.category for one in seen] == [torchleo.InputWarning]
    assert all(letter in str(seen[0].message) for letter in "屋上छत")
