"""MR-LATE with covariates as its outcomes: the balance test, and who the compliers are."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError
from mrlate._typing import Floats, Mask
from mrlate._warnings import warn
from mrlate.base._findings import HypothesisTest
from mrlate.base._results import tidy
from mrlate.data import _values
from mrlate.data._coding import Columns
from mrlate.data._design import Design
from mrlate.data._frame import Frame, split_columns
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._system import estimate_system
from mrlate.iv._first_stage import IVBlock, IVData
from mrlate.iv._two_stage import refitting_design
from mrlate.late._equations import Equations, LateFirstStage, products
from mrlate.late._interacted import solve_equations
from mrlate.linear._residualize import Residualizer
from mrlate.report._tables import for_print

# The balance test: MR-LATE with each covariate as the outcome should find no effect.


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


# The table of who the compliers are.

_HEADINGS = {
    "treated_std_error": "Std. err.",
    "untreated_std_error": "Std. err.",
    "pvalue": "p-value",
    "nobs": "N",
}
_COMPLIERS = (
    "Means among the compliers known to be treated, and known to be untreated. The p-value tests "
    "that the two are equal; they differ if it is below 0.05."
)


def compliers(
    first_stage: LateFirstStage, cov_estimator: CovarianceEstimator, given: Any
) -> pd.DataFrame:
    """λa and λb with each covariate as the outcome, beside its mean under the weights w·z̃²."""
    if given is None:
        return for_print(_means(first_stage, cov_estimator, None), _COMPLIERS, _HEADINGS)
    design, read = first_stage.design, _read(given, first_stage.design)
    has_gaps = np.isnan(read.values.sum(axis=0))
    tables = [] if has_gaps.all() else [_means(first_stage, cov_estimator, read.select(~has_gaps))]
    for number in np.flatnonzero(has_gaps):
        some = design.resampled(~np.isnan(read.values[:, number]))
        rows, on_some = some.sample.used[design.sample.used], LateFirstStage(IVData(some))
        column = read.select(np.arange(len(read)) == number).take(rows)
        means = _means(on_some, CovarianceEstimator.on(some, cov_estimator.options), column)
        tables.append(means.assign(nobs=some.nobs))
    table = pd.concat(tables).loc[list(read.names)]
    if has_gaps.any():
        table["nobs"] = table["nobs"].fillna(design.nobs).astype(int)
    return for_print(table, _COMPLIERS, _HEADINGS)


def _means(
    first_stage: LateFirstStage, cov_estimator: CovarianceEstimator, read: Columns | None
) -> pd.DataFrame:
    """The table for some complete columns, or else for the controls."""
    names = first_stage.data.control_names if read is None else read.names
    if not names:
        raise InputError(
            "compliers() describes the controls, and this model has none. Pass the covariates, as "
            "in compliers(data[['age', 'male']])."
        )

    def covariates(block: IVBlock) -> Floats:
        return block.controls if read is None else read.values[block.rows]

    def sums(block: IVBlock) -> tuple[Floats, float]:
        weights = block.w * np.square(first_stage.fitted(block) @ [1, -1])
        return weights @ covariates(block), weights.sum()

    everyone = np.divide(*first_stage.rows.total(sums))
    system = Equations(first_stage, products(lambda block: covariates(block) - everyone))
    parts = [system.treated, system.untreated, system.treatment_effects]
    n_absorbed = first_stage.design.absorbed_parameters
    treated, untreated, gap = estimate_system(system, cov_estimator, n_absorbed, parts)
    # With nothing unknown, a control's two means are one number, apart from rounding.
    squares = first_stage.rows.total(
        lambda block: np.square(covariates(block) - everyone).sum(axis=0)
    )
    can_differ = np.hypot(gap.values, gap.std_errors) > 1e-7 * np.sqrt(
        squares / first_stage.rows.nobs
    )
    pvalues = np.where(can_differ, gap.pvalues, np.nan)
    table = {
        "everyone": everyone,
        "treated_compliers": treated.values + everyone,
        "treated_std_error": treated.std_errors,
        "untreated_compliers": untreated.values + everyone,
        "untreated_std_error": untreated.std_errors,
        "pvalue": pvalues,
        "differ": pvalues < 0.05,
    }
    return pd.DataFrame(table, list(names))


def _read(given: Any, design: Design) -> Columns:
    """The caller's covariates on the rows in use, matched as weights are."""
    if isinstance(given, str) or (isinstance(given, list) and all(map(np.isscalar, given))):
        raise InputError("Results do not hold the frame, so pass columns: compliers(data[names]).")
    rows, used = Frame(pd.DataFrame(index=design.sample.index)), design.sample.used
    labelled, found = isinstance(given, pd.Series | pd.DataFrame), {}
    for number, column in enumerate(split_columns(given, "covariates")):
        name = f"covariate {number}" if column.name is None else str(column.name)
        aligned = rows.aligned(column if labelled else column.array, name)
        values = _values.as_numbers(_values.normalise(aligned[used]), name)
        if np.isnan(values).all():
            raise InputError(f"{name!r} is missing in every row of the fit. Leave it out.")
        found[name] = _values.require_finite(values, name)
        for note in _values.about_numbers(values, name):
            warn(note)
    return Columns.stack(found, design.nobs)
