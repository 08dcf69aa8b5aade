"""Solve the effects' normal equations, once the largest effect has been eliminated.

What is left is its Schur complement S = A − B′B, scaled so that A has a unit diagonal. S is
singular, since effects overlap, and any solution will do.
"""

import os
import sys
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, splu

from mrlate._typing import Floats
from mrlate.linear._blocks import in_order
from mrlate.linear._groups import total_of
from mrlate.linear._matrices import dots

TOLERANCE = 1e-11  # The error that may be left in a column's fit, as a share of its length.
MAX_ITERATIONS = 20_000
DENSE_LEVELS = 400  # Up to here, a dense factorisation costs next to nothing.
LU_WORK = 4e9  # The most multiplications that a factorisation may take.
_SHARED_CELLS = 200_000  # With fewer, threads cost more than they save.
_SLOW = 0.88  # At this rate 400 iterations are needed, which cost about what within's do.
_RIDGE = 1e-11  # Makes S definite for its factorisation. Iterating takes it out again.

Operator = Callable[[Floats], Floats]


class Schur:
    """S, with the cheapest way to solve it: a factorisation, or conjugate gradients.

    Well-mixed effects fill a factorisation in, but need few iterations. Thinly linked ones need
    thousands, but most factorise sparsely. The rest need a better preconditioner than the diagonal.

    Parameters
    ----------
    direct : array
        A.
    across : array
        B. It is dense where most of its cells are filled, and S is then small. As an operator,
        each product is a pass over a scan, and only a few iterations are tried.
    stronger : callable
        Builds that preconditioner from the diagonal one.
    """

    def __init__(
        self,
        direct: sparse.csr_array | LinearOperator,
        across: Floats | sparse.csr_array | LinearOperator,
        stronger: Callable[[Operator], Operator] = lambda diagonal: diagonal,
    ) -> None:
        self._direct, self._across, self._stronger = direct, across, stronger
        self._strong: Operator | None = None
        self._matrix: Floats | sparse.csr_array | None = None
        self._inverse: Operator | None = None
        self._may_factorise = False  # Densely, which waits until iterating has proved slower.
        if isinstance(across, np.ndarray):
            self._factorise(matrix := direct.toarray() - across.T @ across)
            diagonal = matrix.diagonal()
        elif isinstance(across, LinearOperator):
            diagonal = np.ones(direct.shape[0])
        else:
            squares = sparse.csr_array(
                (across.data**2, across.indices, across.indptr), across.shape
            )
            diagonal = direct.diagonal() - np.ones(across.shape[0]) @ squares
            self._work = np.square(np.diff(across.indptr), dtype=float).sum()
            if self._work <= 4 * across.nnz + 10**6:
                self._form()
        # The largest effect may span a level, as when one effect is nested in the other.
        self._jacobi = 1 / np.where(diagonal > 1e-13, diagonal, np.inf)[:, None]

    def solve(self, sums: Floats, lengths: Floats) -> Floats | None:
        """The coefficients for each column of sums, or None if they were not reached."""
        limits = (TOLERANCE * lengths) ** 2
        if self._matrix is None and self._strong is None:
            found = self._iterate(sums, limits, self._diagonal, 0.4)
            if found is not None or isinstance(self._across, LinearOperator):
                return found
            if self._work <= LU_WORK / 10:
                self._form()
        if self._may_factorise:
            if (found := self._iterate(sums, limits, self._diagonal, self._rate(sums))) is not None:
                return found
            self._factorise(sparse.csr_array(self._matrix).toarray())
        if self._inverse is not None and (found := self._refine(sums, limits)) is not None:
            return found
        if self._strong is None:
            if (found := self._iterate(sums, limits, self._diagonal, _SLOW)) is not None:
                return found
            self._strong = self._stronger(self._diagonal)
        return self._iterate(sums, limits, self._strong, 1)

    def from_largest(self, values: Floats) -> Floats:
        """B′ times some columns."""
        return total_of(in_order(lambda slab: slab[1].T @ values[slab[0]], self._slabs))

    def to_largest(self, values: Floats) -> Floats:
        """B times some columns."""
        return np.vstack([*in_order(lambda slab: slab[1] @ values, self._slabs)])

    def _diagonal(self, values: Floats) -> Floats:
        return self._jacobi * values

    def _times(self, values: Floats) -> Floats:
        if self._matrix is not None:
            return self._matrix @ values
        if isinstance(self._across, sparse.csr_array):
            crossed = in_order(lambda slab: _crossed(values, slab[1]), self._slabs)
            return self._direct @ values - total_of(crossed)
        return self._direct @ values - self._across.T @ (self._across @ values)

    @cached_property
    def _slabs(self) -> list[tuple[slice, Any]]:
        """B's rows in a few parts, for threads to share, if it is large and sparse."""
        across = self._across
        if not isinstance(across, sparse.csr_array) or across.nnz < _SHARED_CELLS:
            return [(slice(None), across)]
        ends, slabs = across.indptr, []
        for start, stop in pairwise(np.linspace(0, across.shape[0], 5).astype(int)):
            cells = slice(ends[start], ends[stop])
            parts = across.data[cells], across.indices[cells], ends[start : stop + 1] - ends[start]
            slab = sparse.csr_array(parts, (stop - start, across.shape[1]))
            slabs.append((slice(start, stop), slab))
        return slabs

    def _form(self) -> None:
        matrix = sparse.csr_array(self._direct - sparse.csr_array(self._across.T) @ self._across)
        size = matrix.shape[0]
        if size <= DENSE_LEVELS:
            return self._factorise(matrix.toarray())
        self._matrix = matrix
        order, widths = _banded_order(matrix)
        if np.square(widths, dtype=float).sum() <= min(LU_WORK, size**3 / 30):
            definite = matrix[order][:, order] + _RIDGE * sparse.identity(size, format="csr")
            factor, back = splu(definite.tocsc(), "NATURAL", 0), np.argsort(order)
            self._inverse = lambda values: factor.solve(values[order])[back]
        else:
            self._may_factorise = size**3 / 6 <= LU_WORK
        return None

    def _rate(self, sums: Floats) -> float:
        """The rate at which iterating takes as long as a dense factorisation."""
        assert self._matrix is not None
        size, columns = sums.shape
        one_iteration = 15 * (columns * (self._matrix.size + 10 * size) + 50_000)
        return float(np.clip(TOLERANCE ** (12 * one_iteration / size**3), 0.2, _SLOW))

    def _factorise(self, matrix: Floats) -> None:
        self._matrix, self._may_factorise = matrix, False
        try:
            factor = cho_factor(matrix + _RIDGE * np.eye(len(matrix)), check_finite=False)
        except np.linalg.LinAlgError:  # Rounding error exceeded the ridge. Iterating still works.
            return
        self._inverse = lambda values: cho_solve(factor, values, check_finite=False)

    def _refine(self, sums: Floats, limits: Floats) -> Floats | None:
        """Solve with the factorisation, and again for what that leaves, until nothing changes."""
        assert self._inverse is not None
        solution, left = np.zeros_like(sums), sums.copy()
        for _ in range(min(MAX_ITERATIONS, 50)):
            step = self._inverse(left)
            change = self._times(step)
            solution += step
            left -= change
            # The second term passes a step that is only rounding error, which S all but ignores.
            if (dots(step, change) <= limits + _RIDGE / 10 * dots(step, step)).all():
                return solution
        return None

    def _iterate(
        self, sums: Floats, limits: Floats, inverse: Operator, rate: float
    ) -> Floats | None:
        """Conjugate gradients on all columns at once, for as long as errors shrink at that rate."""
        solution, left = np.zeros_like(sums), sums.copy()
        direction = inverse(left)
        first = error = dots(left, direction)
        for iteration in range(MAX_ITERATIONS):
            running = error > limits
            if not running.any():
                return solution
            if rate < 1 and iteration > 5 and (error > first * rate**iteration)[running].any():
                return None
            change = self._times(direction)
            curvature = dots(direction, change)
            length = error / np.where(running & (curvature > 0), curvature, np.inf)
            solution += length * direction
            left -= length * change
            scaled, earlier = inverse(left), error
            error = dots(left, scaled)
            direction *= error / np.where(running, earlier, np.inf)
            direction += scaled
        return None


