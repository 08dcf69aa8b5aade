"""Normalised inverse probability weighting within windows of propensities (equations 15, 16)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mrlate._errors import EstimationError
from mrlate._typing import Floats, Integers, Mask
from mrlate.data._coding import Columns
from mrlate.linear._matrices import mean

# The rows that the method works on: the sample, or one draw from it.


@dataclass(frozen=True)
class Observations:
    """The data, with weights that sum to one.

    Attributes
    ----------
    outcome, treated, normalised_weights : (n,) array
        The outcome is centred on the sample's mean.
    regressors, predictors : (n, p) and (n, k) array
        Orthonormal columns, the first constant, for the outcome's equation and for the probit.
    """

    outcome: Floats
    treated: Mask
    regressors: Floats
    predictors: Floats
    normalised_weights: Floats
    estimand: str

    @cached_property
    def target(self) -> Floats:
        """The weights (n,) of the rows whose average effect is wanted, summing to one."""
        members = {"ate": True, "att": self.treated, "atu": ~self.treated}[self.estimand]
        weights = self.normalised_weights * members
        return weights / weights.sum()

    def centred_regressors(self) -> Floats:
        """The constant, then the controls less their mean in the target population.

        In a regression on these times T, T's own coefficient is that population's effect.
        """
        return self.regressors - np.append(0, self.target @ self.regressors[:, 1:])

    def drawn(self, frequency_weights: Integers) -> "Observations":
        """The draw that holds each row as often as its frequency weight (n,) says."""
        rows = np.flatnonzero(frequency_weights)
        treated, predictors = self.treated[rows], self.predictors[rows]
        if treated.all() or not treated.any():
            raise EstimationError("The draw lacks treated or untreated rows.")
        regressors = predictors if self.regressors is self.predictors else self.regressors[rows]
        total = self.normalised_weights @ frequency_weights
        weights = self.normalised_weights[rows] * frequency_weights[rows] / total
        return Observations(
            self.outcome[rows], treated, regressors, predictors, weights, self.estimand
        )


# The weighted estimates.

_TIE = 1e-12  # Propensities this close are equal but for rounding.


class Weighting:
    """Each row's inverse probability weight, which is zero outside the trimming limits.

    Attributes
    ----------
    propensity, kept, weights : (n,) array
        Each row's propensity, whether that is within the limits, and its weight.
    """

    def __init__(self, rows: Observations, index: Floats, limits: tuple[float, float]) -> None:
        self.rows, self.limits = rows, limits
        self.propensity = special.ndtr(index)
        self.kept = within(self.propensity, *limits) & np.isfinite(index)
        complement = special.ndtr(-index)
        target = {"ate": 1.0, "att": self.propensity, "atu": complement}[rows.estimand]
        of_actual_group = np.maximum(np.where(rows.treated, self.propensity, complement), 1e-200)
        self.weights = self.kept * rows.normalised_weights * target / of_actual_group

    def radii(self, centre: float, thetas: Sequence[float]) -> Floats:
        """The smallest radii (thetas,) that hold each share θ of both groups; NaN if none does."""
        radii, weights = np.zeros(len(thetas)), self.rows.normalised_weights
        for group in (self.rows.treated, ~self.rows.treated):
            members = np.flatnonzero(group & self.kept)
            distances = np.abs(self.propensity[members] - centre)
            order = np.argsort(distances)
            held = np.cumsum(weights[members[order]]) / (weights @ group)
            needed = np.searchsorted(held, np.asarray(thetas) * (1 - 1e-10))
            radii = np.maximum(radii, np.append(distances[order], np.nan)[needed])
        return radii

    def largest_theta(self) -> float:
        """The largest share of both groups that a window can hold."""
        weights, treated = self.rows.normalised_weights, self.rows.treated
        shares = [
            weights @ (group & self.kept) / (weights @ group) for group in (treated, ~treated)
        ]
        return float(min(shares))

    def best_supported(self, centres: Floats) -> float:
        """The centre that needs the narrowest window to hold a tenth of both groups."""
        if len(centres) == 1:
            return float(centres[0])
        theta = [min(0.1, self.largest_theta())]
        return float(min(centres, key=lambda centre: self.radii(centre, theta)[0]))


class Windows:
    """Means within the trimming limits, which are IPW's window, and then within each of ``ends``.

    ``ends`` is (windows, 2). The means of values (n,) are (1 + windows,), and those of values
    (n, m) are (1 + windows, m). A mean is NaN where the window holds none of its rows.
    """

    def __init__(self, weighting: Weighting, ends: Floats) -> None:
        self._weighting, self._rows = weighting, weighting.rows
        lower, upper = np.vstack([weighting.limits, ends]).T[:, :, None]
        self._inside = (within(weighting.propensity, lower, upper) & weighting.kept).astype(float)

    def group_means(self, values: Floats) -> tuple[Floats, Floats]:
        """The weighted means among the treated, and among the untreated."""
        weights, treated = self._weighting.weights, self._rows.treated
        return self._means(values, weights * treated), self._means(values, weights * ~treated)

    @cached_property
    def treatment_effects(self) -> Floats:
        """The differences in weighted mean outcomes."""
        return np.subtract(*self.group_means(self._rows.outcome))

    def target_means(self, values: Floats) -> Floats:
        """The means among the rows whose effect is wanted."""
        return self._means(values, self._rows.target)

    def _means(self, values: Floats, weights: Floats) -> Floats:
        totals = self._inside @ weights
        return (values.T * weights @ self._inside.T / np.where(totals > 0, totals, np.nan)).T


def within(propensity: Floats, lower: Floats | float, upper: Floats | float) -> Mask:
    """Which propensities lie in a window, ends included."""
    return (propensity >= lower - _TIE) & (propensity <= upper + _TIE)


# The covariates' balance between the treated and the untreated, before and after weighting.


@dataclass(frozen=True)
class Balance:
    """Each group's means: a row before weighting, then one for IPW and for each window.

    Attributes
    ----------
    treated, untreated : (2 + windows, covariates) array
        The means.
    spreads : (covariates,) array
        The root of the two groups' average variance, before weighting. One yardstick for all
        windows keeps a change in spread from passing for a change in balance.
    """

    names: tuple[str, ...]
    treated: Floats
    untreated: Floats
    spreads: Floats

    @classmethod
    def of(cls, covariates: Columns, rows: Observations, windows: Windows) -> "Balance":
        values = covariates.values
        means, variances = [], []
        groups = rows.treated, ~rows.treated
        for group, after in zip(groups, windows.group_means(values), strict=True):
            weights = rows.normalised_weights * group
            before = mean(values, weights)
            means.append(np.vstack([before, after]))
            variances.append(mean((values - before) ** 2, weights))
        treated, untreated = means
        return cls(covariates.names, treated, untreated, np.sqrt(np.mean(variances, axis=0)))

    @property
    def difference(self) -> Floats:
        """The standardised differences, (2 + windows, covariates)."""
        return (self.treated - self.untreated) / self.spreads
