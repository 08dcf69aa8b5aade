"""Ridge regression whose predictions leave out each row's own fold, in closed form."""

import numpy as np
from scipy.linalg import cho_factor, solve_triangular

from mrlate._typing import Floats, Integers
from mrlate.linear._groups import Groups


class CrossFittedRidge:
    """The weighted regression of y (nobs,) on x (nobs, p), with a penalty (p,) on each coefficient.

    Attributes
    ----------
    coefficients : (p,) array
        From all rows.
    added : (folds, p) array
        What each fold adds to them.
    """

    def __init__(
        self, x: Floats, y: Floats, weights: Floats, folds: Groups, penalties: Floats
    ) -> None:
        root = np.sqrt(weights)
        x, y = x * root[:, None], y * root
        factor = cho_factor(x.T @ x + np.diag(penalties))[0]
        white = solve_triangular(factor, x.T, trans="T").T
        residuals = y - white @ (y @ white)
        added = np.empty((folds.count, x.shape[1]))
        sizes, order = np.bincount(folds.codes), np.argsort(folds.codes, kind="stable")
        for size in np.unique(sizes):
            rows = order[sizes[folds.codes[order]] == size].reshape(-1, size)
            added[sizes == size] = _added_by(white[rows], residuals[rows, None])
        self.coefficients = solve_triangular(factor, y @ white)
        self.added = solve_triangular(factor, added.T).T

    def predict(self, x: Floats, folds: Integers) -> Floats:
        """Predictions that leave out each row's fold, which is -1 for a row that is in none."""
        predicted, seen = x @ self.coefficients, folds >= 0
        predicted[seen] -= np.einsum("nk,nk->n", x[seen], self.added[folds[seen]])
        return predicted


def _added_by(x: Floats, residuals: Floats) -> Floats:
    """For a stack of folds, x′(I − xx′)⁻¹r = (I − x′x)⁻¹x′r, by the smaller of the two systems."""
    across, (size, width) = x.swapaxes(1, 2), x.shape[1:]
    if size <= width:
        return (across @ np.linalg.solve(np.eye(size) - x @ across, residuals))[..., 0]
    return np.linalg.solve(np.eye(width) - across @ x, across @ residuals)[..., 0]
