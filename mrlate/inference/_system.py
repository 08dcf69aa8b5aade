"""Errors for a system of 2SLS equations. In shapes, c is the number of its coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrlate._typing import Floats
from mrlate.inference._covariance import BlockInfluence, CovarianceEstimator
from mrlate.inference._directions import Directions, orthonormal
from mrlate.inference._estimate import Estimate, Wild
from mrlate.inference._resampling import (
    Replicator,
    ResampledCrossProducts,
    ResamplingPlan,
    resampled_cross_products,
)
from mrlate.inference._wild_draws import wild_tests
from mrlate.linear._iv import LinearSystem, Positions, solve
from mrlate.linear._rank import estimable, slopes_on_leading
from mrlate.linear._residualize import Residualized


def estimate_system(
    system: LinearSystem,
    cov_estimator: CovarianceEstimator,
    n_absorbed: int,
    parts: Sequence[Floats],
    *,
    wild: bool = False,
    refit: Callable[[ResamplingPlan], Replicator] | None = None,
) -> list[Estimate]:
    """Combinations of a system's coefficients with their covariance, all from one pass.

    They are formed row by row, which keeps the digits of a small difference between two noisy
    coefficients. Each equation has its own K, and each part its own degrees of freedom.

    Parameters
    ----------
    n_absorbed : int
        What the intercept and the fixed effects add to K.
    parts : list of (k, c) array
        For each `Estimate` to return, the combinations that are in it.
    wild : bool
        Whether the first part gets tests under the wild bootstrap. The rest are then clustered.
    refit : callable, optional
        Repeats the first part, if a draw does more to it than weight the system's rows afresh.
    """
    combinations = np.vstack(parts)
    if cov_estimator.is_small_sample and len(parts) > 1 and not _share_a_span(system, parts):
        return [estimate_system(system, cov_estimator, n_absorbed, [part])[0] for part in parts]
    by_coefficient = system.sizes + system.residualized.residualizer.rank + n_absorbed
    n_params = (by_coefficient * (combinations != 0)).max(axis=1)
    reweighted = parts if refit is None else parts[1:]
    replicators = [] if refit is None else [refit]
    if reweighted:
        replicators.append(partial(_Reweighted.of, system, np.vstack(reweighted)))

    def tests(clustered: Estimate) -> tuple[Wild | None, ...]:
        if not wild:
            return ()
        tested = wild_tests(clustered[: len(parts[0])], system, parts[0], cov_estimator)
        return tested + (None,) * (len(combinations) - len(tested))

    joint = cov_estimator.estimate(
        Estimate(system.values).combined(combinations).values,
        n_params=n_params,
        influence=partial(influence_of, system, combinations),
        directions=partial(directions_of, system, combinations),
        unadjusted=partial(unadjusted_covariance, system, combinations),
        replicators=replicators,
        wild_tests=tests,
    )
    estimates, start = [], 0
    for part in parts:
        estimate = joint if len(parts) == 1 else joint[start : start + len(part)]
        if estimate.own_df is None:
            estimate = replace(estimate, df=cov_estimator.degrees_of_freedom(n_params[start]))
        estimates.append(replace(estimate, wild=() if start else estimate.wild))
        start += len(part)
    return estimates


def estimate_coefficients(
    system: LinearSystem, cov_estimator: CovarianceEstimator, n_absorbed: int, *, wild: bool = False
) -> Estimate:
    """`estimate_system` for all the coefficients as they are."""
    every = np.eye(len(system.values))
    return estimate_system(system, cov_estimator, n_absorbed, [every], wild=wild)[0]


def influence_of(system: LinearSystem, combinations: Floats) -> BlockInfluence:
    """Each row's influence on combinations (k, c) of the coefficients."""
    return BlockInfluence(system.residualized.residualizer.rows, system.influence(combinations))


def directions_of(system: LinearSystem, combinations: Floats) -> Directions:
    """Their directions, in the span of the controls and of their equations' fitted instruments."""
    residualized, span = system.residualized, _span(system, combinations)
    residualizer = residualized.residualizer
    on_span = span.T @ residualized.gram @ np.nan_to_num(system.directions) @ combinations.T
    loadings = np.vstack([np.zeros((1 + residualizer.rank, len(combinations))), on_span])
    return Directions(
        residualizer, residualizer.rows.cached(residualized.combinations(span)), loadings
    )


