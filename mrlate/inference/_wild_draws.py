"""The draws of the wild cluster bootstrap with the null imposed, from sums by cluster.

An estimate is a combination of 2SLS coefficients θ, each with one regressor x, a fitted instrument
z̃ and a residual u. Under a null, θ moves to the nearest point that satisfies it, by its clustered
covariance, and u moves with it. A draw multiplies each cluster's u by one of Webb's (2023) weights,
regresses it on z̃, the controls and the effects, and takes the clustered t of the combination.
All of that is linear in the weights and in the null value, so no row is visited twice.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mrlate._errors import InputError
from mrlate._typing import Floats
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._wild import Wild
from mrlate.linear._blocks import Rows
from mrlate.linear._groups import Groups
from mrlate.linear._iv import LinearSystem
from mrlate.linear._matrices import dots, side_by_side, times, weighted
from mrlate.linear._residualize import Residualizer, Values

WEBB = np.outer([-1, 1], np.sqrt([0.5, 1, 1.5])).ravel()
_BATCH = 2**17  # Weights that are drawn at once.
_MOST_CELLS = 2e7  # Of clusters times the levels that cross them.


def with_wild_tests(
    estimate: Estimate,
    system: LinearSystem,
    combinations: Floats,
    cov_estimator: CovarianceEstimator,
) -> Estimate:
    """Give estimates their wild tests, if that is the rule. They are ``combinations`` of θ."""
    if cov_estimator.kind != "wild":
        return estimate
    used, (clusters,), options = (
        np.flatnonzero(combinations.any(axis=0)),
        cov_estimator.clusters,
        cov_estimator.options,
    )
    sums = _ClusterSums(system, used, clusters)
    tests = [_Test(sums, combination[used]) for combination in combinations]
    random, size = np.random.default_rng(options.seed), max(_BATCH // clusters.count, 16)
    terms = [[test.terms(np.ones((clusters.count, 1)))] for test in tests]
    for start in range(0, options.reps, size):
        weights = WEBB[random.integers(6, size=(min(size, options.reps - start), clusters.count))]
        for test, own in zip(tests, terms, strict=True):
            own.append(test.terms(weights.T))
    found = zip(estimate.values, estimate.std_errors, tests, terms, strict=True)
    wild = tuple(
        Wild(float(value), test.spread, np.hstack(own)) if error > 0 and test.spread else None
        for value, error, test, own in found
    )
    return replace(estimate, wild=wild)


class _ClusterSums:
    """What the draws need of the rows. Residuals are combinations of a few net columns.

    Attributes
    ----------
    residuals, regressors : array
        Each coefficient's u at the estimate, and its x, as such combinations.
    scores : array
        Σ w·z̃·column, by coefficient, cluster and column.
    left, right : list of array
        For each coefficient, the factors of a matrix whose entry (h, g) is what a regression of
        cluster g's part of a column explains of cluster h's score. ``right`` has a last axis
        for the columns.
    """

    def __init__(self, system: LinearSystem, used: np.ndarray, clusters: Groups) -> None:
        residualized, residualizer, count = (
            system.residualized,
            system.residualized.residualizer,
            len(used),
        )
        residuals, regressors = system.residuals[:, used], system.regressors[:, used]
        needed = np.flatnonzero(residuals.any(axis=1) | regressors.any(axis=1))
        self.residuals, self.regressors = residuals[needed], regressors[needed]
        chosen = np.hstack([system.fitted_instruments[:, used], np.eye(len(residuals))[:, needed]])

        def columns(block: Any) -> Floats:
            return times(residualized.values(block), chosen)

        table = _products(residualizer, columns, clusters)
        own, controls = np.split(table, [chosen.shape[1]], axis=2)
        lengths = np.sqrt(np.einsum("kgk->k", own[:count, :, :count]))
        crossing = _crossing(residualizer, columns, lengths, len(needed), clusters)
        self.scores, self.left, self.right = own[:count, :, count:], [], []
        for number, (left, right) in enumerate(crossing):
            squares = own[number, :, number : number + 1]
            self.left.append(np.hstack([squares / squares.sum(), controls[number], left]))
            self.right.append(np.vstack([self.scores[number][None], controls[count:].T, right]))


class _Test:
    """One combination's statistic. The residuals are a part at the estimate, and one per spread."""

    def __init__(self, sums: _ClusterSums, combination: Floats) -> None:
        influence = np.einsum("kgn,nk->kg", sums.scores, sums.residuals)
        covariances = influence @ (combination @ influence)
        self.spread = float(np.sqrt(max(combination @ covariances, 0)))
        parts = np.array([sums.residuals, -sums.regressors * covariances / (self.spread or np.inf)])
        parts *= combination / (self.spread or np.inf)
        self._scores = np.einsum("kgn,pnk->pg", sums.scores, parts)
        self._left = np.hstack(sums.left)
        self._right = np.concatenate(
            [np.einsum("rgn,pn->prg", own, parts[..., k]) for k, own in enumerate(sums.right)], 1
        )

    def terms(self, weights: Floats) -> Floats:
        """The terms of a `Wild`, for each column of clusters' weights."""
        first, second = (
            scores[:, None] * weights - np.linalg.multi_dot([self._left, right, weights])
            for scores, right in zip(self._scores, self._right, strict=True)
        )
        pairs = (first, first), (first, second), (second, second)
        return np.vstack([self._scores @ weights, *(dots(*p) for p in pairs)])


