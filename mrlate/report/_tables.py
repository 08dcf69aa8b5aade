"""Print numbers and tables: rounding, the formats, and the parts that all summaries share."""

import csv
import html
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrlate._errors import counted
from mrlate._stored._format import Stored
from mrlate.data._design import Sample

if TYPE_CHECKING:
    from mrlate.report._summary import Summary

# Numbers.


class Rounded(str):
    """A number as it is printed. A table writes its ``exact`` text to CSV."""

    exact: str

    @classmethod
    def of(cls, text: str, *values: float, form: str = "{}") -> "Rounded":
        """The text, with all digits of its values in a form of the same layout."""
        cell = cls(text)
        cell.exact = text if any(map(math.isnan, values)) else form.format(*map(float, values))
        return cell


def number(value: float, error: float = math.nan) -> str:
    """A value down to its error's second digit, or with none its own fourth; and to the units."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else str(float(value))
    if not 1e-10 * abs(value) < error < math.inf:  # A smaller one is rounding, as in an exact fit.
        return _to_place(value, _leading(value, 4) - 3) if value else "0"
    return _to_place(value, _leading(error, 2) - 1)


def measured(value: float, error: float, form: str = "{}") -> Rounded:
    """`number` as a cell of a table."""
    return Rounded.of(form.format(number(value, error)), value, form=form)


def with_error(value: float, error: float, *ends: float) -> list[Rounded]:
    """The cells of an estimate, its error and any interval, all rounded to one place."""
    # A few wild draws inflate a bootstrap's error, and would round its interval away.
    implied = implied_error(*ends) if ends else math.nan
    least = implied if 0 < implied < error / 2 or math.isnan(error) else error
    interval = (Rounded.of(_end(end, least), end) for end in ends)
    return [measured(value, least), measured(error, error), *interval]


def implied_error(lower: float, upper: float) -> float:
    """About the standard error that would give an interval its width."""
    return (float(upper) - float(lower)) / 4


def _end(value: float, error: float) -> str:
    """An interval's end, which must show on which side of zero it lies."""
    text = number(value, error)
    hidden = not text.strip("0.") and abs(value) > 1e-9 * error
    return _to_place(value, _leading(value, 1)) if hidden else text


def _leading(value: float, digits: int) -> int:
    """The power of ten of a value's first digit, once it is rounded to so many."""
    return int(f"{value:.{digits - 1}e}".split("e")[1])


def _to_place(value: float, power: int) -> str:
    """Rounded to a power of ten, but never left of the point unless it needs an exponent."""
    if power >= -7 and abs(value) < 1e15:
        return f"{round(float(value), max(-power, 0)) + 0.0:.{max(-power, 0)}f}"
    shown = round(float(value), -power)
    return f"{shown:.{max(_leading(shown, 12) - power, 0)}e}" if shown else "0"


def decimals(value: float, digits: int = 2) -> str:
    """Fixed decimals, for a statistic that has no units."""
    if math.isnan(value):
        return "n/a"
    return f"{value:.{digits}f}" if abs(value) < 1e7 else f"{value:.3g}"


def rounded(value: float, digits: int, error: float = 0) -> str:
    """Fixed decimals, for a paper's table.

    A small value keeps two digits, rather than show as zero, unless its ``error`` would show.
    """
    if math.isnan(value):
        return "n/a"
    is_hidden = value and not round(value, digits) and not round(np.nan_to_num(error), digits)
    return f"{value:.2g}" if is_hidden else f"{round(float(value), digits) + 0.0:.{digits}f}"


def pvalue_text(value: float) -> str:
    """A p-value."""
    return decimals(value, 4)


def significance(pvalue: float) -> str:
    """The stars for a p-value."""
    return "*" * sum(pvalue < limit for limit in (0.1, 0.05, 0.01))


def share(count: int, total: int) -> str:
    """A count with its percentage."""
    return f"{count:,} ({count / total:.1%})"


def interval_text(
    lower: float, upper: float, absent: str = "empty", error: float | None = None
) -> str:
    """An interval, open at an infinite end, to the digits that an error or its width justifies."""
    if math.isnan(lower) or math.isnan(upper):
        return absent
    error = implied_error(lower, upper) if error is None else error
    return brackets(lower, upper).format(_end(lower, error), _end(upper, error))


