"""The joint confidence region for the two rates, and its picture."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrlate.misclassified._cells import Cells
from mrlate.misclassified._grid import Grid, obeys
from mrlate.report import _plots
from mrlate.report._numbers import interval_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class RateRegion:
    """The rates that `MisclassifiedIVResults.test_rates` does not reject.

    ``(alpha0, alpha1) in region`` runs that test, so the pair need not be on the grid.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid, self._points = grid, grid.accepted()

    @property
    def level(self) -> float:
        """The confidence level."""
        return 1 - self._grid.size

    @property
    def points(self) -> pd.DataFrame:
        """The grid's points in the region, as ``alpha0`` and ``alpha1``."""
        return pd.DataFrame(self._points, columns=["alpha0", "alpha1"], copy=True)

    @property
    def step(self) -> float:
        """The grid's step."""
        return self._grid.step

    @property
    def is_empty(self) -> bool:
        """Whether all rates were rejected, which is evidence against the model."""
        return not len(self._points)

    def __len__(self) -> int:
        return len(self._points)

    def __contains__(self, rates: Any) -> bool:
        point, test = np.array(rates, dtype=float).reshape(1, 2), self._grid.test
        possible = point.min() >= 0 and point.sum() < 1 and obeys(test.rates, *point[0])
        return bool(possible and test.pvalues(point)[0] >= self._grid.size - 1e-12)

    def __repr__(self) -> str:
        title = f"{100 * self.level:g}% confidence region for (alpha0, alpha1)"
        if self.is_empty:
            return f"{title}: empty, which is evidence against the model"
        alpha0, alpha1 = (interval_text(rate.min(), rate.max()) for rate in self._points.T)
        return f"{title}: {len(self):,} points within {alpha0} x {alpha1}, at step {self.step:.2g}"


def plot(ax: "Axes | None", region: RateRegion, cells: Cells, estimate: pd.Series) -> "Axes":
    """Draw both identified sets, the region and the estimate in the (α₀, α₁) plane."""
    ax = _plots.axes(
        ax,
        xlabel="α₀: share of the untreated reported as treated",
        ylabel="α₁: share of the treated reported as untreated",
        title="Misclassification rates",
        height=5,
    )
    label = f"{100 * region.level:g}% confidence region" + (" (empty)" * region.is_empty)
    half, rows = region.step / 2, region.points.groupby("alpha0")["alpha1"]
    # One bar for each unbroken run of accepted points, since the region may have holes.
    runs = region.points.groupby((~(rows.diff() < 1.5 * region.step)).cumsum())
    low, high = runs.min(), runs.max()
    style: dict[str, Any] = {"color": _plots.LIGHT, "edgecolor": _plots.LIGHT, "linewidth": 0.4}
    ax.bar(low.alpha0, high.alpha1 - low.alpha1 + 2 * half, 2 * half, low.alpha1 - half, **style)
    ax.fill([], [], label=label, **style)
    angles = np.linspace(0, 1, 801)
    for nondifferential, line, label in (
        (False, "--", "Identified set from the first stage alone"),
        (True, "-", "Identified set with non-differential error"),
    ):
        edge = cells.frontier(angles, nondifferential) * np.array([1 - angles, angles])
        ax.plot(
            *np.pad(edge, [(0, 0), (1, 1)]), line, color=_plots.DARK, linewidth=1.2, label=label
        )
    if estimate.notna().all():
        ax.plot(*estimate, "o", color=_plots.DARK, markerfacecolor="white", label="GMM estimate")
    ax.use_sticky_edges = False
    _plots.legend(ax)
    return ax
