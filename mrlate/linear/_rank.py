"""Which columns are independent, by tests that do not depend on their units."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpstrf

from mrlate._typing import Floats, Integers, Mask
from mrlate.linear._blocks import Rows

# Each limit is the share of a column's length that remains.
ROUNDING = 1e-13  # After centring: less than this, and the column is a constant.
SPANNED = 1e-7  # After absorbing, or after partialling out.
COLLINEAR = 1e-9  # After removing the earlier controls.
ACCURATE = 1e-2  # Above this, subtracting sums of squares loses no digit that matters.
VANISHED = 1e-11  # A squared length, out of 1 in the full sample, at which a draw lacks a column.


def safe_cholesky(gram: Floats, floors: Floats) -> Floats | None:
    """The upper factor of a cross-product, if earlier columns leave each longer than its floor."""
    scale = np.sqrt(np.maximum(np.diag(gram), 0))
    if (scale <= floors).any():
        return None
    try:
        factor = np.linalg.cholesky(gram / np.outer(scale, scale)).T * scale
    except np.linalg.LinAlgError:
        return None
    return factor if (np.diag(factor) > floors).all() else None


def independent(
    rows: Rows[Any],
    columns: Callable[[Any], Floats],
    weights: Callable[[Any], Floats | None],
    floors: Floats,
) -> tuple[Mask, Floats]:
    """Keep, in order, each column that the earlier ones leave longer than its floor.

    Also returns the triangular factor of the kept columns. It comes from a QR decomposition,
    since a cross-product cannot tell powers of a year from collinear columns.
    """

    def triangle(block: Any) -> _Triangle:
        values, row_weights = columns(block), weights(block)
        return _Triangle.of(
            values if row_weights is None else values * np.sqrt(row_weights)[:, None]
        )

    factor = rows.total(triangle).factor
    kept, directions = np.zeros(len(floors), dtype=bool), np.zeros((len(floors), len(factor)))
    for position, column in enumerate(factor.T):
        for _ in range(2):
            column = column - (directions[:position] @ column) @ directions[:position]
        length = np.linalg.norm(column)
        if length > floors[position]:
            kept[position], directions[position] = True, column / length
    return kept, np.triu(directions[kept] @ factor[:, kept])


@dataclass(frozen=True)
class _Triangle:
    """The R of some rows' QR decomposition. The sum of two is the R of both sets of rows."""

    factor: Floats

    @classmethod
    def of(cls, values: Floats) -> "_Triangle":
        if not values.size:
            return cls(values[:0])
        return cls(qr(values, mode="raw", check_finite=False)[1])

    def __add__(self, other: "_Triangle") -> "_Triangle":
        return _Triangle.of(np.vstack([self.factor, other.factor]))


def inverse_of_triangle(triangle: Floats) -> Floats:
    """The inverse of an upper triangular matrix, which may be empty."""
    if not len(triangle):
        return triangle
    return solve_triangular(triangle, np.eye(len(triangle)), check_finite=False)


def pseudo_inverse(gram: Floats) -> Floats:
    """Invert cross-products of unit-length columns, but for the directions that have vanished."""
    roots, vectors = np.linalg.eigh(gram)
    reciprocals = 1 / np.where(roots > VANISHED, roots, np.inf)
    return (vectors * reciprocals[..., None, :]) @ vectors.swapaxes(-1, -2)


def partial_out_leading(gram: Floats, width: int) -> Floats:
    """Partial all but the last ``width`` columns out of a cross-product, whatever their rank."""
    lead = len(gram) - width
    if not lead:
        return gram
    factor, order = _pivoted(gram[:lead, :lead])
    rank = len(factor)
    explained = dtrsm(1.0, factor[:, :rank], gram[order[:rank], lead:], trans_a=1)
    return gram[lead:, lead:] - explained.T @ explained


def slopes_on_leading(grams: Floats, lead: int) -> Floats | None:
    """For a stack of small cross-products, the other columns' slopes on the ``lead`` first.

    None if those are nearly collinear in any, or so many that one by one is as fast.
    """
    square = grams[:, :lead, :lead]
    with suppress(np.linalg.LinAlgError):
        if lead <= 30 and (np.einsum("dii->di", np.linalg.cholesky(square)) > ACCURATE).all():
            return np.linalg.solve(square, grams[:, :lead, lead:])
    return None


def estimable(gram: Floats, products: Floats, combinations: Floats) -> Floats:
    """Combinations (q, k) of the least-squares slopes, from X′X (k, k) and X′y (k, 1).

    One that changes along a direction that has vanished is NaN. The others do not depend on it.
    """
    factor, order = _pivoted(gram)
    rank = len(factor)
    square, kept, lost = factor[:, :rank], order[:rank], order[rank:]
    explained = dtrsm(1.0, square, products[kept], trans_a=1)
    solved = combinations[:, kept] @ dtrsm(1.0, square, np.hstack([explained, factor[:, rank:]]))
    if not len(lost):
        return solved[:, 0]
    moves = np.abs(solved[:, 1:] - combinations[:, lost]).max(axis=1)
    return np.where(moves > 1e-7 * np.linalg.norm(combinations, axis=1), np.nan, solved[:, 0])


def _pivoted(gram: Floats) -> tuple[Floats, Integers]:
    """The upper Cholesky factor (rank, k) of the columns in some order, and that order."""
    factor, order, rank, _ = dpstrf(gram, tol=VANISHED)
    return factor[: rank if gram[order[0] - 1, order[0] - 1] > VANISHED else 0], order - 1
