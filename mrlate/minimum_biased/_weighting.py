"""Normalised inverse probability weighting within a window of propensities (equations 15, 16)."""

from collections.abc import Sequence

import numpy as np

from mrlate._typing import Floats, Mask
from mrlate.minimum_biased._bias import TRIM

_TIE = 1e-12  # Propensities this close are equal but for rounding.


class Weighting:
    """The rows whose propensity is within the trimming limits, with their weights."""

    def __init__(
        self, outcome: Floats, treated: Mask, propensity: Floats, shares: Floats, estimand: str
    ) -> None:
        self.totals = shares @ treated, shares @ ~treated
        self.rows = rows = within(propensity, *TRIM)
        self.outcome, self.treated = outcome[rows], treated[rows]
        self.propensity, self.shares = propensity[rows], shares[rows]
        target = {"ate": 1.0, "att": self.propensity, "atu": 1 - self.propensity}[estimand]
        own = np.where(self.treated, self.propensity, 1 - self.propensity)
        self.weights = self.shares * target / own

    def effect(self, lower: float, upper: float) -> float:
        """The difference in weighted mean outcomes; NaN if the window lacks either group."""
        inside, means = within(self.propensity, lower, upper), []
        for group in (inside & self.treated, inside & ~self.treated):
            weights = self.weights * group
            means.append(weights @ self.outcome / weights.sum() if group.any() else np.nan)
        return means[0] - means[1]

    def radii(self, centre: float, thetas: Sequence[float]) -> Floats:
        """The smallest radii that hold each share θ of both groups; NaN where none does."""
        radii = np.zeros(len(thetas))
        for group, total in zip((self.treated, ~self.treated), self.totals, strict=True):
            distances = np.abs(self.propensity[group] - centre)
            order = np.argsort(distances)
            held = np.cumsum(self.shares[group][order]) / total
            needed = np.searchsorted(held, np.asarray(thetas) * (1 - 1e-10))
            radii = np.maximum(radii, np.append(distances[order], np.nan)[needed])
        return radii

    def largest_theta(self) -> float:
        """The largest share of both groups that a window can hold."""
        kept = self.shares @ self.treated, self.shares @ ~self.treated
        return float(np.min(np.divide(kept, self.totals)))


def within(propensity: Floats, lower: float, upper: float) -> Mask:
    """Which propensities lie in a window, ends included."""
    return (propensity >= lower - _TIE) & (propensity <= upper + _TIE)