def _products(residualizer: Residualizer[Any], columns: Values, clusters: Groups) -> Floats:
    """By column and cluster, its weighted product with each column and each orthonormal control."""
    constant = [] if residualizer.rows.fixed_effects else [residualizer.absorber.weight**-0.5]

    def sums(block: Any) -> Floats:
        own, size = columns(block), len(block)
        others = [own, residualizer.basis_of(block), np.full((size, len(constant)), constant)]
        by_row = np.ascontiguousarray(side_by_side(others, size))
        places = block.part_of(clusters).codes, np.arange(size + 1)
        shape = clusters.count, size
        heavy = weighted(own, residualizer.weigh(block))
        return np.array([sparse.csc_array((each, *places), shape) @ by_row for each in heavy.T])

    return residualizer.rows.total(sums)


def _crossing(
    residualizer: Residualizer[Any], columns: Values, lengths: Floats, width: int, clusters: Groups
) -> list[tuple[Floats, Floats]]:
    """The part of ``left`` and ``right`` that is due to the effects. Nested ones have none."""
    absorber, count = residualizer.absorber, len(lengths)
    if not (crossing := absorber.crossing(residualizer.rows.fixed_effects, clusters)):
        return [(np.empty((clusters.count, 0)), np.empty((0, clusters.count, width)))] * count
    dummies = np.concatenate([*crossing.values()])
    if clusters.count * min(len(dummies), clusters.count) > _MOST_CELLS:
        raise InputError(
            f"The wild bootstrap cannot serve {clusters.count:,} clusters that are crossed by "
            f"{len(dummies):,} absorbed levels: their table is too large. With so many, use "
            "cov_type='clustered'."
        )

    def tabulated(rows: Rows[Any]) -> tuple[sparse.csr_array, ...]:
        heavy, own = (
            weighted(rows.stacked(columns), rows.whole.weights),
            rows.whole.part_of(clusters),
        )
        parts = (rows.fixed_effects[number].by_cluster(own, heavy) for number in crossing)
        return tuple(sparse.csr_array(sparse.vstack(each)) for each in zip(*parts, strict=True))

    tables, found = residualizer.rows.by_chunk(tabulated), []
    for length, table in zip(lengths, tables, strict=False):
        # The clusters' sums span no more directions than there are dummies, or clusters.
        few = len(dummies) < clusters.count
        basis = np.linalg.qr(table.T.toarray())[0] if few else np.eye(clusters.count)
        right = []
        for some in np.array_split(basis, 1 + basis.shape[1] // 64, axis=1):
            sums = np.zeros((absorber.width, some.shape[1]))
            sums[dummies] = table @ some
            solved = absorber.solve(sums, np.full(some.shape[1], length))[dummies]
            right.append(np.array([other.T @ solved for other in tables[count:]]).T)
        found.append((basis, np.vstack(right)))
    return found
