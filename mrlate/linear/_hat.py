"""The hat matrix of controls and fixed effects: its diagonal, and its blocks for small clusters.

For rows scaled by the roots of their weights it is A + UU′. A is the projection on the largest
effect, which has a block for each group. U (nobs, r) is orthonormal, and spans what the other
effects and the controls add. It is never formed whole.

The effects may fall into parts that no row links, such as courts. Each part then has columns of U
to itself, and all parts keep theirs in the same places, so that r does not grow with their number.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpstrf, dtrtri
from scipy.sparse.csgraph import connected_components

from mrlate._errors import InputError
from mrlate._limits import MOST_CROSSING_LEVELS, MOST_CROSSING_WORK
from mrlate._typing import Floats, Integers, Mask
from mrlate.linear._fixed_effects import FixedEffect, dummies
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import row_blocks
from mrlate.linear._residualize import Residualizer

_WORKSPACE = 2**21  # Numbers in one batch of clusters.


class HatMatrix:
    """The projection on the fixed effects and the controls (nobs, p), under any weights."""

    def __init__(
        self, controls: Floats, weights: Floats | None, fixed_effects: Sequence[FixedEffect]
    ) -> None:
        nobs = len(controls)
        effects = _not_redundant(fixed_effects)
        self.residualizer = Residualizer.of_arrays(controls, weights, effects)
        self._roots = np.ones(nobs) if weights is None else np.sqrt(weights)
        self._groups = effects[0].groups if effects else Groups("", np.zeros(nobs, np.intp), 1)
        totals = self._groups.sums(self._roots**2)
        self._of_largest = (
            self._roots / np.sqrt(np.where(totals > 0, totals, 1))[self._groups.codes]
        )
        self._of_controls = self.residualizer.basis()
        self._of_controls *= self._roots[:, None]
        self._to_basis = np.empty((0, 0))
        others = effects if effects and effects[0].size > 1 else effects[1:]
        if others:
            self._factorise(others)

    def diagonal(self) -> Floats:
        """Each row's leverage, (nobs,)."""
        leverage = self._of_largest**2 + np.einsum("nk,nk->n", self._of_controls, self._of_controls)
        if self._to_basis.size:
            by_group = np.argsort(self._groups.codes, kind="stable")
            for part in row_blocks(len(leverage), self._to_basis.shape[1] // 16):
                basis = self._of_other_effects(by_group[part])
                leverage[by_group[part]] += np.einsum("nk,nk->n", basis, basis)
        return leverage

    def batches(self, clusters: Groups) -> Iterator[Integers]:
        """The rows of the clusters that have several, as `blocks` takes them."""
        sizes, order = np.bincount(clusters.codes), np.argsort(clusters.codes, kind="stable")
        starts, width = np.cumsum(sizes) - sizes, self._to_basis.shape[1] + self.residualizer.rank
        for size in np.unique(sizes[sizes > 1]):
            rows = order[starts[sizes == size, None] + np.arange(size)]
            batch = max(_WORKSPACE // (size * max(size, width)), 1)
            yield from (rows[start : start + batch] for start in range(0, len(rows), batch))

    def blocks(self, rows: Integers) -> Floats:
        """For clusters of one size, whose rows are (clusters, size): (clusters, size, size)."""
        codes, level = self._groups.codes[rows], self._of_largest[rows]
        blocks = _products(self._of_controls[rows]) + _same(codes) * _products(level[..., None])
        if self._to_basis.size:
            basis = self._of_other_effects(rows.ravel()).reshape(*rows.shape, -1)
            blocks += _same(self._part_of_group[codes]) * _products(basis)
        return blocks

    def _factorise(self, effects: Sequence[FixedEffect]) -> None:
        """Find what makes the other effects' dummies orthonormal, net of the largest one."""
        self._dummies, nobs = dummies(effects), len(self._roots)
        parts, self._part_of_group = _parts(self._dummies, self._groups)
        sizes = np.bincount(parts)
        widest = int(sizes.max())
        if len(parts) * widest > MOST_CROSSING_LEVELS**2 or nobs * widest > MOST_CROSSING_WORK:
            raise InputError(
                f"leave_out() needs each row's leverage, which takes too long with {nobs:,} rows "
                f"and {widest:,} linked levels beside the largest set. Absorb effects that each "
                "hold whole judges, as in leave_out(judge:year) | court:year; or compute the "
                "instrument yourself, and pass it as a column."
            )
        self._dummies.data *= np.repeat(self._roots, np.diff(self._dummies.indptr))
        entries = self._of_largest, self._groups.codes, np.arange(nobs + 1)
        largest = sparse.csr_array(entries, shape=(nobs, self._groups.count))
        self._across = sparse.csr_array(largest.T @ self._dummies)
        products = self._dummies.T @ self._dummies
        scale = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
        members = np.split(np.argsort(parts, kind="stable"), np.cumsum(sizes)[:-1])
        places = np.empty(len(parts), np.int32)  # Of each level within its part.
        places[np.concatenate(members)] = np.concatenate([np.arange(size) for size in sizes])
        schur = sparse.csr_array(products - self._across.T @ self._across)
        entries = schur.data / scale[schur.indices], places[schur.indices], schur.indptr
        # Each part's rows hold first its Schur complement, and then the inverse of its factor.
        self._to_basis = sparse.csr_array(entries, shape=(len(parts), widest)).toarray()
        self._to_basis /= scale[:, None]
        for levels in members:
            block, self._to_basis[levels] = self._to_basis[levels, : len(levels)], 0
            factor, order, rank, _ = dpstrf(block.T, tol=1e-10, overwrite_a=True)
            if rank and factor[0, 0] > 1e-5:
                inverse = np.triu(dtrtri(factor[:rank, :rank])[0])
                self._to_basis[levels[order[:rank] - 1], :rank] = inverse
        self._to_basis /= scale[:, None]

    def _of_other_effects(self, rows: Integers) -> Floats:
        """Those rows of the columns of U that are due to the other effects."""
        groups, places = np.unique(self._groups.codes[rows], return_inverse=True)
        basis = self._dummies[rows] @ self._to_basis
        basis -= (self._across[groups] @ self._to_basis)[places] * self._of_largest[rows, None]
        return basis


def _parts(matrix: sparse.csr_array, groups: Groups) -> tuple[Integers, Integers]:
    """The part of each of some dummies, and of each group. A row links all that it belongs to."""
    width = matrix.shape[1]
    ends = matrix.indices, width + np.repeat(groups.codes, np.diff(matrix.indptr))
    links = sparse.coo_array((np.ones(matrix.nnz, dtype=bool), ends), (width + groups.count,) * 2)
    parts = connected_components(links, directed=False)[1]
    return parts[:width], parts[width:]


def _products(basis: Floats) -> Floats:
    return basis @ basis.swapaxes(1, 2)


def _same(codes: Integers) -> Mask:
    return codes[:, :, None] == codes[:, None]


def _not_redundant(fixed_effects: Sequence[FixedEffect]) -> list[FixedEffect]:
    """The effects from the largest down, less those whose groups a larger one only subdivides."""
    kept: list[FixedEffect] = []
    for effect in sorted(fixed_effects, key=lambda effect: -effect.groups.count):
        if effect.size > 1 or not any(each.groups.is_nested_in(effect.groups) for each in kept):
            kept.append(effect)
    return kept
