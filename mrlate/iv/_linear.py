"""The LinearIV model: OLS and 2SLS, as the other estimators read, fit and show them."""

from dataclasses import replace
from operator import attrgetter
from typing import Any

from mrlate import _formula
from mrlate._errors import FormulaError, counted
from mrlate._formula import Formula, parse_formula
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.base._other_libraries import refuse_arguments
from mrlate.data._design import Design
from mrlate.data._frame import Frame, from_arrays
from mrlate.data._source import Source
from mrlate.data._terms import caller_scope
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._options import Options
from mrlate.iv._anderson_rubin import LINEAR
from mrlate.iv._least_squares import solve_linear
from mrlate.iv._leave_out import with_leave_out
from mrlate.iv._linear_results import LinearIVResults
from mrlate.iv._model import IVModel
from mrlate.iv._strength import weak_instrument, weak_jointly
from mrlate.iv._structural import reported_coefficients
from mrlate.iv._two_stage import TwoStageFit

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
