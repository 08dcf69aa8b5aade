"""Least squares on fixed effects, from sums by group. No column is demeaned row by row.

The effects' cross-product is a table of weights, which one pass yields. The largest effect is
eliminated exactly, and one factorisation of the rest then serves every column. A scan whose
table would grow with the rows does not keep it, and takes a pass for each product with it.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from mrlate._errors import EstimationError
from mrlate._typing import Floats
from mrlate.linear import _schur
from mrlate.linear._blocks import Block, Rows
from mrlate.linear._fixed_effects import FixedEffect
from mrlate.linear._groups import Groups, SparseTable
from mrlate.linear._schur import Operator, approximate_inverse

Entries = tuple[np.ndarray, np.ndarray, Floats]  # Two dummies' numbers, and the weight they share.
# A scan lists so many cells of a table, or so many for each dummy if that is more.
MOST_CELLS, MOST_CELLS_EACH = 12 * 10**6, 16


class Absorber:
    """The normal equations of some effects or, if there are none, of the intercept.

    Sums and coefficients have a row for each of g dummies: the largest effect's levels, then its
    slopes, and so on for the other effects. ``ridge`` is added to each dummy's own weight.

    Attributes
    ----------
    weight : float
        The total weight.
    """

    not_sent_to_workers = "_schur", "_listed"  # Only `solve` needs these.

    def __init__(
        self,
        rows: Rows[Any],
        weights: Callable[[Any], Floats | None],
        chosen: Sequence[int] | None = None,
        ridge: float = 0.0,
    ) -> None:
        fixed_effects, self._intercept = rows.fixed_effects, rows.intercept
        chosen = range(len(fixed_effects)) if chosen is None else chosen
        self._order = sorted(chosen, key=lambda number: -fixed_effects[number].width)
        self._names = " + ".join(fixed_effects[number].groups.name for number in chosen)
        self._starts = np.cumsum([0, *(fixed_effects[number].width for number in self._order)])
        most = np.inf if rows.in_memory else max(MOST_CELLS, MOST_CELLS_EACH * self.width)
        self.weight, blocks, cells = rows.total(lambda b: self._table(b, weights(b), most))
        if ridge:
            blocks = tuple(products + ridge * np.eye(products.shape[1]) for products in blocks)
        self._listed: Callable[[], Any] | None = None
        self._roots = [_inverse_root(products) for products in blocks]
        self._with_level = [products[:, 0] for products in blocks]
        if not all(table.is_listed for table in cells):
            self._eliminate_in_passes(rows, weights, blocks, cells)
        elif len(self._order) > 1:
            self._eliminate(blocks, cells, partial(self._shared_table, rows))

    @property
    def width(self) -> int:
        """The number of the effects' dummies."""
        return int(self._starts[-1])

    def sums(self, block: Block, weighted: Floats) -> Floats:
        """Each dummy's product with a block's columns (n, m), which carry the weights: (g, m)."""
        if not self._order:
            return weighted.sum(axis=0)[None]
        sums = np.empty((self.width, weighted.shape[1]), order="F")
        effects = self._fixed_effects(block)
        every = (each.groups.dummies(slope) for each in effects for slope in (None, *each.slopes.T))
        for (positions, _, _), dummies in zip(self._dummies(block), every, strict=True):
            for column, totals in zip(weighted.T, sums.T, strict=True):
                totals[positions] = dummies @ column
        return sums

    def crossing(
        self, fixed_effects: Sequence[FixedEffect], clusters: Groups
    ) -> dict[int, np.ndarray]:
        """The effects that cross the clusters, by their numbers, with their dummies' positions."""
        return {
            number: start + np.arange(fixed_effects[number].width)
            for start, number in zip(self._starts, self._order, strict=False)
            if not fixed_effects[number].groups.is_nested_in(clusters)
        }

    def totals(self, sums: Floats) -> Floats:
        """The columns' weighted totals, which are those over any one effect's levels."""
        return sums[: len(self._roots[0]) if self._order else 1].sum(axis=0)

    def solve(self, sums: Floats, lengths: Floats) -> Floats:
        """The dummies' coefficients (g, m) for columns with those sums (g, m) and lengths (m,)."""
        if not self._order:
            return sums / self.weight if self._intercept else np.zeros_like(sums)
        largest, root = self._starts[1], self._roots[0]
        coefficients, first = np.empty_like(sums), _by_group(root.swapaxes(1, 2), sums[:largest])
        if len(self._order) > 1 and sums.size:
            left = self._scale * sums[largest:] - self._schur.from_largest(first)
            rest = self._schur.solve(np.ascontiguousarray(left), lengths)
            if rest is None and self._listed:  # It would take too many passes.
                tables, self._listed = self._listed(), None
                self._eliminate(tables[1], tables[2], SparseTable.to_sparse)
                return self.solve(sums, lengths)
            if rest is None:
                raise EstimationError(
                    f"Absorbing the effects {self._names!r} did not converge in "
                    f"{_schur.MAX_ITERATIONS:,} iterations. They may be too thinly linked, or the "
                    "weights too uneven. Move the effect with the fewest levels to the controls, "
                    "as C(name)."
                )
            first -= self._schur.to_largest(rest)
            coefficients[largest:] = self._scale * rest
        coefficients[:largest] = _by_group(root, first)
        return coefficients

    def subtract(self, block: Block, coefficients: Floats, columns: Floats) -> Floats:
        """Take the fit of coefficients (g, m) out of a block's columns (n, m), in place."""
        if not self._order:
            columns -= coefficients
        for dummies, codes, slope in self._dummies(block):
            for levels, column in zip(coefficients[dummies].T, columns.T, strict=True):
                fit = levels.take(codes, mode="wrap")  # No code wraps; this only skips a check.
                column -= fit if slope is None else fit * slope
        return columns

    def leverages(self, block: Block, weights: Floats) -> list[Floats]:
        """Each row's leverage under each effect by itself."""
        found = []
        for effect, root in zip(self._fixed_effects(block), self._roots, strict=True):
            if effect.size == 1:
                found.append(weights * np.square(root.ravel()).take(effect.groups.codes))
                continue
            roots = root[effect.groups.codes]
            whitened = roots[:, 0] + np.einsum("ns,nsk->nk", effect.slopes, roots[:, 1:])
            found.append(weights * np.einsum("nk,nk->n", whitened, whitened))
        return found

    def unit_dummies(self, block: Block, number: int) -> list[Floats]:
        """A block's values (n,) in one effect's dummies, made orthonormal within each group.

        The first is the level's. Any others span the slopes, net of the level.
        """
        effect, place = block.fixed_effects[number], self._order.index(number)
        codes, root, with_level = effect.groups.codes, self._roots[place], self._with_level[place]
        if effect.size == 1:
            return [root.ravel().take(codes)]
        weights = np.where(with_level[:, 0] > 0, with_level[:, 0], np.inf)
        centred = effect.slopes - (with_level[:, 1:] / weights[:, None])[codes]
        return [weights[codes] ** -0.5, *np.einsum("ns,nsk->kn", centred, root[codes, 1:])]

    def random_levels(self, random: np.random.Generator, chosen: Sequence[int]) -> Floats:
        """Coefficients (g, 1) that give each of the chosen effects' dummies a random sign."""
        parts = [
            _by_group(root, random.choice([-1.0, 1.0], (root[..., 0].size, 1))) * (n in chosen)
            for n, root in zip(self._order, self._roots, strict=True)
        ]
        return np.vstack(parts) if parts else np.zeros((1, 1))

    def _fixed_effects(self, block: Block) -> list[FixedEffect]:
        return [block.fixed_effects[number] for number in self._order]

    def _dummies(self, block: Block) -> Iterator[tuple[slice, np.ndarray, Floats | None]]:
        """Each effect's levels and each of its slopes: their positions, codes and values."""
        for start, effect in zip(self._starts, self._fixed_effects(block), strict=False):
            count = effect.groups.count
            for number, slope in enumerate([None, *effect.slopes.T]):
                first = start + number * count
                yield slice(first, first + count), effect.groups.codes, slope

    def _table(
        self, block: Block, weights: Floats | None, most: float = np.inf
    ) -> tuple[float, tuple[Floats, ...], tuple[SparseTable, ...]]:
        """The total weight; each effect's own products, group by group; and those across them."""
        if not self._order:
            return len(block) if weights is None else weights.sum(), (), ()
        weights = np.ones(len(block)) if weights is None else weights
        blocks = tuple(effect.products(weights) for effect in self._fixed_effects(block))
        return weights.sum(), blocks, self._cells(block, weights, most)

    def _cells(
        self, block: Block, weights: Floats | None, most: float = np.inf
    ) -> tuple[SparseTable, SparseTable]:
        """The effects' products with the largest one, and among the others."""
        weights = np.ones(len(block)) if weights is None else weights
        owners = [n for n, e in enumerate(self._fixed_effects(block)) for _ in range(e.size)]
        largest, size = int(self._starts[1]), self.width - int(self._starts[1])
        entries: tuple[list[Entries], list[Entries]] = [], []
        for (i, first), (j, second) in combinations(
            zip(owners, self._dummies(block), strict=True), 2
        ):
            if i != j:
                entries[i > 0].append(
                    _crossed(first, second, weights, (largest * (i > 0), largest))
                )
        with_largest = SparseTable((largest, size), entries[0], most)
        return with_largest, SparseTable((size, size), entries[1], most)

    def _shared_table(self, rows: Rows[Any], cells: SparseTable) -> sparse.csr_array:
        """The products with the largest effect. A fit needs them under several sets of weights."""
        key = "layout", *self._order
        if key not in rows.learned:
            largest, *others = (rows.fixed_effects[number].size for number in self._order)
            rows.learned[key] = cells.layout(rows.nobs * largest * sum(others))
        return cells.laid_out(rows.learned[key])

    def _eliminate(
        self,
        blocks: Sequence[Floats],
        cells: tuple[SparseTable, ...],
        as_sparse: Callable[[SparseTable], sparse.csr_array],
    ) -> None:
        """Eliminate the largest effect. ``blocks`` has each effect's own (groups, size, size)."""
        largest, size = self._starts[1], self._starts[-1] - self._starts[1]
        rest = sparse.csr_array(sparse.block_diag([*map(_block_diagonal, blocks[1:])]))
        if cells[1]:
            among = cells[1].to_sparse()
            rest = sparse.csr_array(rest + among + among.T)
        diagonal = rest.diagonal()
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
        rest.data *= scale[rest.indices] * np.repeat(scale, np.diff(rest.indptr))
        self._scale, whiten = scale[:, None], self._roots[0].swapaxes(1, 2)
        if size <= _schur.DENSE_LEVELS and largest * size <= 4 * len(cells[0]) + 10**5:
            dense = _by_group(whiten, cells[0].dense())
            dense *= scale
            self._schur = _schur.Schur(rest, dense)
            return
        table = as_sparse(cells[0])
        if whiten.shape[1] == 1:
            across = sparse.csr_array((table.data.copy(), table.indices, table.indptr), table.shape)
            across.data *= np.repeat(whiten.ravel(), np.diff(across.indptr))
        else:
            across = _block_diagonal(whiten) @ table
        across.data *= scale[across.indices]
        starts = zip(self._starts[1:-1] - largest, self._roots[1:], strict=True)
        levels = [slice(at, at + len(root)) for at, root in starts]
        stronger = partial(_stronger, table, len(whiten), levels, np.sqrt(diagonal)[:, None])
        self._schur = _schur.Schur(rest, across, stronger)

    def _eliminate_in_passes(
        self,
        rows: Rows[Any],
        weights: Callable[[Any], Floats | None],
        blocks: Sequence[Floats],
        cells: tuple[SparseTable, ...],
    ) -> None:
        """The same with tables too full to list, whose effects are then as a rule well mixed."""
        layout = copy(self)  # Which, unlike self, will not hold the functions that hold it.

        def table(number: int) -> LinearOperator:
            if cells[number].is_listed:
                return aslinearoperator(cells[number].to_sparse())

            def of(block: Block) -> sparse.coo_array:
                return layout._cells(block, weights(block))[number].loose()

            return _in_passes(rows, of, cells[number].shape)

        within = sparse.csr_array(sparse.block_diag([*map(_block_diagonal, blocks[1:])]))
        self._scale = _inverse_root(within.diagonal()[:, None, None])[:, 0]
        scale, whiten = (
            aslinearoperator(_block_diagonal(each))
            for each in (self._scale[:, None], self._roots[0].swapaxes(1, 2))
        )
        among, across = table(1), whiten @ table(0) @ scale
        rest = scale @ (aslinearoperator(within) + among + among.T) @ scale
        self._schur = _schur.Schur(rest, across)
        self._listed = partial(rows.total, lambda block: layout._table(block, weights(block)))


