"""The results of LinearIV."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mrlate._warnings import WarningText
from mrlate.base._findings import HypothesisTest
from mrlate.base._removal import remembered
from mrlate.data._design import Design
from mrlate.inference._covariance import Scores
from mrlate.iv._estimator import IVEstimator, IVFit
from mrlate.iv._least_squares import solve_linear
from mrlate.iv._structural import Coefficients
from mrlate.iv._structural_results import StructuralResults
from mrlate.report import _tables
from mrlate.report._tables import decimals

_INTERCEPTS = "Intercept", "(Intercept)", "const"


class LinearIVResults(StructuralResults):
    """The results of `LinearIV`.

    ``params`` holds the intercept, the exogenous regressors' coefficients, and then the endogenous
    ones'. After OLS, the members that need instruments raise `InputError`.
    """

    _estimator_name = "2SLS"

    def __init__(
        self,
        design: Design,
        fit: IVFit,
        warnings: Sequence[WarningText],
        coefficients: Coefficients,
    ) -> None:
        estimate, names = coefficients
        order = np.roll(np.arange(len(estimate.values)), -len(design.treatment))
        super().__init__(design, fit, warnings, estimate[order], [*names, *design.treatment.names])

    @property
    def df_model(self) -> int:
        """The number of coefficients, apart from the intercept and any absorbed effects."""
        return len(self._slopes)

    @property
    @remembered
    def f_statistic(self) -> HypothesisTest:
        """The Wald test that all of those are zero."""
        return self.wald_test(np.eye(len(self._names))[self._names.get_indexer(self._slopes)])

    @property
    def fvalue(self) -> float:
        """Its statistic as `f_test` has it, under statsmodels' name."""
        return self._as_f(self.f_statistic).stat

    @property
    def f_pvalue(self) -> float:
        """Its p-value."""
        return self.f_statistic.pval

    @property
    def _slopes(self) -> list[str]:
        return [name for name in self._names if name not in _INTERCEPTS]

    @property
    def _effect_positions(self) -> list[int]:
        return [*range(len(self._names))][len(self._names) - len(self._fit.effect.values) :]

    def _plotted(self) -> list[str]:
        return super()._plotted() or self._slopes or [*self._names]

    @cached_property
    def _estimator(self) -> IVEstimator:
        estimator = solve_linear(self._design)
        estimator.first_stage.rows.stop_caching()
        return estimator

    def _effect_scores(self) -> Scores:
        if self._fit.instruments:
            return super()._effect_scores()
        slopes = np.eye(len(self._labels))[self._plotted_positions]
        return self._structural_equation().scores().combined(slopes)

    def _about_params(self) -> str:
        return ""

    @remembered
    def _summary_parts(self) -> tuple[Any, ...]:
        rows = _tables.estimate_rows(self.tidy())
        n_exog = len(rows) - self._n_endog
        tables = [_tables.estimates_table("", self._estimate.df, rows[:n_exog], rows[n_exog:])]
        if self._fit.instruments:
            tables.append(self._first_stage_table(self._first_stages))
        remarks = self._first_stage_remarks(with_set=self._is_weak)
        if self.cov_type == "wild" and len(self._slopes) < len(self._names):
            remarks.append("The intercept's test is clustered, and not wild.")
        title = "2SLS" if self._fit.instruments else "OLS"
        return self._summary_of(title, [("R-squared", decimals(self.rsquared, 4))], tables, remarks)