def interval_cell(ends: Iterable[float], error: float | None, absent: str = "empty") -> Rounded:
    """`interval_text` as a cell of a table."""
    lower, upper = ends
    text = interval_text(lower, upper, absent, error)
    return Rounded.of(text, lower, upper, form=brackets(lower, upper))


def brackets(lower: float, upper: float) -> str:
    """The form that an interval's ends go into."""
    return ("(" if math.isinf(lower) else "[") + "{}, {}" + (")" if math.isinf(upper) else "]")


def decimals_for(estimate: float, error: float, digits: int, small: float) -> int:
    """A table's decimals, or more if an estimate is under ``small``: two digits of its error."""
    if not (abs(estimate) < small and 1e-9 < error < math.inf):
        return digits
    return max(digits, 1 - _leading(error, 2))


def df_text(df: float) -> str:
    """Degrees of freedom, which need not be whole."""
    return f"{df:,.0f}" if df >= 100 else f"{df:.1f}".removesuffix(".0")


# Tables, in which names stay text in every format.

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
_FLOAT = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?")
_TESTS = ("t", "z", "p-value", "Adjusted")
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

    def with_digits(self, digits: int) -> "Table":
        """The table with so many decimals in its `Rounded` cells, but for its tests."""

        def cell(shown: str, exact: str, heading: str) -> str:
            if shown == exact or heading in _TESTS:
                return shown
            return _FLOAT.sub(lambda value: rounded(float(value[0]), digits), exact)

        exact, header = iter(self.exact or self.rows), self.header or [""] * len(self.rows[0])
        sections = [[[*map(cell, row, next(exact), header)] for row in s] for s in self.sections]
        return replace(self, sections=sections)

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


# The parts of a summary.

Fact = tuple[str, str]


def estimates_table(heading: str, df: float, *sections: Sequence[Row]) -> Table:
    """The usual table of estimates, from sections of `estimate_rows`."""
    statistic = "z" if np.isinf(df) else "t"
    header = [heading, "Estimate", "Std. err.", statistic, "p-value", "Lower 95%", "Upper 95%"]
    return Table(header, [section for section in sections if section])


def dropped_fact(sample: Sample) -> Fact:
    """How many rows were dropped, and why."""
    reasons = "; ".join(f"{count:,} {reason}" for reason, count in sample.dropped.items())
    total = counted(sum(sample.dropped.values()), "row")
    return "Dropped", f"{total} ({reasons})" if reasons else total


def for_print(table: pd.DataFrame, note: str, headings: Mapping[str, str] = {}) -> pd.DataFrame:
    """Give a frame the headings and the note that `compare` prints."""
    labels = {name: headings.get(name, name.replace("_", " ").capitalize()) for name in table}
    table.attrs = {"labels": labels, "note": note}
    return table


def label(name: object) -> str:
    """A parameter's name as one string."""
    return ": ".join(map(str, name)) if isinstance(name, tuple) else str(name)


def estimate_rows(tidy: pd.DataFrame) -> list[Row]:
    """A frame from ``tidy()`` as printed rows."""
    rows: list[Row] = []
    for name, (*estimate, tstat, pvalue, lower, upper) in zip(
        tidy.index, tidy.to_numpy().tolist(), strict=True
    ):
        if estimate == [0, 0]:  # By construction, so there is nothing to test.
            rows.append([label(name), "0", *[""] * 5])
            continue
        cells = with_error(*estimate, lower, upper)
        tests = Rounded.of(decimals(tstat), tstat), Rounded.of(pvalue_text(pvalue), pvalue)
        rows.append([label(name), *cells[:2], *tests, *cells[2:]])
    return rows


# What has a summary.


class Summarised(Stored):
    """A base class for what prints a summary: as text, and as HTML in a notebook."""

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()

    @property
    def summary(self) -> "Summary":
        """The summary: print it, or call its ``as_latex()``. ``summary(digits=4)`` works too."""
        from mrlate.report._summary import Summary

        return Summary(*self._summary_parts())

    def _summary_parts(self) -> tuple[Any, ...]:
        """The title, the facts, the tables, the warnings and the remarks."""
        raise NotImplementedError
