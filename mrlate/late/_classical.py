"""The reduced form, and the two tests that follow every 2SLS: exogeneity and overidentification."""

from functools import partial

import numpy as np

from mrlate._errors import EstimationError
from mrlate._typing import Floats
from mrlate.base._findings import HypothesisTest
from mrlate.base._results import tidy
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._linear import with_errors
from mrlate.inference._wild_draws import with_wild_tests
from mrlate.late._anderson_rubin import AndersonRubin, reduced_forms
from mrlate.late._estimator import refitted, solve
from mrlate.late._regression import Regression
from mrlate.late._stage import Part, Sample, Stage, rows_with_outcome
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.linear._matrices import side_by_side

_OLS = Equation("y", "t", "t")


def reduced_form(
    design: Design, cov_estimator: CovarianceEstimator
) -> tuple[Estimate, tuple[str, ...]]:
    """The instruments' coefficients for Y on all rows that have one, and their names."""
    if not (sample := Sample(design)).complete:
        design = design.where(rows_with_outcome)
        sample, cov_estimator = (
            Sample(design),
            CovarianceEstimator.on(design, cov_estimator.options),
        )
    stage = Stage(sample)
    system = LinearSystem(stage.residualized, [Equation("y", "z", "z")])
    found = with_errors(system, cov_estimator, design.absorbed_parameters)
    return with_wild_tests(
        found, system, np.eye(len(found.values)), cov_estimator
    ), stage.instruments


def wu_hausman(
    regression: Regression, cov_estimator: CovarianceEstimator, adjust: bool
) -> HypothesisTest:
    """Whether least squares on the known rows equals the estimate."""
    width = len(regression.effect)
    both = _ols_and_effect(regression, cov_estimator, adjust)
    difference = both.combined(np.hstack([np.eye(width), -np.eye(width)]))
    stat, rank = difference.wald()
    pval, advice = cov_estimator.reference(width, difference.df).pvalue(stat), ""
    if rank < width or not (difference.std_errors > 1e-7 * both.std_errors[width:]).all():
        stat = pval = np.nan
        advice = "The two cannot differ, as when the instrument decides the treatment."
    null = "the treatment is exogenous: OLS on the rows where it is known equals the estimate"
    table = tidy(both[[0, width]], ["OLS, complete cases", "MR-LATE"])
    return HypothesisTest("Wu-Hausman test", null, stat, pval, width, table, advice)


def sargan(stage: Stage, cov_estimator: CovarianceEstimator, adjust: bool) -> HypothesisTest:
    """The Anderson-Rubin statistic at the effect that makes it least."""
    name, null = "Test of overidentification", "every instrument is valid, and finds one effect"
    count = len(stage.instruments) - 1
    for applies, reason in (
        (count, "It needs more than one instrument."),
        (not stage.interacted, "It is not available with interact=. Fit without it."),
        (cov_estimator.kind != "none", "It needs errors. Fit with another cov_type than 'none'."),
    ):
        if not applies:
            return HypothesisTest(name, null, np.nan, np.nan, count, advice=reason)
    if cov_estimator.clusters and not cov_estimator.resamples:
        cov_estimator = cov_estimator.for_checks
    try:
        test = AndersonRubin(reduced_forms(stage, cov_estimator, adjust))
    except EstimationError as error:
        return HypothesisTest(name, null, np.nan, np.nan, count, advice=str(error))
    stat = test.least()
    return HypothesisTest(
        name, null, stat, cov_estimator.reference(count, test.df).pvalue(stat), count
    )


def _ols_and_effect(
    regression: Regression, cov_estimator: CovarianceEstimator, adjust: bool
) -> Estimate:
    stage, design = regression.stage, regression.design
    ols = LinearSystem(regression.residualized, [_OLS])
    values = np.append(ols.values, regression.effect)
    if cov_estimator.resamples:
        return refitted(values, partial(_refit, adjust), design, cov_estimator)
    if cov_estimator.kind == "unadjusted" and not stage.sample.unknown:
        system = LinearSystem(
            stage.residualized, [Equation("y", "ta", "ta"), Equation("y", "ta", "z")]
        )
        return with_errors(system, cov_estimator, design.absorbed_parameters)
    own = ols.influence()

    def influence(block: Part) -> Floats:
        return side_by_side([own(block), regression.effect_influence(block)[1]], len(block))

    n_params = stage.n_params + len(regression.effect) - 1
    return cov_estimator.for_checks.from_pass(values, stage.rows, influence, n_params)


def _refit(adjust: bool, stage: Stage) -> Floats:
    regression = Regression(solve(stage, adjust))
    return np.append(LinearSystem(regression.residualized, [_OLS]).values, regression.effect)
