"""Several models side by side, as a table for a paper: a column for each fit, or a row."""

import numbers
import re
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mrlate._errors import (
    InputError,
    plain,
    require_choice,
    require_count,
    require_flag,
    suggestion,
)
from mrlate._limits import MOST_DIGITS
from mrlate._stored._format import Stored
from mrlate.inference._options import read_level
from mrlate.report import _page
from mrlate.report._fits import (
    ADJUSTED,
    ASSUMPTION,
    WARNED,
    WARNED_NOTE,
    Description,
    ShownRange,
    chosen_rows,
    effect_rows,
    fit_titles,
    read_all,
    read_labels,
    read_notes,
    with_levels,
)
from mrlate.report._tables import (
    Row,
    Table,
    brackets,
    csv_rows,
    decimals,
    decimals_for,
    hypertext,
    implied_error,
    latex,
    markdown,
    markdown_paragraph,
    printable,
    rounded,
    significance,
)

# Arranging the cells.

PRECISION = {
    "std_errors": "Standard errors in parentheses.",
    "intervals": "{level:g}% confidence intervals in brackets.",
    "tstats": "t statistics in parentheses.",
    "pvalues": "p-values in parentheses.",
}
_LAST_FACTS = ("Fixed effects", "Standard errors", "Clusters")
_CONTROL_MEAN, _REDUCED_FORM = "Control mean", "Reduced form"
_BOUNDS = "Worst-case bounds"  # Shown only on request.
_ATTRITION, _RSQUARED = "Attrition bounds", "R-squared"  # Likewise.
# A list of statistics may name these, whether or not the fits have them.
_ALWAYS_KNOWN = [*_LAST_FACTS, "Observations", "First-stage F", "Unknown treatment", "Adjusted"]
_ALWAYS_KNOWN += [ASSUMPTION, _RSQUARED, _BOUNDS, _ATTRITION]

Models = Mapping[str, Description]
Arranged = tuple[Table, Any, str]  # The cells, their unrounded numbers, and the note.


