"""Arrange the cells of a paper's table: a column for each fit, a row for each, or a frame's own."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mrlate._errors import InputError, plain, suggestion
from mrlate.report._description import ADJUSTED, ASSUMPTION, Description
from mrlate.report._formats import Row, Table
from mrlate.report._numbers import decimals, rounded, significance
from mrlate.report._peers import chosen_rows, effect_rows

PRECISION = {
    "std_errors": "Standard errors in parentheses.",
    "intervals": "{level:g}% confidence intervals in brackets.",
    "tstats": "t statistics in parentheses.",
    "pvalues": "p-values in parentheses.",
}
_LAST_FACTS = ("Fixed effects", "Standard errors", "Clusters")
_CONTROL_MEAN, _REDUCED_FORM = "Control mean", "Reduced form"

Models = Mapping[str, Description]
Arranged = tuple[Table, Any, str]  # The cells, their unrounded numbers, and the note.


class Style(NamedTuple):
    """The arguments of `compare` that say how numbers and names are written."""

    precision: str
    stars: bool
    digits: int
    level: float
    labels: dict[str, str]

    def named(self, name: str) -> str:
        """A name's label."""
        return str(self.labels.get(name, name))

    def cells(self, row: pd.Series) -> tuple[str, str]:
        """An estimate, and what goes below it."""
        precision, digits = self.precision, self.digits
        if pd.isna(row["present"]):
            return "", ""
        stars = significance(row["pvalue"]) if self.stars and not np.isnan(row["estimate"]) else ""
        estimate = rounded(row["estimate"], digits) + stars
        if precision == "intervals" or (precision != "pvalues" and np.isnan(row["std_error"])):
            lower, upper = rounded(row["lower"], digits), rounded(row["upper"], digits)
            return estimate, "" if np.isnan(row["lower"]) else f"[{lower}, {upper}]"
        value = row[{"std_errors": "std_error", "tstats": "tstat", "pvalues": "pvalue"}[precision]]
        show = rounded if precision == "std_errors" else decimals
        return estimate, "" if np.isnan(value) else f"({show(value, digits)})"

    def note(self, body: list[Row], facts: list[str]) -> str:
        """What the brackets, the stars and any adjusted p-values are."""
        level = 100 * self.level
        note = PRECISION[self.precision].format(level=level)
        has_intervals = any(cell.startswith("[") for _, *cells in body for cell in cells)
        if self.precision != "intervals" and has_intervals:
            note += f" Where they would mislead, {level:g}% confidence intervals in brackets."
        if self.stars:
            note += " * p < 0.1, ** p < 0.05, *** p < 0.01."
        if any(fact.startswith(ADJUSTED) for fact in facts):
            note += " Adjusted p-values are Romano and Wolf's, over all the fits' effects"
            note += "; the stars are not adjusted." if self.stars else "."
        return note


def in_columns(models: Models, keep: Any, style: Style) -> Arranged:
    """A column for each fit, with its parameters and then its facts down the side."""
    tables, facts = chosen_rows(models, keep, style.labels), _facts(models, style)
    body: list[Row] = []
    for name in next(iter(tables.values())).index:
        body += _lines(str(name), [style.cells(table.loc[name]) for table in tables.values()])
    outcomes = ["Outcome", *(style.named(model.outcome) for model in models.values())]
    foot = [[style.named(fact), *values] for fact, values in facts.items()]
    table = Table(["", *models], [[outcomes], body, foot], align="c")
    return table, tables, style.note(body, [*facts])


