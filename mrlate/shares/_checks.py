"""Checks of the data and of the fitted Engel curves."""

from collections.abc import Iterator

import numpy as np

from mrlate._errors import InputError, counted, listing
from mrlate._typing import Floats, Mask
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.data import _rank
from mrlate.data._design import Design
from mrlate.data._rank import Basis
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._statistics import WEAK_F, f_statistic
from mrlate.inference._system import estimate_system
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.linear._matrices import lengths
from mrlate.linear._rank import SPANNED
from mrlate.linear._residualize import Residualizer, independent_columns

# What expenditure, budget shares and resource shares must look like.


def require_slopes(design: Design, basis: Basis, logs: Floats, width: int) -> None:
    """Refuse expenditure that does not vary apart from the first ``width`` covariates."""
    _rank.require_variation(design.extras["expenditure"], "argument", "expenditure")
    residualizer = basis.residualizer
    products = basis.values[:, :width] * (logs - logs.mean())[:, None]
    residuals = residualizer.residuals(products)
    _rank.refuse_spanned(residualizer, logs, residuals[:, 0], "log of", "expenditure")
    kept = independent_columns(
        residuals, design.weights, SPANNED * lengths(products, design.weights)
    )
    if not kept.all():
        raise InputError(
            f"Expenditure does not vary enough within {basis.names[kept.argmin()]!r} to give its "
            "Engel curves a slope. Leave that term out, or merge its rare categories."
        )


def require_distinct_budgets(design: Design, basis: Basis, logs: Floats) -> None:
    """Refuse budget shares whose covariance is singular."""
    outcome, weights = design.outcome, design.weights
    residuals = basis.residualizer.residuals(logs, outcome.values)
    for name, budget, residual in zip(
        outcome.names, outcome.values.T, residuals.T[1:], strict=True
    ):
        _rank.refuse_spanned(basis.residualizer, budget, residual, "budget share", name)
    kept = independent_columns(residuals, weights, 10 * SPANNED * lengths(residuals, weights))[1:]
    if kept.any() and not kept.all():  # If none is kept, the curves fit perfectly.
        raise InputError(
            f"The budget share {listing(outcome.select(~kept).names)} is determined by the others, "
            "as when they sum to one. Each must be one member's own good, as a share of the "
            "household's total expenditure."
        )


def refuse_amounts(design: Design) -> None:
    """Refuse budget shares that are too large to be percentages."""
    outcome = design.outcome
    total = outcome.values.sum(axis=1).mean()
    if total > 100:
        raise InputError(
            f"The budget shares {listing(outcome.names)} sum to {total:,.0f} on average, so they "
            "are neither fractions nor percentages. If they are amounts of money, divide them by "
            "total expenditure; if some values are codes for a missing answer, set those to NaN."
        )


def budget_warnings(design: Design) -> Iterator[WarningText]:
    outcome = design.outcome
    means, largest = outcome.values.mean(axis=0), outcome.values.max(axis=0)
    zeros = (outcome.values == 0).mean(axis=0)
    if largest.min() <= 1 < largest.max() and means.max() > 30 * means.min() > 0:
        yield WarningText(
            "budget-units",
            AssumptionWarning,
            "Some budget shares look like fractions and some like percentages. Use one.",
        )
    if zeros.max() > 0.5:
        counts = ", ".join(f"{s:.0%} of {n!r}" for n, s in zip(outcome.names, zeros, strict=True))
        yield WarningText(
            "budget-zeros",
            AssumptionWarning,
            f"Most of a budget share is zero ({counts}). The slopes then mostly reflect how "
            "often households buy, and a purchase raises measured expenditure, so the resource "
            "shares may not mean what the model says.",
        )


def outside(shares: Floats) -> Mask:
    """Which rows of (n, members) have a share that is not strictly between 0 and 1."""
    return (shares.min(axis=1) <= 0) | (shares.max(axis=1) >= 1)


def outside_warnings(shares: Floats, what: str) -> Iterator[WarningText]:
    """Count the rows whose shares are not shares."""
    count = int(outside(shares).sum())
    if count:
        yield WarningText(
            "share-out-of-range",
            AssumptionWarning,
            f"In {count:,} of {counted(len(shares), 'row')}, a {what} resource share is outside "
            "(0, 1), where the model has no meaning. They are left as they are.",
        )


# Whether the Engel curves slope. Flat ones say nothing about how resources are shared.


def linear_slopes(
    budget: Floats, logs: Floats, residualizer: Residualizer, cov_estimator: CovarianceEstimator
) -> Estimate:
    """Each budget share's OLS slope in ln M, then their sum, which is β as the R sum to one.

    ``budget`` is (nobs, members), and ``logs`` (nobs,).

    All households get one slope. A joint test of slopes that vary with the covariates would reject
    flat curves whenever a category is rare or the clusters are few.
    """
    members = budget.shape[1]
    system = LinearSystem(
        residualizer.residualize_arrays(log=logs, budget=budget), [Equation("budget", "log", "log")]
    )
    each_and_sum = np.vstack([np.eye(members), np.ones(members)])
    return estimate_system(system, cov_estimator, 1, [each_and_sum])[0]


def flatness_warnings(slopes: Estimate) -> Iterator[WarningText]:
    """Warn unless the summed slope is clearly not zero."""
    strength = f_statistic(slopes[-1])
    if strength < WEAK_F:
        yield WarningText(
            "flat-engel-curves",
            AssumptionWarning,
            f"The Engel curves are nearly flat (F is {strength:.1f}, below {WEAK_F:g}), so the "
            "resource shares are weakly identified, and neither they nor their errors can be "
            "trusted. Look for a good whose budget share changes with expenditure.",
        )