def _in_passes(
    rows: Rows[Any], table: Callable[[Block], sparse.coo_array], shape: tuple[int, int]
) -> LinearOperator:
    """The sum of the blocks' tables, which is never formed: each product with it is a pass."""

    def times(values: Floats) -> Floats:
        values = np.ascontiguousarray(values)
        return rows.total(lambda block: table(block) @ values)

    def back(values: Floats) -> Floats:
        values = np.ascontiguousarray(values)
        return rows.total(lambda block: table(block).T @ values)

    return LinearOperator(shape, times, back, times, float, back)


def _stronger(
    table: sparse.csr_array, groups: int, levels: list[slice], roots: Floats, diagonal: Operator
) -> Operator:
    """A preconditioner that follows each effect's links with the largest. Slopes keep theirs."""
    inverses = [(place, approximate_inverse(table[:groups, place])) for place in levels]

    def apply(values: Floats) -> Floats:
        solved = diagonal(values)
        for place, inverse in inverses:
            solved[place] += roots[place] * inverse(roots[place] * values[place])
        return solved

    return apply


def _crossed(first: Any, second: Any, weights: Floats, corner: tuple[int, int]) -> Entries:
    """The weight that two sets of dummies share, by cell where cells are few, or else by row."""
    (rows, row_codes, row_slope), (columns, column_codes, column_slope) = first, second
    for slope in (row_slope, column_slope):
        weights = weights if slope is None else weights * slope
    width = columns.stop - columns.start
    if (rows.stop - rows.start) * width <= len(weights):
        weights = np.bincount(row_codes * width + column_codes, weights)
        (cells,) = weights.nonzero()
        (row_codes, column_codes), weights = np.divmod(cells, width), weights[cells]
    number = partial(np.add, dtype=np.int32, casting="unsafe")
    top, left = rows.start - corner[0], columns.start - corner[1]
    return number(row_codes, top), number(column_codes, left), weights