def in_rows(models: Models, keep: Any, style: Style) -> Arranged:
    """A row for each fit. A fact that all share goes in the note, and any other gets a column."""
    chosen = chosen_rows(models, effect_rows(models) if keep is None else keep, style.labels)
    arms = _experiments(models, style)
    tables = {name: pd.concat([arms[name], table]) for name, table in chosen.items()}
    facts = _facts(models, style)
    counts, strengths = facts.pop("Observations"), facts.pop("First-stage F", [])
    if not {*facts.get("Unknown treatment", [])} - {"0", ""}:
        facts.pop("Unknown treatment", None)
    in_own_column = {
        fact: values
        for fact, values in facts.items()
        if len({*values}) > 1 or fact.startswith((ADJUSTED, "Wild", "Unknown"))
    }
    outcomes = [model.outcome for model in models.values()]
    body: list[Row] = []
    for number, (name, table) in enumerate(tables.items()):
        cells = [style.cells(row) for _, row in table.iterrows()]
        more = [(values[number], "") for values in (*in_own_column.values(), counts)]
        title = style.named(name)
        if name == f"({number + 1})":  # It was in a list.
            outcome = style.named(outcomes[number])
            outcomes_repeat = len(set(outcomes)) < len(outcomes)
            title = f"{title} {outcome}" if outcomes_repeat else outcome
        body += _lines(title, cells + more)
    header = ["", *map(str, table.index), *map(style.named, [*in_own_column, "N"])]
    note = [style.note([row[: 1 + len(table)] for row in body], [*facts])]
    if style.named(_CONTROL_MEAN) in table.index:
        note.append("The control arm is where the instrument has its lower value.")
    note += [
        f"{style.named(fact)}: {facts[fact][0]}." for fact in facts if fact not in in_own_column
    ]
    known = [float(strength) for strength in strengths if strength not in ("", "n/a")]
    if known:
        note.append(f"Smallest first-stage F: {min(known):.1f}.")
    return Table(header, [body], align="c"), tables, " ".join(note)


def as_given(frame: pd.DataFrame, keep: Any, style: Style) -> Arranged:
    """A frame's own rows and columns. Its ``attrs`` may hold default ``labels`` and a ``note``."""
    if keep is not None:
        wanted = [keep] if isinstance(keep, str) else list(keep)
        for name in wanted:
            if name not in frame:
                raise InputError(f"The table has no column {name!r}. {suggestion(name, frame)}")
        frame = frame[wanted]
    if frame.empty:
        raise InputError("The table is empty, so there is nothing to show.")
    style = style._replace(labels={**frame.attrs.get("labels", {}), **style.labels})

    def heading(key: Any) -> str:
        parts = key if isinstance(key, tuple) else [key]
        return ", ".join(style.named(plain(part)) for part in parts if part is not None)

    rows = frame.itertuples(name=None)
    body = [[heading(key), *(_cell(value, style.digits) for value in row)] for key, *row in rows]
    header = [heading(tuple(frame.index.names)), *map(heading, frame.columns)]
    return Table(header, [body], align="c"), frame.copy(), str(frame.attrs.get("note", ""))


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    return rounded(float(value), digits) if isinstance(value, numbers.Real) else str(value)


def _lines(label: str, cells: list[tuple[str, str]]) -> list[Row]:
    upper, lower = zip(*cells, strict=True)
    return [[label, *upper], ["", *lower]] if any(lower) else [[label, *upper]]


def _facts(models: Models, style: Style) -> dict[str, list[str]]:
    """Each fact that any model has, for every model."""
    order = [fact for model in models.values() for fact in model.facts if fact not in _LAST_FACTS]
    order += _LAST_FACTS
    facts = {fact: [model.facts.get(fact, "") for model in models.values()] for fact in order}
    if ASSUMPTION in facts:
        facts[ASSUMPTION] = [model.assumption for model in models.values()]
    fixed_effects = (names.split(", ") for names in facts["Fixed effects"])
    facts["Fixed effects"] = [", ".join(map(style.named, names)) for names in fixed_effects]
    return {fact: values for fact, values in facts.items() if any(values)}


def _experiments(models: Models, style: Style) -> dict[str, pd.DataFrame]:
    """Each model's control mean and reduced form, under the same headings for all."""
    experiments = {
        name: model.experiment() or (np.nan, model.table[:0]) for name, model in models.items()
    }
    instruments = {style.named(z) for _, table in experiments.values() for z in table.index}
    title = style.named(_REDUCED_FORM)
    tables = {}
    headings: dict[str, None] = {}
    for name, (mean, table) in experiments.items():
        if len(instruments) > 1:
            table = table.set_axis([f"{title}: {style.named(z)}" for z in table.index])
        else:
            table = table.set_axis([title] * len(table))
        if not np.isnan(mean):
            table.loc[style.named(_CONTROL_MEAN), "estimate"] = mean
        tables[name] = table.assign(present=True)
        headings |= dict.fromkeys(table.index)
    order = sorted(headings, key=lambda heading: heading != style.named(_CONTROL_MEAN))
    return {name: table.reindex(order) for name, table in tables.items()}
