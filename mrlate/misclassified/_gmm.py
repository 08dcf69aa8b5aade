"""The GMM estimates of the effect and the two rates, with their errors."""

from functools import partial

import numpy as np

from mrlate._typing import Floats, Integers
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._resampling import refitting
from mrlate.misclassified import _equalities
from mrlate.misclassified._iv import IV
from mrlate.misclassified._rates import Rates

_STEP = 1e-30


class GMM:
    """The estimates that `_equalities.solve` lists, NaN where one does not exist.

    Attributes
    ----------
    moments : list of Moment
        Those that the model's equalities combine: none for bounds.
    values : (8,) array
        The estimates.
    """

    def __init__(self, iv: IV, identify: str, rates: Rates) -> None:
        self.iv, self.identify, self.rates = iv, identify, rates
        second = _equalities.second_moments(iv)
        self.moments = []
        if identify == "moments":
            self.moments = second + _equalities.third_moments(iv)
        elif identify == "exogenous":
            self.moments = _equalities.exogenous_moments(iv)
        self._inputs = [iv.theta, *second, *self.moments]
        self._point = np.array([moment.value for moment in self._inputs])
        self._binary = is_binary(iv.design)
        self.values = self._solve(self._point)

    def estimate(self, cov_estimator: CovarianceEstimator) -> Estimate:
        """The estimates with their covariance, by the delta method or from draws."""
        if np.isnan(self.values).all():
            return Estimate(self.values)
        refit = partial(_refit, self.iv.design, self.identify, self.rates)
        return cov_estimator.estimate(
            self.values,
            n_params=self.iv.n_params,
            influence=self._influence,
            unadjusted=self._robust_covariance,  # The higher moments are never homoskedastic.
            replicators=[refitting(refit, len(self.values))],
        )

    def _influence(self) -> Floats:
        """Each row's influence (nobs, estimates), by the delta method with a complex step."""
        steps = self._point + 1j * _STEP * np.eye(len(self._point))
        jacobian = np.array([self._solve(point).imag / _STEP for point in steps])
        jacobian[:, np.isnan(self.values)] = np.nan
        return np.array([moment.influence for moment in self._inputs]).T @ jacobian

    def _robust_covariance(self) -> Floats:
        influence = self._influence()
        return influence.T @ influence

    def _solve(self, point: Floats) -> Floats:
        """The estimates (8,), from θ₁, the two second moments and any of ``moments``."""
        theta, second, moments = point[0], point[1:3], point[3:]
        with np.errstate(all="ignore"):
            theta = theta * self.iv.scale
            values = _equalities.solve(self.identify, self.rates, theta, second, moments)
        values[~np.isfinite(values)] = np.nan
        if self._binary:
            values[_equalities.FROM_SECOND_MOMENTS] = np.nan
        return values


def is_binary(design: Design) -> bool:
    """Whether the outcome has two values, so that its mean fixes its higher moments."""
    outcome = design.outcome.values
    return bool(((outcome == outcome.min()) | (outcome == outcome.max())).all())


def _refit(design: Design, identify: str, rates: Rates, frequency_weights: Integers) -> Floats:
    return GMM(IV(design.resampled(frequency_weights)), identify, rates).values
