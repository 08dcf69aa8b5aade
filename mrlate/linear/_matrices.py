"""Column-major matrices in memory."""

from collections.abc import Iterator, Sequence

import numpy as np

from mrlate._typing import Floats, Mask


def side_by_side(blocks: Sequence[np.ndarray], nobs: int) -> Floats:
    """Copy vectors and matrices into one new column-major matrix."""
    columns = [each for block in blocks for each in (block.T if block.ndim == 2 else [block])]
    matrix = np.empty((nobs, len(columns)), order="F")
    for position, column in enumerate(columns):
        matrix[:, position] = column
    return matrix


def take_rows(matrix: Floats, rows: Mask) -> Floats:
    """Some rows of a column-major matrix, still column-major."""
    return np.compress(rows, matrix.T, axis=1).T


def times(columns: Floats, matrix: Floats) -> Floats:
    """A product that is column-major."""
    if not _is_thin(columns, matrix):
        return (matrix.T @ columns.T).T
    product = np.empty((len(columns), matrix.shape[1]), order="F")
    for weights, column in zip(np.ascontiguousarray(matrix.T), product.T, strict=True):
        used = weights.nonzero()[0]
        if 0 < len(used) <= 2:  # As in a residual, or an instrument's fit.
            np.multiply(columns[:, used[0]], weights[used[0]], out=column)
            for other in used[1:]:
                column += columns[:, other] * weights[other]
        else:
            np.matmul(columns, weights, out=column)
    return product


def add_times(total: Floats, columns: Floats, matrix: Floats) -> Floats:
    """Add a product to a column-major matrix, in place."""
    if columns.shape[1] != 1:
        total += times(columns, matrix)
        return total
    for weight, column in zip(matrix[0], total.T, strict=True):  # Each stays in the cache.
        column += weight * columns[:, 0]
    return total


def cross(first: Floats, second: Floats) -> Floats:
    """The product first′·second of two tall matrices."""
    if first.shape[1] == second.shape[1] == 1:
        return dots(first, second)[None]
    return np.dot(first.T, second)  # Unlike @, it lets other threads run when the result is small.


def dots(first: Floats, second: Floats) -> Floats:
    """Each column's product with its counterpart, or that of two vectors. It wakes no threads."""
    return np.einsum("n...,n...->...", first, second)


def _is_thin(tall: Floats, other: Floats) -> bool:
    """Whether to multiply column by column. BLAS would take longer to wake its threads."""
    return len(tall) >= 2000 and 0 < other.shape[1] <= max(3, 32 // max(tall.shape[1], 1))


class RankFinder:
    """Counts the points of a short, ascending grid that are below each value, as `searchsorted`.

    A table of equal cells finds most values with one comparison, which is ten times as fast.
    """

    _CELLS = 4096

    def __init__(self, grid: Floats) -> None:
        self._grid = grid
        with np.errstate(all="ignore"):
            scale = (self._CELLS - 1) / (grid[-1] - grid[0])
        self._scale = scale if np.isfinite(scale) else 0.0
        in_cell = np.bincount(self._cell(grid), minlength=self._CELLS)
        self._below = (np.cumsum(in_cell) - in_cell).astype(np.min_scalar_type(len(grid)))
        self._next = np.append(grid, np.inf)[self._below]
        self._crowded = in_cell > 1 if in_cell.max() > 1 else None

    def __call__(self, values: Floats) -> np.ndarray:
        """The counts (n,), in the smallest type that holds them."""
        cells = self._cell(values)
        ranks = self._below.take(cells) + (values > self._next.take(cells))
        if self._crowded is not None:
            crowded = np.flatnonzero(self._crowded.take(cells))
            ranks[crowded] = self._grid.searchsorted(values[crowded])
        return ranks

    def _cell(self, values: Floats) -> np.ndarray:
        cells = np.clip(values, self._grid[0], self._grid[-1])
        cells -= self._grid[0]
        cells *= self._scale
        return cells.astype(np.intp)


def weighted(columns: Floats, weights: Floats | None) -> Floats:
    """Each row times its weight."""
    return columns if weights is None else columns * weights[:, None]


def mean(values: Floats, weights: Floats | None) -> Floats:
    """The weighted mean of a vector, or of each column of a matrix."""
    return values.mean(axis=0) if weights is None else weights @ values / weights.sum()


def lengths(columns: Floats, weights: Floats | None) -> Floats:
    """The root of each column's weighted sum of squares."""
    return np.sqrt([(c if weights is None else c * weights) @ c for c in columns.T])


def row_blocks(nobs: int, width: int) -> Iterator[slice]:
    """Cut the rows into blocks that stay in the processor's cache."""
    size = max(2**17 // max(width, 1), 2 * width, 256)
    return (slice(start, start + size) for start in range(0, nobs, size))


def cross_product(columns: Floats, weights: Floats | None) -> Floats:
    """The weighted cross-product of some columns."""
    total = np.zeros((columns.shape[1],) * 2)
    for rows in row_blocks(*columns.shape):
        total += columns[rows].T @ weighted(
            columns[rows], None if weights is None else weights[rows]
        )
    return total


def pairwise_products(first: Floats, second: Floats) -> Floats:
    """Each column of the first times each column of the second."""
    return (first.T[:, None] * second.T).reshape(-1, len(first)).T