def _crossed(values: Floats, across: sparse.csr_array) -> Floats:
    """B′B times some columns. SciPy multiplies a few of them faster one by one."""
    if 0 < values.shape[1] <= 4:
        return np.column_stack([(across @ column) @ across for column in values.T.copy()])
    return across.T @ (across @ values)


def _banded_order(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """An order that keeps entries near the diagonal, and each row's reach, which bounds the fill.

    Levels that are linked to most others, such as years, go last.
    """
    size = matrix.shape[0]
    crowded = np.diff(matrix.indptr) > max(10 * np.sqrt(size), 100)
    rest, last = np.flatnonzero(~crowded), np.flatnonzero(crowded)
    widths = np.zeros(len(rest), dtype=int)
    if len(rest):
        inner = matrix[rest][:, rest] if len(last) else matrix
        order = reverse_cuthill_mckee(sparse.csr_matrix(inner), symmetric_mode=True)
        position, links = np.argsort(order), inner.tocoo()
        np.maximum.at(widths, links.row, position[links.row] - position[links.col])
        rest = rest[order]
    return np.append(rest, last), np.append(widths + len(last), np.arange(len(last)))


# A preconditioner for thinly linked effects. This is the only module that touches ``within``.


# within runs on a pool of threads. A forked process inherits the pool but not its threads, and
# would wait for them for ever. It does without within, and takes more iterations.
_lost_threads = False


def _after_fork() -> None:
    global _lost_threads
    _lost_threads = "within" in sys.modules


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def approximate_inverse(table: sparse.csr_array) -> Callable[[Floats], Floats]:
    """About the inverse of one effect's Schur complement, from its table with the largest effect.

    That complement is a graph's Laplacian, of which within makes a sparse, approximate Cholesky.
    """
    if _lost_threads:
        return np.zeros_like
    import within

    cells = table.tocoo()
    linked = cells.data > 0
    first = np.unique(cells.row[linked], return_inverse=True)[1]
    levels, second = np.unique(cells.col[linked], return_inverse=True)
    fixed_effects = [within.Effect(codes.astype(np.uint32), True) for codes in (first, second)]
    solver = within.Solver(
        fixed_effects, cells.data[linked], within.PreconditionerConfig.Additive()
    )
    both, start = solver.preconditioner, first.max() + 1
    assert both is not None

    def apply(columns: Floats) -> Floats:
        solved, padded = np.zeros_like(columns), np.zeros(start + len(levels))
        if _lost_threads:
            return solved
        for column, target in zip(columns.T, solved.T, strict=True):
            padded[start:] = column[levels]
            target[levels] = both.apply(padded)[start:]
        return solved

    return apply
