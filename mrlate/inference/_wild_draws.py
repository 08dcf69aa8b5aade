"""The draws of the wild cluster bootstrap with the null imposed, from sums by cluster.

An estimate is a combination of 2SLS coefficients θ, each with a fitted instrument z̃, a residual u
and a regressor x that is net of the others. Under a null, θ moves to the nearest point that
satisfies it, by its clustered covariance, and u moves with it. A draw multiplies each cluster's u
by one of Webb's (2023) weights, regresses it on its equation's z̃, the controls and the effects,
and takes the clustered t of the combination.
All of that is linear in the weights and in the null value, so no row is visited twice.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mrlate._errors import InputError
from mrlate._typing import Floats, Integers
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate, Wild
from mrlate.inference._options import Options
from mrlate.linear._absorb import Absorber
from mrlate.linear._blocks import BLOCK_ROWS, Rows
from mrlate.linear._groups import Groups
from mrlate.linear._iv import LinearSystem
from mrlate.linear._matrices import dots, side_by_side, weighted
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
    spreads = np.linalg.norm(combinations[:, used] @ sums.influence, axis=1)
    found = zip(clustered.values, clustered.std_errors, spreads, combinations, strict=True)
    return tuple(
        Wild(float(value), float(spread), _Terms(sums, combination[used] / spread, options))
        if error > 0 and spread
        else None
        for value, error, spread, combination in found
    )


class _ClusterSums:
    """What the draws need of the rows, for c coefficients, m columns and G clusters.

    Attributes
    ----------
    instruments, residuals, regressors : (m, c) array
        Each coefficient's z̃, its u at the estimate, and its x, as combinations of the columns.
    influence : (c, G) array
        Each cluster's on each coefficient.
    """

    def __init__(self, system: LinearSystem, used: np.ndarray, clusters: Groups) -> None:
        residualized, self._equation_of = system.residualized, system.equation_of[used]
        instruments = system.fitted_instruments[:, used]
        residuals, regressors = system.residuals[:, used], system.regressors[:, used]
        needed = np.flatnonzero(residuals.any(axis=1) | regressors.any(axis=1))
        chosen = np.eye(len(instruments))
        if len(needed) + len(used) < len(chosen):  # Of many instruments, only their fit is kept.
            chosen = np.hstack([chosen[:, needed], instruments])
            instruments = np.eye(chosen.shape[1])[:, len(needed) :]
            residuals, regressors = (
                np.pad(each[needed], [(0, len(used)), (0, 0)]) for each in (residuals, regressors)
            )
        else:
            needed = np.arange(len(chosen))
        self.instruments, self.residuals, self.regressors = instruments, residuals, regressors
        columns = residualized.combinations(chosen)
        self._table = _products(residualized.residualizer, columns, len(instruments), clusters)
        self._crossing = _crossing(residualized.residualizer, columns, clusters)
        self._first_steps = {
            needed.tolist().index(position): (clusters.sums(influence) @ loadings[:, used]).T
            for position, (influence, loadings) in system.first_steps.items()
            if position in needed
        }
        self._gram = instruments.T @ self._table.sum(axis=1)[:, : len(instruments)] @ instruments
        self.influence = np.empty((len(used), clusters.count))
        for first in np.unique(self._equation_of, return_index=True)[1]:
            mates = self._equation_of == self._equation_of[first]
            self.influence[mates] = self._sums(residuals[:, first])[0][mates]

    def factors(self, number: int, parts: Floats) -> tuple[Floats, Floats, Floats]:
        """For one coefficient and two columns (2, m): its scores (2, G), and two factors.

        They are (G, r) and (2, r, G). Their product's entry (h, g) is what a regression of cluster
        g's part of a column explains of cluster h's score.
        """
        mates, instrument = (
            self._equation_of == self._equation_of[number],
            self.instruments[:, number],
        )
        lengths = np.sqrt(self._gram.diagonal())
        inverse = np.linalg.inv((self._gram / np.outer(lengths, lengths))[np.ix_(mates, mates)])
        among, on_controls = self._sums(instrument, are_scores=False)
        left = [(among[mates].T / lengths[mates]) @ inverse / lengths[mates], on_controls.T]
        scores, of_controls = map(np.array, zip(*map(self._sums, parts), strict=True))
        right = [scores[:, mates], of_controls]
        if self._crossing:
            basis, explained = self._crossing.factors(instrument, lengths[number], parts)
            left, right = [*left, basis], [*right, explained]
        return scores[:, number], np.hstack(left), np.hstack(right)

    def _sums(self, column: Floats, are_scores: bool = True) -> tuple[Floats, Floats]:
        """A column's products with each z̃, (c, G), and with the orthonormal controls.

        Scores include the influence of the column's own estimation.
        """
        sums = np.tensordot(column, self._table, 1).T
        scores = self.instruments.T @ sums[: len(column)]
        for at, step in self._first_steps.items() if are_scores else ():
            scores += column[at] * step
        return scores, sums[len(column) :]


class _Terms:
    """The terms of a `Wild`, which are computed when they are first read.

    ``combination`` (c,) has a spread of 1. The residuals are a part at the estimate, and one for
    each spread that the null is away from it.
    """

    def __init__(self, sums: _ClusterSums, combination: Floats, options: Options) -> None:
        self._inputs: Any = sums, combination, options

    def __iter__(self) -> Iterator[Floats]:
        return iter(self._terms)

    @cached_property
    def _terms(self) -> Floats:
        sums, combination, options = self._inputs
        covariances = sums.influence @ (combination @ sums.influence)
        parts = np.array([sums.residuals, -sums.regressors * covariances]) * combination
        factors = (sums.factors(k, parts[..., k]) for k in combination.nonzero()[0])
        each_score, lefts, rights = zip(*factors, strict=True)
        scores, left, right = np.sum(each_score, axis=0), np.hstack(lefts), np.hstack(rights)
        count, terms = len(left), []
        if count <= 2 * left.shape[1]:  # Then one matrix (G, G) is less work than its factors.
            whole = scores[:, :, None] * np.eye(count) - left @ right
        for weights in _weights(count, options):
            if count <= 2 * left.shape[1]:
                first, second = whole @ weights
            else:
                first, second = scores[:, :, None] * weights - left @ (right @ weights)
            variances = dots(first, first), dots(first, second), dots(second, second)
            terms.append(np.vstack([scores @ weights, *variances]))
        self._inputs = None
        return np.hstack(terms)


def _weights(count: int, options: Options) -> Iterator[Floats]:
    """The clusters' weights (G, draws), in batches. The sample itself comes first."""
    random, size = np.random.default_rng(options.seed), max(_BATCH // count, 16)
    yield np.ones((count, 1))
    for start in range(0, options.reps, size):
        yield WEBB[random.integers(6, size=(min(size, options.reps - start), count))].T


def _products(
    residualizer: Residualizer[Any], columns: Values, width: int, clusters: Groups
) -> Floats:
    """Weighted products by cluster: (columns, G, the columns and then orthonormal controls)."""
    has_constant = residualizer.rows.intercept and not residualizer.rows.fixed_effects
    constant = [residualizer.total_weight**-0.5] if has_constant else []

    def beside_controls(block: Any) -> Floats:
        parts = [residualizer.basis_of(block), np.full((len(block), len(constant)), constant)]
        return side_by_side([columns(block), *parts], len(block))

    def scaled(block: Any) -> Floats:
        return weighted(columns(block), residualizer.weights_of(block))

    def of_block(block: Any) -> Floats:
        values = beside_controls(block)
        first = weighted(values[:, :width], residualizer.weights_of(block))
        return block.part_of(clusters).products(first, values)

    def of_chunk(chunk: Rows[Any]) -> Floats:
        groups = chunk.whole.part_of(clusters)
        return groups.products(chunk.stacked(scaled), chunk.stacked(beside_controls))

    if clusters.count * width > BLOCK_ROWS:  # Each block's sums would outnumber its own values.
        return residualizer.rows.by_chunk(of_chunk)
    return residualizer.rows.total(of_block)


@dataclass(frozen=True)
class _Crossing:
    """The effects that cross the clusters. ``tables`` has (dummies, G) for each column."""

    absorber: Absorber
    dummies: Integers
    tables: sparse.csr_array

    def factors(self, instrument: Floats, length: float, parts: Floats) -> tuple[Floats, Floats]:
        """Their part of `_ClusterSums.factors`, for an instrument (m,) of some length."""
        absorber, dummies, count = (
            self.absorber,
            self.dummies,
            self.tables.shape[1] // len(instrument),
        )
        table, *others = (
            self.tables @ sparse.kron(each[:, None], sparse.identity(count), "csr")
            for each in (instrument, *parts)
        )
        # The clusters' sums span no more directions than there are dummies, or clusters.
        basis = np.linalg.qr(table.T.toarray())[0] if len(dummies) < count else np.eye(count)
        right = []
        for some in np.array_split(basis, 1 + basis.shape[1] // 64, axis=1):
            sums = np.zeros((absorber.width, some.shape[1]))
            sums[dummies] = table @ some
            solved = absorber.solve(sums, np.full(some.shape[1], length))[dummies]
            right.append([(other.T @ solved).T for other in others])
        return basis, np.concatenate(right, axis=1)


def _crossing(
    residualizer: Residualizer[Any], columns: Values, clusters: Groups
) -> _Crossing | None:
    """None if every effect is nested in the clusters, and so has no part."""
    crossing = residualizer.absorber.crossing(residualizer.rows.fixed_effects, clusters)
    if not crossing:
        return None
    dummies = np.concatenate([*crossing.values()])
    if clusters.count * min(len(dummies), clusters.count) > _MOST_CELLS:
        raise InputError(
            f"The wild bootstrap cannot serve {clusters.count:,} clusters that are crossed by "
            f"{len(dummies):,} absorbed levels: their table is too large. With so many, leave "
            "cov_type= out."
        )

    def tabulated(rows: Rows[Any]) -> sparse.csr_array:
        scaled = rows.stacked(lambda b: weighted(columns(b), residualizer.weights_of(b)))
        groups = rows.whole.part_of(clusters)
        parts = [rows.fixed_effects[number].by_cluster(groups, scaled) for number in crossing]
        return sparse.csr_array(sparse.vstack([sparse.hstack(each, "csr") for each in parts]))

    return _Crossing(residualizer.absorber, dummies, residualizer.rows.by_chunk(tabulated))
