"""Estimates and their intervals across models."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrlate.inference._options import read_level
from mrlate.report import _plots
from mrlate.report._description import Description
from mrlate.report._peers import chosen_rows, effect_rows, read_all, read_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def coefplot(
    results: Any,
    *,
    keep: str | Iterable[str] | None = None,
    labels: Mapping[str, str] | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the estimates of several results, with their default intervals.

    Parameters
    ----------
    results : list or dict
        Results from mrlate, linearmodels, statsmodels or pyfixest. A dict's keys name them.
    keep : str or list of str, optional
        The parameters to show. By default the treatment effects or, if no model says which those
        are, everything but the intercept.
    labels : dict, optional
        New names for parameters and outcomes. Parameters with the same label share a row.
    level : float, default 0.95
        The level of the intervals.
    ax : matplotlib Axes, optional
        Where to draw; by default, a new figure.

    Returns
    -------
    matplotlib Axes
    """
    level, names = read_level(level), read_labels(labels)
    models = read_all(results, level)
    tables = chosen_rows(models, effect_rows(models) if keep is None else keep, names)
    rows = next(iter(tables.values())).index
    outcomes = dict.fromkeys(names.get(model.outcome, model.outcome) for model in models.values())
    subject = f"Effect of {rows[0]}" if len(rows) == 1 else "Estimate"
    if len(rows) == 1 and len(tables) > 1:  # One parameter: the models take the rows.
        rows = pd.Index(tables)
        tables = {"": pd.concat(tables.values())}
    ax = _plots.axes(
        ax,
        xlabel=f"{subject} ({', '.join(outcomes)})",
        ylabel="Model" if "" in tables else "Parameter",
        title=f"Estimates with {100 * level:g}% intervals{_wild_remark(models)}",
        height=1.6 + len(rows) * (0.2 + 0.15 * len(tables)),
    )
    _plots.zero_line(ax, across=True)
    for series, (name, table) in enumerate(tables.items()):
        at = np.arange(len(rows)) + 0.7 * ((series + 0.5) / len(tables) - 0.5)
        _plots.intervals(ax, at, table, series=series, label=name, across=True)
    ax.set_yticks(range(len(rows)), [_plots.literal(row) for row in rows])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    if len(tables) > 1:
        _plots.legend(ax)
    return ax


def _wild_remark(models: Mapping[str, Description]) -> str:
    wild = [name for name, model in models.items() if "Wild p-value" in model.facts]
    which = "" if len(wild) == len(models) else f" for {', '.join(wild)}"
    return f" (wild bootstrap{which})" if wild else ""
