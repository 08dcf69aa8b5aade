"""The draws of a bootstrap or a jackknife, and how they are run on joblib's workers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import compress, pairwise
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import sparse

from mrlate._errors import EstimationError, InputError, MRLATEError
from mrlate._limits import MOST_ROWS_LEFT_OUT
from mrlate._progress import bar
from mrlate._typing import Floats, Integers
from mrlate.linear._blocks import on_threads
from mrlate.linear._fixed_effects import DENSE_LIMIT, FixedEffect, dummies
from mrlate.linear._groups import Groups
from mrlate.linear._hat import HatMatrix
from mrlate.linear._matrices import cross_product, row_blocks, side_by_side, take_rows, weighted
from mrlate.linear._rank import partial_out_leading, slopes_on_leading
from mrlate.linear._residualize import Residualized, Residualizer

T = TypeVar("T")


@dataclass(frozen=True)
class ResamplingPlan:
    """Which units, rows or clusters, are in each draw. Without a seed it is the jackknife."""

    nobs: int
    clusters: Groups | None
    reps: int
    seed: int | None

    @property
    def units(self) -> int:
        """The number of things that are resampled."""
        return self.nobs if self.clusters is None else self.clusters.count

    @property
    def size(self) -> int:
        """The number of draws."""
        return self.units if self.seed is None else self.reps

    def picks(self, draw: int) -> Integers:
        """The units in one draw, with repeats."""
        if self.seed is None:
            return np.delete(np.arange(self.units), draw)
        return generator(self.seed, draw).integers(self.units, size=self.units)

    def unit_frequencies(self, draw: int) -> Integers:
        """How many times each unit is in one draw."""
        return np.bincount(self.picks(draw), minlength=self.units)

    def change_in_total(self, by_unit: Floats, draw: int) -> Floats:
        """How one draw changes the totals (k,) of the units' values (units, k)."""
        if self.seed is None:
            return -by_unit[draw]
        return (self.unit_frequencies(draw) - 1) @ by_unit

    def frequency_weights(self, draw: int) -> Integers:
        """How many times each row is in one draw."""
        counts = self.unit_frequencies(draw)
        return counts if self.clusters is None else counts[self.clusters.codes]


class Replicator(Protocol):
    """An estimator that can be repeated on the draws of a plan."""

    @property
    def batch_size(self) -> int:
        """How many draws it likes to take at once."""

    def __call__(self, draws: range) -> Floats:
        """The estimates (draws, k), with NaN where an estimate does not exist."""


def refitting(
    estimator: Callable[[Integers], Floats], width: int
) -> Callable[[ResamplingPlan], Replicator]:
    """What repeats an estimator that takes frequency weights (nobs,) and gives (width,) values."""
    return partial(_Refit, estimator, width)


@dataclass(frozen=True)
class _Refit:
    estimator: Callable[[Integers], Floats]
    width: int
    plan: ResamplingPlan
    batch_size: int = 10

    def __call__(self, draws: range) -> Floats:
        estimates = np.full((len(draws), self.width), np.nan)
        for row, draw in enumerate(draws):
            with suppress(MRLATEError):  # One of our errors marks the draw as degenerate.
                estimates[row] = self.estimator(self.plan.frequency_weights(draw))
        return estimates


def generator(seed: int, draw: int) -> np.random.Generator:
    """The random numbers of one draw, which depend on nothing but the seed and its number."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(draw,)))


def has_workers(n_jobs: int | None) -> bool:
    """Whether `in_batches` would hand the work to others, by ``n_jobs`` or by joblib's settings."""
    from joblib import effective_n_jobs

    return bool(effective_n_jobs(n_jobs) != 1)


