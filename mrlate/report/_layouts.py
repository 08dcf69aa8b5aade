"""Arrange fits as the cells of a table: in columns, in rows, or in a grid of outcomes."""

import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mrlate._errors import InputError, listing, plain, suggestion
from mrlate.report._fits import (
    ADJUSTED,
    ASSUMPTION,
    WARNED,
    Description,
    ShownRange,
    chosen_rows,
    doubts_in_words,
    effect_rows,
    fit_titles,
    grid_columns,
    shown_effects,
    with_levels,
)
from mrlate.report._tables import (
    Row,
    Table,
    brackets,
    decimals,
    decimals_for,
    implied_error,
    rounded,
    significance,
)

PRECISION = {
    "std_errors": "Standard errors in parentheses.",
    "intervals": "{level:g}% confidence intervals in brackets.",
    "tstats": "t statistics in parentheses.",
    "pvalues": "p-values in parentheses.",
}
_N, _F, _EFFECTS, _CLUSTERS = "Observations", "First-stage F", "Fixed effects", "Clusters"
_CONTROL_MEAN, _REDUCED_FORM = "Control mean", "Reduced form"
_BOUNDS, _ATTRITION, _RSQUARED = "Worst-case bounds", "Attrition bounds", "R-squared"
_LAST_FACTS = (_EFFECTS, "Standard errors", _CLUSTERS)
_COUNTS = ("Unknown treatment", "Kept without outcome", "Checked")
_ON_REQUEST = (_CONTROL_MEAN, _RSQUARED, _BOUNDS, _ATTRITION, ASSUMPTION)
# A list of statistics may name these, whether or not the fits have them.
_ALWAYS_KNOWN = (_N, _F, "Adjusted", *_COUNTS, *_LAST_FACTS, *_ON_REQUEST)

Models = Mapping[Any, Description]  # By name or, in a grid, by outcome and column.
Facts = dict[str, list[str]]  # Each with its text for every model.
Arranged = tuple[Table, Any, str]  # The cells, their unrounded numbers, and the note.


