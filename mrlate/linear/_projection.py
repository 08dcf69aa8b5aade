"""Partial out the intercept, the controls and the fixed effects."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import qr, solve_triangular

from mrlate._typing import Floats, Mask
from mrlate.linear._absorb import Absorber
from mrlate.linear._effects import Effect
from mrlate.linear._matrices import side_by_side

# Each limit is the share of a column's length that remains, so none depends on units.
ROUNDING = 1e-13  # After centring: less than this, and the column is a constant.
SPANNED = 1e-7  # After absorbing, or after partialling out.
COLLINEAR = 1e-9  # After removing the earlier controls.
_WELL_CONDITIONED = 1e-3  # Above this, a cross-product loses no digit that matters.


def row_blocks(nobs: int, width: int) -> Iterator[slice]:
    """Cut the rows into blocks that stay in the processor's cache."""
    size = max(2**17 // max(width, 1), 2 * width, 256)
    return (slice(start, start + size) for start in range(0, nobs, size))


def weighted(values: Floats, weights: Floats | None, rows: slice = slice(None)) -> Floats:
    """A matrix that holds the given rows, times their weights."""
    return values if weights is None else values * weights[rows, None]


def mean(values: Floats, weights: Floats | None) -> Floats:
    """The weighted mean of a vector, or of each column of a matrix."""
    return values.mean(axis=0) if weights is None else weights @ values / weights.sum()


def lengths(columns: Floats, weights: Floats | None) -> Floats:
    """The root of each column's weighted sum of squares."""
    return np.sqrt([(c if weights is None else c * weights) @ c for c in columns.T])


def cross_product(columns: Floats, weights: Floats | None, centre: Floats | None = None) -> Floats:
    """The weighted cross-product of columns less their centres, added over blocks of rows."""
    total = np.zeros((columns.shape[1],) * 2)
    for rows in row_blocks(*columns.shape):
        block = columns[rows] if centre is None else columns[rows] - centre
        total += block.T @ weighted(block, weights, rows)
    return total


def independent_columns(
    columns: Floats, weights: Floats | None, floors: Floats, centre: Floats | None = None
) -> tuple[Mask, Floats]:
    """Keep, in order, each column that the earlier ones leave longer than its floor.

    Also returns the triangular factor of the kept columns. It comes from a QR decomposition,
    since a cross-product cannot tell powers of a year from collinear columns.
    """
    width = columns.shape[1]
    factor = np.zeros((width, width))
    for rows in row_blocks(*columns.shape):
        block = columns[rows] if centre is None else columns[rows] - centre
        block = block if weights is None else block * np.sqrt(weights[rows, None])
        factor = qr(np.vstack([factor, block]), mode="r", check_finite=False)[0][:width]
    kept, directions = np.zeros(width, dtype=bool), np.zeros((width, width))
    for position, column in enumerate(factor.T):
        for _ in range(2):
            column = column - (directions[:position] @ column) @ directions[:position]
        length = np.linalg.norm(column)
        if length > floors[position]:
            kept[position], directions[position] = True, column / length
    return kept, np.triu(directions[kept] @ factor[:, kept])


class Projection:
    """Weighted least squares on the intercept, the controls and the effects.

    Attributes
    ----------
    kept : array of bool
        Which controls are in use. The others are collinear with earlier ones or the effects.
    """

    def __init__(
        self, controls: Floats, weights: Floats | None = None, effects: Sequence[Effect] = ()
    ) -> None:
        self.nobs, self.weights, self.effects = len(controls), weights, tuple(effects)
        self._absorber = Absorber(effects, weights) if effects else None
        self._columns, self._centre = controls, mean(controls, weights)
        total = self.nobs if weights is None else weights.sum()
        floors = ROUNDING * np.sqrt(total) * np.abs(self._centre)
        if self._absorber:
            self._hold(np.subtract(controls, self._centre, order="F"))
            floors += SPANNED * lengths(self._columns, weights)
            self._absorber.absorb(self._columns)
        gram = cross_product(self._columns, weights, self._centre)
        floors += COLLINEAR * np.sqrt(np.diag(gram))
        self.kept = np.ones(controls.shape[1], dtype=bool)
        factor = _safe_cholesky(gram, floors)
        if factor is None:
            # Hold an orthonormal copy of the independent controls, on which the plain way is safe.
            self.kept, factor = independent_columns(self._columns, weights, floors, self._centre)
            self._to_basis = _inverse(factor)
            self._hold(self._times(np.eye(len(self.kept))[:, self.kept] @ self._to_basis))
            factor = np.linalg.cholesky(cross_product(self._columns, weights)).T
        else:
            self._to_basis = np.eye(len(factor))
        self._whiten = _inverse(factor)

    @property
    def rank(self) -> int:
        """The number of controls in use, without the intercept or the effects."""
        return len(self._whiten)

    def basis(self) -> Floats:
        """Columns, orthonormal under the weights, that span the controls net of the effects."""
        return self._times(self._whiten)

    def from_basis(self) -> Floats:
        """The matrix that turns coefficients on `basis` into coefficients on the kept controls."""
        return self._to_basis @ self._whiten

    def residuals(self, *blocks: np.ndarray) -> Floats:
        """A new matrix of the given vectors and matrices, net of everything."""
        columns = side_by_side(blocks, self.nobs)
        columns -= mean(columns, self.weights)
        if self._absorber:
            self._absorber.absorb(columns)
        if not self.rank:
            return columns
        moments = np.zeros((self.rank, columns.shape[1]))
        for rows, controls in self._blocks():
            moments += controls.T @ weighted(columns[rows], self.weights, rows)
        coefficients = self._whiten @ (self._whiten.T @ moments)
        for rows, controls in self._blocks():
            columns[rows] -= (coefficients.T @ controls.T).T
        return columns

    def spans(self, before: Floats, after: Floats) -> Mask:
        """Which columns have nothing left in their residuals ``after``."""
        floors = [
            SPANNED * lengths((column - mean(column, self.weights))[:, None], self.weights)[0]
            for column in before.T
        ]
        return lengths(after, self.weights) <= floors + ROUNDING * lengths(before, self.weights)

    def _hold(self, centred: Floats) -> None:
        self._columns, self._centre = centred, np.zeros(centred.shape[1])

    def _blocks(self) -> Iterator[tuple[slice, Floats]]:
        return ((r, self._columns[r] - self._centre) for r in row_blocks(*self._columns.shape))

    def _times(self, matrix: Floats) -> Floats:
        product = np.empty((self.nobs, matrix.shape[1]), order="F")
        for rows, controls in self._blocks():
            product[rows] = controls @ matrix
        return product


def _safe_cholesky(gram: Floats, floors: Floats) -> Floats | None:
    """The upper factor of a cross-product, or None if its columns are nearly collinear."""
    scale = np.sqrt(np.diag(gram))
    if (scale <= floors).any():
        return None
    try:
        factor = np.linalg.cholesky(gram / np.outer(scale, scale)).T
    except np.linalg.LinAlgError:
        return None
    pivots = np.diag(factor)
    safe = (pivots > _WELL_CONDITIONED) & (pivots * scale > floors)
    return factor * scale if safe.all() else None


def _inverse(triangle: Floats) -> Floats:
    return solve_triangular(triangle, np.eye(len(triangle))) if len(triangle) else triangle
