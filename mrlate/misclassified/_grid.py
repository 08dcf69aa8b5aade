"""Invert the test over a grid of rates, simulating as few points as possible."""

import numpy as np

from mrlate._typing import Floats, Integers
from mrlate.misclassified._rates import known, least, obeys, unknown
from mrlate.misclassified._selection import SelectionTest

_BATCH = 256


class Grid:
    """The rates that a test of the given size does not reject.

    Attributes
    ----------
    step : float
        The grid's step. In a large sample the region could fall between the points of the
        requested grid, so that is refined around it.
    margin : float
        What to add to the region's extent where the grid is still coarse beside sampling error.
    points : (points, 2) array
        The pairs (α₀, α₁) that are tried.
    """

    def __init__(self, test: SelectionTest, size: float, step: float) -> None:
        self.test, self.size = test, size
        fine, reach = 0.2 / np.sqrt(test.nobs), np.sqrt(test.limits(size)[1])
        box = np.array([[0.0, 0.0], [1.0, 1.0]])
        while True:
            # How far the root of the statistic can fall between neighbouring points.
            slack = 6 * np.sqrt(test.nobs) * step if step > 1.5 * fine else 0
            self.step, self.points = step, self._lay_out(box, step, (reach + slack) ** 2)
            self._stats, counts = test.statistics(self.points)
            if not slack:
                break
            roots = np.sqrt(self._stats)
            near = self.points[roots <= max(reach, roots.min()) + slack]
            box = np.clip([near.min(axis=0) - step, near.max(axis=0) + step], 0, 1)
            step = max(fine, (box[1] - box[0]).max() / 150)
            if step > 0.7 * self.step:
                break
        self.margin = self.step if slack else 0.0
        accept, reject = test.limits(size, counts)
        # 1 for accepted, 0 for rejected and NaN for not yet known.
        self._verdicts = np.select([self._stats <= accept, self._stats > reject], [1, 0], np.nan)

    def accepted(self) -> Floats:
        """Every point of the region, (points, 2)."""
        undecided = np.flatnonzero(np.isnan(self._verdicts))
        for start in range(0, len(undecided), _BATCH):
            self._decide(undecided[start : start + _BATCH])
        return self.points[self._verdicts == 1]

    def is_empty(self) -> bool:
        """Whether every point is rejected. The likeliest are tried first."""
        return bool(np.isnan(self._smallest(self._stats)))

    def extent(self, weights: tuple[int, int]) -> tuple[float, float]:
        """The range of a weighted sum of the rates over the region; NaN if that is empty."""
        values, rates = self.points @ weights, self.test.rates
        is_estimated = values.any() and unknown(rates) @ weights
        margin = self.margin * sum(weights) if is_estimated else 0.0
        lowest = self._smallest(values) - margin
        highest = margin - self._smallest(-values)
        return float(np.clip(lowest, least(rates) @ weights, 1)), float(np.clip(highest, 0, 1))

    def _smallest(self, values: Floats) -> float:
        """The least of some values (points,) over the region, searching from the outside in."""
        while True:
            best = values[self._verdicts == 1].min(initial=np.inf)
            beyond = np.flatnonzero(np.isnan(self._verdicts) & (values < best - 1e-12))
            if not len(beyond):
                return best if np.isfinite(best) else np.nan
            self._decide(beyond[np.argsort(values[beyond], kind="stable")[:_BATCH]])

    def _decide(self, positions: Integers) -> None:
        pvalues = self.test.pvalues(self.points[positions], self.size)
        self._verdicts[positions] = pvalues >= self.size - 1e-12

    def _lay_out(self, box: Floats, step: float, limit: float) -> Floats:
        """The box's points, less those that the first stage alone takes above the limit."""
        # ``box`` (2, 2) holds the lowest corner and the highest. The result is (points, 2).
        axes = []
        for rate, (low, high) in enumerate(box.T):
            axis = step * np.arange(np.floor(low / step), np.ceil(high / step) + 1)
            alone = np.outer(axis, np.arange(2) == rate)
            # The first point stays in any case, so that even an empty region has a grid.
            within = (self.test.first_stage_statistics(alone) <= limit) | (axis == axis[0])
            value = known(self.test.rates)[rate]
            axes.append(axis[within] if value is None else np.array([value]))
        points = np.column_stack([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")])
        return points[(points.sum(axis=1) < 1 - 1e-9) & obeys(self.test.rates, points)]


def bonferroni(grid: Grid, theta: Floats) -> tuple[float, float]:
    """Algorithm 3.2: the range of β = θ₁(1 − α₀ − α₁) over the region and θ₁'s interval."""
    corners = np.outer(1 - np.array(grid.extent((1, 1))), theta)
    return float(corners.min()), float(corners.max())