class Style(NamedTuple):
    """The arguments of `compare` that say what is shown, and how it is written."""

    precision: str
    stars: bool
    digits: int | None
    level: float
    labels: dict[str, str]
    statistics: list[str] | None
    rows: Mapping[Any, Any]
    marks_warnings: bool

    @property
    def decimals(self) -> int:
        """Those of a number that is not small."""
        return 3 if self.digits is None else self.digits

    def wants(self, statistic: str) -> bool:
        """Whether a statistic that a layout shows by default is to be shown."""
        return self.statistics is None or statistic in self.statistics

    def chosen(self, facts: Facts, *others: str) -> Facts:
        """The facts that are to be shown, in order. The layout shows ``others`` in its own way."""
        if self.statistics is None:
            return facts
        known = dict.fromkeys([*facts, *others, *_ALWAYS_KNOWN])
        wanted = [_N if name == "N" else name for name in self.statistics]
        for name in wanted:
            if name not in known:
                raise InputError(f"There is no statistic {name!r}. {suggestion(name, known)}")
        return {name: facts[name] for name in wanted if name in facts.keys() - others}

    def named(self, name: str) -> str:
        """A name's label."""
        return str(self.labels.get(name, name))

    def own_rows(self, names: list[str]) -> Facts:
        """The argument ``rows``, with a cell for each of the names."""
        found = {}
        for label, given in self.rows.items():
            if isinstance(given, Mapping | pd.Series):
                values = {str(name): value for name, value in given.items()}
                given = [values.get(name) for name in names] if values.keys() <= {*names} else []
            cells = list(given) if pd.api.types.is_list_like(given) else [given] * len(names)
            if len(cells) != len(names):
                raise InputError(
                    f"rows= needs a value of {label!r} for each of {listing(names)}. Give a list "
                    "of that length, a dict with those keys, or one value for all."
                )
            found[str(label)] = [_cell(value, self.decimals) for value in cells]
        return found

    def cells(self, row: pd.Series, model: Description) -> tuple[str, str]:
        """An estimate, and what goes below it."""
        if pd.isna(row["present"]):
            return "", ""
        precision, digits = self.precision, self._digits(row)
        estimate = rounded(row["estimate"], digits, row["std_error"])
        if not np.isnan(row["estimate"]):
            is_marked = model.doubts and row.name in map(self.named, model.treatment_effects)
            estimate += significance(row["pvalue"]) if self.stars else ""
            estimate += WARNED if is_marked and self.marks_warnings else ""
        if precision == "intervals" or (precision != "pvalues" and np.isnan(row["std_error"])):
            lower, upper = rounded(row["lower"], digits), rounded(row["upper"], digits)
            return estimate, "" if np.isnan(row["lower"]) else f"[{lower}, {upper}]"
        value = row[{"std_errors": "std_error", "tstats": "tstat", "pvalues": "pvalue"}[precision]]
        shown = (
            rounded(value, digits) if precision == "std_errors" else decimals(value, self.decimals)
        )
        return estimate, "" if np.isnan(value) else f"({shown})"

    def number(self, value: float) -> str:
        """A statistic, if there is one."""
        return "" if np.isnan(value) else rounded(value, self.decimals, 1)

    def bounds(self, model: Description, found: ShownRange | None, effects: list[str]) -> str:
        """A fit's bounds, to the digits of the first of some effects."""
        if found is None:
            return ""
        if np.isnan(found.lower):
            return "not available"
        ends, digits = found[:2], self._digits(model.table.loc[effects[0]])
        return brackets(*ends).format(*(rounded(end, digits) for end in ends))

    def attrition(self, model: Description, keep: Any) -> str:
        """Its bounds for missing outcomes. After OLS, the one slope on show is the arm."""
        shown = [name for name in shown_effects(model, keep) if name in model.treatment_effects]
        found = model.attrition(shown)
        marks = [f" ({mark})" for mark in found.conditions] if found else []
        return "".join([self.bounds(model, found, shown or model.treatment_effects), *marks])

    def _digits(self, row: pd.Series) -> int:
        """The decimals of an estimate."""
        error = np.fmin(row["std_error"], implied_error(row["lower"], row["upper"]) * 2)
        small = 0.1 if self.digits is None else 10.0 ** (1 - self.digits)
        return decimals_for(row["estimate"], error, self.decimals, small)

    def note(
        self, models: Models, cells: Iterable[str], facts: Iterable[str], sentences: list[str]
    ) -> str:
        """What the brackets, the stars and the marks in the estimates' cells are, and the facts."""
        level, cells, facts = 100 * self.level, [*cells], [*facts]
        note = PRECISION[self.precision].format(level=level)
        if self.precision != "intervals" and any(cell.startswith("[") for cell in cells):
            note += f" Where they would mislead, {level:g}% confidence intervals in brackets."
        if self.stars:
            note += " * p < 0.1, ** p < 0.05, *** p < 0.01."
        if any(fact.startswith(ADJUSTED) for fact in facts):
            note += " Adjusted p-values are Romano and Wolf's, over all the fits' effects"
            note += "; the stars are not adjusted." if self.stars else "."
        if _BOUNDS in facts:
            ranges = filter(None, (model.worst_case() for model in models.values()))
            conditions = dict.fromkeys(each for found in ranges for each in found.conditions)
            note += " The worst-case bounds are the range of 2SLS over all values of the unknown"
            note += f" treatments{', if ' * bool(conditions)}{' and '.join(conditions)}."
        if _ATTRITION in facts:
            note += " The attrition bounds are for those whose outcome would be seen either way."
        if any(cell.endswith(WARNED) for cell in cells):
            sentences = [*sentences, doubts_in_words(models)]
        return " ".join([note, *sentences])


def in_columns(models: Models, keep: Any, style: Style) -> Arranged:
    """A column for each fit, with its parameters and then its facts down the side."""
    tables, facts = chosen_rows(models, keep, style.labels), _facts(models, keep, style)
    body: list[Row] = []
    for name in next(iter(tables.values())).index:
        cells = [style.cells(tables[key].loc[name], model) for key, model in models.items()]
        body += _lines(str(name), cells)
    sentences: list[str] = []
    if _CONTROL_MEAN in (style.statistics or ()):
        means, sentences = _arm_means(models, keep, style)
        controls = (next(iter(of_model.values()), np.nan) for of_model in means.values())
        facts[_CONTROL_MEAN] = [*map(style.number, controls)]
    shown = style.chosen({fact: values for fact, values in facts.items() if any(values)})
    foot = style.own_rows([*models])
    shown = {fact: values for fact, values in shown.items() if fact not in foot}
    for fact, values in shown.items():
        if fact == _CLUSTERS and (clusters := _clusters(values)):
            values = [" and ".join(re.findall(r" \(([\d,]+)\)", value)) for value in values]
            sentences.append(f"Clustered by {clusters}.")
        foot |= _yes_or_no(models, style) if fact == _EFFECTS else {fact: values}
    outcomes = ["Outcome", *(style.named(model.outcome) for model in models.values())]
    sections: list[list[Row]] = [
        [outcomes],
        body,
        [[style.named(fact), *foot[fact]] for fact in foot],
    ]
    note = style.note(models, (cell for _, *row in body for cell in row), shown, sentences)
    return Table(["", *models], [*filter(None, sections)], align="c"), tables, note


