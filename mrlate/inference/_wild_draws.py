"""The draws of the wild cluster bootstrap with the null imposed, from sums by cluster.

An estimate is a combination of 2SLS coefficients θ, each with a fitted instrument z̃, a residual u
and a regressor x that is net of the others. Under a null, θ moves to the nearest point that
satisfies it, by its clustered covariance, and u moves with it. A draw multiplies each cluster's u
by one of Webb's (2023) weights, regresses it on its equation's z̃, the controls and the effects,
and takes the clustered t of the combination.
All of that is linear in the weights and in the null value, so no row is visited twice.
"""

from typing import Any

import numpy as np
from scipy import sparse

from mrlate._errors import InputError
from mrlate._typing import Floats
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate, Wild
from mrlate.linear._blocks import Rows
from mrlate.linear._groups import Groups
from mrlate.linear._iv import LinearSystem
from mrlate.linear._matrices import dots, side_by_side, times, weighted
from mrlate.linear._residualize import Residualizer, Values

WEBB = np.outer([-1, 1], np.sqrt([0.5, 1, 1.5])).ravel()
_BATCH = 2**17  # Weights that are drawn at once.
_MOST_CELLS = 2e7  # Of clusters times the levels that cross them.


def wild_tests(
    clustered: Estimate,
    system: LinearSystem,
    combinations: Floats,
    cov_estimator: CovarianceEstimator,
) -> tuple[Wild | None, ...]:
    """The test of each of the ``combinations`` (k, c) of θ; None if it has no standard error."""
    (clusters,), options = cov_estimator.clusters, cov_estimator.options
    equations = system.equation_of[combinations.any(axis=0)]
    used = np.flatnonzero(np.isin(system.equation_of, equations))
    sums = _ClusterSums(system, used, clusters)
    tests = [_Test(sums, combination[used]) for combination in combinations]
    random, size = np.random.default_rng(options.seed), max(_BATCH // clusters.count, 16)
    terms = [[test.terms(np.ones((clusters.count, 1)))] for test in tests]
    for start in range(0, options.reps, size):
        weights = WEBB[random.integers(6, size=(min(size, options.reps - start), clusters.count))]
        for test, batches in zip(tests, terms, strict=True):
            batches.append(test.terms(weights.T))
    found = zip(clustered.values, clustered.std_errors, tests, terms, strict=True)
    return tuple(
        Wild(float(value), test.spread, np.hstack(batches)) if error > 0 and test.spread else None
        for value, error, test, batches in found
    )


class _ClusterSums:
    """What the draws need of the rows, for c coefficients and G clusters.

    The residuals are combinations of m residualized columns.

    Attributes
    ----------
    residuals, regressors : (m, c) array
        Each coefficient's u at the estimate, and its x, as such combinations.
    scores : (c, G, m) array
        Σ w·z̃·column, with the influence of the column's own estimation.
    left, right : list of (G, r) array, list of (r, G, m) array
        For each coefficient, the factors of a matrix whose entry (h, g) is what a regression of
        cluster g's part of a column explains of cluster h's score.
    """

    def __init__(self, system: LinearSystem, used: np.ndarray, clusters: Groups) -> None:
        residualized, count = system.residualized, len(used)
        residuals, regressors = system.residuals[:, used], system.regressors[:, used]
        needed = np.flatnonzero(residuals.any(axis=1) | regressors.any(axis=1))
        self.residuals, self.regressors = residuals[needed], regressors[needed]
        chosen = np.hstack([system.fitted_instruments[:, used], np.eye(len(residuals))[:, needed]])

        def columns(block: Any) -> Floats:
            """The c fitted instruments, and then the m columns."""
            return times(residualized.values(block), chosen)

        table = _products(residualized.residualizer, columns, clusters)
        of_instruments, of_columns = np.split(table, [count])
        parts = np.split(of_instruments, [count, chosen.shape[1]], axis=2)
        among_instruments, self.scores, instruments_on_controls = parts
        for at, position in enumerate(needed.tolist()):
            if position in system.first_steps:
                self.scores[:, :, at] += clusters.sums(system.first_steps[position][:, used]).T
        columns_on_controls = of_columns[:, :, chosen.shape[1] :].T
        lengths = np.sqrt(np.einsum("kgk->k", among_instruments))
        crossing = _crossing(residualized.residualizer, columns, lengths, len(needed), clusters)
        correlations = among_instruments.sum(axis=1) / np.outer(lengths, lengths)
        self.left, self.right = [], []
        for number, (left, right) in enumerate(crossing):
            mates = system.equation_of[used] == system.equation_of[used[number]]
            inverse = np.linalg.inv(correlations[np.ix_(mates, mates)])
            shares = among_instruments[number][:, mates] / lengths[mates] @ inverse / lengths[mates]
            self.left.append(np.hstack([shares, instruments_on_controls[number], left]))
            self.right.append(np.vstack([self.scores[mates], columns_on_controls, right]))


class _Test:
    """One combination's statistic. The residuals are a part at the estimate, and one per spread."""

    def __init__(self, sums: _ClusterSums, combination: Floats) -> None:
        influence = np.einsum("kgn,nk->kg", sums.scores, sums.residuals)
        covariances = influence @ (combination @ influence)
        self.spread = float(np.sqrt(max(combination @ covariances, 0)))
        parts = np.array([sums.residuals, -sums.regressors * covariances / (self.spread or np.inf)])
        parts *= combination / (self.spread or np.inf)
        self._scores = np.einsum("kgn,pnk->pg", sums.scores, parts)
        used = combination.nonzero()[0]
        self._left = np.hstack([sums.left[k] for k in used])
        rights = [np.einsum("rgn,pn->prg", sums.right[k], parts[..., k]) for k in used]
        self._right = np.hstack(rights)

    def terms(self, weights: Floats) -> Floats:
        """The terms (5, draws) of a `Wild`, for the clusters' weights (G, draws)."""
        first, second = (
            scores[:, None] * weights - np.linalg.multi_dot([self._left, right, weights])
            for scores, right in zip(self._scores, self._right, strict=True)
        )
        variances = dots(first, first), dots(first, second), dots(second, second)
        return np.vstack([self._scores @ weights, *variances])


def _products(residualizer: Residualizer[Any], columns: Values, clusters: Groups) -> Floats:
    """Weighted products by cluster: (columns, G, the columns and then orthonormal controls)."""
    has_constant = residualizer.rows.intercept and not residualizer.rows.fixed_effects
    constant = [residualizer.total_weight**-0.5] if has_constant else []

    def sums(block: Any) -> Floats:
        values, size = columns(block), len(block)
        others = [values, residualizer.basis_of(block), np.full((size, len(constant)), constant)]
        by_row = np.ascontiguousarray(side_by_side(others, size))
        scaled = weighted(values, residualizer.weights_of(block))
        return block.part_of(clusters).products(scaled, by_row)

    return residualizer.rows.total(sums)


def _crossing(
    residualizer: Residualizer[Any], columns: Values, lengths: Floats, width: int, clusters: Groups
) -> list[tuple[Floats, Floats]]:
    """The part of ``left`` and ``right`` that is due to fixed effects. Nested ones have none."""
    absorber, count = residualizer.absorber, len(lengths)
    crossing = absorber.crossing(residualizer.rows.fixed_effects, clusters)
    if not crossing:
        return [(np.empty((clusters.count, 0)), np.empty((0, clusters.count, width)))] * count
    dummies = np.concatenate([*crossing.values()])
    if clusters.count * min(len(dummies), clusters.count) > _MOST_CELLS:
        raise InputError(
            f"The wild bootstrap cannot serve {clusters.count:,} clusters that are crossed by "
            f"{len(dummies):,} absorbed levels: their table is too large. With so many, leave "
            "cov_type= out."
        )

    def tabulated(rows: Rows[Any]) -> tuple[sparse.csr_array, ...]:
        scaled = weighted(rows.stacked(columns), rows.whole.weights)
        groups = rows.whole.part_of(clusters)
        parts = (rows.fixed_effects[number].by_cluster(groups, scaled) for number in crossing)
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
