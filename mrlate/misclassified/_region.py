"""The joint confidence region for the two rates."""

from typing import Any

import numpy as np
import pandas as pd

from mrlate._stored._format import Stored
from mrlate.misclassified._grid import Grid
from mrlate.misclassified._rates import obeys
from mrlate.report._tables import interval_text


class RateRegion(Stored):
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
        possible = point.min() >= 0 and point.sum() < 1 and obeys(test.rates, point[0])
        return bool(possible and test.pvalues(point)[0] >= self._grid.size - 1e-12)

    def __repr__(self) -> str:
        title = f"{100 * self.level:g}% confidence region for (alpha0, alpha1)"
        if self.is_empty:
            return f"{title}: empty, which is evidence against the model"
        alpha0, alpha1 = (interval_text(rate.min(), rate.max()) for rate in self._points.T)
        return f"{title}: {len(self):,} points within {alpha0} x {alpha1}, at step {self.step:.2g}"
