"""The parts that the summaries of all estimators share."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mrlate._errors import counted
from mrlate.data._design import Sample
from mrlate.report._formats import Row, Table
from mrlate.report._numbers import Rounded, decimals, pvalue_text, with_error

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
        cells = with_error(*estimate, lower, upper)
        tests = Rounded.of(decimals(tstat), tstat), Rounded.of(pvalue_text(pvalue), pvalue)
        rows.append([label(name), *cells[:2], *tests, *cells[2:]])
    return rows
