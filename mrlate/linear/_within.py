"""A preconditioner for thinly linked effects. This is the only module that touches ``within``."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from mrlate._typing import Floats


def approximate_inverse(table: sparse.csr_array) -> Callable[[Floats], Floats]:
    """About the inverse of one effect's Schur complement, from its table with the largest effect.

    That complement is a graph's Laplacian, of which within makes a sparse, approximate Cholesky.
    """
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
        for column, target in zip(columns.T, solved.T, strict=True):
            padded[start:] = column[levels]
            target[levels] = both.apply(padded)[start:]
        return solved

    return apply
