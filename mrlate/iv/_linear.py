"""The LinearIV model: OLS and 2SLS, as the other estimators read, fit and show them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from mrlate import _formula
from mrlate._errors import FormulaError, counted
from mrlate._formula import Formula, parse_formula
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.base._findings import HypothesisTest
from mrlate.base._other_libraries import refuse_arguments
from mrlate.base._removal import remembered
from mrlate.data._design import Design
from mrlate.data._frame import Frame, from_arrays
from mrlate.data._source import Source
from mrlate.data._terms import caller_scope
from mrlate.inference._covariance import CovarianceEstimator, Scores
from mrlate.inference._options import Options
from mrlate.iv._anderson_rubin import LINEAR
from mrlate.iv._compliers import compliers_of_2sls
from mrlate.iv._leave_out import with_leave_out
from mrlate.iv._model import IVModel
from mrlate.iv._strength import weak_instrument, weak_jointly
from mrlate.iv._structural import Coefficients, reported_coefficients
from mrlate.iv._structural_results import StructuralResults
from mrlate.iv._two_stage import IVEstimator, IVFit, TwoStageFit, solve_linear
from mrlate.report import _tables
from mrlate.report._tables import decimals

# The results of LinearIV.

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

    def compliers(self, covariates: Any = None) -> pd.DataFrame:
        """The covariates' means among compliers, for one treatment that is 1 or 0.

        See `MRLATEResults.compliers`.
        """
        return compliers_of_2sls(self._design, self._cov_estimator, covariates)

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


# The LinearIV model: OLS and 2SLS, as the other estimators read, fit and show them.

_FEW_DROPPED = 0.01  # Of the rows.


class LinearIV(IVModel[LinearIVResults]):
    """OLS, or 2SLS with any number of endogenous regressors, binary or not.

    It drops the rows that lack a regressor. The constructor takes the arguments of linearmodels'
    ``IV2SLS``; see also `from_formula`.

    Parameters
    ----------
    dependent : Series or array
        The outcome.
    exog : DataFrame, array or None
        The exogenous regressors. The model has an intercept whether or not they include one.
    endog, instruments : Series, DataFrame, array or None
        Both are None for OLS.
    weights : Series or array, optional
        Sampling weights.
    """

    def __init__(
        self,
        dependent: Any,
        exog: Any,
        endog: Any = None,
        instruments: Any = None,
        *,
        weights: Any = None,
        **others: Any,
    ) -> None:
        refuse_arguments(others, LinearIV.__init__)
        formula, frame = from_arrays(dependent, exog, endog, instruments)
        checked = self._checked(formula)
        self._read(Source(checked, frame, {}, weights, treatment="regressors", add_intercept=True))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        drop_singletons: bool = True,
        subset: Any = None,
        **others: Any,
    ) -> "LinearIV":
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            ``"y ~ x + z | effects"`` for OLS, and ``"y ~ x + [d1 + d2 ~ z1 + z2] | effects"`` or
            ``"y ~ x | effects | d ~ z"`` for 2SLS. The effects are optional.
        data : DataFrame
            A pandas, polars or pyarrow frame. It is not changed.
        weights, drop_singletons, subset
            As in `MRLATE.from_formula`.

        Returns
        -------
        LinearIV

        Examples
        --------
        >>> from mrlate.datasets import load_401k
        >>> results = LinearIV.from_formula("nettfa ~ inc + e401k", load_401k()).fit()
        >>> results.params.round(2).to_dict()
        {'Intercept': -21.26, 'inc': 0.97, 'e401k': 6.06}
        """
        refuse_arguments(others, cls.from_formula)
        parsed, frame = cls._checked(parse_formula(formula)), Frame(data, subset)
        source = Source(
            parsed,
            frame,
            caller_scope(),
            weights,
            treatment="regressors",
            drop_singletons=drop_singletons,
        )
        return cls._from_source(source)

    @classmethod
    def _checked(cls, formula: Formula) -> Formula:
        _formula.require_one_outcome(formula, cls.__name__)
        if formula.treatment:
            _formula.require_instruments(formula, cls.__name__)
        elif formula.instruments:
            raise FormulaError("There are instruments but no endog. For OLS, pass None for both.")
        return formula

    def _options(self, cov_type: str | None, clusters: Any, given: dict[str, Any]) -> Options:
        given.pop("controls", None)  # MRLATE's option for what is always done here.
        return replace(super()._options(cov_type, clusters, given), controls=True)

    def _completed(self, design: Design) -> Design:
        return with_leave_out(design, attrgetter("treatment.values"))

    def _fit(self, design: Design, cov_estimator: CovarianceEstimator) -> LinearIVResults:
        estimator = solve_linear(design)
        fit = estimator.fit(cov_estimator)
        coefficients, about_errors = reported_coefficients(estimator, fit)
        found = [_dropped_treatment(design)]
        if cov_estimator.options.checks and isinstance(fit, TwoStageFit):
            advice = "The estimate may be biased and its interval too narrow."
            if len(design.treatment) == 1:
                advice += f" {LINEAR.advice(fit)}"
                found.append(weak_instrument(estimator.first_stage, fit, advice))
            else:
                found.append(weak_jointly(estimator.first_stage, fit, advice))
        estimator.first_stage.rows.stop_caching()
        warnings = [*filter(None, found), *fit.warnings, *about_errors]
        return LinearIVResults(design, fit, warnings, coefficients)


def _dropped_treatment(design: Design) -> WarningText | None:
    """A 0/1 endogenous regressor with gaps is what the package's other estimators are for."""
    treatment = design.treatment
    for term, values in zip(treatment.terms, treatment.values.T, strict=True):
        count = design.sample.dropped.get(f"missing treatment: {term}", 0)
        if count >= _FEW_DROPPED * design.nobs and ((values == 0) | (values == 1)).all():
            text = (
                f"{counted(count, 'row')} without the treatment {term!r} had to be dropped. That "
                "biases the estimate if the treatment or the outcome affects who is missing. "
                "MRLATE and ImputedIV keep such rows, and bound what they could change."
            )
            return WarningText("dropped-treatment", AssumptionWarning, text)
    return None
