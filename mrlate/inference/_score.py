"""The score test that the checks of a model share."""

from scipy import special

from mrlate._typing import Floats
from mrlate.inference._covariance import CovarianceEstimator


def score_pvalue(scores: Floats, cov_estimator: CovarianceEstimator) -> float:
    """The p-value for each column of scores having a mean of zero; 1 if there are none.

    Their variance is taken about zero, so rare categories and few clusters cost it power, where
    they would make a Wald test reject too often.
    """
    if not scores.shape[1]:
        return 1.0
    stat, rank = cov_estimator.analytic.from_influence(scores.sum(axis=0), scores, 0).wald()
    return float(special.chdtrc(rank, stat)) if rank else 1.0
