"""One style for all plots, and `coefplot`. Series differ in line, marker and shade, as in grey."""

import re
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, MissingExtraError, require_flag
from mrlate.inference._options import read_level
from mrlate.report._fits import (
    WARNED,
    Description,
    chosen_rows,
    doubts_in_words,
    effect_rows,
    fit_titles,
    grid_columns,
    is_grid,
    one_row_for_a_treatment,
    read_all,
    read_labels,
)
from mrlate.report._tables import printable_lines

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The style.

DARK, MEDIUM, LIGHT, ACCENT = "#14304f", "#7b93ad", "#d5dde6", "#c2571a"
MARKERS = "os^Dv<>P"


def axes(ax: "Axes | None", *, xlabel: str, ylabel: str, title: str, height: float = 4.0) -> "Axes":
    """The given axes, or new ones, in the package's style. No global setting is changed."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise MissingExtraError(
                "Plots need matplotlib, which comes with the extra 'plot' (mrlate[plot]). Run "
                'pip install matplotlib, or pip install ".[plot]" in a clone of mrlate.'
            ) from error
        ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    elif not hasattr(ax, "spines"):
        raise InputError(f"ax= takes matplotlib axes, not a {type(ax).__name__}.")
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.set_title(literal(title), loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: Any) -> str:
    """Text that matplotlib will not read as mathematics."""
    return printable_lines(str(text)).replace("$", r"\$")


def intervals(
    ax: "Axes", at: Any, table: Any, *, series: int = 0, label: str = "", across: bool = False
) -> None:
    """Draw a table's ``estimate``, ``lower`` and ``upper`` as points with whiskers."""
    estimate, ends = np.asarray(table["estimate"]), np.asarray(table[["lower", "upper"]])
    draw_lines = ax.hlines if across else ax.vlines
    unbounded = np.isinf(ends)
    finite = np.where(unbounded, estimate[:, None], ends)
    draw_lines(at, *finite.T, color=DARK, linewidth=1.2)

    def oriented(along: Any, place: Any) -> tuple[Any, Any]:
        """As (x, y), a coordinate along the intervals and one that tells them apart."""
        return (along, place) if across else (place, along)

    for row, side in np.argwhere(unbounded & np.isfinite(estimate)[:, None]):
        place = np.asarray(at)[row]
        ax.annotate(  # An arrow to the edge of the axes, wherever that comes to be.
            "",
            oriented(side, place),
            oriented(estimate[row], place),
            xycoords=oriented("axes fraction", "data"),
            textcoords="data",
            arrowprops={"arrowstyle": "->", "color": DARK, "linewidth": 1.2},
        )
    ax.plot(
        *oriented(estimate, at),
        linestyle="none",
        marker=MARKERS[series % len(MARKERS)],
        color=DARK,
        markerfacecolor=(DARK, "white", MEDIUM)[series % 3],
        label=literal(label),
    )


def ranges(ax: "Axes", table: Any, labels: list[str], level: float) -> None:
    """Draw each row's bounds as a bar, and its interval as a whisker. An infinite end runs off."""
    at = np.arange(len(table))
    ends = np.asarray(table[["lower", "upper", "conf_lower", "conf_upper"]])
    finite = np.append(ends[np.isfinite(ends)], 0)
    margin = 0.1 * (np.ptp(finite) or 1)
    bottom, top = finite.min() - margin, finite.max() + margin
    lower, upper, conf_lower, conf_upper = np.clip(ends, bottom, top).T
    interval = f"{100 * level:g}% interval"
    ax.vlines(at, conf_lower, conf_upper, color=DARK, linewidth=1.2, label=interval, zorder=1)
    style: dict[str, Any] = {"color": MEDIUM, "edgecolor": DARK, "linewidth": 1.2, "zorder": 2}
    ax.bar(at, upper - lower, 0.25, lower, label="Bounds", **style)
    for row, side in np.argwhere(np.isinf(ends[:, 2:])):
        ax.plot(row, (bottom, top)[side], "v^"[side], color=DARK, clip_on=False, zorder=3)
    ax.set(xlim=(-0.5, len(at) - 0.5), ylim=(bottom, top))
    ax.set_xticks(at, labels)
    legend(ax)


