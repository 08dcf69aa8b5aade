"""Fit a table to the page: wrap its headings, then its labels, and then use smaller type."""

import textwrap
from typing import NamedTuple

from mrlate.report._formats import Table, latex, latex_line, tabular

_ARTICLE = 345  # The width of the text in LaTeX's article class at 10 points, the narrowest in use.
_SIZES = {10: "", 9: r"\small", 8: r"\footnotesize", 7: r"\scriptsize"}
_PADDING = 0.4  # On each side of a cell. This and all widths are in ems.
_NARROWEST_LABELS = 9.0
_LETTER_WIDTHS = {
    **dict.fromkeys(" .,:;'ijl[]fI", 0.31),
    **dict.fromkeys("()rst*", 0.41),
    **dict.fromkeys("mwMW-%<>=+&", 0.82),
}


class Fitted(NamedTuple):
    """How a table fits a page.

    Attributes
    ----------
    size : int
        Of the type, in points.
    headings, widths : list
        Each column's heading, in lines, and its width in ems.
    wraps : bool
        Whether the labels in the first column must be wrapped.
    """

    size: int
    headings: list[list[str]]
    widths: list[float]
    wraps: bool


def fitted(table: Table, page: float, sizes: list[int]) -> Fitted:
    """The largest type in which the numbers, and some of the labels, fit so many points."""
    columns = list(zip(*table.rows, strict=True))
    headings = [
        textwrap.wrap(
            heading, max(8, *map(len, cells)), break_long_words=False, break_on_hyphens=False
        )
        for heading, cells in zip(table.header, columns, strict=True)
    ]
    labels, *values = (
        max(map(_width, [*lines, *cells])) + 2 * _PADDING
        for lines, cells in zip(headings, columns, strict=True)
    )
    words = (word for label in [table.header[0], *columns[0]] for word in label.split())
    least = min(labels, max([_NARROWEST_LABELS, *(_width(word) + 2 * _PADDING for word in words)]))
    for size in sizes:
        left = page / (size * _stretch(size)) - sum(values)
        if left >= least:
            return Fitted(size, headings, [min(labels, left), *values], labels > left)
    return Fitted(sizes[-1], headings, [least, *values], labels > least)


def as_latex(table: Table, note: str, caption: str, label: str) -> str:
    """A tabular and its note, which need booktabs alone; in a float, if there is a caption."""
    size, headings, widths, wraps = fitted(table, _ARTICLE, [*_SIZES])
    opening = closing = ""
    if wraps:  # The labels take what the numbers leave of the page, however wide that is.
        others = (sum(widths[1:]) + 2 * _PADDING) * _stretch(size)
        opening = rf"\parbox[b]{{\dimexpr\linewidth-{others:.1f}em\relax}}{{\raggedright\strut "
        closing = "}"

    def row(name: str, *cells: str) -> list[str]:
        return [opening + latex(name) + closing if name else "", *map(latex, cells)]

    header = [_stacked(lines, "c" if column else "l") for column, lines in enumerate(headings)]
    body = [[row(*cells) for cells in section] for section in table.sections]
    lines = [
        rf"{{{_SIZES[size]}\setlength{{\tabcolsep}}{{{_PADDING}em}}\noindent",
        tabular("l" + table.align * (len(header) - 1), [[header], *body]) + "}",
    ]
    if note:
        lines += [r"\par\smallskip", rf"{{\footnotesize\raggedright\noindent {latex(note)}\par}}"]
    if caption:
        title = rf"\caption{{{latex(' '.join(caption.split()))}}}"
        if label:
            title += rf"\label{{{label}}}"
        lines = [
            r"\begin{table}[htbp]",
            r"\centering",
            title,
            r"\smallskip",
            *lines,
            r"\end{table}",
        ]
    return "\n".join(lines)


def _stacked(lines: list[str], align: str) -> str:
    text = r"\\".join(latex_line(latex(line)) for line in lines)
    return rf"\begin{{tabular}}[b]{{@{{}}{align}@{{}}}}{text}\end{{tabular}}" if lines[1:] else text


def _stretch(size: int) -> float:
    """Small type is drawn wider for its size."""
    return 1.025 ** max(10 - size, 0)


def _width(text: str) -> float:
    """About how wide text is in Computer Modern, which is wider than Times."""
    return sum(_LETTER_WIDTHS.get(letter, 0.76 if letter.isupper() else 0.52) for letter in text)