def in_rows(models: Models, keep: Any, style: Style) -> Arranged:
    """A row for each fit. By default a fact that all share goes in the note, and not a column."""
    effects = chosen_rows(models, effect_rows(models) if keep is None else keep, style.labels)
    means, sentences = _arm_means(models, keep, style)
    parts = [{name: _as_rows(found) for name, found in means.items()}]
    if style.wants(_REDUCED_FORM):
        parts.append(_reduced_forms(models, style))
    headings = [*dict.fromkeys(h for part in parts for rows in part.values() for h in rows.index)]
    facts, shared = _columns_and_sentences(_facts(models, keep, style), style, _REDUCED_FORM)
    columns = style.own_rows([*models]) | {"N" if f == _N else f: facts[f] for f in facts}
    tables, estimates = {}, []
    body: list[Row] = []
    for number, (name, title) in enumerate(
        zip(models, fit_titles(models, style.labels), strict=True)
    ):
        arms = pd.concat([part[name] for part in parts]).reindex(
            headings, columns=effects[name].columns
        )
        tables[name] = pd.concat([arms, effects[name]])
        cells = [style.cells(row, models[name]) for _, row in tables[name].iterrows()]
        estimates += [line for cell in cells for line in cell]
        body += _lines(title, cells + [(values[number], "") for values in columns.values()])
    header = ["", *map(str, tables[name].index), *map(style.named, columns)]
    note = style.note(models, estimates, facts, sentences + shared)
    return Table(header, [body], align="c"), tables, note


def in_grid(models: Models, keep: Any, style: Style) -> Arranged:
    """Outcomes down the side and estimators across, with each fit's facts under its estimate."""
    columns = grid_columns(models, keep, style.labels)
    of_fits, of_columns, shared = _grid_facts(models, keep, style)
    means, sentences = _arm_means(models, keep, style)
    control: dict[str, str] = {}
    heading = style.named(_CONTROL_MEAN)
    for key in sorted(models, key=lambda key: _most_seen_first(models[key])):
        if heading in means[key]:
            control.setdefault(key[0], style.number(means[key][heading]))
    gap = [""] * bool(control)

    blocks, estimates = [], []
    shown: dict[Any, list[pd.Series]] = {}
    for outcome in dict.fromkeys(outcome for outcome, _ in models):
        cells = [(control.get(outcome, ""), "") for _ in gap]
        for name, rows in columns.values():
            row = rows.get(outcome)
            cells.append(("", "") if row is None else style.cells(row, models[outcome, name]))
            if row is not None:
                shown.setdefault((outcome, name), []).append(row)
        estimates += [line for cell in cells for line in cell]
        block = _lines(style.named(outcome), cells)
        for fact, by_fit in sorted(of_fits.items(), key=lambda item: item[0] != _N):
            values = [by_fit.get((outcome, name), "") for name, _ in columns.values()]
            if fact == _N:
                block.append(["", *gap, *(value and f"N = {value}" for value in values)])
            elif any(values):
                block.append([style.named(fact), *gap, *values])
        blocks.append(block)
    if of_fits.keys() <= {_N}:  # No label could be taken for an outcome's, so they need no rules.
        blocks = [[row for block in blocks for row in block]]
    foot = [
        [style.named(fact), *gap, *(by_column[name] for name, _ in columns.values())]
        for fact, by_column in of_columns.items()
    ]

    regressors = {
        title: " or ".join(dict.fromkeys(str(row.name) for row in rows.values()))
        for title, (name, rows) in columns.items()
        if title == name  # Any other names its parameter.
    }
    sentences = [*sentences * bool(control), *shared]
    if regressors:
        named = _by_column(regressors | dict.fromkeys(columns.keys() - regressors, ""), style)
        sentences.insert(0, f"Coefficients of {named}.")
    header = ["", *(heading for _ in gap), *map(style.named, columns)]
    table = Table(header, [*blocks, foot] if foot else blocks, align="c")
    numbers = {key: pd.DataFrame(rows) for key, rows in shown.items()}
    return table, numbers, style.note(models, estimates, of_fits, sentences)