def histograms(ax: "Axes", groups: dict[str, Any], edges: Any, weights: Any = None) -> float:
    """Draw two groups' shares in each bin, one shaded and one in outline. Returns the largest.

    ``groups`` has their values by label, and ``weights`` a pair of their weights.
    """
    styles: list[dict[str, Any]] = [
        {"fill": True, "color": LIGHT},
        {"color": DARK, "linewidth": 1.2},
    ]
    largest = 0.0
    for number, (label, values) in enumerate(groups.items()):
        of_group = None if weights is None else weights[number]
        counts, _ = np.histogram(values, edges, weights=of_group)
        shares = counts / (counts.sum() or 1)
        ax.stairs(shares, edges, label=label, **styles[number])
        largest = max(largest, shares.max())
    return largest


def behind(ax: "Axes", heights: Any, edges: Any, label: str) -> None:
    """Draw a histogram behind all else, on a scale of its own at the right."""
    twin = ax.twinx()
    twin.stairs(heights, edges, fill=True, color=LIGHT)
    twin.set_ylabel(label, color=MEDIUM)
    twin.spines["top"].set_visible(False)
    ax.set_zorder(twin.get_zorder() + 1)
    ax.patch.set_visible(False)


def zero_line(ax: "Axes", across: bool = False) -> None:
    """Mark an effect of zero."""
    draw_line = ax.axvline if across else ax.axhline
    draw_line(0, color=MEDIUM, linewidth=0.8, zorder=0)


def legend(ax: "Axes") -> None:
    """A legend below the axes, where it hides nothing."""
    style: dict[str, Any] = {"frameon": False, "fontsize": "small", "ncols": 2}
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4.5, **style)


# Estimates across models.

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
        Results from mrlate, linearmodels, statsmodels or pyfixest. A dict's keys name them. A
        dict of dicts, ``{outcome: {estimator: fit}}``, gives each estimator its own marker.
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
        Whether the intervals stand upright, as in an event study. A category's base level is then
        drawn at zero.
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
    keep, names, _ = one_row_for_a_treatment(models, keep, names)
    across = not require_flag("vertical", vertical)
    arrange = _grid if is_grid(results) else _side_by_side
    drawn, side_label, value_label = arrange(models, keep, names)
    parameters = drawn[0][1].index
    rows, term = _without_term(parameters)
    base = _base_level(parameters, rows, models) if term and not across else None
    if base is not None:
        place = int(base != "base" and sum(float(row) < float(base) for row in rows))
        order = [*parameters[:place], None, *parameters[place:]]
        drawn = [(name, table.reindex(order)) for name, table in drawn]
        rows.insert(place, base)
    side_label, title = term or side_label, f"Estimates with {100 * level:g}% intervals"
    title += _wild_remark(models)
    if any(model.doubts for model in models.values()):
        title += "\n" + textwrap.fill(doubts_in_words(models), 60)
    ax = axes(
        ax,
        xlabel=value_label if across else side_label,
        ylabel=side_label if across else value_label,
        title=title,
        height=1.6 + len(rows) * (0.2 + 0.15 * len(drawn)) if across else 4,
    )
    zero_line(ax, across)
    ticks = np.arange(len(rows)) if across else _positions(rows)
    if base is not None:
        ax.plot(ticks[place], 0, "o", color=MEDIUM)
    for series, (name, table) in enumerate(drawn):
        at = ticks + (0.7 if across else 0.4) * ((series + 0.5) / len(drawn) - 0.5)
        intervals(ax, at, table, series=series, label=name, across=across)
    (ax.set_yticks if across else ax.set_xticks)(ticks, [*map(literal, rows)])
    low, high = ticks.min() - 0.5, ticks.max() + 0.5
    ax.set(**{"ylim": (high, low)} if across else {"xlim": (low, high)})
    if len(drawn) > 1:
        legend(ax)
    return ax


