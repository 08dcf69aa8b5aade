"""The hat matrix of controls and fixed effects: its diagonal, and its blocks for small clusters.

For rows scaled by the roots of their weights it is A + UU′. A is the projection on the largest
effect, which has a block for each group. U (nobs, r) is orthonormal, and spans what the other
effects and the controls add. It is never formed whole.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpstrf, dtrtri

from mrlate._errors import InputError
from mrlate._limits import MOST_CROSSING_LEVELS, MOST_CROSSING_WORK
from mrlate._typing import Floats, Integers
from mrlate.linear._fixed_effects import FixedEffect, dummies
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import row_blocks
from mrlate.linear._residualize import Residualizer


class HatMatrix:
    """The projection on the fixed effects and the controls (nobs, p), under any weights.

    Attributes
    ----------
    width : int
        r, the number of columns of U.
    """

    def __init__(
        self, controls: Floats, weights: Floats | None, fixed_effects: Sequence[FixedEffect]
    ) -> None:
        nobs = len(controls)
        effects = _not_redundant(fixed_effects)
        self.residualizer = Residualizer.of_arrays(controls, weights, effects)
        self._roots = np.ones(nobs) if weights is None else np.sqrt(weights)
        self._groups = effects[0].groups if effects else Groups("", np.zeros(nobs, np.intp), 1)
        totals = self._groups.sums(self._roots**2)
        self._of_largest = self._roots / np.sqrt(totals)[self._groups.codes]
        self._of_controls = self.residualizer.basis()
        self._of_controls *= self._roots[:, None]
        self._to_basis = np.empty((0, 0))
        others = effects if effects and effects[0].size > 1 else effects[1:]
        if others:
            self._factorise(others)
        self.width = self._to_basis.shape[1] + self._of_controls.shape[1]

    def diagonal(self) -> Floats:
        """Each row's leverage, (nobs,)."""
        leverage = self._of_largest**2 + np.einsum("nk,nk->n", self._of_controls, self._of_controls)
        if self._to_basis.size:
            by_group = np.argsort(self._groups.codes, kind="stable")
            for part in row_blocks(len(leverage), self._to_basis.shape[1] // 16):
                basis = self._of_other_effects(by_group[part])
                leverage[by_group[part]] += np.einsum("nk,nk->n", basis, basis)
        return leverage

    def blocks(self, rows: Integers) -> Floats:
        """For clusters of one size, whose rows are (clusters, size): (clusters, size, size)."""
        basis = self._of_controls[rows.ravel()]
        if self._to_basis.size:
            basis = np.hstack([basis, self._of_other_effects(rows.ravel())])
        basis, codes = basis.reshape(*rows.shape, -1), self._groups.codes[rows]
        same_group, level = codes[:, :, None] == codes[:, None], self._of_largest[rows]
        return basis @ basis.swapaxes(1, 2) + same_group * level[:, :, None] * level[:, None]

    def _factorise(self, effects: Sequence[FixedEffect]) -> None:
        """Find what makes the other effects' dummies orthonormal, net of the largest one."""
        nobs, n_levels = len(self._roots), sum(effect.width for effect in effects)
        if n_levels > MOST_CROSSING_LEVELS or nobs * n_levels > MOST_CROSSING_WORK:
            raise InputError(
                f"leave_out() needs each row's leverage, which takes too long with {nobs:,} rows "
                f"and {n_levels:,} levels beside the largest set. Absorb effects that each hold "
                "whole judges, as in leave_out(judge:year) | court:year; or compute the instrument "
                "yourself, and pass it as a column."
            )
        self._dummies = dummies(effects)
        self._dummies.data *= np.repeat(self._roots, np.diff(self._dummies.indptr))
        entries = self._of_largest, self._groups.codes, np.arange(nobs + 1)
        largest = sparse.csr_array(entries, shape=(nobs, self._groups.count))
        self._across = sparse.csr_array(largest.T @ self._dummies)
        products = self._dummies.T @ self._dummies
        scale = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
        schur = (products - self._across.T @ self._across).toarray()
        schur /= scale
        schur /= scale[:, None]
        factor, order, rank, _ = dpstrf(schur.T, tol=1e-10, overwrite_a=True)
        kept = order[: rank if factor[0, 0] > 1e-5 else 0] - 1
        self._to_basis = np.zeros((n_levels, len(kept)))
        if len(kept):
            self._to_basis[kept] = dtrtri(factor[:rank, :rank])[0] * np.tri(rank, dtype=bool).T
            self._to_basis /= scale[:, None]

    def _of_other_effects(self, rows: Integers) -> Floats:
        """Those rows of the columns of U that are due to the other effects."""
        groups, places = np.unique(self._groups.codes[rows], return_inverse=True)
        basis = self._dummies[rows] @ self._to_basis
        basis -= (self._across[groups] @ self._to_basis)[places] * self._of_largest[rows, None]
        return basis


def _not_redundant(fixed_effects: Sequence[FixedEffect]) -> list[FixedEffect]:
    """The effects from the largest down, less those whose groups a larger one only subdivides."""
    kept: list[FixedEffect] = []
    for effect in sorted(fixed_effects, key=lambda effect: -effect.groups.count):
        if effect.size > 1 or not any(each.groups.is_nested_in(effect.groups) for each in kept):
            kept.append(effect)
    return kept
