"""The generalised moment selection test of a pair of rates (the paper's Algorithm 3.1)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mrlate._typing import Floats, Integers, Mask
from mrlate.misclassified._moments import Moments, Terms

_BLOCK = 2**19  # The most numbers that one step holds for a block of points.


@dataclass(frozen=True)
class SelectionTest:
    """The test, at any number of points (α₀, α₁). All of them use the same simulated normals.

    Attributes
    ----------
    identify : str
        As the model's; or ``"first_stage"``, for the inequalities of Theorem 2.1 alone.
    orthogonal : bool
        Whether the second equality is made orthogonal to the first.
    df : float
        If finite, the simulated normals become t variables, as with few clusters.
    """

    moments: Moments
    identify: str
    rates: str
    orthogonal: bool
    nobs: int
    reps: int
    seed: int
    df: float

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_normals"}

    def statistics(self, points: Floats) -> tuple[Floats, Integers]:
        """Each point's statistic, and the number of conditions that are near to binding."""
        stats, counts = np.empty(len(points)), np.empty(len(points), dtype=int)
        size = _BLOCK // (25 * self._width)
        for start in range(0, len(points), size):
            block = slice(start, start + size)
            ratios = self._t_ratios(self.conditions(points[block]))
            stats[block] = self._sum_of_squares(ratios, axis=1)
            counts[block] = self._selected(ratios).sum(axis=1)
        return stats, counts

    def first_stage_statistics(self, points: Floats) -> Floats:
        """The part of the statistic that comes from the inequalities of Theorem 2.1."""
        return (np.minimum(self._t_ratios(self.moments.first_stage(*points.T)), 0) ** 2).sum(axis=1)

    def limits(self, size: float, counts: Integers | None = None) -> tuple[float, Floats]:
        """Statistics at which the test plainly accepts, and above which it plainly rejects.

        The simulated statistic is at least one condition's term. It is at most a sum of χ²(1)
        variables, whose tail is heaviest when they are all the same (Székely and Bakirov 2003).
        """
        first = self._normals[0] if self._n_equalities else np.minimum(self._normals[0], 0)
        tail = min(size, 0.2) / 2
        one = special.chdtri(1, tail) if np.isinf(self.df) else special.fdtri(1, self.df, 1 - tail)
        surely = np.quantile(first**2, 1 - size, method="lower") * (1 - 1e-4)
        return float(surely), np.asarray(one * (self._width if counts is None else counts))

    def pvalues(self, points: Floats, size: float | None = None) -> Floats:
        """The share of simulated statistics that reach each point's own.

        Given a ``size``, a point's simulation stops once its p-value is clearly on one side.
        """
        terms = self.conditions(points)
        ratios = self._t_ratios(terms)
        stats, roots = self._sum_of_squares(ratios, axis=1), self._roots(terms, ratios)
        counts, pvalues = np.zeros((2, len(points)))
        open_, start = np.arange(len(points)), 0
        for stop in sorted({min(self.reps, stage) for stage in (320, 1000, 2500, self.reps)}):
            normals = self._normals[: roots.shape[1], start:stop]
            for block in np.array_split(open_, 1 + len(open_) * normals.size // (_BLOCK // 4)):
                simulated = self._sum_of_squares(roots[block] @ normals, axis=1)
                counts[block] += (simulated >= stats[block, None]).sum(axis=1)
            pvalues[open_], start = counts[open_] / stop, stop
            if size is not None:
                # Compare square roots, on which a count's standard deviation is one half.
                gap = np.abs(np.sqrt(counts[open_] + 0.25) - np.sqrt(size * stop))
                open_ = open_[gap < 2.2 * np.sqrt(1 - stop / self.reps)]
        return pvalues

    def conditions(self, points: Floats) -> Terms:
        """The equalities, then the inequalities."""
        moments = self.moments
        equalities = moments.equalities(self.identify, self.rates, *points.T)
        if self.orthogonal and self._n_equalities == 2:
            first, second = equalities.loadings[:, 0], equalities.loadings[:, 1]
            along = first @ moments.cov[:5, :5]
            variance = np.maximum((along * first).sum(axis=1), 1e-300)
            second -= ((along * second).sum(axis=1) / variance)[:, None] * first
        parts = [equalities, moments.first_stage(*points.T)]
        if self.identify != "first_stage":
            parts.append(moments.nondifferential(*points.T))
        return Terms(
            np.concatenate([part.positions for part in parts], axis=1),
            np.concatenate([part.loadings for part in parts], axis=1),
        )

    @cached_property
    def _n_equalities(self) -> int:
        zero = np.zeros(1)
        return self.moments.equalities(self.identify, self.rates, zero, zero).loadings.shape[1]

    @property
    def _width(self) -> int:
        return self._n_equalities + 6 * len(self.moments.reported)

    @cached_property
    def _normals(self) -> Floats:
        random = np.random.default_rng(self.seed)
        scale = 1 if np.isinf(self.df) else np.sqrt(random.chisquare(self.df, self.reps) / self.df)
        return (random.standard_normal((self._width, self.reps)) / scale).astype(np.float32)

    def _t_ratios(self, terms: Terms) -> Floats:
        """NaN for a condition that is zero in every row, as when no one is treated at z = 0."""
        means, variances = self.moments.mean(terms), self.moments.covariance(terms, terms)
        spreads = np.sqrt(np.abs(np.diag(self.moments.cov)))[terms.positions]
        noise = 1e-6 * np.einsum("...f,...f", spreads, np.abs(terms.loadings)) + 1e-100
        vanishes = (variances < noise**2) & (np.abs(means) < noise)
        return np.where(vanishes, np.nan, means / np.sqrt(np.maximum(variances, noise**2)))

    def _selected(self, ratios: Floats) -> Mask:
        selected = ratios <= np.sqrt(np.log(self.nobs))
        selected[:, : self._n_equalities] = True
        return selected

    def _sum_of_squares(self, ratios: Floats, axis: int) -> Floats:
        """Equation 34: an inequality counts only where it is violated."""
        equalities, inequalities = np.split(ratios, [self._n_equalities], axis=axis)
        total = np.square(np.fmin(inequalities, 0)).sum(axis=axis)
        return total + np.square(np.nan_to_num(equalities)).sum(axis=axis)

    def _roots(self, terms: Terms, ratios: Floats) -> Floats:
        """Cholesky factors of the selected conditions' correlations, padded with zeros."""
        selected = self._selected(ratios)
        width = max(selected.sum(axis=1).max(), 1)
        order = np.argsort(~selected, axis=1, kind="stable")[:, :width]
        present = np.take_along_axis(selected & ~np.isnan(ratios), order, axis=1)
        positions, loadings = (
            np.take_along_axis(part, order[..., None], axis=1)
            for part in (terms.positions, terms.loadings)
        )
        cov = self.moments.covariance(
            Terms(positions[:, :, None], loadings[:, :, None]),
            Terms(positions[:, None], loadings[:, None]),
        )
        variances = np.einsum("pii->pi", cov)
        scale = (present & (variances > 0)) / np.sqrt(np.maximum(variances, 1e-300))
        correlations = cov * scale[:, :, None] * scale[:, None]
        ridge = 1e-7 * np.eye(width)
        try:
            roots = np.linalg.cholesky(correlations + ridge)
        except np.linalg.LinAlgError:  # Rounding error in a condition with almost no variance.
            values, vectors = np.linalg.eigh(correlations)
            clipped = (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2)
            roots = np.linalg.cholesky(clipped + ridge)
        return (roots * present[..., None]).astype(np.float32)