Drawn = tuple[list[tuple[str, pd.DataFrame]], str, str]  # The named series, and the axes' labels.


def _side_by_side(models: Mapping[str, Description], keep: Any, names: dict[str, str]) -> Drawn:
    """A series for each fit or, if each fit has one parameter, a row."""
    tables = chosen_rows(models, effect_rows(models) if keep is None else keep, names)
    outcomes = list(dict.fromkeys(names.get(m.outcome, m.outcome) for m in models.values()))
    titles = fit_titles(models, names) if outcomes[1:] else [names.get(n, n) for n in models]
    rows = next(iter(tables.values())).index
    label = f"Effect of {rows[0]}" if len(rows) == 1 else "Estimate"
    label += "" if outcomes[1:] else f" ({outcomes[0]})"
    marks = [WARNED if model.doubts else "" for model in models.values()]
    titles = [title + mark for title, mark in zip(titles, marks, strict=True)]
    if len(rows) == 1 and len(tables) > 1:
        table = pd.concat(tables.values()).set_axis(titles)
        return [("", table)], "Outcome" if outcomes[1:] else "Model", label
    if len(tables) == 1 and len(rows) == 1:
        tables = {name: table.set_axis(rows + marks[0]) for name, table in tables.items()}
    return list(zip(titles, tables.values(), strict=True)), "Parameter", label


def _grid(models: Mapping[Any, Description], keep: Any, names: dict[str, str]) -> Drawn:
    """A row for each outcome, and a series for each column of the grid."""
    outcomes, drawn = list(dict.fromkeys(outcome for outcome, _ in models)), []
    for heading, (name, rows) in grid_columns(models, keep, names).items():
        table = pd.DataFrame(rows.values(), [*rows]).reindex(outcomes)
        mark = WARNED * any(models[outcome, name].doubts for outcome in rows)
        drawn.append((names.get(heading, heading) + mark, table.rename(index=names)))
    return drawn, "", "Effect"


def _base_level(dummies: pd.Index, levels: list[str], models: Mapping[Any, Description]) -> Any:
    """The label of the level that a category's coefficients are measured from; None if none is."""
    first = str(dummies[0])
    named = re.search(r"(?:Treatment|treatment)\((?:reference ?= ?|base ?= ?)?(-?[\d.]+)\)", first)
    values = pd.to_numeric(pd.Series(levels), errors="coerce")
    if not (values.notna().all() and values.is_monotonic_increasing):
        return "base" if "[T." in first else None
    if named:
        return None if float(named[1]) in values.to_numpy() else named[1]
    if "[T." not in first:
        return None
    # An ordered category may have its base among the others, which then leave a gap.
    gaps = [value + 1 for value, step in zip(values, values.diff()[1:], strict=False) if step != 1]
    known = (name for model in models.values() for name in model.table.index)
    has_all = sum(name.startswith(first.rpartition("[")[0]) for name in {*known}) == len(levels)
    is_gap = has_all and len(gaps) == 1 and np.ptp(values) == len(values)
    return f"{gaps[0]:g}" if is_gap and gaps[0] in (-1, 0) else "base"


def _positions(labels: list[str]) -> np.ndarray:
    """Whole numbers that are consecutive but for one stand at their values."""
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
    return replace(model, table=table, treatment_effects=effects, doubts=())


def _without_term(rows: pd.Index) -> tuple[list[str], str]:
    """The rows' labels or, for the dummies of one category, their levels and the term."""
    parts = [_DUMMY.fullmatch(str(row)) for row in rows]
    terms = {part and (part["column"] or part["term"], part["times"]) for part in parts}
    term = terms.pop()
    if len(rows) < 2 or terms or term is None:
        return [*map(str, rows)], ""
    return [part["level"] for part in parts if part], "".join(term)


def _wild_remark(models: Mapping[str, Description]) -> str:
    wild = [str(name) for name, model in models.items() if "Wild p-value" in model.facts]
    which = "" if len(wild) == len(models) else f" for {', '.join(wild)}"
    return f" (wild bootstrap{which})" if wild else ""
