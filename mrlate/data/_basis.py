"""Orthonormal stand-ins for a model's columns, on which nonlinear fits are well conditioned."""

import numpy as np

from mrlate._typing import Floats
from mrlate.data._columns import Columns
from mrlate.data._rank import collinearity_warnings
from mrlate.linear._matrices import lengths, mean
from mrlate.linear._residualize import Residualizer


class Basis:
    """The intercept and the columns that are not collinear, with unit variance and no correlation.

    Attributes
    ----------
    names : tuple of str
        The intercept and the columns that were kept, k in all.
    values : (nobs, k) array
        Row-major, with the constant first.
    to_columns : (k, k) array
        Turns coefficients on ``values`` into coefficients on the columns in ``names``.
    spreads : (k,) array
        Each of those columns' standard deviation.
    """

    def __init__(self, columns: Columns, weights: Floats | None) -> None:
        residualizer = Residualizer.of_arrays(columns.values, weights)
        self.residualizer = residualizer
        self.warnings = collinearity_warnings("controls", columns, residualizer.kept)
        kept = columns.select(residualizer.kept)
        self.names = ("Intercept", *kept.names)
        root = np.sqrt(residualizer.rows.nobs if weights is None else weights.sum())
        self.values = np.ones((residualizer.rows.nobs, len(self.names)))
        self.values[:, 1:] = residualizer.basis() * root
        centre = mean(kept.values, weights)
        slopes = residualizer.from_basis() * root
        self.to_columns = np.eye(len(self.names))
        self.to_columns[0, 1:] = -centre @ slopes
        self.to_columns[1:, 1:] = slopes
        self.spreads = np.append(0, lengths(kept.values - centre, weights) / root)
