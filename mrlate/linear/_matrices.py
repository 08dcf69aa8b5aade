"""Column-major matrices in memory."""

from collections.abc import Sequence

import numpy as np

from mrlate._typing import Floats, Mask


def side_by_side(blocks: Sequence[np.ndarray], nobs: int) -> Floats:
    """Copy vectors and matrices into one new column-major matrix."""
    columns = [column for block in blocks for column in np.atleast_2d(block.T)]
    matrix = np.empty((nobs, len(columns)), order="F")
    for position, column in enumerate(columns):
        matrix[:, position] = column
    return matrix


def take_rows(matrix: Floats, rows: Mask) -> Floats:
    """Some rows of a column-major matrix, still column-major."""
    return np.compress(rows, matrix.T, axis=1).T
