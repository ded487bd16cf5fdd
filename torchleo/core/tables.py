"""A small table for people to read: in a terminal, in a notebook, or in a paper."""

import collections
import dataclasses
import html
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torchleo.core.text import printable, shares_in_words

FRAMES_SHOWN = 10

_IN_LATEX = str.maketrans(
    {letter: "\\" + letter for letter in "&%$#_{}"}
    # A row that began with a bracket or a star would be an argument of the line break before it.
    | {letter: f"{{{letter}}}" for letter in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "×": r"$\times$", "°": r"$^\circ$", "µ": r"$\mu$", "²": "$^2$"}
)


class Measured(NamedTuple):
    """A number that is shown to three digits, and any words after it."""

    value: float
    remark: str = ""

    def __str__(self) -> str:
        return f"{'-' if math.isnan(self.value) else format(self.value, '.3g')} {self.remark}".rstrip()


Cell = str | Measured


@dataclasses.dataclass(frozen=True)
class Table:
    """Any text in it may be a user's, and stays text in every form."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        """In aligned columns."""
        rows = [[printable(str(cell)) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        lines = ["".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([printable(self.caption), *lines, *map(printable, self.notes)])

    def html(self) -> str:
        """For a notebook."""

        def tagged(tag: str, cells: Sequence[Cell]) -> str:
            # A notebook reads text between dollar signs as mathematics, unless each stands in an element of its own.
            texts = (html.escape(printable(str(cell))).replace("$", "<span>$</span>") for cell in cells)
            return "".join(f'<{tag} style="text-align: left">{text}</{tag}>' for text in texts)

        head = f"<thead><tr>{tagged('th', self.header)}</tr></thead>"
        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in self.rows)
        table = f'<table class="dataframe">{head}<tbody>{body}</tbody></table>'
        return f"<div>{tagged('p', [self.caption])}{table}{tagged('div', self.notes)}</div>"

    def latex(self) -> str:
        """A `table` with the notes in its caption. It needs no package."""
        header, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in (self.header, *self.rows))
        lines = [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{_latex(' '.join([self.caption + '.', *self.notes]))}}}",
            rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}",
            *(r"\hline", header, r"\hline", *rows, r"\hline"),
            r"\end{tabular}",
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"


def _latex(cell: Cell) -> str:
    if isinstance(cell, str):
        return printable(cell).translate(_IN_LATEX)
    digits, _, power = f"{cell.value:#.3g}".partition("e")
    number = {"nan": "--", "inf": r"$\infty$"}.get(digits, digits.removesuffix("."))
    number = rf"${number}\times10^{{{int(power)}}}$" if power else number
    return f"{number} {_latex(cell.remark)}".rstrip()


class ShownAsTable:
    """`print` and notebooks show this object's `_table`."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __str__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        # IPython would prefer a dataclass's `__repr__` to a `_repr_pretty_` here.
        return {"text/plain": str(self)}


def frame_table(
    name: str, reasons: Sequence[str], columns: Mapping[str, Sequence[float]], formats: Sequence[str]
) -> Table:
    """The first frames of a batch with their statuses, and how many of all its frames are flagged for which reason."""
    count, flags = len(reasons), collections.Counter(reason for reason in reasons if reason != "ok")
    rows = [
        [
            str(frame),
            reason,
            *("-" if math.isnan(one) else format(one, spec) for one, spec in zip(row, formats, strict=True)),
        ]
        for frame, reason, *row in zip(range(FRAMES_SHOWN), reasons, *columns.values(), strict=False)
    ]
    notes = [f"Only the first {FRAMES_SHOWN} are shown."] if count > FRAMES_SHOWN else []
    notes += [f"Flagged: {shares_in_words(flags, count)}."] if flags else []
    caption = f"{name} of {count} frame{'' if count == 1 else 's'}, {count - flags.total()} ok"
    return Table(caption, ["Frame", "Status", *columns], rows, notes)