def _inverse_root(products: Floats) -> Floats:
    """For each group's cross-product A, an R with RR′ = A⁻¹, less the directions that it lacks."""
    if products.shape[1] == 1:
        return 1 / np.sqrt(np.where(products > 0, products, np.inf))
    scale = np.sqrt(np.einsum("gii->gi", products))
    scale[scale == 0] = np.inf
    roots, vectors = np.linalg.eigh(products / scale[:, :, None] / scale[:, None])
    return vectors / scale[:, :, None] / np.sqrt(np.where(roots > 1e-13, roots, np.inf))[:, None]


def _by_group(blocks: Floats, columns: Floats) -> Floats:
    """The product of `_block_diagonal` with some columns."""
    if blocks.shape[1] == 1:
        return blocks[:, 0] * columns
    return _block_diagonal(blocks) @ columns


def _block_diagonal(blocks: Floats) -> sparse.csr_array:
    """One small matrix for each group, as a sparse matrix in the order of the dummies."""
    count, size, _ = blocks.shape
    columns = np.tile(np.arange(count)[:, None] + count * np.arange(size), (size, 1))
    starts = size * np.arange(count * size + 1)
    entries = (
        blocks.swapaxes(0, 1).ravel(),
        columns.ravel().astype(np.int32),
        starts.astype(np.int32),
    )
    return sparse.csr_array(entries, shape=(count * size,) * 2)
