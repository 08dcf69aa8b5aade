"""What a researcher would have run without MR-LATE, and the MR-LATE that was not chosen."""

from collections.abc import Callable

import numpy as np

from mrlate._errors import MRLATEError
from mrlate._typing import Mask
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import Options
from mrlate.inference._system import estimate_coefficients
from mrlate.iv._binary import known_rows
from mrlate.iv._data import IVData, rows_with_outcome
from mrlate.late._estimator import LateEstimator
from mrlate.late._first_stage import LateFirstStage
from mrlate.linear._iv import Equation, LinearSystem


def naive(design: Design, options: Options) -> dict[str, tuple[Estimate, int]]:
    """Each naive estimate, with its number of rows, under the fit's own kind of covariance."""
    (ols, iv), n_complete = _on_ta(design, options, known_rows, ["ta", "z"])
    (as_untreated,), nobs = _on_ta(design, options, rows_with_outcome, ["z"])
    return {
        "OLS, complete cases": (ols, n_complete),
        "IV, complete cases": (iv, n_complete),
        "IV, unknown as untreated": (as_untreated, nobs),
    }


def other_mrlate(
    estimator: LateEstimator, cov_estimator: CovarianceEstimator
) -> dict[str, Estimate]:
    """The adjusted effect if the fit is the paper's, and the reverse, where the two can differ."""
    if not (estimator.n_unknown and estimator.first_stage.has_controls):
        return {}
    name = "MR-LATE, not adjusted" if estimator.adjust else "MR-LATE, adjusted"
    return {name: estimator.other_effect(cov_estimator)}


def _on_ta(
    design: Design, options: Options, rows: Callable[[Design], Mask], instruments: list[str]
) -> tuple[list[Estimate], int]:
    """Y on Ta with each of the instruments, and the number of rows; else NaN and 0."""
    try:
        design = design.where(rows)
        columns = LateFirstStage(IVData(design)).residualized
        cov_estimator, n_absorbed = (
            CovarianceEstimator.on(design, options),
            design.absorbed_parameters,
        )
        systems = (LinearSystem(columns, [Equation("y", "ta", name)]) for name in instruments)
        found = [
            estimate_coefficients(each, cov_estimator, n_absorbed, wild=True) for each in systems
        ]
    except MRLATEError:
        return [Estimate(np.full(1, np.nan))] * len(instruments), 0
    return found, design.nobs