def in_batches(
    work: Callable[[range], T],
    total: int,
    batch_size: int,
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> Iterator[T]:
    """Yield ``work`` for consecutive ranges of draws. The ranges do not depend on ``n_jobs``."""
    from joblib import Parallel, delayed

    batches = [range(s, min(s + batch_size, total)) for s in range(0, total, batch_size)]
    try:
        pool = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # The back end cannot stream its results.
        pool = Parallel(n_jobs=n_jobs)
    with bar(progress, total=total, desc=label, unit=" draws") as shown:
        results = pool(delayed(_run)(work, batch) for batch in batches)
        for result, batch in zip(results, batches, strict=True):
            shown.update(len(batch))
            yield result


def _run(work: Callable[[range], T], batch: range) -> T:
    """Work goes as an argument: the Dask back end hangs on a function that it cannot hash."""
    return work(batch)


# The cross-product of some columns, net of controls and effects, in every draw of a plan.
#
# A draw only changes the weights, so each class here is exact. They differ in what is fastest.
# Working on the full sample's residuals changes no draw, and keeps the sums well scaled.

_WORKSPACE = 2**22  # The most numbers that a batch of draws holds in one array: 32 MB.
_AS_CONTROLS = 64  # Up to so many dummies that cross the units are taken for controls.


class ResampledCrossProducts(Protocol):
    """Net cross-products for a range of draws."""

    @property
    def batch_size(self) -> int:
        """How many draws to take at once."""

    def __call__(self, draws: range) -> Floats:
        """An array of shape (draws, columns, columns)."""


def resampled_cross_products(
    residualized: Residualized, scale: Floats, plan: ResamplingPlan, with_controls: bool = False
) -> ResampledCrossProducts:
    """Choose the way to compute the draws. ``scale`` has the columns' lengths.

    ``with_controls`` puts the intercept and the controls' orthonormal basis before the columns, in
    the place of taking them out. Beside fixed effects, there is no intercept.
    """
    residualizer, clusters = residualized.residualizer, plan.clusters
    rows, fixed_effects = residualizer.rows, residualizer.rows.fixed_effects
    level = [residualizer.total_weight**-0.5] if rows.intercept and not fixed_effects else []
    size = len(level) + residualizer.rank + len(scale)
    width = size if with_controls else len(scale)

    def columns(block: Any) -> Floats:
        parts = residualizer.basis_of(block), residualized.values(block) / scale
        return side_by_side([np.full((len(block), len(level)), level), *parts], len(block))

    def roots(block: Any) -> Floats:
        weights = residualizer.weights_of(block)
        return np.ones(len(block)) if weights is None else np.sqrt(weights)

    def rooted(block: Any) -> Floats:
        return weighted(columns(block), roots(block))

    # A cluster is in a draw whole or not at all, so effects within it need no absorbing again.
    are_nested = [bool(clusters and e.groups.is_nested_in(clusters)) for e in fixed_effects]
    nested = [*compress(fixed_effects, are_nested)]
    crossing = [*compress(fixed_effects, np.logical_not(are_nested))]
    if clusters and not rows.in_memory:
        if crossing:
            name = crossing[0].groups.name
            raise InputError(
                f"The effect {name!r} crosses the clusters, so each draw would need all rows of "
                "the scan. Use the default errors or cov_type='wild', or move it to the controls, "
                f"as C({name})."
            )
        sums = rows.total(lambda block: _products_by(block.part_of(clusters), rooted(block)))
        return _FromSums(sums, size, width, plan)
    if not crossing:
        return _WithoutEffects(rows.stacked(rooted), width, plan)
    root, n_crossing = rows.stacked(roots), sum(effect.width for effect in crossing)
    largest = np.bincount(clusters.codes).max() if clusters else 1
    if plan.seed is None and largest <= min(n_crossing, MOST_ROWS_LEFT_OUT):
        with suppress(InputError):  # The effects may be too many for their hat matrix.
            hat = HatMatrix(np.empty((rows.nobs, 0)), root**2, fixed_effects)
            return _LeftOut(rows.stacked(rooted), width, plan, hat)
    # As controls, a draw reads each unit's products, where otherwise it would read each row.
    is_faster = plan.seed is None or plan.units * n_crossing**2 < 150 * rows.nobs
    if is_faster and n_crossing <= min(_AS_CONTROLS, 8 * _WORKSPACE // rows.nobs):
        levels = _as_controls(crossing, nested, root)
        return _WithoutEffects(side_by_side([levels, rows.stacked(rooted)], rows.nobs), width, plan)
    if sum(effect.width for effect in fixed_effects) <= DENSE_LIMIT:
        return _FewEffects(rows.stacked(rooted), width, plan, root, fixed_effects)
    return _ManyEffects(rows.stacked(columns), width, plan, root**2, fixed_effects)


def _unit_dummies(effects: Sequence[FixedEffect], roots: Floats) -> sparse.csr_array:
    """The dummies times the roots of the weights, each with a length of 1."""
    matrix = dummies(effects) * roots[:, None]
    norms = np.sqrt((matrix * matrix).sum(axis=0))
    return (matrix * (1 / np.where(norms > 0, norms, 1))[None, :]).tocsr()


def _as_controls(
    crossing: Sequence[FixedEffect], nested: Sequence[FixedEffect], roots: Floats
) -> Floats:
    """The `_unit_dummies` of some effects, net of others."""
    levels = _unit_dummies(crossing, roots).toarray("F")
    if not nested:
        return levels
    levels /= np.where(roots > 0, roots, 1)[:, None]
    on_nested = Residualizer.of_arrays(levels[:, :0], roots**2, nested)
    return weighted(on_nested.residuals(levels), roots)


def _products_by(clusters: Groups, columns: Floats) -> Floats:
    """The upper triangle of each cluster's own cross-product."""
    parts = (columns[:, first:] * column[:, None] for first, column in enumerate(columns.T))
    return np.hstack([clusters.sums(part) for part in parts])


class _FromSums:
    """All draws of a batch as one product: copies of each unit, times its cross-products."""

    def __init__(self, stored: Floats | None, size: int, width: int, plan: ResamplingPlan) -> None:
        self.stored, self.size, self.width, self.plan = stored, size, width, plan
        self.upper = np.triu_indices(size)
        per_draw = max(size**2, 0 if plan.seed is None else plan.units)
        self.batch_size = int(np.clip(_WORKSPACE // per_draw, 1, 250))
        if stored is not None:
            self.total = stored.sum(axis=0)

    def __call__(self, draws: range) -> Floats:
        if self.plan.seed is None:
            sums = self.total - self._of_units(draws.start, draws.stop)
        else:
            frequency_weights = np.empty((len(draws), self.plan.units))
            for row, draw in enumerate(draws):
                frequency_weights[row] = self.plan.unit_frequencies(draw)
            sums = (
                self._weighted_sums(frequency_weights)
                if self.stored is None
                else frequency_weights @ self.stored
            )
        grams = np.empty((len(draws), self.size, self.size))
        grams[:, self.upper[0], self.upper[1]] = grams[:, self.upper[1], self.upper[0]] = sums
        lead = self.size - self.width
        slopes = slopes_on_leading(grams, lead)
        if slopes is None:
            return np.array([partial_out_leading(gram, self.width) for gram in grams])
        return grams[:, lead:, lead:] - grams[:, lead:, :lead] @ slopes

    def _of_units(self, start: int, stop: int) -> Floats:
        assert self.stored is not None
        return self.stored[start:stop]

    def _weighted_sums(self, frequency_weights: Floats) -> Floats:
        sums = np.zeros((len(frequency_weights), len(self.total)))
        for units in row_blocks(self.plan.units, len(self.total) // 4):
            sums += frequency_weights[:, units] @ self._of_units(
                units.start, min(units.stop, self.plan.units)
            )
        return sums


class _WithoutEffects(_FromSums):
    """The same from rows in memory, whose units' products are stored only if they are few."""

    def __init__(self, columns: Floats, width: int, plan: ResamplingPlan) -> None:
        super().__init__(None, columns.shape[1], width, plan)
        self.columns = columns
        self.starts: Integers = np.arange(plan.nobs + 1)
        if plan.clusters is not None:
            self.columns = columns[np.argsort(plan.clusters.codes, kind="stable")]
            self.starts = np.append(0, np.cumsum(np.bincount(plan.clusters.codes)))
        self.total = cross_product(columns, None)[self.upper]
        if plan.units * len(self.total) <= _WORKSPACE:
            self.stored = self._of_units(0, plan.units)

    def _weighted_sums(self, frequency_weights: Floats) -> Floats:
        if len(frequency_weights) >= 16:  # Enough to repay forming each row's products.
            return super()._weighted_sums(frequency_weights)
        each = (np.repeat(counts, np.diff(self.starts)) for counts in frequency_weights)
        return np.array([cross_product(self.columns, counts)[self.upper] for counts in each])

    def _of_units(self, start: int, stop: int) -> Floats:
        """The upper triangle of each unit's own cross-product."""
        if self.stored is not None:
            return self.stored[start:stop]
        if self.plan.clusters is None:
            rows = self.columns[start:stop].T
            return np.vstack([row * rows[first:] for first, row in enumerate(rows)]).T
        blocks = (self.columns[a:b] for a, b in pairwise(self.starts[start : stop + 1]))
        return np.array([(block.T @ block)[self.upper] for block in blocks])


class _LeftOut(_WithoutEffects):
    """A jackknife beside effects. With H for their hat matrix, a unit takes away X′(I − H)⁻¹X."""

    def __init__(self, columns: Floats, width: int, plan: ResamplingPlan, hat: HatMatrix) -> None:
        def inverse_root(free: Floats) -> Floats:  # The effects leave nothing where it is 0.
            return np.where(free > 1e-9, free, np.inf) ** -0.5

        scaled = weighted(columns, inverse_root(1 - hat.diagonal()))
        for rows in hat.batches(plan.clusters) if plan.clusters else ():
            shares, vectors = np.linalg.eigh(hat.blocks(rows))
            scaled[rows] = inverse_root(1 - shares)[..., None] * (
                vectors.swapaxes(1, 2) @ columns[rows]
            )
        super().__init__(scaled, width, plan)
        self.total = cross_product(columns, None)[self.upper]


class _FewEffects:
    """The effects as sparse dummies, in one weighted cross-product for each draw."""

    batch_size = 25

    def __init__(
        self,
        columns: Floats,
        width: int,
        plan: ResamplingPlan,
        roots: Floats,
        fixed_effects: Sequence[FixedEffect],
    ) -> None:
        self.columns, self.width, self.plan = np.ascontiguousarray(columns), width, plan
        self.dummies = _unit_dummies(fixed_effects, roots)
        self.total = self._gram(np.ones(plan.nobs)) if plan.seed is None else None

    def __call__(self, draws: range) -> Floats:
        counts = map(self.plan.frequency_weights, draws)
        grams = (
            self._gram(each) if self.total is None else self.total - self._gram(1 - each)
            for each in counts
        )
        with on_threads():  # Or else the threads of numpy's BLAS and of SciPy's would clash.
            return np.array([partial_out_leading(gram, self.width) for gram in grams])

    def _gram(self, frequency_weights: np.ndarray) -> Floats:
        rows = np.flatnonzero(frequency_weights)
        root = np.sqrt(frequency_weights[rows])
        matrix, columns = self.dummies[rows], self.columns[rows] * root[:, None]
        matrix.data *= np.repeat(root, np.diff(matrix.indptr))
        across = matrix.T @ columns
        return np.block([[(matrix.T @ matrix).toarray(), across], [across.T, columns.T @ columns]])


class _ManyEffects:
    """The effects absorbed afresh from each draw's rows."""

    batch_size = 2

    def __init__(
        self,
        columns: Floats,
        width: int,
        plan: ResamplingPlan,
        weights: Floats,
        fixed_effects: Sequence[FixedEffect],
    ) -> None:
        self.columns, self.width, self.plan = columns, width, plan
        self.fixed_effects, self.weights = fixed_effects, weights

    def __call__(self, draws: range) -> Floats:
        return np.array([self._one(self.plan.frequency_weights(draw)) for draw in draws])

    def _one(self, frequency_weights: np.ndarray) -> Floats:
        rows = frequency_weights > 0
        weights = (frequency_weights * self.weights)[rows]
        columns = take_rows(self.columns, rows)
        try:
            residualizer = Residualizer.of_arrays(
                columns[:, :0], weights, [e.take(rows) for e in self.fixed_effects]
            )
            return partial_out_leading(
                residualizer.residualize_arrays(columns=columns).gram, self.width
            )
        except EstimationError:
            return np.zeros((self.width, self.width))  # Nothing is left: a degenerate draw.
