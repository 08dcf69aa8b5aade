"""The Wu-Hausman test: whether least squares on the known rows equals the IV estimate."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from mrlate._typing import Floats
from mrlate.base._findings import HypothesisTest
from mrlate.base._results import tidy
from mrlate.data._design import Design
from mrlate.inference._covariance import BlockInfluence, CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._system import estimate_coefficients, unadjusted_covariance
from mrlate.iv._data import IVBlock
from mrlate.iv._estimator import IVEstimator, refitting_design
from mrlate.iv._structural import StructuralEquation
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.linear._matrices import side_by_side


def wu_hausman(
    equation: StructuralEquation,
    effect: Estimate,
    cov_estimator: CovarianceEstimator,
    labels: Sequence[str],
) -> HypothesisTest:
    """The test. Its table has the first coefficient by OLS and by IV, under those ``labels``."""
    width = len(equation.effect)
    both = _ols_and_iv(equation, cov_estimator)
    difference = both.combined(np.hstack([np.eye(width), -np.eye(width)]))
    stat, rank = difference.wald()
    reference, advice = cov_estimator.reference(width, difference.df), ""
    if rank < width or not (difference.std_errors > 1e-7 * both.std_errors[width:]).all():
        stat = np.nan
        advice = "The two cannot differ, as when the instrument decides the treatment."
    null = "the treatment is exogenous: OLS on the rows where it is known equals the estimate"
    shown = both[[0]], both[[width]]
    if cov_estimator.is_small_sample:  # As the summary and alternatives() have them.
        shown = estimate_coefficients(equation.least_squares(), cov_estimator, 0)[:1], effect[:1]
    table = pd.concat(tidy(each, [label]) for each, label in zip(shown, labels, strict=True))
    return HypothesisTest._of("Wu-Hausman test", null, stat, reference, table=table, advice=advice)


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

    refit = partial(_refit, estimator.constructor)
    return cov_estimator.estimate(
        values,
        n_params=estimator.n_params,
        influence=influence,
        unadjusted=unadjusted,
        replicators=[refitting_design(equation.design, refit, len(values))],
    )


def _refit(constructor: Callable[[Design], IVEstimator], design: Design) -> Floats:
    equation = StructuralEquation(constructor(design))
    return np.append(equation.least_squares().values, equation.effect)
