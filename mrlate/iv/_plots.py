"""The instrument's distribution, with the first stage over it."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mrlate._typing import Floats
from mrlate.iv._binary import indicators
from mrlate.iv._data import IVBlock
from mrlate.iv._first_stage import FirstStage
from mrlate.linear._matrices import side_by_side
from mrlate.linear._residualize import Values
from mrlate.report import _plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS, _BARS = 10, 40


def first_stage_plot(first_stage: FirstStage, partly_known: bool, ax: "Axes | None") -> "Axes":
    """Means of the treatment in bins of the first instrument, both net of controls and effects.

    If the treatment is ``partly_known``, it is drawn with the unknown rows counted either way.
    """
    design, rows = first_stage.design, first_stage.rows

    def treatments(block: IVBlock) -> dict[str, Floats]:
        if not partly_known:
            return {"shown": block.treatment[:, 0]}
        ta, tb = indicators(block.treatment)
        return {"shown": side_by_side([ta, ~tb], len(block))}

    def instrument(block: IVBlock) -> Floats:
        return first_stage.z_tilde(block)[:, 0]

    shown = first_stage.residualizer.residualize(treatments)
    low, *cuts, high = rows.quantiles([instrument], np.linspace(0.002, 0.998, _POINTS + 1))[0]
    sums = _sums_by_bin(first_stage, instrument, np.unique(cuts), shown.values)
    weights, at, *totals = sums[:, sums[0] > 0]
    ax = _plots.axes(
        ax,
        xlabel=f"{first_stage.instruments[0]}, net of controls and effects",
        ylabel=f"Mean of {design.treatment.names[0]}",
        title="The first stage, and the instrument's distribution",
    )
    labels = ["Unknown as untreated", "Unknown as treated"] if partly_known else ["Mean in a bin"]
    for series, (label, total, mean) in enumerate(zip(labels, totals, shown.means, strict=True)):
        points = pd.DataFrame(
            {"estimate": mean + total / weights, "lower": np.nan, "upper": np.nan}
        )
        ax.plot(at / weights, points["estimate"], color=_plots.MEDIUM)
        _plots.intervals(ax, at / weights, points, series=series, label=label)
    edges = np.linspace(low, high, _BARS + 1) if high > low else low + np.linspace(-1, 1, 4)
    shares = _sums_by_bin(first_stage, instrument, edges[1:-1], shown.values)[0] / weights.sum()
    _plots.behind(ax, shares, edges, "Share of the rows")
    _plots.legend(ax)
    return ax


def _sums_by_bin(first_stage: FirstStage, by: Values, cuts: Floats, columns: Values) -> Floats:
    """The weight, and the weighted totals of ``by`` and of the columns: (2 + m, bins)."""

    def sums(block: IVBlock) -> Floats:
        values = by(block)
        bins, parts = cuts.searchsorted(values), [np.ones(len(block)), values, *columns(block).T]
        return np.array([np.bincount(bins, block.w * part, len(cuts) + 1) for part in parts])

    return first_stage.rows.total(sums)
