"""Small statistics that several models share: a mean, a first stage's F, and a score test."""

import numpy as np
from scipy import special

from mrlate._typing import Floats
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate

WEAK_F = 10.0


def estimate_mean(values: Floats, weights: Floats, cov_estimator: CovarianceEstimator) -> Estimate:
    """The weighted mean of a vector (nobs,), with an analytic error if any is asked for."""
    weights = weights / weights.sum()
    mean = np.array([weights @ values])
    if cov_estimator.has_errors:
        cov_estimator = cov_estimator.analytic
    return cov_estimator.estimate(mean, n_params=1, influence=(weights * (values - mean))[:, None])


def f_statistic(first_stage: Estimate) -> float:
    """The Wald statistic per instrument; NaN if there are too few clusters to test them all."""
    stat, rank = first_stage.wald()
    stat = np.inf if stat > 1e20 else stat  # A perfect fit, whose variance is rounding error.
    return stat / rank if rank == len(first_stage.values) else np.nan


def score_pvalue(scores: Floats, cov_estimator: CovarianceEstimator) -> float:
    """The p-value for each column of scores (nobs, k) having a mean of zero; 1 if there are none.

    Their variance is taken about zero, so rare categories and few clusters cost it power, where
    they would make a Wald test reject too often.
    """
    if not scores.shape[1]:
        return 1.0
    stat, rank = cov_estimator.analytic.estimate(scores.sum(axis=0), influence=scores).wald()
    return float(special.chdtrc(rank, stat)) if rank else 1.0
