"""The Wu-Hausman test of whether the treatment could be taken as exogenous, in two forms."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mrlate._typing import Floats
from mrlate.base._findings import HypothesisTest, wald_test
from mrlate.base._results import tidy
from mrlate.data._design import Design
from mrlate.inference._covariance import BlockInfluence, CovarianceEstimator, Scores
from mrlate.inference._estimate import Estimate
from mrlate.inference._system import (
    directions_of,
    estimate_coefficients,
    estimate_system,
    influence_of,
    unadjusted_covariance,
)
from mrlate.iv._first_stage import FirstStage, IVBlock
from mrlate.iv._structural import StructuralEquation
from mrlate.iv._two_stage import IVEstimator, refitting_design
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.linear._matrices import side_by_side, times
from mrlate.linear._rank import SPANNED, independent

_NAME = "Wu-Hausman test"
_NO_DIFFERENCE = "The two cannot differ, as when the instrument decides the treatment."


def by_regression(
    equation: StructuralEquation,
    effect: Estimate,
    cov_estimator: CovarianceEstimator,
    tested: Sequence[str],
) -> HypothesisTest:
    """Add the ``tested`` regressors' first-stage residuals to the equation, and test those.

    Any other endogenous regressor keeps its instruments. Under unadjusted errors the statistic is
    the classical F, and otherwise Wooldridge's (1995).
    """
    first_stage, design = equation.first_stage, equation.design
    null = f"{' and '.join(tested)} can be taken as exogenous"
    ols = estimate_coefficients(equation.least_squares(), cov_estimator, design.absorbed_parameters)
    first = design.treatment.names.index(tested[0])
    table = pd.concat([tidy(ols[[first]], ["OLS"]), tidy(effect[[first]], ["2SLS"])])
    system = _with_residuals(first_stage, [design.treatment.names.index(n) for n in tested])
    if system is None:
        return HypothesisTest(_NAME, null, np.nan, np.nan, len(tested), table, _NO_DIFFERENCE)
    is_classical = cov_estimator.kind == "unadjusted"
    if is_classical:
        cov_estimator = replace(
            cov_estimator, options=replace(cov_estimator.options, debiased=True)
        )
    added = np.eye(len(system.values))[len(first_stage.endog) :]
    (estimate,) = estimate_system(system, cov_estimator, design.absorbed_parameters, [added])
    scores = None
    if len(added) > 1 and (cov_estimator.clusters or cov_estimator.is_small_sample):
        scores = Scores(influence_of(system, added).of_block, directions_of(system, added))
    test = wald_test(estimate, np.zeros(len(added)), cov_estimator, _NAME, null, scores)
    return replace(test, stat=test.fvalue if is_classical else test.stat, table=table)


def _with_residuals(first_stage: FirstStage, tested: list[int]) -> LinearSystem | None:
    """The equation with those of their residuals that add something; None if none does."""
    residualized, endog = first_stage.residualized, first_stage.endog
    to_residuals = np.column_stack(
        [residualized.vector(**{endog[j]: 1}, z=-first_stage.coefficients[:, j]) for j in tested]
    )

    def residuals(block: IVBlock) -> Floats:
        return times(residualized.values(block), to_residuals)

    floors = 10 * SPANNED * residualized.lengths[residualized.positions(endog)][tested]
    kept, _ = independent(first_stage.rows, residuals, first_stage.residualizer.weights_of, floors)
    if not kept.any():
        return None
    columns = residualized.joined(lambda block: {"v": residuals(block)[:, kept]})
    regressors = (*endog, "v")
    instruments = regressors if len(tested) == len(endog) else ("z", "v")
    return LinearSystem(columns, [Equation("y", regressors, instruments)])


def by_contrast(
    equation: StructuralEquation,
    effect: Estimate,
    cov_estimator: CovarianceEstimator,
    labels: Sequence[str],
) -> HypothesisTest:
    """Test that OLS on the known rows equals the estimate. ``labels`` names the two."""
    width = len(equation.effect)
    both = _ols_and_iv(equation, cov_estimator)
    difference = both.combined(np.hstack([np.eye(width), -np.eye(width)]))
    stat, rank = difference.wald()
    reference, advice = cov_estimator.reference(width, difference.df), ""
    if rank < width or not (difference.std_errors > 1e-7 * both.std_errors[width:]).all():
        stat = np.nan
        advice = _NO_DIFFERENCE
    null = "the treatment is exogenous: OLS on the rows where it is known equals the estimate"
    shown = both[[0]], both[[width]]
    if cov_estimator.is_small_sample:  # As the summary and alternatives() have them.
        shown = estimate_coefficients(equation.least_squares(), cov_estimator, 0)[:1], effect[:1]
    table = pd.concat(tidy(each, [label]) for each, label in zip(shown, labels, strict=True))
    return HypothesisTest._of(_NAME, null, stat, reference, table=table, advice=advice)


def _ols_and_iv(equation: StructuralEquation, cov_estimator: CovarianceEstimator) -> Estimate:
    """The k coefficients by OLS and then the k by IV, with their joint covariance."""
    estimator, ols = equation.estimator, equation.least_squares()
    values = np.append(ols.values, equation.effect)
    is_classical = cov_estimator.kind == "unadjusted" and not estimator.n_unknown
    if not (is_classical or cov_estimator.resamples):
        cov_estimator = cov_estimator.for_checks

    def influence() -> BlockInfluence:
        on_ols, on_iv = ols.influence(np.eye(len(ols.values))), estimator.influence().of_block

        def of_block(block: IVBlock) -> Floats:
            moving = equation.regressors.influence_on_fit(block, on_iv(block))
            return side_by_side([on_ols(block), moving], len(block))

        return BlockInfluence(equation.rows, of_block)

    def unadjusted() -> Floats:
        columns = equation.residualized.joined(lambda block: {"z": equation.first_stage.z(block)})
        system = LinearSystem(columns, [Equation("y", "d", "d"), Equation("y", "d", "z")])
        return unadjusted_covariance(system, np.eye(len(values)))

    refit = partial(_both_on, estimator.constructor)
    return cov_estimator.estimate(
        values,
        n_params=estimator.n_params,
        influence=influence,
        unadjusted=unadjusted,
        replicators=[refitting_design(equation.design, refit, len(values))],
    )


def _both_on(constructor: Callable[[Design], IVEstimator], design: Design) -> Floats:
    equation = StructuralEquation(constructor(design))
    return np.append(equation.least_squares().values, equation.effect)
