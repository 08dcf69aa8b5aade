"""The generalised moment selection test of a pair of rates (the paper's Algorithm 3.1)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mrlate._stored._format import Stored
from mrlate._typing import Floats, Integers, Mask
from mrlate.inference._estimate import critical_value
from mrlate.misclassified import _gmm
from mrlate.misclassified._gmm import N_MOMENTS
from mrlate.misclassified._moments import NEGLIGIBLE, Conditions, Moments
from mrlate.misclassified._rates import Rates, known, least, obeys, unknown
from mrlate.report._tables import interval_text

_BLOCK = 2**18  # The most numbers that one step holds for a block of points.


@dataclass(frozen=True)
class SelectionTest:
    """The test, at any number of points (α₀, α₁). All of them use the same simulated normals.

    Its methods take ``points`` as (points, 2).

    Attributes
    ----------
    identify : str
        As the model's; or ``"first_stage"``, for the inequalities of Theorem 2.1 alone.
    orthogonal : bool
        Whether the second equality is made orthogonal to the first.
    floor : float
        The least variance of an inequality. One that turns on a rare kind of row has almost none
        in a sample that lacks such rows, and would be rejected at the true rates.
    df : float
        If finite, the simulated normals become t variables, as with few clusters.
    """

    moments: Moments
    identify: str
    rates: Rates
    orthogonal: bool
    floor: float
    nobs: int
    reps: int
    seed: int
    df: float

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def statistics(self, points: Floats) -> tuple[Floats, Integers]:
        """The statistics, and the numbers of conditions near to binding, each (points,)."""
        blocks = 1 + len(points) * len(self._caps) * self.moments.n_fixed // _BLOCK
        ratios = np.vstack([self.t_ratios(some) for some in np.array_split(points, blocks)])
        return self._sum_of_squares(ratios), self._selected(ratios).sum(axis=1)

    def t_ratios(self, points: Floats) -> Floats:
        """Each condition's mean over its standard error, (points, conditions)."""
        return self.moments.t_ratios(self.conditions(points), self._floors)

    def first_stage_statistics(self, points: Floats) -> Floats:
        """The part of the statistic that comes from the inequalities of Theorem 2.1, (points,)."""
        alone = self.moments.conditions(points, np.empty((len(points), 0, N_MOMENTS)), False)
        return np.square(np.fmin(self.moments.t_ratios(alone, self.floor), 0)).sum(axis=1)

    def limits(self, size: float, counts: Integers | None = None) -> tuple[float, Floats]:
        """Statistics at which the test plainly accepts, and above which it plainly rejects.

        The simulated statistic is at least one condition's term. It is at most a sum of χ²(1)
        variables, whose tail is heaviest when they are all the same. Only two equalities alone
        can come near that, so they get half of the size as a margin for simulation error.
        """
        first = np.minimum(self._normals[0], self._caps[0])
        accept = float(np.quantile(first**2, 1 - size, method="lower")) * (1 - 1e-4)
        one, safe = (critical_value(1 - min(size, 0.2) / k, 1, self.df) for k in (1, 2))
        terms = len(self._caps) if counts is None else counts
        return accept, np.maximum(one * terms, safe * np.minimum(terms, 2))

    def pvalues(self, points: Floats, size: float | None = None) -> Floats:
        """The share of simulated statistics that reach each point's own, (points,).

        Given a ``size``, a point's simulation stops once its p-value is clearly on one side.
        """
        conditions = self.conditions(points)
        ratios = self.moments.t_ratios(conditions, self._floors)
        stats = np.minimum(self._sum_of_squares(ratios), 1e30).astype(np.float32)[:, None]
        roots = self._roots(conditions, ratios)
        caps = self._caps[: roots.shape[1], None].astype(np.float32)
        counts, pvalues = np.zeros((2, len(points)))
        running, start = np.arange(len(points)), 0
        for stop in sorted({min(self.reps, stage) for stage in (256, 640, 1400, 2800, self.reps)}):
            normals = self._normals[: len(caps), start:stop]
            ceiling = np.broadcast_to(caps, normals.shape).copy()
            for block in np.array_split(running, 1 + len(running) * normals.size // _BLOCK):
                terms = roots[block] @ normals
                np.minimum(terms, ceiling, out=terms)
                simulated = np.einsum("pjr,pjr->pr", terms, terms)
                counts[block] += (simulated >= stats[block]).sum(axis=1, dtype=np.int32)
            pvalues[running] = counts[running] / stop
            start = stop
            if size is not None:
                # Compare square roots, on which a count's standard deviation is one half.
                gap = np.abs(np.sqrt(counts[running] + 0.25) - np.sqrt(size * stop))
                running = running[gap < 2 * np.sqrt(1 - stop / self.reps)]
        return pvalues

    def conditions(self, points: Floats) -> Conditions:
        """The equalities, then the inequalities."""
        equalities = _gmm.loadings(self.identify, self.rates, *points.T)
        if self.orthogonal and equalities.shape[1] == 2:
            first, second = equalities[:, 0], equalities[:, 1]
            along = first @ self.moments.cov[:N_MOMENTS, :N_MOMENTS]
            slope = (along * second).sum(axis=1) / ((along * first).sum(axis=1) + NEGLIGIBLE)
            # An outlier makes the two all but collinear, and then the whole projection would
            # leave nothing but the error of the delta method.
            second -= 0.99 * slope[:, None] * first
        return self.moments.conditions(points, equalities, self.identify != "first_stage")

    @cached_property
    def _caps(self) -> Floats:
        """Equation 34 counts an inequality only below zero, and an equality everywhere."""
        fixed = self.conditions(np.zeros((1, 2))).fixed[0]
        is_equality = fixed[:, :N_MOMENTS].any(axis=1)
        return np.where(is_equality, np.inf, 0)

    @property
    def _floors(self) -> Floats:
        return np.where(self._caps > 0, 0, self.floor)

    @cached_property
    def _normals(self) -> Floats:
        """The simulated draws, (conditions, reps)."""
        random = np.random.default_rng(self.seed)
        scale = 1 if np.isinf(self.df) else np.sqrt(random.chisquare(self.df, self.reps) / self.df)
        return (random.standard_normal((len(self._caps), self.reps)) / scale).astype(np.float32)

    def _selected(self, ratios: Floats) -> Mask:
        return (ratios <= np.sqrt(np.log(self.nobs))) | (self._caps > 0)

    def _sum_of_squares(self, ratios: Floats) -> Floats:
        return np.nansum(np.minimum(ratios, self._caps) ** 2, axis=1)

    def _roots(self, conditions: Conditions, ratios: Floats) -> Floats:
        """Cholesky factors (points, m, m) of the selected conditions' correlations, zero-padded."""
        selected = self._selected(ratios)
        width = int(selected.sum(axis=1).max(initial=1))
        order = np.argsort(~selected, axis=1, kind="stable")[:, :width]
        chosen = np.arange(len(order))[:, None], order
        present = (selected & ~np.isnan(ratios))[chosen]
        cov = self.moments.covariances(Conditions(*(part[chosen] for part in conditions)))
        variances = np.einsum("pii->pi", cov)
        scale = (present & (variances > NEGLIGIBLE)) / np.sqrt(np.maximum(variances, NEGLIGIBLE))
        correlations = cov * scale[:, :, None] * scale[:, None]
        ridge = 1e-7 * np.eye(width)
        try:
            roots = np.linalg.cholesky(correlations + ridge)
        except np.linalg.LinAlgError:  # Rounding error in a condition with almost no variance.
            values, vectors = np.linalg.eigh(correlations)
            clipped = (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2)
            roots = np.linalg.cholesky(clipped + ridge)
        return (roots * present[..., None]).astype(np.float32)


# Invert the test over a grid of rates, simulating as few points as possible.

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


# The joint confidence region for the two rates.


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
