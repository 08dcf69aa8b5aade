"""`compare`, and the table for a paper that it returns."""

import re
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, require_choice, require_count, require_flag
from mrlate._limits import MOST_DIGITS
from mrlate._stored._format import Stored
from mrlate.inference._options import read_level
from mrlate.report import _page
from mrlate.report._fits import (
    WARNED,
    is_grid,
    one_row_for_a_treatment,
    read_all,
    read_labels,
    with_levels,
)
from mrlate.report._layouts import PRECISION, Style, as_given, in_columns, in_grid, in_rows
from mrlate.report._tables import (
    Table,
    csv_rows,
    hypertext,
    markdown,
    markdown_paragraph,
    printable,
)

_LAYOUTS = ("columns", "rows")
_LABEL = re.compile(r"[A-Za-z0-9:_./+ -]+")


def compare(
    results: Any,
    *,
    precision: str = "std_errors",
    stars: bool = False,
    keep: str | Iterable[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    level: float = 0.95,
    layout: str = "columns",
    caption: str | None = None,
    label: str | None = None,
    statistics: str | Iterable[str] | None = None,
    rows: Mapping[str, Any] | None = None,
    notes: str | Iterable[str] | bool | None = None,
) -> "Comparison":
    """Put several results side by side.

    Parameters
    ----------
    results : list or dict
        Results from mrlate, linearmodels, statsmodels or pyfixest. A dict's keys name them. A
        dict of dicts, ``{outcome: {column: fit}}``, gives a grid of the effects. The results of
        `joint` show their fits with adjusted p-values, and a DataFrame, such as that of
        ``compliers()``, is shown as it is.
    precision : {"std_errors", "intervals", "tstats", "pvalues"}, default "std_errors"
        What goes below each estimate. The intervals are each model's default ones.
    stars : bool, default False
        Whether to mark p-values below 0.1, 0.05 and 0.01. For `MisclassifiedIV` they are those
        of IV, and the robust interval is shown in place of an error that would contradict them.
    keep : str or list of str, optional
        The parameters to show, in order. By default all or, in rows and grids, the effects. That of
        OLS is its coefficient on the other fits' instrument or treatment. A category's name stands
        for all of its dummies.
    labels : dict, optional
        New names for parameters, outcomes, fixed effects, clusters and headings. Parameters with
        the same label share a row.
    digits : int, optional
        The number of decimals, 3 by default. A small estimate gets more, to show two digits of its
        error: by default one under 0.1, and otherwise one that would have a single digit.
    level : float, default 0.95
        The level of the intervals.
    layout : {"columns", "rows"}, default "columns"
        ``"rows"`` gives each fit a row, for many outcomes. The columns are then the control arm's
        mean, the reduced form, the estimates and the number of outcomes seen. After OLS on a 0/1
        regressor, each arm has its mean, as in a balance table.
    caption : str, optional
        The table's title. LaTeX then comes in a ``table`` environment.
    label : str, optional
        The key by which LaTeX refers to the caption.
    statistics : list of str, optional
        The automatic rows, or in rows the columns, to show, in order. They are named as they are
        printed, such as ``"Observations"`` or ``"First-stage F"``, and ``"Fixed effects"`` stands
        for each effect's row. ``"R-squared"``, ``"Worst-case bounds"``, ``"Attrition bounds"`` and,
        in columns, ``"Control mean"`` appear only on request. The attrition bounds are on the LATE
        or, where marked, on the intention to treat (ITT).
    rows : dict, optional
        Rows of your own, or in rows columns, such as ``{"Controls": ["No", "Yes"]}``. Each has a
        value for each fit or column of a grid, a dict of them by name, or one value for all.
    notes : str, list of str or False, optional
        The note under the table, in place of the automatic one. That one also explains the dagger
        on an estimate that a weak instrument or a failed check puts in doubt; a note without a
        dagger removes it.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> from mrlate import MRLATE
    >>> from mrlate.datasets import load_401k
    >>> results = MRLATE.from_formula("nettfa ~ inc + [p401k ~ e401k]", load_401k()).fit()
    >>> compare({"MR-LATE": results}, stars=True).as_frame().loc["p401k", "MR-LATE"]
    '8.822***'
    """
    note = _read_notes(notes)
    if not isinstance(rows, Mapping | None):
        raise InputError(f"rows= is a dict, such as {{'Controls': ['No', 'Yes']}}, not {rows!r}.")
    style = Style(
        require_choice("precision", precision, PRECISION),
        require_flag("stars", stars),
        None if digits is None else require_count("digits", digits, 0, MOST_DIGITS),
        read_level(level),
        read_labels(labels),
        None if statistics is None else with_levels(statistics or [], []),
        rows or {},
        note is None or WARNED in note,
    )
    arrange = in_rows if require_choice("layout", layout, _LAYOUTS) == "rows" else in_columns
    if not isinstance(caption, str | None):
        raise InputError(f"caption= takes text, not {caption!r}.")
    if label is not None and not (isinstance(label, str) and _LABEL.fullmatch(label) and caption):
        raise InputError(
            "label= is the key by which LaTeX refers to a table's caption, such as 'tab:use'. It "
            f"needs caption=, and only letters, digits, spaces and :-_./+, not {label!r}."
        )
    if isinstance(results, pd.DataFrame):
        table, numbers, automatic = as_given(results, keep, style)
    else:
        arrange = in_grid if is_grid(results) else arrange
        models = read_all(results, style.level)
        keep, names, spellings = one_row_for_a_treatment(models, keep, style.labels)
        table, numbers, automatic = arrange(models, keep, style._replace(labels=names))
        automatic += spellings
    note = automatic if note is None else note
    return Comparison(table, numbers, note, caption or "", label or "")


def _read_notes(notes: Any) -> str | None:
    """A text to use, or None for the automatic one."""
    if notes is None or notes is True:
        return None
    parts = [notes] if isinstance(notes, str) else notes or []
    if not (isinstance(parts, list | tuple) and all(isinstance(part, str) for part in parts)):
        raise InputError(f"notes= takes text, a list of texts, or False for none, not {notes!r}.")
    return " ".join(parts)


class Comparison(Stored):
    """The table that `compare` returns. It prints as text, and as HTML in a notebook."""

    _caption = _label = ""

    def __init__(
        self,
        table: Table,
        numbers: dict[Any, pd.DataFrame] | pd.DataFrame,
        note: str,
        caption: str,
        label: str,
    ) -> None:
        self._table, self._numbers, self._note = table, numbers, note
        self._caption, self._label = caption, label

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    @property
    def summary(self) -> "Comparison":
        """The table itself, under linearmodels' name."""
        return self

    @property
    def params(self) -> pd.DataFrame:
        """The unrounded estimates, with a column for each model."""
        return self._by_model("estimate")

    @property
    def std_errors(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._by_model("std_error")

    @property
    def tstats(self) -> pd.DataFrame:
        """Their t statistics."""
        return self._by_model("tstat")

    @property
    def pvalues(self) -> pd.DataFrame:
        """Their p-values."""
        return self._by_model("pvalue")

    def _by_model(self, column: str) -> pd.DataFrame:
        if isinstance(self._numbers, pd.DataFrame):
            raise AttributeError("This table shows a frame, and no fits. Use tidy().")
        return pd.DataFrame({name: table[column] for name, table in self._numbers.items()})

    def as_text(self) -> str:
        """Plain text."""
        lines = self._table.as_text().split("\n")
        width = len(lines[0])
        rule = "=" * width
        note = textwrap.fill(printable(self._note), max(width, 40), break_on_hyphens=False)
        caption = textwrap.wrap(printable(self._caption), max(width, 40))
        return "\n".join([*caption, rule, *(line.rstrip() for line in lines), rule, note]).rstrip()

    def as_html(self) -> str:
        """HTML, as a notebook shows it."""
        caption = f"<caption>{hypertext(self._caption)}</caption>" if self._caption else ""
        table = self._table.as_html().replace("<table>", f"<table>{caption}", 1)
        return f"{table}\n<p>{hypertext(self._note)}</p>" if self._note else table

    def as_markdown(self) -> str:
        """A pipe table, as GitHub, Quarto and pandoc read it."""
        caption, note = markdown(self._caption).strip(), markdown_paragraph(self._note)
        parts = [f"**{caption}**" if caption else "", self._table.as_markdown(), note]
        return "\n\n".join(filter(None, parts))

    def as_latex(self) -> str:
        """A tabular and its note, for a document that loads booktabs.

        With a caption they are in a ``table`` environment. A wide table has its words wrapped and
        its type made smaller, to fit the page.
        """
        return _page.as_latex(self._table, self._note, self._caption, self._label)

    def as_docx(self, path: Any) -> None:
        """Write a Word table that fits the page. It needs the extra ``word``.

        Parameters
        ----------
        path : str, Path, binary file or python-docx Document
            The file to write, or a document to which the table is added.
        """
        _page.write(path, self._table, self._note, self._caption)

    def as_csv(self) -> str:
        """Comma-separated values, in which a spreadsheet takes no name for a formula."""
        caption = csv_rows([[self._caption]] if self._caption else [])
        return caption + self._table.as_csv() + csv_rows([[self._note]] if self._note else [])

    def as_frame(self) -> pd.DataFrame:
        """The cells as they are printed, in a DataFrame. Its ``attrs`` hold the ``note``."""
        labels, *columns = zip(*self._table.rows, strict=True)
        frame = pd.DataFrame(np.transpose(columns), list(labels), self._table.header[1:])
        frame.attrs["note"] = self._note
        return frame

    def tidy(self) -> pd.DataFrame:
        """The unrounded numbers, with a row for each model and parameter, and a grid's outcome."""
        if isinstance(self._numbers, pd.DataFrame):
            return self._numbers.copy()
        in_grid = isinstance(next(iter(self._numbers)), tuple)
        table = pd.concat(self._numbers, names=[*["outcome"] * in_grid, "model", "parameter"])
        return table[table.pop("present").notna()]
