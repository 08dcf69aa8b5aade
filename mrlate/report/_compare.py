"""Several models side by side, as a table for a paper."""

import html
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import require_choice, require_count, require_flag
from mrlate._stored._format import Stored
from mrlate.inference._options import read_level
from mrlate.report._formats import Row, Table, csv_rows, latex
from mrlate.report._numbers import decimals, rounded, significance
from mrlate.report._peers import chosen_rows, read_all, read_labels

_PRECISION = {
    "std_errors": "Standard errors in parentheses.",
    "intervals": "{level:g}% confidence intervals in brackets.",
    "tstats": "t statistics in parentheses.",
    "pvalues": "p-values in parentheses.",
}
_LAST_FACTS = ("Fixed effects", "Standard errors", "Clusters")


def compare(
    results: Any,
    *,
    precision: str = "std_errors",
    stars: bool = False,
    keep: str | Iterable[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int = 3,
    level: float = 0.95,
) -> "Comparison":
    """Put several results side by side.

    Parameters
    ----------
    results : list or dict
        Results from mrlate, linearmodels or statsmodels. A dict's keys head the columns.
    precision : {"std_errors", "intervals", "tstats", "pvalues"}, default "std_errors"
        What goes below each estimate. The intervals are each model's default ones.
    stars : bool, default False
        Whether to mark p-values below 0.1, 0.05 and 0.01. For `MisclassifiedIV` they are those
        of IV, and the robust interval is shown in place of an error that would contradict them.
    keep : str or list of str, optional
        The parameters to show, in order. By default, all.
    labels : dict, optional
        New names for parameters, outcomes and the rows at the foot. Parameters with the same
        label share a row, as for a treatment that is spelled differently in two models.
    digits : int, default 3
        The number of decimals. A value that would round to zero keeps two significant digits.
    level : float, default 0.95
        The level of the intervals.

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
    precision = require_choice("precision", precision, _PRECISION)
    stars, digits = require_flag("stars", stars), require_count("digits", digits, 0)
    level, names = read_level(level), read_labels(labels)
    models = read_all(results, level)
    tables = chosen_rows(models, keep, names)
    body: list[Row] = []
    for name in next(iter(tables.values())).index:
        cells = [_cells(table.loc[name], precision, stars, digits) for table in tables.values()]
        estimates, below = zip(*cells, strict=True)
        body += [[str(name), *estimates], ["", *below]] if any(below) else [[str(name), *estimates]]
    own = (fact for model in models.values() for fact in model.facts if fact not in _LAST_FACTS)
    foot = [
        [names.get(fact, fact), *(model.facts.get(fact, "") for model in models.values())]
        for fact in (*dict.fromkeys(own), *_LAST_FACTS)
    ]
    outcomes = [names.get(model.outcome, model.outcome) for model in models.values()]
    sections: list[list[Any]] = [
        [["Outcome", *outcomes]],
        body,
        [row for row in foot if any(row[1:])],
    ]
    note = _PRECISION[precision].format(level=100 * level)
    if precision != "intervals" and any(c.startswith("[") for row in body for c in row[1:]):
        note += f" Where they would mislead, {100 * level:g}% confidence intervals in brackets."
    if stars:
        note += " * p < 0.1, ** p < 0.05, *** p < 0.01."
    return Comparison(Table(["", *models], sections, align="c"), tables, note)


class Comparison(Stored):
    """The table that `compare` returns. It prints as text, and as HTML in a notebook."""

    def __init__(self, table: Table, numbers: dict[str, pd.DataFrame], note: str) -> None:
        self._table, self._numbers, self._note = table, numbers, note

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self) -> str:
        """Plain text."""
        lines = self._table.as_text().split("\n")
        rule, note = "=" * len(lines[0]), textwrap.fill(self._note, max(len(lines[0]), 40))
        return "\n".join([rule, *(line.rstrip() for line in lines), rule, note])

    def as_html(self) -> str:
        """HTML, as a notebook shows it."""
        return f"{self._table.as_html()}\n<p>{html.escape(self._note)}</p>"

    def as_latex(self) -> str:
        """A tabular and its note, for a document that loads booktabs."""
        return f"{self._table.as_latex()}\n\\par\\smallskip\n{{\\footnotesize {latex(self._note)}}}"

    def as_csv(self) -> str:
        """Comma-separated values, in which a spreadsheet takes no name for a formula."""
        return self._table.as_csv() + csv_rows([[self._note]])

    def as_frame(self) -> pd.DataFrame:
        """The cells as they are printed, in a DataFrame."""
        labels, *columns = zip(*self._table.rows, strict=True)
        return pd.DataFrame(np.transpose(columns), list(labels), self._table.header[1:])

    def tidy(self) -> pd.DataFrame:
        """The unrounded numbers, with one row for each model and parameter."""
        table = pd.concat(self._numbers, names=["model", "parameter"])
        return table[table.pop("present").notna()]


def _cells(row: pd.Series, precision: str, stars: bool, digits: int) -> tuple[str, str]:
    """An estimate, and what goes below it."""
    if pd.isna(row["present"]):
        return "", ""
    marks = significance(row["pvalue"]) if stars and not np.isnan(row["estimate"]) else ""
    estimate = rounded(row["estimate"], digits) + marks
    if precision == "intervals" or (precision != "pvalues" and np.isnan(row["std_error"])):
        lower, upper = rounded(row["lower"], digits), rounded(row["upper"], digits)
        return estimate, "" if np.isnan(row["lower"]) else f"[{lower}, {upper}]"
    value = row[{"std_errors": "std_error", "tstats": "tstat", "pvalues": "pvalue"}[precision]]
    show = rounded if precision == "std_errors" else decimals
    return estimate, "" if np.isnan(value) else f"({show(value, digits)})"
