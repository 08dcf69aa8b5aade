"""A printed summary. This module loads statsmodels, so it is imported only on demand."""

import re
import textwrap
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from statsmodels.iolib.summary import Summary as StatsmodelsSummary
from statsmodels.iolib.table import SimpleTable

from mrlate._errors import InputError, require_count
from mrlate._limits import MOST_DIGITS
from mrlate._stored._format import Stored
from mrlate.report._tables import Table, csv_rows, hypertext, latex, printable

WIDTH = 80
_WARNING = "Warning: "


class _Part(SimpleTable):
    """One of a summary's ``tables``, which exports alone as it does within the whole."""

    _table: Table

    @classmethod
    def of(cls, table: Table) -> "_Part":
        part = table.simple(cls)
        part._table = table
        return part

    def as_html(self, **formats: Any) -> str:
        return self._table.as_html()

    def as_csv(self, **formats: Any) -> str:
        return self._table.as_csv()

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        tabular = self._table.as_latex()
        return f"\\begin{{center}}\n{tabular}\n\\end{{center}}" if center else tabular


class Summary(Stored, StatsmodelsSummary):
    """A title, facts about the fit, tables, warnings and remarks. Calling it returns itself."""

    def __init__(
        self,
        title: str,
        facts: Sequence[tuple[str, str]],
        tables: Sequence[Table],
        warnings: Sequence[str] = (),
        remarks: Sequence[str] = (),
    ) -> None:
        self.extra_txt = None
        self._title, self._facts, self._tables = title, facts, tables
        self._notes = [*(_WARNING + warning for warning in warnings), *remarks]
        self._parts = [Table((), [facts], align="l"), *tables]

    @cached_property
    def tables(self) -> list[SimpleTable]:
        """The facts and the tables, as statsmodels has them."""
        return [_Part.of(table) for table in self._parts]

    def __call__(self, *, digits: int | None = None, **options: Any) -> "Summary":
        """The summary itself, so that ``summary`` and ``summary()`` both work.

        Parameters
        ----------
        digits : int, optional
            The decimals of every estimate, error and interval in its tables. By default each
            shows two digits of its error, and all of its whole digits.
        """
        if options:
            raise InputError(
                f"summary() has no option {min(options)!r}. For another level, use tidy(level=); "
                "for other names or a title, mrlate.compare(results, labels=, caption=)."
            )
        if digits is None:
            return self
        digits = require_count("digits", digits, 0, MOST_DIGITS)
        tables = [table.with_digits(digits) for table in self._tables]
        return Summary(self._title, self._facts, tables, remarks=self._all_notes())

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_latex_(self) -> None:
        """Notebooks cannot typeset a tabular, so they get the HTML."""

    def as_text(self) -> str:
        """Plain text."""
        width = max([WIDTH, *(table.text_width for table in self._tables)])
        indent = max(len(label) for label, _ in self._facts) + 2
        facts = "\n".join(
            label.ljust(indent) + f"\n{' ' * indent}".join(_lines(label, value, width - indent))
            for label, value in self._facts
        )
        blocks = [self._title.center(width), facts, *(t.as_text(width) for t in self._tables)]
        notes = "\n".join(  # They hang, so that each stands out from the next.
            textwrap.fill(note, width, subsequent_indent="  ", break_on_hyphens=False)
            for note in self._all_notes()
        )
        text = f"\n{'=' * width}\n".join([*blocks, notes])
        return "\n".join(line.rstrip() for line in text.rstrip().split("\n"))

    def as_html(self) -> str:
        """HTML, as a notebook shows it."""
        title = f"<p><strong>{hypertext(self._title)}</strong></p>"
        notes = (f"<p>{hypertext(note)}</p>" for note in self._all_notes())
        return "\n".join([title, *(table.as_html() for table in self._parts), *notes])

    def as_latex(self) -> str:
        """LaTeX, for a document that loads booktabs."""
        parts = [f"\\textbf{{{latex(self._title)}}}", *(t.as_latex() for t in self._parts)]
        body = "\n\n\\medskip\n".join(parts)
        notes = "".join(f"\n\n{{\\small\\noindent {latex(note)}}}" for note in self._all_notes())
        return f"\\begin{{center}}\n{body}\n\\end{{center}}{notes}"

    def as_csv(self) -> str:
        """Comma-separated values, with all digits of the estimates, and a line between tables."""
        notes = csv_rows([[note] for note in self._all_notes()])
        return "\n".join([csv_rows([[self._title]]), *(t.as_csv() for t in self._parts), notes])

    def _all_notes(self) -> list[str]:
        added: list[str] = self.extra_txt.split("\n") if self.extra_txt else []
        return [printable(note) for note in (*self._notes, *added)]


def _lines(label: str, fact: str, width: int) -> list[str]:
    """A fact, wrapped between words or, if it is a formula, between terms."""
    if label != "Formula":
        return textwrap.wrap(printable(fact), width, break_on_hyphens=False)
    terms, depth = [""], 0
    for piece in re.split(r"(`[^`]*`|'[^']*'|\"[^\"]*\"|[(){}+|])", printable(fact)):
        depth += (piece in ("(", "{")) - (piece in (")", "}"))
        terms += [""] * (piece in ("+", "|") and not depth)
        terms[-1] += piece
    lines = [""]
    for term in terms:
        lines += [""] * bool(lines[-1] and len((lines[-1] + term).rstrip()) > width)
        lines[-1] += term
    return [part for line in lines for part in textwrap.wrap(line, width, break_long_words=False)]
