"""Whether the Engel curves slope. Flat ones say nothing about how resources are shared."""

import numpy as np

from mrlate._typing import Floats
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._statistics import WEAK_F, f_statistic
from mrlate.inference._system import estimate_system
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.linear._residualize import Residualizer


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


def flatness_warnings(slopes: Estimate) -> list[WarningText]:
    """Warn unless the summed slope is clearly not zero."""
    strength = f_statistic(slopes[-1])
    if not strength < WEAK_F:
        return []
    return [
        WarningText(
            "flat-engel-curves",
            AssumptionWarning,
            f"The Engel curves are nearly flat (F is {strength:.1f}, below {WEAK_F:g}), so the "
            "resource shares are weakly identified, and neither they nor their errors can be "
            "trusted. Look for a good whose budget share changes with expenditure.",
        )
    ]
