"""The direction of an estimate: the column v by which it weighs the rows, as in Σ w·v·y.

F is the regressors' fit on the instruments, net of the fixed effects, and Q an orthonormal basis of
it. An estimate r′β has the direction v = F(F′WF)⁻¹r. In shapes, k is the number of estimates, K the
width of Q, and G the number of clusters.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from mrlate._typing import Floats, Integers
from mrlate.linear._blocks import BLOCK_ROWS, Block, Rows
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import add_times, side_by_side, times, weighted
from mrlate.linear._residualize import Residualizer, Values

_WORKSPACE = 2**23  # The most sums by cluster that one pass yields, unless the rows hold more.
_FEW = 4  # Directions, for which sums by block cost less than a copy of all rows.


class Dummies(NamedTuple):
    """A column for each group, which holds ``values`` (n,) in its rows and has a length of 1."""

    groups: Groups
    values: Floats
    are_levels: bool  # Or else slopes.


class ClusterSums(NamedTuple):
    """Each cluster's sum of w·v times some columns (G, m), and times each set of `Dummies`."""

    columns: Floats
    levels: tuple[sparse.csr_array, ...]
    slopes: tuple[sparse.csr_array, ...]


@dataclass(frozen=True)
class Directions:
    """The directions of k estimates, by their coordinates in Q.

    Attributes
    ----------
    residualizer : Residualizer
        It has the weights, the fixed effects, and the controls' part of Q.
    instruments : callable
        Gives a block's rows of the rest of Q, (n, r).
    loadings : (1 + K, k) array
        On the intercept, on the controls' basis and on those.
    """

    residualizer: Residualizer[Any]
    instruments: Values
    loadings: Floats

    @property
    def rows(self) -> Rows[Any]:
        """The blocks on which passes run."""
        return self.residualizer.rows

    def combined(self, matrix: Floats) -> "Directions":
        """Those of linear combinations (q, k) of the estimates."""
        return replace(self, loadings=self.loadings @ matrix.T)

    def take(self, positions: Any) -> "Directions":
        """Those of some of the estimates."""
        return replace(self, loadings=self.loadings[:, positions])

    def distinct(self) -> tuple["Directions", Integers]:
        """One of each, with a length of 1; and which of them each estimate has, (k,)."""
        loadings = np.nan_to_num(self.loadings)
        lengths = np.linalg.norm(loadings, axis=0)
        loadings = loadings / np.where(lengths > 0, lengths, 1)
        leading = (np.abs(loadings) > 1e-4).argmax(axis=0)
        signed = loadings * np.sign(loadings[leading, np.arange(len(leading))])
        seen: dict[bytes, int] = {}
        keys = (np.round(column, 10) + 0.0 for column in signed.T)  # Adding turns −0 into 0.
        which = np.array([seen.setdefault(key.tobytes(), len(seen)) for key in keys])
        return replace(self, loadings=loadings[:, np.unique(which, return_index=True)[1]]), which

    def values(self) -> Values:
        """What gives a block's v, in a new matrix (n, k)."""
        instruments, split = self.instruments, 1 + self.residualizer.rank
        on_controls, on_instruments = self.loadings[:split], self.loadings[split:]
        if not on_controls.any():
            return lambda block: times(instruments(block), on_instruments)
        of_controls = self.residualizer.spanned_by(on_controls)
        if not len(on_instruments):
            return of_controls
        return lambda block: add_times(of_controls(block), instruments(block), on_instruments)

    def basis(self, block: Any) -> Floats:
        """A block's rows of Q, (n, K)."""
        parts = self.residualizer.basis_of(block), self.instruments(block)
        return side_by_side(parts, len(block))

    def probe(self, clusters: Groups) -> Values:
        """What gives a block's rows (n, 1) of Q's columns and the dummies, added with random signs.

        The square of a column's product with it is, on average, the sum of those with each.
        """
        random, split = np.random.default_rng(0), 1 + self.residualizer.rank
        signs = random.choice([-1.0, 1.0], (len(self.loadings), 1))
        levels = self.residualizer.absorber.random_levels(random, self._crossing(clusters))
        of_controls = self.residualizer.spanned_by(signs[:split], levels)
        instruments = self.instruments
        return lambda block: of_controls(block) + times(instruments(block), signs[split:])

    def dummies(self, clusters: Groups | None = None) -> Callable[[Block], list[Dummies]]:
        """What gives a block's sets of dummies. Without fixed effects, the intercept is one.

        Left out are the effects within the ``clusters``, whose sums of w·v are zero, and the levels
        of an effect that a finer one subdivides.
        """
        absorber, effects = self.residualizer.absorber, self.rows.fixed_effects
        subdivided, has_intercept = _subdivided(self.rows), self.rows.intercept
        crossing = self._crossing(clusters)

        def of_block(block: Block) -> list[Dummies]:
            if has_intercept and not effects:
                everyone = Groups("", np.zeros(len(block), np.intp), 1)
                return [Dummies(everyone, np.full(len(block), absorber.weight**-0.5), True)]
            found = []
            for number in crossing:
                groups = block.fixed_effects[number].groups
                level, *slopes = absorber.unit_dummies(block, number)
                if number not in subdivided:
                    found.append(Dummies(groups, level, True))
                found += [Dummies(groups, slope, False) for slope in slopes]
            return found

        return of_block

    def _crossing(self, clusters: Groups | None) -> list[int]:
        effects = enumerate(self.rows.fixed_effects)
        return [n for n, each in effects if not (clusters and each.groups.is_nested_in(clusters))]

    def sums_by_cluster(self, clusters: Groups, mutual: bool = False) -> Iterator[ClusterSums]:
        """The `ClusterSums` of each direction in turn: with Q or, if ``mutual``, with each w·v."""
        weights_of, dummies_of = self.residualizer.weights_of, self.dummies(clusters)
        products_of = self._products(clusters, mutual)
        has_tables = self._crossing(clusters) or (mutual and not self.rows.fixed_effects)

        def sums(some: slice, chunk: Rows[Any]) -> tuple[ClusterSums, ...]:
            products = products_of(some, chunk)
            levels: list[list[sparse.csr_array]] = []
            slopes: list[list[sparse.csr_array]] = []
            if has_tables:
                values, groups = self.take(some).values(), chunk.whole.part_of(clusters)
                scaled = chunk.stacked(lambda block: weighted(values(block), weights_of(block)))
                for dummies in dummies_of(chunk.whole):
                    tables = groups.tables(dummies.groups, weighted(scaled, dummies.values))
                    (levels if dummies.are_levels else slopes).append(tables)
            elif not self.rows.fixed_effects:
                levels.append([sparse.csr_array(each[:, :1]) for each in products])
            return tuple(
                ClusterSums(each, tuple(t[j] for t in levels), tuple(t[j] for t in slopes))
                for j, each in enumerate(products if mutual else products[..., 1:])
            )

        width, count = self.loadings.shape
        room = max(_WORKSPACE, self.rows.in_memory * self.rows.nobs * width // 2)
        size = max(room // (clusters.count * width), 1)
        for start in range(0, count, size):
            yield from self.rows.by_chunk(partial(sums, slice(start, start + size)))

    def _products(self, clusters: Groups, mutual: bool) -> Callable[[slice, Rows[Any]], Floats]:
        """What gives some directions' sums (k, G, m) with the intercept and Q, or each w·v."""
        residualizer, (width, count) = self.residualizer, self.loadings.shape
        has_intercept = self.rows.intercept and not self.rows.fixed_effects
        level = has_intercept * residualizer.total_weight**-0.5
        to_basis = block_diag(level, residualizer.whitening, np.eye(width - 1 - residualizer.rank))
        # Where the sums are fewer than the rows, it is less work to make them orthonormal last.
        is_last = count * clusters.count < self.rows.nobs
        loadings = to_basis @ self.loadings if is_last else self.loadings

        def parts(block: Any) -> Iterator[Floats]:
            yield np.full((len(block), 1), 1.0 if is_last else level)
            yield residualizer.demeaned_controls(block) if is_last else residualizer.basis_of(block)
            yield self.instruments(block)

        def weights(block: Any) -> Floats:
            given = residualizer.weights_of(block)
            return np.ones(len(block)) if given is None else given ** (1 + mutual)

        def by_row(chunk: Rows[Any]) -> tuple[Floats, Floats]:
            columns = np.empty((chunk.nobs, width))
            chunk.total(lambda b: np.concatenate([*parts(b)], axis=1, out=columns[b.rows]).size)
            return columns, chunk.stacked(weights)

        if self.rows.in_memory:
            by_row = lru_cache(1)(by_row)

        def of_block(values: Values, groups: Groups, block: Any) -> Floats:
            scaled, groups = weighted(values(block), weights(block)), block.part_of(groups)
            return np.concatenate([groups.products(scaled, part) for part in parts(block)], axis=2)

        def squares(groups: Groups, block: Any) -> Floats:
            columns = np.concatenate([*parts(block)], axis=1, out=np.empty((len(block), width)))
            return block.part_of(groups).products(weighted(columns, weights(block)), columns)

        def products(some: slice, chunk: Rows[Any]) -> Floats:
            groups = chunk.whole.part_of(clusters)
            if count < _FEW:
                sums = chunk.total(partial(of_block, self.take(some).values(), groups))
            elif clusters.count * width <= BLOCK_ROWS:  # Each block can yield every cross-product.
                sums = np.tensordot(loadings[:, some].T, chunk.total(partial(squares, groups)), 1)
            else:
                sums = groups.quadratic(*by_row(chunk), loadings[:, some])
            return sums @ loadings if mutual else sums @ to_basis if is_last else sums

        return products


def orthonormal(combinations: Floats, gram: Floats) -> Floats:
    """Combinations (m, r) of some columns that are an orthonormal basis of the given ones' span."""
    combinations = np.nan_to_num(combinations)
    products = combinations.T @ gram @ combinations
    scale = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), np.inf))
    roots, vectors = np.linalg.eigh(products / np.outer(scale, scale))
    kept = roots > 1e-13 * len(roots)
    return (combinations / scale) @ (vectors[:, kept] / np.sqrt(roots[kept]))


def _subdivided(rows: Rows[Any]) -> Sequence[int]:
    """The fixed effects whose groups another one subdivides. Of two that are alike, one counts."""
    if "subdivided" not in rows.learned:
        counts = [effect.groups.count for effect in rows.fixed_effects]
        rows.learned["subdivided"] = [
            coarse
            for fine, coarse in permutations(range(len(counts)), 2)
            if (counts[fine], fine) > (counts[coarse], coarse) and _is_nested(rows, fine, coarse)
        ]
    return rows.learned["subdivided"]


def _is_nested(rows: Rows[Any], fine: int, coarse: int) -> bool:
    """Whether each group of one effect has one code in the other, which is then its mean code."""

    def sums(block: Block) -> Floats:
        codes = block.fixed_effects[coarse].groups.codes
        groups = block.fixed_effects[fine].groups
        return groups.sums(side_by_side([codes, np.ones(len(codes))], len(codes)))

    def strays(block: Block) -> int:
        inner, outer = (block.fixed_effects[number].groups.codes for number in (fine, coarse))
        return int(np.count_nonzero(means[inner] != outer))

    means = np.divide(*rows.total(sums).T)
    return not (means % 1).any() and not rows.total(strays)
