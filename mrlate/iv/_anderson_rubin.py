"""The Anderson-Rubin test of the effect, and its inversion. They need no strong instrument."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import scipy  # It loads scipy.optimize, which is slow, on first use.

from mrlate._errors import EstimationError, InputError, listing, require_number
from mrlate._typing import Floats
from mrlate.base._findings import ConfidenceSet, HypothesisTest
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate, Reference, accepted
from mrlate.iv._two_stage import IVFit


class Capacity(NamedTuple):
    """How many instruments an estimator's set and its test can serve, and the moments of each."""

    for_set: int
    for_test: int
    moments: int

    def require(self, what: str, count: int, most: int) -> None:
        """Refuse more instruments than can be done quickly."""
        if count > most:
            raise InputError(
                f"{what} takes too long with {count:,} instruments; the most is {most}. {_COMBINE}"
            )

    def advice(self, fit: IVFit) -> str:
        """What to do about weak instruments. It names no call that would be refused."""
        count, clusters = len(fit.instruments), fit.cov_estimator.fewest_clusters
        if count > self.for_set or 0 < clusters <= self.moments * count:
            return _COMBINE if count > 1 else "Report reduced_form."
        errors = "" if fit.cov_estimator.has_errors else " from a fit with errors"
        return f"Report anderson_rubin_set(){errors}, which does not need a strong one."


LINEAR = Capacity(for_set=100, for_test=1000, moments=1)
_COMBINE = "Combine them into one instrument, such as leave_out(judge) or a dose."


class AndersonRubin(ABC):
    """A statistic for each value of one effect, and what follows from it.

    Attributes
    ----------
    n_instruments : int
    centre, spread : float
        About where the statistic is least, and over what distance it changes.
    """

    n_instruments: int
    centre: float
    spread: float
    is_costly = False  # Whether each value of the statistic takes a search.

    @abstractmethod
    def statistic(self, effect: float) -> float:
        """The statistic for one value of the effect."""

    @abstractmethod
    def reference(self, restrictions: int) -> Reference:
        """Its distribution, if it tests so many restrictions."""

    def test(self, effect: float, restrictions: int | None = None) -> HypothesisTest:
        """Test one value. By default there is a restriction for each instrument."""
        reference = self.reference(restrictions or self.n_instruments)
        stat = self.statistic(require_number("effect", effect, -1e300, 1e300))
        return HypothesisTest._of(
            "Anderson-Rubin test", f"the effect is {effect:g}", stat, reference
        )

    def confidence_set(self, level: float, restrictions: int | None = None) -> ConfidenceSet:
        """The values that `test` does not reject."""
        critical = self.reference(restrictions or self.n_instruments).critical(level)
        if np.isnan(critical + self.spread):
            raise EstimationError(
                "The Anderson-Rubin set needs standard errors for every first stage, and more "
                "clusters than instruments."
            )

        def excess(distance: float) -> float:
            return self.statistic(self.centre + self.spread * distance) - critical

        return ConfidenceSet(accepted(excess, self.centre, self.spread, self.is_costly), level)

    def least_statistic(self) -> float:
        """The least statistic over all effects, which tests the overidentifying restrictions."""

        def at(angle: float) -> float:
            return self.statistic(self.centre + 3 * self.spread * np.tan(angle))

        angles, step = np.linspace(-np.pi / 2, np.pi / 2, 13, endpoint=False, retstep=True)
        value, best = min((at(angle), angle) for angle in angles + step / 2)
        found = scipy.optimize.minimize_scalar(
            at, bounds=(best - step, best + step), options={"xatol": 1e-4}
        )
        return max(min(value, float(found.fun)), 0.0)


class LinearAndersonRubin(AndersonRubin):
    """For 2SLS: under β, the reduced form less β times the first stage is zero.

    Parameters
    ----------
    moments : tuple
        The reduced form and then each first stage, their covariance, and its degrees of freedom.
    estimates : (k,) array
        Those of 2SLS.
    """

    def __init__(
        self,
        moments: tuple[Floats, Floats, float],
        estimates: Floats,
        cov_estimator: CovarianceEstimator,
    ) -> None:
        values, covariance, df = moments
        self._moments, self._cov_estimator = Estimate(values, covariance, df=df), cov_estimator
        first_stages = values.reshape(1 + len(estimates), -1)[1:]
        gradients = np.kron(np.append(1, -estimates), np.linalg.pinv(first_stages.T))
        self._estimates, self._errors = estimates, self._moments.combined(gradients).std_errors
        self.n_instruments = first_stages.shape[1]
        self.centre, self.spread = estimates[0], self._errors[0]

    def test(self, effect: Any, restrictions: int | None = None) -> HypothesisTest:
        """With several regressors, the test takes a value for each, or zero for all."""
        count = len(self._estimates)
        if count == 1:
            return super().test(effect, restrictions)
        given = [
            require_number("effect", each, -1e300, 1e300) for each in np.ravel(effect).tolist()
        ]
        if len(given) != count and given != [0]:
            raise InputError(f"Give a value for each of the {count} endogenous regressors.")
        effects, reference = np.resize(given, count), self.reference(self.n_instruments)
        stat, null = self.statistic(effects), f"the coefficients are {listing(effects)}"
        return HypothesisTest._of("Anderson-Rubin test", null, stat, reference)

    def confidence_set(self, level: float, restrictions: int | None = None) -> ConfidenceSet:
        """For one regressor."""
        if len(self._estimates) > 1:
            raise InputError(
                "The Anderson-Rubin set is for one endogenous regressor. Test values of all of "
                "them with anderson_rubin_test([...])."
            )
        return super().confidence_set(level, restrictions)

    def least_statistic(self) -> float:
        """With several regressors, the search starts from 2SLS."""
        if len(self._estimates) == 1:
            return super().least_statistic()

        def at(distances: Floats) -> float:
            return self.statistic(self._estimates + self._errors * distances)

        return float(scipy.optimize.minimize(at, np.zeros(len(self._estimates))).fun)

    def statistic(self, effect: float | Floats) -> float:
        """The Wald statistic of those differences."""
        loadings = np.append(1.0, np.negative(effect))
        loadings /= np.abs(loadings).max()
        stat, rank = self._moments.combined(np.kron(loadings, np.eye(self.n_instruments))).wald()
        if rank < self.n_instruments:
            raise EstimationError(
                "The Anderson-Rubin test needs a covariance of full rank for all instruments. "
                "There are too few clusters or draws, or a perfect fit."
            )
        return stat

    def reference(self, restrictions: int) -> Reference:
        """χ² or F, with no more degrees of freedom than the clusters leave."""
        cov_estimator, df = self._cov_estimator, self._moments.df
        if 0 < cov_estimator.fewest_clusters <= self.n_instruments:
            raise InputError("The Anderson-Rubin test needs more clusters than instruments.")
        if cov_estimator.is_small_sample:
            return cov_estimator.reference(restrictions, df)
        if cov_estimator.clusters:
            df = min(df, cov_estimator.hotelling(restrictions).df)
        return cov_estimator.reference(restrictions, df)._replace(df=df)


def overidentification(
    n_restrictions: int, test: AndersonRubin | None = None, reason: str = ""
) -> HypothesisTest:
    """The test of the overidentifying restrictions or, with no ``test``, why there is none."""
    name, null = "Test of overidentification", "every instrument is valid, and finds one effect"
    if test is None:
        return HypothesisTest(name, null, np.nan, np.nan, n_restrictions, advice=reason)
    return HypothesisTest._of(name, null, test.least_statistic(), test.reference(n_restrictions))
