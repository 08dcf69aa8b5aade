"""Estimates and their intervals across models."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, require_flag
from mrlate.inference._options import read_level
from mrlate.report import _plots
from mrlate.report._description import WARNED, Description
from mrlate.report._peers import chosen_rows, effect_rows, fit_titles, read_all, read_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A dummy's name, such as C(since, Treatment(-1))[T.2] or year[T.1990]:dose.
_DUMMY = re.compile(
    r"(C\((?P<column>[^,()]+).*\)|(?P<term>[^][]+))"
    r"\[(T\.)?(?P<level>[^][]*)\]"
    r"(?P<times>(:[^][]+)?)"
)


def coefplot(
    results: Any,
    *,
    keep: str | Iterable[str] | None = None,
    labels: Mapping[str, str] | None = None,
    level: float = 0.95,
    reduced_form: bool = False,
    vertical: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the estimates of several results, with their default intervals.

    Parameters
    ----------
    results : list or dict
        Results from mrlate, linearmodels, statsmodels or pyfixest. A dict's keys name them.
    keep : str or list of str, optional
        The parameters to show. By default the treatment effects or, if no model says which those
        are, everything but the intercept. A category's name stands for all of its dummies.
    labels : dict, optional
        New names for parameters and outcomes. Parameters with the same label share a row.
    level : float, default 0.95
        The level of the intervals.
    reduced_form : bool, default False
        Whether to draw the instruments' coefficients for the outcome, in place of the estimates.
    vertical : bool, default False
        Whether the intervals stand upright, as in an event study.
    ax : matplotlib Axes, optional
        Where to draw; by default, a new figure.

    Returns
    -------
    matplotlib Axes
    """
    level, names = read_level(level), read_labels(labels)
    models = read_all(results, level)
    if require_flag("reduced_form", reduced_form):
        models = {name: _as_reduced_form(name, model) for name, model in models.items()}
    tables = chosen_rows(models, effect_rows(models) if keep is None else keep, names)
    rows, side_label = _without_term(next(iter(tables.values())).index)
    outcomes = list(dict.fromkeys(names.get(m.outcome, m.outcome) for m in models.values()))
    subject = f"Effect of {rows[0]}" if len(rows) == 1 else "Estimate"
    is_by_fit = len(rows) == 1 and len(tables) > 1  # One parameter: the fits take the rows.
    titles = (
        [names.get(name, name) for name in models]
        if len(outcomes) == 1
        else fit_titles(models, names)
    )
    marks = [WARNED if model.warned else "" for model in models.values()]
    titles = [title + mark for title, mark in zip(titles, marks, strict=True)]
    drawn = list(zip(titles, tables.values(), strict=True))
    if is_by_fit:
        rows, side_label = titles, "Model" if len(outcomes) == 1 else "Outcome"
        drawn = [("", pd.concat(tables.values()))]
    elif len(tables) == 1:
        rows = [row + marks[0] for row in rows]
    value_label = f"{subject} ({outcomes[0]})" if len(outcomes) == 1 else subject
    across = not require_flag("vertical", vertical)
    title = f"Estimates with {100 * level:g}% intervals{_wild_remark(models)}"
    ax = _plots.axes(
        ax,
        xlabel=value_label if across else side_label,
        ylabel=side_label if across else value_label,
        title=title
        + (f"\n{WARNED} Weak instrument, or a warning: see the summary" if any(marks) else ""),
        height=1.6 + len(rows) * (0.2 + 0.15 * len(drawn)) if across else 4,
    )
    _plots.zero_line(ax, across)
    ticks = np.arange(len(rows)) if across else _positions(rows)
    for series, (name, table) in enumerate(drawn):
        at = ticks + (0.7 if across else 0.4) * ((series + 0.5) / len(drawn) - 0.5)
        _plots.intervals(ax, at, table, series=series, label=name, across=across)
    (ax.set_yticks if across else ax.set_xticks)(ticks, [*map(_plots.literal, rows)])
    low, high = ticks.min() - 0.5, ticks.max() + 0.5
    ax.set(**{"ylim": (high, low)} if across else {"xlim": (low, high)})
    if len(drawn) > 1:
        _plots.legend(ax)
    return ax


def _positions(labels: list[str]) -> np.ndarray:
    """Whole numbers that are consecutive but for a base level stand at their values."""
    if all(re.fullmatch(r"-?\d{1,9}(\.0)?", label) for label in labels):
        values = np.array(labels, dtype=float)
        if len(set(values)) == len(values) and np.ptp(values) <= len(values):
            return values
    return np.arange(len(labels))


def _as_reduced_form(name: str, model: Description) -> Description:
    """It needs no treatment, so no warning about the estimate concerns it. OLS is its own."""
    experiment = model.experiment()
    if experiment is None and "First-stage F" in model.facts:
        raise InputError(f"Model {name} has no reduced form to draw. Fit it with mrlate.")
    table = model.table if experiment is None else experiment[1]
    effects = model.treatment_effects if experiment is None else list(table.index)
    return replace(model, table=table, treatment_effects=effects, warned=False)


def _without_term(rows: pd.Index) -> tuple[list[str], str]:
    """The rows' labels and their axis's. The dummies of one category are shown by their levels."""
    parts = [_DUMMY.fullmatch(str(row)) for row in rows]
    terms = {part and (part["column"] or part["term"], part["times"]) for part in parts}
    term = terms.pop()
    if len(rows) < 2 or terms or term is None:
        return [*map(str, rows)], "Parameter"
    return [part["level"] for part in parts if part], "".join(term)


def _wild_remark(models: Mapping[str, Description]) -> str:
    wild = [name for name, model in models.items() if "Wild p-value" in model.facts]
    which = "" if len(wild) == len(models) else f" for {', '.join(wild)}"
    return f" (wild bootstrap{which})" if wild else ""
