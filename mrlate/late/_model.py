"""The MRLATE model: its two constructors, and the steps of a fit."""

import ast
from dataclasses import replace
from typing import Any

from mrlate._errors import require_flag
from mrlate._formula import Code, callee, parse_formula, parse_modifiers
from mrlate.base._other_libraries import refuse_arguments
from mrlate.data._design import Design
from mrlate.data._frame import from_arrays
from mrlate.data._source import Source
from mrlate.data._terms import caller_scope
from mrlate.data._values import as_numbers
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._options import Options
from mrlate.iv._first_stage import IVData
from mrlate.iv._model import IVModel, source_of
from mrlate.iv._strength import refuse_own_treatment, require_few_dummies
from mrlate.iv._structural import reported_coefficients
from mrlate.late._checks import run_checks
from mrlate.late._estimator import LateEstimator
from mrlate.late._results import MRLATEResults
from mrlate.late._specification import Specification
from mrlate.late._stages import require_one_treatment
from mrlate.streaming._scan import Scan


class MRLATE(IVModel[MRLATEResults]):
    """The local average treatment effect when treatment is missing or uncertain for some rows.

    This is the estimator of Calvi, Lewbel and Tommasi (2022), adjusted for any controls and fixed
    effects. With nothing missing it is 2SLS. The constructor takes the arguments of linearmodels'
    ``IV2SLS``; see also `from_formula`.

    Parameters
    ----------
    dependent : Series or array
        The outcome.
    exog : DataFrame, array or None
        The controls. The model has an intercept whether or not they include one.
    endog : Series, DataFrame or array
        One column of 1, 0 or missing; or two, marking the surely treated and surely untreated.
    instruments : Series, DataFrame or array
        One or more instruments.
    weights : Series or array, optional
        Sampling weights.
    adjust, missing_outcome
        As in `from_formula`.
    """

    _treatment_columns = (1, 2)
    _is_in_passes = True
    _adjust: bool

    def __init__(
        self,
        dependent: Any,
        exog: Any,
        endog: Any,
        instruments: Any,
        *,
        weights: Any = None,
        adjust: bool = True,
        missing_outcome: str = "drop",
        **others: Any,
    ) -> None:
        refuse_arguments(others, MRLATE.__init__)
        self._adjust = require_flag("adjust", adjust)
        formula, frame = from_arrays(dependent, exog, endog, instruments)
        source = Source(self._checked(formula), frame, {}, weights, treatment="partial")
        self._read(replace(source, add_intercept=True, missing_outcome=missing_outcome))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        interact: str | list[str] | None = None,
        drop_singletons: bool = True,
        adjust: bool = True,
        missing_outcome: str = "drop",
        subset: Any = None,
        **others: Any,
    ) -> "MRLATE":
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            ``"y ~ x + [d ~ z] | effects"`` or ``"y ~ x | effects | d ~ z"``, where the effects
            are optional. The treatment is one column of 1, 0 or missing, or ``t_a + t_b``, which
            mark the surely treated and the surely untreated.
        data : DataFrame
            A pandas, polars or pyarrow frame, or a `scan` of larger data. It is not changed.
        weights : str, Series or array, optional
            Sampling weights. Rows with a weight of zero are dropped.
        interact : str or list of str, optional
            Terms, such as ``"age + C(region)"``, that the effect and the chance of being
            observed may vary with. They join the controls.
        drop_singletons : bool, default True
            Whether to drop the rows that are alone in a level of an absorbed effect.
        adjust : bool, default True
            Whether to take the controls and effects out of the outcome first, if there are any and
            some rows are unknown. False gives the paper's estimator, which is biased when they
            also predict being known.
        missing_outcome : {"drop", "keep"}, default "drop"
            ``"keep"`` counts a row with no outcome as one whose treatment is unknown.
        subset : Series or array, optional
            The rows to use: True or False for each, or their labels.

        Returns
        -------
        MRLATE

        Examples
        --------
        >>> from mrlate.datasets import load_401k
        >>> formula = "nettfa ~ 1 + inc + age + marr + fsize + [p401k ~ e401k]"
        >>> MRLATE.from_formula(formula, load_401k()).fit().params.round(4).to_dict()
        {'p401k': 8.4055}
        """
        refuse_arguments(others, cls.from_formula)
        parsed = cls._checked(parse_formula(formula))
        if interact is not None:
            parsed = replace(parsed, modifiers=parse_modifiers(interact))
        source = source_of(
            parsed,
            data,
            caller_scope(),
            subset,
            weights=weights,
            treatment="partial",
            drop_singletons=drop_singletons,
            missing_outcome=missing_outcome,
        )
        if isinstance(data, Scan) and _score_of(source):
            source = replace(source, extras={"score": _score_of(source)}, may_lack=("score",))
        model = cls._from_source(source)
        model._adjust = require_flag("adjust", adjust)
        return model

    def _options(self, cov_type: str | None, clusters: Any, given: dict[str, Any]) -> Options:
        controls = require_flag("controls", given.pop("controls", False))
        options = replace(super()._options(cov_type, clusters, given), controls=controls)
        self._refuse_on_a_scan(options, clusters, bool(self._source.formula.modifiers))
        return options

    def _fit(self, design: Design, cov_estimator: CovarianceEstimator) -> MRLATEResults:
        if cov_estimator.options.checks:
            design = _with_score(design, self._source)
        return fit_design(design, cov_estimator, self._adjust)


def fit_design(design: Design, cov_estimator: CovarianceEstimator, adjust: bool) -> MRLATEResults:
    """Run MR-LATE and its checks on a design."""
    data = IVData(design)
    data.require_varying_outcome()
    has_controls = bool(design.controls or design.modifiers or design.fixed_effects)
    n_spare = design.nobs - len(design.controls) - len(design.instruments) - 2
    adjust = adjust and has_controls and 0 < data.n_unknown < n_spare  # Else it fits exactly.
    estimator = LateEstimator(data, adjust)  # Residualizes, and solves both equations.
    if adjust or not data.n_unknown:  # The effect would then be rounding error.
        estimator.first_stage.require_outcome_left()
    fit = estimator.fit(cov_estimator)  # Adds the errors.
    require_one_treatment(estimator.first_stage, fit.cov_estimator)
    require_few_dummies(estimator.first_stage)
    refuse_own_treatment(estimator.first_stage)
    from_checks, solved = [], None
    if cov_estimator.options.checks:
        specification = Specification(estimator.first_stage, fit.cov_estimator)
        from_checks = run_checks(estimator, fit, specification)
        solved = estimator, specification  # The summary needs much of the same.
    coefficients, about_errors = reported_coefficients(estimator, fit)
    data.rows.stop_caching(but_lasting=True)
    warnings = [*from_checks, *fit.warnings, *about_errors]
    return MRLATEResults(design, fit, warnings, coefficients, solved)


def _with_score(design: Design, source: Source) -> Design:
    """The design with its score, if it has one. A scan's was read with its other columns."""
    name = _score_of(source)
    if not (design.in_memory and name):
        return design
    scores = as_numbers(source.frame.whole.column(name)[design.sample.used], name)
    return replace(design, extras={"score": scores})


def _score_of(source: Source) -> str:
    """The column in a treatment that is written as ``threshold(column, ...)``, or nothing."""
    match Code(source.formula.treatment[0][0]).core:
        case ast.Call(args=[ast.Name(name), *_]) as call if callee(call) == "threshold":
            return name if name in source.frame else ""
    return ""