def _span(system: LinearSystem, combinations: Floats) -> Floats:
    """An orthonormal basis of those fitted instruments, as combinations (m, r) of the columns."""
    used = np.isin(system.equation_of, system.equation_of[combinations.any(axis=0)])
    return orthonormal(system.directions[:, used], system.residualized.gram)


def _share_a_span(system: LinearSystem, parts: Sequence[Floats]) -> bool:
    if np.count_nonzero(system.directions.any(axis=1)) == 1:  # There is one instrument.
        return True
    return len({_span(system, each).shape[1] for each in (*parts, np.vstack(parts))}) == 1


def unadjusted_covariance(system: LinearSystem, combinations: Floats) -> Floats:
    """Their large-sample covariance (k, k) under homoskedasticity."""
    gram, nobs = system.residualized.gram, system.residualized.residualizer.rows.nobs
    instruments, residuals = system.fitted_instruments, system.residuals
    covariance = (instruments.T @ gram @ instruments) * (residuals.T @ gram @ residuals) / nobs
    return Estimate(system.values, covariance).combined(combinations).cov


@dataclass(frozen=True)
class _Reweighted:
    """A replicator that solves the system again from each draw's cross-product.

    A first step is not estimated again: its influence ``by_unit`` (units, k) moves each draw.
    """

    cross_products: ResampledCrossProducts
    equations: Sequence[Positions]
    units: Floats
    combinations: Floats
    plan: ResamplingPlan
    by_unit: Floats | None

    @classmethod
    def of(cls, system: LinearSystem, combinations: Floats, plan: ResamplingPlan) -> "_Reweighted":
        cross_products = resampled_cross_products(system.residualized, system.scale, plan)
        by_unit = system.first_step_influence(combinations)
        if by_unit is not None and plan.clusters:
            by_unit = plan.clusters.sums(by_unit)
        return cls(cross_products, system.positions, system.units, combinations, plan, by_unit)

    @property
    def batch_size(self) -> int:
        return self.cross_products.batch_size

    def __call__(self, draws: range) -> Floats:
        grams = self.cross_products(draws)
        solved = np.hstack([solve(grams, equation).coefficients for equation in self.equations])
        solved[~np.isfinite(solved)] = np.nan
        estimates = Estimate(solved * self.units).combined(self.combinations).values
        if self.by_unit is not None:
            estimates += [self.plan.change_in_total(self.by_unit, draw) for draw in draws]
        return estimates


@dataclass(frozen=True)
class ControlDraws:
    """A replicator for q coefficients that rest on the controls, of a column that varies by draw.

    Attributes
    ----------
    to_column : (draws, m) array
        Each draw's column, as a combination of the residualized ones at unit length.
    on_basis : (q, 1 + rank) array
        What turns slopes on the intercept and the controls' orthonormal basis into coefficients.
    unmoved : (draws, q) array
        The coefficients of each draw's column in the whole sample.
    """

    cross_products: ResampledCrossProducts
    to_column: Floats
    on_basis: Floats
    unmoved: Floats

    @classmethod
    def of(
        cls,
        residualized: Residualized,
        to_column: Floats,
        on_basis: Floats,
        unmoved: Floats,
        plan: ResamplingPlan,
    ) -> "ControlDraws":
        """From combinations of the columns as they are."""
        scale = np.where(residualized.lengths > 0, residualized.lengths, 1)
        cross_products = resampled_cross_products(residualized, scale, plan, with_controls=True)
        return cls(cross_products, np.nan_to_num(to_column) * scale, on_basis, unmoved)

    @property
    def batch_size(self) -> int:
        """How many draws to take at once."""
        return self.cross_products.batch_size

    def __call__(self, draws: range) -> Floats:
        """The coefficients (draws, q). A draw that lacks a category costs only those it enters."""
        grams, to_column = self.cross_products(draws), self.to_column[draws][..., None]
        lead = grams.shape[1] - to_column.shape[1]
        on_lead, slopes = (
            self.on_basis[:, self.on_basis.shape[1] - lead :],
            slopes_on_leading(grams, lead),
        )
        if slopes is not None:
            return self.unmoved[draws] + (slopes @ to_column)[..., 0] @ on_lead.T
        pairs = zip(grams[:, :lead, :lead], grams[:, :lead, lead:] @ to_column, strict=True)
        return self.unmoved[draws] + [estimable(*pair, on_lead) for pair in pairs]