class Style(NamedTuple):
    """The arguments of `compare` that say how numbers and names are written."""

    precision: str
    stars: bool
    digits: int | None
    level: float
    labels: dict[str, str]
    statistics: list[str] | None = None
    marks_warnings: bool = True

    @property
    def decimals(self) -> int:
        """Those of a number that is not small."""
        return 3 if self.digits is None else self.digits

    def chosen(self, available: Iterable[str]) -> list[str]:
        """The automatic rows or columns that are to be shown, of those that there are."""
        available = list(available)
        for name in self.statistics or ():
            if name not in available + _ALWAYS_KNOWN:
                hint = suggestion(name, dict.fromkeys([*available, _RSQUARED, _BOUNDS, _ATTRITION]))
                raise InputError(f"There is no statistic {name!r}. {hint}")
        return (
            available
            if self.statistics is None
            else [name for name in self.statistics if name in available]
        )

    def named(self, name: str) -> str:
        """A name's label."""
        return str(self.labels.get(name, name))

    def cells(self, row: pd.Series) -> tuple[str, str]:
        """An estimate, and what goes below it."""
        if pd.isna(row["present"]):
            return "", ""
        precision, digits = self.precision, self._digits(row)
        stars = significance(row["pvalue"]) if self.stars and not np.isnan(row["estimate"]) else ""
        estimate = rounded(row["estimate"], digits) + stars + row.get("mark", "")
        if precision == "intervals" or (precision != "pvalues" and np.isnan(row["std_error"])):
            lower, upper = rounded(row["lower"], digits), rounded(row["upper"], digits)
            return estimate, "" if np.isnan(row["lower"]) else f"[{lower}, {upper}]"
        value = row[{"std_errors": "std_error", "tstats": "tstat", "pvalues": "pvalue"}[precision]]
        shown = (
            rounded(value, digits) if precision == "std_errors" else decimals(value, self.decimals)
        )
        return estimate, "" if np.isnan(value) else f"({shown})"

    def bounds(self, model: Description, found: ShownRange | None, effect: str = "") -> str:
        """A fit's bounds, to the digits of an effect, or else of its first."""
        if found is None:
            return ""
        if np.isnan(found.lower):
            return "not available"
        ends = found.lower, found.upper
        digits = self._digits(model.table.loc[effect or model.treatment_effects[0]])
        return brackets(*ends).format(*(rounded(end, digits) for end in ends))

    def attrition(self, model: Description, table: pd.DataFrame) -> str:
        """Its bounds for missing outcomes. After OLS, the one slope in its ``table`` is the arm."""
        labels = table.index[table["present"].notna()]
        shown = [name for name in model.treatment_effects if self.named(name) in labels]
        found = model.attrition(shown)
        marks = [f" ({mark})" for mark in found.conditions] if found else []
        return "".join([self.bounds(model, found, *shown[:1]), *marks])

    def _digits(self, row: pd.Series) -> int:
        """The decimals of an estimate."""
        error = np.fmin(row["std_error"], implied_error(row["lower"], row["upper"]) * 2)
        small = 0.1 if self.digits is None else 10.0 ** (1 - self.digits)
        return decimals_for(row["estimate"], error, self.decimals, small)

    def note(self, models: Models, body: list[Row], facts: list[str]) -> str:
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
        if _BOUNDS in facts:
            ranges = filter(None, (model.worst_case() for model in models.values()))
            conditions = dict.fromkeys(each for found in ranges for each in found.conditions)
            note += " The bounds are the range of 2SLS over all values of the unknown treatments"
            note += f", if {' and '.join(conditions)}." if conditions else "."
        if _ATTRITION in facts:
            note += " The attrition bounds are for those whose outcome would be seen either way."
        if any(cell.endswith(WARNED) for _, *cells in body for cell in cells):
            note += f" {WARNED_NOTE}"
        return note


def in_columns(models: Models, keep: Any, style: Style) -> Arranged:
    """A column for each fit, with its parameters and then its facts down the side."""
    tables = chosen_rows(models, keep, style.labels)
    facts = _facts(models, tables, style)
    body: list[Row] = []
    for name in next(iter(tables.values())).index:
        rows = (_marked(tables[key], model, style).loc[name] for key, model in models.items())
        body += _lines(str(name), [*map(style.cells, rows)])
    outcomes = ["Outcome", *(style.named(model.outcome) for model in models.values())]
    shown = style.chosen(facts)
    foot = [[style.named(fact), *facts[fact]] for fact in shown]
    table = Table(
        ["", *models], [[outcomes], body, foot] if foot else [[outcomes], body], align="c"
    )
    return table, tables, style.note(models, body, shown)


def in_rows(models: Models, keep: Any, style: Style) -> Arranged:
    """A row for each fit. By default a fact that all share goes in the note, and not a column."""
    chosen = chosen_rows(models, effect_rows(models) if keep is None else keep, style.labels)
    arms, facts = _experiments(models, style), _facts(models, chosen, style)
    facts["N"] = facts.pop("Observations")
    if style.statistics is None:
        columns, sentences = _columns_and_sentences(facts, style)
    else:
        wanted = ["N" if name == "Observations" else name for name in style.statistics]
        wanted = style._replace(statistics=wanted).chosen([_CONTROL_MEAN, _REDUCED_FORM, *facts])
        columns, sentences = {fact: facts[fact] for fact in wanted if fact in facts}, []
        headings = tuple(map(style.named, {_CONTROL_MEAN, _REDUCED_FORM} & {*wanted}))
        arms = {
            name: arm.loc[[each.startswith(headings) for each in arm.index]]
            for name, arm in arms.items()
        }
    tables = {name: pd.concat([arms[name], table]) for name, table in chosen.items()}
    body: list[Row] = []
    for number, (name, title) in enumerate(
        zip(tables, fit_titles(models, style.labels), strict=True)
    ):
        cells = [
            style.cells(row) for _, row in _marked(tables[name], models[name], style).iterrows()
        ]
        body += _lines(title, cells + [(values[number], "") for values in columns.values()])
    estimates = tables[name].index
    header = ["", *map(str, estimates), *map(style.named, columns)]
    note = [style.note(models, [row[: 1 + len(estimates)] for row in body], [*columns])]
    if style.named(_CONTROL_MEAN) in estimates:
        note.append("The control arm is where the instrument has its lower value.")
    return Table(header, [body], align="c"), tables, " ".join(note + sentences)


