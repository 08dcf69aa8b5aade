"""The balance test: MR-LATE with each covariate as the outcome should find no effect."""

from functools import partial

import numpy as np

from mrlate._errors import InputError
from mrlate._typing import Floats, Mask
from mrlate.base._findings import HypothesisTest
from mrlate.base._results import tidy
from mrlate.data._columns import Columns
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.late._equations import Equations, products
from mrlate.late._estimator import errors_of, refitted
from mrlate.late._interacted import equations
from mrlate.late._stage import Stage
from mrlate.linear._residualize import Residualizer


def balance_test(stage: Stage, cov_estimator: CovarianceEstimator) -> HypothesisTest:
    """The joint test of all controls that could show an effect."""
    design = stage.design
    if not design.controls and not design.modifiers:
        raise InputError(
            "balance_test() compares the controls between the two groups of compliers, and this "
            "model has none. Add the covariates to the formula. For absorbed effects, compare the "
            "two estimates in the summary."
        )
    tested = testable(stage)
    covariates, treatment_effects = (
        design.controls.select(tested),
        covariate_effects(stage, tested, cov_estimator),
    )
    stat, rank = treatment_effects.wald() if covariates else (0.0, 0)
    pval = cov_estimator.reference(rank, treatment_effects.df).pvalue(stat) if rank else 1.0
    units = min([groups.count for groups in cov_estimator.clusters] or [design.nobs])
    draws = cov_estimator.plan.size if cov_estimator.resamples else units
    if np.isnan(pval) or (rank < len(covariates) and rank >= min(units, draws) - 1):
        stat = pval = np.nan
    return HypothesisTest(
        "Balance test",
        "compliers known to be treated and known to be untreated have the same mean covariates",
        stat,
        pval,
        rank,
        tidy(treatment_effects, list(covariates.names)),
        _advice(treatment_effects, covariates, pval),
    )


def testable(stage: Stage) -> Mask:
    """The controls whose effect is not zero by construction.

    It is zero with no unknown row, and for a control that ``interact=`` covers.
    """
    count = len(stage.design.controls)
    tested = stage.residualizer.kept[:count] & bool(stage.sample.unknown)
    if stage.interacted and tested.any():
        residualizer = Residualizer(stage.rows, stage.modifiers, fixed_effects=[])
        tested &= ~residualizer.residualize(lambda block: {"x": block.controls[:, :count]}).spanned
    return tested


def covariate_effects(stage: Stage, chosen: Mask, cov_estimator: CovarianceEstimator) -> Estimate:
    """The "effect" on each chosen control."""
    if not chosen.any():
        return Estimate(np.empty(0))
    system = _system(chosen, stage)
    averages = system.treatment_effects[:: system.width]
    if cov_estimator.resamples and stage.interacted:
        return refitted(
            averages @ system.values, partial(_refit, chosen), stage.design, cov_estimator
        )
    return errors_of(system, cov_estimator, averages)


def _system(chosen: Mask, stage: Stage) -> Equations:
    columns = np.flatnonzero(chosen)
    means = stage.residualizer.means[columns]
    return equations(stage, products(lambda block: block.controls[:, columns] - means))


def _refit(chosen: Mask, stage: Stage) -> Floats:
    system = _system(chosen, stage)
    return system.treatment_effects[:: system.width] @ system.values


def _advice(treatment_effects: Estimate, covariates: Columns, pval: float) -> str:
    if not covariates:
        return (
            "There is nothing to test: no treatment is unknown, or interact= already covers "
            "every control."
        )
    if np.isnan(pval):
        return (
            f"There are too few clusters or draws to test {len(covariates)} covariates jointly. "
            "Read the table row by row, or test a model with fewer."
        )
    if pval >= 0.05:
        return "There is no evidence, at 5%, that the two groups of compliers differ."
    order = np.argsort(treatment_effects.pvalues)
    worst = [i for i in order if treatment_effects.pvalues[i] < 0.05] or order[:1]
    terms = " + ".join(dict.fromkeys(covariates.terms[i] for i in worst))
    return (
        "The compliers known to be treated differ from those known to be untreated, so the paper's "
        f"estimator is biased if these covariates also shift the outcome. Refit with {terms!r} in "
        "interact= and with adjust=True, and enter each that is continuous as bs(x, df=5)."
    )
