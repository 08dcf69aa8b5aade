"""The LinearIV model: OLS and 2SLS, as the other estimators read, fit and show them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from mrlate import _formula
from mrlate._errors import FormulaError, counted, listing
from mrlate._formula import Formula, parse_formula, term_name
from mrlate._stored._state import with_attributes
from mrlate._typing import Floats, Mask
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.base._findings import HypothesisTest
from mrlate.base._other_libraries import refuse_arguments
from mrlate.base._removal import remembered
from mrlate.data._design import Design
from mrlate.data._frame import Frame, from_arrays
from mrlate.data._margins import left_to_the_effects
from mrlate.data._source import Source
from mrlate.data._terms import caller_scope
from mrlate.inference._covariance import CovarianceEstimator, Scores
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import Options
from mrlate.inference._reliability import about_the_errors
from mrlate.inference._statistics import WEAK_F
from mrlate.iv._anderson_rubin import LINEAR
from mrlate.iv._compliers import compliers_of_2sls
from mrlate.iv._descriptive import arm_means
from mrlate.iv._exogeneity import by_regression
from mrlate.iv._leave_out import with_leave_out
from mrlate.iv._linearmodels import named_regressors
from mrlate.iv._model import IVModel
from mrlate.iv._strength import conditional_f, refuse_own_treatment, weak_instrument, weak_jointly
from mrlate.iv._structural import Coefficients, StructuralEquation, only_identified
from mrlate.iv._structural_results import StructuralResults
from mrlate.iv._two_stage import IVEstimator, IVFit, TwoStageFit, solve_linear
from mrlate.report import _tables
from mrlate.report._tables import decimals

# The results.

_MOST_ARMS = 10
_INTERCEPTS = "Intercept", "(Intercept)", "const"


class LinearIVResults(StructuralResults):
    """The results of `LinearIV`.

    ``params`` holds the intercept, the exogenous regressors' coefficients, and then the endogenous
    ones'. One that is not identified is NaN. After OLS, the members that need instruments raise
    `InputError`.
    """

    _estimator_name = "2SLS"
    _has_binary_treatment = False

    # The multiples of some coefficients that stand for the intercept; None in older results.
    _constant: dict[str, float] | None = None
    _normalised: Estimate | None = None  # With numbers for what is not identified, if anything.
    _conditional_f: float | None = None  # The least, with several endogenous regressors.
    _is_exact = False  # Whether the regressors leave nothing of the outcome.
    _remarks_on_terms: tuple[str, ...] = ()

    def __init__(
        self,
        design: Design,
        fit: IVFit,
        warnings: Sequence[WarningText],
        coefficients: Coefficients,
        normalised: Coefficients,
        conditional_f: Mapping[str, float],
        is_exact: bool,
        remarks_on_terms: Iterable[str],
    ) -> None:
        estimate, names = coefficients
        order = np.roll(np.arange(len(estimate.values)), -len(design.treatment))
        super().__init__(design, fit, warnings, estimate[order], [*names, *design.treatment.names])
        self._hold(
            _constant=_constant(design, names),
            _normalised=None if normalised is coefficients else normalised.estimate[order],
            _conditional_f=float(np.min([*conditional_f.values()])) if conditional_f else None,
            _is_exact=is_exact,
            _remarks_on_terms=tuple(remarks_on_terms),
        )

    @property
    def df_model(self) -> int:
        """The number of coefficients, apart from a constant and any absorbed effects."""
        return len(self._against_the_constant)

    @property
    @remembered
    def f_statistic(self) -> HypothesisTest:
        """The test of the model against its constant, or against the absorbed effects.

        As in linearmodels, ``stat`` is an F if the fit is `debiased`, and otherwise a χ².
        """
        self._require_errors("The model's F")
        matrix, null = self._against_the_constant, "all coefficients but the constant are zero"
        matrix = matrix[matrix[:, self._estimate.std_errors != 0].any(axis=1)]  # Others are zeros.
        if not len(matrix):
            return HypothesisTest("Wald test", null, np.nan, np.nan, 0, advice="There are none.")
        results = self
        if self._normalised is not None:  # The test does not depend on which term was dropped.
            results = with_attributes(type(self), {**vars(self), "_estimate": self._normalised})
        test = results._tested(matrix, np.zeros(len(matrix)), null)
        return test._as_f() if self.debiased and self._constant is not None else test

    @property
    def fvalue(self) -> float:
        """Its statistic as an F, under statsmodels' name."""
        test = self.f_statistic
        return test.stat / (test.df or 1) if self._constant is None else test.fvalue

    @property
    def f_pvalue(self) -> float:
        """Its p-value."""
        return self.f_statistic.pval

    def compliers(self, covariates: Any = None) -> pd.DataFrame:
        """The covariates' means among compliers, for one treatment that is 1 or 0.

        See `MRLATEResults.compliers`.
        """
        return compliers_of_2sls(self._design, self._cov_estimator, covariates)

    def wu_hausman(self, variables: Any = None) -> HypothesisTest:
        """Test whether regressors are exogenous, by adding their first-stage residuals.

        It has the fit's covariance. Under ``"unadjusted"`` it is linearmodels' ``wu_hausman``, an
        F, and under another named one its ``wooldridge_regression``.

        Parameters
        ----------
        variables : str or list of str, optional
            The endogenous regressors to test; by default, all.

        Returns
        -------
        HypothesisTest
            With the first one's estimates by OLS and 2SLS in ``table``.
        """
        if self._cov_estimator.options.textbook_rules:
            return super().wu_hausman(variables)
        self._require_errors("The Wu-Hausman test")
        self._require_instruments()
        equation, endog = self._structural_equation(), self._plotted()
        tested = named_regressors(variables, endog) or endog
        return by_regression(equation, self._fit.effect, self._cov_estimator, tested)

    @property
    def _against_the_constant(self) -> Floats:
        """The restrictions (q, k) under which the fitted values are a constant."""
        identity, constant = np.eye(len(self._names)), self._constant
        if constant is None:
            return identity[self._names.get_indexer(self._slopes)]
        if not constant:
            return identity
        multiples = np.array([constant.get(name, 0) for name in self._names])
        first = multiples.nonzero()[0][0]
        identity[:, first] -= multiples / multiples[first]
        return np.delete(identity, first, axis=0)

    @property
    def _slopes(self) -> list[str]:
        constant = _INTERCEPTS if self._constant is None else self._constant
        if constant is not _INTERCEPTS and len(constant) > 1:  # A dummy for every level.
            return [*self._names]
        return [name for name in self._names if name not in constant]

    def _comparison_facts(self) -> dict[str, str]:
        facts = super()._comparison_facts()
        if self._conditional_f is not None:
            facts["First-stage F"] = decimals(self._conditional_f, 1)
        return facts

    @property
    def _is_weak(self) -> bool:
        return super()._is_weak or (self._conditional_f or np.inf) < WEAK_F

    def _remarks_on_errors(self) -> list[str]:
        if self._is_exact:
            return ["The regressors fit the outcome exactly, so there is no error to measure."]
        return super()._remarks_on_errors()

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

    def _arm_means(self, regressors: list[str]) -> dict[str, float]:
        if self._answers is None:
            return arm_means(self._design, regressors)
        kept = self._answers.get(("_arms_of_each_term",), [])
        return next((dict(means) for means in kept if [*means][1:] == regressors), {})

    @remembered
    def _arms_of_each_term(self) -> list[dict[str, float]]:
        controls = self._design.controls
        names = pd.Series(controls.names).groupby([*controls.terms]).agg(list)
        few = [] if self._fit.instruments else [each for each in names if len(each) <= _MOST_ARMS]
        return [*filter(None, map(self._arm_means, few))]

    def _about_params(self) -> str:
        return ""

    @remembered
    def _summary_parts(self) -> tuple[Any, ...]:
        rows = _tables.estimate_rows(self._reported())
        n_exog = len(rows) - self._n_endog
        tables = [self._estimates_table(rows[:n_exog], rows[n_exog:])]
        if self._fit.instruments:
            tables.append(self._first_stage_table(self._first_stages))
        conditional = []
        if self._conditional_f is not None and self._cov_estimator.has_errors:
            conditional.append(("Least conditional F", decimals(self._conditional_f)))
        findings, remarks = self._findings(self._is_weak, *conditional)
        tables += findings
        remarks += self._remarks_on_terms
        if self.cov_type == "wild" and len(self._slopes) < len(self._names):
            remarks.append("The intercept's test is clustered, and not wild.")
        title = "2SLS" if self._fit.instruments else "OLS"
        return self._summary_of(title, [("R-squared", decimals(self.rsquared, 4))], tables, remarks)


