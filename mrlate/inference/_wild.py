"""The wild cluster bootstrap test of one estimate, at every null value at once."""

from dataclasses import dataclass, replace

import numpy as np

from mrlate._typing import Floats
from mrlate.inference._inversion import Pieces, accepted


@dataclass(frozen=True)
class Wild:
    """The sample's t statistic and each draw's, as functions of the null value.

    With the null δ spreads from the estimate, t² = (a + bδ)² / (c + 2dδ + eδ²).

    Attributes
    ----------
    terms : array
        One row for each of a to e. The first column is the sample's, and the others the draws'.
    """

    estimate: float
    spread: float
    terms: Floats

    def transformed(self, factor: float, shift: float) -> "Wild":
        """The test of ``factor`` times the estimate, plus ``shift``."""
        return replace(self, estimate=factor * self.estimate + shift, spread=factor * self.spread)

    def pvalue(self, null: float) -> float:
        """The share of statistics, the sample's among them, that are at least the sample's."""
        return self._share((null - self.estimate) / self.spread)

    def confidence_set(self, level: float) -> Pieces:
        """The null values whose p-value is above ``1 - level``."""
        size = 1 - level + 1e-12
        return accepted(lambda distance: size - self._share(distance), self.estimate, self.spread)

    def _share(self, distance: float) -> float:
        a, b, c, d, e = self.terms
        squares, variances = np.square(a + distance * b), c + distance * (2 * d + distance * e)
        # A draw whose weights are all alike ties with the sample, apart from rounding.
        return float(np.mean(squares * variances[0] >= (1 - 1e-9) * squares[0] * variances))
