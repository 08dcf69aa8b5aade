"""Which of the probit's extra columns are excluded variables, and not functions of the controls."""

from collections.abc import Collection

import numpy as np

from mrlate._typing import Floats, Mask
from mrlate.data._design import Design
from mrlate.linear._matrices import cross_product

# A share of the sum of squares that a square stored in single precision leaves.
_UNEXPLAINED = 1e-8


def excluded_columns(design: Design, foreign_terms: Collection[str]) -> Mask:
    """Which instruments bring variation of their own.

    ``foreign_terms`` are the terms that read a column which no control reads. Even those are not
    excluded if the column was made from the controls, as ``expersq`` is from ``exper``.
    """
    columns = zip(design.instruments.terms, design.instruments.values.T, strict=True)
    controls = design.controls.values
    return np.array(
        [term in foreign_terms and not _made_from(controls, values) for term, values in columns],
        dtype=bool,
    )


def _made_from(controls: Floats, column: Floats) -> bool:
    """Whether a column (nobs,) is a multiple of two controls' product, or a cubic in one."""
    products, squares = cross_product(controls, column), cross_product(controls**2, None)
    if (products**2 > (1 - _UNEXPLAINED) * squares * (column @ column)).any():
        return True
    centred = column - column.mean()
    for control in controls.T:
        powers = np.vander((control - control.mean()) / (control.std() or 1), 4)
        residuals = centred - powers @ np.linalg.lstsq(powers, centred, rcond=1e-10)[0]
        if residuals @ residuals <= _UNEXPLAINED * (centred @ centred):
            return True
    return False