def _most_seen_first(model: Description) -> tuple[bool, int]:
    """The order in which fits give a grid its control mean. One that fills in outcomes is last."""
    return "Kept without outcome" in model.facts, -int(model.facts[_N].replace(",", ""))


def _grid_facts(
    models: Models, keep: Any, style: Style
) -> tuple[dict[str, dict[Any, str]], dict[str, dict[str, str]], list[str]]:
    """The facts that go under each estimate, those at each column's foot, and those in the note."""
    facts, names = _facts(models, keep, style), list(dict.fromkeys(name for _, name in models))
    if style.statistics is None:
        facts = {fact: values for fact, values in facts.items() if fact not in _COUNTS}
    facts, sentences = _columns_and_sentences(facts, style)
    of_fits = {}
    of_columns = {k: dict(zip(names, v, strict=True)) for k, v in style.own_rows(names).items()}
    for fact, values in facts.items():
        by_fit = dict(zip(models, values, strict=True))
        by_column = {name: value for (_, name), value in by_fit.items()}
        varies = any(by_column[name] != value for (_, name), value in by_fit.items())
        if varies or fact.startswith((_N, _F, *_COUNTS, _RSQUARED, _BOUNDS, _ATTRITION, "Wild")):
            of_fits[fact] = by_fit
        elif style.statistics is None:
            sentences.append(f"{style.named(fact)}: {_by_column(by_column, style)}.")
        else:
            of_columns[fact] = by_column
    return of_fits, of_columns, sentences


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
    body = [[heading(key), *(_cell(value, style.decimals) for value in row)] for key, *row in rows]
    foot = [[label, *cells] for label, cells in style.own_rows([*map(str, frame)]).items()]
    header = [heading(tuple(frame.index.names)), *map(heading, frame.columns)]
    table = Table(header, [*filter(None, [body, foot])], align="c")
    return table, frame.copy(), str(frame.attrs.get("note", ""))


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    return rounded(float(value), digits) if isinstance(value, numbers.Real) else str(value)


def _lines(label: str, cells: list[tuple[str, str]]) -> list[Row]:
    upper, lower = zip(*cells, strict=True)
    return [[label, *upper], ["", *lower]] if any(lower) else [[label, *upper]]


# Facts about the fits.


def _facts(models: Models, keep: Any, style: Style) -> Facts:
    """Each fact that any model has, for every model."""
    fits, requested = list(models.values()), style.statistics or ()
    order = [fact for model in fits for fact in model.facts if fact not in _LAST_FACTS]
    facts = {fact: [m.facts.get(fact, "") for m in fits] for fact in (*order, *_LAST_FACTS)}
    facts[_EFFECTS] = [", ".join(map(style.named, model.fixed_effects)) for model in fits]
    facts[_CLUSTERS] = [
        re.sub(r"(^|(?<= and ))(.+?)(?= \(| and |$)", lambda name: style.named(name[0]), value)
        for value in facts[_CLUSTERS]
    ]
    if ASSUMPTION in facts or ASSUMPTION in requested:
        facts[ASSUMPTION] = [model.assumption for model in fits]
    if _RSQUARED in requested:
        facts[_RSQUARED] = [style.number(model.rsquared()) for model in fits]
    if _BOUNDS in requested:
        facts[_BOUNDS] = [style.bounds(m, m.worst_case(), m.treatment_effects) for m in fits]
    if _ATTRITION in requested:
        facts[_ATTRITION] = [style.attrition(model, keep) for model in fits]
    return {fact: values for fact, values in facts.items() if any(values)}


def _yes_or_no(models: Models, style: Style) -> Facts:
    """A row for each fixed effect. Its dummies among the controls count too."""
    rows = {}
    for name in dict.fromkeys(name for model in models.values() for name in model.fixed_effects):
        cells = []
        for model in models.values():
            columns = [*model.table.index, *model.dummies]
            has_it = name in model.fixed_effects or with_levels(name, columns) != [name]
            cells.append("Yes" if has_it else "" if "absorbed" in model.fixed_effects else "No")
        rows[f"{style.named(name)} FE"] = cells
    return rows