def _constant(design: Design, names: Sequence[str]) -> dict[str, float]:
    """The multiples of the reported controls whose sum is one."""
    if design.fixed_effects or not design.intercept:
        return {}
    if not (design.recipe and design.recipe.constant):
        return {names[0]: 1.0}
    return {design.recipe.spelt(name): m for name, m in design.recipe.constant.items() if m}


def _remarks_on_terms(design: Design, kept: Mask) -> Iterator[str]:
    """Where ``params`` differs from what was written, though no warning says so."""
    if design.recipe is None:
        return
    formula = design.recipe.formula
    absent = [*dict.fromkeys(compress(design.controls.terms, left_to_the_effects(design, kept)))]
    absent += [
        name for name in map(term_name, formula.treatment) if name not in design.treatment.terms
    ]
    if absent:
        yield f"Left out, as the controls and effects span them: {listing(absent)}."
    if design.intercept and not (
        formula.intercept or design.recipe.constant or design.fixed_effects
    ):
        yield "An intercept was added to exog. To do without one, use a formula with '0 +'."


# The model.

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

    _is_in_passes = True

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
            ``"y ~ x | effects | d ~ z"`` for 2SLS. The effects are optional, and ``0 +`` or
            ``- 1`` removes the intercept.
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
        equation = StructuralEquation(estimator)
        is_exact = _fits_exactly(equation)
        if design.treatment:
            refuse_own_treatment(estimator.first_stage)
        fit = estimator.fit(cov_estimator)
        normalised = equation.coefficients(fit.effect, fit.cov_estimator)
        if is_exact:  # Its errors, and so its tests, would be those of rounding.
            normalised = normalised._replace(estimate=Estimate(normalised.estimate.values))
        coefficients, unidentified = only_identified(equation, normalised)
        found, conditional = [_dropped_treatment(design)], {}
        if isinstance(fit, TwoStageFit):
            advice = "The estimate may be biased and its interval too narrow."
            if len(design.treatment) > 1:
                conditional = conditional_f(estimator.first_stage, fit)
            if cov_estimator.options.checks and conditional:
                found.append(weak_jointly(conditional, advice))
            elif cov_estimator.options.checks:
                advice += f" {LINEAR.advice(fit)}"
                found.append(weak_instrument(estimator.first_stage, fit, advice))
        estimator.first_stage.rows.stop_caching()
        about_errors = about_the_errors(fit.cov_estimator, normalised.estimate)
        warnings = [*filter(None, found), *fit.warnings, *unidentified, *about_errors]
        remarks = _remarks_on_terms(design, equation.residualizer.kept)
        return LinearIVResults(
            design, fit, warnings, coefficients, normalised, conditional, is_exact, remarks
        )


def _fits_exactly(equation: StructuralEquation) -> bool:
    """Whether the residuals are rounding error. If the effects alone see to that, it is refused."""
    residualized, first_stage = equation.residualized, equation.first_stage
    to_residual = residualized.vector(y=1, d=-equation.effect)
    (floor,) = residualized.floors[residualized.at["y"]]
    if to_residual @ residualized.gram @ to_residual > floor**2:
        return False
    if equation.design.fixed_effects:
        on_effects = first_stage.residualizer.with_controls(lambda block: block.controls[:, :0])
        if on_effects.residualize(lambda block: {"y": block.y}).spanned("y")[0]:
            first_stage.require_outcome_left()
    return True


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
