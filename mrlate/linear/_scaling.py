"""Put the predictors of a penalised model on one scale."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import ndtri

from mrlate._typing import Floats
from mrlate.linear._matrices import lengths
from mrlate.linear._rank import ROUNDING


def standardised(columns: Floats) -> Floats:
    """The columns of (nobs, p) that vary, with mean 0 and variance 1."""
    centred = columns - columns.mean(axis=0)
    spreads = lengths(centred, None)
    varies = spreads > ROUNDING * lengths(columns, None)
    return centred[:, varies] * (np.sqrt(len(columns)) / spreads[varies])


def each_standardised(columns: Iterable[Floats]) -> Iterator[Floats]:
    """The same for vectors (nobs,), one by one, which saves memory."""
    for column in columns:
        yield from standardised(column[:, None]).T


def is_graded(column: Floats) -> bool:
    """Whether a vector takes over two values."""
    return bool(((column > column.min()) & (column < column.max())).any())


def normal_score(column: Floats) -> Floats:
    """Φ⁻¹ of each value's rank, which no outlier can dominate. Ties share their mean rank."""
    _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
    return ndtri((np.cumsum(counts) - counts / 2) / len(column))[places]