def _columns_and_sentences(
    facts: dict[str, list[str]], style: Style
) -> tuple[dict[str, list[str]], list[str]]:
    """The facts that get a column by default, and what the note says of the others."""
    columns, sentences = {}, []
    for fact, values in facts.items():
        shared = values[0] if len({*values}) == 1 else _cluster_range(values)
        if fact == "First-stage F" or (fact == "Unknown treatment" and {*values} <= {"0", ""}):
            continue
        if shared and fact != "N" and not fact.startswith((ADJUSTED, "Wild", "Unknown")):
            sentences.append(f"{style.named(fact)}: {shared}.")
        else:
            columns[fact] = values
    strengths = [float(each) for each in facts.get("First-stage F", []) if each not in ("", "n/a")]
    if strengths:
        sentences.append(f"Smallest first-stage F: {min(strengths):.1f}.")
    return columns, sentences


def _cluster_range(values: list[str]) -> str:
    """One text for fits whose clusters differ only in number; else nothing."""
    parts = [re.fullmatch(r"([^()]*) \(([\d,]+)\)", value) for value in values]
    if None in parts or len({part[1] for part in parts if part}) > 1:
        return ""
    counts = [int(part[2].replace(",", "")) for part in parts if part]
    return f"{values[0].rpartition(' ')[0]} ({min(counts):,} to {max(counts):,})"


def _marked(table: pd.DataFrame, model: Description, style: Style) -> pd.DataFrame:
    """The table with a ``mark`` for the effects of a fit that warned of them."""
    effects = table.index.isin([*map(style.named, model.treatment_effects)])
    effects &= table["estimate"].notna().to_numpy()
    return table.assign(mark=np.where(effects & model.warned & style.marks_warnings, WARNED, ""))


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


def _facts(
    models: Models, tables: Mapping[str, pd.DataFrame], style: Style
) -> dict[str, list[str]]:
    """Each fact that any model has, for every model."""
    order = [fact for model in models.values() for fact in model.facts if fact not in _LAST_FACTS]
    order += _LAST_FACTS
    facts = {fact: [model.facts.get(fact, "") for model in models.values()] for fact in order}
    requested = style.statistics or ()
    if ASSUMPTION in facts or ASSUMPTION in requested:
        facts[ASSUMPTION] = [model.assumption for model in models.values()]
    if _RSQUARED in requested:
        fits = (model.rsquared() for model in models.values())
        facts[_RSQUARED] = ["" if np.isnan(fit) else rounded(fit, style.decimals) for fit in fits]
    if _BOUNDS in requested:
        facts[_BOUNDS] = [style.bounds(model, model.worst_case()) for model in models.values()]
    if _ATTRITION in requested:
        facts[_ATTRITION] = [style.attrition(models[name], tables[name]) for name in models]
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