def _columns_and_sentences(facts: Facts, style: Style, *others: str) -> tuple[Facts, list[str]]:
    """The facts that get cells, and what the note says of the others by default."""
    if style.statistics is not None:
        return style.chosen(facts, _CONTROL_MEAN, *others), []
    columns, sentences = {}, []
    for fact, values in facts.items():
        if fact in (_N, _F) or (fact in _COUNTS and {*values} <= {"0", ""}):
            continue
        shared = values[0] if len({*values}) == 1 else ""
        if fact == _CLUSTERS and not shared and all(values) and (name := _clusters(values)):
            counts = [re.findall(r" \(([\d,]+)\)", value) for value in values]
            ends = (sorted(way, key=lambda n: (len(n), n)) for way in zip(*counts, strict=True))
            shared = f"{name} ({' and '.join(f'{way[0]} to {way[-1]}' for way in ends)})"
        if shared and not fact.startswith((ADJUSTED, "Wild", *_COUNTS)):
            sentences.append(f"{style.named(fact)}: {shared}.")
        else:
            columns[fact] = values
    strengths = [float(each) for each in facts.get(_F, []) if each not in ("", "n/a")]
    if strengths:
        sentences.append(f"Smallest first-stage F: {min(strengths):.1f}.")
    return columns | {_N: facts[_N]}, sentences


def _clusters(values: list[str]) -> str:
    """The clusters' name, if fits that have any differ only in their number; else nothing."""
    names = {re.sub(r" \([\d,]+\)", "", value) for value in values if value}
    return names.pop() if len(names) == 1 and not names & {*values} else ""


def _by_column(values: Mapping[str, str], style: Style) -> str:
    """Each value with the columns that have it, as in "a (OLS); b (IV, MR-LATE)"."""
    columns: dict[str, list[str]] = {}
    for column, value in values.items():
        columns.setdefault(value, []).append(style.named(column))
    if len(columns) == 1:
        return next(iter(columns))
    return "; ".join(f"{value} ({', '.join(names)})" for value, names in columns.items() if value)


# The arms of an experiment.


def _arm_means(
    models: Models, keep: Any, style: Style
) -> tuple[dict[Any, dict[str, float]], list[str]]:
    """Each model's means under their headings, the control arm's first; and what that arm is."""
    means: dict[Any, dict[str, float]] = {key: {} for key in models}
    if not style.wants(_CONTROL_MEAN):
        return means, []
    control = style.named(_CONTROL_MEAN)
    regressors: dict[str, None] = {}
    for key, model in models.items():
        if experiment := model.experiment():
            means[key] = {} if np.isnan(experiment[0]) else {control: experiment[0]}
            continue
        shown = shown_effects(model, keep)
        arms = model.arms(shown)
        if not arms or (keep is None and len(arms) <= len(shown)):
            continue
        base, names = arms.pop(""), [*arms]
        regressors |= dict.fromkeys(map(style.named, names))
        # Zero is the control by convention, but a first label, such as "assigned", need not be.
        if not re.fullmatch(r"[^[]*(\[T\.(1|1\.0|True)\])?|.*Treatment\(.*", names[0]):
            means[key] = {style.named("Base mean"): base}
        elif len(names) == 1:
            means[key] = {control: base, style.named("Treated mean"): arms.pop(names[0])}
        else:
            means[key] = {control: base}
        means[key] |= {f"Mean: {style.named(name)}": mean for name, mean in arms.items()}
    if not any(means.values()):
        if style.statistics and any(model.is_regression for model in models.values()):
            raise InputError(
                "The control mean after OLS needs the regressor that marks the arm. Give it first "
                "in keep=. It must be 1 or 0, and the fit mrlate's."
            )
        return means, []
    where = f"{' and '.join(regressors)} {'is' if len(regressors) == 1 else 'are'} 0"
    where = where if regressors else "the instrument has its lower value"
    return means, [f"Means use no controls, and the control arm is where {where}."]


def _as_rows(means: dict[str, float]) -> pd.DataFrame:
    return pd.DataFrame({"estimate": means}, dtype=float).assign(present=True)


def _reduced_forms(models: Models, style: Style) -> dict[str, pd.DataFrame]:
    """Each model's reduced form, under the same headings for all."""
    tables = {name: (m.experiment() or (0, m.table[:0]))[1] for name, m in models.items()}
    instruments = {style.named(z) for table in tables.values() for z in table.index}
    title = style.named(_REDUCED_FORM)

    def heading(instrument: str) -> str:
        return f"{title}: {style.named(instrument)}" if len(instruments) > 1 else title

    return {
        name: table.rename(index=heading).assign(present=True) for name, table in tables.items()
    }
