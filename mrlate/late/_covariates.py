"""The balance test: MR-LATE with each covariate as the outcome should find no effect."""

from functools import partial

import numpy as np

from mrlate._errors import InputError
from mrlate._typing import Floats, Mask
from mrlate.base._findings import HypothesisTest
from mrlate.base._results import tidy
from mrlate.data._coding import Columns
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._system import estimate_system
from mrlate.iv._first_stage import IVData
from mrlate.iv._two_stage import refitting_design
from mrlate.late._equations import Equations, LateFirstStage, products
from mrlate.late._interacted import solve_equations
from mrlate.linear._residualize import Residualizer


def balance_test(first_stage: LateFirstStage, cov_estimator: CovarianceEstimator) -> HypothesisTest:
    """The joint test of all controls that could show an effect."""
    design = first_stage.design
    if not design.controls and not design.modifiers:
        raise InputError(
            "balance_test() compares the controls between the two groups of compliers, and this "
            "model has none. Add the covariates to the formula. For absorbed effects, compare the "
            "two MR-LATE rows of alternatives()."
        )
    tested = testable(first_stage)
    covariates = design.controls.select(tested)
    gaps = covariate_effects(first_stage, tested, cov_estimator)
    stat, rank = gaps.wald() if covariates else (0.0, 0)
    reference = cov_estimator.reference(rank, gaps.df) if rank else None
    pval = reference.pvalue(stat) if reference else 1.0
    units = cov_estimator.fewest_clusters or design.nobs
    draws = units if gaps.draws is None else len(gaps.draws)
    if np.isnan(pval) or (rank < len(covariates) and rank >= min(units, draws) - 1):
        stat, pval, reference = np.nan, np.nan, None
    name = "Balance test"
    null = "compliers known to be treated and known to be untreated have the same mean covariates"
    table, advice = tidy(gaps, list(covariates.names)), _advice(gaps, covariates, pval)
    if reference:
        return HypothesisTest._of(name, null, stat, reference, table=table, advice=advice)
    return HypothesisTest(name, null, stat, pval, rank, table, advice)


def testable(first_stage: LateFirstStage) -> Mask:
    """The controls whose effect is not zero by construction.

    It is zero with no unknown row, and for a control that ``interact=`` covers.
    """
    count = len(first_stage.design.controls)
    tested = first_stage.residualizer.kept[:count] & bool(first_stage.data.n_unknown)
    if first_stage.interacted and tested.any():
        on_modifiers = Residualizer(first_stage.rows, first_stage.modifiers, fixed_effects=[])
        controls = on_modifiers.residualize(lambda block: {"x": block.controls[:, :count]})
        tested &= ~controls.spanned("x")
    return tested


def covariate_effects(
    first_stage: LateFirstStage, chosen: Mask, cov_estimator: CovarianceEstimator
) -> Estimate:
    """The "effect" on each chosen control."""
    if not chosen.any():
        return Estimate(np.empty(0))
    design, system = first_stage.design, _system(chosen, first_stage)
    averages, refit = system.treatment_effects[:: system.width], None
    if first_stage.interacted:
        refit = refitting_design(design, partial(_refit, chosen), len(averages))
    n_absorbed = design.absorbed_parameters
    return estimate_system(system, cov_estimator, n_absorbed, [averages], refit=refit)[0]


def _system(chosen: Mask, first_stage: LateFirstStage) -> Equations:
    columns = np.flatnonzero(chosen)
    means = first_stage.residualizer.means[columns]
    return solve_equations(first_stage, products(lambda block: block.controls[:, columns] - means))


def _refit(chosen: Mask, design: Design) -> Floats:
    system = _system(chosen, LateFirstStage(IVData(design)))
    return system.treatment_effects[:: system.width] @ system.values


def _advice(gaps: Estimate, covariates: Columns, pval: float) -> str:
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
    order = np.argsort(gaps.pvalues)
    worst = [i for i in order if gaps.pvalues[i] < 0.05] or order[:1]
    terms = " + ".join(dict.fromkeys(covariates.terms[i] for i in worst))
    return (
        "The compliers known to be treated differ from those known to be untreated, so the "
        f"estimate is biased if these covariates also shift the outcome. Refit with {terms!r} in "
        "interact=, and enter each that is continuous as bs(x, df=5)."
    )