# The table.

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
    notes: str | Iterable[str] | bool | None = None,
) -> "Comparison":
    """Put several results side by side.

    Parameters
    ----------
    results : list or dict
        Results from mrlate, linearmodels, statsmodels or pyfixest. A dict's keys name them. The
        results of `joint` show their fits with adjusted p-values, and a DataFrame, such as that
        of ``compliers()``, is shown as it is.
    precision : {"std_errors", "intervals", "tstats", "pvalues"}, default "std_errors"
        What goes below each estimate. The intervals are each model's default ones.
    stars : bool, default False
        Whether to mark p-values below 0.1, 0.05 and 0.01. For `MisclassifiedIV` they are those
        of IV, and the robust interval is shown in place of an error that would contradict them.
    keep : str or list of str, optional
        The parameters to show, in order. By default all or, in rows, the effects. A category's name
        stands for all of its dummies.
    labels : dict, optional
        New names for parameters, outcomes, fixed effects and headings. Parameters with the same
        label share a row, as for a treatment that is spelled differently in two models.
    digits : int, optional
        The number of decimals, 3 by default. A small estimate gets more, to show two digits of its
        error: by default one under 0.1, and otherwise one that would have a single digit.
    level : float, default 0.95
        The level of the intervals.
    layout : {"columns", "rows"}, default "columns"
        ``"rows"`` gives each fit a row, for many outcomes. The columns are then the control arm's
        mean, the reduced form, the estimates and the number of rows used.
    caption : str, optional
        The table's title. LaTeX then comes in a ``table`` environment.
    label : str, optional
        The key by which LaTeX refers to the caption.
    statistics : list of str, optional
        The automatic rows, or in rows the columns, to show, in order. They are named as they are
        printed, such as ``"Observations"``, ``"First-stage F"`` or ``"Control mean"``.
        ``"Worst-case bounds"``, the range that complete data could have given, appears only here.
        So do ``"R-squared"``, and ``"Attrition bounds"``, which are those of ``attrition()``: on
        the LATE or, where marked, on the intention to treat (ITT). After OLS, ``keep`` must leave
        only the arm.
    notes : str, list of str or False, optional
        The note under the table, in place of the automatic one. That one also explains the dagger
        on an estimate that drew an `AssumptionWarning`; a note without a dagger removes it.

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
    note = read_notes(notes)
    style = Style(
        require_choice("precision", precision, PRECISION),
        require_flag("stars", stars),
        None if digits is None else require_count("digits", digits, 0, MOST_DIGITS),
        read_level(level),
        read_labels(labels),
        None if statistics is None else with_levels(statistics or [], []),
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
    is_frame = isinstance(results, pd.DataFrame)
    if is_frame:
        parts = as_given(results, keep, style)
    else:
        parts = arrange(read_all(results, style.level), keep, style)
    to_page = is_frame or layout == "rows" or bool(caption)
    table, numbers, automatic = parts
    note = automatic if note is None else note
    return Comparison(table, numbers, note, caption or "", label or "", to_page)


class Comparison(Stored):
    """The table that `compare` returns. It prints as text, and as HTML in a notebook."""

    _caption = _label = ""
    _to_page = False  # Whether LaTeX is made to fit the page.

    def __init__(
        self,
        table: Table,
        numbers: dict[str, pd.DataFrame] | pd.DataFrame,
        note: str,
        caption: str,
        label: str,
        to_page: bool,
    ) -> None:
        self._table, self._numbers, self._note = table, numbers, note
        self._caption, self._label, self._to_page = caption, label, to_page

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
        note = textwrap.fill(printable(self._note), max(width, 40))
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

        With a caption they are in a ``table`` environment. Then, and in rows, a wide table has its
        labels wrapped and its type made smaller, to fit the page.
        """
        if self._to_page:
            return _page.as_latex(self._table, self._note, self._caption, self._label)
        if not self._note:
            return self._table.as_latex()
        return f"{self._table.as_latex()}\n\\par\\smallskip\n{{\\footnotesize {latex(self._note)}}}"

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
        """The unrounded numbers, with one row for each model and parameter."""
        if isinstance(self._numbers, pd.DataFrame):
            return self._numbers.copy()
        table = pd.concat(self._numbers, names=["model", "parameter"])
        return table[table.pop("present").notna()]
