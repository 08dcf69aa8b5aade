"""A test of the effect, and its inversion, that need neither a strong first stage nor many checks.

Under β, the reduced form less β times the first stage is zero.
"""

import numpy as np

from mrlate._errors import EstimationError
from mrlate._typing import Floats
from mrlate.inference._estimate import Estimate
from mrlate.inference._inversion import Pieces, accepted
from mrlate.validated._estimator import Corrected
from mrlate.validated._noise import Noise

UNSEEN_MISSES = 2  # As in Agresti and Coull's (1998) interval for a proportion.


def moments(solved: Corrected, linear: Estimate) -> tuple[Floats, Floats, float]:
    """The reduced form and first stage; a covariance that allows for unseen mistakes; its df."""
    both, count = linear[1:], len(solved.instruments)
    fitted_instruments = solved.fitted_instruments[:, solved.first_stage].T
    noises = [Noise.of(solved.validation, lever, solved.misses) for lever in fitted_instruments]
    unseen = [0] * count + [UNSEEN_MISSES * noise.one_miss for noise in noises]
    dfs = map(Noise.df, noises, np.diag(both.cov)[count:])
    return both.values, both.cov + np.diag(unseen), min(both.df, *dfs)


def statistic(both: Estimate, effect: float) -> float:
    """The Wald statistic for one value of the effect."""
    count, length = len(both.values) // 2, np.hypot(1, effect)
    stat, rank = both.combined(np.kron([1 / length, -effect / length], np.eye(count))).wald()
    if rank < count:
        raise EstimationError(
            "The Anderson-Rubin test needs a covariance of full rank for all instruments. There "
            "are too few clusters or draws, or a perfect fit."
        )
    return stat


def invert(both: Estimate, estimate: float, critical: float) -> Pieces:
    """The effects whose statistic is at most the critical value, as intervals."""
    first_stage = np.split(both.values, 2)[1]
    gradient = np.kron([1, -estimate], first_stage) / (first_stage @ first_stage)
    spread = np.sqrt(gradient @ both.cov @ gradient)
    return accepted(lambda at: statistic(both, estimate + spread * at) - critical, estimate, spread)
