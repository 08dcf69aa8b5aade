"""The Anderson-Rubin test of the effect, and its inversion. They need no strong instrument."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from mrlate._errors import EstimationError, InputError, require_number
from mrlate._typing import Floats
from mrlate.base._findings import ConfidenceSet, HypothesisTest
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate, Reference
from mrlate.inference._inversion import accepted
from mrlate.iv._estimator import IVFit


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
        null, pval = f"the effect is {effect:g}", reference.pvalue(stat)
        return HypothesisTest("Anderson-Rubin test", null, stat, pval, reference.restrictions)

    def confidence_set(self, level: float, restrictions: int | None = None) -> ConfidenceSet:
        """The values that `test` does not reject."""
        critical = self.reference(restrictions or self.n_instruments).critical(level)

        def excess(distance: float) -> float:
            return self.statistic(self.centre + self.spread * distance) - critical

        return ConfidenceSet(accepted(excess, self.centre, self.spread, self.is_costly), level)

    def least_statistic(self) -> float:
        """The least statistic over all effects, which tests the overidentifying restrictions."""

        def at(angle: float) -> float:
            return self.statistic(self.centre + 3 * self.spread * np.tan(angle))

        angles, step = np.linspace(-np.pi / 2, np.pi / 2, 13, endpoint=False, retstep=True)
        value, best = min((at(angle), angle) for angle in angles + step / 2)
        found = minimize_scalar(at, bounds=(best - step, best + step), options={"xatol": 1e-4})
        return max(min(value, float(found.fun)), 0.0)


class LinearAndersonRubin(AndersonRubin):
    """For 2SLS: under β, the reduced form less β times the first stage is zero.

    Parameters
    ----------
    moments : tuple
        The reduced form and then the first stage (2L,), their covariance, and its degrees of
        freedom.
    """

    def __init__(
        self,
        moments: tuple[Floats, Floats, float],
        estimate: float,
        cov_estimator: CovarianceEstimator,
    ) -> None:
        values, covariance, df = moments
        self._moments, self._cov_estimator = Estimate(values, covariance, df=df), cov_estimator
        first_stage = np.split(values, 2)[1]
        gradient = np.kron([1, -estimate], first_stage) / (first_stage @ first_stage)
        self.n_instruments, self.centre = len(first_stage), estimate
        self.spread = np.sqrt(max(gradient @ covariance @ gradient, 0))

    def statistic(self, effect: float) -> float:
        """The Wald statistic of those differences."""
        loadings = np.array([1, -effect]) / np.hypot(1, effect)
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
        if cov_estimator.clusters:
            if self.n_instruments >= cov_estimator.fewest_clusters:
                raise InputError("The Anderson-Rubin test needs more clusters than instruments.")
            df = min(df, cov_estimator.hotelling(restrictions).df)
        return cov_estimator.reference(restrictions, df)._replace(df=df)


def overidentification(
    n_restrictions: int, test: AndersonRubin | None = None, reason: str = ""
) -> HypothesisTest:
    """The test of the overidentifying restrictions or, with no ``test``, why there is none."""
    name, null = "Test of overidentification", "every instrument is valid, and finds one effect"
    absent = HypothesisTest(name, null, np.nan, np.nan, n_restrictions, advice=reason)
    if test is None:
        return absent
    stat = test.least_statistic()
    return replace(absent, stat=stat, pval=test.reference(n_restrictions).pvalue(stat))
