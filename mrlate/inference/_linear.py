"""Errors for a system of 2SLS equations, and the strength of its first stages."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrlate._typing import Floats
from mrlate._warnings import InferenceWarning, WarningText
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._cross_products import ResampledCrossProducts, resampled_cross_products
from mrlate.inference._estimate import Estimate
from mrlate.linear._iv import LinearSystem, Positions, solve

WEAK_F = 10.0


def with_errors(
    system: LinearSystem,
    cov_estimator: CovarianceEstimator,
    absorbed_parameters: int,
    combinations: Floats | None = None,
) -> Estimate:
    """The coefficients with their joint covariance. Each equation has its own K.

    ``combinations`` of them are formed row by row where that is possible, which keeps the digits
    of a small difference between two noisy coefficients.
    """
    residualized, values = system.residualized, system.values
    n_params = system.sizes + residualized.residualizer.rank + absorbed_parameters
    if cov_estimator.kind == "none":
        every = Estimate(values)
    elif cov_estimator.resamples:
        products = resampled_cross_products(residualized, system.scale, cov_estimator.plan)
        every = cov_estimator.from_draws(values, _Draws(products, system.positions, system.units))
    elif cov_estimator.kind == "unadjusted":
        fitted_instruments, residuals = system.fitted_instruments, system.residuals
        moments = (fitted_instruments.T @ residualized.gram @ fitted_instruments) * (
            residuals.T @ residualized.gram @ residuals
        )
        every = cov_estimator.from_covariance(values, moments / cov_estimator.nobs, n_params)
    else:
        if combinations is not None:
            values = Estimate(values).combined(combinations).values
            n_params = (n_params * (combinations != 0)).max(axis=1)
        return cov_estimator.from_pass(
            values, residualized.residualizer.rows, system.influence(combinations), n_params
        )
    return every if combinations is None else every.combined(combinations)


def f_statistic(first_stage: Estimate) -> float:
    """The Wald statistic per instrument; NaN if there are too few clusters to test them all."""
    stat, rank = first_stage.wald()
    stat = np.inf if stat > 1e20 else stat  # A perfect fit, whose variance is rounding error.
    return stat / rank if rank == len(first_stage.values) else np.nan


def weak_instrument(
    stages: Sequence[Estimate], classical: Sequence[Estimate], advice: str
) -> WarningText | None:
    """The warning, if the first stages are weak under the fit's covariance or the classical one.

    A robust F explodes when an instrument singles out a few rows, which it then fits exactly.
    """
    reported_f = np.min([f_statistic(stage) for stage in stages])
    classical_f = np.min([f_statistic(stage) for stage in classical])
    if reported_f < WEAK_F:
        reason = f"The instrument is weak: a first-stage F is {reported_f:.1f}, below {WEAK_F:g}."
    elif classical_f < WEAK_F / 2:
        reason = (
            f"The instrument may be weak: a first-stage F is only {classical_f:.1f} with "
            "unadjusted errors, so the one reported may rest on a few rows."
        )
    else:
        return None
    return WarningText("weak-instrument", InferenceWarning, f"{reason} {advice}")


@dataclass(frozen=True)
class _Draws:
    products: ResampledCrossProducts
    equations: Sequence[Positions]
    units: Floats

    @property
    def batch_size(self) -> int:
        return self.products.batch_size

    def __call__(self, draws: range) -> Floats:
        grams = self.products(draws)
        return np.hstack([solve(grams, e).coefficients for e in self.equations]) * self.units
