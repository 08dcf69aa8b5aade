"""Partial the intercept, the controls and the fixed effects out of whole arrays."""

from collections.abc import Sequence

import numpy as np

from mrlate._typing import Floats, Mask
from mrlate.linear._blocks import Block, Rows
from mrlate.linear._effects import Effect
from mrlate.linear._matrices import lengths, mean
from mrlate.linear._net import Net, Netting
from mrlate.linear._rank import ROUNDING, SPANNED, independent


class Projection(Netting[Block]):
    """A `Netting` for the estimators that need all rows at once."""

    def __init__(
        self, controls: Floats, weights: Floats | None = None, effects: Sequence[Effect] = ()
    ) -> None:
        self.nobs, self.weights = len(controls), weights
        rows: Rows[Block] = Rows(self.nobs, weights, effects, width=controls.shape[1])
        super().__init__(rows, lambda block: controls[block.rows])

    def basis(self) -> Floats:
        """Columns, orthonormal under the weights, that span the controls net of the effects."""
        return self.rows.stacked(self.basis_of)

    def of(self, **columns: np.ndarray) -> Net:
        """Named vectors and matrices, net of everything."""
        return self.net(lambda block: {name: part[block.rows] for name, part in columns.items()})

    def residuals(self, *parts: np.ndarray) -> Floats:
        """A new matrix of the given vectors and matrices, net of everything."""
        return self.rows.stacked(self.of(**{f"_{i}": part for i, part in enumerate(parts)}).values)

    def spans(self, before: Floats, after: Floats) -> Mask:
        """Which columns have nothing left in their residuals ``after``."""
        spreads = lengths(before - mean(before, self.weights), self.weights)
        floors = SPANNED * spreads + ROUNDING * lengths(before, self.weights)
        return lengths(after, self.weights) <= floors


def independent_columns(columns: Floats, weights: Floats | None, floors: Floats) -> Mask:
    """Keep, in order, each column that the earlier ones leave longer than its floor."""
    rows: Rows[Block] = Rows(len(columns), weights, width=columns.shape[1])
    return independent(rows, lambda block: columns[block.rows], lambda b: b.weights, floors)[0]
