"""From a design to the coefficients of the Engel curves, in the user's units."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from mrlate._errors import EstimationError
from mrlate._stored._state import Migrated
from mrlate._typing import Floats, Integers, Mask
from mrlate._warnings import WarningText
from mrlate.data import _rank
from mrlate.data._design import Design
from mrlate.data._rank import Basis
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._reliability import about_the_errors
from mrlate.inference._resampling import refitting
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import cross_product
from mrlate.shares._checks import (
    budget_warnings,
    flatness_warnings,
    linear_slopes,
    outside_warnings,
    refuse_amounts,
    require_distinct_budgets,
    require_slopes,
)
from mrlate.shares._curves import Curves, Point


@dataclass(frozen=True)
class SharesFit(Migrated):
    """What one fit yields.

    Attributes
    ----------
    coefficients : Estimate
        For each function in turn, those of ``terms``. Only the shares have the last ``factors``.
    kept : array of bool
        Which of the formula's columns are among ``terms``.
    shares : (nobs, members) array
        The fitted resource shares.
    binned : (bins, 1 + 2 × members) array or None
        By bin of expenditure, the means of its log, of the budget shares and of their fits.
    """

    coefficients: Estimate
    terms: tuple[str, ...]
    kept: Mask
    shares: Floats
    weights: Floats | None
    slopes: Estimate
    cov_estimator: CovarianceEstimator
    warnings: tuple[WarningText, ...]
    factors: int = 0
    binned: Floats | None = None


def estimate(
    design: Design, cov_estimator: CovarianceEstimator, factor_terms: Collection[str]
) -> SharesFit:
    """Fit ResourceShares. The distribution factors' terms are the last of the controls."""
    basis, budget = Basis(design.controls, design.weights), design.outcome.values
    members, width = budget.shape[1], len(basis.names)
    factors = sum(
        term in factor_terms for term in compress(design.controls.terms, basis.residualizer.kept)
    )
    n_params = parameters_per_equation(members, width, factors)
    _rank.require_rows(design.nobs, n_params + members)
    logs = np.log(design.extras["expenditure"])
    refuse_amounts(design)
    require_slopes(design, basis, logs, width - factors)
    require_distinct_budgets(design, basis, logs)
    weights = design.normalised_weights
    # Work in units that are the same for fractions and percentages, and for any currency.
    scale = float(np.sqrt(np.mean(weights @ budget**2)))
    centre = weights @ logs
    curves = Curves(budget / scale, logs - centre, basis.values, weights, factors)
    units = np.diag([1.0] * (members - 1) + [scale] * (members + 1))
    units[members - 1 : -1, -1] = -scale * centre
    # The basis is triangular, so a function without the factors has none in either units.
    free = curves.free.ravel()
    units = np.kron(units, basis.to_columns)[np.ix_(free, free)]

    def slope_scores() -> Floats:
        return curves.log_expenditure * budget.sum(axis=1)

    cov_estimator = cov_estimator.with_bandwidth(slope_scores)
    cov_estimator = cov_estimator.with_effective_clusters(design.rows(fixed_effects=False))
    for_slopes = cov_estimator if cov_estimator.has_errors else cov_estimator.analytic
    slopes = linear_slopes(budget, logs, basis.residualizer, for_slopes)
    try:
        best = _best(curves)
        influence, bread = curves.influence(best)
    except EstimationError as error:
        advice = next(flatness_warnings(slopes), "Use fewer covariates, and look for outliers.")
        raise EstimationError(f"{error} {advice}") from None

    def unadjusted() -> Floats:
        return units @ bread @ units.T / design.nobs

    values = units @ best.coefficients[curves.free]
    coefficients = cov_estimator.estimate(
        values,
        n_params=n_params,
        influence=influence @ units.T,
        unadjusted=unadjusted,
        replicators=[refitting(_Refit(curves, best.coefficients, units), len(values))],
    )
    warnings = [*design.warnings, *basis.warnings]
    if cov_estimator.options.checks:
        warnings += budget_warnings(design)
        warnings += flatness_warnings(slopes)
        warnings += outside_warnings(best.shares, "fitted")
    return SharesFit(
        coefficients=coefficients,
        terms=basis.names,
        kept=basis.residualizer.kept,
        shares=best.shares,
        weights=design.weights,
        slopes=slopes,
        cov_estimator=cov_estimator,
        warnings=(*warnings, *about_the_errors(cov_estimator, coefficients)),
        factors=factors,
        binned=_binned(logs, np.hstack([budget, budget - scale * best.residuals]), weights),
    )


def parameters_per_equation(members: int, width: int, factors: int) -> int:
    """K, for the small-sample correction: all parameters over the equations, rounded up."""
    return 2 * width - factors * (members + 1) // members


def _binned(logs: Floats, values: Floats, weights: Floats) -> Floats:
    """The means (bins, 1 + m) of ``logs`` and ``values`` (nobs, m) in up to 20 equal bins."""
    edges = np.quantile(logs, np.linspace(0, 1, np.clip(len(logs) // 25, 2, 20) + 1)[1:-1])
    bins = Groups.from_codes("bin", np.searchsorted(edges, logs, side="right"))
    totals = bins.sums(np.column_stack([logs, values]) * weights[:, None])
    means = totals / bins.sums(weights)[:, None]
    return means[np.argsort(means[:, 0])]


def _best(curves: Curves) -> Point:
    """Least squares from each start, then iterated SUR from the better minimum."""
    plain = replace(curves, ridge=1.0)
    minima, failures = [], []
    for start in curves.starts():
        try:
            minima.append(plain.minimise(start, tolerance=1e-14))
        except EstimationError as error:
            failures.append(error)
    if not minima:
        raise failures[0]
    return curves.minimise(min(minima, key=lambda point: point.objective).coefficients)


@dataclass(frozen=True)
class _Refit:
    """Gives the free coefficients, in the user's units, for a draw's frequency weights (nobs,)."""

    curves: Curves
    start: Floats
    units: Floats

    def __call__(self, frequency_weights: Integers) -> Floats:
        rows, curves = frequency_weights > 0, self.curves
        weights: Floats = curves.weights[rows] * frequency_weights[rows]
        columns, weights = curves.columns[rows], weights / weights.sum()
        if np.linalg.eigvalsh(cross_product(columns, weights))[0] < 1e-10:
            raise EstimationError("The draw lacks a category.")
        drawn = Curves(
            curves.budget[rows], curves.log_expenditure[rows], columns, weights, curves.factors
        )
        return self.units @ drawn.minimise(self.start).coefficients[curves.free]
