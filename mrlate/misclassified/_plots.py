"""The plot of MisclassifiedIV."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrlate.misclassified import _rates
from mrlate.misclassified._cells import Cells
from mrlate.misclassified._estimator import Settings
from mrlate.misclassified._selection import RateRegion
from mrlate.report import _plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def rates(
    ax: "Axes | None", region: RateRegion, cells: Cells, estimate: pd.Series, settings: Settings
) -> "Axes":
    """Draw both identified sets, the region and the estimate in the (α₀, α₁) plane."""
    ax = _plots.axes(
        ax,
        xlabel="α₀: untreated, but reported as treated",
        ylabel="α₁: treated, but reported as not",
        title="Misclassification rates",
        height=5,
    )
    label = f"{100 * region.level:g}% confidence region"
    if region.is_empty:
        label += " (empty)"
    half, rows = region.step / 2, region.points.groupby("alpha0")["alpha1"]
    # One bar for each unbroken run of accepted points, since the region may have holes.
    runs = region.points.groupby((~(rows.diff() < 1.5 * region.step)).cumsum())
    low, high = runs.min(), runs.max()
    style: dict[str, Any] = {"color": _plots.LIGHT, "edgecolor": _plots.LIGHT, "linewidth": 0.4}
    ax.bar(low.alpha0, high.alpha1 - low.alpha1 + 2 * half, 2 * half, low.alpha1 - half, **style)
    ax.fill([], [], label=label, **style)
    angles = np.linspace(0, 1, 801)
    edges = [(False, "--", "Bounds, any error")]
    if settings.uses_outcome:
        edges.append((True, "-", "Bounds, non-differential"))
    for nondifferential, line, label in edges:
        edge = cells.frontier(angles, nondifferential) * np.array([1 - angles, angles])
        alpha0, alpha1 = np.pad(edge, [(0, 0), (1, 1)])  # From the origin, and back to it.
        ax.plot(alpha0, alpha1, line, color=_plots.DARK, linewidth=1.2, label=label)
    known = _rates.known(settings.rates)
    for name, rate, draw in zip(("α₀", "α₁"), known, (ax.axvline, ax.axhline), strict=True):
        if rate:
            draw(rate, color=_plots.MEDIUM, linestyle=":", label=f"Known {name} = {rate:g}")
    style = {"color": _plots.ACCENT}
    if estimate.between(-0.5, 1).all():
        label = "GMM estimate, by higher moments" if settings.automatic else "GMM estimate"
        ax.plot(*estimate, "o", label="Known rates" if settings.all_known else label, **style)
    elif estimate.notna().all():  # It would squeeze the rest into a corner.
        ax.plot([], [], "o", label="GMM estimate: far out of range", **style)
    ax.update_datalim([(0.05, 0.05)])  # Where a rate can only be zero, its axis still has a scale.
    ax.autoscale_view()
    ax.use_sticky_edges = False
    _plots.legend(ax)
    return ax
