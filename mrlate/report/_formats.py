"""Write a table as text, HTML, Markdown, LaTeX or CSV, so that names stay text in each."""

import csv
import html
import io
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mrlate.report._numbers import Rounded

Row = Sequence[str]

# pdflatex stops at these, though it prints accents and the signs of ordinary text.
_MATH = {"≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "λ": "lambda", "Λ": "Lambda"}
_MATH |= {each: unicodedata.name(each).split()[-1].lower() for each in "αβγδεζηθικμνξπρστυφχψω"}
_MATH |= {each: unicodedata.name(each).split()[-1].title() for each in "ΓΔΘΞΠΣΦΨΩ"}
_LATEX = str.maketrans(
    {
        **{symbol: rf"$\{name}$" for symbol, name in _MATH.items()},
        "−": "$-$",
        "†": r"$\dagger$",
        **{symbol: rf"\{symbol}" for symbol in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)
_MARKDOWN = str.maketrans(
    {
        **{symbol: rf"\{symbol}" for symbol in "\\`*_[]|#"},
        **{symbol: f"&#{ord(symbol)};" for symbol in "$~^@"},
    }
)
_CONTROLS = re.compile(r"\r\n|[\x00-\x1f\x7f-\x9f\u2028\u2029]")
_UNWRITABLE = re.compile(r"[\ud800-\udfff\ufffd-\uffff]")  # What a bad conversion leaves.
_FORMULA_SIGNS = tuple("=+-@＝＋－＠")
_NUMBER = re.compile(r"([(\[]?-?[\d.,]+(?:e[-+]\d+)?(?:, -?[\d.]+(?:e[-+]\d+)?)?[)\]]?)(\**†?)")


@dataclass(frozen=True)
class Table:
    """Rows of cells, the first of which is a label, in sections that a rule separates.

    ``exact`` has the rows with all the digits of their `Rounded` cells, if there are any.
    """

    header: Row
    sections: Sequence[Sequence[Row]]
    align: str = "r"
    exact: Sequence[Row] = ()

    def __post_init__(self) -> None:
        if any(isinstance(cell, Rounded) for row in self.rows for cell in row):
            exact = [[getattr(cell, "exact", cell) for cell in row] for row in self.rows]
            plain = [[[*map(str, row)] for row in section] for section in self.sections]
            vars(self).update(exact=exact, sections=plain)  # Only plain text can be stored.

    @property
    def rows(self) -> list[Row]:
        """The rows of all sections."""
        return [row for section in self.sections for row in section]

    def simple(self, subclass: type) -> Any:
        """The table as a subclass of statsmodels' ``SimpleTable``."""
        widths = self._widths(0)
        layout = {"colsep": "  ", "colwidths": widths, "stubs_align": "l"}
        layout |= {"data_aligns": self.align, "header_align": self.align}
        return subclass(
            [[*map(printable, row)] for row in self.rows],
            headers=[*map(printable, self.header)],
            datatypes=["stub", *[0] * (len(widths) - 1)],
            txt_fmt={**layout, "data_fmts": ["%s"]},
        )

    @property
    def text_width(self) -> int:
        """The least width of `as_text`."""
        widths = self._widths(0)
        return sum(widths) + 2 * (len(widths) - 1)

    def as_text(self, width: int = 0) -> str:
        """Plain text that is at least ``width`` wide, without the rules above and below."""
        label_width, *widths = self._widths(width)
        pad = {"l": str.ljust, "r": str.rjust, "c": str.center}[self.align]
        rule = "-" * max(width, self.text_width)

        def line(row: Row) -> str:
            label, *values = map(printable, row)
            return "  ".join([label.ljust(label_width), *map(pad, values, widths)])

        parts = [[self.header], *self.sections] if self.header else self.sections
        return f"\n{rule}\n".join("\n".join(map(line, part)) for part in parts)

    def _widths(self, width: int) -> list[int]:
        """Each column's, with any slack up to the whole ``width`` shared out."""
        rows = [self.header, *self.rows] if self.header else self.rows
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        slack = max(width - sum(widths) - 2 * (len(widths) - 1), 0)
        if self.align == "l":
            return [*widths[:-1], widths[-1] + slack]
        each, rest = divmod(slack, len(widths) - 1)
        return [widths[0] + rest, *(size + each for size in widths[1:])]

    def as_html(self) -> str:
        """An HTML table."""
        side = {"l": "left", "r": "right", "c": "center"}[self.align]

        def line(row: Row, tag: str, ruled: bool) -> str:
            label, *values = map(hypertext, row)
            cells = "".join(f'<{tag} style="text-align:{side}">{v}</{tag}>' for v in values)
            rule = ' style="border-top:1px solid"' if ruled else ""
            return f'<tr{rule}><th style="text-align:left">{label}</th>{cells}</tr>'

        head = f"<thead>{line(self.header, 'th', True)}</thead>\n" if self.header else ""
        body = [line(row, "td", not i) for part in self.sections for i, row in enumerate(part)]
        return f"<table>\n{head}<tbody>\n" + "\n".join(body) + "\n</tbody>\n</table>"

    def as_markdown(self) -> str:
        """A pipe table."""
        rows = [[*map(markdown, row)] for row in [self.header, *self.rows]]
        widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
        rule = [":".ljust(widths[0], "-"), *(f":{'-' * (size - 2)}:" for size in widths[1:])]
        rows.insert(1, rule)
        return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)

    def as_latex(self) -> str:
        """A LaTeX tabular, for the booktabs package."""
        blocks = [[self.header], *self.sections] if self.header else self.sections
        values = r"p{0.7\linewidth}" if self.align == "l" else self.align
        columns = "l" + values * (len(self.rows[0]) - 1)
        return tabular(columns, [[[*map(latex, row)] for row in block] for block in blocks])

    def as_csv(self) -> str:
        """Comma-separated values."""
        rows = self.exact or self.rows
        return csv_rows([self.header, *rows] if self.header else rows)


def tabular(columns: str, blocks: Sequence[Sequence[Row]]) -> str:
    """Rows that are in LaTeX already, with a rule between their blocks."""

    def line(row: Row) -> str:
        return latex_line(" & ".join(row)) + " \\\\\n"

    body = "\\midrule\n".join("".join(map(line, block)) for block in blocks)
    return f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n{body}\\bottomrule\n\\end{{tabular}}"


def latex_line(line: str) -> str:
    """A line of a tabular, whose bracket the rule or break before it cannot take for an option."""
    return "{[}" + line[1:] if line.startswith("[") else line


def printable(text: str) -> str:
    """`writable` text on one line, with no character that a terminal obeys."""
    return writable(_CONTROLS.sub(" ", text))


def printable_lines(text: str) -> str:
    """The same, where a cell or a label may have several lines."""
    return "\n".join(map(printable, text.split("\n")))


def writable(text: str) -> str:
    """Text that UTF-8 and XML can hold."""
    return _UNWRITABLE.sub("?", text)


def hypertext(text: str) -> str:
    """Text that HTML prints as it is."""
    return html.escape(printable(text))


def markdown(text: str) -> str:
    """Text that Markdown prints as it is, within a line."""
    return html.escape(printable(text), quote=False).translate(_MARKDOWN)


def markdown_paragraph(text: str) -> str:
    """The same at the start of a line, where it could begin a list or a block of code."""
    return re.sub(r"^(\d*)([-+.)])", r"\1\\\2", markdown(text).strip())


def with_minus(text: str) -> str:
    """A number with true minus signs; any other text as it is."""
    return text.replace("-", "−") if _NUMBER.fullmatch(text) else text


def latex(text: str) -> str:
    """Text that LaTeX prints as it is; numbers get true minus signs and raised stars."""
    match = _NUMBER.fullmatch(text)
    if match:
        digits, stars = match[1], match[2].replace("†", r"\dagger")
        return digits.replace("-", "$-$") + (f"$^{{{stars}}}$" if stars else "")
    return printable(text).translate(_LATEX)


def csv_rows(rows: Sequence[Row]) -> str:
    """CSV in which a spreadsheet takes no cell for a formula."""

    def inert(cell: str) -> str:
        cell = printable_lines(cell)
        active = cell.lstrip().startswith(_FORMULA_SIGNS) and not _NUMBER.fullmatch(cell)
        return f"'{cell}" if active else cell

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return buffer.getvalue()
